"""The way into the loop: one problem, ready to run in one precision."""

import contextlib
import dataclasses
import math
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxmajor._jax import compiling
from jaxmajor._jax.jaxprs import Survey, survey
from jaxmajor._loop import lanes
from jaxmajor._loop.inputs import is_users, prepare, prepare_solver
from jaxmajor._loop.layout import (
    WIDEST_SPLIT,
    Demand,
    Layout,
    Uploads,
    is_distributed,
    lay_out,
    local_device,
    memory,
)
from jaxmajor._loop.legs import Flight, Job
from jaxmajor._loop.problem import (
    Minimization,
    NeedsObjective,
    PerCase,
    count_cases,
    first_case,
    safe_unit,
    split_cases,
    typical,
    without_objective,
)
from jaxmajor._loop.programs import Batching, Loop, Mapped
from jaxmajor._loop.run import Limits, Status, condensed, has_own_rule
from jaxmajor._loop.tables import Matrices, Paused, Starts, Trail
from jaxmajor._manifolds import Manifold
from jaxmajor._tuning import for_accelerator, tuned
from jaxmajor._types import Floats, Ints, PyTree
from jaxmajor.solvers import Point

_NO_FINGERPRINT = jax.tree_util.Partial(lambda x: x.reshape(len(x), -1)[:, :0])


class Setup(NamedTuple):
    """How a `Runner` runs, whatever its problem."""

    precision: str
    devices: tuple[Any, ...]
    plain: bool
    stepwise: bool
    """Whether a trail can be given every step."""


@dataclasses.dataclass
class _Plan:
    """For one solver. Its `loop` is replaced when more runs come, or memory runs short."""

    solver: Any
    """As compiled code takes it."""
    demand: Demand
    runs: int
    loop: Loop
    workers: ThreadPoolExecutor


class Runner:
    """What goes in and comes out is float64 NumPy, in the objective's own unit.

    Attributes:
        problem: As it was given.
        prepared: As compiled code takes it, but without its scale.
        survey: What the objective does.
        operations: Those of the objective if a user wrote it. Ours are known to be smooth.
        scales: For each case, v at a typical random point.
        units: For each case, what the objective is divided by on the device.
    """

    def __init__(
        self,
        problem: Minimization,
        solver: Any,
        runs: int,
        setup: Setup,
        random_starts: Manifold,
        fingerprint: Callable[[Any], Any] = _NO_FINGERPRINT,
    ) -> None:
        """The loop for so many `runs` of `solver` begins to compile. Others wait until needed."""
        self.problem, self.manifold, self.setup = problem, problem.manifold, setup
        self.point = jax.ShapeDtypeStruct(self.manifold.shape, setup.precision)
        self.scales: Floats = np.ones(count_cases(problem))
        self.units: Floats = np.ones_like(self.scales)
        self._source, self._device = random_starts, local_device(setup.devices)
        self._uploads = {own: Uploads(own) for own in (setup.devices, (self._device,))}
        self._stacked = bool(split_cases(problem)[1])
        self._plans: dict[int, _Plan] = {}
        self._maps: dict[Any, Mapped] = {}
        with self._staging():
            self.prepared = prepare(dataclasses.replace(problem, scale=None), plain=setup.plain)
            self._fingerprint = prepare(fingerprint)
            self.survey = _survey_objective(
                for_accelerator(), first_case(self.prepared), self.point
            )
        self.operations = self.survey.operations if is_users(problem.objective) else frozenset()
        self._first = self._plan(solver, runs)
        self._evaluating(), self._projecting()

    @property
    def layout(self) -> Layout:
        """That of the first solver."""
        return self._first.loop.layout

    @property
    def solver(self) -> Any:
        """The first, as compiled code takes it."""
        return self._first.solver

    @property
    def work(self) -> float:
        """That of a pass: the objective's `Survey.work`, and about as much as L-BFGS adds."""
        return self.survey.work + 100 * self.point.size

    def calibrate(self, points: Floats, otherwise: Floats) -> Paused:
        """Measure `scales` at these points, or if no value there is finite, at the others.

        It returns what it found: at the first point for every case, then at the second, and so on.
        """

        def at_each(points: Floats) -> Paused:
            point, case = np.divmod(np.arange(len(points) * len(self.units)), len(self.units))
            return self.standing_at(points[point], case)

        found = at_each(points)
        if len(otherwise) and not np.isfinite(found.value).any():
            found = at_each(points := otherwise[: len(points)])
        units = safe_unit(found.value.reshape(len(points), -1).T, self.setup.precision)
        if (units != 1).any() and getattr(self.solver, "scale_free", False):
            self.assume(self.scales, units)
            found = at_each(points)
        self.scales = typical(found.stationarity.reshape(len(points), -1).T)
        return found

    def assume(self, scales: Floats, units: Floats) -> None:
        """Calibrate with what is known already."""
        self.scales, self.units, self._maps = scales, units, {}

    def launch(self, solver: Any, starts: Starts, limits: Limits, trail: Trail) -> "Launch":
        """Set the starts running in the background."""
        plan = self._plan(solver, len(starts.case))
        return Launch(lambda: self._flight(plan, starts, limits, trail), lambda: self._narrow(plan))

    def run(self, solver: Any, starts: Starts, limits: Limits, trail: Trail) -> Paused:
        return self.launch(solver, starts, limits, trail).result()

    def evaluate(self, x: Floats, case: Ints) -> Any:
        """An `Evaluation` in NumPy at each point, in the unit and precision of the device."""
        return self._evaluating()(case, x.reshape(len(x), *self.manifold.shape))

    def tangents(self, x: Floats, G: Floats) -> tuple[Any, Any]:
        """The part of each G that lies along the manifold at its x, and its v."""
        shaped = (each.reshape(len(x), *self.manifold.shape) for each in (x, G))
        return self._projecting()(np.zeros(len(x), int), *shaped)

    def values(self, x: Floats, case: Ints) -> Floats:
        return np.asarray(self.evaluate(x, case).value * self.units[case])

    def standing_at(self, x: Floats, case: Ints) -> Paused:
        """Runs that are at these points and may take no step."""
        there = self.evaluate(x, case)
        v, unit = self.tangents(x, there.gradient)[1], self.units[case]
        with np.errstate(all="ignore"):
            endings = ~np.isfinite(there.value + v), there.collapsed
            status = np.select(endings, [Status.NOT_FINITE, Status.COLLAPSED], Status.OUT_OF_STEPS)
            return Paused(
                number=np.arange(len(x)),
                case=case,
                status=status.astype(np.int8),
                steps=np.zeros(len(x), np.int32),
                value=there.value * unit,
                stationarity=v * unit,
                fingerprint=self._fingerprint(x).astype(np.float32),
                x=Matrices.of(x),
            )

    def mapped(self, function: Callable[..., PyTree], how: Batching, *row: Any) -> Mapped:
        """For `function(problem, *row)`, which must be at the level of a module.

        The problem is of one case, in the device's unit, and without its scale.
        """
        key = function, how, *(own.shape for own in row)
        if key not in self._maps:
            self._maps[key] = self._mapped(function, how, self._in_units(self.prepared), *row)
        return self._maps[key]

    def retraced(self, function: Callable[..., PyTree], how: Batching, *row: Any) -> Mapped:
        """`mapped`, with the user's function traced once more."""
        with self._staging():
            again = prepare(dataclasses.replace(self.problem, scale=None), plain=self.setup.plain)
        return self._mapped(function, how, again, *row)

    def _mapped(self, function: Any, how: Batching, shared: PyTree, *row: Any) -> Mapped:
        with compiling.own_settings(self.setup.precision):
            uploaded = self._uploaded(self._uploads[self._device,], split_cases(shared))
            return Mapped(function, how, self._device, uploaded, *row)

    def _evaluating(self) -> Mapped:
        """In a split loop, it is the objective's half."""
        return self.mapped(lanes.evaluate, self._in_lanes(self.layout.effort), self.point)

    def _projecting(self) -> Mapped:
        if _project not in self._maps:
            how, manifold = self._in_lanes("least"), self.prepared.manifold
            self._maps[_project] = self._mapped(_project, how, manifold, self.point, self.point)
        return self._maps[_project]

    def _in_lanes(self, effort: compiling.Effort) -> Batching:
        most = 1024 if self.layout.on_accelerator else WIDEST_SPLIT
        return Batching(min(self.layout.width, most), effort, in_lanes=not self.setup.plain)

    def _uploaded(
        self, upload: Uploads, both: tuple[PyTree, PyTree], often: bool = False
    ) -> PyTree:
        """A CPU reads the rows of its stacks where they lie."""
        shared, stacks = both
        stacks = upload(stacks) if compiling.is_accelerator(self._device) else stacks
        return upload(shared, for_many_calls=often), stacks

    @contextlib.contextmanager
    def _staging(self) -> Iterator[None]:
        """What users wrote may call our projections, which must suit the device that will run."""
        accelerator = compiling.is_accelerator(self._device)
        with compiling.own_settings(self.setup.precision), tuned(accelerator=accelerator):
            yield

    def _plan(self, solver: Any, runs: int) -> _Plan:
        """Suited to so many runs, unless more have come before."""
        if (plan := self._plans.get(id(solver))) is None:
            with self._staging():
                prepared, demand = self._prepare(solver)
            loop = self._loop(prepared, demand, self._lay_out(demand, runs))
            workers = ThreadPoolExecutor(loop.layout.workers, "jaxmajor")
            plan = self._plans[id(solver)] = _Plan(prepared, demand, runs, loop, workers)
        elif runs > plan.runs:
            before, plan.runs = self._lay_out(plan.demand, plan.runs), runs
            if (wider := self._lay_out(plan.demand, runs)) != before:
                plan.loop = self._loop(plan.solver, plan.demand, wider)
        return plan

    def _prepare(self, solver: Any) -> tuple[Any, Demand]:
        """A solver is first offered the problem without its objective."""
        whole = first_case(self._with_scale(self.prepared))

        def prepared_for(problem: Minimization) -> tuple[Any, Survey]:
            own = prepare_solver(solver, problem, self.manifold, plain=self.setup.plain)
            return own, _survey_step(for_accelerator(), first_case(own), problem, self.point)

        try:
            (solver, step), separable = prepared_for(without_objective(whole)), True
        except NeedsObjective:
            (solver, step), separable = prepared_for(whole), False
        return solver, Demand(
            unknowns=math.prod(self.manifold.shape),
            case_entries=sum(stack[0].size for stack in split_cases((self.prepared, solver))[1]),
            footprint=max(self.survey.footprint, step.footprint),
            factorises=step.factorises,
            scatters=self.survey.scatters,
            iterates=step.iterates,
            long_steps=has_own_rule(solver),
            separable=separable,
            itemsize=self.point.dtype.itemsize,
        )

    def _lay_out(self, demand: Demand, runs: int) -> Layout:
        setup = self.setup
        return lay_out(setup.devices, demand, runs, plain=setup.plain, stepwise=setup.stepwise)

    def _loop(self, solver: Any, demand: Demand, layout: Layout) -> Loop:
        with compiling.own_settings(self.setup.precision):
            halves = self._halves(solver, demand, layout, Limits(0, 0, 0))
            return Loop(layout, *halves, self._source, self._fingerprint)

    def _fitted(self, plan: _Plan) -> Loop:
        """Once compiled, and narrowed until it takes at most half of an accelerator's memory."""
        plan.loop.wait()
        while plan.loop.layout.on_accelerator and plan.loop.layout.width > 1:
            if (share := plan.loop.bytes_needed() / memory(self.setup.devices)) <= 0.5:
                break
            self._narrow(plan, 2 * share)
        return plan.loop

    def _flight(self, plan: _Plan, starts: Starts, limits: Limits, trail: Trail) -> Flight:
        loop, upload = self._fitted(plan), self._uploads[self.setup.devices]
        halves = self._halves(plan.solver, plan.demand, loop.layout, limits)
        with compiling.own_settings(self.setup.precision):
            shared, stacks = self._uploaded(upload, loop.without_cases(*halves), loop.layout.split)
            fingerprint = self._fingerprint
            if loop.layout.on_accelerator:
                fingerprint = upload(fingerprint)
        return Flight(
            Job(loop, shared, stacks, fingerprint, self.units, trail), starts, plan.workers
        )

    def _narrow(self, plan: _Plan, factor: float = 4) -> None:
        plan.loop = self._loop(plan.solver, plan.demand, plan.loop.layout.narrowed(factor))

    def _halves(
        self, solver: Any, demand: Demand, layout: Layout, limits: Limits
    ) -> tuple[Minimization, lanes.Rules]:
        """What `lanes.evaluate` and `lanes.respond` are given."""
        problem = self._in_units(self.prepared)
        seen = self._with_scale(without_objective(problem) if demand.separable else problem)
        floor, distance, stall_step = np.array(
            [limits.floor, limits.distance, limits.stall_step or 0], self.setup.precision
        )
        # A step of 0 tests nothing, and spares a split loop a second program for its solver.
        watched = self.operations or layout.split
        limits = Limits(
            floor, distance, np.int32(limits.max_steps), stall_step if watched else None
        )
        return problem, lanes.Rules(seen, solver, limits)

    def _in_units(self, problem: Minimization) -> Minimization:
        return dataclasses.replace(problem, factor=self._by_case(problem.factor / self.units))

    def _with_scale(self, problem: Minimization) -> Minimization:
        return dataclasses.replace(problem, scale=self._by_case(self.scales / self.units))

    def _by_case(self, numbers: Floats) -> Any:
        numbers = numbers.astype(self.setup.precision)
        return PerCase(numbers) if self._stacked else numbers[0, ...]


class Launch:
    """A `Flight` that begins again in a narrower loop if an allocation fails."""

    def __init__(self, fly: Callable[[], Flight], narrow: Callable[[], None]) -> None:
        self._fly, self._narrow, self._flight = fly, narrow, fly()

    def result(self, tell: Callable[[int], None] = lambda paused: None) -> Paused:
        while True:
            try:
                return self._flight.result(tell)
            except jax.errors.JaxRuntimeError as error:
                layout = self._flight.layout
                # The processes of a cluster cannot change their program one by one.
                stuck = layout.width == 1 or is_distributed(layout.devices)
                if "RESOURCE_EXHAUSTED" not in str(error) or stuck:
                    raise
            self._flight.stop()
            self._narrow()
            self._flight = self._fly()

    def stop(self) -> list[Paused]:
        return self._flight.stop()


def _project(manifold: Manifold, x: Array, G: Array) -> tuple[Array, Array]:
    return manifold.tangent(x, G), manifold.stationarity(x, G)


@compiling.per_signature
def _survey_objective(_accelerator: bool, problem: Minimization, x: Any) -> Survey:
    return survey(lambda x, problem: problem.objective(x, *problem.args), x, problem)


@compiling.per_signature
def _survey_step(_accelerator: bool, solver: Any, problem: Minimization, x: Any) -> Survey:
    def one_step(trial: Point, shared: tuple[Any, Minimization]) -> Any:
        solver, problem = shared
        point, state = condensed(solver, problem, trial), solver.init(problem, trial.x)
        if review := getattr(solver, "review", None):
            state = review(problem, point, trial, state)[1]
        return solver.step(problem, point, state)

    return survey(one_step, Point(x, problem.scale, x, x), (solver, problem))
