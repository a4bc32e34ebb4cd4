"""What the Hessian says of a point: its distance from a stationary point, and its kind.

Most optima are plain, and the least and largest curvature settle them. The rest are examined.
"""

import enum
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np

from jaxmajor._search.examining import examine, is_gentle, plain_curvature
from jaxmajor._search.hessians import Hessians
from jaxmajor._search.starts import nearest_points
from jaxmajor._types import Floats, Ints
from jaxmajor.solvers._derivatives import Derivatives, first, hessian
from jaxmajor.solvers._newton import ALWAYS_DENSE
from jaxmajor.solvers._quadratic import LARGEST_DENSE

Kind: TypeAlias = Literal["strict", "flat", "saddle", "unchecked"]

_ENTRIES_AT_ONCE = 2**16
_LANCZOS_STEPS = 600


class Shape(enum.IntEnum):
    """`Kind`, as a number for tables."""

    UNCHECKED = 0
    STRICT = 1
    FLAT = 2
    SADDLE = 3


FINDINGS = np.dtype(
    [
        ("distance", float),
        ("curvature", float),  # The least that is real, or 0 if unknown.
        ("value_error", float),  # From rounding.
        ("shape", np.int8),
        ("plain", bool),
    ]
)


class _Extremes(NamedTuple):
    """For each point. Curvatures are NaN where the Hessian is not finite."""

    least: Floats
    largest: Floats
    certain: Any
    """Whether `least` is more than an estimate from above."""
    least_distance: Floats
    size: Floats
    """|value| + ||gradient||."""
    v: Floats
    exact: Any


def find(hessians: Hessians, x: Floats, case: Ints, scale: Floats, near: Floats) -> Any:
    """The `FINDINGS` at each x. One that is clearly not within its `near` is not examined."""
    x, eps = x.reshape(len(x), -1).astype(hessians.dtype), float(np.finfo(hessians.dtype).eps)
    findings = np.zeros(len(x), FINDINGS)
    with np.errstate(all="ignore"):
        ends = _extremes(hessians, x, case)
        plain = ends.certain & (ends.least > plain_curvature(ends.largest, ends.v, scale, eps))
        findings["plain"], findings["shape"] = plain, np.where(plain, Shape.STRICT, Shape.UNCHECKED)
        findings["curvature"] = np.where(plain, ends.least, 0)
        findings["distance"] = np.where(plain, ends.v / ends.least, ends.least_distance)
        findings["value_error"] = 64 * eps * (ends.size + np.nan_to_num(ends.largest))
        for i in np.flatnonzero(~plain & ~(findings["distance"] > near)):
            own = _Extremes(*(field[i] for field in ends))
            if x.shape[1] <= LARGEST_DENSE:
                findings[i] = _examined(hessians, x[i], case[i], scale[i], own)
            else:
                findings[i] = _estimated(hessians, x[i], case[i], scale[i], own, near[i])
    # Differences of gradients cannot certify a kind, but they do reveal a saddle.
    findings["shape"][~ends.exact & (findings["shape"] != Shape.SADDLE)] = Shape.UNCHECKED
    return findings


def _examined(hessians: Hessians, x: Any, case: int, scale: float, ends: _Extremes) -> Any:
    manifold = hessians.problem.manifold

    def project(M: Any) -> Any:
        return nearest_points(manifold, M.reshape(1, *manifold.shape)).ravel()

    # Autodiff's second derivative can be NaN where the function is smooth enough to judge.
    for exact in (True, False):

        def probe(points: Any, directions: Any, exact: bool = exact) -> Derivatives:
            return hessians.differentiate(points, np.full(len(points), case), directions, exact)

        distance, _, model, curved = examine(probe, project, x, scale)
        if model.finite and np.isfinite(ends.largest):
            break
    real = model.curvatures[curved & model.finite]
    least = np.abs(real).min() if len(real) else 0.0
    shape = Shape.SADDLE if (real < 0).any() else Shape.STRICT if curved.all() else Shape.FLAT
    if not model.finite and ends.v <= 8 * np.finfo(x.dtype).eps * model.gradient_norm < np.inf:
        distance = 0.0
    # At a perfect fit the values are a few discrete rounding errors, which sampling can miss.
    error = model.value_error + 64 * np.finfo(x.dtype).eps * min(least, scale)
    return (
        distance,
        least,
        error,
        shape if exact or shape == Shape.SADDLE else Shape.UNCHECKED,
        False,
    )


def _estimated(
    hessians: Hessians, x: Any, case: int, scale: float, ends: _Extremes, near: float
) -> Any:
    """The findings for a matrix too large to examine."""
    eps, zero = np.finfo(x.dtype).eps, _zero_curvature(ends.largest, ends.v, x.dtype)
    signs = {Shape.STRICT: ends.least > zero, Shape.SADDLE: ends.least < -zero}
    shape = np.select([*signs.values(), np.isfinite(ends.least)], [*signs, Shape.FLAT])
    gentle = is_gentle(ends.v, scale, ends.size, float(eps))
    if np.isnan(ends.least):  # Without a Hessian, the gradient has to decide.
        distance = 0 if ends.v <= eps**0.5 * scale else np.inf
    else:
        distance = hessians.newton_distance(x, case, near) if gentle and near < np.inf else np.inf
    return distance, 0, 64 * eps * (ends.size + np.fmin(ends.largest, scale)), shape, False


def _extremes(hessians: Hessians, x: Any, case: Ints) -> _Extremes:
    n = x.shape[1]
    measure, count = (_dense, _ENTRIES_AT_ONCE // n**2) if n <= ALWAYS_DENSE else (_iterated, 1)

    def part(i: int) -> _Extremes:
        with np.errstate(all="ignore"):
            return measure(hessians, x[i : i + count], case[i : i + count])

    hessians.in_bulk = len(x) > 4000
    with ThreadPoolExecutor(hessians.threads) as pool:
        parts = list((pool.map if len(x) > count else map)(part, range(0, len(x), count)))
    hessians.in_bulk = False
    return _Extremes(*map(np.hstack, zip(*parts, strict=True)))


def _dense(hessians: Hessians, x: Any, case: Ints) -> _Extremes:
    here = hessians.differentiate(x, case, np.eye(x.shape[1], dtype=x.dtype))
    H = hessian(here)
    finite = np.isfinite(H).all(axis=(1, 2))
    values = np.full(x.shape, np.nan)
    values[finite] = np.linalg.eigvalsh(H[finite])
    least, largest, distance = values[:, 0], np.abs(values).max(axis=1), np.zeros(len(x))
    # Newton's step along the axes that are surely curved can spare a point its examination.
    surely = np.finfo(x.dtype).eps ** 0.25 * largest
    for i in np.flatnonzero(least <= surely):
        values, axes = np.linalg.eigh(H[i])
        distance[i] = np.linalg.norm((here.tangent[i] @ axes / values)[abs(values) > surely[i]])
    size, v, exact = _first_order(here)
    return _Extremes(least, largest, finite, np.fmax(distance, v / largest), size, v, exact)


def _iterated(hessians: Hessians, x: Any, case: Ints) -> _Extremes:
    def at(vector: Floats) -> Derivatives:
        return first(hessians.differentiate(x, case, vector[None].astype(x.dtype)))

    here = at(np.random.default_rng(0).normal(size=x.shape[1]))
    size, v, exact = _first_order(here)
    typical = np.linalg.norm(here.products) / np.linalg.norm(here.along)

    def times(vector: Floats) -> Floats:
        there = at(vector)
        return np.asarray(there.products[0] + typical * (vector - there.along[0]))

    def zero(largest: float) -> float:
        return _zero_curvature(largest, v, x.dtype)

    least, largest, certain = _lanczos(times, here.along[0].astype(float), zero)
    return _Extremes(least, largest, certain, v / largest, size, v, exact)


def _first_order(here: Derivatives) -> tuple[Any, Any, Any]:
    v = np.linalg.norm(here.tangent.astype(float), axis=-1)
    return np.abs(here.value) + here.gradient_norm, v, here.exact


def _zero_curvature(largest: Any, v: Any, dtype: Any) -> float:
    return float(100 * (np.finfo(dtype).eps ** 0.6 * largest + v))


def _lanczos(
    times: Callable[[Floats], Floats], vector: Floats, zero: Callable[[float], float]
) -> tuple[Any, Any, bool]:
    """The least and largest curvature, and whether the least is certain.

    It is certain once conjugate gradients would have solved H z = vector, for a random vector
    has a part along every axis, which would remain in the residual if that axis were missed.
    """
    vector, previous = vector / np.linalg.norm(vector), 0 * vector
    diagonal: list[Any] = []
    beside, pivot, residual, was_flat = [0.0], 1.0, 1.0, False
    for step in range(1, _LANCZOS_STEPS + 1):
        image = times(vector) - beside[-1] * previous
        diagonal.append(vector @ image)
        image -= diagonal[-1] * vector
        pivot = diagonal[-1] - beside[-1] ** 2 / pivot
        beside.append(float(np.linalg.norm(image)))
        if not np.isfinite(beside[-1]):
            return np.nan, np.nan, False
        residual *= beside[-1] / abs(pivot)
        solved = residual <= 1e-3 / len(vector) ** 0.5 or beside[-1] == 0
        if solved or step in (20, 40, 80, 160, 320, _LANCZOS_STEPS):
            values = np.linalg.eigvalsh(np.diag(diagonal) + np.diag(beside[1:-1], -1))
            least, largest = values[0], np.abs(values).max()
            if solved or least < -zero(largest) or was_flat:
                break
            was_flat = least <= zero(largest)
        vector, previous = image / beside[-1], vector
    return least, largest, bool(solved)
