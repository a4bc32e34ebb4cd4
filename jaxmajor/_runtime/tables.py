"""What goes into a `Runner` and what comes out, with a row for each run."""

import dataclasses
from typing import Any, NamedTuple, Self, TypeAlias

import numpy as np

from jaxmajor._manifolds import Manifold
from jaxmajor._manifolds.points import random_points, streams_at
from jaxmajor._runtime import lanes
from jaxmajor._types import Columns, Floats, Ints


class Starts(NamedTuple):
    number: Ints
    """What the caller knows the run by."""
    case: Ints
    ordinal: Ints
    """A row of `given`, or beyond those the number of a random start."""
    given: Floats
    key: int = 0
    steps: Any = 0
    """Steps already taken, for runs that are being continued."""
    threshold: Any = 0.0
    """The v at which each run pauses. This and `steps` may be one number for all."""

    @classmethod
    def numbered(cls, numbers: Ints, cases: int, given: Floats, key: int = 0) -> Self:
        """Run n is start n // cases of case n % cases."""
        ordinal, case = (
            np.divmod(numbers, cases) if cases > 1 else (numbers, np.zeros_like(numbers))
        )
        return cls(numbers, case, ordinal, given, key)

    @classmethod
    def at(cls, x: Floats, case: Ints) -> Self:
        return cls(np.arange(len(x)), case, np.arange(len(x)), x)

    def streams(self, rows: Ints) -> Any:
        """The seeds of random starts, which depend on the key, the case and the ordinal alone."""
        case, ordinal = (column[rows].astype(np.uint64) for column in (self.case, self.ordinal))
        return streams_at(self.key, case << 32 | ordinal)

    def points(self, source: Manifold, rows: Ints, dtype: Any = float) -> Any:
        """The matrices of these rows. Those that are not given are drawn from `source`."""
        ordinal, x = self.ordinal[rows], np.empty((len(rows), *source.shape), dtype)
        drawn = ordinal >= len(self.given)
        x[~drawn] = self.given[ordinal[~drawn]]
        if drawn.any():
            x[drawn] = random_points(source, self.streams(rows[drawn]), dtype)
        return x


@dataclasses.dataclass(eq=False)
class RunBatch(Columns):
    """Some runs, with values to minimise."""

    number: Ints
    case: Ints
    status: Ints
    steps: Ints
    value: Floats
    stationarity: Floats
    x: Floats
    latest: Floats
    """The value and stationarity after the last step, which need not have been the best."""

    @staticmethod
    def from_log(number: Ints, case: Ints, entries: Any, shape: tuple[int, ...]) -> "RunBatch":
        """From entries of the loop's log, for points of this shape."""
        return RunBatch(
            number=number,
            case=case,
            status=entries[:, lanes.STATUS].astype(np.int8),
            steps=entries[:, lanes.STEPS].astype(np.int32),
            value=entries[:, lanes.VALUE].astype(float),
            stationarity=entries[:, lanes.STATIONARITY].astype(float),
            x=entries[:, lanes.X].astype(float).reshape(-1, *shape),
            latest=entries[:, lanes.LATEST].astype(float),
        )

    def rescale(self, unit: Floats) -> None:
        """Multiply the objective of each run by its `unit`."""
        self.value *= unit
        self.stationarity *= unit
        self.latest *= unit[:, None]

    def restarts(self, x: Floats) -> Starts:
        """The same runs, to go on from x."""
        return Starts(self.number, self.case, np.arange(len(x)), x, steps=self.steps)


@dataclasses.dataclass(eq=False)
class BoxedRuns(Columns):
    """Runs that paused as converged inside one of the caller's `Boxes`. They have no matrix."""

    number: Ints
    box: Ints
    steps: Ints
    value: Floats
    stationarity: Floats


class Paused(NamedTuple):
    runs: RunBatch
    boxed: BoxedRuns


Trail: TypeAlias = list[RunBatch] | None
"""A list that is given the steps taken, without their matrices, or None."""
