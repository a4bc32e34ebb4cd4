"""Sums of quotients of quadratic forms (Kiers 1995), and the analyses that reduce to them."""
