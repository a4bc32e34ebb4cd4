"""The value and stationarity of every run after every step."""

import numpy as np

from jaxmajor._search.dispatch import Batch
from jaxmajor._search.results import History
from jaxmajor._types import Ints

MAX_RUNS = 10_000


def history_of(trail: Batch, runs: Ints, sign: float) -> History:
    """The rows of `runs`. Where a run was nudged, the later entry for that step stands."""
    own = trail.take(np.isin(trail.number, runs))
    table = np.full((2, len(runs), own.steps.max() + 1), np.nan)
    table[:, np.searchsorted(runs, own.number), own.steps] = own.latest.T
    return History(value=sign * table[0], stationarity=table[1])
