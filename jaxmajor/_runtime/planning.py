"""One solver's loop: laid out for the work that is asked of it, and kept within memory."""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple, TypeAlias

import jax
import numpy as np

from jaxmajor._jax import compiling
from jaxmajor._jax.survey import Survey, survey
from jaxmajor._manifolds import Manifold
from jaxmajor._runtime import layout
from jaxmajor._runtime.cases import first_case
from jaxmajor._runtime.dispatch import dispatch
from jaxmajor._runtime.lanes import LoopConstants
from jaxmajor._runtime.minimization import Minimization, without_objective
from jaxmajor._runtime.passes import as_kept
from jaxmajor._runtime.programs import Loop
from jaxmajor._runtime.relay import Handover, Relay
from jaxmajor._runtime.sifting import Boxes, sifter
from jaxmajor._runtime.tables import Paused, Starts
from jaxmajor._runtime.worker import Worker
from jaxmajor._tuning import for_accelerator, inlined, tuned
from jaxmajor._types import Floats
from jaxmajor.solvers import Point
from jaxmajor.solvers._continuation import Continuation
from jaxmajor.solvers._kernels.sweeps import Sweeping
from jaxmajor.solvers._lbfgs import LBFGS

_SEPARABLE = LBFGS, Continuation
"""Solvers that never call the objective themselves, and are dear to compile."""
Arguments: TypeAlias = tuple[LoopConstants, tuple[Any, ...]]
"""What a loop's runs have in common, and the stacks of what differs by case."""


@dataclasses.dataclass(frozen=True)
class Setup:
    """What all the loops of a `Runner` have in common."""

    precision: str
    devices: tuple[Any, ...]
    plain: bool
    stepwise: bool
    random_starts: Manifold

    @contextlib.contextmanager
    def staging(self) -> Iterator[None]:
        """What users wrote may call our projections, which must suit the device that will run."""
        accelerated = layout.is_accelerator(self.devices[0])
        with compiling.own_settings(self.precision), tuned(accelerated=accelerated):
            yield


class Lead(NamedTuple):
    """A loop that runs go through before another, as in `relay`."""

    planned: "PlannedLoop"
    arguments: Arguments
    threshold: Floats
    """For each case, the v at which they leave it."""
    manifold: Manifold


class PlannedLoop:
    """Its `loop` is replaced when more runs call for another layout, or memory runs short."""

    def __init__(
        self, setup: Setup, demand: layout.Demand, solver: Any, example: Arguments, runs: int
    ) -> None:
        """`solver` is as compiled code takes it. Of the `example`, only the shapes matter."""
        self.demand, self.solver = demand, solver
        self._setup, self._example, self._most_runs = setup, example, runs
        self.loop = self._new_loop(self._layout_for(runs))

    def expect(self, runs: int) -> None:
        """Suit the loop to so many runs, unless more have come before."""
        if runs > self._most_runs:
            before, self._most_runs = self._layout_for(self._most_runs), runs
            if (plan := self._layout_for(runs)) != before:
                self.loop = self._new_loop(plan)

    def fitted(self) -> Loop:
        """The loop once it has compiled, narrowed until it takes at most half of the memory."""
        self.loop.call.wait()
        while (share := self.loop.share_of_memory()) > 0.5 and self.loop.layout.width > 1:
            self.loop = self._new_loop(self.loop.layout.narrowed(2 * share))
        return self.loop

    def run(
        self, arguments: Arguments, starts: Starts, boxes: Boxes | None, lead: Lead | None
    ) -> Iterator[Paused]:
        """If an allocation fails, the runs that are still out begin again in a narrower loop."""
        rows, reported = np.arange(len(starts.case)), [np.zeros(0, int)]
        while True:
            try:
                crew = functools.partial(self._relays, lead) if lead else self._workers
                for runs, boxed in dispatch(crew(arguments, starts, boxes), rows):
                    reported += [runs.number[runs.status >= 0], boxed.number]
                    yield Paused(runs, boxed)
                return
            except jax.errors.JaxRuntimeError as error:
                plan = self.loop.layout
                # The processes of a cluster cannot change their program one by one.
                if not compiling.is_out_of_memory(error) or plan.width == 1 or plan.distributed:
                    raise
            self.loop, lead = self._new_loop(plan.narrowed(4)), None
            rows = rows[~np.isin(starts.number[rows], np.concatenate(reported))]
            if not rows.size:
                return

    def _workers(self, arguments: Arguments, starts: Starts, boxes: Boxes | None) -> list[Worker]:
        (constants, stacks), loop = arguments, self.fitted()
        with compiling.own_settings(self._setup.precision):
            shared = loop.layout.share(constants)
            sift = sifter(loop.layout, boxes, loop.entries)
        moves = bool(constants.limits.max_steps)
        return [
            Worker(loop, shared, stacks, starts, sift, moves) for _ in range(loop.layout.workers)
        ]

    def _relays(
        self, lead: Lead, arguments: Arguments, starts: Starts, boxes: Boxes | None
    ) -> list[Relay]:
        handover = Handover(starts, lead.threshold, lead.manifold, self._setup.random_starts)
        first = lead.planned._workers(lead.arguments, handover.first, None)
        second = self._workers(arguments, handover.second, boxes)
        return [Relay(*pair, handover) for pair in zip(first, second, strict=True)]

    def _layout_for(self, runs: int) -> layout.Layout:
        plan = layout.lay_out(self._setup.devices, self.demand, runs)
        return plan.restricted(plain=self._setup.plain, stepwise=self._setup.stepwise)

    def _new_loop(self, plan: layout.Layout) -> Loop:
        with compiling.own_settings(self._setup.precision):
            return Loop(plan, *self._example, self._setup.random_starts)


def survey_objective(problem: Minimization) -> Survey:
    """Of a prepared problem, while staging."""
    return _survey_objective(None, first_case(problem))


def demand_of(
    solver: Any, problem: Minimization, objective: Survey, *, plain: bool
) -> layout.Demand:
    """Of a prepared solver and a prepared problem of one case, while staging."""
    separable = isinstance(solver, _SEPARABLE)
    seen = without_objective(problem) if separable else problem
    step = _survey_step((for_accelerator(), separable and not plain), first_case(solver), seen)
    footprint = max(objective.footprint, step.footprint)
    unknowns, itemsize = math.prod(problem.manifold.shape), problem.scale.dtype.itemsize
    sweeps = isinstance(solver, Sweeping)
    return layout.Demand(
        unknowns, footprint, step.factorises, step.iterates, sweeps, separable, itemsize
    )


@compiling.per_signature
def _survey_objective(_: None, problem: Minimization) -> Survey:
    x = jax.ShapeDtypeStruct(problem.manifold.shape, problem.scale.dtype)
    return survey(lambda x, problem: problem.objective(x, *problem.args), x, problem)


@compiling.per_signature
def _survey_step(setting: tuple[bool, bool], solver: Any, problem: Minimization) -> Survey:
    """The first of the `setting` only keeps the surveys for an accelerator apart in the cache."""
    _, all_ours = setting
    x = jax.ShapeDtypeStruct(problem.manifold.shape, problem.scale.dtype)

    def first_step(point: Point, shared: tuple[Any, Minimization]) -> Any:
        solver, problem = shared
        return solver.step(problem, as_kept(solver, problem, point), solver.init(problem, point.x))

    with inlined(all_ours):
        return survey(first_step, Point(x, problem.scale, x, x), (solver, problem))  # type: ignore[arg-type]
