"""The way into the runtime: one problem, ready to run in one precision."""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Callable, Collection, Iterator
from typing import Any

import jax
import numpy as np
from jax.tree_util import Partial

from jaxmajor._jax import compiling
from jaxmajor._jax.mapping import map_rows
from jaxmajor._jax.staging import refuses_derivatives
from jaxmajor._jax.survey import Survey, survey
from jaxmajor._manifolds import Manifold
from jaxmajor._runtime import layout
from jaxmajor._runtime.cases import PerCase, count_cases, first_case, split_cases, with_case
from jaxmajor._runtime.differences import by_differences, evaluations_for
from jaxmajor._runtime.dispatch import dispatch
from jaxmajor._runtime.hessians import Hessians
from jaxmajor._runtime.lanes import LoopConstants
from jaxmajor._runtime.minimization import Minimization, without_objective
from jaxmajor._runtime.passes import Limits
from jaxmajor._runtime.preparing import prepare, prepare_solver
from jaxmajor._runtime.programs import Loop
from jaxmajor._runtime.scale import safe_unit, typical
from jaxmajor._runtime.sifting import Boxes, sifter
from jaxmajor._runtime.tables import Paused, RunBatch, Starts, Trail
from jaxmajor._runtime.turns import Turns
from jaxmajor._runtime.worker import Worker
from jaxmajor._tuning import for_accelerator, inlined, tuned
from jaxmajor._types import Floats, Ints
from jaxmajor.solvers import Point
from jaxmajor.solvers._continuation import Continuation
from jaxmajor.solvers._derivatives import Derivatives
from jaxmajor.solvers._lbfgs import LBFGS

_STAND_STILL = Limits(floor=0.0, distance=0.0, max_steps=0)
_SEPARABLE = LBFGS, Continuation
"""Solvers that never call the objective themselves, and are dear to compile."""


@dataclasses.dataclass
class _Planned:
    solver: Any
    """As compiled code takes it."""
    demand: layout.Demand
    runs: int
    """The most that it has been asked for."""
    loop: Loop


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
        self._solver, self._random_starts = solver, random_starts
        self._devices, self._plain, self._stepwise = devices, plain, stepwise
        self._verified = verified
        self.scales: Floats = np.ones(count_cases(problem))
        self.units: Floats = np.ones(count_cases(problem))
        self._stacked = bool(split_cases(problem)[1])
        self._loops: dict[int, _Planned] = {}
        with self._staging():
            self._problem = prepare(problem, plain=plain)
            self._calibrated = self._with_scales()
            self._survey = _survey_objective(None, first_case(self._problem))
        self.narrowed, self.factorises = self._survey.narrowed, self._survey.factorises
        self.operations = self._survey.operations.intersection(watched)
        self._planned(solver, runs)
        device = layout.local_device(devices)
        self.hessians = Hessians(self._calibrated, self._survey, precision, device)

    @property
    def lanes(self) -> int:
        """How many runs of the first solver are in flight at a time."""
        return self._planned(self._solver).loop.layout.lanes

    @property
    def footprint(self) -> int:
        """The entries of the largest array in a pass of the first solver."""
        return self._planned(self._solver).demand.footprint

    @property
    def is_separable(self) -> bool:
        """Whether the first solver knows of the objective only what the driver tells it."""
        return self._planned(self._solver).demand.separable

    @property
    def is_one_cpu_program(self) -> bool:
        plan = self._planned(self._solver).loop.layout
        return not (plan.accelerated or plan.by_turns)

    @property
    def can_difference(self) -> bool:
        """Whether `by_differences` is at hand, quick and accurate, and may replace `hessians`."""
        plan = self._planned(self._solver).loop.layout
        quick = plan.by_turns and evaluations_for(math.prod(self.manifold.shape)) <= 2 * plan.width
        accurate = self.precision == "float64" and not self.narrowed
        allowed = self._verified and not self._plain
        return quick and accurate and allowed and not refuses_derivatives(self._problem.objective)

    @property
    def seconds_per_step(self) -> float:
        """For each run of the first solver while all lanes are busy, as last measured."""
        loop = self._planned(self._solver).loop
        return loop.pace.seconds_per_pass / loop.layout.lanes

    def calibrate(self, probes: Floats, otherwise: Floats) -> RunBatch:
        """Measure `scales` at the probes, or if no value there is finite, at the other points.

        It returns what it found there.
        """
        found = self._at_each(probes)
        if len(otherwise) and not np.isfinite(found.value).any():
            found = self._at_each(probes := otherwise[: len(probes)])
        units = safe_unit(found.value.reshape(len(probes), -1).T, self.precision)
        if (units != 1).any() and getattr(self._planned(self._solver).solver, "scale_free", False):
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
    ) -> Iterator[Paused]:
        """Yield runs as they pause, in no fixed order. `boxes` are for a problem of one case."""
        # A mere evaluation is never worth another program.
        planned = self._planned(solver, len(starts.case) if limits.max_steps else 0)
        starts = starts._replace(threshold=starts.threshold / self.units[starts.case])
        if boxes is not None:
            divisors = np.where(np.arange(boxes.low.shape[1]) < 2, self.units[0], 1)
            boxes = boxes._replace(low=boxes.low / divisors, high=boxes.high / divisors)
        for runs, boxed in self._within_memory(planned, starts, limits, boxes):
            unit = self.units[runs.case]
            runs.value *= unit
            runs.stationarity *= unit
            runs.latest *= unit[:, None]
            boxed.value *= self.units[0]
            boxed.stationarity *= self.units[0]
            if trail is not None:
                trail.append(dataclasses.replace(runs, x=np.empty((len(runs), 0))))
            yield Paused(runs[runs.status >= 0] if self._stepwise else runs, boxed)

    def run_in_order(
        self, solver: Any, starts: Starts, limits: Limits, trail: Trail = None
    ) -> RunBatch:
        """All the runs once they have paused, in the order of `starts`."""
        batch = RunBatch.concatenate(runs for runs, _ in self.run(solver, starts, limits, trail))
        return batch[np.argsort(batch.number)[np.argsort(np.argsort(starts.number))]]

    def evaluate(self, x: Floats, case: Ints) -> RunBatch:
        """The value and stationarity at these points, in their order."""
        return self.run_in_order(self._solver, Starts.at(x, case), _STAND_STILL)

    def values(self, x: Floats, case: Ints) -> Floats:
        """Those of `evaluate`, which a small job gets sooner from the objective's own program."""
        loop = self._planned(self._solver).loop
        if not isinstance(loop.call, Turns) or len(x) > loop.layout.width:
            return self.evaluate(x, case).value
        problem, stacks = split_cases(self._calibrated)
        with compiling.own_settings(self.precision):
            values = loop.call.values(problem, tuple(s[case] for s in stacks), x)
        return np.asarray(values * self.units[case], float)

    def by_differences(self, x: Floats, case: Ints) -> tuple[Derivatives, Floats]:
        """See `differences`. Points are flat, and results in the device's units, as `hessians`."""
        planned = self._planned(self._solver)
        turns = planned.loop.call
        assert isinstance(turns, Turns)
        points_at = functools.partial(turns.points, *self._constants(planned.solver, _STAND_STILL))
        with compiling.own_settings(self.precision):
            return by_differences(points_at, x, case)

    def _within_memory(
        self, planned: _Planned, starts: Starts, limits: Limits, boxes: Boxes | None
    ) -> Iterator[Paused]:
        """If an allocation fails, the runs that are still out begin again in a narrower loop."""
        constants, stacks = self._constants(planned.solver, limits)
        rows, reported = np.arange(len(starts.case)), [np.zeros(0, int)]
        while True:
            try:
                loop = self._fitted(planned)
                with compiling.own_settings(self.precision):
                    shared = loop.layout.share(constants)
                    sift = sifter(loop.layout, boxes, loop.entries)
                workers = [
                    Worker(loop, shared, stacks, starts, sift, limits.max_steps > 0)
                    for _ in range(loop.layout.workers)
                ]
                for runs, boxed in dispatch(loop.layout, workers, rows):
                    reported += [runs.number[runs.status >= 0], boxed.number]
                    yield Paused(runs, boxed)
                return
            except jax.errors.JaxRuntimeError as error:
                plan = planned.loop.layout
                # The processes of a cluster cannot change their program one by one.
                if not compiling.is_out_of_memory(error) or plan.width == 1 or plan.distributed:
                    raise
            workers = []  # Their lanes hold memory.
            planned.loop = self._new_loop(planned.solver, plan.narrowed(4))
            rows = rows[~np.isin(starts.number[rows], np.concatenate(reported))]
            if not rows.size:
                return

    def _fitted(self, planned: _Planned) -> Loop:
        """The loop once it has compiled, narrowed until it takes at most half of the memory."""
        planned.loop.call.wait()
        while (share := planned.loop.share_of_memory()) > 0.5 and planned.loop.layout.width > 1:
            planned.loop = self._new_loop(planned.solver, planned.loop.layout.narrowed(2 * share))
        return planned.loop

    def _at_each(self, points: Floats) -> RunBatch:
        """At the first point for every case, then at the second, and so on."""
        point, case = np.divmod(np.arange(len(points) * len(self.units)), len(self.units))
        return self.evaluate(points[point], case)

    def _planned(self, solver: Any, runs: int = 0) -> _Planned:
        """With a loop that suits so many runs, or any more that came before."""
        if (planned := self._loops.get(id(solver))) is None:
            prepared, demand = self._surveyed(solver)
            loop = self._new_loop(prepared, self._layout(demand, runs))
            planned = self._loops[id(solver)] = _Planned(prepared, demand, runs, loop)
        elif runs > planned.runs:
            before, plan = (self._layout(planned.demand, count) for count in (planned.runs, runs))
            planned.runs = runs
            if plan != before:
                planned.loop = self._new_loop(planned.solver, plan)
        return planned

    @contextlib.contextmanager
    def _staging(self) -> Iterator[None]:
        """What users wrote may call our projections, which must suit the device that will run."""
        accelerated = layout.is_accelerator(self._devices[0])
        with compiling.own_settings(self.precision), tuned(accelerated=accelerated):
            yield

    def _surveyed(self, solver: Any) -> tuple[Any, layout.Demand]:
        unknowns, itemsize = math.prod(self.manifold.shape), np.dtype(self.precision).itemsize
        with self._staging():
            problem, separable = first_case(self._problem), isinstance(solver, _SEPARABLE)
            prepared = prepare_solver(solver, problem, self.manifold, plain=self._plain)
            seen = without_objective(problem) if separable else problem
            setting = for_accelerator(), separable and not self._plain
            step = _survey_step(setting, first_case(prepared), seen)
        footprint = max(self._survey.footprint, step.footprint)
        return prepared, layout.Demand(unknowns, footprint, step.factorises, separable, itemsize)

    def _layout(self, demand: layout.Demand, runs: int) -> layout.Layout:
        plan = layout.lay_out(self._devices, demand, runs)
        return plan.restricted(plain=self._plain, stepwise=self._stepwise)

    def _new_loop(self, solver: Any, plan: layout.Layout) -> Loop:
        with compiling.own_settings(self.precision):
            return Loop(plan, *self._constants(solver, _STAND_STILL), self._random_starts)

    def _with_scales(self) -> Minimization:
        """The problem with its scale, and in our unit."""
        numbers = np.array([self._problem.factor / self.units, self.scales / self.units])
        factor, scale = (
            PerCase(row) if self._stacked else row[0, ...] for row in numbers.astype(self.precision)
        )
        return dataclasses.replace(self._problem, factor=factor, scale=scale)

    def _constants(self, solver: Any, limits: Limits) -> tuple[LoopConstants, tuple[Any, ...]]:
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


@compiling.per_signature
def _survey_objective(_: None, problem: Minimization) -> Survey:
    x = jax.ShapeDtypeStruct(problem.manifold.shape, problem.scale.dtype)
    return survey(lambda x, problem: problem.objective(x, *problem.args), x, problem)


@compiling.per_signature
def _survey_step(setting: tuple[bool, bool], solver: Any, problem: Minimization) -> Survey:
    accelerated, all_ours = setting
    x = jax.ShapeDtypeStruct(problem.manifold.shape, problem.scale.dtype)

    def first_step(point: Point, shared: tuple[Any, Minimization]) -> Any:
        solver, problem = shared
        return solver.step(problem, point, solver.init(problem, point.x))

    with tuned(accelerated=accelerated), inlined(all_ours):
        return survey(first_step, Point(x, problem.scale, x, x), (solver, problem))  # type: ignore[arg-type]
