"""The value and stationarity of every run after every step."""

import numpy as np

from jaxmajor._base.types import Floats, Ints
from jaxmajor._search.dispatch import Batch
from jaxmajor._search.results import History

MAX_RUNS = 10_000


class Trail:
    def __init__(self) -> None:
        self._entries: list[tuple[Ints, Ints, Floats, Floats]] = []

    def add(self, batch: Batch) -> None:
        self._entries.append((batch.number, batch.steps, batch.value, batch.stationarity))

    def history(self, runs: Ints, sign: float) -> History:
        """The rows of `runs`. Where a run was nudged, the later entry for that step stands."""
        number, steps, value, v = map(np.concatenate, zip(*self._entries, strict=True))
        own = np.isin(number, runs)
        table = np.full((2, len(runs), steps[own].max() + 1), np.nan)
        table[:, np.searchsorted(runs, number[own]), steps[own]] = sign * value[own], v[own]
        return History(value=table[0], stationarity=table[1])
