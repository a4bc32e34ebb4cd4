"""The last steps on an objective with rounded kinks, from its Hessians and for many points at once.

Points are flat, with their rounding mu as the last entry. `length` is that of a typical point.
"""

import functools
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

from jaxmajor._linalg import sym
from jaxmajor._manifolds.points import nearest_points
from jaxmajor._runtime import Runner
from jaxmajor._types import Bools, Floats, Ints
from jaxmajor.solvers._continuation import LEAST_MU
from jaxmajor.solvers._derivatives import Derivatives, hessian

_EPS = float(np.finfo(float).eps)
_NEWTON_STEPS = 6
_SNAPPING_MUS = 1e-6, 1e-7, 1e-8, 1e-9, 1e-10
_ENTRIES_AT_ONCE = 2**16


def _in_chunks(function: Callable[..., tuple[Any, ...]]) -> Callable[..., tuple[Any, ...]]:
    """So that only a few Hessians are held at a time, and every core has some."""

    @functools.wraps(function)
    def chunked(runner: Runner, x: Floats, case: Ints, length: float) -> tuple[Any, ...]:
        size = int(np.clip(_ENTRIES_AT_ONCE // x.shape[1] ** 2, 1, 128))

        def part(i: int) -> tuple[Any, ...]:
            with np.errstate(all="ignore"):
                return function(runner, x[i : i + size].copy(), case[i : i + size], length)

        with ThreadPoolExecutor(runner.hessians.threads) as pool:
            return tuple(
                map(np.concatenate, zip(*pool.map(part, range(0, len(x), size)), strict=True))
            )

    return chunked


@_in_chunks
def polished(runner: Runner, x: Floats, case: Ints, length: float) -> tuple[Floats, Bools]:
    """The points after Newton's method, and which are minima. The others stay as they were.

    At a kink that a point ought to leave, Newton's step is short but at least about mu, however
    weak the pull. So a step must be far shorter than mu to count as none. Where x has a very
    steep direction even that is not enough, so the large curvatures must have settled too.
    """
    minimal, rows, now = np.zeros(len(x), bool), np.arange(len(x)), x.copy()
    before = np.full(x.shape, np.nan)
    for _ in range(_NEWTON_STEPS):
        here = _derivatives(runner, now[rows], case[rows])
        curvatures, axes = _principal_axes(hessian(here))
        slopes = _coordinates(here.tangent, axes)
        slopes[np.abs(slopes) <= 30 * _EPS * here.gradient_norm[:, None]] = 0
        blur = 30 * _EPS * np.abs(curvatures).max(axis=1, keepdims=True)
        t = -slopes / np.maximum(np.abs(curvatures), blur)
        distance = np.linalg.norm(t, axis=1)
        close = distance <= 1e-2 * LEAST_MU * length + 100 * _EPS * np.abs(now[rows]).max(axis=1)
        drift = np.abs(curvatures - before[rows]) - 1e-2 * np.abs(curvatures)
        close &= (drift <= 1e-6 * curvatures[:, -1:]).all(axis=1) | (distance == 0)
        before[rows] = curvatures
        hopeful = distance <= 1e4 * LEAST_MU * length
        now[rows[hopeful]] = _moved(runner, now[rows[hopeful]], axes[hopeful], t[hopeful])
        scale = (runner.scales / runner.units)[case[rows]] / length
        minimal[rows] = close & (curvatures[:, 0] >= -blur[:, 0] - 1e-7 * scale)
        if not (rows := rows[hopeful & ~close]).size:
            break
    return np.where(minimal[:, None], now, x), minimal


@_in_chunks
def snapped(runner: Runner, x: Floats, case: Ints, length: float) -> tuple[Floats, Bools, Bools]:
    """The points moved onto the kinks beside them, which had any, and which got there exactly.

    Take the objective at one rounding less that at twice the rounding. Its smooth parts cancel,
    and so do the kinks that are many widths away. What is left is a narrow well for each nearer
    kink, whose floor lies exactly on it. Newton's method finds that floor, whatever the kink.
    """
    on_kink, exact, rows = np.zeros(len(x), bool), np.zeros(len(x), bool), np.arange(len(x))
    for mu in _SNAPPING_MUS:
        both = np.tile(x[rows], (2, 1))
        both[:, -1] = np.repeat([mu, 2 * mu], len(rows))
        here = _derivatives(runner, both, np.tile(case[rows], 2))
        curvatures, axes = _principal_axes(sym(np.subtract(*np.split(here.products, 2))))
        t = -_coordinates(np.subtract(*np.split(here.tangent, 2)), axes) / curvatures
        scale = (runner.scales / runner.units)[case[rows], None] / length
        in_a_well = curvatures > np.maximum(1e-6 * curvatures[:, -1:], 1e-3 * scale)
        in_a_well &= np.abs(t) <= 30 * mu * length
        t = np.where(in_a_well, t, 0)
        x[rows] = _moved(runner, x[rows], axes, t)
        on_kink[rows] |= in_a_well.any(axis=1)
        # The next step would be shorter than this one by a large factor.
        size = np.abs(x[rows, :-1]).max(axis=1)
        enough = 1e-12 * np.minimum(size, length) + 100 * _EPS * size
        exact[rows] = np.abs(t).max(axis=1) <= np.maximum(enough, 1e-20 * length)
        if not (rows := rows[~exact[rows]]).size:
            break
    return x, on_kink, exact


def _derivatives(runner: Runner, x: Floats, case: Ints) -> Derivatives:
    return runner.hessians.differentiate(x, case, np.eye(x.shape[1]), in_bulk=True)


def _principal_axes(H: Floats) -> tuple[Floats, Floats]:
    """The curvatures are NaN where H is not finite."""
    finite: Any = np.isfinite(H).all(axis=(1, 2))
    curvatures, axes = np.linalg.eigh(np.where(finite[:, None, None], H, 0))
    return np.where(finite[:, None], curvatures, np.nan), axes


def _coordinates(vectors: Floats, axes: Floats) -> Floats:
    return (vectors[:, None] @ axes)[:, 0]


def _moved(runner: Runner, x: Floats, axes: Floats, t: Floats) -> Floats:
    if not len(x):
        return x
    moved = nearest_points(runner.manifold, x + (axes @ t[..., None])[..., 0])
    moved[:, -1] = x[:, -1]
    return moved
