"""The driver's front door, and the course of a search: rounds of starts, a portion at a time."""

import dataclasses
import itertools
from collections.abc import Callable, Iterator
from typing import TypeVar

import jax
import numpy as np

from jaxmajor._checkpoint import Checkpoint
from jaxmajor._jax.staging import refuses_derivatives
from jaxmajor._kinks import NONSMOOTH, USUALLY_SMOOTH, Kinks
from jaxmajor._loop import Launch, Paused, Runner, Setup, Starts, Status, Trail
from jaxmajor._manifolds.points import typical_lengths, typical_points
from jaxmajor._messages import warn
from jaxmajor._search.devices import device_name
from jaxmajor._search.doubts import (
    Disagreement,
    Doubts,
    SecondOpinion,
    is_invariant,
    require_true_gradient,
)
from jaxmajor._search.finish import Finisher
from jaxmajor._search.log import Log, Summary
from jaxmajor._search.options import (
    Options,
    SearchOptions,
    check_options,
    choose_solver,
)
from jaxmajor._search.outcome import SearchOutcome, outcomes_of
from jaxmajor._search.progress import Progress
from jaxmajor._search.results import Settings
from jaxmajor._search.rounds import Rounds
from jaxmajor._search.task import Symmetry, Task, fingerprinter
from jaxmajor._types import Bools, Floats, Ints
from jaxmajor._verdict.findings import Kind
from jaxmajor._verdict.rule import DEFAULT_RTOL, Stage, Stopping
from jaxmajor._verdict.sharing import Judge, Judged, unjudged

_PORTION_ENTRIES = 2**20
"""The matrices of a portion are all kept until its runs are finished."""
_PORTION_WORK = 2 * 10**8
"""Runs times their `Runner.work`, for a portion that takes a few seconds."""
_R = TypeVar("_R")


def search(task: Task, options: SearchOptions, present: Callable[[SearchOutcome], _R]) -> _R:
    """Search one problem, and return what `present` makes of the outcome."""
    return search_each(task, options, lambda outcomes: present(outcomes[0]))


def search_each(
    task: Task, options: SearchOptions, present: Callable[[list[SearchOutcome]], _R]
) -> _R:
    """Search every case of a task.

    After Ctrl-C, the `KeyboardInterrupt` has a `result` for the starts that had finished,
    or None if a case had none.
    """
    doubts, outcomes = _checked_search(task, options, present)
    doubts.warn(outcomes)
    return present(outcomes)


def search_replicates(task: Task, options: SearchOptions) -> tuple[list[SearchOutcome], Bools]:
    """`search_each` for a study, which counts the cases that would have drawn a warning."""
    doubts, outcomes = _checked_search(task, options, lambda _: None)
    return outcomes, doubts.any_of_each(outcomes)


def _checked_search(
    task: Task, options: SearchOptions, present: Callable[[list[SearchOutcome]], object]
) -> tuple[Doubts, list[SearchOutcome]]:
    current = None
    try:
        checked = check_options(options, task.manifold)
        try:
            return (current := Search(task, checked)).run()
        except Disagreement as fault:
            if checked.plain:
                raise
            # A checkpoint may already hold runs on the function that was wrong.
            again = dataclasses.replace(checked, plain=True, checkpoint=None)
            found = (current := Search(task, again)).run()
            warn(f"{fault.values}, so the search was run again with plain=True")
            return found
    except KeyboardInterrupt as interrupt:
        outcomes = current and current.so_far()
        interrupt.result = present(outcomes) if outcomes else None  # type: ignore[attr-defined]
        raise
    finally:
        if current:
            current.stop()


class Search:
    """One search. Whenever it stops, its log holds all that has finished."""

    def __init__(self, task: Task, options: Options) -> None:
        """The programs begin to compile."""
        self._task, self._options, self._rounds = task, options, Rounds(task, options)
        wanted = task.default_solver if options.solver is None else options.solver
        self._solver, name = choose_solver(wanted, task.kernels)
        self._lengths = typical_lengths(task.manifold)
        fingerprint = fingerprinter(task.manifold, task.symmetry, self._lengths)
        self._stopping = Stopping.of(
            options.rtol, options.atol, options.max_steps, options.precision
        )
        self._settings = _settings(task, options, name, self._stopping, self._rounds.is_solved)
        self._trail: Trail = [] if options.history else None
        self._launches: list[Launch] = []
        self._file: Checkpoint | None = None
        empty = np.zeros((0, *task.manifold.shape))
        self._log = Log(self._rounds.kept, fingerprint.of_places, empty)

        def runner(precision: str) -> Runner:
            setup = Setup(precision, options.devices, options.plain, stepwise=options.history)
            runs, source = self._rounds.usual_runs, task.random_starts or task.manifold
            return Runner(task.minimization, self._solver, runs, setup, source, fingerprint)

        self._runner = runner(options.precision)
        self._coarse = runner("float32") if options.dtype == "mixed" else None
        self._second_opinion = SecondOpinion(self._runner)

    def run(self) -> tuple[Doubts, list[SearchOutcome]]:
        task, options, work = self._task, self._options, self._runner.work
        self._prepare()
        # In a stack, the bar soon tells what it will cost.
        unwarned = task.cases == 1 and options.starts is None and options.progress is not False
        lanes = self._runner.layout.lanes if unwarned else None
        with Progress(options.progress, self._best_so_far, forecast_beyond=lanes) as progress:
            progress.expect(len(self._log))
            progress.advance(len(self._log))
            for count in (counts := self._rounds.counts(work)):
                if (stop := count * task.cases) >= self._log.starts:
                    self._run_round(self._portions(self._log.starts, stop), stop, progress)
                    summary = self._log.summary()
                    if enough := len(counts) == 1 or self._rounds.suffice(summary):
                        break
            while hops := self._rounds.hops(summary, work):
                self._run_round(iter([hops]), len(self._log) + len(hops.case), progress, hops=True)
                summary = self._log.summary()
        outcomes = self._outcomes(summary)
        self._second_opinion.on_the_best(outcomes, task.sign)
        self._save()
        nonsmooth, named = self._runner.operations & NONSMOOTH, options.solver is not None
        return Doubts(
            task, nonsmooth, self._lengths, named, enough or options.starts is None
        ), outcomes

    def so_far(self) -> list[SearchOutcome] | None:
        """After an interruption, from the runs that need no more steps, if every case has one."""
        paused = [runs for launch in self._launches for runs in launch.stop()]
        if len(self._log):
            self._save()
        if paused:
            runs = Judged.concatenate(map(unjudged, paused))
            runs = self._first.judged_only(runs[runs.number >= len(self._log)])
            self._log = self._log.extended(runs, hops=self._hopping)
        if not len(self._log):
            return None
        summary = self._log.summary()
        return self._outcomes(summary) if len(summary.best) == self._task.cases else None

    def stop(self) -> None:
        """Leave no thread running, and no run's matrix on a device."""
        while self._launches:
            self._launches.pop().stop()

    def _prepare(self) -> None:
        """Measure and check the objective, and take up any log that was saved."""
        task, options, runner, stopping = self._task, self._options, self._runner, self._stopping
        at_typical = runner.calibrate(typical_points(task.manifold), otherwise=self._rounds.given)
        self._second_opinion.on_random_points(at_typical)
        require_true_gradient(runner, at_typical, self._lengths)
        self._invariant = is_invariant(task, runner, at_typical)
        stages = stopping.stages(self._solver, rescue=options.solver is None)
        finer = stopping.finer(task.magnification, self._lengths.min())
        self._first = self._last = self._finisher(runner, finer, stages)
        self._last.judge.probe(np.zeros(0, int)).anticipate()
        if self._coarse:  # Float64 is left half of the steps, but needs at most 500.
            self._coarse.calibrate(typical_points(task.manifold), otherwise=self._rounds.given)
            steps = stages[0].last_step - min(stages[0].last_step // 2, 500)
            rtol = max(stopping.rtol, DEFAULT_RTOL["float32"])
            coarse = Stopping.of(rtol, stopping.atol, steps, "float32")
            self._first = self._finisher(
                self._coarse, coarse, [stages[0]._replace(last_step=steps)]
            )
        if options.checkpoint is not None:
            self._file = _checkpoint(task, options, self._settings, runner, at_typical)
            self._log = self._log.restored(self._file.saved)

    def _finisher(self, runner: Runner, stopping: Stopping, stages: list[Stage]) -> Finisher:
        options, nonsmooth, layout = self._options, runner.operations & NONSMOOTH, runner.layout
        # Differences need all the digits of float64.
        quick = layout.is_small and not self._invariant
        accurate = runner.setup.precision == "float64" and not runner.survey.narrowed
        smooth = nonsmooth <= USUALLY_SMOOTH and not refuses_derivatives(runner.prepared)
        judge = Judge(
            runner,
            stopping,
            options.max_optima,
            may_kink=bool(nonsmooth),
            by_differences=quick and accurate and smooth and not options.plain,
            up_to_rotation=self._invariant,
            rotation_counts=Symmetry.ROTATION not in jax.tree.leaves(self._task.symmetry),
        )
        kinks = None
        if nonsmooth and options.solver is None and runner is self._runner:
            stay_near = isinstance(options.starts, np.ndarray)
            kinks = Kinks(runner, options.max_steps, self._lengths, stay_near=stay_near)
        return Finisher(judge, stages, self._lengths, kinks)

    def _run_round(
        self, portions: Iterator[Starts], stop: int, progress: Progress, *, hops: bool = False
    ) -> None:
        """While one portion is being finished, the next is already running."""
        progress.expect(max(0, stop - len(self._log)))
        self._hopping, trail = hops, None if hops else self._trail
        finish = self._last.finish_from_float32 if self._coarse else self._last.finish
        ahead = self._runner.layout.workers > 1
        while True:
            for starts in itertools.islice(portions, 1 + ahead - len(self._launches)):
                self._launches.append(self._first.launch(starts, trail))
            if not self._launches:
                return
            paused = self._launches[0].result(lambda runs: progress.reach(len(self._log) + runs))
            self._log = self._log.extended(finish(unjudged(paused), trail), hops=hops)
            del self._launches[0]
            progress.reach(len(self._log), finished=True)
            if self._file and self._file.is_due:
                self._save()

    def _portions(self, first: int, stop: int) -> Iterator[Starts]:
        runner, layout = self._runner, self._runner.layout
        size = max(_PORTION_ENTRIES // runner.point.size, 8 * layout.lanes)
        if layout.on_accelerator:  # A full leg for each worker.
            size = layout.capacity * layout.lanes // layout.width
        elif self._options.checkpoint is not None:
            size = int(np.clip(_PORTION_WORK // runner.work, layout.lanes, size))
        for number in range(first, stop, size):
            yield self._rounds.starts(np.arange(number, min(number + size, stop)))

    def _save(self) -> None:
        if self._file:
            self._file.save(self._log.as_arrays())

    def _outcomes(self, summary: Summary) -> list[SearchOutcome]:
        kinks, sign = self._last.kinks, self._task.sign
        exact = kinks if kinks and (summary.groups.kind == Kind.KINK).any() else self._runner

        def values_at(x: Floats, case: Ints | None = None) -> Floats:
            return sign * exact.values(x, np.zeros(len(x), int) if case is None else case)

        most, scales = self._options.max_optima, self._runner.scales
        return outcomes_of(summary, most, self._trail, self._settings, scales, values_at)

    def _best_so_far(self) -> str:
        if not len(self._log):
            return ""
        groups = self._log.summary().groups
        values, facts = groups.value[groups.status != Status.COLLAPSED], []
        if self._task.cases == 1 and np.isfinite(values).any():
            facts.append(f"best {np.nanmin(values) * self._task.sign:.7g}")
        return ", ".join([*facts, f"optima {np.sum(groups.status == Status.CONVERGED):,}"])


def _settings(
    task: Task, options: Options, solver: str, stopping: Stopping, solved: bool
) -> Settings:
    return Settings(
        maximize=task.maximize,
        solver=solver,
        seed=options.seed,
        rtol=stopping.rtol,
        atol=stopping.atol,
        max_steps=stopping.max_steps,
        dtype=options.dtype,
        device=device_name(options.devices),
        _plain=options.plain,
        _distance=stopping.distance,
        _rescue=options.solver is None,
        _solved=solved,
    )


def _checkpoint(
    task: Task, options: Options, settings: Settings, runner: Runner, at_typical: Paused
) -> Checkpoint:
    """A search may go on with other devices. Its objective is known by its values and slopes."""
    named = "starts", "hops", "rtol", "atol", "max_steps", "dtype", "max_optima"
    numbers = (f"{np.sum(leaf):.9g}" for leaf in jax.tree.leaves(runner.solver))
    call = {name: getattr(options, name) for name in named} | {
        "seed": options.key,
        "solver": [settings.solver, options.solver is None, *numbers],
        "problem": [str(task.manifold), str(task.symmetry), task.maximize, task.cases],
    }
    witness = np.array([at_typical.value, at_typical.stationarity])
    return Checkpoint(options.checkpoint, call, witness)
