"""The FG algorithm of Flury and Gautschi (1986)."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxmajor._tuning import repeat
from jaxmajor._types import pytree
from jaxmajor.solvers._kernels.sweeps import Sweeping, cos_and_sin, sweep

_G_STEPS = 4
"""Every G step lowers Phi, so the inner loop may stop early, and all lanes stay in step."""


@pytree
class FluryGautschi(Sweeping):
    """One step is one sweep of the F level, which lowers sum_i n_i log det dg(B'A_i B).

    It turns the columns of R_i B, where A_i = R_i'R_i, rather than both sides of B'A_i B.
    Small variances are then sums of squares, and keep their digits beside large ones.
    """

    roots: Any
    weights: Any

    def swept(self, B: Array) -> Array:
        def angles(first: Array, second: Array) -> Array:
            x, y = first[:, 1:], second[:, 1:]
            return self._g_level(jnp.sum(x * x, 2), jnp.sum(y * y, 2), jnp.sum(x * y, 2))

        return sweep(angles, jnp.concatenate([B[None], self.roots @ B]))[0]

    def _g_level(self, a: Array, b: Array, c: Array) -> Array:
        """The angle of Q for the blocks T_i = [[a, c], [c, b]], each of shape (pairs, groups).

        With d1, d2 the diagonal of Q'T_i Q, the next Q holds the eigenvectors of
        sum_i n_i (d1 - d2) / (d1 d2) T_i.
        """
        a, b, c = (entry / (a + b) for entry in (a, b, c))
        determinant = jnp.maximum(a * b - c**2, jnp.finfo(a.dtype).eps * a * b)

        def g_step(_: Array, t: Array) -> Array:
            cos, sin = cos_and_sin(2 * t[:, None])
            gap, off_diagonal = (a - b) * cos + 2 * c * sin, c * cos - (a - b) / 2 * sin
            # Turning keeps the determinant, which gives d1 d2 without cancellation.
            share = self.weights * gap / (determinant + off_diagonal**2)
            return (
                t + jnp.arctan2(2 * jnp.sum(share * off_diagonal, 1), jnp.sum(share * gap, 1)) / 2
            )

        # Zeros made from the data are batched like it, which keeps the loop vectorised.
        return repeat(_G_STEPS, g_step, 0 * a[:, 0])
