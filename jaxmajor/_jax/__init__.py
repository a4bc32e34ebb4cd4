"""All that reads or rewrites traced programs, reaches into JAX, or sets options of XLA."""
