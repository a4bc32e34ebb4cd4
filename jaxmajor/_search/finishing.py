"""Taking runs from their starts to a verdict: pausing, judging and continuing them."""

import dataclasses
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from jaxmajor._manifolds.points import nearest_points
from jaxmajor._runtime import (
    BoxedRuns,
    Boxes,
    Lead,
    Limits,
    Runner,
    Starts,
    Status,
    Trail,
    has_own_rule,
)
from jaxmajor._search.curvature import Kind, is_dear_to_examine
from jaxmajor._search.judging import JudgedRuns, judge, unjudged, with_stalls_marked
from jaxmajor._search.smoothing import Smoothing
from jaxmajor._search.stopping import Stopping
from jaxmajor._types import Bools, Floats, Ints
from jaxmajor.solvers import Solver
from jaxmajor.solvers._newton import Newton

_STEPS_BEFORE_DOUBT = 100, 300
"""A solver's own rule may never be met: between tied axes, the angles of sweeps do not shrink.
So after each of these counts of steps the Hessian is asked."""


class Stage(NamedTuple):
    solver: Solver
    last_step: int
    abrupt: float = 0.0
    """See `Limits`."""
    interim: bool = False
    """Whether a later stage allows more steps."""


def stages_for(solver: Solver, stopping: Stopping, *, rescue: bool) -> list[Stage]:
    """A run that is unfinished at the end of one stage goes on in the next."""
    last = stopping.patience if rescue else stopping.max_steps
    # A false alarm costs the default solver only time, but would be the end of a named one.
    abrupt = 0 if has_own_rule(solver) else 1e-2 if rescue else 1e-11
    stages = [Stage(solver, last, abrupt, interim=last < stopping.max_steps)]
    if stopping.distance and hasattr(solver, "converged_within"):
        stages[:0] = [Stage(solver, n, interim=True) for n in _STEPS_BEFORE_DOUBT if n < last]
    return [*stages, Stage(Newton(), stopping.max_steps, 1e-7)] if rescue else stages


@dataclasses.dataclass(frozen=True)
class Finisher:
    runner: Runner
    stages: list[Stage]
    stopping: Stopping
    max_optima: int
    lengths: Floats
    """The manifold's `typical_lengths`."""
    smoothing: Smoothing | None

    def begin(
        self, starts: Starts, trail: Trail, boxes: Boxes | None, lead: Lead | None
    ) -> Iterator[tuple[JudgedRuns, BoxedRuns]]:
        """Runs as they reach their first pause."""
        threshold = self._usual_threshold(self.stages[0], starts.case)
        stage, starts = self.stages[0], starts._replace(threshold=threshold)
        limits = self._limits(stage)
        for runs, boxed in self.runner.run(stage.solver, starts, limits, trail, boxes, lead):
            yield unjudged(runs), boxed

    def restarted(
        self, runs: JudgedRuns, x: Floats, trail: Trail, ceiling: Any = np.inf
    ) -> JudgedRuns:
        """The runs begun again from near x, at their first pause or else at a v of `ceiling`."""
        starts = runs.restarts(nearest_points(self.runner.manifold, x))
        threshold = np.minimum(self._usual_threshold(self.stages[0], runs.case), ceiling)
        stage, starts = self.stages[0], starts._replace(threshold=threshold)
        return unjudged(self.runner.run_in_order(stage.solver, starts, self._limits(stage), trail))

    def judged_only(self, runs: JudgedRuns) -> JudgedRuns:
        """Those of the paused runs whose verdict needs no further step."""
        # None will go on, so a run is examined unless that would hold up an interruption.
        interim = self.stages[0].interim and is_dear_to_examine(self.runner)
        return runs[~self._judge(self.stages[0]._replace(interim=interim), runs)]

    def settled(self, runs: JudgedRuns, trail: Trail) -> JudgedRuns:
        """Take runs from a pause of the first stage through all the stages."""
        unfinished, unsmoothed = self._judge(self.stages[0], runs), np.ones(len(runs), bool)
        for stage in self.stages:
            # Where one solver has stalled, the next may not. And before a kink is blamed, the
            # first tries afresh, since its memory of a steep place can stall it too.
            suspicious = bool(self.smoothing and self.runner.operations)
            untried = np.full(len(runs), stage is not self.stages[0] or suspicious)
            while True:
                able = (runs.steps < stage.last_step) & (untried | (runs.status != Status.STALLED))
                if not (rows := np.flatnonzero(unfinished & able)).size:
                    break
                after = self._continued(stage, runs[rows], trail)
                unfinished[rows] = self._judge(stage, after)
                runs[rows], untried[rows] = after, False
            # A root has no finite gradient on its kink.
            undefined = (runs.status == Status.NOT_FINITE) & np.isfinite(runs.value)
            rows = np.flatnonzero(unsmoothed & ((runs.status == Status.STALLED) | undefined))
            if rows.size and self.smoothing and self.smoothing.applies:
                runs[rows], unfinished[rows] = self._smoothed(self.smoothing, runs[rows], trail)
                unsmoothed[rows] = False
        return with_stalls_marked(self.runner, runs) if self.runner.operations else runs

    def _smoothed(
        self, smoothing: Smoothing, runs: JudgedRuns, trail: Trail
    ) -> tuple[JudgedRuns, Bools]:
        after, unfinished = smoothing.finish(runs, trail), np.zeros(len(runs), bool)
        rest = after[off_kinks := after.kind != Kind.KINK]
        unfinished[off_kinks] = self._judge(self.stages[-1], rest)
        after[off_kinks] = rest
        return after, unfinished

    def _continued(self, stage: Stage, runs: JudgedRuns, trail: Trail) -> JudgedRuns:
        tighten = bool(self.stopping.distance) and not self._goes_by_steps(stage)
        threshold = (
            self.stopping.tightened(runs.stationarity, runs.distance)
            if tighten
            else self._usual_threshold(stage, runs.case)
        )
        starts = runs.restarts(runs.x)._replace(threshold=threshold)
        limits = self._limits(stage, floor=not tighten)
        after = unjudged(self.runner.run_in_order(stage.solver, starts, limits, trail))
        # Without this, a run that the loop and the Hessian disagree on would never end.
        after.status[after.steps == runs.steps] = Status.STALLED
        return after

    def _goes_by_steps(self, stage: Stage) -> bool:
        return bool(self.stopping.distance) and has_own_rule(stage.solver)

    def _usual_threshold(self, stage: Stage, case: Ints) -> Floats:
        scale = self.runner.scales[case]
        return self.stopping.threshold(0 * scale if self._goes_by_steps(stage) else scale)

    def _limits(self, stage: Stage, *, floor: bool = True) -> Limits:
        limits = self.stopping.limits(
            stage.last_step, floor=floor and not self._goes_by_steps(stage)
        )
        # Newton's method copes with any steepness, so it is watched only if a jump may be at fault.
        unwatched = has_own_rule(stage.solver) and self.smoothing and self.smoothing.is_complete
        return limits._replace(abrupt=0 if unwatched else stage.abrupt * self.lengths.min())

    def _judge(self, stage: Stage, runs: JudgedRuns) -> Bools:
        abrupt = bool(self.runner.operations) and not has_own_rule(stage.solver)
        return judge(
            self.runner, runs, self.stopping, self.max_optima, abrupt=abrupt, interim=stage.interim
        )
