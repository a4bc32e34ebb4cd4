"""One run from one start, a pass at a time. Each pass costs one value and gradient."""

import enum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmajor._linalg import norm
from jaxmajor._types import PyTree
from jaxmajor.solvers._protocol import Point, Problem, rounding_error


class Status(enum.IntEnum):
    """How a run ended."""

    CONVERGED = 0
    OUT_OF_STEPS = 1
    COLLAPSED = 2
    """The factors of an oblique rotation became linearly dependent."""
    NOT_FINITE = 3
    STALLED = 4
    """No step helps any more, yet the point is not stationary. A kink is the usual cause."""


# The phases before a run has a status, and that of a lane with no run in it.
FRESH, RUNNING, IDLE = -1, -2, len(Status)


class Limits(NamedTuple):
    """What ends a run, besides its own threshold for v."""

    floor: Any
    """A v below this fraction of the gradient's norm counts as reaching the threshold."""
    distance: Any
    """A solver that expects to go no farther than this has stalled, for better or worse."""
    max_steps: Any


class Best(NamedTuple):
    """What a run reports: where it ended, or at the step limit the best point that it saw."""

    x: Array
    value: Array
    stationarity: Array


class Run(NamedTuple):
    status: Array
    steps: Array
    threshold: Array
    point: Point
    stationarity: Array
    best: Best | None
    """None under a monotone solver."""
    proposal: Array
    state: PyTree

    @property
    def outcome(self) -> Best:
        return self.best or Best(self.point.x, self.point.value, self.stationarity)


def begin(solver: Any, problem: Problem, x: Array, threshold: Any = 0, steps: Any = 0) -> Run:
    """A run whose first pass will evaluate x, without counting as a step."""
    zero = jnp.zeros((), x.dtype)
    return Run(
        status=jnp.int32(FRESH),
        steps=jnp.int32(steps),
        threshold=jnp.asarray(threshold, x.dtype),
        point=Point(x, zero, x, x),
        stationarity=zero,
        best=None if solver._monotone else Best(x, zero, zero),
        proposal=x,
        state=solver.init(problem, x),
    )


def advance(solver: Any, problem: Problem, limits: Limits, run: Run) -> Run:
    """Evaluate the proposal, move there if the solver agrees, and propose the next."""
    fresh, running = run.status == FRESH, run.status == RUNNING
    trial, collapsed = problem._examine(run.proposal)
    accept, reviewed = solver.review(problem, run.point, trial, run.state)
    moved = fresh | (running & accept)
    v = problem.manifold.stationarity(trial.x, trial.gradient)
    steps = run.steps + running

    point, stationarity = select(moved, (trial, v), (run.point, run.stationarity))
    state = select(fresh, solver.init(problem, trial.x), reviewed)
    proposal, state = solver.step(problem, point, state)

    settled = running & solver._has_settled(run.point.value, trial.value)
    small = v <= jnp.maximum(run.threshold, limits.floor * norm(trial.gradient))
    endings = {
        Status.NOT_FINITE: moved & ~jnp.isfinite(trial.value + v),
        Status.COLLAPSED: moved & collapsed,
        Status.CONVERGED: moved & (settled | small),
        Status.STALLED: solver._distance(state) <= limits.distance,
        Status.OUT_OF_STEPS: steps >= limits.max_steps,
    }
    status = jnp.int32(RUNNING)
    for ending, reached in reversed(endings.items()):
        status = jnp.where(reached, jnp.int32(ending), status)

    best = run.best
    if best is not None:
        no_worse = trial.value <= best.value + rounding_error(trial)
        ended_here = (status >= 0) & (status != Status.OUT_OF_STEPS)
        best = select(
            fresh | (moved & (no_worse | ended_here)), Best(trial.x, trial.value, v), best
        )
    status = jnp.where(fresh | running, status, run.status)
    return Run(status, steps, run.threshold, point, stationarity, best, proposal, state)


def select(condition: Array, chosen: PyTree, otherwise: PyTree) -> PyTree:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, otherwise)
