"""Taking paused runs to their ends: judging them, continuing them, and nudging them off saddles."""

import dataclasses
from typing import Any

import numpy as np

from jaxmajor._kinks import KINKS, NONSMOOTH, USUALLY_SMOOTH, Kinks
from jaxmajor._loop import (
    SMALL_GRADIENT,
    Launch,
    Limits,
    Starts,
    Status,
    Steps,
    Trail,
    has_own_rule,
)
from jaxmajor._manifolds.points import nearest_points
from jaxmajor._types import Bools, Floats, Ints
from jaxmajor._verdict.findings import Kind
from jaxmajor._verdict.rule import DEFAULT_RTOL, Stage
from jaxmajor._verdict.sharing import (
    Judge,
    Judged,
    clusters,
    generous_value_error,
    is_sound,
    least_in_each,
    unjudged,
)

_NUDGES, _NUDGE_LENGTH = 8, 0.01
"""Far beyond the tolerance, and well within any basin that random starts could find."""


@dataclasses.dataclass(frozen=True)
class Finisher:
    judge: Judge
    stages: list[Stage]
    lengths: Floats
    """The manifold's `typical_lengths`."""
    kinks: Kinks | None
    """None if there are none, or if they are left, as under a solver that the user has named."""

    def launch(self, starts: Starts, trail: Trail, ceiling: Any = np.inf) -> Launch:
        """Towards their first pause, which is at a v of `ceiling` or less."""
        stage = self.stages[0]
        threshold, limits = self._next_pause(stage, starts.case)
        starts = starts._replace(threshold=np.minimum(threshold, ceiling))
        return self.judge.runner.launch(stage.solver, starts, limits, trail)

    def finish(self, runs: Judged, trail: Trail) -> Judged:
        """From their first pause to their ends."""
        runs = self._settled(runs, trail)
        if not (_may_be_an_inflection(runs) | (runs.kind == Kind.SADDLE)).any():
            return runs
        # One run tries either side of a flat point for all of its value.
        labels = clusters(runs.case, runs.value - runs.value_error, runs.value + runs.value_error)
        doubtful, tries = np.zeros(len(runs), bool), np.zeros(len(runs), int)
        flat = np.flatnonzero(_may_be_an_inflection(runs))
        doubtful[flat[np.unique(labels[flat], return_index=True)[1]]] = True
        for _ in range(_NUDGES):
            suspect = (runs.kind == Kind.SADDLE) | (
                _may_be_an_inflection(runs) & doubtful & (tries < 2)
            )
            able = (runs.status == Status.CONVERGED) & (runs.steps < self.judge.stopping.max_steps)
            if not (rows := np.flatnonzero(suspect & able)).size:
                break
            runs[rows], better = self._nudged(runs[rows], tries[rows], trail)
            doubtful |= np.isin(labels, labels[rows[better]])
            tries[rows] = np.where(better, 0, tries[rows] + 1)
        return runs

    def finish_from_float32(self, coarse: Judged, trail: Trail) -> Judged:
        """Of the runs that are plainly at one optimum, one goes on for all."""
        runner = self.judge.runner
        coarse.value_error = generous_value_error(runner, coarse)
        if (sound := is_sound(coarse)).any():
            own = coarse[sound]
            known = (own.status == SMALL_GRADIENT) & bool(own.fingerprint.shape[1])
            labels = np.where(known, own.case, len(runner.scales) + np.arange(len(own)))
            # What float32 can tell apart: five digits of a value, and three of a matrix.
            error = 1e-5 * (abs(own.value) + runner.scales[own.case])
            labels = clusters(labels, own.value - error, own.value + error)
            for measure in np.where(known, own.fingerprint.T, 0):
                labels = clusters(labels, measure - 1e-3, measure + 1e-3)
            coarse[sound] = self._one_for_each(own, labels, trail)
        return coarse

    def judged_only(self, runs: Judged) -> Judged:
        """Those of the paused runs whose verdict needs no further step."""
        # None will go on, so a run is examined unless that would hold up an interruption.
        interim = self.stages[0].interim and self.judge.examines_slowly
        return runs[~self._judge(self.stages[0]._replace(interim=interim), runs)]

    @property
    def _nonsmooth(self) -> frozenset[str]:
        return self.judge.runner.operations & NONSMOOTH

    @property
    def _may_jump(self) -> bool:
        """Or have a kink that is left unsolved, which stops a run as a jump does."""
        solved = self.kinks and self._nonsmooth <= KINKS and self.kinks.are_solvable
        return bool(self._nonsmooth) and not solved

    def _settled(self, runs: Judged, trail: Trail) -> Judged:
        """Take runs from a pause of the first stage through all the stages."""
        unfinished, kinks_untried = self._judge(self.stages[0], runs), np.ones(len(runs), bool)
        for stage in self.stages:
            # Where one solver has stalled, the next may not. And before a kink is blamed, the
            # first tries afresh, since its memory of a steep place can stall it too.
            suspicious = self.kinks is not None
            untried = np.full(len(runs), stage is not self.stages[0] or suspicious)
            while True:
                able = (runs.steps < stage.last_step) & (untried | (runs.status != Status.STALLED))
                if not (rows := np.flatnonzero(unfinished & able)).size:
                    break
                after = self._continued(stage, runs[rows], trail)
                unfinished[rows] = self._judge(stage, after)
                runs[rows], untried[rows] = after, False
            rows = np.flatnonzero(kinks_untried & self._may_be_on_a_kink(stage, runs, unfinished))
            if rows.size and self.kinks and self.kinks.are_solvable:
                runs[rows], unfinished[rows] = self._by_multipliers(self.kinks, runs[rows], trail)
                kinks_untried[rows] = False
        stalled = (runs.status == Status.STALLED).any() or not runs.steps.any()
        return self._with_jumps_marked(runs) if stalled and self._may_jump else runs

    def _may_be_on_a_kink(self, stage: Stage, runs: Judged, unfinished: Bools) -> Bools:
        # A root has no finite gradient on its kink.
        undefined = (runs.status == Status.NOT_FINITE) & np.isfinite(runs.value)
        # Among thousands of kinks every step gains a little, but the gradient stays large.
        crawling = runs.stationarity > 1e-4 * self.judge.runner.scales[runs.case]
        crawling &= stage.interim and bool(self._nonsmooth & KINKS - USUALLY_SMOOTH)
        return np.asarray(undefined | (unfinished & (crawling | (runs.status == Status.STALLED))))

    def _by_multipliers(self, kinks: Kinks, runs: Judged, trail: Trail) -> tuple[Judged, Bools]:
        """The runs afterwards, and which are unfinished. Those that end on no kink are judged."""
        after, unfinished = kinks.finish(runs, trail), np.zeros(len(runs), bool)
        rest = after[smooth := after.kind != Kind.KINK]
        unfinished[smooth] = self._judge(self.stages[-1], rest)
        after[smooth] = rest
        return after, unfinished

    def _continued(self, stage: Stage, runs: Judged, trail: Trail) -> Judged:
        threshold, limits = self._next_pause(stage, runs.case, (runs.stationarity, runs.distance))
        starts = runs.restarts(runs.x.fetch())._replace(threshold=threshold)
        after = unjudged(self.judge.runner.run(stage.solver, starts, limits, trail))
        # Without this, a run that the loop and the Hessian disagree on would never end.
        after.status[after.steps == runs.steps] = Status.STALLED
        return after

    def _restarted(self, runs: Judged, x: Floats, trail: Trail, ceiling: Any = np.inf) -> Judged:
        starts = runs.restarts(nearest_points(self.judge.runner.manifold, x))
        return unjudged(self.launch(starts, trail, ceiling).result())

    def _next_pause(self, stage: Stage, case: Ints, last: Any = None) -> tuple[Floats, Limits]:
        threshold, limits = self.judge.stopping.next_pause(
            stage, self.judge.runner.scales[case], last
        )
        # Newton's method copes with any steepness, so it is watched only if a jump may be at fault.
        watched = self._may_jump if has_own_rule(stage.solver) else self._nonsmooth
        stall_step = stage.stall_step * self.lengths.min() if watched else None
        return threshold, limits._replace(stall_step=stall_step)

    def _judge(self, stage: Stage, runs: Judged) -> Bools:
        stalls = bool(self._nonsmooth) and not has_own_rule(stage.solver)
        return self.judge(runs, interim=stage.interim, stalls_at_kinks=stalls)

    def _with_jumps_marked(self, runs: Judged) -> Judged:
        """For an objective that may jump, the runs that have stalled are grouped as optima are."""
        if not runs.stationarity.any() and not runs.steps.any():
            values = runs.value[np.isfinite(runs.value)]
            steps = np.diff(np.sort(values)) > 1e-4 * np.abs(values).max(initial=0)
            if np.count_nonzero(steps) > 1:  # A staircase.
                runs.status[is_sound(runs)] = Status.STALLED
        stalled = (runs.status == Status.STALLED) & (runs.kind != Kind.ASYMPTOTE)
        runs.kind[stalled], runs.distance[stalled] = Kind.STALLED, 0
        # They stop a little short of the jump, and not all equally far.
        scale = self.judge.runner.scales[runs.case]
        runs.value_error[stalled] = 1e-5 * (np.abs(runs.value) + scale)[stalled]
        return runs

    def _nudged(self, runs: Judged, tries: Ints, trail: Trail) -> tuple[Judged, Bools]:
        """Each run, or what became of it after a nudge if that is better, and which it is."""
        runner, lengths, saddle = self.judge.runner, self.lengths, runs.kind == Kind.SADDLE
        # Under a loose tolerance the nudged run would stop at once.
        ceiling = DEFAULT_RTOL[runner.setup.precision] * runner.scales[runs.case]
        bent = saddle & (runs.curvature > 0)
        slope = 1e-3 * _NUDGE_LENGTH * lengths.min() * runs.curvature[bent]
        ceiling[bent] = np.minimum(ceiling[bent], slope)
        own_trail: Trail = None if trail is None else []
        x = runs.x.fetch()
        after = self._restarted(runs, x + _nudges(lengths)[tries], own_trail, ceiling)
        promising = saddle | (after.value < runs.value - runs.value_error)
        after[promising] = self._settled(after[promising], own_trail)

        converged = after.status == Status.CONVERGED
        margin = runs.value_error + np.where(converged & promising, after.value_error, 0)
        # In units that hide the gain, a minimum is still better than a saddle of equal value.
        freed = converged & saddle & (after.kind == Kind.STRICT)
        better = promising & (after.value < runs.value + np.where(freed, margin, -margin))
        # A "saddle" that draws the run back has a kink, which its Hessian cannot see.
        moved = np.linalg.norm(((after.x.fetch() - x) / lengths).reshape(len(runs), -1), axis=1)
        runs.kind[saddle & ~better & (moved < _NUDGE_LENGTH / 100)] = Kind.UNCHECKED
        if trail is not None and own_trail:
            steps = Steps.concatenate(own_trail)
            trail.append(steps[np.isin(steps.number, runs.number[better])])
        runs[better] = after[better]
        return runs, better

    def _one_for_each(self, coarse: Judged, labels: Ints, trail: Trail) -> Judged:
        """A run shares its group's end if that is strict, and within 0.01 of where both paused."""

        def resume(runs: Judged, x: Floats) -> Judged:
            return self.finish(self._restarted(runs, x, trail), trail)

        firsts = coarse[least_in_each(labels, coarse.number)]
        ends = resume(firsts, x := firsts.x.fetch())
        moved = np.abs((ends.x.fetch() - x) / self.lengths).reshape(len(x), -1).max(axis=1)
        strict = (ends.status == Status.CONVERGED) & (ends.kind == Kind.STRICT) & (moved <= 1e-2)
        runs = ends[labels]
        close = coarse.stationarity <= 1e-2 * self.lengths.min() * runs.curvature
        alone = ~(strict[labels] & close) & (runs.number != coarse.number)
        steps = runs.steps + coarse.steps - firsts.steps[labels]
        runs.number, runs.steps = coarse.number, np.minimum(steps, self.judge.stopping.max_steps)
        if alone.any():
            runs[alone] = resume(coarse[alone], coarse.x[alone].fetch())
        return runs


def _may_be_an_inflection(runs: Judged) -> Bools:
    return np.asarray((runs.kind == Kind.FLAT) & ~runs.clear)


def _nudges(lengths: Floats) -> Floats:
    """Fixed random moves, each followed by its opposite."""
    ways = np.random.default_rng(0).normal(size=(_NUDGES // 2, 1, lengths.size))
    ways *= _NUDGE_LENGTH / np.linalg.norm(ways, axis=-1, keepdims=True)
    return np.asarray((ways * [[1], [-1]]).reshape(-1, *lengths.shape) * lengths)
