"""The record of a search: scalars for every run, matrices only for the best distinct optima."""

from typing import Any, NamedTuple

import numpy as np

from jaxmajor._search import grouping
from jaxmajor._search.run import IDLE, Status
from jaxmajor._search.task import Task
from jaxmajor._types import Floats, Ints

_SCALARS = [
    *[("value", float), ("value_error", float), ("stationarity", float)],
    *[("steps", np.int32), ("status", np.int8), ("shape", np.int8)],
]


class Groups(NamedTuple):
    """Runs grouped by optimum. Those that failed form one group for each case and status."""

    runs: Ints
    labels: Ints
    """For each run its group, in order of case, then status, then value."""
    leaders: Ints
    """The best run of each listed group, in the same order."""
    leader_labels: Ints
    x: Floats
    """The leaders' matrices."""


class Ledger:
    """Run n belongs to case n % cases. Values are the ones minimised."""

    def __init__(self, task: Task, max_optima: int) -> None:
        self._symmetry, self._max_optima = task.symmetry, max_optima
        self.cases = task.case_count
        self.scales: Floats = np.ones(self.cases)
        marks = grouping.fingerprints(task.symmetry, np.zeros((1, *task.manifold.shape))).shape[1]
        self.table = np.zeros(
            0, [*_SCALARS, ("distance", np.float32), ("marks", np.float32, (marks,))]
        )
        self._kept: tuple[Ints, Floats] = np.zeros(0, int), np.zeros((0, *task.manifold.shape))
        self._is_pruned = True

    def reserve(self, runs: int) -> None:
        blank = np.zeros(runs, self.table.dtype)
        blank["status"] = IDLE
        self.table = np.concatenate([self.table, blank])

    def record(self, runs: Any) -> None:
        """Enter the finished runs of a `runs_table`."""
        if not self._is_pruned:
            self.group(self._kept[0])
        rows = np.empty(len(runs), self.table.dtype)
        for field, _ in _SCALARS:
            rows[field] = runs[field]
        rows["distance"] = np.fmin(runs["distance"], 1)
        rows["marks"] = grouping.fingerprints(self._symmetry, runs["x"])
        # In this order, a Ctrl-C in between leaves no finished run without its matrix.
        kept, x = self._kept
        self._kept = np.concatenate([kept, runs["number"]]), np.concatenate([x, runs["x"]])
        self.table[runs["number"]], self._is_pruned = rows, False

    def finished(self) -> Ints:
        return np.flatnonzero(self.table["status"] != IDLE)

    def group(self, runs: Ints) -> Groups:
        """Group `runs`, which include all with a matrix, and keep only the leaders' matrices."""
        runs = np.sort(runs[self.table["status"][runs] != IDLE])
        labels = self._labels(runs)
        kept, x = self._kept
        entered = np.isin(kept, runs)
        kept, x = kept[entered], x[entered]
        kept_labels = labels[np.searchsorted(runs, kept)]
        order = np.lexsort((kept, self.table["value"][kept], kept_labels))
        best = order[np.diff(kept_labels[order], prepend=-1) != 0]
        failed = self.table["status"][kept[best]] != Status.CONVERGED
        listed = best[failed | (grouping.ranks(kept[best] % self.cases) < self._max_optima)]
        self._kept, self._is_pruned = (kept[listed], x[listed]), True
        return Groups(runs, labels, kept[listed], kept_labels[listed], x[listed])

    def _labels(self, runs: Ints) -> Ints:
        rows = self.table[runs]
        converged = rows["status"] == Status.CONVERGED
        labels = runs % self.cases * len(Status) + rows["status"]
        value, error = np.where(converged, [rows["value"], rows["value_error"]], 0)
        labels = grouping.split(labels, value, error)
        error = grouping.fingerprint_error(rows["distance"])
        for mark in np.where(converged, rows["marks"].T, 0):
            if np.ptp(mark) > 2 * error.min():
                labels = grouping.split(labels, mark, error)
        several = rows["marks"].size and labels.max() >= self.cases
        return self._with_copies_merged(runs, labels) if several else labels

    def _with_copies_merged(self, runs: Ints, labels: Ints) -> Ints:
        """Cancellation can give copies of one matrix values that differ by more than expected."""
        first = np.empty(labels.max() + 1, int)
        first[labels] = runs
        rows, case = self.table[first], first % self.cases
        converged = rows["status"] == Status.CONVERGED
        copies = np.where(converged, case, -1 - np.arange(len(first)))
        cancelled = 1e3 * np.finfo(float).eps * self.scales[case]
        copies = grouping.split(copies, np.where(converged, rows["value"], 0), cancelled)
        for mark in np.where(converged, rows["marks"].T, 0):
            copies = grouping.split(copies, mark, np.full(len(first), 1e-5))
        _, earliest, copies = np.unique(copies, return_index=True, return_inverse=True)
        return np.unique(earliest[copies], return_inverse=True)[1][labels]
