"""Jacobi sweeps: every pair of columns is turned once, and disjoint pairs together."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmajor._linalg import gram, norm
from jaxmajor._tuning import apart, repeat
from jaxmajor.solvers._protocol import Point, Problem

_MOST_ENTRIES_TO_COPY = 2**13


class _Turns(NamedTuple):
    """How far the matrix moves in a sweep, which is about the norm of the sweep's angles."""

    last: Array
    coming: Array


class Sweeping:
    """A solver whose step is a sweep. Its angles, unlike a gradient, are free of units."""

    scale_free = True
    monotone = True

    def swept(self, T: Array) -> Array:
        raise NotImplementedError

    def init(self, problem: Problem, x: Array) -> _Turns:
        return _Turns(jnp.zeros((), x.dtype), jnp.zeros((), x.dtype))

    def step(self, problem: Problem, point: Point, state: _Turns) -> tuple[Array, _Turns]:
        T = self.swept(_without_drift(point.x))
        return T, _Turns(state.coming, norm(T - point.x))

    def converged_within(self, state: _Turns, tolerance: Array) -> Array:
        """It sums all turns to come, as if they went on shrinking at the present rate."""
        return state.coming / jnp.fmax(1 - state.coming / state.last, 1e-4) < tolerance


def sweep(angles: Callable[[Array, Array], Array], M: Array) -> Array:
    """Replace each pair of columns [x y] of M, a matrix or a stack, by [x y] R(t).

    `angles(x, y)` gets the pairs of one round along the first axis, and returns their t.
    The rounds are a round-robin tournament: the first column meets the last, the second the
    last but one, and so on, and then all move up a place. The final move restores the order.
    """
    *shape, p = M.shape
    # With an odd count the middle column rests. With an even one the first keeps its place.
    pairs, resting, fixed = p // 2, p % 2, 1 - p % 2
    moved_up = np.r_[:fixed, p - 1, fixed : p - 1]

    def play_round(columns: Array) -> Array:
        opponents = jnp.flip(columns, 0)
        x, y = (side[:pairs].reshape(pairs, *shape) for side in (columns, opponents))
        cos, sin = cos_and_sin(angles(x, y))
        cos = jnp.concatenate([cos, np.ones(resting, M.dtype), jnp.flip(cos)])
        sin = jnp.concatenate([sin, np.zeros(resting, M.dtype), -jnp.flip(sin)])
        turned = apart(cos)[:, None] * columns + apart(sin)[:, None] * opponents
        return turned.at[moved_up].get(mode="promise_in_bounds")

    if not pairs:
        return M
    # With each column in one piece of memory, a round turns and moves them all in one kernel.
    return _played(p - fixed, play_round, M.reshape(-1, p).T).T.reshape(M.shape)


def _played(rounds: int, play: Callable[[Array], Array], columns: Array) -> Array:
    """After an odd number of rounds.

    A round cannot write over its input, so a loop of single rounds copies each result back. Taken
    by twos they need no copy, but twice the time to compile, which only long columns repay.
    """
    if columns.size <= _MOST_ENTRIES_TO_COPY:
        return repeat(rounds, lambda _, columns: play(columns), columns)
    return repeat(rounds // 2, lambda _, columns: play(apart(play(columns))), apart(play(columns)))


def cos_and_sin(t: Array) -> tuple[Array, Array]:
    """Computed once. XLA would otherwise repeat them for every entry that they multiply."""
    return apart((jnp.cos(t), jnp.sin(t)))


def _without_drift(T: Array) -> Array:
    """One Newton-Schulz step, so that the rounding of many sweeps does not add up.

    It belongs before a sweep, because it blurs tiny entries that the rotations get right.
    """
    return 1.5 * T - 0.5 * T @ gram(T)
