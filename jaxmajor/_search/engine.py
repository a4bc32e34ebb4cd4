"""A task, ready to run in one precision, and calibrated to the objective's scale."""

import dataclasses
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxmajor._jax import compiling
from jaxmajor._search import curvature, layout
from jaxmajor._search.choosing import prepare_solver
from jaxmajor._search.dispatch import Batch, Dispatcher, Job, join
from jaxmajor._search.hessians import Hessians
from jaxmajor._search.lanes import Shared, own_problem
from jaxmajor._search.options import Options
from jaxmajor._search.run import Limits
from jaxmajor._search.starts import Starts, numbered_starts, probes
from jaxmajor._search.task import Task, prepare
from jaxmajor._types import Floats, Ints
from jaxmajor.solvers._protocol import Problem

_STAND_STILL = Limits(floor=0.0, distance=-1.0, max_steps=0)


class Engine:
    """Everything that touches a device. What goes in and comes out is float64 NumPy."""

    def __init__(self, task: Task, solver: Any, options: Options, precision: str) -> None:
        """The programs for `solver` begin to compile. Any other solver's wait until needed."""
        self.precision, self.eps = precision, float(np.finfo(precision).eps)
        self.manifold = task.manifold
        self._task, self._options, self._solver = task, options, solver
        self._units: Floats = np.ones(task.case_count)
        """For each case, what the objective is divided by on the device."""
        self.scales: Floats = np.ones(task.case_count)
        """For each case, v at a typical random point."""
        self._loops: dict[int, tuple[Any, Dispatcher]] = {}
        with compiling.own_settings(precision):
            problem = Problem(task.manifold, 1.0, task.sign, task.objective, task.args)
            self._problem = prepare(problem, plain=options.plain)
            self._cases = prepare(task.cases)
            self._first = own_problem(self._problem, tuple(a[0, ...] for a in self._scaled()[1]))
            survey = layout.survey(None, self._first)
        self._footprint, self.narrowed = survey.footprint, survey.narrowed
        self.lanes = self._loop(solver)[1].lanes
        device = layout.local_device(options.devices)
        self._hessians = Hessians(*self._scaled(), survey, device)

    def calibrate(self, given: Floats | None) -> None:
        """Measure the scale at fixed random points, so that it is the same for every seed."""
        fixed = probes(self._task.manifold)
        points = numbered_starts(self._task, 0, len(fixed), fixed, 0)
        found = self.evaluate(points)
        if given is not None and not np.isfinite(found.value).any():
            points = numbered_starts(self._task, 0, min(len(fixed), len(given)), given, 0)
            found = self.evaluate(points)
        sizes = _finite_medians(np.abs(found.value).reshape(-1, self._task.case_count).T)
        exponents = np.frexp(sizes)[1]
        extreme = np.abs(exponents) > np.finfo(self.precision).maxexp / 8
        if extreme.any() and self._loop(self._solver)[0]._scale_free:
            # Squared gradients would leave the range of floats. A power of two is exact.
            self._units = np.where(extreme, 2.0**exponents, 1)
            found = self.evaluate(points)
        self.scales = _finite_medians(found.stationarity.reshape(-1, self._task.case_count).T)
        self._hessians.problem, self._hessians.cases = self._scaled()

    def run(
        self, solver: Any, starts: Starts, limits: Limits, *, stepwise: bool = False
    ) -> Iterator[Batch]:
        prepared, dispatcher = self._loop(solver)
        if starts.threshold is not None:
            starts = starts._replace(threshold=starts.threshold / self._units[starts.case])
        job = self._job(prepared, starts, limits)._replace(stepwise=stepwise)
        for batch in dispatcher.run(job):
            unit = self._units[starts.case[batch.number]]
            value, v, latest = batch.value, batch.stationarity, batch.latest
            yield batch._replace(
                value=value * unit, stationarity=v * unit, latest=latest * unit[:, None]
            )

    def evaluate(self, starts: Starts) -> Batch:
        """The value and stationarity at the starts themselves, in their order."""
        batch = join(list(self.run(self._solver, starts, _STAND_STILL)))
        return batch.take(np.argsort(batch.number))

    def find(self, x: Floats, case: Ints, near: Floats) -> Any:
        """See `curvature.find`."""
        if not len(x):
            return np.zeros(0, curvature.FINDINGS)
        unit = self._units[case]
        findings = curvature.find(self._hessians, x, case, self.scales[case] / unit, near)
        findings["curvature"] *= unit
        findings["value_error"] *= unit
        return findings

    def generous_value_error(self, runs: Any) -> Floats:
        """How far a run's value may be from its optimum's, going by the scale alone."""
        v, scale = runs["stationarity"], self.scales[runs["case"]]
        with np.errstate(all="ignore"):
            distance = np.fmin(500 * v / scale, 1)
        return np.asarray(
            v * distance
            + 5e-10 * scale
            + 32 * max(self.eps, self.narrowed) * (abs(runs["value"]) + scale)
        )

    def _loop(self, solver: Any) -> tuple[Any, Dispatcher]:
        """The solver as compiled code takes it, and the loop that runs it."""
        if id(solver) not in self._loops:
            task, options = self._task, self._options
            with compiling.own_settings(self.precision):
                prepared = prepare_solver(solver, self._first, plain=options.plain)
                plan = layout.lay_out(
                    options.devices,
                    math.prod(task.manifold.shape),
                    self._footprint * prepared._arrays_per_entry,
                    prepared._products_only,
                )
                if options.history:
                    plan = dataclasses.replace(plan, block_length=1)
                if options.plain:
                    # Side by side, two heavy batches of LAPACK calls can deadlock.
                    plan = dataclasses.replace(plan, plain=True, crews=1)
                example = self._job(prepared, numbered_starts(task, 0, 0, None, 0), _STAND_STILL)
                dispatcher = Dispatcher(plan, task.random_starts or task.manifold, example)
            self._loops[id(solver)] = prepared, dispatcher
        return self._loops[id(solver)]

    def _scaled(self) -> tuple[Problem, tuple[Floats, ...]]:
        """The problem and its cases, with the objective in our own unit."""
        signs = (self._task.sign / self._units).astype(self.precision)
        scales = (self.scales / self._units).astype(self.precision)
        problem = dataclasses.replace(self._problem, scale=scales[0, ...], _sign=signs[0, ...])
        return problem, (scales, signs, *self._cases) if self._cases else ()

    def _job(self, solver: Any, starts: Starts, limits: Limits) -> Job:
        floor, distance = np.array([limits.floor, limits.distance], self.precision)
        problem, cases = self._scaled()
        shared = Shared(solver, problem, Limits(floor, distance, np.int32(limits.max_steps)))
        return Job(shared, cases, starts)


def _finite_medians(rows: Floats) -> Floats:
    """The median of each row's finite entries, or 1 where it has none."""
    finite = np.isfinite(rows)
    ordered = np.sort(np.where(finite, rows, np.inf), axis=1)
    return np.where(finite.any(axis=1), ordered[np.arange(len(rows)), finite.sum(axis=1) // 2], 1)
