"""The course of a search: rounds of starts, finished a portion at a time."""

import math
from typing import Any

import numpy as np

from jaxmajor._search import history
from jaxmajor._search.choosing import choose_solver
from jaxmajor._search.dispatch import Batch
from jaxmajor._search.engine import Engine
from jaxmajor._search.finishing import Finisher, Stage, stages_for
from jaxmajor._search.ledger import Groups, Ledger
from jaxmajor._search.mixed import finish_in_float64
from jaxmajor._search.nudging import finish
from jaxmajor._search.options import MAX_STARTS, Options
from jaxmajor._search.progress import Progress
from jaxmajor._search.run import Status
from jaxmajor._search.starts import Starts, nearest_points, numbered_starts
from jaxmajor._search.stopping import DEFAULT_RTOL, Stopping
from jaxmajor._search.task import Task

AUTO_STARTS = tuple(200 * 2**doublings for doublings in range(8))
_AUTO_HITS, _AUTO_UNSEEN = 10, 0.01
_PORTION_ENTRIES = 2**20
"""The matrices of a portion are all kept until its runs are finished."""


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
        self.trail: list[Batch] | None = [] if options.history else None

        def finisher(precision: str, stages: list[Stage], stopping: Stopping) -> Finisher:
            engine = Engine(task, solver, options, precision)
            return Finisher(engine, stages, stopping, options.max_optima, self.trail)

        precision = "float32" if options.dtype == "float32" else "float64"
        self.stopping = Stopping.of(options.rtol, options.atol, options.max_steps, precision)
        stages = stages_for(solver, self.stopping, rescue=options.solver is None)
        stopping = self.stopping.magnified(task.magnification)
        self._beginner = self._finisher = finisher(precision, stages, stopping)
        if options.dtype == "mixed":
            steps = stages[0].last_step - min(stages[0].last_step // 2, 500)
            rtol = max(self.stopping.rtol, DEFAULT_RTOL["float32"])
            rough = Stopping.of(rtol, options.atol, steps, "float32")
            self._beginner = finisher("float32", [Stage(solver, steps)], rough)
        self.engine = self._finisher.engine
        self.ledger = Ledger(task, options.max_optima)
        self._paused: list[Any] = []
        """The runs of the current portion that have reached their first pause."""
        self.settled = not isinstance(options.starts, str)
        """Whether the starts are enough, which only "auto" has to find out."""

    def conduct(self) -> Groups:
        for engine in {self._beginner.engine, self.engine}:
            engine.calibrate(self._given)
        self.ledger.scales = self.engine.scales
        size = max(_PORTION_ENTRIES // math.prod(self.task.manifold.shape), 8 * self.engine.lanes)
        progress = Progress(self.options.progress, self._summary)
        try:
            for first, stop in zip((0, *self._rounds), self._rounds, strict=False):
                starts = numbered_starts(self.task, first, stop, self._given, self.options.key)
                numbers = first * self.ledger.cases + np.arange(len(starts.case))
                self.ledger.reserve(len(numbers))
                progress.expect(len(numbers))
                for rows in (slice(i, i + size) for i in range(0, len(numbers), size)):
                    portion = starts._replace(case=starts.case[rows], ordinal=starts.ordinal[rows])
                    self._run_portion(portion, numbers[rows], progress)
                groups = self.ledger.group(self.ledger.finished())
                self.settled = self.settled or self._has_seen_enough(groups, stop)
                if self.settled:
                    break
        finally:
            progress.close()
        return groups

    def salvage(self) -> None:
        """After an interruption, record the paused runs that need no more steps."""
        if self._paused:
            runs = np.concatenate(self._paused)
            runs = runs[~np.isin(runs["number"], self.ledger.finished())]
            self.ledger.record(self._beginner.judged_only(runs))

    def _run_portion(self, starts: Starts, numbers: Any, progress: Progress) -> None:
        uncounted = len(numbers)
        for runs in self._beginner.begin(starts, numbers):
            self._paused.append(runs)
            # The last one waits, so that the bar is not full while runs are being finished.
            counted = min(int(np.sum(runs["status"] != Status.OUT_OF_STEPS)), uncounted - 1)
            uncounted -= counted
            progress.advance(counted)
        runs = np.concatenate(self._paused)
        runs = runs.take(np.argsort(runs["number"]))
        if self._beginner is self._finisher:
            runs = finish(self._finisher, runs)
        else:
            runs = finish_in_float64(self._finisher, runs, self.task.symmetry)
        self.ledger.record(runs)
        self._paused = []
        progress.advance(uncounted)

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
        finished, facts = self.ledger.finished(), []
        tables = [self.ledger.table[finished], *self._paused]
        values = np.hstack([runs["value"][runs["status"] != Status.COLLAPSED] for runs in tables])
        if self.ledger.cases == 1 and np.isfinite(values).any():
            facts.append(f"best {np.nanmin(values) * self.task.sign:.7g}")
        if len(finished):
            labels = self.ledger.group(finished).labels[tables[0]["status"] == Status.CONVERGED]
            facts.append(f"optima {np.count_nonzero(np.bincount(labels)):,}")
        return ", ".join(facts)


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
