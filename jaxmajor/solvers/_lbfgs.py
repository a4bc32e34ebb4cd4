"""Riemannian limited-memory BFGS, with which the default solver begins."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmajor._linalg import inner, norm
from jaxmajor._manifolds.manifolds import longest_move
from jaxmajor._types import pytree
from jaxmajor.solvers._descent import improves
from jaxmajor.solvers._protocol import Point, Problem

_MEMORY = 3


class _State(NamedTuple):
    secants: tuple[tuple[Array, Array], ...]
    """The last pairs (s, y), newest first: changes in x and in the tangent gradient, scaled
    so that <s, y> = 1. An empty slot is zero."""
    alpha: Array
    radius: Array


@pytree
class LBFGS:
    """Monotone, scale-free, and made of matrix products alone.

    With W = alpha I + sym(T'G), Jennrich's step `project(T W - G)` is a move of length
    1 / alpha down the tangent gradient. A sufficient alpha bounds the curvature everywhere;
    we take the curvature just seen, alpha = <y, y> / <s, y> (Barzilai and Borwein 1988), and
    bend the move by the last three pairs (s, y), as limited-memory BFGS does (Nocedal 1980).
    A trial that does not improve is refused, and the next is at most half as long.
    """

    scale_free = True
    monotone = True

    def init(self, problem: Problem, x: Array) -> _State:
        secants = ((jnp.zeros_like(x), jnp.zeros_like(x)),) * _MEMORY
        radius = jnp.asarray(longest_move(problem.manifold, x), x.dtype)
        return _State(secants, problem.scale, radius)

    def step(self, problem: Problem, point: Point, state: _State) -> tuple[Array, _State]:
        newton = _divide_by_curvature(point.tangent, state.secants, state.alpha)
        move = -problem.manifold.tangent(point.x, newton)
        move *= jnp.minimum(1, state.radius / norm(move))
        return problem.manifold.retract_nearby(point.x, move), state

    def review(
        self, problem: Problem, point: Point, trial: Point, state: _State
    ) -> tuple[Array, _State]:
        s, y = trial.x - point.x, trial.tangent - point.tangent
        fall = jnp.abs(inner(point.tangent, s))
        accept = improves(problem, point, trial, 1e-4 * fall, state.alpha)

        # A refused trial teaches curvature as well as an accepted one.
        convex = inner(s, y) > 0
        weight = jax.lax.rsqrt(inner(s, y))
        renewed = (weight * s, weight * y), *state.secants[:-1]
        secants = jax.tree.map(partial(jnp.where, convex), renewed, state.secants)
        least = jnp.finfo(s.dtype).eps * fall
        bolder = jnp.where(accept, jnp.maximum(state.alpha / 4, least), state.alpha)
        alpha = jnp.where(convex, inner(y, y) / inner(s, y), bolder)
        radius = jnp.where(accept, longest_move(problem.manifold, trial.x), norm(s) / 2)
        return accept, _State(secants, alpha, radius)


def _divide_by_curvature(g: Array, secants: Sequence[tuple[Array, Array]], alpha: Array) -> Array:
    """inv(H) g, where H is alpha I after a BFGS update by each secant, the newest last."""
    if not secants:
        return g / alpha
    s, y = secants[0]
    along = inner(s, g)
    rest = _divide_by_curvature(g - along * y, secants[1:], alpha)
    return rest + (along - inner(y, rest)) * s
