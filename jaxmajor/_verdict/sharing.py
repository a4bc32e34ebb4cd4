"""The verdict on many runs from the Hessians of a few.

Runs of equal value are taken to be at one optimum, or at copies of it under some symmetry, and so
to share its curvatures. One of them is looked at, and the others are within v / curvature.
"""

import dataclasses
from typing import Any

import numpy as np

from jaxmajor._loop import OWN_RULE, SMALL_GRADIENT, Paused, Runner, Status
from jaxmajor._types import Bools, Floats, Ints
from jaxmajor._verdict.findings import Findings, Kind
from jaxmajor._verdict.probe import CompiledProbe
from jaxmajor._verdict.rule import Stopping, assess, no_findings
from jaxmajor.solvers._newton import ALWAYS_DENSE
from jaxmajor.solvers._quadratic import LARGEST_DENSE

_MOST_ENTRIES_FETCHED = 2**22


@dataclasses.dataclass(eq=False)
class Judged(Findings, Paused):
    """Runs, with what is known of the points that they have reached."""


def unjudged(runs: Paused) -> Judged:
    return Judged(**vars(runs), **vars(no_findings(len(runs))))


def is_sound(runs: Paused) -> Bools:
    return np.asarray((runs.status != Status.COLLAPSED) & (runs.status != Status.NOT_FINITE))


def generous_value_error(runner: Runner, runs: Paused) -> Floats:
    """How far a run's value may be from its optimum's, going by the scale alone.

    It allows for curvatures down to 1/500 of the scale, and for six digits lost to cancellation.
    """
    v, scale = runs.stationarity, runner.scales[runs.case]
    eps = max(float(np.finfo(runner.point.dtype).eps), runner.survey.narrowed)
    with np.errstate(all="ignore"):
        return np.asarray(
            v * np.fmin(500 * v / scale, 1)
            + (5e-10 + 32 * eps) * scale
            + 32 * eps * abs(runs.value)
        )


@dataclasses.dataclass(frozen=True)
class Judge:
    runner: Runner
    stopping: Stopping
    most: int
    """Where no distance is needed, only so many of the best values of each case get their kind."""
    may_kink: bool
    by_differences: bool
    up_to_rotation: bool
    """See `CompiledProbe` for these two."""
    rotation_counts: bool
    """Whether an optimum that is strict up to a rotation is called flat."""

    @property
    def examines_slowly(self) -> bool:
        """Whether a point that is not clear costs hundreds of products with its Hessian."""
        return self.runner.point.size > ALWAYS_DENSE

    def probe(self, case: Ints) -> CompiledProbe:
        return CompiledProbe(self.runner, case, self.by_differences, self.up_to_rotation)

    def __call__(self, runs: Judged, *, interim: bool, stalls_at_kinks: bool) -> Bools:
        """Fill in the status and findings of paused runs, and say which could gain from more steps.

        With `interim`, a run may take more steps instead of being examined, where that is cheaper.
        With `stalls_at_kinks`, one that has stalled at a large gradient needs no Hessian.
        """
        stopping, status, v = self.stopping, runs.status, runs.stationarity
        scale, sound = self.runner.scales[runs.case], is_sound(runs)
        by_gradient, by_steps = sound & stopping.by_gradient(status, v, scale), status == OWN_RULE
        slow, wanted = status == Status.OUT_OF_STEPS, np.zeros_like(sound)
        if stopping.distance:
            # A run with a gradient this large is not there, unless it is very steep.
            hopeless = slow & (v > 1e-3 * (scale + abs(runs.value)))
            hopeless |= stalls_at_kinks & (status == Status.STALLED) & (v > 1e-6 * scale)
            wanted = sound & ~(hopeless | by_gradient | by_steps)
        can_wait = interim & wanted & ((status == SMALL_GRADIENT) | (slow & self.examines_slowly))
        looked_at = by_gradient | by_steps | wanted
        if looked_at.any():
            rows = np.s_[:] if looked_at.all() else looked_at
            runs[rows] = self._shared(runs[rows], wanted[rows], can_wait[rows])
        runs.status = stopping.verdict(status, v, scale, runs)
        if stopping.distance:
            runs.distance[by_steps] = np.fmin(runs.distance[by_steps], stopping.distance)
        self._bound_errors(runs, by_gradient if stopping.distance else looked_at)
        return np.asarray(sound & (runs.status != Status.CONVERGED) & (runs.kind != Kind.ASYMPTOTE))

    def _bound_errors(self, runs: Judged, by_gradient: Bools) -> None:
        """Set how far each run's matrix and value may be from those of its optimum."""
        v, narrowed = runs.stationarity, self.runner.survey.narrowed
        guessed = by_gradient & ((runs.kind != Kind.STRICT) | np.isinf(runs.distance))
        with np.errstate(all="ignore"):
            runs.value_error += v * np.fmin(runs.distance, 1)
            if narrowed:
                runs.value_error += 32 * narrowed * (np.abs(runs.value) + runs.curvature)
            if (rows := np.flatnonzero(guessed | ~np.isfinite(runs.value_error))).size:
                runs.value_error[rows] = generous_value_error(self.runner, runs[rows])
            # The curvature at which a default pause would be just near enough.
            usual = self.runner.scales[runs.case[guessed]] / 100
            runs.distance[guessed] = np.where(v[guessed] > 0, v[guessed] / usual, 0)

    def _shared(self, runs: Paused, wanted: Bools, can_wait: Bools) -> Findings:
        """Each `wanted` run gets its distance, unless it `can_wait` and needs its own Hessian."""
        case, value, v, tolerance = runs.case, runs.value, runs.stationarity, self.stopping.distance
        error = generous_value_error(self.runner, runs)
        # Slow runs are kept apart, or their wide errors would join many optima.
        labels = clusters(
            2 * case + (runs.status == Status.OUT_OF_STEPS), value - error, value + error
        )
        # The farthest stands for the others: a quartic valley passes for flat only from its floor.
        chosen = least_in_each(labels, -v)
        needed = (np.bincount(labels, wanted) > 0) | self._is_among_the_best(runs[chosen])
        shared = no_findings(len(chosen))
        shared[needed] = self._look_at(runs[chosen[needed]], wanted[chosen[needed]])

        found = shared[labels]
        with np.errstate(all="ignore"):
            bound = np.where(v > 0, v / found.curvature, 0)
            slack = 2 * shared.value_error + v[chosen] ** 2 / shared.curvature
        alike = ~(np.abs(value - value[chosen][labels]) > slack[labels])
        # Only a clear minimum gives a bound that is worth having when it fails.
        bounded = found.clear | (np.maximum(found.distance, bound) <= tolerance)
        covered = (alike & (bounded | ~wanted)) | ~needed[labels]
        covered[chosen], bound[chosen] = True, shared.distance
        found.distance = bound
        if (rest := np.flatnonzero(~covered)).size:
            helps = _more_steps_help(
                runs.status[rest], shared[labels[rest]], v[chosen[labels[rest]]]
            )
            waiting, rest = rest[can_wait[rest] & helps], rest[~(can_wait[rest] & helps)]
            # The bound sets where a waiting run pauses next, but must not pass it as near enough.
            beyond = np.maximum(bound[waiting], 2 * tolerance)
            found[~covered] = no_findings(len(waiting) + len(rest))
            found.distance[waiting] = beyond
            rest = rest[wanted[rest] | self._is_among_the_best(runs[rest])]
            found[rest] = self._look_at(runs[rest], wanted[rest])
        return found

    def _is_among_the_best(self, runs: Paused) -> Bools:
        order = np.lexsort((runs.value, runs.case))
        return np.asarray(ranks(runs.case[order])[np.argsort(order)] < self.most)

    def _look_at(self, runs: Paused, wanted: Bools) -> Findings:
        """`assess`, in the objective's own unit. It alone needs the matrices."""
        runner, dtype, found = self.runner, self.runner.point.dtype, no_findings(len(runs))
        unit, size = runner.units[runs.case], max(1, _MOST_ENTRIES_FETCHED // runner.point.size)
        near = np.where(wanted, self.stopping.distance, np.inf).astype(dtype)
        scale = (runner.scales[runs.case] / unit).astype(dtype)
        for rows in (slice(first, first + size) for first in range(0, len(runs), size)):
            x = runs.x[rows].fetch().reshape(-1, runner.point.size).astype(dtype)
            found[rows] = self.probe(runs.case[rows]).in_parts(
                self._assess, x, scale[rows], near[rows]
            )
        found.curvature *= unit
        found.value_error *= unit
        if runner.point.size > LARGEST_DENSE:
            self._add_kinds(runs, found, (found.distance <= near) & (found.kind == Kind.UNCHECKED))
        if self.up_to_rotation and self.rotation_counts:
            found.kind[found.kind == Kind.STRICT], found.blur[:] = Kind.FLAT, np.inf
        return found

    def _assess(self, probe: CompiledProbe, x: Any, scale: Any, near: Any) -> Findings:
        found = assess(probe, x, scale, near)
        noise, around, gradients = probe.surroundings(x)
        found.value_error = np.fmax(found.value_error, noise)
        if self.may_kink and not self.runner.survey.narrowed:
            # On a kink the gradient may be zero and the Hessian ordinary. But its change from side
            # to side is no rounding error, and does not grow fourfold with the distance.
            sides = self.runner.tangents(
                *(a[1:].reshape(-1, x.shape[1]) for a in (around, gradients))
            )
            left, right, far_left, far_right = sides[0].reshape(4, *x.shape)
            change, wider = (
                np.linalg.norm(d, axis=1) for d in (left - right, far_left - far_right)
            )
            jumps = (change > np.finfo(x.dtype).eps ** 0.25 * scale) & (change > wider / 2)
            found[jumps] = no_findings(int(jumps.sum()))
        return found

    def _add_kinds(self, runs: Paused, found: Findings, needed: Bools) -> None:
        """Lanczos's method can take thousands of products, so equal values share one kind."""
        own, rows = runs[needed], np.flatnonzero(needed)
        error = found.value_error[rows] + own.stationarity * np.nan_to_num(
            found.distance[rows], posinf=0
        )
        if rows.size:
            labels = clusters(own.case, own.value - error, own.value + error)
            nearest = own[least_in_each(labels, own.stationarity)]
            x = nearest.x.fetch().reshape(len(nearest), -1).astype(self.runner.point.dtype)
            with np.errstate(all="ignore"):
                found.kind[rows] = self.probe(nearest.case).iterated_kinds(x)[labels]


def _more_steps_help(status: Ints, found: Findings, v: Floats) -> Bools:
    """Whether they are likely to spare each run a look of its own, given what was `found` at v.

    A paused run would go on to a smaller v, which says little of its distance in a quartic valley.
    Another may meet its solver's own rule, but along a flat valley the steps may never shrink.
    """
    with np.errstate(invalid="ignore"):
        v_tells = (found.curvature > 0) & (found.distance * found.curvature <= 100 * v)
    return np.where(status == SMALL_GRADIENT, v_tells, found.kind != Kind.FLAT)


def clusters(labels: Ints, low: Any, high: Any) -> Ints:
    """Split each group where its rows' intervals leave a gap.

    The new labels count from 0, in the order of the old label and then of the intervals. To put
    the hull of a cluster in place of its rows changes no later clustering.
    """
    count = labels.max(initial=0) + 1
    # Most groups have a point that lies in all their intervals, and so need no sort.
    whole = each_group(np.maximum, labels, low) <= each_group(np.minimum, labels, high)
    rows = np.flatnonzero(~whole[labels]) if whole.any() else np.arange(len(labels))
    own, low, high = labels[rows], low[rows], high[rows]
    if own.size and own.min() == own.max():
        order, ends = np.argsort(low), np.sort(high)
    else:
        order, ends = np.lexsort((low, own)), high[np.lexsort((high, own))]
    own = own[order]
    gaps = np.zeros(len(rows), int)
    gaps[1:] = (low[order][1:] > ends[:-1]) & (own[1:] == own[:-1])
    parts = (np.bincount(labels, minlength=count) > 0) + np.bincount(own, gaps, count).astype(int)
    used = np.cumsum(parts > 0) - 1
    new = (np.cumsum(parts) - parts)[labels]
    new[rows[order]] = used[own] + np.cumsum(gaps)
    return new


def each_group(function: np.ufunc, labels: Ints, values: Any) -> Any:
    """`function` over the values of each label. It must be the minimum or the maximum."""
    found = np.zeros(labels.max(initial=0) + 1, values.dtype)
    found[labels] = values
    function.at(found, labels, values)
    return found


def least_in_each(labels: Ints, values: Any) -> Ints:
    """For each label, the first row that has its least value. NaN counts as infinite."""
    values = np.where(np.isnan(values), np.inf, values)
    rows = np.flatnonzero(values == each_group(np.minimum, labels, values)[labels])
    return each_group(np.minimum, labels[rows], rows)


def ranks(sorted_labels: Ints) -> Ints:
    """Each entry's position among those of its own label."""
    return np.arange(len(sorted_labels)) - np.searchsorted(sorted_labels, sorted_labels)
