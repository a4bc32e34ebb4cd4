"""Taking runs from their starts to a verdict: pausing, judging and continuing them."""

import dataclasses
from collections.abc import Iterator
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from jaxmajor._manifolds.points import nearest_points
from jaxmajor._runtime import RunBatch, Runner, Starts, Status, has_own_rule
from jaxmajor._search.judging import JudgedRuns, judge, unjudged
from jaxmajor._search.stopping import Stopping
from jaxmajor._types import Bools, Floats, Ints
from jaxmajor.solvers import Solver
from jaxmajor.solvers._newton import Newton

Trail: TypeAlias = list[RunBatch] | None
"""A list that is given every step taken, or None."""

_STEPS_BEFORE_DOUBT = 100
"""A solver's own rule may never be met: between tied axes, the angles of sweeps do not shrink.
So after this many steps the Hessian is asked."""


class Stage(NamedTuple):
    solver: Solver
    last_step: int


def stages_for(solver: Solver, stopping: Stopping, *, rescue: bool) -> list[Stage]:
    """A run that is unfinished at the end of one stage goes on in the next."""
    last = stopping.patience if rescue else stopping.max_steps
    stages = [Stage(solver, last)]
    if stopping.distance and hasattr(solver, "converged_within") and last > _STEPS_BEFORE_DOUBT:
        stages.insert(0, Stage(solver, _STEPS_BEFORE_DOUBT))
    return [*stages, Stage(Newton(), stopping.max_steps)] if rescue else stages


@dataclasses.dataclass(frozen=True)
class Finisher:
    runner: Runner
    stages: list[Stage]
    stopping: Stopping
    max_optima: int
    lengths: Floats
    """The manifold's `typical_lengths`."""

    def begin(self, starts: Starts, trail: Trail) -> Iterator[JudgedRuns]:
        """Runs as they reach their first pause."""
        threshold = self._usual_threshold(self.stages[0], starts.case)
        return self._run(self.stages[0], starts._replace(threshold=threshold), trail)

    def restarted(
        self, runs: JudgedRuns, x: Floats, trail: Trail, ceiling: Any = np.inf
    ) -> JudgedRuns:
        """The runs begun again from near x, at their first pause or else at a v of `ceiling`."""
        starts = runs.restarts(nearest_points(self.runner.manifold, x))
        threshold = np.minimum(self._usual_threshold(self.stages[0], runs.case), ceiling)
        return _in_order(
            self._run(self.stages[0], starts._replace(threshold=threshold), trail), runs
        )

    def judged_only(self, runs: JudgedRuns) -> JudgedRuns:
        """Those of the paused runs whose verdict needs no further step."""
        return runs[~self._judge(runs)]

    def settled(self, runs: JudgedRuns, trail: Trail) -> JudgedRuns:
        """Take runs from a pause of the first stage through all the stages."""
        unfinished = self._judge(runs)
        for stage in self.stages:
            # Where one solver has stalled, the next may not.
            untried = np.full(len(runs), stage is not self.stages[0])
            while True:
                able = (runs.steps < stage.last_step) & (untried | (runs.status != Status.STALLED))
                if not (rows := np.flatnonzero(unfinished & able)).size:
                    break
                after = self._continued(stage, runs[rows], trail)
                unfinished[rows] = self._judge(after)
                runs[rows], untried[rows] = after, False
        return runs

    def _continued(self, stage: Stage, runs: JudgedRuns, trail: Trail) -> JudgedRuns:
        tighten = bool(self.stopping.distance) and not self._goes_by_steps(stage)
        threshold = (
            self.stopping.tightened(runs.stationarity, runs.distance)
            if tighten
            else self._usual_threshold(stage, runs.case)
        )
        starts = runs.restarts(runs.x)._replace(threshold=threshold)
        after = _in_order(self._run(stage, starts, trail, floor=not tighten), runs)
        # Without this, a run that the loop and the Hessian disagree on would never end.
        after.status[after.steps == runs.steps] = Status.STALLED
        return after

    def _goes_by_steps(self, stage: Stage) -> bool:
        return bool(self.stopping.distance) and has_own_rule(stage.solver)

    def _usual_threshold(self, stage: Stage, case: Ints) -> Floats:
        scale = self.runner.scales[case]
        return self.stopping.threshold(0 * scale if self._goes_by_steps(stage) else scale)

    def _run(
        self, stage: Stage, starts: Starts, trail: Trail, *, floor: bool = True
    ) -> Iterator[JudgedRuns]:
        limits = self.stopping.limits(
            stage.last_step, floor=floor and not self._goes_by_steps(stage)
        )
        for batch in self.runner.run(stage.solver, starts, limits):
            if trail is not None:
                trail.append(dataclasses.replace(batch, x=np.empty((len(batch), 0))))
                batch = batch[batch.status >= 0]
            yield unjudged(batch)

    def _judge(self, runs: JudgedRuns) -> Bools:
        return judge(self.runner, runs, self.stopping, self.max_optima)


def _in_order(tables: Iterator[JudgedRuns], like: JudgedRuns) -> JudgedRuns:
    runs = JudgedRuns.concatenate(tables)
    return runs[np.argsort(runs.number)[np.argsort(np.argsort(like.number))]]
