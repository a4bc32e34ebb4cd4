"""The record of a search: scalars for every run, matrices only for the best distinct optima."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from jaxmajor._runtime import Status
from jaxmajor._search import grouping
from jaxmajor._search.curvature import Kind
from jaxmajor._search.grouping import Fingerprint
from jaxmajor._search.judging import JudgedRuns
from jaxmajor._search.task import Task
from jaxmajor._types import Bools, Columns, Floats, Ints

_UNFINISHED = -1


@dataclasses.dataclass(eq=False)
class Entries(Columns):
    value: Floats
    value_error: Floats
    stationarity: Floats
    steps: Ints
    kind: Ints
    distance: Any
    fingerprint: Any
    status: Ints
    """It is written last, so that after a Ctrl-C every finished run is whole."""

    @property
    def placed(self) -> Bools:
        """Whether the run ended at a point that is worth listing: an optimum, or a jump."""
        return np.asarray((self.status == Status.CONVERGED) | (self.kind == Kind.STALLED))


class Groups(NamedTuple):
    """Runs by optimum. Those that are not `placed` form one group for each case and status."""

    runs: Ints
    labels: Ints
    """For each run its group, in order of case and then of value, with those not `placed` last."""
    representatives: Ints
    """The best run of each listed group, in the same order."""
    representative_labels: Ints
    x: Floats
    """The matrix of each representative."""


class RunLog:
    """Run n belongs to case n % cases. Values are the ones minimised."""

    def __init__(self, task: Task, fingerprint: Fingerprint, max_optima: int) -> None:
        self._fingerprint, self._max_optima = fingerprint, max_optima
        self.cases = task.cases
        self.scales: Floats = np.ones(self.cases)
        self._kept: tuple[Ints, Floats] = np.zeros(0, int), np.zeros((0, *task.manifold.shape))
        self._is_pruned = True
        self.entries = self._blank(0)

    def reserve(self, runs: int) -> None:
        self.entries = Entries.concatenate([self.entries, self._blank(runs)])

    def _blank(self, runs: int) -> Entries:
        measures = self._fingerprint(self._kept[1][:0]).shape[1]
        return Entries(
            value=np.zeros(runs),
            value_error=np.zeros(runs),
            stationarity=np.zeros(runs),
            steps=np.zeros(runs, np.int32),
            kind=np.zeros(runs, np.int8),
            distance=np.zeros(runs, np.float32),
            fingerprint=np.zeros((runs, measures), np.float32),
            status=np.full(runs, _UNFINISHED, np.int8),
        )

    def record(self, runs: JudgedRuns) -> None:
        """Enter finished runs."""
        if not self._is_pruned:
            self.group(self._kept[0])
        with np.errstate(all="ignore"):  # A run that diverged may have any size.
            fingerprint = self._fingerprint(runs.x).astype(np.float32)
        # In this order, a Ctrl-C in between leaves no finished run without its matrix.
        kept, x = self._kept
        self._kept = np.concatenate([kept, runs.number]), np.concatenate([x, runs.x])
        self._is_pruned = False
        self.entries[runs.number] = Entries(
            value=runs.value,
            value_error=runs.value_error,
            stationarity=runs.stationarity,
            steps=runs.steps,
            kind=runs.kind,
            distance=np.fmin(runs.distance, 1),
            fingerprint=fingerprint,
            status=runs.status,
        )

    def finished(self) -> Ints:
        return np.flatnonzero(self.entries.status != _UNFINISHED)

    def group(self, runs: Ints) -> Groups:
        """Group `runs`, which include all with a matrix, and keep the representatives' alone."""
        runs = np.sort(runs[self.entries.status[runs] != _UNFINISHED])
        labels = self._labels(runs)
        kept, x = self._kept
        entered = np.isin(kept, runs)
        kept, x = kept[entered], x[entered]
        kept_labels = labels[np.searchsorted(runs, kept)]
        rows = self.entries[kept]
        order = np.lexsort((kept, rows.value, kept_labels))
        best = order[np.diff(kept_labels[order], prepend=-1) != 0]
        failed = ~rows.placed[best]
        listed = best[failed | (grouping.ranks(kept[best] % self.cases) < self._max_optima)]
        self._kept, self._is_pruned = (kept[listed], x[listed]), True
        return Groups(runs, labels, kept[listed], kept_labels[listed], x[listed])

    def _labels(self, runs: Ints) -> Ints:
        rows = self.entries[runs]
        placed = rows.placed
        labels: Ints = runs % self.cases * len(Status) + rows.status
        value, error = np.where(placed, [rows.value, rows.value_error], 0)
        labels = grouping.split(labels, value, error)
        for measure in np.where(placed, rows.fingerprint.T, 0):
            error = grouping.fingerprint_error(measure, rows.distance)
            if np.ptp(measure) > 2 * error.min():
                labels = grouping.split(labels, measure, error)
        if rows.fingerprint.size and labels.max() >= self.cases:
            labels = self._with_copies_merged(runs, labels)
        stalled = rows.kind == Kind.STALLED
        return self._by_value(runs, rows, labels) if stalled.any() else labels

    def _by_value(self, runs: Ints, rows: Entries, labels: Ints) -> Ints:
        """Groups of stalled runs take their places among the optima, and lose any tie."""
        handicap = np.where(rows.kind == Kind.STALLED, 1e-9 * np.abs(rows.value), 0)
        value = np.where(rows.placed, rows.value + handicap, np.inf)
        first = np.unique(
            labels[np.lexsort((labels, value, runs % self.cases))], return_index=True
        )[1]
        return np.argsort(np.argsort(first))[labels]

    def _with_copies_merged(self, runs: Ints, labels: Ints) -> Ints:
        """Cancellation can give copies of one matrix values that differ by more than expected."""
        first = np.empty(labels.max() + 1, int)
        first[labels] = runs
        rows, case = self.entries[first], first % self.cases
        converged = rows.status == Status.CONVERGED
        copies = np.where(converged, case, -1 - np.arange(len(first)))
        cancelled = 1e3 * np.finfo(float).eps * self.scales[case]
        copies = grouping.split(copies, np.where(converged, rows.value, 0), cancelled)
        for measure in np.where(converged, rows.fingerprint.T, 0):
            copies = grouping.split(copies, measure, np.full(len(first), 1e-5))
        _, earliest, copies = np.unique(copies, return_index=True, return_inverse=True)
        return np.unique(earliest[copies], return_inverse=True)[1][labels]
