"""One run to its verdict as a pure JAX function. It does what `finishing` does on the host."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxmajor._linalg import norm
from jaxmajor._runtime import FRESH, OWN_RULE, Minimization, Status, has_own_rule, run_to_pause
from jaxmajor._search.examining import Examination, examine, is_gentle, plain_curvature
from jaxmajor._search.stopping import Stopping
from jaxmajor.solvers import Problem
from jaxmajor.solvers._derivatives import first, hessian, traced_probe
from jaxmajor.solvers._newton import Newton, iterated_step
from jaxmajor.solvers._quadratic import LARGEST_DENSE


class Pause(NamedTuple):
    x: Array
    v: Array
    steps: Array
    status: Array
    distance: Array


def run_to_verdict(
    solver: Any, problem: Minimization, stopping: Stopping, x: Array, *, rescue: bool
) -> Pause:
    """With `rescue`, Newton's method takes over from `solver` when patience runs out."""
    last_step = stopping.patience if rescue else stopping.max_steps
    usual = stopping.threshold(problem.scale)

    def go_on(solver: Any, last_step: int, now: Pause, needed: Array) -> Pause:
        begun = now.status != FRESH
        threshold, limits = usual, stopping.limits(last_step)
        if stopping.distance:
            threshold = jnp.where(begun, stopping.tightened(now.v, now.distance), usual)
            limits = limits._replace(floor=jnp.where(begun, 0, limits.floor))
        if stopping.distance and has_own_rule(solver):
            threshold, limits = stopping.atol, limits._replace(floor=0)

        def run() -> Pause:
            end = run_to_pause(solver, problem, limits, now.x, threshold, now.steps)
            return Pause(
                end.outcome.x, end.outcome.stationarity, end.steps, end.status, now.distance
            )

        return _only_if(needed, run, now)

    def next_pause(now: Pause) -> Pause:
        patient = (now.steps < last_step) | (now.status == FRESH)
        end = go_on(solver, last_step, now, patient)
        end = go_on(Newton(), stopping.max_steps, end, ~patient) if rescue else end
        stuck = (end.steps == now.steps) & (now.status != FRESH)
        judged = _judged(problem, stopping, end, stuck) if stopping.distance else end
        status = jnp.where(end.status == OWN_RULE, jnp.int32(Status.CONVERGED), judged.status)
        return judged._replace(status=status)

    def unfinished(now: Pause) -> Array:
        more = (now.status == Status.OUT_OF_STEPS) & (now.steps < stopping.max_steps)
        return more | (now.status == FRESH)

    zero = jnp.zeros((), x.dtype)
    start = Pause(x, zero, jnp.int32(0), jnp.int32(FRESH), zero)
    return lax.while_loop(unfinished, next_pause, start)


def _judged(problem: Problem, stopping: Stopping, now: Pause, stuck: Array) -> Pause:
    distance = _distance(problem, stopping, now.x, now.v)
    paused = now.status == Status.CONVERGED
    verdicts = {
        Status.NOT_FINITE: now.status == Status.NOT_FINITE,
        Status.CONVERGED: (distance <= stopping.distance) | (now.v < stopping.atol),
        Status.STALLED: stuck,
        Status.OUT_OF_STEPS: paused,
    }
    status = jnp.select([*verdicts.values()], [*map(jnp.int32, verdicts)], now.status)
    return now._replace(status=status, distance=distance)


def _distance(problem: Problem, stopping: Stopping, x: Array, v: Array) -> Array:
    point = problem.evaluate(x)
    if x.size > LARGEST_DENSE:
        radius = jnp.asarray(stopping.distance, x.dtype)
        gentle = is_gentle(v, problem.scale, norm(point.gradient), stopping.eps)
        return jnp.where(gentle, iterated_step(problem, point, radius, 1e-6)[0].distance, jnp.inf)
    identity = jnp.eye(x.size, dtype=x.dtype)
    H = hessian(first(traced_probe(problem)(x.reshape(1, -1), identity)))
    enough = plain_curvature(jnp.abs(H).max(), v, problem.scale, stopping.eps)
    least = jnp.maximum(enough, v / stopping.distance)
    plain = jnp.isfinite(jnp.linalg.cholesky(H - least * identity)).all()
    # Where even the Hessian is not finite, the gradient has to decide.
    unchecked = ~jnp.isfinite(H).all() & (v <= stopping.threshold(problem.scale))
    return _only_if(~(plain | unchecked), lambda: examined(problem, x).distance, jnp.zeros_like(v))


def examined(problem: Problem, x: Array) -> Examination:
    def project(M: Array) -> Array:
        return problem.manifold.project(M.reshape(x.shape)).ravel()

    return examine(traced_probe(problem), project, x.ravel(), problem.scale)


def _only_if(needed: Array, compute: Callable[[], Any], otherwise: Any) -> Any:
    """`lax.cond`, but under `vmap` it still skips the work if no member needs it."""
    return lax.while_loop(
        lambda carry: carry[0], lambda _: (jnp.asarray(False), compute()), (needed, otherwise)
    )[1]
