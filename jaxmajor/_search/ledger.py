"""The record of a search: scalars for every run, matrices only for the best distinct optima."""

import math
from typing import NamedTuple

import numpy as np

from jaxmajor._base.types import Floats, Ints
from jaxmajor._search import grouping
from jaxmajor._search.dispatch import Batch
from jaxmajor._search.run import IDLE, Status
from jaxmajor._search.task import Task

_SPARE_ENTRIES = 2**20
"""Matrices pile up to about this many entries before the repeats among them are dropped."""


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
            0,
            [
                *[("value", float), ("stationarity", float), ("steps", np.int32)],
                *[("status", np.int8), ("eps", np.float32), ("marks", np.float32, (marks,))],
            ],
        )
        self._kept: list[tuple[Ints, Floats]] = []
        self._spare = self._room = max(1, _SPARE_ENTRIES // math.prod(task.manifold.shape))

    def reserve(self, runs: int) -> None:
        blank = np.zeros(runs, self.table.dtype)
        blank["status"] = IDLE
        self.table = np.concatenate([self.table, blank])

    def record(self, batch: Batch, eps: float) -> None:
        """Enter finished runs, computed with the rounding unit `eps`."""
        rows = np.empty(len(batch.number), self.table.dtype)
        for field in ("value", "stationarity", "steps", "status"):
            rows[field] = getattr(batch, field)
        rows["eps"], rows["marks"] = eps, grouping.fingerprints(self._symmetry, batch.x)
        # In this order, a Ctrl-C in between leaves no finished run without its matrix.
        self._kept.append((batch.number, batch.x))
        self.table[batch.number] = rows
        self._room -= len(rows)
        if self._room < 0:
            self.group(self._matrices()[0])

    def forget_matrices(self, runs: Ints) -> None:
        """Make way for runs that are about to be recorded again."""
        kept, x = self._matrices()
        others = ~np.isin(kept, runs)
        self._kept = [(kept[others], x[others])]

    def _matrices(self) -> tuple[Ints, Floats]:
        kept, x = map(np.concatenate, zip(*self._kept, strict=True))
        return kept, x

    def finished(self) -> Ints:
        return np.flatnonzero(self.table["status"] != IDLE)

    def group(self, runs: Ints) -> Groups:
        """Group `runs`, which include all with a matrix, and keep only the leaders' matrices."""
        runs = np.sort(runs)
        labels = self._labels(runs)
        kept, x = self._matrices()
        entered = np.isin(kept, runs)
        kept, x = kept[entered], x[entered]
        kept_labels = labels[np.searchsorted(runs, kept)]
        order = np.lexsort((kept, self.table["value"][kept], kept_labels))
        best = order[np.diff(kept_labels[order], prepend=-1) != 0]
        case = kept[best] % self.cases
        listed = best[np.arange(len(best)) - np.searchsorted(case, case) < self._max_optima]
        self._kept = [(kept[listed], x[listed])]
        self._room = self._spare + len(listed)
        return Groups(runs, labels, kept[listed], kept_labels[listed], x[listed])

    def _labels(self, runs: Ints) -> Ints:
        rows, case = self.table[runs], runs % self.cases
        converged = rows["status"] == Status.CONVERGED
        scale = self.scales[case]
        worst = np.zeros(self.cases)
        np.maximum.at(worst, case[converged], rows["stationarity"][converged])
        # A constant objective has a scale of zero, and every run converges at once.
        accuracy = np.divide(worst[case], scale, out=np.ones(len(runs)), where=scale > 0)
        accuracy = np.where(worst[case] == 0, 0, np.minimum(accuracy, 1))
        value = np.where(converged, rows["value"], 0)
        gap = grouping.value_gap(value, scale, accuracy, rows["eps"][converged].max(initial=0))
        labels = grouping.split(case * len(Status) + rows["status"], value, gap)
        for mark in np.where(converged, rows["marks"].T, 0):
            labels = grouping.split(labels, mark, grouping.fingerprint_gap(accuracy))
        return labels
