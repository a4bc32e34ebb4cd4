"""The way into the runtime: one problem, ready to run in one precision."""

import dataclasses
import functools
import math
from collections.abc import Callable, Collection, Iterator
from typing import Any

import numpy as np
from jax.tree_util import Partial

from jaxmajor._jax import compiling
from jaxmajor._jax.mapping import map_rows
from jaxmajor._jax.staging import refuses_derivatives
from jaxmajor._manifolds import Manifold
from jaxmajor._runtime.cases import PerCase, count_cases, first_case, split_cases, with_case
from jaxmajor._runtime.differences import by_differences, evaluations_for
from jaxmajor._runtime.hessians import Hessians
from jaxmajor._runtime.lanes import LoopConstants
from jaxmajor._runtime.layout import local_device
from jaxmajor._runtime.minimization import Minimization
from jaxmajor._runtime.passes import Limits
from jaxmajor._runtime.planning import (
    Arguments,
    Lead,
    PlannedLoop,
    Setup,
    demand_of,
    survey_objective,
)
from jaxmajor._runtime.preparing import prepare, prepare_solver
from jaxmajor._runtime.scale import safe_unit, typical
from jaxmajor._runtime.sifting import Boxes
from jaxmajor._runtime.tables import Paused, RunBatch, Starts, Trail
from jaxmajor._runtime.turns import Turns
from jaxmajor._types import Floats, Ints
from jaxmajor.solvers._derivatives import Derivatives

_STAND_STILL = Limits(floor=0.0, distance=0.0, max_steps=0)


class Runner:
    """What goes in and comes out is float64 NumPy, in the objective's own unit.

    Attributes:
        scales: For each case, v at a typical random point.
        units: For each case, what the objective is divided by on the device.
        narrowed: The rounding unit of a narrower type that the objective computes in, or 0.
        factorises: Whether the objective calls LAPACK.
        operations: Those of the watched operations that the objective uses.
    """

    def __init__(
        self,
        problem: Minimization,
        solver: Any,
        *,
        runs: int,
        random_starts: Manifold,
        precision: str,
        devices: tuple[Any, ...],
        plain: bool,
        stepwise: bool,
        watched: Collection[str] = (),
        verified: bool = False,
    ) -> None:
        """The programs for so many `runs` of `solver` begin to compile. Others wait until needed.

        With `stepwise`, a trail is given every step, and not only the last. `Limits.abrupt` has
        an effect only if the objective uses one of the `watched` operations. `verified` says that
        the caller will check the values, so the Hessian need not be a second opinion on them.
        """
        self.manifold, self.precision = problem.manifold, precision
        self._setup = Setup(precision, devices, plain, stepwise, random_starts)
        self._solver, self._verified = solver, verified
        self.scales: Floats = np.ones(count_cases(problem))
        self.units: Floats = np.ones_like(self.scales)
        self._stacked = bool(split_cases(problem)[1])
        self._loops: dict[int, PlannedLoop] = {}
        with self._setup.staging():
            self._problem = prepare(problem, plain=plain)
            self._calibrated = self._with_scales()
            self._survey = survey_objective(self._problem)
        self.narrowed, self.factorises = self._survey.narrowed, self._survey.factorises
        self.operations = self._survey.operations.intersection(watched)
        self._first = self._planned(solver, runs)
        self.hessians = Hessians(self._calibrated, self._survey, precision, local_device(devices))

    @property
    def lanes(self) -> int:
        """How many runs of the first solver are in flight at a time."""
        return self._first.loop.layout.lanes

    @property
    def footprint(self) -> int:
        """The entries of the largest array in a pass of the first solver."""
        return self._first.demand.footprint

    @property
    def sweeps(self) -> bool:
        """Whether a step of the first solver turns every pair of columns."""
        return self._first.demand.sweeps

    @property
    def is_separable(self) -> bool:
        """Whether the first solver knows of the objective only what the driver tells it."""
        return self._first.demand.separable

    @property
    def is_one_cpu_program(self) -> bool:
        plan = self._first.loop.layout
        return not (plan.accelerated or plan.by_turns)

    @property
    def can_difference(self) -> bool:
        """Whether `by_differences` is at hand, quick and accurate, and may replace `hessians`."""
        plan = self._first.loop.layout
        quick = plan.by_turns and evaluations_for(math.prod(self.manifold.shape)) <= 2 * plan.width
        accurate = self.precision == "float64" and not self.narrowed
        allowed = self._verified and not self._setup.plain
        return quick and accurate and allowed and not refuses_derivatives(self._problem.objective)

    @property
    def seconds_per_step(self) -> float:
        """For each run of the first solver while all lanes are busy, as last measured."""
        loop = self._first.loop
        return loop.pace.seconds_per_pass / loop.layout.lanes

    def calibrate(self, probes: Floats, otherwise: Floats) -> RunBatch:
        """Measure `scales` at the probes, or if no value there is finite, at the other points.

        It returns what it found there.
        """
        found = self._at_each(probes)
        if len(otherwise) and not np.isfinite(found.value).any():
            found = self._at_each(probes := otherwise[: len(probes)])
        units = safe_unit(found.value.reshape(len(probes), -1).T, self.precision)
        if (units != 1).any() and getattr(self._first.solver, "scale_free", False):
            self.assume(self.scales, units)
            found = self._at_each(probes)
        self.assume(typical(found.stationarity.reshape(len(probes), -1).T), self.units)
        return found

    def assume(self, scales: Floats, units: Floats) -> None:
        """Calibrate with what is known already."""
        self.scales, self.units = scales, units
        self._calibrated = self._with_scales()
        self.hessians.pose(self._calibrated)

    def run(
        self,
        solver: Any,
        starts: Starts,
        limits: Limits,
        trail: Trail = None,
        boxes: Boxes | None = None,
        lead: Lead | None = None,
    ) -> Iterator[Paused]:
        """Yield runs as they pause, in no fixed order.

        `boxes` are for a problem of one case, and a `lead` for runs that have taken no step.
        """
        # A mere evaluation is never worth another program.
        planned = self._planned(solver, len(starts.case) if limits.max_steps else 0)
        starts = starts._replace(threshold=starts.threshold / self.units[starts.case])
        if boxes is not None:
            divisors = np.where(np.arange(boxes.low.shape[1]) < 2, self.units[0], 1)
            boxes = boxes._replace(low=boxes.low / divisors, high=boxes.high / divisors)
        arguments = self._arguments(planned.solver, limits)
        for runs, boxed in planned.run(arguments, starts, boxes, lead):
            runs.rescale(self.units[runs.case])
            boxed.value *= self.units[0]
            boxed.stationarity *= self.units[0]
            if trail is not None:
                trail.append(dataclasses.replace(runs, x=np.empty((len(runs), 0))))
            yield Paused(runs[runs.status >= 0] if self._setup.stepwise else runs, boxed)

    def as_lead(self, threshold: Floats, limits: Limits) -> Lead:
        """Its first loop, to go before that of another runner. `threshold` is for each case."""
        arguments = self._arguments(self._first.solver, limits)
        return Lead(self._first, arguments, threshold / self.units, self.manifold)

    def run_in_order(
        self, solver: Any, starts: Starts, limits: Limits, trail: Trail = None
    ) -> RunBatch:
        """All the runs once they have paused, in the order of `starts`."""
        batch = RunBatch.concatenate(runs for runs, _ in self.run(solver, starts, limits, trail))
        return batch[np.argsort(batch.number)[np.argsort(np.argsort(starts.number))]]

    def evaluate(self, x: Floats, case: Ints) -> RunBatch:
        """The value and stationarity at these points, in their order."""
        # The first time, a worker has to measure the pace.
        if (turns := self._turns_for(x)) is None or self.seconds_per_step == math.inf:
            return self.run_in_order(self._solver, Starts.at(x, case), _STAND_STILL)
        with compiling.own_settings(self.precision):
            entries = turns.entries(*self._arguments(self._first.solver, _STAND_STILL), x, case)
        runs = RunBatch.from_log(np.arange(len(x)), case, entries, self.manifold.shape)
        runs.rescale(self.units[case])
        return runs

    def values(self, x: Floats, case: Ints) -> Floats:
        """Those of `evaluate`, which a small job gets sooner from the objective's own program."""
        if (turns := self._turns_for(x)) is None:
            return self.evaluate(x, case).value
        problem, stacks = split_cases(self._calibrated)
        with compiling.own_settings(self.precision):
            values = turns.values(problem, tuple(s[case] for s in stacks), x)
        return np.asarray(values * self.units[case], float)

    def by_differences(self, x: Floats, case: Ints) -> tuple[Derivatives, Floats]:
        """See `differences`. Points are flat, and results in the device's units, as `hessians`."""
        turns, arguments = self._first.loop.call, self._arguments(self._first.solver, _STAND_STILL)
        assert isinstance(turns, Turns)
        points_at = functools.partial(turns.points, *arguments)
        projected = functools.partial(turns.projected, arguments[0])
        with compiling.own_settings(self.precision):
            return by_differences(points_at, projected, x, case)

    def _turns_for(self, x: Floats) -> Turns | None:
        """A small job's programs, if one call takes all the points, which then need no worker."""
        loop = self._first.loop
        return loop.call if isinstance(loop.call, Turns) and len(x) <= loop.layout.width else None

    def _at_each(self, points: Floats) -> RunBatch:
        """At the first point for every case, then at the second, and so on."""
        point, case = np.divmod(np.arange(len(points) * len(self.units)), len(self.units))
        return self.evaluate(points[point], case)

    def _planned(self, solver: Any, runs: int) -> PlannedLoop:
        if id(solver) not in self._loops:
            with compiling.garbage_left():
                self._loops[id(solver)] = self._new_plan(solver, runs)
        self._loops[id(solver)].expect(runs)
        return self._loops[id(solver)]

    def _new_plan(self, solver: Any, runs: int) -> PlannedLoop:
        setup, problem = self._setup, first_case(self._problem)
        with setup.staging():
            prepared = prepare_solver(solver, problem, self.manifold, plain=setup.plain)
            demand = demand_of(prepared, problem, self._survey, plain=setup.plain)
        return PlannedLoop(setup, demand, prepared, self._arguments(prepared, _STAND_STILL), runs)

    def _with_scales(self) -> Minimization:
        """The problem with its scale, and in our unit."""
        numbers = np.array([self._problem.factor / self.units, self.scales / self.units])
        factor, scale = (
            PerCase(row) if self._stacked else row[0, ...] for row in numbers.astype(self.precision)
        )
        return dataclasses.replace(self._problem, factor=factor, scale=scale)

    def _arguments(self, solver: Any, limits: Limits) -> Arguments:
        numbers = [limits.floor, limits.distance, limits.abrupt or 0, limits.shortest or 0]
        floor, distance, abrupt, shortest = np.array(numbers, self.precision)
        limits = Limits(
            floor,
            distance,
            np.int32(limits.max_steps),
            abrupt if self.operations else None,
            shortest if self.precision == "float32" else None,
        )
        return split_cases(LoopConstants(self._calibrated, solver, limits))


def map_problem(
    function: Callable[..., Any], problem: Minimization, x: Floats, case: Ints, *, plain: bool
) -> Any:
    """`function(the problem of one case, a row of x)` for each row. It must be module-level."""
    with compiling.own_settings("float64"):
        shared, stacks = split_cases(prepare(problem, plain=plain))
    return map_rows(Partial(_at_case, Partial(function), shared), x, *(s[case] for s in stacks))


def _at_case(function: Callable[..., Any], shared: Minimization, x: Any, *case: Any) -> Any:
    return function(with_case(shared, case), x)
