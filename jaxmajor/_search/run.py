"""One run from one start, a pass at a time. Each pass costs one value and gradient."""

import enum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmajor._base.types import PyTree
from jaxmajor._manifolds.linalg import norm
from jaxmajor.solvers._protocol import Point, Problem


class Status(enum.IntEnum):
    """How a run ended."""

    CONVERGED = 0
    OUT_OF_STEPS = 1
    COLLAPSED = 2
    """The factors of an oblique rotation became linearly dependent."""
    NOT_FINITE = 3


# The phases before a run has a status, and that of a lane with no run in it.
FRESH, RUNNING, IDLE = -1, -2, 4


class Limits(NamedTuple):
    rtol: Any
    atol: Any
    max_steps: Any


class Run(NamedTuple):
    status: Array
    steps: Array
    point: Point
    stationarity: Array
    proposal: Array
    state: PyTree


def begin(solver: Any, problem: Problem, x: Array) -> Run:
    """A run whose first pass will evaluate x, without counting as a step."""
    zero = jnp.zeros((), x.dtype)
    point = Point(x, zero, x, x)
    return Run(jnp.int32(FRESH), jnp.int32(0), point, zero, x, solver.init(problem, x))


def advance(solver: Any, problem: Problem, limits: Limits, run: Run) -> Run:
    """Evaluate the proposal, move there if the solver agrees, and propose the next."""
    fresh, running = run.status == FRESH, run.status == RUNNING
    trial, collapsed = problem._examine(run.proposal)
    accept, reviewed = solver.review(problem, run.point, trial, run.state)
    moved = fresh | (running & accept)
    v = problem.manifold.stationarity(trial.x, trial.gradient)
    steps = run.steps + running

    settled = running & solver._has_settled(run.point.value, trial.value)
    endings = {
        Status.NOT_FINITE: moved & ~jnp.isfinite(trial.value + v),
        Status.COLLAPSED: moved & collapsed,
        Status.CONVERGED: moved & (settled | (v <= _tolerance(problem, limits, trial))),
        Status.OUT_OF_STEPS: steps >= limits.max_steps,
    }
    status = jnp.int32(RUNNING)
    for ending, reached in reversed(endings.items()):
        status = jnp.where(reached, jnp.int32(ending), status)

    point, v = select(moved, (trial, v), (run.point, run.stationarity))
    state = select(fresh, solver.init(problem, trial.x), reviewed)
    proposal, state = solver.step(problem, point, state)
    return Run(jnp.where(fresh | running, status, run.status), steps, point, v, proposal, state)


def _tolerance(problem: Problem, limits: Limits, point: Point) -> Array:
    # v is a difference of terms as large as G, so it cannot fall far below eps ||G||.
    attainable = jnp.maximum(1e-4 * limits.rtol, 8 * jnp.finfo(point.value.dtype).eps)
    floor = jnp.where(limits.rtol > 0, attainable * norm(point.gradient), 0)
    return limits.atol + jnp.maximum(limits.rtol * problem.scale, floor)


def select(condition: Array, chosen: PyTree, otherwise: PyTree) -> PyTree:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, otherwise)
