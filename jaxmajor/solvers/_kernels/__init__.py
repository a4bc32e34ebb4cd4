"""The closed-form updates of the papers. Each is built with its data by the problem it serves."""
