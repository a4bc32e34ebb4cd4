"""The way into the runtime: one problem, ready to run in one precision."""

import dataclasses
import math
from collections.abc import Callable, Collection, Iterator
from typing import Any

import jax
import numpy as np
from jax.tree_util import Partial

from jaxmajor._jax import compiling
from jaxmajor._jax.mapping import map_rows
from jaxmajor._jax.survey import Survey, survey
from jaxmajor._manifolds import Manifold
from jaxmajor._runtime import layout
from jaxmajor._runtime.cases import PerCase, count_cases, first_case, split_cases, with_case
from jaxmajor._runtime.dispatch import dispatch
from jaxmajor._runtime.hessians import Hessians
from jaxmajor._runtime.lanes import LoopConstants
from jaxmajor._runtime.minimization import Minimization
from jaxmajor._runtime.passes import Limits
from jaxmajor._runtime.preparing import prepare, prepare_solver
from jaxmajor._runtime.programs import Loop
from jaxmajor._runtime.scale import safe_unit, typical
from jaxmajor._runtime.tables import RunBatch, Starts, Trail
from jaxmajor._runtime.worker import Worker
from jaxmajor._types import Floats, Ints
from jaxmajor.solvers import Point

_STAND_STILL = Limits(floor=0.0, distance=0.0, max_steps=0)


class Runner:
    """What goes in and comes out is float64 NumPy, in the objective's own unit.

    Attributes:
        scales: For each case, v at a typical random point.
        units: For each case, what the objective is divided by on the device.
        narrowed: The rounding unit of a narrower type that the objective computes in, or 0.
        operations: Those of the watched operations that the objective uses.
        lanes: How many runs are in flight at a time.
    """

    def __init__(
        self,
        problem: Minimization,
        solver: Any,
        *,
        random_starts: Manifold,
        precision: str,
        devices: tuple[Any, ...],
        plain: bool,
        stepwise: bool,
        watched: Collection[str] = (),
        in_bulk: bool = False,
    ) -> None:
        """The programs for `solver` begin to compile. Any other solver's wait until needed.

        With `stepwise`, a trail is given every step, and not only the last. `Limits.abrupt` has
        an effect only if the objective uses one of the `watched` operations. `in_bulk` says that
        most runs will need a Hessian.
        """
        self.manifold, self.precision = problem.manifold, precision
        self._solver, self._random_starts = solver, random_starts
        self._devices, self._plain, self._stepwise = devices, plain, stepwise
        self.scales: Floats = np.ones(count_cases(problem))
        self.units: Floats = np.ones(count_cases(problem))
        self._stacked = bool(split_cases(problem)[1])
        self._loops: dict[int, tuple[Any, Loop]] = {}
        with compiling.own_settings(precision):
            self._problem = prepare(problem, plain=plain)
            self._survey = _survey_objective(None, first_case(self._problem))
        self.narrowed, self._in_bulk = self._survey.narrowed, in_bulk
        self.operations = self._survey.operations.intersection(watched)
        self.lanes = self._loop(solver)[1].layout.lanes
        self.hessians = self._hessians()  # Now, so that they compile beside the loop.

    def calibrate(self, probes: Floats, otherwise: Floats) -> None:
        """Measure `scales` at the probes, or if no value there is finite, at the other points."""
        found = self._at_each(probes)
        if len(otherwise) and not np.isfinite(found.value).any():
            found = self._at_each(probes := otherwise[: len(probes)])
        units = safe_unit(found.value.reshape(len(probes), -1).T, self.precision)
        if (units != 1).any() and getattr(self._loop(self._solver)[0], "scale_free", False):
            self.units = units
            found = self._at_each(probes)
        self.assume(typical(found.stationarity.reshape(len(probes), -1).T), self.units)

    def assume(self, scales: Floats, units: Floats) -> None:
        """Calibrate with what is known already."""
        self.scales, self.units = scales, units
        self.hessians = self._hessians()

    def run(
        self, solver: Any, starts: Starts, limits: Limits, trail: Trail = None
    ) -> Iterator[RunBatch]:
        """Yield runs as they pause, in no fixed order. A batch may be empty."""
        prepared, loop = self._loop(solver)
        constants, stacks = self._constants(prepared, limits)
        loop.call.result()
        with compiling.own_settings(self.precision):
            constants = loop.layout.share(constants)
        starts = starts._replace(threshold=starts.threshold / self.units[starts.case])
        workers = [Worker(loop, constants, stacks, starts) for _ in range(loop.layout.workers)]
        for batch in dispatch(loop.layout, workers, len(starts.case)):
            unit = self.units[batch.case]
            batch.value *= unit
            batch.stationarity *= unit
            batch.latest *= unit[:, None]
            if trail is not None:
                trail.append(dataclasses.replace(batch, x=np.empty((len(batch), 0))))
            yield batch[batch.status >= 0] if self._stepwise else batch

    def run_in_order(
        self, solver: Any, starts: Starts, limits: Limits, trail: Trail = None
    ) -> RunBatch:
        """All the runs once they have paused, in the order of `starts`."""
        batch = RunBatch.concatenate(self.run(solver, starts, limits, trail))
        return batch[np.argsort(batch.number)[np.argsort(np.argsort(starts.number))]]

    def evaluate(self, x: Floats, case: Ints) -> RunBatch:
        """The value and stationarity at these points, in their order."""
        return self.run_in_order(self._solver, Starts.at(x, case), _STAND_STILL)

    def _at_each(self, points: Floats) -> RunBatch:
        """At the first point for every case, then at the second, and so on."""
        point, case = np.divmod(np.arange(len(points) * len(self.units)), len(self.units))
        return self.evaluate(points[point], case)

    def _loop(self, solver: Any) -> tuple[Any, Loop]:
        """The solver as compiled code takes it, and the loop that runs it."""
        if id(solver) not in self._loops:
            with compiling.own_settings(self.precision):
                problem = first_case(self._problem)
                prepared = prepare_solver(solver, problem, self.manifold, plain=self._plain)
                step = _survey_step(None, first_case(prepared), problem)
                plan = layout.lay_out(
                    self._devices,
                    unknowns=math.prod(self.manifold.shape),
                    footprint=max(self._survey.footprint, step.footprint),
                    factorises=step.factorises,
                ).restricted(plain=self._plain, stepwise=self._stepwise)
                loop = Loop(plan, *self._constants(prepared, _STAND_STILL), self._random_starts)
            self._loops[id(solver)] = prepared, loop
        return self._loops[id(solver)]

    def _calibrated(self) -> Minimization:
        """The problem with its scale, and in our unit."""
        numbers = np.array([self._problem.factor / self.units, self.scales / self.units])
        factor, scale = (
            PerCase(row) if self._stacked else row[0, ...] for row in numbers.astype(self.precision)
        )
        return dataclasses.replace(self._problem, factor=factor, scale=scale)

    def _constants(self, solver: Any, limits: Limits) -> tuple[LoopConstants, tuple[Any, ...]]:
        numbers = [limits.floor, limits.distance, limits.abrupt or 0]
        floor, distance, abrupt = np.array(numbers, self.precision)
        limits = Limits(
            floor, distance, np.int32(limits.max_steps), abrupt if self.operations else None
        )
        return split_cases(LoopConstants(self._calibrated(), solver, limits))

    def _hessians(self) -> Hessians:
        device = layout.local_device(self._devices)
        return Hessians(self._calibrated(), self._survey, self.precision, device, self._in_bulk)


def map_problem(
    function: Callable[..., Any], problem: Minimization, x: Floats, case: Ints, *, plain: bool
) -> Any:
    """`function(the problem of one case, a row of x)` for each row. It must be module-level."""
    with compiling.own_settings("float64"):
        shared, stacks = split_cases(prepare(problem, plain=plain))
    return map_rows(Partial(_at_case, Partial(function), shared), x, *(s[case] for s in stacks))


def _at_case(function: Callable[..., Any], shared: Minimization, x: Any, *case: Any) -> Any:
    return function(with_case(shared, case), x)


@compiling.per_signature
def _survey_objective(_: None, problem: Minimization) -> Survey:
    x = jax.ShapeDtypeStruct(problem.manifold.shape, problem.scale.dtype)
    return survey(lambda x, problem: problem.objective(x, *problem.args), x, problem)


@compiling.per_signature
def _survey_step(_: None, solver: Any, problem: Minimization) -> Survey:
    x = jax.ShapeDtypeStruct(problem.manifold.shape, problem.scale.dtype)

    def first_step(point: Point, shared: tuple[Any, Minimization]) -> Any:
        solver, problem = shared
        return solver.step(problem, point, solver.init(problem, point.x))

    return survey(first_step, Point(x, problem.scale, x, x), (solver, problem))  # type: ignore[arg-type]
