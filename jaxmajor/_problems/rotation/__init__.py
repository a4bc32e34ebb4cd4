"""Factor rotation."""
