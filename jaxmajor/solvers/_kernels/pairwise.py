"""The pairwise methods that Jennrich (2001) compares with: the best angle in each plane."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxmajor._types import pytree
from jaxmajor.solvers._kernels.sweeps import Sweeping, sweep


@pytree
class PairwiseOrthomax(Sweeping):
    """One step is one sweep of Kaiser's (1958) rotations of the loadings L = A T."""

    A: Any
    kappa: Any
    """Orthomax's gamma over the number of variables."""

    def swept(self, T: Array) -> Array:
        n = len(self.A)

        def angles(x: Array, y: Array) -> Array:
            x, y = x[:, :n], y[:, :n]
            u, w = x**2 - y**2, 2 * x * y
            sum_u, sum_w = u.sum(1), w.sum(1)
            numerator = 2 * (jnp.sum(u * w, 1) - self.kappa * sum_u * sum_w)
            denominator = jnp.sum(u**2 - w**2, 1) - self.kappa * (sum_u**2 - sum_w**2)
            return jnp.arctan2(numerator, denominator) / 4

        return sweep(angles, jnp.concatenate([self.A @ T, T]))[n:]


@pytree
class PairwiseDiagonalizer(Sweeping):
    """One step is one sweep that lowers the off-diagonal sum of squares of all F = T'E T."""

    matrices: Any
    """The E, each times the root of its weight."""

    def swept(self, T: Array) -> Array:
        def angles(first: Array, second: Array) -> Array:
            x, Ex, y, Ey = first[:, :1], first[:, 1:], second[:, :1], second[:, 1:]
            u = jnp.sum(x * Ex - y * Ey, 2)  # F[l, l] - F[j, j]
            w = 2 * jnp.sum(x * Ey, 2)  # 2 F[l, j]
            return jnp.arctan2(2 * jnp.sum(u * w, 1), jnp.sum(u**2 - w**2, 1)) / 4

        return sweep(angles, jnp.concatenate([T[None], self.matrices @ T]))[0]
