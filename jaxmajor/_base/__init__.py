"""What every layer may use: input checks, messages, reports and JAX program tools."""
