"""Binormamin rotation as Kiers (1995) solves it: one column at a time."""

import jax.numpy as jnp
from jax import Array

from jaxmajor._linalg import inverse, repeat, unit_columns
from jaxmajor._types import PyTree, pytree
from jaxmajor.solvers._protocol import BuiltIn, Point, Problem


@pytree
class KiersBinormamin(BuiltIn):
    """One step is one cycle over the columns of the reference structure V.

    V is the pattern A inv(T)' but for the lengths of its columns, which the criterion
    ignores. So with A = Q R we may take V = Q Z, Z having unit columns. Kiers' quotients for
    column z then all have the denominator z'z, and his updates of it lead to the last
    eigenvector of Q' diag(w) Q, w being the rows' sums of squares over the other columns.
    """

    _scale_free = True

    def step(self, problem: Problem, point: Point, state: PyTree) -> tuple[Array, PyTree]:
        Q, R = jnp.linalg.qr(problem._data[0])

        def improve_column(s: Array, Z: Array) -> Array:
            own = jnp.arange(len(Z)) == s
            w = jnp.sum(jnp.where(own, 0, Q @ Z) ** 2, axis=1)
            z = jnp.linalg.eigh(Q.T @ (w[:, None] * Q))[1][:, :1]
            return jnp.where(own, jnp.where(z.T @ Z < 0, -z, z), Z)

        Z = repeat(len(R), improve_column, unit_columns(R @ inverse(point.x).T))
        return unit_columns((inverse(Z) @ R).T), state
