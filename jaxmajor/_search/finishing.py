"""Taking runs from their starts to a verdict: pausing, judging, continuing and nudging them."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from jaxmajor._base.types import Floats, Ints
from jaxmajor._search.curvature import Shape
from jaxmajor._search.dispatch import Batch, join
from jaxmajor._search.engine import Engine
from jaxmajor._search.judging import is_suspect, judge
from jaxmajor._search.run import Status
from jaxmajor._search.starts import Starts, nearest_points, starts_at
from jaxmajor._search.stopping import Stopping
from jaxmajor.solvers._newton import Newton
from jaxmajor.solvers._sweeps import Sweeping

_NUDGES, _NUDGE_LENGTH = 6, 0.01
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
        self._max_optima, self._trail, self.max_steps = max_optima, trail, stopping.max_steps

    def begin(self, starts: Starts, numbers: Ints) -> Iterator[Any]:
        """Tables of runs, as they reach their first pause."""
        return self._run(self._stages[0], starts, numbers, None, self._trail)

    def finish(self, runs: Any) -> Any:
        """The runs that `begin` gave, at their ends."""
        runs = self._settled(runs, self._trail)
        for attempt in range(_NUDGES):
            stuck = (runs["status"] == Status.CONVERGED) & is_suspect(runs)
            # A flat point is tried on either side. A saddle may lead to another.
            stuck &= (runs["shape"] == Shape.SADDLE) | (attempt < 2)
            rows = np.flatnonzero(stuck & (runs["steps"] < self._stopping.max_steps))
            if not len(rows):
                break
            runs[rows] = self._nudged(runs[rows], attempt)
        return runs

    def resume(self, runs: Any) -> Any:
        """Finish runs that another precision began."""
        return self.finish(self._restarted(runs, runs["x"], self._trail))

    def judged_only(self, runs: Any) -> Any:
        """Those runs from `begin` whose verdict needs no further step."""
        runs, unfinished = self._judged(self._stages[0], runs)
        return runs[~unfinished]

    def _settled(self, runs: Any, trail: list[Batch] | None) -> Any:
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
        tighter = stopping.tightened(runs["stationarity"], runs["distance"])
        threshold = tighter if stopping.distance else None
        after = _in_order(self._run(stage, starts, runs["number"], threshold, trail), runs)
        # Without this, a run that the loop and the Hessian disagree on would never end.
        after["status"][after["steps"] == runs["steps"]] = Status.STALLED
        return after

    def _restarted(self, runs: Any, x: Floats, trail: list[Batch] | None) -> Any:
        starts = starts_at(nearest_points(self.engine.manifold, x), runs["case"], runs["steps"])
        return _in_order(self._run(self._stages[0], starts, runs["number"], None, trail), runs)

    def _run(
        self,
        stage: Stage,
        starts: Starts,
        numbers: Ints,
        threshold: Floats | None,
        trail: list[Batch] | None,
    ) -> Iterator[Any]:
        """Runs pause at their own threshold, or the usual one, or when their steps become tiny."""
        stopping, engine = self._stopping, self.engine
        usual = threshold is None
        if stopping.distance and isinstance(stage.solver, Newton | Sweeping):
            threshold, usual = np.full(len(numbers), stopping.atol), False
        elif threshold is None:
            threshold = stopping.threshold(engine.scales[starts.case])
        limits = stopping.limits(stage.last_step, floor=usual)
        starts = starts._replace(threshold=threshold)
        for batch in engine.run(stage.solver, starts, limits, stepwise=trail is not None):
            case, batch = starts.case[batch.number], batch._replace(number=numbers[batch.number])
            if trail is not None:
                trail.append(batch._replace(x=batch.x[:, :0]))
            yield runs_table(batch, case)[batch.status >= 0]

    def _judged(self, stage: Stage, runs: Any) -> tuple[Any, Any]:
        """The runs with their verdicts, and which of them could gain from more steps."""
        stopping, status, v = self._stopping, runs["status"], runs["stationarity"]
        scale, paused = self.engine.scales[runs["case"]], status == Status.CONVERGED
        sound = (status != Status.COLLAPSED) & (status != Status.NOT_FINITE)
        if stopping.distance:
            swept = (status == Status.STALLED) & isinstance(stage.solver, Sweeping)
            proven = swept | (paused & (v <= stopping.atol) & (stopping.atol > 0))
            # Most runs at the step limit are plainly not there, and a Hessian may be dear.
            hopeful = (status != Status.OUT_OF_STEPS) | (v <= 1e-3 * (scale + abs(runs["value"])))
            wanted = sound & ~proven & hopeful
        else:
            swept, proven, wanted = np.zeros_like(paused), paused, np.zeros_like(paused)

        rows = np.flatnonzero(proven | wanted)
        runs["distance"], runs["value_error"], runs["curvature"] = np.inf, np.nan, 0
        findings = judge(self.engine, runs[rows], stopping.distance, wanted[rows], self._max_optima)
        for name in ("distance", "curvature", "value_error", "shape"):
            runs[name][rows] = findings[name]
        runs["distance"][swept] = np.minimum(runs["distance"][swept], stopping.distance)
        converged = proven | (wanted & (runs["distance"] <= stopping.distance))
        runs["status"] = np.select(
            [converged, paused], [Status.CONVERGED, Status.OUT_OF_STEPS], status
        )
        self._bound_errors(runs, by_gradient=proven & ~swept)
        return runs, sound & ~converged

    def _bound_errors(self, runs: Any, by_gradient: Any) -> None:
        """Set how far each run's matrix and value may be from those of its optimum."""
        v, scale = runs["stationarity"], self.engine.scales[runs["case"]]
        guessed = by_gradient & (runs["shape"] != Shape.STRICT)
        with np.errstate(all="ignore"):
            guess = np.where(v > 0, 100 * v / scale, 0)
            runs["distance"] = np.where(guessed, guess, runs["distance"])
            known = np.isfinite(runs["value_error"]) & ~guessed
            measured = runs["value_error"] + v * np.fmin(runs["distance"], 1)
        runs["value_error"] = np.where(known, measured, self.engine.generous_value_error(runs))

    def _nudged(self, runs: Any, attempt: int) -> Any:
        """Each run, or what became of it after a nudge if that is better."""
        direction = np.random.default_rng(attempt // 2).normal(size=runs["x"].shape[1:])
        nudge = (-1) ** attempt * _NUDGE_LENGTH * direction / np.linalg.norm(direction)
        trail: list[Batch] | None = None if self._trail is None else []
        after = self._settled(self._restarted(runs, runs["x"] + nudge, trail), trail)
        converged = after["status"] == Status.CONVERGED
        margin = runs["value_error"] + np.where(converged, after["value_error"], 0)
        # In units that hide the gain, a minimum is still better than a saddle of equal value.
        freed = converged & (runs["shape"] == Shape.SADDLE) & (after["shape"] == Shape.STRICT)
        better = after["value"] < runs["value"] + np.where(freed, margin, -margin)
        # A "saddle" that draws the run back has a kink, which its Hessian cannot see.
        runs["shape"][~better & converged & (runs["shape"] == Shape.SADDLE)] = Shape.UNCHECKED
        if self._trail is not None and trail:
            steps = join(trail)
            self._trail.append(steps.take(np.isin(steps.number, runs["number"][better])))
        runs[better] = after[better]
        return runs


def _in_order(tables: Iterator[Any], like: Any) -> Any:
    runs = np.concatenate(list(tables))
    return runs[np.argsort(runs["number"])][np.argsort(np.argsort(like["number"]))]
