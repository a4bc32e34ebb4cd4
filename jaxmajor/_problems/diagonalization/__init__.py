"""One orthogonal basis that makes several symmetric matrices nearly diagonal."""
