"""What the Hessian says of a point: its distance from a stationary point, and its kind.

Most optima are plain, and the least and largest curvature settle them. The rest are examined.
"""

import contextlib
import dataclasses
import enum
import functools
import math
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import numpy as np

from jaxmajor._manifolds.points import nearest_points
from jaxmajor._runtime import Hessians, Runner
from jaxmajor._search import grouping
from jaxmajor._search.examining import examine, is_gentle, plain_curvature
from jaxmajor._search.roughness import USUALLY_SMOOTH
from jaxmajor._types import Bools, Columns, Floats, Ints
from jaxmajor.solvers._derivatives import Derivatives, hessian
from jaxmajor.solvers._newton import ALWAYS_DENSE
from jaxmajor.solvers._quadratic import LARGEST_DENSE

_BULK = 4000
_ENTRIES_AT_ONCE = 2**16


class Kind(enum.IntEnum):
    """`Optimum.kind`, as a number for tables."""

    UNCHECKED = 0
    STRICT = 1
    FLAT = 2
    SADDLE = 3
    KINK = 4
    STALLED = 5


@dataclasses.dataclass(eq=False)
class Findings(Columns):
    """For each of some points."""

    distance: Floats
    """From a stationary point, or inf if unknown."""
    curvature: Floats
    """The least that is real, or 0 if unknown."""
    value_error: Floats
    """NaN if unknown."""
    kind: Ints
    plain: Bools
    """Whether it is a minimum whose extreme curvatures say all."""


def no_findings(count: int) -> Findings:
    return Findings(
        distance=np.full(count, np.inf),
        curvature=np.zeros(count),
        value_error=np.full(count, np.nan),
        kind=np.zeros(count, np.int8),
        plain=np.zeros(count, bool),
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

    def at(self, rows: Any) -> "_Extremes":
        return _Extremes(*(field[rows] for field in self))


def tries_differences(runner: Runner) -> bool:
    """If so, the Hessian's own program may never be needed."""
    return runner.can_difference and runner.operations <= USUALLY_SMOOTH


def is_dear_to_examine(runner: Runner) -> bool:
    """Whether a point that is not plain costs hundreds of products with its Hessian."""
    return math.prod(runner.manifold.shape) > ALWAYS_DENSE


def find(runner: Runner, x: Floats, case: Ints, value: Floats, near: Floats) -> Findings:
    """A point that is clearly not within its `near` is not examined."""
    findings, hessians = no_findings(len(x)), runner.hessians
    if not len(x):
        return findings
    x, eps = x.reshape(len(x), -1).astype(hessians.dtype), float(np.finfo(hessians.dtype).eps)
    unit = runner.units[case]
    scale = runner.scales[case] / unit
    with np.errstate(all="ignore"):
        ends, smooth = _cheapest_extremes(runner, x, case, scale)
        plain = _is_plain(ends, scale, eps)
        findings[:] = Findings(
            distance=np.where(plain, ends.v / ends.least, ends.least_distance),
            curvature=np.where(plain, ends.least, 0),
            value_error=64 * eps * (ends.size + np.nan_to_num(ends.largest)),
            kind=np.where(plain, Kind.STRICT, Kind.UNCHECKED),
            plain=plain,
        )
        abrupt, rows = np.zeros(len(x), bool), np.flatnonzero(~smooth)
        if runner.operations and not runner.narrowed and rows.size:
            abrupt[rows] = _gradient_jumps(
                hessians, x[rows], case[rows], ends.at(rows), scale[rows]
            )
            findings[abrupt] = no_findings(int(abrupt.sum()))
        rows = np.flatnonzero(~plain & ~abrupt & ~(findings.distance > near))
        if x.shape[1] <= LARGEST_DENSE:
            for i in rows:
                findings[i] = _examined(runner, x[i], case[i], scale[i], ends.at(i))
        else:
            for i in rows:
                findings[i] = _estimated(hessians, x[i], case[i], scale[i], ends.at(i), near[i])
            rows = rows[findings.distance[rows] <= near[rows]]
            error = findings.value_error + np.nan_to_num(ends.v * findings.distance, posinf=0)
            labels = grouping.split(case[rows], (value / unit)[rows], error[rows])
            findings.kind[rows] = _shared_kinds(hessians, x[rows], case[rows], ends.v[rows], labels)
    # Differences of gradients cannot certify a kind, but they do reveal a saddle.
    findings.kind[~ends.exact & (findings.kind != Kind.SADDLE)] = Kind.UNCHECKED
    findings.curvature *= unit
    findings.value_error *= unit
    return findings


def _gradient_jumps(
    hessians: Hessians, x: Any, case: Ints, ends: _Extremes, scale: Floats
) -> Bools:
    """Exactly on a kink the gradient may be zero and the Hessian ordinary, but not just beside."""
    eps = np.finfo(x.dtype).eps
    direction = np.random.default_rng(0).normal(size=(1, x.shape[1])).astype(x.dtype)
    offset = eps**0.7 * np.abs(x).max(axis=1, keepdims=True).clip(min=eps) * direction
    points = np.vstack([x + offset, x - offset])
    beside = hessians.differentiate(points, np.tile(case, 2), direction, in_bulk=len(x) > _BULK)
    change = np.linalg.norm(np.subtract(*np.split(beside.tangent, 2)), axis=1)
    smooth = 100 * np.linalg.norm(offset, axis=1) * (ends.largest + ends.size)
    return np.asarray(change > smooth + eps**0.25 * scale)


def _of_one_point(distance: Any, curvature: Any, value_error: Any, kind: Any) -> Findings:
    return Findings(distance, curvature, value_error, kind, plain=np.asarray(False))


def _examined(runner: Runner, x: Any, case: int, scale: float, ends: _Extremes) -> Findings:
    manifold, hessians = runner.manifold, runner.hessians

    def project(M: Any) -> Any:
        return nearest_points(manifold, M.reshape(1, *manifold.shape)).ravel().astype(M.dtype)

    # Autodiff's second derivative can be NaN where the function is smooth enough to judge.
    for exact in (True, False):

        def probe(points: Any, directions: Any, exact: bool = exact) -> Derivatives:
            return hessians.differentiate(
                points, np.full(len(points), case), directions, exact=exact
            )

        distance, _, model, curved = examine(probe, project, x, scale)
        if model.finite and np.isfinite(ends.largest):
            break
    real = model.curvatures[curved & model.finite]
    least = np.abs(real).min() if len(real) else 0.0
    kind = Kind.SADDLE if (real < 0).any() else Kind.STRICT if curved.all() else Kind.FLAT
    if not model.finite and ends.v <= 8 * np.finfo(x.dtype).eps * model.gradient_norm < np.inf:
        distance = 0.0
    # At a perfect fit the values are a few discrete rounding errors, which sampling can miss.
    error = model.value_error + 64 * np.finfo(x.dtype).eps * min(least, scale)
    return _of_one_point(
        distance, least, error, kind if exact or kind == Kind.SADDLE else Kind.UNCHECKED
    )


def _estimated(
    hessians: Hessians, x: Any, case: int, scale: float, ends: _Extremes, near: float
) -> Findings:
    """The findings for a matrix too large to examine, but for its kind."""
    eps = np.finfo(x.dtype).eps
    gentle = is_gentle(ends.v, scale, ends.size, float(eps))
    if np.isnan(ends.least):  # Without a Hessian, the gradient has to decide.
        distance = 0 if ends.v <= eps**0.5 * scale else np.inf
    else:
        distance = hessians.newton_distance(x, case, near) if gentle and near < np.inf else np.inf
    error = 64 * eps * (ends.size + np.fmin(ends.largest, scale))
    return _of_one_point(distance, 0, error, Kind.UNCHECKED)


def _shared_kinds(hessians: Hessians, x: Any, case: Ints, v: Floats, labels: Ints) -> Ints:
    """A kind can take thousands of products, so the nearest of each label stands for all."""
    kinds = np.zeros(len(x), np.int8)
    for label in np.unique(labels):
        alike = np.flatnonzero(labels == label)
        nearest = alike[np.argmin(v[alike])]
        kinds[alike] = _estimated_kind(hessians, x[nearest], case[nearest])
    return kinds


def _estimated_kind(hessians: Hessians, x: Any, case: int) -> Kind:
    """Of one point. Small curvatures can hide a flat direction, so strict needs certainty."""
    here, spectra = hessians.spectra(x, case)
    v, flat = _first_order(here)[1], False
    for least, largest, certain in spectra:
        zero = 100 * (np.finfo(x.dtype).eps ** 0.6 * largest + v)
        if least < -zero:
            return Kind.SADDLE
        if least > zero and certain:
            return Kind.STRICT
        if flat:  # As many steps again have not taken it below zero.
            break
        flat = least <= zero
    return Kind.FLAT if flat else Kind.UNCHECKED


def _is_plain(ends: _Extremes, scale: Floats, eps: float) -> Bools:
    enough = plain_curvature(ends.largest, ends.v, scale, eps)
    return np.asarray(ends.certain & (ends.least > enough))


def _cheapest_extremes(
    runner: Runner, x: Any, case: Ints, scale: Floats
) -> tuple[_Extremes, Bools]:
    """From differences wherever those show a plain minimum in spite of their margin.

    It also says which points those are. No kink can lie on them.
    """
    if not tries_differences(runner):
        return _extremes(runner.hessians, x, case), np.zeros(len(x), bool)
    here, margin = runner.by_differences(x, case)
    least, largest, finite = _ends_of_spectrum(hessian(here))
    size, v, _ = _first_order(here)
    ends = _Extremes(least - margin, largest, finite, v / largest, size, v, np.ones(len(x), bool))
    if not (settled := _is_plain(ends, scale, float(np.finfo(x.dtype).eps))).all():
        exact = _extremes(runner.hessians, x[~settled], case[~settled])
        for column, better in zip(ends, exact, strict=True):
            column[~settled] = better
    return ends, settled


def _extremes(hessians: Hessians, x: Any, case: Ints) -> _Extremes:
    n = x.shape[1]
    dense = functools.partial(_dense, in_bulk=len(x) > _BULK)
    measure, count = (dense, _ENTRIES_AT_ONCE // n**2) if n <= ALWAYS_DENSE else (_iterated, 1)

    def part(i: int) -> _Extremes:
        with np.errstate(all="ignore"):
            return measure(hessians, x[i : i + count], case[i : i + count])

    # BLAS would wake its threads for little gain, and they would then spin beside our lanes.
    one_thread = _blas().limit(limits=1) if n > 32 else contextlib.nullcontext()
    with one_thread, ThreadPoolExecutor(hessians.threads) as pool:
        parts = list((pool.map if len(x) > count else map)(part, range(0, len(x), count)))
    return _Extremes(*map(np.hstack, zip(*parts, strict=True)))


@functools.cache
def _blas() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


def _dense(hessians: Hessians, x: Any, case: Ints, in_bulk: bool) -> _Extremes:
    here = hessians.differentiate(x, case, np.eye(x.shape[1], dtype=x.dtype), in_bulk=in_bulk)
    H = hessian(here)
    (least, largest, finite), distance = _ends_of_spectrum(H), np.zeros(len(x))
    # Newton's step along the axes that are surely curved can spare a point its examination.
    surely = np.finfo(x.dtype).eps ** 0.25 * largest
    for i in np.flatnonzero(least <= surely):
        values, axes = np.linalg.eigh(H[i])
        distance[i] = np.linalg.norm((here.tangent[i] @ axes / values)[abs(values) > surely[i]])
    size, v, exact = _first_order(here)
    return _Extremes(least, largest, finite, np.fmax(distance, v / largest), size, v, exact)


def _ends_of_spectrum(H: Floats) -> tuple[Floats, Floats, Any]:
    """Of each matrix, the least eigenvalue, the largest in size, and whether it is finite."""
    finite, values = np.isfinite(H).all(axis=(1, 2)), np.full(H.shape[:2], np.nan)
    values[finite] = np.linalg.eigvalsh(H[finite])
    return values[:, 0], np.abs(values).max(axis=1), finite


def _iterated(hessians: Hessians, x: Any, case: Ints) -> _Extremes:
    here, spectra = hessians.spectra(x[0], case[0])
    eps, zero = float(np.finfo(x.dtype).eps), np.zeros(())
    for ends in spectra:
        # It cannot be plain, whatever its v and scale.
        if ends.least <= plain_curvature(ends.largest, zero, zero, eps):
            break
    size, v, exact = _first_order(here)
    return _Extremes(*ends, v / ends.largest, size, v, exact)  # type: ignore[arg-type]


def _first_order(here: Derivatives) -> tuple[Any, Any, Any]:
    v = np.linalg.norm(here.tangent.astype(float), axis=-1)
    return np.abs(here.value) + here.gradient_norm, v, here.exact
