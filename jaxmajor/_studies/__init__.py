"""Tools that run several searches, and set the results side by side."""
