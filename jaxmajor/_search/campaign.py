"""The course of a search: run the starts, finish in float64, and move off saddles."""

from typing import Any

import numpy as np

from jaxmajor._base.types import Floats, Ints
from jaxmajor._search import grouping, history
from jaxmajor._search.choosing import choose_solver
from jaxmajor._search.dispatch import Batch, join
from jaxmajor._search.engine import Engine
from jaxmajor._search.ledger import Groups, Ledger
from jaxmajor._search.options import DEFAULT_RTOL, MAX_STARTS, Options
from jaxmajor._search.progress import Progress
from jaxmajor._search.run import Limits, Status
from jaxmajor._search.starts import nearest_points, numbered_starts, starts_at
from jaxmajor._search.task import Task

AUTO_STARTS = tuple(200 * 2**doublings for doublings in range(8))
_AUTO_HITS, _AUTO_UNSEEN = 10, 0.01
_NUDGES, _NUDGE_LENGTH = 5, 0.01


class Campaign:
    """One search. Whenever it stops, `ledger` holds all that has finished."""

    def __init__(self, task: Task, options: Options) -> None:
        self.task, self.options = task, options
        explicit = isinstance(options.starts, np.ndarray)
        self._given = (
            nearest_points(task.manifold, options.starts) if explicit else task.good_starts
        )
        self._rounds = _rounds(task, options)
        wanted = task.default_solver if options.solver is None else options.solver
        solver, self.solver_name = choose_solver(wanted, task.kernels)
        precisions = ["float32", "float64"] if options.dtype == "mixed" else [options.dtype]
        self._engines = [Engine(task, solver, options, precision) for precision in precisions]
        self.engine = self._engines[-1]
        rtol = DEFAULT_RTOL[self.engine.precision] if options.rtol is None else options.rtol
        self.limits = Limits(rtol, options.atol, options.max_steps)
        self.ledger = Ledger(task, options.max_optima)
        self.trail = history.Trail() if options.history else None
        self.least_curvature: dict[int, float] = {}
        """For each leader that has been checked."""
        self.settled = not isinstance(options.starts, str)
        """Whether the starts are enough, which only "auto" has to find out."""

    def conduct(self) -> Groups:
        for engine in self._engines:
            engine.calibrate(self._given)
        self.ledger.scales = self.engine.scales
        progress = Progress(self.options.progress, self._summary)
        try:
            for first, stop in zip((0, *self._rounds), self._rounds, strict=False):
                self._run_starts(first, stop, progress)
                groups = self.ledger.group(self.ledger.finished())
                if self.options.dtype == "mixed":
                    groups = self._finish_in_float64(groups)
                groups = self._leave_saddles(groups)
                self.settled = self.settled or self._has_seen_enough(groups, stop)
                if self.settled:
                    break
        finally:
            progress.close()
        return groups

    def _run_starts(self, first: int, stop: int, progress: Progress) -> None:
        engine, limits = self._engines[0], self.limits
        if engine is not self.engine:
            spare_steps = min(limits.max_steps // 2, 500)
            rtol = max(limits.rtol, DEFAULT_RTOL[engine.precision])
            limits = Limits(rtol, limits.atol, limits.max_steps - spare_steps)
        starts = numbered_starts(self.task, first, stop, self._given, self.options.key)
        self.ledger.reserve(len(starts.case))
        progress.expect(len(starts.case))
        for batch in engine.run(starts, limits, stepwise=self.trail is not None):
            batch = batch._replace(number=batch.number + first * self.ledger.cases)
            if self.trail is not None:
                self.trail.add(batch)
                batch = batch.take(batch.status >= 0)
            if len(batch.number):
                self.ledger.record(batch, engine.eps)
            progress.advance(len(batch.number))

    def _finish_in_float64(self, groups: Groups) -> Groups:
        rows = self.ledger.table[groups.leaders]
        rough = (rows["eps"] > self.engine.eps) & (rows["status"] <= Status.OUT_OF_STEPS)
        return self._continue(groups, np.flatnonzero(rough), groups.x[rough])

    def _leave_saddles(self, groups: Groups) -> Groups:
        for nudges_left in reversed(range(_NUDGES + 1)):
            rows = self.ledger.table[groups.leaders]
            unchecked = ~np.isin(groups.leaders, list(self.least_curvature))
            new = np.flatnonzero(unchecked & (rows["status"] == Status.CONVERGED))
            if not len(new):
                break
            leaders, rows = groups.leaders[new], rows[new]
            least, direction = self.engine.least_curvature(
                groups.x[new], leaders % self.ledger.cases, rows["stationarity"], self.limits.rtol
            )
            self.least_curvature |= zip(leaders.tolist(), least, strict=True)
            # A start that never moved and looks flat may be a saddle of higher order.
            suspect = (least < -1) | ((least <= 1) & (rows["steps"] == 0))
            stuck = suspect & (rows["steps"] < self.limits.max_steps)
            if not (nudges_left and stuck.any()):
                break
            nudged = groups.x[new[stuck]] + _NUDGE_LENGTH * direction[stuck]
            groups = self._continue(groups, new[stuck], nudged, only_if_better=True)
        return groups

    def _continue(
        self, groups: Groups, chosen: Ints, x: Floats, *, only_if_better: bool = False
    ) -> Groups:
        """Run the chosen leaders on from x. The runs that reached the same optimum follow."""
        if not len(chosen):
            return groups
        ledger, leaders = self.ledger, groups.leaders[chosen]
        before, case = ledger.table[leaders], leaders % ledger.cases
        starts = starts_at(nearest_points(self.task.manifold, x), case, before["steps"])
        seen = join(list(self.engine.run(starts, self.limits, stepwise=self.trail is not None)))
        after = seen.take(seen.status >= 0)
        if only_if_better:
            value, scale = before["value"][after.number], ledger.scales[case[after.number]]
            gap = grouping.value_gap(value, scale, 0, self.engine.eps)
            better = after.value < value - gap
            # A "saddle" that draws the run back has a kink, which its Hessian cannot see.
            for leader in leaders[after.number[~better & (after.status == Status.CONVERGED)]]:
                if self.least_curvature[leader] < -1:
                    self.least_curvature[leader] = np.nan
            after = after.take(better)
        if not len(after.number):
            return groups
        self._adopt(groups, chosen, after)
        if self.trail is not None:
            adopted = seen.take(np.isin(seen.number, after.number))
            self.trail.add(adopted._replace(number=leaders[adopted.number]))
        return ledger.group(ledger.finished())

    def _adopt(self, groups: Groups, chosen: Ints, after: Batch) -> None:
        table, leaders = self.ledger.table, groups.leaders[chosen[after.number]]
        leader_of = np.full(groups.labels.max() + 1, -1)
        leader_of[groups.leader_labels[chosen[after.number]]] = leaders
        led_by = leader_of[groups.labels]
        follows = (led_by >= 0) & (table["status"][groups.runs] == Status.CONVERGED)
        followers, led_by = groups.runs[follows], led_by[follows]
        head_start = table["steps"][followers] - table["steps"][led_by]

        self.ledger.forget_matrices(leaders)
        self.ledger.record(after._replace(number=leaders), self.engine.eps)
        table[followers] = table[led_by]
        steps = table["steps"][followers] + head_start
        table["steps"][followers] = np.minimum(steps, self.limits.max_steps)
        for leader in leaders.tolist():
            self.least_curvature.pop(leader, None)

    def _has_seen_enough(self, groups: Groups, starts: int) -> bool:
        counts, cases = np.bincount(groups.labels), self.ledger.cases
        converged = self.ledger.table["status"][groups.runs] == Status.CONVERGED
        lone = groups.runs[converged & (counts[groups.labels] == 1)]
        # The added one stops a short run without singletons from passing for certainty.
        unseen = (np.bincount(lone % cases, minlength=cases) + 1) / starts
        best = np.searchsorted(groups.leaders % cases, np.arange(cases))
        hits = counts[groups.leader_labels[best]]
        return bool(hits.min() >= _AUTO_HITS and unseen.max() <= _AUTO_UNSEEN)

    def _summary(self) -> str:
        groups = self.ledger.group(self.ledger.finished())
        converged = self.ledger.table["status"][groups.runs] == Status.CONVERGED
        found = f"optima {np.count_nonzero(np.bincount(groups.labels[converged])):,}"
        best = self.ledger.table["value"][groups.leaders[0]] * self.task.sign
        return f"best {best:.7g}, {found}" if self.ledger.cases == 1 else found


def _rounds(task: Task, options: Options) -> tuple[int, ...]:
    """The number of starts for each case by the end of each round."""
    starts: Any = options.starts
    most = (history.MAX_RUNS if options.history else MAX_STARTS) // task.case_count
    if isinstance(starts, str):
        rounds = tuple(n for n in AUTO_STARTS if n <= most) or AUTO_STARTS[:1]
    else:
        rounds = (starts if isinstance(starts, int) else len(starts),)
    if rounds[-1] > most:
        raise ValueError(
            f"starts={rounds[-1]:,} is beyond the limit of {most:,}"
            + " with history=True" * options.history
            + f" for each of {task.case_count:,} matrices" * (task.case_count > 1)
            + "; use fewer"
        )
    return rounds
