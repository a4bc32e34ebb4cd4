"""Every analysis on data in raw units, beside independent methods."""
