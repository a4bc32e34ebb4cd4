"""The ends of a Hessian's spectrum from its products alone, by Lanczos's method.

Its steps make a tridiagonal matrix T, whose eigenvalues close in on those ends. T is never stored.
A shift lies below all its eigenvalues for as long as the pivots of T - shift are positive, so one
pivot for each of a grid of shifts brackets the least.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmajor._linalg import inner, norm
from jaxmajor._tuning import repeat
from jaxmajor._verdict.findings import Extremes
from jaxmajor.solvers import Problem
from jaxmajor.solvers._quadratic import Derivatives, Products, with_products

_SIZES = 1.5 ** -np.arange(55.0)
"""Of the shifts, in typical curvatures. The last is far below any that counts as more than zero."""
_SHIFTS = np.concatenate([-_SIZES, [0], _SIZES[::-1]])
_MISSED = 1e-3
"""About the chance that a random vector has too small a part along some axis to reveal it."""


class Recurrence(NamedTuple):
    """Between two steps. T is in units of the `typical` curvature."""

    vector: Any
    previous: Any
    beside: Any
    """The last entry beside the diagonal."""
    typical: Any
    """It is also given to the directions that leave the manifold."""
    pivots: Any
    """The last for each shift, or the first that was not positive."""
    largest: Any
    """Gershgorin's bound on the eigenvalues of T."""
    residual: Any
    """What conjugate gradients would leave of H z = the first vector, in units of `_MISSED` times
    a usual entry. An axis that had been missed would keep its part of that vector."""
    steps: Any


def begin(size: int, dtype: Any) -> Recurrence:
    vector, pivots = np.random.default_rng(0).normal(size=size), np.ones_like(_SHIFTS)
    fields = vector / np.linalg.norm(vector), 0 * vector, 0, 0, pivots, 0, size**0.5 / _MISSED, 0
    return Recurrence(*(np.asarray(field, dtype) for field in fields))


def most_steps(footprint: int) -> int:
    """If the largest array has so many entries. Curvatures that span s take about 5 sqrt(s)."""
    return 40_960 if footprint <= 2**13 else 5120


@functools.cache
def steps(count: int, *, exact: bool) -> Callable[..., tuple[Recurrence, Extremes]]:
    """A function of the problem, x and the fields of a `Recurrence`, that takes so many steps."""

    def take(now: Recurrence, here: Derivatives, times: Products) -> tuple[Recurrence, Extremes]:
        end = repeat(count, lambda _, now: _step(times, now), now)
        return end, _extremes(here, end)

    return lambda problem, x, *now: with_products(
        functools.partial(take, Recurrence(*now)), problem, x, exact=exact
    )


def until(settled: Callable[[Extremes], Array], problem: Problem, x: Array) -> Extremes:
    """Under the caller's trace."""

    def take(here: Derivatives, times: Products) -> Extremes:
        def goes_on(now: Recurrence) -> Array:
            return ~settled(_extremes(here, now)) & (now.steps < most_steps(len(x)))

        first = begin(len(x), x.dtype)
        return _extremes(here, lax.while_loop(goes_on, functools.partial(_step, times), first))

    return with_products(take, problem, x)


def _step(times: Products, now: Recurrence) -> Recurrence:
    along, product = times(now.vector)
    seen = jnp.abs(product).max() / jnp.abs(along).max()  # No square, which might overflow.
    typical = jnp.where(now.steps > 0, now.typical, jnp.where(seen > 0, seen, 1))
    image = product / typical + (now.vector - along) - now.beside * now.previous
    diagonal = inner(now.vector, image)
    image -= diagonal * now.vector
    beside, live = norm(image), now.residual > 1

    pivots = diagonal - _SHIFTS.astype(image.dtype) - now.beside**2 / now.pivots
    pivots = jnp.where(live & (now.pivots > 0), pivots, now.pivots)
    unshifted = pivots[len(_SIZES)]
    residual = now.residual * jnp.where(live & (unshifted > 0), beside / unshifted, beside > 0)
    largest = jnp.maximum(now.largest, jnp.abs(diagonal) + beside + now.beside)
    vector = image / jnp.where(beside > 0, beside, 1)
    return Recurrence(vector, now.vector, beside, typical, pivots, largest, residual, now.steps + 1)


def _extremes(here: Derivatives, now: Recurrence) -> Extremes:
    """The least curvature is rounded towards zero."""
    shifts = _SHIFTS.astype(now.pivots.dtype)
    below = jnp.where(now.pivots > 0, shifts, 0).max()
    above = jnp.where(now.pivots > 0, 0, shifts).min()
    # On a manifold, the size of the gradient is that of the terms that cancel in a curvature.
    largest = jnp.maximum(now.typical * now.largest, here.gradient_norm)
    finite = jnp.isfinite(largest)
    least, largest = (
        jnp.where(finite, a, np.nan) for a in (now.typical * (below + above), largest)
    )
    return Extremes.at(here, least, largest, finite & (now.residual <= 1), now.steps)
