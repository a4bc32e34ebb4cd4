"""Taking runs from their starts to a verdict: pausing, judging, continuing and nudging them."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from jaxmajor._base.types import Floats, Ints
from jaxmajor._search import grouping
from jaxmajor._search.curvature import Shape
from jaxmajor._search.dispatch import Batch, join
from jaxmajor._search.engine import Engine
from jaxmajor._search.judging import judge
from jaxmajor._search.run import Status
from jaxmajor._search.starts import Starts, nearest_points, starts_at
from jaxmajor._search.stopping import DEFAULT_RTOL, Stopping
from jaxmajor.solvers._newton import Newton
from jaxmajor.solvers._sweeps import Sweeping

_NUDGES, _NUDGE_LENGTH = 8, 0.01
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
        stage = self._stages[0]
        threshold = self._usual_threshold(stage, starts.case)
        return self._run(stage, starts, numbers, threshold, self._trail)

    def finish(self, runs: Any) -> Any:
        """The runs that `begin` gave, at their ends."""
        runs = self._settled(runs, self._trail)
        if not (runs["shape"] >= Shape.FLAT).any():
            return runs
        # A flat point may be an inflection. One run tries either side for all of its value.
        labels = grouping.split(runs["case"], runs["value"], runs["value_error"])
        doubtful, tries = np.zeros(len(runs), bool), np.zeros(len(runs), int)
        flat = np.flatnonzero(runs["shape"] == Shape.FLAT)
        doubtful[flat[np.unique(labels[flat], return_index=True)[1]]] = True
        for _ in range(_NUDGES):
            suspect = (runs["shape"] == Shape.FLAT) & doubtful & (tries < 2)
            suspect |= runs["shape"] == Shape.SADDLE
            able = (runs["status"] == Status.CONVERGED) & (runs["steps"] < self.max_steps)
            if not (rows := np.flatnonzero(suspect & able)).size:
                break
            runs[rows], better = self._nudged(runs[rows], tries[rows])
            doubtful |= np.isin(labels, labels[rows[better]])
            tries[rows] = np.where(better, 0, tries[rows] + 1)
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

    def _restarted(
        self, runs: Any, x: Floats, trail: list[Batch] | None, ceiling: Any = np.inf
    ) -> Any:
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
            swept = wanted = np.zeros_like(paused)
            proven = paused | (sound & (v <= stopping.threshold(scale)))

        rows = np.s_[:] if (proven | wanted).all() else proven | wanted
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
        measured += 32 * self.engine.narrowed * (np.abs(runs["value"]) + runs["curvature"])
        runs["value_error"] = np.where(known, measured, self.engine.generous_value_error(runs))

    def _nudged(self, runs: Any, tries: Ints) -> tuple[Any, Any]:
        """Each run, or what became of it after a nudge if that is better, and which it is."""
        shape, saddle = runs["x"].shape[1:], runs["shape"] == Shape.SADDLE
        ways = np.random.default_rng(0).normal(size=(_NUDGES // 2, 1, math.prod(shape)))
        ways *= _NUDGE_LENGTH / np.linalg.norm(ways, axis=-1, keepdims=True)
        nudges = (ways * [[1], [-1]]).reshape(-1, *shape)[tries]
        # Under a loose tolerance the nudged run would stop at once.
        ceiling = DEFAULT_RTOL[self.engine.precision] * self.engine.scales[runs["case"]]
        bent = saddle & (runs["curvature"] > 0)
        ceiling[bent] = np.minimum(ceiling, 1e-3 * _NUDGE_LENGTH * runs["curvature"])[bent]
        trail: list[Batch] | None = None if self._trail is None else []
        after = self._restarted(runs, runs["x"] + nudges, trail, ceiling)
        promising = saddle | (after["value"] < runs["value"] - runs["value_error"])
        after[promising] = self._settled(after[promising], trail)

        converged = after["status"] == Status.CONVERGED
        margin = runs["value_error"] + np.where(converged, after["value_error"], 0)
        # In units that hide the gain, a minimum is still better than a saddle of equal value.
        freed = converged & saddle & (after["shape"] == Shape.STRICT)
        better = promising & (after["value"] < runs["value"] + np.where(freed, margin, -margin))
        # A "saddle" that draws the run back has a kink, which its Hessian cannot see.
        moved = np.linalg.norm((after["x"] - runs["x"]).reshape(len(runs), -1), axis=1)
        runs["shape"][saddle & ~better & (moved < _NUDGE_LENGTH / 100)] = Shape.UNCHECKED
        if self._trail is not None and trail:
            steps = join(trail)
            self._trail.append(steps.take(np.isin(steps.number, runs["number"][better])))
        runs[better] = after[better]
        return runs, better


def _in_order(tables: Iterator[Any], like: Any) -> Any:
    runs = np.concatenate(list(tables))
    return runs[np.argsort(runs["number"])][np.argsort(np.argsort(like["number"]))]
