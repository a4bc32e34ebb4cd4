"""One run as a pure JAX function, and the derivatives of the point that it reaches."""
