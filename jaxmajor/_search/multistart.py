"""The course of a search: rounds of starts, finished a portion at a time."""

import math
from collections.abc import Iterator

import numpy as np

from jaxmajor._manifolds.points import probes, projected_starts, typical_lengths
from jaxmajor._messages import option
from jaxmajor._runtime import Lead, Runner, Starts, Status, Trail
from jaxmajor._search.choosing import choose_solver
from jaxmajor._search.curvature import tries_differences
from jaxmajor._search.finishing import Finisher, Stage, stages_for
from jaxmajor._search.forecast import Forecast
from jaxmajor._search.grouping import fingerprinter
from jaxmajor._search.head_start import lead_if_faithful, rough_runner
from jaxmajor._search.judging import JudgedRuns
from jaxmajor._search.mixed import finish_in_float64
from jaxmajor._search.nudging import finish
from jaxmajor._search.options import MAX_STARTS, Options
from jaxmajor._search.progress import Progress
from jaxmajor._search.roughness import ROUGH
from jaxmajor._search.run_log import Groups, KnownOptima, RunLog
from jaxmajor._search.smoothing import Smoothing
from jaxmajor._search.stopping import Stopping
from jaxmajor._search.task import Task
from jaxmajor._types import Floats, Ints

AUTO_STARTS = tuple(200 * 2**doublings for doublings in range(8))
_AUTO_HITS, _AUTO_UNSEEN = 10, 0.01
_MAX_RUNS_WITH_HISTORY = 10_000
_PORTION_ENTRIES = 2**20
"""The matrices of a portion are all kept until its runs are finished."""
_FIRST_PORTION = 8192
"""In a search of over four times as many runs, these show which optima the rest will repeat."""


class MultiStart:
    """One search. Whenever it stops, `log` holds all that has finished.

    Attributes:
        trail: Every step of every run, if the history is wanted.
        lengths: The manifold's `typical_lengths`.
        enough_starts: False if `starts="auto"` would go on.
        at_probes: Once `run` has begun, the objective at the points that gave the scale.
    """

    def __init__(self, task: Task, options: Options) -> None:
        self.task, self.options = task, options
        self._given, self._rounds = _given_starts(task, options), _rounds(task, options)
        wanted = task.default_solver if options.solver is None else options.solver
        solver, self.solver_name = choose_solver(wanted, task.kernels)
        self.trail: Trail = [] if options.history else None
        self.enough_starts = not isinstance(options.starts, str)
        self.lengths = lengths = typical_lengths(task.manifold)

        def finisher(precision: str, stages: list[Stage], stopping: Stopping) -> Finisher:
            runner = Runner(
                task.minimization,
                solver,
                runs=self._rounds[0] * task.cases,
                random_starts=task.random_starts or task.manifold,
                precision=precision,
                devices=options.devices,
                plain=options.plain,
                stepwise=options.history,
                watched=ROUGH if task.direct else (),
                verified=task.direct is not None,
            )
            smooths = options.solver is None and precision == options.precision
            smoothing = Smoothing(task, options, runner, lengths) if smooths else None
            return Finisher(runner, stages, stopping, options.max_optima, lengths, smoothing)

        self.stopping = Stopping.of(
            options.rtol, options.atol, options.max_steps, options.precision
        )
        stages = stages_for(solver, self.stopping, rescue=options.solver is None)
        magnified = self.stopping.magnified(task.magnification).for_length(lengths.min())
        self._beginner = self._finisher = finisher(options.precision, stages, magnified)
        if options.dtype == "mixed":
            rough = self.stopping.rough(stages[0].last_step)
            self._beginner = finisher(
                "float32", [stages[0]._replace(last_step=rough.max_steps)], rough
            )
        self.runner = self._finisher.runner
        self._rough = rough_runner(task, options, solver, self.runner, self._rounds[0] * task.cases)
        self._lead: Lead | None = None
        if not tries_differences(self.runner):
            self.runner.hessians.anticipate()
        self._fingerprint = fingerprinter(task.manifold, task.symmetry, lengths)
        self.log = RunLog(task, self._fingerprint, options.max_optima)
        self._paused: list[JudgedRuns] = []
        """The runs of the current portion that have reached their first pause."""
        self._known: KnownOptima | None = None
        # In a stack, the bar soon tells what it will cost.
        unwarned = task.cases == 1 and not options.starts_given and options.progress is not False
        self._forecast = Forecast(self._beginner.runner, self._rounds[0], wanted=unwarned)

    def run(self) -> Groups:
        points, cases = probes(self.task.manifold), self.log.cases
        if self._beginner is not self._finisher:
            self._beginner.runner.calibrate(points, otherwise=self._given)
        self.at_probes = self.runner.calibrate(points, otherwise=self._given)
        if self._rough:
            self._lead = lead_if_faithful(self._rough, self.runner, self.at_probes, self.stopping)
        self.log.scales = self.runner.scales
        self._forecast.from_calibration()
        size = max(_PORTION_ENTRIES // math.prod(self.task.manifold.shape), 8 * self.runner.lanes)
        with Progress(self.options.progress, self._summary) as progress:
            for starts in self._rounds:
                first, stop = len(self.log.entries), starts * cases
                self.log.reserve(stop - first)
                progress.expect(stop - first)
                if not first and stop > 4 * _FIRST_PORTION and self._can_know_optima():
                    for numbers in _portions(0, first := _FIRST_PORTION, size):
                        self._run_portion(numbers, progress)
                    self._known = self.log.known_optima()
                for numbers in _portions(first, stop, size):
                    self._run_portion(numbers, progress)
                groups = self.log.group(self.log.finished())
                self.enough_starts = self.enough_starts or self._has_seen_enough(groups, starts)
                if self.enough_starts:
                    break
        return groups

    def values_at(self, x: Floats, case: Ints | None = None) -> Floats:
        """See `SearchOutcome`."""
        smoothing = self._finisher.smoothing
        case = np.zeros(len(x), int) if case is None else case
        if smoothing and smoothing.met_a_kink:
            return self.task.sign * smoothing.values_at(x, case)
        return self.task.sign * self.runner.values(x, case)

    def so_far(self) -> Groups | None:
        """After an interruption, the runs that need no more steps, if every case has one."""
        if self._paused:
            runs = JudgedRuns.concatenate(self._paused)
            runs = runs[~np.isin(runs.number, self.log.finished())]
            self.log.record(self._beginner.judged_only(runs))
        finished, cases = self.log.finished(), self.log.cases
        return self.log.group(finished) if len(np.unique(finished % cases)) == cases else None

    def _can_know_optima(self) -> bool:
        return self.log.cases == 1 and self.trail is None and self._beginner is self._finisher

    def _run_portion(self, numbers: Ints, progress: Progress) -> None:
        starts = Starts.numbered(numbers, self.log.cases, self._given, self.options.key)
        uncounted, known = len(numbers), self._known
        boxes = known and known.boxes
        for runs, repeats in self._beginner.begin(starts, self.trail, boxes, self._lead):
            self._paused.append(runs)
            self._forecast.from_runs(runs.steps)
            if known:
                self.log.record_repeats(repeats, known)
            done = len(repeats) + int(np.sum(runs.status != Status.OUT_OF_STEPS))
            # The last one waits, so that the bar is not full while runs are being finished.
            counted = min(done, uncounted - 1)
            uncounted -= counted
            progress.advance(counted)
        runs = JudgedRuns.concatenate(self._paused)
        runs = runs[np.argsort(runs.number)]
        if self._beginner is self._finisher:
            runs = finish(self._finisher, runs, self.trail)
        else:
            runs = finish_in_float64(self._finisher, runs, self._fingerprint, self.trail)
        self.log.record(runs)
        self._paused = []
        progress.advance(uncounted)

    def _has_seen_enough(self, groups: Groups, starts: int) -> bool:
        counts, cases = np.bincount(groups.labels), self.log.cases
        converged = self.log.entries.status[groups.runs] == Status.CONVERGED
        lone = groups.runs[converged & (counts[groups.labels] == 1)]
        # The added one stops a short run without singletons from passing for certainty.
        unseen = (np.bincount(lone % cases, minlength=cases) + 1) / starts
        best = np.searchsorted(groups.representatives % cases, np.arange(cases))
        hits = counts[groups.representative_labels[best]]
        return bool(hits.min() >= _AUTO_HITS and unseen.max() <= _AUTO_UNSEEN)

    def _summary(self) -> str:
        finished, entries, facts = self.log.finished(), self.log.entries, []
        status = entries.status[finished]
        each = [(entries.value[finished], status), *((t.value, t.status) for t in self._paused)]
        values = np.hstack([value[status != Status.COLLAPSED] for value, status in each])
        if self.log.cases == 1 and np.isfinite(values).any():
            facts.append(f"best {np.nanmin(values) * self.task.sign:.7g}")
        if len(finished):
            labels = self.log.group(finished).labels[status == Status.CONVERGED]
            facts.append(f"optima {np.count_nonzero(np.bincount(labels)):,}")
        return ", ".join(facts)


def _portions(first: int, stop: int, size: int) -> Iterator[Ints]:
    return (np.arange(number, min(number + size, stop)) for number in range(first, stop, size))


def _given_starts(task: Task, options: Options) -> Floats:
    if isinstance(options.starts, np.ndarray):
        return projected_starts(task.manifold, options.starts)
    return np.empty((0, *task.manifold.shape)) if task.good_starts is None else task.good_starts


def _rounds(task: Task, options: Options) -> tuple[int, ...]:
    """The number of starts for each case by the end of each round."""
    starts, cases = options.starts, task.cases
    most = (_MAX_RUNS_WITH_HISTORY if options.history else MAX_STARTS) // cases
    if isinstance(starts, str):
        rounds = tuple(n for n in AUTO_STARTS if n <= most) or AUTO_STARTS[:1]
    else:
        rounds = (starts if isinstance(starts, int) else len(starts),)
    if rounds[-1] > most:
        raise ValueError(
            f"{option('starts', f'{rounds[-1]:,}')} is beyond the limit of {most:,}"
            + " with history=True" * options.history
            + f" for each of {cases:,} matrices" * (cases > 1)
            + "; use fewer"
        )
    return rounds
