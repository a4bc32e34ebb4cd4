"""One run from one start, a pass at a time. Each pass costs one value and gradient."""

import enum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmajor._linalg import norm
from jaxmajor._loop.problem import Evaluation, Minimization
from jaxmajor._tuning import barrier
from jaxmajor._types import PyTree, public_result
from jaxmajor.solvers import Point
from jaxmajor.solvers._quadratic import rounding_error


@public_result
class Status(enum.IntEnum):
    """How a run ended.

    Attributes:
        CONVERGED: It met the stopping rule.
        OUT_OF_STEPS: It reached `max_steps`, and reports the best point that it saw.
        COLLAPSED: The factors of an oblique rotation became linearly dependent.
        NOT_FINITE: The value or the gradient is infinite or NaN.
        STALLED: No step helps any more, yet the point is not stationary.
    """

    CONVERGED = 0
    OUT_OF_STEPS = 1
    COLLAPSED = 2
    NOT_FINITE = 3
    STALLED = 4


# Codes that no user sees. Those of a run in flight are negative.
FRESH, RUNNING = -1, -2
IDLE = len(Status)
"""A lane with no run in it."""
SMALL_GRADIENT, OWN_RULE = IDLE + 1, IDLE + 2
"""A run has paused at its threshold for v, or since its solver says that it has converged. The loop
never says CONVERGED, which is for the verdict."""


class Limits(NamedTuple):
    """What ends a run, besides its own threshold for v."""

    floor: Any
    """A v below this fraction of the gradient's norm counts as reaching the threshold."""
    distance: Any
    """The tolerance for the solver's own rules."""
    max_steps: Any
    stall_step: Any = None
    """A run has stalled at a kink or a jump if its solver, which can refuse steps, gains
    nothing by one that is shorter than this times v / scale. None leaves the test out."""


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


def has_own_rule(solver: Any) -> bool:
    """Whether the solver itself can tell when it is near, whatever the gradient."""
    return any(
        callable(getattr(solver, name, None)) for name in ("stalled_within", "converged_within")
    )


def begin(solver: Any, problem: Minimization, x: Array, threshold: Any = 0, steps: Any = 0) -> Run:
    """A run whose first pass will evaluate x, without counting as a step."""
    zero = jnp.zeros((), x.dtype)
    return Run(
        status=jnp.int32(FRESH),
        steps=jnp.int32(steps),
        threshold=jnp.asarray(threshold, x.dtype),
        point=condensed(solver, problem, Point(x, zero, x, x)),
        stationarity=zero,
        best=None if getattr(solver, "monotone", False) else Best(x, zero, zero),
        proposal=x,
        state=solver.init(problem, x),
    )


def answer(solver: Any, problem: Minimization, limits: Limits, run: Run, there: Evaluation) -> Run:
    """Move to the evaluated proposal if the solver agrees, and propose the next."""
    fresh, running = run.status == FRESH, run.status == RUNNING
    trial = problem.point(run.proposal, there)
    review = getattr(solver, "review", None)
    accept, state = review(problem, run.point, trial, run.state) if review else (True, run.state)
    moved = barrier(fresh | (running & accept))
    v = problem.manifold.stationarity(trial.x, there.gradient)
    steps = run.steps + running

    kept = condensed(solver, problem, trial)
    point, stationarity = select(moved, (kept, v), (run.point, run.stationarity))
    point = point._replace(x=barrier(point.x), tangent=barrier(point.tangent))
    state = barrier(select(fresh, solver.init(problem, trial.x), state))
    proposal, state = solver.step(problem, point, state)

    def by_own_rule(name: str) -> Any:
        rule = getattr(solver, name, None)
        return rule(state, limits.distance) if rule else False

    small = v <= jnp.maximum(run.threshold, limits.floor * norm(trial.gradient))
    stalled = by_own_rule("stalled_within")
    if limits.stall_step is not None and review:
        slope = jnp.minimum(run.stationarity / problem.scale, 1)
        gained = moved & (trial.value < run.point.value - rounding_error(trial))
        stalled |= running & ~gained & (norm(trial.x - run.point.x) < limits.stall_step * slope)
    endings = {
        Status.NOT_FINITE: moved & ~jnp.isfinite(trial.value + v),
        Status.COLLAPSED: moved & there.collapsed,
        SMALL_GRADIENT: moved & small,
        OWN_RULE: by_own_rule("converged_within"),
        Status.STALLED: stalled,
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


def run_to_pause(
    solver: Any, problem: Minimization, limits: Limits, x: Array, threshold: Any, steps: Any
) -> Run:
    """All the passes of one run, under the caller's trace, as `solve` needs them."""
    return lax.while_loop(
        lambda run: run.status < 0,
        lambda run: answer(solver, problem, limits, run, problem.differentiated(run.proposal)),
        begin(solver, problem, x, threshold, steps),
    )


def condensed(solver: Any, problem: Minimization, point: Point) -> Point:
    """The point where a run stands, in the form that its solver keeps. Trials come whole."""
    condense = getattr(solver, "condense", None)
    return condense(problem, point) if condense else point


def select(condition: Any, chosen: PyTree, otherwise: PyTree, xp: Any = jnp) -> PyTree:
    return jax.tree.map(lambda a, b: xp.where(condition, a, b), chosen, otherwise)
