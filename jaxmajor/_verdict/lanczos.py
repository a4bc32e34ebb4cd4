"""The ends of a Hessian's spectrum from its products alone, by Lanczos's method.

Its steps make a tridiagonal matrix T, whose eigenvalues close in on those ends. T is never stored.
A shift lies below all its eigenvalues for as long as the pivots of T - shift are positive, so one
pivot for each of a grid of shifts brackets the least.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jax import Array, lax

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


def begin(shape: tuple[int, ...], dtype: Any) -> Recurrence:
    """For a flat point of this shape, or a stack of them."""
    vector, pivots = np.random.default_rng(0).normal(size=shape[-1]), np.ones_like(_SHIFTS)
    residual = len(vector) ** 0.5 / _MISSED
    fields = vector / np.linalg.norm(vector), 0 * vector, 0, 0, pivots, 0, residual, 0
    return Recurrence(*(np.full(shape[:-1] + np.shape(own), own, dtype) for own in fields))


def most_steps(footprint: int) -> int:
    """If the largest array has so many entries. Curvatures that span s take about 5 sqrt(s)."""
    return 40_960 if footprint <= 2**13 else 5120


@functools.cache
def steps(count: int, *, exact: bool) -> Callable[..., tuple[Recurrence, Extremes]]:
    """A function of the problem, x and the fields of a `Recurrence`, that takes so many steps."""

    def take(now: Recurrence, here: Derivatives, times: Products) -> tuple[Recurrence, Extremes]:
        end = repeat(count, lambda _, now: step(times, now), now)
        return end, extremes(here, end)

    return lambda problem, x, *now: with_products(
        functools.partial(take, Recurrence(*now)), problem, x, exact=exact
    )


def until(settled: Callable[[Extremes], Array], problem: Problem, x: Array) -> Extremes:
    """Under the caller's trace."""

    def take(here: Derivatives, times: Products) -> Extremes:
        def goes_on(now: Recurrence) -> Array:
            return ~settled(extremes(here, now)) & (now.steps < most_steps(len(x)))

        first = begin(x.shape, x.dtype)
        return extremes(here, lax.while_loop(goes_on, functools.partial(step, times), first))

    return with_products(take, problem, x)


def step(times: Products, now: Recurrence) -> Recurrence:
    """In NumPy or JAX."""
    along, product = times(now.vector)
    xp = product.__array_namespace__()
    seen = abs(product).max(axis=-1) / abs(along).max(axis=-1)  # No square, which might overflow.
    typical = xp.where(now.steps > 0, now.typical, xp.where(seen > 0, seen, 1))
    before, live = now.beside[..., None], now.residual > 1
    image = product / typical[..., None] + (now.vector - along) - before * now.previous
    diagonal = xp.sum(now.vector * image, axis=-1, keepdims=True)
    image -= diagonal * now.vector
    beside = xp.sqrt(xp.sum(image * image, axis=-1))

    pivots = diagonal - _SHIFTS.astype(image.dtype) - before**2 / now.pivots
    pivots = xp.where(live[..., None] & (now.pivots > 0), pivots, now.pivots)
    unshifted = pivots[..., len(_SIZES)]
    residual = now.residual * xp.where(live & (unshifted > 0), beside / unshifted, beside > 0)
    largest = xp.maximum(now.largest, abs(diagonal[..., 0]) + beside + now.beside)
    vector = image / xp.where(beside > 0, beside, 1)[..., None]
    return Recurrence(vector, now.vector, beside, typical, pivots, largest, residual, now.steps + 1)


def extremes(here: Derivatives, now: Recurrence) -> Extremes:
    """The least curvature is rounded towards zero."""
    xp, shifts = here.tangent.__array_namespace__(), _SHIFTS.astype(now.pivots.dtype)
    below = xp.where(now.pivots > 0, shifts, 0).max(axis=-1)
    above = xp.where(now.pivots > 0, 0, shifts).min(axis=-1)
    # On a manifold, the size of the gradient is that of the terms that cancel in a curvature.
    largest = xp.maximum(now.typical * now.largest, here.gradient_norm)
    finite = xp.isfinite(largest)
    least, largest = xp.where(finite, xp.stack([now.typical * (below + above), largest]), np.nan)
    return Extremes.at(here, least, largest, finite & (now.residual <= 1), now.steps)
