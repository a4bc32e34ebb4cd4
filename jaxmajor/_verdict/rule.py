"""When a run pauses, and the verdict on it there. It runs in NumPy or JAX, as its arguments do.

Points are flat, and may have leading axes. docs/methods.md states the same rule in words.
"""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from jaxmajor._loop import OWN_RULE, SMALL_GRADIENT, Limits, Status, has_own_rule, select
from jaxmajor._verdict.examination import examined
from jaxmajor._verdict.findings import Extremes, Findings, Kind, Probe
from jaxmajor.solvers import Solver
from jaxmajor.solvers._newton import Newton

DEFAULT_RTOL = {"float64": 1e-8, "float32": 1e-5}
"""A pause here is near enough if no curvature is under a hundredth of the scale."""
DEFAULT_DISTANCE = {"float64": 1e-6, "float32": 1e-3}
_STEPS_BEFORE_DOUBT = 100, 300
"""A solver's own rule may never be met: between tied axes, the angles of sweeps do not shrink.
So after each of these counts of steps the Hessian is asked."""
_STEPS_FOR_THE_LARGEST = 12
"""By then Lanczos's method has the size of the largest curvature, even if it stands alone."""


def no_findings(count: int) -> Findings:
    unknown = (np.full(count, each) for each in (np.inf, np.inf, 0.0, np.nan))
    return Findings(*unknown, kind=np.zeros(count, np.int8), clear=np.zeros(count, bool))  # type: ignore[misc]


def clear_curvature(largest: Any, v: Any, scale: Any, eps: float) -> Any:
    """A least curvature above this makes a minimum clear: strict, and where Newton's step says.

    Rounding leaves such a curvature over half of its digits. Nor is it the doing of the remaining
    distance, as that along the floor of a curved valley is, or that beside an inflection, whose
    square is v times twice the third derivative.
    """
    xp = v.__array_namespace__()
    inflection = xp.minimum(eps**0.25 * scale, 10 * scale**0.5 * v**0.5)
    enough = xp.maximum(eps**0.4 * xp.maximum(largest, scale), xp.maximum(inflection, 100 * v))
    return xp.where(v <= eps**0.25 * scale, enough, xp.inf)


def is_clear(ends: Extremes, scale: Any) -> Any:
    enough = clear_curvature(ends.largest, ends.v, scale, float(np.finfo(scale.dtype).eps))
    return ends.certain & (ends.least > enough)


def is_promising(ends: Extremes, scale: Any) -> Any:
    """Whether it is a minimum that is clear, or would be after a few more steps."""
    return is_clear(ends._replace(v=ends.v / 1e4), scale)


def is_settled(ends: Extremes, scale: Any) -> Any:
    """Whether `assess` would learn nothing from further steps of Lanczos's method."""
    hopeless = ~is_promising(ends._replace(certain=True), scale)
    return ends.certain | (hopeless & (ends.steps >= _STEPS_FOR_THE_LARGEST))


def assess(probe: Probe, x: Any, scale: Any, near: Any) -> Findings:
    """Most optima are clear. Any other point is examined, unless it is surely not within `near`."""
    xp, ends = x.__array_namespace__(), probe.extremes(x, scale)
    clear, rounding = is_clear(ends, scale), 64 * np.finfo(x.dtype).eps
    promising = is_promising(ends, scale)
    at_a_glance = Findings(
        distance=ends.v / xp.where(promising, ends.least, ends.largest),
        blur=xp.where(clear, 0 * scale, np.inf),
        curvature=xp.where(clear, ends.least, 0),
        value_error=rounding * (ends.size + xp.nan_to_num(ends.largest)),
        kind=xp.where(clear, np.int8(Kind.STRICT), np.int8(Kind.UNCHECKED)),
        clear=clear,
    )
    # A gradient that is this small may be rounding error, which only an examination can discount.
    faint = ends.v <= near * np.finfo(x.dtype).eps ** 0.25 * xp.maximum(ends.largest, scale)
    doubtful = xp.where(at_a_glance.distance > near, promising & faint, ~clear)
    found = probe.where(doubtful, examined, (x, scale, near, ends), at_a_glance)
    # Differences of gradients cannot certify a kind, but they do reveal a saddle.
    unsure = ~ends.exact & ((found.kind == Kind.STRICT) | (found.kind == Kind.FLAT))
    return dataclasses.replace(found, kind=xp.where(unsure, np.int8(Kind.UNCHECKED), found.kind))


class Stage(NamedTuple):
    """A run that is unfinished at the end of one stage goes on in the next."""

    solver: Solver
    last_step: int
    stall_step: float = 0.0
    """See `Limits`."""
    interim: bool = False
    """Whether a later stage allows more steps."""


@dataclasses.dataclass(frozen=True)
class Stopping:
    """The user's tolerances, completed for one precision.

    Under an explicit rtol, v <= atol + rtol * scale is the whole rule. By default it only
    pauses a run, and the Hessian there decides whether the run is within `distance`.
    """

    rtol: float
    atol: float
    max_steps: int
    distance: float
    """0 under an explicit rtol."""
    eps: float

    @classmethod
    def of(cls, rtol: float | None, atol: float, max_steps: int, precision: str) -> "Stopping":
        eps = float(np.finfo(precision).eps)
        if rtol is None:
            return cls(DEFAULT_RTOL[precision], atol, max_steps, DEFAULT_DISTANCE[precision], eps)
        return cls(rtol, atol, max_steps, 0.0, eps)

    def finer(self, magnification: float, length: float) -> "Stopping":
        """For errors that the user will see magnified, and for points that are shorter than 1.

        The first is followed only to 4e6 eps, about where rounding stops the runs of any problem.
        """
        distance = max(self.distance / magnification, min(self.distance, 4e6 * self.eps))
        return dataclasses.replace(self, distance=distance * min(length, 1))

    def stages(self, solver: Solver, *, rescue: bool) -> list[Stage]:
        """With `rescue`, Newton's method takes over the runs that are slow or have stalled."""
        patience = min(self.max_steps, max(self.max_steps // 2, 200), 1000)
        last = patience if rescue else self.max_steps
        # A false alarm of a kink costs the default solver only time, but would end a named one.
        stall_step = 0 if has_own_rule(solver) else 1e-2 if rescue else 1e-11
        stages = [Stage(solver, last, stall_step, interim=last < self.max_steps)]
        if self.distance and getattr(solver, "converged_within", None):
            stages[:0] = [Stage(solver, n, interim=True) for n in _STEPS_BEFORE_DOUBT if n < last]
        return [*stages, Stage(Newton(), self.max_steps, 1e-7)] if rescue else stages

    def threshold(self, scale: Any) -> Any:
        return self.atol + self.rtol * scale

    def next_pause(self, stage: Stage, scale: Any, last: Any = None) -> tuple[Any, Limits]:
        """The v at which a run pauses, and its other limits.

        `last` is the v and the distance at its last pause, if it has had one.
        """
        # Steps that promise a hundredth of the tolerance leave room for a poor promise.
        limits = Limits(0.0, self.distance / 100, stage.last_step)
        if self.distance and has_own_rule(stage.solver):
            return self.threshold(0 * scale), limits
        if self.distance and last is not None:
            (v, distance), xp = last, scale.__array_namespace__()
            # It aims at 0.03 of the tolerance, so that it seldom has to pause a third time.
            aim = 0.03 * v * self.distance / xp.fmin(xp.maximum(distance, self.distance), 1)
            return xp.maximum(self.atol, aim), limits
        # v is a difference of terms as large as G, so it cannot fall far below eps ||G||.
        floor = max(1e-4 * self.rtol, 8 * self.eps) if self.rtol else 0.0
        return self.threshold(scale), limits._replace(floor=floor)

    def by_gradient(self, status: Any, v: Any, scale: Any) -> Any:
        """Whether a paused run has converged by the user's own tolerance, whatever its distance."""
        if self.distance:
            return (status == SMALL_GRADIENT) & (v <= self.atol) & (self.atol > 0)
        return (status == SMALL_GRADIENT) | (v <= self.threshold(scale))

    def verdict(self, status: Any, v: Any, scale: Any, found: Findings) -> Any:
        """For a run that the loop has paused with `status`, the first of these rows that holds.

        Otherwise it is OUT_OF_STEPS, which a run that has steps left may yet improve on.
        """
        near = (found.distance <= self.distance) & (self.distance > 0)
        rows = [
            (Status.NOT_FINITE, status == Status.NOT_FINITE),
            (Status.COLLAPSED, status == Status.COLLAPSED),
            (Status.CONVERGED, near | (status == OWN_RULE) | self.by_gradient(status, v, scale)),
            (Status.STALLED, (status == Status.STALLED) | (found.kind == Kind.ASYMPTOTE)),
        ]
        verdict, xp = status.dtype.type(Status.OUT_OF_STEPS), status.__array_namespace__()
        for ending, holds in reversed(rows):
            verdict = select(holds, status.dtype.type(ending), verdict, xp)
        return verdict
