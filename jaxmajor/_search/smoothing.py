"""Finishing the runs that a kink has stalled.

The objective's kinks are rounded over a width mu, which rides along as the last entry of the
point. Each run follows a minimum down to the least mu, and `snapping` then confirms it and moves
it exactly onto its kinks. All this is in float64, and is compiled only once a run needs it.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial

from jaxmajor._jax import kinks
from jaxmajor._manifolds import Packed
from jaxmajor._manifolds.manifolds import Constant
from jaxmajor._manifolds.points import nearest_points, probes
from jaxmajor._runtime import Limits, Minimization, PerCase, Runner, Status, Trail, map_problem
from jaxmajor._search.curvature import Kind
from jaxmajor._search.judging import JudgedRuns, unjudged
from jaxmajor._search.options import Options
from jaxmajor._search.snapping import polished, snapped
from jaxmajor._search.task import Task
from jaxmajor._types import Bools, Floats, Ints
from jaxmajor.solvers._continuation import LEAST_MU, Continuation
from jaxmajor.solvers._quadratic import LARGEST_DENSE

_ATTEMPTS = Continuation(1e-2), Continuation(1e-5), Continuation(1e-8), Continuation(1e-11)
_WIDEST, _NARROWEST, _AGAIN = 0.15, 0.003, 1e-4
"""The first mu of a run, and that of a later attempt. Above 0.2, factors begin to collapse."""
_SAMPLES = 64


class Smoothing:
    """For one search, whose runs on the exact function `exact` makes."""

    def __init__(self, task: Task, options: Options, exact: Runner, lengths: Floats) -> None:
        self._task, self._options, self._exact, self._lengths = task, options, exact, lengths
        self._space = Packed([task.manifold, Constant()])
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
        x = self._space.join([runs.x, self._first_mu(runs.number // self._task.cases)])
        steps, status, confirmed = self._minimize(runs, x, trail)
        ends = self._space.split(x)[0].copy()
        on_kink, error = np.zeros(len(runs), bool), np.zeros(len(runs))
        if confirmed.any():
            snap = self._snapped(x[confirmed], runs.case[confirmed])
            ends[confirmed], on_kink[confirmed], error[confirmed] = snap

        after = unjudged(self._exact.evaluate(ends, runs.case))
        after.number, after.x = runs.number, ends
        failed = (after.status == Status.COLLAPSED) | (after.status == Status.NOT_FINITE)
        # A run that gained nothing reports the best point that it saw.
        worse = ~confirmed & ~(after.value <= runs.value)
        after[worse] = runs[worse]
        after.steps, after.status = steps, np.where(failed & ~worse, after.status, status)
        if (rows := np.flatnonzero(on_kink & (after.status != Status.COLLAPSED))).size:
            after[rows] = self._on_kinks(after[rows], x[rows], error[rows])
        return after

    def _on_kinks(self, runs: JudgedRuns, x: Floats, relative_error: Floats) -> JudgedRuns:
        """The verdict on runs that were snapped from the rounded minima x."""
        self.met_a_kink = True
        values = self.values_at(runs.x, runs.case)
        sound = np.isfinite(values)  # Otherwise the "kink" is a pole.
        runs.value[sound] = values[sound]
        runs.stationarity[sound] = self._runner.evaluate(x, runs.case).stationarity[sound]
        runs.status[sound], runs.kind[sound] = Status.CONVERGED, Kind.KINK
        runs.distance[sound] = 100 * LEAST_MU
        runs.value_error = relative_error * self._size(values, runs.case)
        return runs

    def _size(self, values: Floats, case: Ints) -> Floats:
        """That against which an error in the values is small or large."""
        return np.abs(values) + self._exact.scales[case] * self._length

    def values_at(self, x: Floats, case: Ints) -> Floats:
        """The exact objective, without the rounding error that a kink can magnify."""
        return map_problem(_flushed_value, self._problem, x, case, plain=self._options.plain)

    def _first_mu(self, ordinal: Ints) -> Floats:
        """Wide and narrow roundings favour different optima, so the starts take turns."""
        if isinstance(self._options.starts, np.ndarray):  # These should stay in their basins.
            return np.full(len(ordinal), _NARROWEST)
        return _WIDEST * (_NARROWEST / _WIDEST) ** ((0.3 + ordinal * (5**0.5 - 1) / 2) % 1)

    def _minimize(self, runs: JudgedRuns, x: Floats, trail: Trail) -> tuple[Ints, Ints, Bools]:
        """Move each x to a minimum at the least mu: the steps, the status, and which are sure."""
        steps, status = runs.steps.copy(), np.full(len(runs), Status.STALLED, np.int8)
        confirmed, rows = np.zeros(len(runs), bool), np.arange(len(runs))
        # The last steps are left to Newton's method, in case no kink is the cause.
        last_step = self._options.max_steps - self._options.max_steps // 10
        for attempt, solver in enumerate(_ATTEMPTS):
            if attempt:
                x[rows] = self._shaken(x[rows])
            starts = runs[rows].restarts(x[rows])._replace(steps=steps[rows], threshold=-1.0)
            end = self._runner.run_in_order(solver, starts, Limits(-1.0, 0.0, last_step), trail)
            x[rows], steps[rows] = end.x, end.steps
            status[rows[end.status == Status.OUT_OF_STEPS]] = Status.OUT_OF_STEPS
            # A run pauses as converged only if its gradient is exactly zero.
            at_last = (end.status == Status.STALLED) & (end.x[:, -1] < 2 * LEAST_MU)
            if not (rows := rows[at_last | (end.status == Status.CONVERGED)]).size:
                break
            x[rows, -1] = LEAST_MU
            case = runs.case[rows]
            x[rows], confirmed[rows] = polished(self._runner, x[rows], case, self._length)
            if not (rows := rows[~confirmed[rows] & (steps[rows] < last_step)]).size:
                break
        return steps, status, confirmed

    def _shaken(self, x: Floats) -> Floats:
        """Off any ridge that the points may lie on, and with a wider rounding again."""
        shake = np.random.default_rng(0).normal(size=self._lengths.shape) * self._lengths
        moved = self._space.split(x)[0] + 0.1 * _AGAIN * shake / self._lengths.size**0.5
        moved = nearest_points(self._task.manifold, moved)
        return self._space.join([moved, np.full(len(x), _AGAIN)])

    def _snapped(self, x: Floats, case: Ints) -> tuple[Floats, Bools, Floats]:
        """The points on their kinks, which of them touch one, and the relative error of values."""
        moved, on_kink, exact = snapped(self._runner, x, case, self._length)
        before, after = (self._space.split(each)[0] for each in (x, moved))
        after[np.abs(after) <= 1e-14 * self._lengths] = 0
        values = self.values_at(np.concatenate([before, after]), np.tile(case, 2)).reshape(2, -1)
        rounding = 1e-11 * self._size(values[0], case)
        harmful = ~on_kink | ~(values[1] <= values[0] + rounding)
        after[harmful] = before[harmful]
        return after, on_kink, np.where(exact & ~harmful, 1e-12, 10 * LEAST_MU)

    @property
    def _length(self) -> float:
        return float(self._lengths.max())

    @functools.cached_property
    def _spreads(self) -> list[Any]:
        task = self._task
        points = probes(task.manifold, _SAMPLES)
        each = np.broadcast_to(points, (task.cases, *points.shape))
        stacks = map_problem(
            _spreads, task.minimization, each, np.arange(task.cases), plain=self._options.plain
        )
        return [PerCase(stack) if task.cases > 1 else stack[0] for stack in stacks]

    @functools.cached_property
    def _problem(self) -> Minimization:
        task = self._task
        args = self._space, task.objective, task.args, self._spreads
        return Minimization(self._space, Partial(_rounded), args, factor=task.sign)

    @functools.cached_property
    def _runner(self) -> Runner:
        runner = Runner(
            self._problem,
            _ATTEMPTS[0],
            random_starts=self._space,
            precision="float64",
            devices=self._options.devices,
            plain=self._options.plain,
            stepwise=self._options.history,
            in_bulk=True,
        )
        points = probes(self._task.manifold)
        points = self._space.join([points, np.full(len(points), _NARROWEST)])
        runner.calibrate(points, otherwise=points[:0])
        return runner


def _spreads(problem: Minimization, points: Array) -> list[Array]:
    return kinks.spreads(lambda x: problem.objective(x, *problem.args), points)


def _rounded(
    x: Array, space: Packed, objective: Callable[..., Any], args: Any, spreads: Any
) -> Any:
    point, mu = space.split(x)
    return kinks.rounded(lambda x: objective(x, *args), point, spreads, lax.stop_gradient(mu))


def _flushed_value(problem: Minimization, point: Array) -> Array:
    _, objective, args, spreads = problem.args
    value = jax.tree.leaves(kinks.flushed(lambda x: objective(x, *args), point, spreads))[0]
    return problem.factor * value
