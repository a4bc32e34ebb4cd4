"""Taking runs from their starts to a verdict: pausing, judging and continuing them."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from jaxmajor._search.dispatch import Batch
from jaxmajor._search.engine import Engine
from jaxmajor._search.judging import with_verdicts
from jaxmajor._search.run import Status
from jaxmajor._search.starts import Starts, nearest_points, starts_at
from jaxmajor._search.stopping import Stopping
from jaxmajor._types import Floats, Ints
from jaxmajor.solvers._kernels.sweeps import Sweeping
from jaxmajor.solvers._newton import Newton

_FIRST_SWEEPS = 100
"""Between tied axes the angles never shrink, so after this many sweeps the Hessian is asked."""


class Stage(NamedTuple):
    solver: Any
    last_step: int


def stages_for(solver: Any, stopping: Stopping, *, rescue: bool) -> list[Stage]:
    """A run that is unfinished at the end of one stage goes on in the next."""
    last = stopping.patience if rescue else stopping.max_steps
    stages = [Stage(solver, last)]
    if stopping.distance and isinstance(solver, Sweeping) and last > _FIRST_SWEEPS:
        stages.insert(0, Stage(solver, _FIRST_SWEEPS))
    return [*stages, Stage(Newton(), stopping.max_steps)] if rescue else stages


def runs_table(batch: Batch, case: Ints) -> Any:
    """A structured array with a row for each run, so that runs can be picked and replaced."""
    reported: list[Any] = [
        ("number", int),
        ("status", np.int8),
        ("steps", np.int32),
        ("value", float),
    ]
    reported += [("stationarity", float), ("x", float, batch.x.shape[1:])]
    judged = [("distance", float), ("curvature", float), ("value_error", float), ("shape", np.int8)]
    runs = np.zeros(len(case), [*reported, *judged, ("case", np.int32)])
    for name, *_ in reported:
        runs[name] = getattr(batch, name)
    runs["case"], runs["distance"] = case, np.inf
    return runs


class Finisher:
    """Runs keep their numbers throughout, and `trail`, if any, is given every step taken."""

    def __init__(
        self,
        engine: Engine,
        stages: list[Stage],
        stopping: Stopping,
        max_optima: int,
        trail: list[Batch] | None,
    ) -> None:
        self.engine, self._stages, self._stopping = engine, stages, stopping
        self._max_optima, self.trail, self.max_steps = max_optima, trail, stopping.max_steps

    def begin(self, starts: Starts, numbers: Ints) -> Iterator[Any]:
        """Tables of runs, as they reach their first pause."""
        stage = self._stages[0]
        threshold = self._usual_threshold(stage, starts.case)
        return self._run(stage, starts, numbers, threshold, self.trail)

    def judged_only(self, runs: Any) -> Any:
        """Those runs from `begin` whose verdict needs no further step."""
        runs, unfinished = self._judged(self._stages[0], runs)
        return runs[~unfinished]

    def settled(self, runs: Any, trail: list[Batch] | None) -> Any:
        """Take runs from a pause of the first stage through all the stages."""
        runs, unfinished = self._judged(self._stages[0], runs)
        for stage in self._stages:
            # Where one solver has stalled, the next may not.
            untried = np.full(len(runs), stage is not self._stages[0])
            while True:
                able = (runs["steps"] < stage.last_step) & (
                    untried | (runs["status"] != Status.STALLED)
                )
                if not (rows := np.flatnonzero(unfinished & able)).size:
                    break
                after = self._continued(stage, runs[rows], trail)
                runs[rows], unfinished[rows] = self._judged(stage, after)
                untried[rows] = False
        return runs

    def _continued(self, stage: Stage, runs: Any, trail: list[Batch] | None) -> Any:
        stopping = self._stopping
        starts = starts_at(runs["x"], runs["case"], runs["steps"])
        tighten = bool(stopping.distance) and not self._goes_by_steps(stage)
        threshold = (
            stopping.tightened(runs["stationarity"], runs["distance"])
            if tighten
            else self._usual_threshold(stage, runs["case"])
        )
        paused = self._run(stage, starts, runs["number"], threshold, trail, floor=not tighten)
        after = _in_order(paused, runs)
        # Without this, a run that the loop and the Hessian disagree on would never end.
        after["status"][after["steps"] == runs["steps"]] = Status.STALLED
        return after

    def restarted(
        self, runs: Any, x: Floats, trail: list[Batch] | None, ceiling: Any = np.inf
    ) -> Any:
        """The runs begun again from near x, at their first pause or else at a v of `ceiling`."""
        stage = self._stages[0]
        starts = starts_at(nearest_points(self.engine.manifold, x), runs["case"], runs["steps"])
        threshold = np.minimum(self._usual_threshold(stage, runs["case"]), ceiling)
        return _in_order(self._run(stage, starts, runs["number"], threshold, trail), runs)

    def _goes_by_steps(self, stage: Stage) -> bool:
        """Whether the solver itself can tell when it is near, whatever the gradient."""
        return bool(self._stopping.distance) and isinstance(stage.solver, Newton | Sweeping)

    def _usual_threshold(self, stage: Stage, case: Ints) -> Floats:
        scale = self.engine.scales[case]
        return self._stopping.threshold(0 * scale if self._goes_by_steps(stage) else scale)

    def _run(
        self,
        stage: Stage,
        starts: Starts,
        numbers: Ints,
        threshold: Floats,
        trail: list[Batch] | None,
        *,
        floor: bool = True,
    ) -> Iterator[Any]:
        stopping, engine = self._stopping, self.engine
        limits = stopping.limits(stage.last_step, floor=floor and not self._goes_by_steps(stage))
        starts = starts._replace(threshold=threshold)
        for batch in engine.run(stage.solver, starts, limits, stepwise=trail is not None):
            case, batch = starts.case[batch.number], batch._replace(number=numbers[batch.number])
            if trail is not None:
                trail.append(batch._replace(x=batch.x[:, :0]))
            yield runs_table(batch, case)[batch.status >= 0]

    def _judged(self, stage: Stage, runs: Any) -> tuple[Any, Any]:
        by_angles = isinstance(stage.solver, Sweeping)
        return with_verdicts(self.engine, runs, self._stopping, self._max_optima, by_angles)


def _in_order(tables: Iterator[Any], like: Any) -> Any:
    runs = np.concatenate(list(tables))
    return runs[np.argsort(runs["number"])][np.argsort(np.argsort(like["number"]))]
