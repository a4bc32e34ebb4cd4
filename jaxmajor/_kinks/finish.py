"""Finishing the runs that a kink has stalled, by the method of multipliers.

All this is in float64, and is compiled only once a run needs it. A run's multipliers and widths
ride along behind its point. Each run is a case of its own, for it has its own sizes of kinks.
"""

import functools
from typing import Any

import jax
import numpy as np
from jax import ShapeDtypeStruct
from jax.tree_util import Partial

from jaxmajor._jax import compiling
from jaxmajor._kinks.objectives import augmented, counts, flushed_value, kinds_of_kink, kink_sizes
from jaxmajor._kinks.replay import KINKS
from jaxmajor._loop import (
    OWN_RULE,
    SMALL_GRADIENT,
    Batching,
    Limits,
    Minimization,
    PerCase,
    Runner,
    Status,
    Trail,
    chosen_cases,
    first_case,
)
from jaxmajor._manifolds import Packed
from jaxmajor._manifolds.manifolds import MAX_ENTRIES, Constant
from jaxmajor._manifolds.points import may_be_unbounded, nearest_points, typical_points
from jaxmajor._types import Floats, Ints
from jaxmajor._verdict.findings import Kind
from jaxmajor._verdict.rule import no_findings
from jaxmajor._verdict.sharing import Judged, is_sound, unjudged
from jaxmajor.solvers._lbfgs import LBFGS
from jaxmajor.solvers._multipliers import Multipliers

_WIDEST, _NARROWEST = 0.15, 0.003
"""The first widths of a run, as shares of the sizes. Above 0.2, factors begin to collapse."""
_AGAIN = 1e-3, 1e-4, 1e-5, 1e-7, 1e-9
"""Those of its further attempts."""
_ENTRIES_AT_ONCE = 2**21


class Kinks:
    """For one search, whose runs on the exact function `exact` makes."""

    def __init__(self, exact: Runner, max_steps: int, lengths: Floats, *, stay_near: bool) -> None:
        """With `stay_near`, the runs should keep to the basins of their starts."""
        self._exact, self._lengths, self._stay_near = exact, lengths, stay_near
        # The last steps are left to Newton's method, in case no kink is the cause.
        self._last_step = max_steps - max_steps // 10

    @functools.cached_property
    def are_solvable(self) -> bool:
        kinked = bool(self._exact.operations & KINKS) and self._counts[1] > 0
        return kinked and sum(self._counts) + self._exact.point.size <= MAX_ENTRIES

    def finish(self, runs: Judged, trail: Trail) -> Judged:
        """Runs that end on a kink have their verdict and that kind. The others need judging."""
        count = max(1, _ENTRIES_AT_ONCE // (sum(self._counts) + self._exact.point.size))
        parts = (runs[i : i + count] for i in range(0, len(runs), count))
        return Judged.concatenate(self._finish_some(part, trail) for part in parts)

    def values(self, x: Floats, case: Ints) -> Floats:
        """The exact objective, without the rounding error that a kink can magnify."""
        return self._map(flushed_value, case, x) * self._exact.units[case]

    def _finish_some(self, runs: Judged, trail: Trail) -> Judged:
        """Each attempt begins beside the best point so far, and replaces it unless it is worse."""
        best, rows = runs[np.arange(len(runs))], np.arange(len(runs))
        value = self.values(runs.x.fetch(), runs.case)
        best.value = np.where(np.isfinite(value), value, runs.value)
        widths: list[Any] = [self._first_width(runs), *_AGAIN]
        for attempt, width in enumerate(widths):
            before = best[rows]
            after, sure = self._attempt(before, width + np.zeros(len(rows)), not attempt, trail)
            gain, spent = before.value - after.value, after.steps >= self._last_step
            taken, gained = gain >= -after.value_error, gain > after.value_error
            ended, had_ended = (each.status == Status.CONVERGED for each in (after, before))
            # A point that is not sure to be a minimum must be found again.
            found = ended & (sure | (had_ended & ~gained))
            done = taken & (found | (after.status == Status.COLLAPSED))
            futile = ~(ended | had_ended | gained) & (attempt > 1)
            last = ~done & (spent | futile | (attempt == len(_AGAIN)))
            best.steps[rows], best[rows[taken]] = after.steps, after[taken]
            best.status[rows[last]] = np.where(spent, Status.OUT_OF_STEPS, Status.STALLED)[last]
            if not (rows := rows[~done & ~last]).size:
                break
        kinked = (best.status == Status.CONVERGED) & (best.kind == Kind.KINK)
        best.status[~kinked & (best.status == Status.CONVERGED)] = Status.STALLED
        for name, unknown in vars(no_findings(1)).items():
            getattr(best, name)[~kinked] = unknown
        best.distance[kinked] = 1e-6
        return best

    def _attempt(self, runs: Judged, width: Floats, first: bool, trail: Trail) -> Any:
        """Those that reach a stationary point are CONVERGED, and some are sure to need no retry."""
        exact, x, case, rows = self._exact, runs.x.fetch(), runs.case, np.arange(len(runs))
        length, scales = self._length(x, first), self._scales_near(x, case)
        sizes, problem = self._map(kink_sizes, case, x, length), chosen_cases(exact.problem, case)
        space = Packed([problem.manifold, *map(Constant, self._counts)])
        unit = PerCase(exact.units[case] / problem.factor)
        args = space, problem.objective, problem.args, PerCase(sizes), unit
        problem = Minimization(space, Partial(augmented), args, problem.factor)
        solver = Multipliers(PerCase(length), self._room)
        runner = Runner(problem, solver, len(case), self._in_float64.setup, space)
        runner.assume(scales, exact.units[case])

        # A shake takes the point off any ridge.
        shake, way = 0.1 * width * length, np.random.default_rng(0).normal(size=x.shape[1:])
        shaken = nearest_points(exact.manifold, x + np.multiply.outer(shake, way))
        riders = np.zeros((len(x), self._counts[0])), width[:, None] * np.ones_like(sizes)
        starts = runs.restarts(space.join([shaken, *riders]))._replace(case=rows, threshold=-1.0)
        end = runner.run(solver, starts, Limits(-1.0, 0.0, self._last_step), trail)

        point, multipliers, widths = space.split(end.x.fetch())
        on_kink, concave = self._map(kinds_of_kink, case, point, multipliers, widths * sizes)
        point = np.where(np.abs(point.T) <= 1e-13 * length, 0, point.T).T
        after = unjudged(exact.standing_at(point, case))
        after.number, after.steps, after.value = runs.number, end.steps, self.values(point, case)
        after.value_error = 1e-11 * (np.abs(after.value) + scales * length)
        after.status[is_sound(after)] = Status.STALLED
        # Where the value is not finite, the "kink" is a pole.
        ended = np.isin(end.status, [OWN_RULE, SMALL_GRADIENT]) & np.isfinite(after.value)
        ended &= after.status != Status.COLLAPSED
        after.status[ended], after.stationarity[ended] = Status.CONVERGED, end.stationarity[ended]
        after.kind[ended & on_kink] = Kind.KINK
        # Only an isolated optimum draws the point all the way back.
        after.blur[np.abs(point - x).reshape(len(x), -1).max(axis=1) <= 1e-2 * shake] = 0
        # Unbounded entries may have any units, in which a small gradient says little.
        doubtful = concave | (end.stationarity > 1e-7 * scales) | may_be_unbounded(exact.manifold)
        return after, ~(on_kink & doubtful)

    def _length(self, x: Floats, first: bool) -> Floats:
        """That of a usual entry. Where a run first stalls, it may be far too small to go by."""
        usual = np.mean(typical_points(self._exact.manifold) ** 2) ** 0.5
        own = np.mean(x.reshape(len(x), -1) ** 2, axis=1) ** 0.5
        return np.where(own > usual * (1 if first else 1e-12), own, usual)

    def _first_width(self, runs: Judged) -> Floats:
        """Wide and narrow envelopes favour different optima, so the starts take turns."""
        if self._stay_near:
            return np.full(len(runs), _NARROWEST)
        ordinal = runs.number // len(self._exact.scales)
        return _WIDEST * (_NARROWEST / _WIDEST) ** ((0.3 + ordinal * (5**0.5 - 1) / 2) % 1)

    def _scales_near(self, x: Floats, case: Ints) -> Floats:
        """The search's own scale, unless the objective is far gentler here than at random."""
        offset = np.random.default_rng(0).normal(size=self._lengths.shape) * self._lengths
        beside = nearest_points(self._exact.manifold, x + 1e-2 * offset)
        v = self._exact.standing_at(beside, case).stationarity
        scales = np.fmin(self._exact.scales[case], np.where(v > 0, 10 * v, np.nan))
        return np.where(scales > 0, scales, 1)

    @functools.cached_property
    def _room(self) -> int:
        """Dense data make a problem stiff, but then a matrix costs no more than they do."""
        data = max(map(np.size, jax.tree.leaves(first_case(self._exact.prepared))))
        return int(np.clip(data, 2**16, 2**20))

    @functools.cached_property
    def _counts(self) -> tuple[int, ...]:
        """Of the multipliers and of the widths."""
        runner = self._in_float64
        with compiling.own_settings("float64"):
            return counts(None, first_case(runner.prepared), runner.point)

    @functools.cached_property
    def _in_float64(self) -> Runner:
        exact, setup = self._exact, self._exact.setup
        if setup.precision == "float64":
            return exact
        able = compiling.has_float64(setup.devices[0])
        devices = setup.devices if able else (compiling.float64_device(),)
        setup = setup._replace(precision="float64", devices=devices)
        runner = Runner(exact.problem, LBFGS(), 1, setup, exact.manifold)
        runner.assume(exact.scales, exact.units)
        return runner

    def _map(self, function: Any, case: Ints, *rows: Any) -> Any:
        runner = self._in_float64
        room = 2**22 if runner.layout.on_accelerator else 2**13
        width = int(np.clip(room // max(runner.survey.footprint, *self._counts), 1, 4096))
        shapes = (ShapeDtypeStruct(own.shape[1:], float) for own in rows)
        how = Batching(width, "brisk", in_lanes=not runner.setup.plain)
        return runner.mapped(function, how, *shapes)(case, *rows)
