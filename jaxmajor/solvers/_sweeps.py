"""Jacobi sweeps: every pair of columns is turned once, and disjoint pairs together."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from jaxmajor._manifolds.linalg import gram, repeat


def sweep(angles: Callable[[Array, Array], Array], M: Array) -> Array:
    """Replace each pair of columns [x y] of M, a matrix or a stack, by [x y] R(t).

    `angles(x, y)` gets the pairs of one round along the last axis, and returns their t.
    The rounds are a round-robin tournament: the first column meets the last, the second the
    last but one, and so on, and then all move up a place. The final move restores the order.
    """
    p = M.shape[-1]
    # With an odd count the middle column rests. With an even one the first keeps its place.
    pairs, fixed = p // 2, 1 - p % 2

    def play_round(_: Array, M: Array) -> Array:
        x, resting, y = M[..., :pairs], M[..., pairs:-pairs], jnp.flip(M[..., -pairs:], -1)
        cos, sin = cos_and_sin(angles(x, y))
        M = jnp.concatenate([cos * x + sin * y, resting, jnp.flip(cos * y - sin * x, -1)], -1)
        return jnp.concatenate([M[..., :fixed], M[..., -1:], M[..., fixed:-1]], -1)

    return repeat(p - fixed, play_round, M) if pairs else M


def cos_and_sin(t: Array) -> tuple[Array, Array]:
    """Computed once. XLA would otherwise repeat them for every entry that they multiply."""
    return lax.optimization_barrier((jnp.cos(t), jnp.sin(t)))


def without_drift(T: Array) -> Array:
    """One Newton-Schulz step, so that the rounding of many sweeps does not add up.

    It belongs before a sweep, because it blurs tiny entries that the rotations get right.
    """
    return 1.5 * T - 0.5 * T @ gram(T)
