"""A task and a solver, ready to run in one precision, and calibrated to the objective's scale."""

import dataclasses
import math
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from jaxmajor._base.types import Floats, Ints
from jaxmajor._search import layout
from jaxmajor._search.choosing import prepare_solver
from jaxmajor._search.curvature import Curvature
from jaxmajor._search.dispatch import Batch, Dispatcher, Job, join
from jaxmajor._search.lanes import Shared, own_problem
from jaxmajor._search.options import DEFAULT_RTOL, Options
from jaxmajor._search.run import Limits
from jaxmajor._search.starts import Starts, numbered_starts, probes
from jaxmajor._search.task import Task, prepare
from jaxmajor.solvers._protocol import Problem

_STAND_STILL = Limits(rtol=0.0, atol=0.0, max_steps=0)


class Engine:
    """Everything that touches a device. What goes in and comes out is float64 NumPy."""

    def __init__(self, task: Task, solver: Any, options: Options, precision: str) -> None:
        self.precision, self.eps = precision, float(np.finfo(precision).eps)
        self._task, self._unit = task, 1.0
        self.scales: Floats = np.ones(task.case_count)
        """For each case, v at a typical random point."""
        with jax.enable_x64(precision == "float64"):
            self._problem = prepare(
                Problem(task.manifold, 1.0, task.sign, task.objective, task.args)
            )
            self._cases = prepare(task.cases)
            first = own_problem(self._problem, tuple(a[0, ...] for a in self._scaled()[1]))
            self._solver = prepare_solver(solver, first)
            example = self._job(numbered_starts(task, 0, 0, None, 0), _STAND_STILL)
            footprint = layout.footprint(None, first)
            plan = layout.lay_out(
                options.devices,
                math.prod(task.manifold.shape),
                footprint,
                self._solver._products_only,
            )
            plan = dataclasses.replace(plan, block_length=1) if options.history else plan
            self._dispatcher = Dispatcher(plan, task.random_starts or task.manifold, example)
            device = layout.local_device(options.devices)
            self._curvature = Curvature(*self._scaled(), footprint, device)

    def calibrate(self, given: Floats | None) -> None:
        """Measure the scale at fixed random points, so that it is the same for every seed."""
        fixed = probes(self._task.manifold)
        points = numbered_starts(self._task, 0, len(fixed), fixed, 0)
        found = self.evaluate(points)
        if given is not None and not np.isfinite(found.value).any():
            points = numbered_starts(self._task, 0, min(len(fixed), len(given)), given, 0)
            found = self.evaluate(points)
        size = _finite_medians(np.abs(found.value)[None])[0]
        extreme = size > 0 and abs(np.log2(size)) > np.finfo(self.precision).maxexp / 8
        if extreme and self._solver._scale_free:
            # Squared gradients would leave the range of floats. A power of two is exact.
            self._unit = 2.0 ** np.round(np.log2(size))
            found = self.evaluate(points)
        self.scales = _finite_medians(found.stationarity.reshape(-1, self._task.case_count).T)

    def run(self, starts: Starts, limits: Limits, *, stepwise: bool = False) -> Iterator[Batch]:
        for batch in self._dispatcher.run(self._job(starts, limits)._replace(stepwise=stepwise)):
            yield batch._replace(
                value=batch.value * self._unit, stationarity=batch.stationarity * self._unit
            )

    def evaluate(self, starts: Starts) -> Batch:
        """The value and stationarity at the starts themselves, in their order."""
        batch = join(list(self.run(starts, _STAND_STILL)))
        return batch.take(np.argsort(batch.number))

    def least_curvature(
        self, x: Floats, case: Ints, stationarity: Floats, rtol: float
    ) -> tuple[Floats, Floats]:
        """See `Curvature.least`."""
        scale, v = self.scales[case] / self._unit, stationarity / self._unit
        # At distance d from a quartic minimum, v = d^3 and the curvature is 3 d^2.
        v = np.maximum(v, np.clip(rtol, 100 * self.eps, DEFAULT_RTOL[self.precision]) * scale)
        zero = 10 * np.cbrt(v) ** 2 * np.cbrt(scale)
        return self._curvature.least(*self._scaled(), x, case, zero)

    def _scaled(self) -> tuple[Problem, tuple[Floats, ...]]:
        """The problem and its cases, with the objective in our own unit."""
        sign = np.asarray(self._problem._sign / self._unit, self.precision)
        scales = (self.scales / self._unit).astype(self.precision)
        problem = dataclasses.replace(self._problem, scale=scales[0, ...], _sign=sign)
        return problem, (scales, *self._cases) if self._cases else ()

    def _job(self, starts: Starts, limits: Limits) -> Job:
        rtol, atol = np.array([limits.rtol, limits.atol / self._unit], self.precision)
        problem, cases = self._scaled()
        shared = Shared(self._solver, problem, Limits(rtol, atol, np.int32(limits.max_steps)))
        return Job(shared, cases, starts)


def _finite_medians(rows: Floats) -> Floats:
    """The median of each row's finite entries, or 1 where it has none."""
    finite = np.isfinite(rows)
    ordered = np.sort(np.where(finite, rows, np.inf), axis=1)
    return np.where(finite.any(axis=1), ordered[np.arange(len(rows)), finite.sum(axis=1) // 2], 1)
