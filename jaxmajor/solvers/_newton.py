"""Newton's method in a trust region.

References: Moré and Sorensen (1983), Computing a trust region step, and Steihaug (1983), The
conjugate gradient method and trust regions in large scale optimization.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxmajor._linalg import inner, norm
from jaxmajor._manifolds.manifolds import longest_move
from jaxmajor._tuning import repeat
from jaxmajor._types import pytree
from jaxmajor.solvers._protocol import Point, Problem
from jaxmajor.solvers._quadratic import (
    LARGEST_DENSE,
    Products,
    Quadratic,
    derivatives_at,
    local_model,
    newton_steps,
    rounding_error,
    with_products,
)

ALWAYS_DENSE = 150
"""Up to this many unknowns, a whole Hessian is cheaper than iterating with its products."""
_CORRECTIONS, _LARGEST_RADIUS = 8, 0.7


class Step(NamedTuple):
    move: Array
    gain: Array
    """The fall in value that the quadratic model promises."""
    value_error: Array
    curvature: Array
    """The largest."""
    distance: Array
    """The length of Newton's own step, which no radius limits. It is inf if unknown."""


class _State(NamedTuple):
    radius: Array
    step: Step
    shrinking: Array
    """Whether Newton's step is shorter than the last. Beside a pole it is tiny, but grows."""
    iterating: Array
    """Whether conjugate gradients have sufficed so far, and so are worth trying again."""


@pytree
class Newton:
    """Each step minimises the objective's quadratic model within a radius.

    The radius grows after a step that gains about what the model promised. A step that gains
    under a tenth of that is refused, and the radius shrinks.
    """

    scale_free = True
    monotone = True

    def init(self, problem: Problem, x: Array) -> _State:
        zero = jnp.zeros((), x.dtype)
        step = Step(jnp.zeros_like(x), zero, zero, zero, zero)
        return _State(zero + 0.5, step, shrinking=jnp.asarray(False), iterating=jnp.asarray(True))

    def step(self, problem: Problem, point: Point, state: _State) -> tuple[Array, _State]:
        step, iterating = _best_step(problem, point, state.radius, state.iterating)
        shrinking = step.distance <= state.step.distance
        proposal = problem.manifold.retract_nearby(point.x, step.move)
        return proposal, _State(state.radius, step, shrinking, iterating)

    def review(
        self, problem: Problem, point: Point, trial: Point, state: _State
    ) -> tuple[Array, _State]:
        step, length = state.step, norm(state.step.move)
        gain = point.value - trial.value + step.value_error
        # Cancellation can leave a value far rougher than it looks. Then the slopes must tell.
        by_slopes = -inner(point.tangent + trial.tangent, trial.x - point.x) / 2
        rough = rounding_error(point, jnp.minimum(step.curvature, problem.scale))
        blind = (step.gain <= rough) & (jnp.abs(point.value - trial.value) <= rough)
        gain = jnp.where(blind, jnp.maximum(gain, by_slopes), gain)
        accept = (gain >= 0.1 * step.gain) & jnp.isfinite(trial.value + norm(trial.gradient))
        widest = _LARGEST_RADIUS * longest_move(problem.manifold, trial.x)
        wider = jnp.where(gain >= 0.75 * step.gain, jnp.minimum(2 * length, widest), 0)
        radius = jnp.where(
            accept, jnp.maximum(state.radius, wider), jnp.minimum(length, state.radius) / 4
        )
        return accept, state._replace(radius=radius)

    def stalled_within(self, state: _State, tolerance: Array) -> Array:
        stuck = state.radius < 100 * jnp.finfo(state.radius.dtype).eps
        return stuck | (state.shrinking & (state.step.distance <= tolerance))


def _best_step(
    problem: Problem, point: Point, radius: Array, iterating: Array
) -> tuple[Step, Array]:
    n = point.x.size
    if n <= ALWAYS_DENSE:
        return dense_step(problem, point, radius), iterating
    if n > LARGEST_DENSE:
        return iterated_step(problem, point, radius, 1e-3)[0], iterating
    # Rounding makes them need more than n iterations, which still cost less than to factorise.
    step, solved = iterated_step(problem, point, radius, 1e-3, jnp.where(iterating, 4 * n, 0))
    # Near the end, only the whole Hessian can tell a small slope from rounding error.
    enough = solved & (step.distance > jnp.finfo(radius.dtype).eps ** 0.45)
    return lax.cond(enough, lambda: step, lambda: dense_step(problem, point, radius)), solved


def dense_step(problem: Problem, point: Point, radius: Array) -> Step:
    """t = -slopes / (|curvatures| + mu) along the Hessian's axes, with the least mu that fits."""
    model = local_model(functools.partial(derivatives_at, problem), point.x.ravel())
    full = newton_steps(model)
    # Along a flat valley the slope is of second order in the distance from its floor, and
    # means nothing. It waits until the steps towards that floor have been taken.
    short = jnp.abs(full) <= 1e-3
    energy = jnp.sum(jnp.where(short, jnp.abs(model.slopes * full), 0))
    slopes = jnp.where(
        (full != 0) & (short | (jnp.abs(model.slopes) > 10 * energy)), model.slopes, 0
    )
    t = _within_radius(slopes, jnp.abs(model.curvatures), radius)
    gain = -jnp.sum(slopes * t + model.curvatures * t**2 / 2)
    move = _along(problem, point, model, _bent(problem, point, model, t))
    return Step(move, gain, model.value_error, jnp.abs(model.curvatures).max(), norm(full))


def _along(problem: Problem, point: Point, model: Quadratic, t: Array) -> Array:
    return problem.manifold.tangent(point.x, (model.directions @ t).reshape(point.x.shape))


def _bent(problem: Problem, point: Point, model: Quadratic, t: Array) -> Array:
    """A straight step climbs the wall of a narrow, curved valley. This brings it back down.

    Each correction is a Newton step on the slopes that the model did not foresee, shifted so
    that only the steepest directions take part. The lowest point wins.
    """
    foreseen = model.slopes + model.curvatures * t
    longest = longest_move(problem.manifold, point.x)

    def correct(_: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        now, best, lowest = carry
        move = _along(problem, point, model, now)
        there = problem.evaluate(problem.manifold.retract_nearby(point.x, move))
        surprise = there.tangent.ravel() @ model.directions - foreseen
        after = now - surprise / (jnp.abs(model.curvatures) + 2 * norm(surprise) / norm(t))
        lower = (there.value < lowest - model.value_error) & (norm(now) <= longest)
        return after, jnp.where(lower, now, best), jnp.where(lower, there.value, lowest)

    return repeat(_CORRECTIONS, correct, (t, t, jnp.full_like(point.value, jnp.inf)))[1]


def _within_radius(slopes: Array, curvatures: Array, radius: Array) -> Array:
    curvatures = jnp.where(slopes == 0, 1, curvatures)

    def raise_shift(_: Array, mu: Array) -> Array:
        t = slopes / (curvatures + mu)
        rise = (norm(t) / radius - 1) * inner(t, t) / inner(t, t / (curvatures + mu))
        return mu + jnp.where(rise > 0, rise, 0)

    mu = repeat(6, raise_shift, jnp.maximum(jnp.max(jnp.abs(slopes) / radius - curvatures), 0))
    t = -slopes / (curvatures + mu)
    return t * jnp.minimum(1, radius / norm(t))


class _Iterate(NamedTuple):
    move: Array
    residual: Array
    direction: Array
    gain: Array
    curvature: Array
    """The largest seen."""
    iterations: Array
    inside: Array


def iterated_step(
    problem: Problem, point: Point, radius: Array, rtol: float, most: int | Array = 10_000
) -> tuple[Step, Array]:
    """Conjugate gradients on H move = -g, and whether they ended within `most` iterations.

    They end at the radius, or at a residual of `rtol` times g or of rounding error.
    """
    eps, g = jnp.finfo(radius.dtype).eps, point.tangent.ravel()

    def unsolved(now: _Iterate) -> Array:
        rounding = 8 * eps * (norm(point.gradient) + now.curvature)
        return now.inside & ~(norm(now.residual) <= jnp.maximum(rtol * norm(g), rounding))

    def iterate(times: Products, now: _Iterate) -> _Iterate:
        u = now.direction / norm(now.direction)
        image = times(u)[1]
        slope, curvature, ahead = inner(u, now.residual), inner(u, image), inner(u, now.move)
        to_edge = jnp.sqrt(ahead**2 + radius**2 - inner(now.move, now.move)) - ahead
        inside = curvature * to_edge > -slope
        t = jnp.where(inside, -slope / curvature, to_edge)
        residual = now.residual + t * image
        direction = (norm(residual) / norm(now.residual)) ** 2 * now.direction - residual
        gain = now.gain - t * slope - t**2 * jnp.nan_to_num(curvature) / 2
        largest = jnp.fmax(now.curvature, curvature)
        return _Iterate(
            now.move + t * u, residual, direction, gain, largest, now.iterations + 1, inside
        )

    zero = jnp.zeros_like(radius)
    start = _Iterate(jnp.zeros_like(g), g, -g, zero, zero, jnp.int32(0), jnp.asarray(True))

    def run(_: object, times: Products) -> _Iterate:
        step = functools.partial(iterate, times)
        return lax.while_loop(lambda now: unsolved(now) & (now.iterations < most), step, start)

    end = with_products(run, problem, point.x)
    value_error = rounding_error(point, end.curvature)
    distance = jnp.where(end.inside & ~unsolved(end), norm(end.move), jnp.inf)
    move = problem.manifold.tangent(point.x, end.move.reshape(point.x.shape))
    return Step(move, end.gain, value_error, end.curvature, distance), ~unsolved(end)


def newton_distance(problem: Problem, x: Array, radius: Array) -> Array:
    """The length of Newton's step from x, which may be flat, or inf if it exceeds `radius`."""
    point = problem.evaluate(x.reshape(problem.manifold.shape))
    return iterated_step(problem, point, radius, rtol=1e-6)[0].distance
