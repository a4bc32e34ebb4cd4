"""Turning what users pass into checked arrays and labels."""
