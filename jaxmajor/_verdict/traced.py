"""One run to its verdict as a pure JAX function, for `solve`."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmajor._loop import FRESH, Minimization, Status, run_to_pause, select
from jaxmajor._verdict import lanczos
from jaxmajor._verdict.findings import Extremes, Findings, Kind
from jaxmajor._verdict.rule import Stage, Stopping, assess, is_settled
from jaxmajor.solvers._newton import newton_distance
from jaxmajor.solvers._quadratic import Derivatives, derivatives_at

_T = TypeVar("_T")


class TracedProbe(NamedTuple):
    """The `Probe` for one point."""

    problem: Minimization
    unbounded: bool = False

    def values(self, x: Array) -> Array:
        return self._at_each(lambda x: self.problem.evaluate(x).value, x)

    def derivatives(self, x: Array, directions: Array) -> Derivatives:
        return derivatives_at(self.problem, x, directions)

    def extremes(self, x: Array, scale: Array) -> Extremes:
        return lanczos.until(lambda ends: is_settled(ends, scale), self.problem, x)

    def newton_distance(self, x: Array, radius: Array) -> Array:
        return newton_distance(self.problem, x, radius)

    def project(self, x: Array) -> Array:
        return self._at_each(lambda M: self.problem.manifold.project(M).ravel(), x)

    def where(self, needed: Array, function: Callable[..., _T], args: Any, otherwise: _T) -> _T:
        return _only_if(needed, functools.partial(function, self, *args), otherwise)

    def _at_each(self, function: Callable[[Array], Array], x: Array) -> Array:
        if x.ndim > 1:
            return lax.map(functools.partial(self._at_each, function), x)
        return function(x.reshape(self.problem.manifold.shape))


class Pause(NamedTuple):
    x: Array
    v: Array
    steps: Array
    status: Array
    distance: Array
    stage: Array
    """The next to run."""


def run_to_verdict(probe: TracedProbe, stages: list[Stage], stopping: Stopping, x: Array) -> Pause:
    """A run goes on in its stage until that is used up or has stalled, as in a search."""
    problem, zero = probe.problem, jnp.zeros((), x.dtype)

    def go_on(stage: Stage, now: Pause) -> Pause:
        first, later = (
            stopping.next_pause(stage, problem.scale, last)
            for last in (None, (now.v, now.distance))
        )
        threshold, limits = select(now.status == FRESH, first, later)
        end = run_to_pause(stage.solver, problem, limits, now.x, threshold, now.steps)
        stuck = (end.steps == now.steps) & (now.status != FRESH)
        status = jnp.where(stuck, np.int32(Status.STALLED), end.status)
        x, _, v = end.outcome
        return now._replace(x=x, v=v, steps=end.steps, status=status)

    def next_pause(now: Pause) -> Pause:
        for i, stage in enumerate(stages):
            now = _only_if(now.stage == i, functools.partial(go_on, stage, now), now)
        found = Findings(np.inf + zero, None, None, None, Kind.UNCHECKED, None)
        if stopping.distance:
            found = assess(probe, now.x.ravel(), problem.scale, stopping.distance + zero)
        status = stopping.verdict(now.status, now.v, problem.scale, found)
        used_up = now.steps >= jnp.array([stage.last_step for stage in stages])[now.stage]
        onward = now.stage + (used_up | (status == Status.STALLED))
        unfinished = (status == Status.OUT_OF_STEPS) | (status == Status.STALLED)
        unfinished &= (now.steps < stopping.max_steps) & (found.kind != Kind.ASYMPTOTE)
        onward = jnp.where(unfinished, onward, len(stages))
        return now._replace(status=status, distance=found.distance, stage=onward)

    start = Pause(x, zero, jnp.int32(0), jnp.int32(FRESH), zero, jnp.int32(0))
    return lax.while_loop(lambda now: now.stage < len(stages), next_pause, start)


def _only_if(needed: Array, compute: Callable[[], _T], otherwise: _T) -> _T:
    """`lax.cond`, but under `vmap` it still skips the work if no member needs it."""
    return lax.while_loop(
        lambda carry: carry[0], lambda _: (jnp.asarray(False), compute()), (needed, otherwise)
    )[1]
