"""Finishing the runs that a kink has stalled.

Each run follows a minimum of the objective with rounded kinks (`descending`), and is then moved
exactly onto the kinks beside it (`snapping`). If it is left neither on a kink nor clear of it, that
rounding was too wide, and the run goes on with a narrower one. All this is in float64, and is
compiled only once a run needs it.
"""

import dataclasses
import functools
import math
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxmajor._jax import kinks
from jaxmajor._manifolds.points import nearest_points, probes
from jaxmajor._runtime import (
    Minimization,
    PerCase,
    Runner,
    Status,
    Trail,
    chosen_cases,
    map_problem,
)
from jaxmajor._search.curvature import Kind
from jaxmajor._search.descending import AGAIN, descend, rounded_runner
from jaxmajor._search.judging import JudgedRuns, unjudged
from jaxmajor._search.options import Options
from jaxmajor._search.snapping import snapped
from jaxmajor._search.task import Task
from jaxmajor._types import Bools, Floats, Ints
from jaxmajor.solvers._continuation import LEAST_MU
from jaxmajor.solvers._quadratic import LARGEST_DENSE

_WIDEST, _NARROWEST = 0.15, 0.003
"""The first mu of a run. Above 0.2, factors begin to collapse."""
_SAMPLES, _NARROWINGS = 64, 8
_SIZES_AT_ONCE = 2**20


class Smoothing:
    """For one search, whose runs on the exact function `exact` makes."""

    def __init__(self, task: Task, options: Options, exact: Runner, lengths: Floats) -> None:
        self._task, self._options, self._exact, self._lengths = task, options, exact, lengths
        self.met_a_kink = False

    @functools.cached_property
    def applies(self) -> bool:
        small = math.prod(self._task.manifold.shape) <= LARGEST_DENSE
        return small and bool(self._exact.operations & kinks.KINKS) and bool(self._spreads)

    @property
    def is_complete(self) -> bool:
        """Whether nothing in the objective can stall a run but the kinks that are rounded here."""
        operations = self._exact.operations
        return not operations or (operations <= kinks.KINKS and self.applies)

    def finish(self, runs: JudgedRuns, trail: Trail) -> JudgedRuns:
        """Runs that end on a kink have their verdict and that kind. The others need judging."""
        count = max(64, _SIZES_AT_ONCE // sum(stack[0].size for stack in self._spreads))
        parts = (runs[i : i + count] for i in range(0, len(runs), count))
        return JudgedRuns.concatenate(self._finish_some(part, trail) for part in parts)

    def values_at(self, x: Floats, case: Ints) -> Floats:
        """The exact objective, without the rounding error that a kink can magnify."""
        return self._map(_flushed_value, self._task.minimization, x, case)

    def _finish_some(self, runs: JudgedRuns, trail: Trail) -> JudgedRuns:
        after, rows = runs[np.arange(len(runs))], np.arange(len(runs))
        sizes = [stack[runs.case] for stack in self._spreads]
        mu = self._first_mu(runs.number // self._task.cases)
        for _ in range(_NARROWINGS):
            after[rows] = self._at_these_sizes(after[rows], mu, sizes, trail)
            narrower, unresolved = self._narrowed(after[rows], sizes)
            after.kind[rows[unresolved]] = Kind.UNCHECKED
            again = unresolved & (after.status[rows] == Status.STALLED)
            rows, sizes = rows[again], [stack[again] for stack in narrower]
            if not rows.size:
                break
            mu = np.full(len(rows), AGAIN)
        kinked = after.kind == Kind.KINK
        self.met_a_kink |= bool(kinked.any())
        after.status[kinked] = Status.CONVERGED
        # A run that gained nothing reports the best point that it saw.
        worse = ~kinked & (after.status != Status.COLLAPSED) & ~(after.value <= runs.value)
        steps = after.steps.copy()
        after[worse], after.steps = runs[worse], steps
        return after

    def _at_these_sizes(
        self, runs: JudgedRuns, mu: Floats, sizes: list[Floats], trail: Trail
    ) -> JudgedRuns:
        """Those that reach a minimum on a kink get that kind, but keep the status STALLED."""
        runner = rounded_runner(self._own_problems(runs), sizes, self._options)
        runner.assume(self._scales_near(runs), self._exact.units[runs.case])
        starts = runs.restarts(np.column_stack([runs.x.reshape(len(runs), -1), mu]))
        # The last steps are left to Newton's method, in case no kink is the cause.
        last_step = self._options.max_steps - self._options.max_steps // 10
        end = descend(runner, starts, last_step, self._lengths, trail)

        x, rows = self._points(end.x), np.flatnonzero(end.confirmed)
        on_kink, value, error = np.zeros(len(runs), bool), *np.zeros((2, len(runs)))
        if rows.size:
            snap = self._snapped(runner, end.x[rows], rows, runs.case[rows])
            x[rows], on_kink[rows], value[rows], error[rows] = snap
        after = unjudged(self._exact.evaluate(x, runs.case))
        after.number, after.x, after.steps = runs.number, x, end.steps
        failed = (after.status == Status.COLLAPSED) | (after.status == Status.NOT_FINITE)
        after.status[~failed] = np.where(end.out_of_steps, Status.OUT_OF_STEPS, Status.STALLED)[
            ~failed
        ]
        # Where the value is not finite, the "kink" is a pole.
        if (kinked := on_kink & np.isfinite(value) & (after.status != Status.COLLAPSED)).any():
            v = runner.evaluate(end.x[kinked], np.flatnonzero(kinked)).stationarity
            after.status[kinked], after.kind[kinked] = Status.STALLED, Kind.KINK
            after.value[kinked], after.value_error[kinked] = value[kinked], error[kinked]
            after.stationarity[kinked], after.distance[kinked] = v, 100 * LEAST_MU
        return after

    def _snapped(
        self, runner: Runner, x: Floats, rows: Ints, case: Ints
    ) -> tuple[Floats, Bools, Floats, Floats]:
        """The points on their kinks, which of them touch one, their values, and their errors."""
        moved, on_kink, exact = snapped(runner, x, rows, self._lengths.max())
        before, after = self._points(x), self._points(moved)
        after[np.abs(after) <= 1e-14 * self._lengths] = 0
        values = self.values_at(np.concatenate([before, after]), np.tile(case, 2)).reshape(2, -1)
        reach = np.minimum(np.abs(before).reshape(len(x), -1).max(axis=1), self._lengths.max())
        size = np.abs(values[0]) + runner.scales[rows] * reach
        harmful = ~on_kink | ~(values[1] <= values[0] + 1e-11 * size)
        after[harmful] = before[harmful]
        error = size * np.where(exact & ~harmful, 1e-12, 10 * LEAST_MU)
        return after, on_kink, np.where(harmful, values[0], values[1]), error

    def _narrowed(self, runs: JudgedRuns, sizes: list[Floats]) -> tuple[list[Floats], Bools]:
        """The sizes for another try, and the runs that need one."""
        problem = self._own_problems(runs)
        problem = dataclasses.replace(problem, args=(problem.args, list(map(PerCase, sizes))))
        narrower = self._map(_narrowed, problem, runs.x, np.arange(len(runs)))
        changes = [(a != b).reshape(len(runs), -1) for a, b in zip(narrower, sizes, strict=True)]
        return narrower, np.asarray(np.hstack(changes).any(axis=1))

    def _first_mu(self, ordinal: Ints) -> Floats:
        """Wide and narrow roundings favour different optima, so the starts take turns."""
        if isinstance(self._options.starts, np.ndarray):  # These should stay in their basins.
            return np.full(len(ordinal), _NARROWEST)
        return _WIDEST * (_NARROWEST / _WIDEST) ** ((0.3 + ordinal * (5**0.5 - 1) / 2) % 1)

    def _scales_near(self, runs: JudgedRuns) -> Floats:
        """The search's own scale, unless the objective is far gentler here than at random."""
        offset = np.random.default_rng(0).normal(size=self._lengths.shape) * self._lengths
        beside = nearest_points(self._task.manifold, runs.x + 1e-2 * offset)
        v = self._exact.evaluate(beside, runs.case).stationarity
        scales = np.fmin(self._exact.scales[runs.case], np.where(v > 0, 10 * v, np.nan))
        return np.where(scales > 0, scales, 1)

    def _own_problems(self, runs: JudgedRuns) -> Minimization:
        return chosen_cases(self._task.minimization, runs.case)

    def _points(self, x: Floats) -> Floats:
        """Without their mu."""
        return x[:, :-1].reshape(len(x), *self._task.manifold.shape).copy()

    @functools.cached_property
    def _spreads(self) -> list[Floats]:
        """For each operation with kinks, a stack over the cases."""
        task, points = self._task, probes(self._task.manifold, _SAMPLES)
        each = np.broadcast_to(points, (task.cases, *points.shape))
        return self._map(_spreads, task.minimization, each, np.arange(task.cases))

    def _map(self, function: Any, problem: Minimization, x: Floats, case: Ints) -> Any:
        return map_problem(function, problem, x, case, plain=self._options.plain)


def _spreads(problem: Minimization, points: Array) -> list[Array]:
    return kinks.spreads(lambda x: problem.objective(x, *problem.args), points)


def _flushed_value(problem: Minimization, x: Array) -> Array:
    result = kinks.flushed(lambda x: problem.objective(x, *problem.args), x)
    return problem.factor * jax.tree.leaves(result)[0]


def _narrowed(problem: Minimization, x: Array) -> list[Array]:
    args, sizes = problem.args
    return kinks.narrowed(lambda x: problem.objective(x, *args), x, sizes, LEAST_MU)
