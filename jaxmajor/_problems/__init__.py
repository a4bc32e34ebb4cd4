"""Each problem is an objective, a manifold, input checks, good starts and a typed result."""
