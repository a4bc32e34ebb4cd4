"""The record of a search: a few numbers for every run, and matrices for the best optima alone.

Two runs are at one optimum if their values and their fingerprints agree within their errors. Each
portion of runs is grouped so as it comes, and a group keeps only the hull of its members. Grouping
those hulls again gives what grouping all the runs at once would.
"""

import dataclasses
from typing import Any, NamedTuple, Self

import numpy as np

from jaxmajor._loop import Status
from jaxmajor._types import Bools, Columns, Floats, Ints
from jaxmajor._verdict.findings import Kind
from jaxmajor._verdict.sharing import Judged, clusters, each_group, least_in_each, ranks

_ANYWHERE = 1e30
"""In place of a fingerprint that means nothing."""


@dataclasses.dataclass(eq=False)
class Entries(Columns):
    """A row for each run."""

    number: Ints
    steps: Ints
    value: Floats
    stationarity: Floats
    group: Ints


@dataclasses.dataclass(eq=False)
class Groups(Columns):
    """Runs of one case and status. If those are `placed`, they are at one optimum too."""

    case: Ints
    status: Ints
    kind: Ints
    value: Floats
    """This and the kind are those of the best run."""
    value_error: Floats
    """The largest."""
    bounds: Floats
    """The lowest and the highest that the value may be."""
    lows: Any
    highs: Any
    """The same for each measure of the fingerprint."""

    @property
    def placed(self) -> Bools:
        """Whether the runs ended at a point that is worth listing: an optimum, or a jump."""
        return np.asarray((self.status == Status.CONVERGED) | (self.kind == Kind.STALLED))

    def merged(self) -> tuple[Self, Ints, Ints]:
        """The distinct groups, which of them each row is in, and the best row of each.

        They are in order of case and then of value, with those not `placed` last.
        """
        jumps = self.kind == Kind.STALLED
        labels: Ints = (self.case * 2 + ~self.placed) * len(Status) + self.status
        labels = clusters(labels, *self.bounds.T)
        for low, high in zip(self.lows.T, self.highs.T, strict=True):
            labels = clusters(labels, low, high)
        best = least_in_each(labels, self.value)
        if jumps.any():  # They take their places among the optima, and lose any tie.
            value = np.where(self.placed, self.value + jumps * 1e-9 * np.abs(self.value), np.inf)
            order = np.lexsort((value[best], self.case[best]))
            labels, best = np.argsort(order)[labels], best[order]
        found = self[best]
        found.value_error = each_group(np.fmax, labels, self.value_error)
        for own, column, function in [
            (found.bounds[:, :1], self.bounds[:, :1], np.minimum),
            (found.bounds[:, 1:], self.bounds[:, 1:], np.maximum),
            (found.lows, self.lows, np.minimum),
            (found.highs, self.highs, np.maximum),
        ]:
            for j, each in enumerate(column.T):
                own[:, j] = each_group(function, labels, each)
        return found, labels, best

    def listed(self, most: int) -> Ints:
        """Of merged groups: those that a result may show, which need their matrices."""
        return np.flatnonzero((ranks(self.case) < most) | ~self.placed)


_TABLES: dict[str, Any] = {"entries": Entries, "groups": Groups, "kept": Groups}


class Summary(NamedTuple):
    entries: Entries
    """In order of number. Their groups are rows of `groups`."""
    groups: Groups
    shown: Ints
    x: Floats
    """The matrix of each of the groups that are `shown`."""
    is_hop: Bools
    """For each entry."""
    counts: Ints
    """The starts in each group."""

    @property
    def best(self) -> Ints:
        """The first group of each case."""
        return np.flatnonzero(np.diff(self.groups.case, prepend=-1))


class Log(NamedTuple):
    """It is a value, made of arrays. Runs are numbered in order, and values are minimised."""

    most: int
    """How many optima of each case keep their matrices."""
    of_places: bool
    """See `Fingerprint`."""
    x: Floats
    entries: tuple[Entries, ...] = ()
    groups: tuple[Groups, ...] = ()
    """These two have a table for each portion. Groups are numbered through all of them."""
    kept: Groups | None = None
    kept_numbers: Ints = np.zeros(0, int)
    """The groups that have a matrix in `x`."""
    starts: int = 0
    """The runs after so many are hops."""

    def __len__(self) -> int:
        return sum(map(len, self.entries))

    def extended(self, runs: Judged, *, hops: bool) -> "Log":
        """With these finished runs too."""
        if not len(runs):
            return self
        groups, labels, best = _each_alone(runs, self.of_places).merged()
        first, listed = sum(map(len, self.groups)), groups.listed(self.most)
        entries = Entries(runs.number, runs.steps, runs.value, runs.stationarity, first + labels)
        kept = Groups.concatenate([*filter(None, [self.kept]), groups[listed]])
        numbers = np.concatenate([self.kept_numbers, first + listed])
        x = np.concatenate([self.x, runs.x[best[listed]].fetch()])
        if self.kept is not None:
            merged, _, best = kept.merged()
            best = np.sort(best[merged.listed(self.most)])
            kept, numbers, x = kept[best], numbers[best], x[best]
        both = (*self.entries, entries), (*self.groups, groups)
        return Log(
            self.most, self.of_places, x, *both, kept, numbers, self.starts + len(runs) * (not hops)
        )

    def summary(self) -> Summary:
        assert self.kept is not None
        groups, labels, _ = Groups.concatenate(self.groups).merged()
        entries = Entries.concatenate(self.entries)
        entries.group = labels[entries.group]
        shown, own = np.unique(labels[self.kept_numbers], return_inverse=True)
        best = least_in_each(own, self.kept.value)
        listed = np.isin(shown, groups.listed(self.most))
        is_hop = np.arange(len(entries)) >= self.starts
        counts = np.bincount(entries.group[: self.starts], minlength=len(groups))
        return Summary(entries, groups, shown[listed], self.x[best[listed]], is_hop, counts)

    def as_arrays(self) -> dict[str, Any]:
        if self.kept is None:
            return {}
        tables = Entries.concatenate(self.entries), Groups.concatenate(self.groups), self.kept
        arrays = {"x": self.x, "kept_numbers": self.kept_numbers, "starts": self.starts}
        for name, table in zip(_TABLES, tables, strict=True):
            arrays |= {f"{name}.{column}": values for column, values in vars(table).items()}
        return arrays

    def restored(self, arrays: dict[str, Any]) -> "Log":
        """From `as_arrays`."""
        if not arrays:
            return self
        entries, groups, kept = (
            table(
                **{
                    field.name: arrays[f"{name}.{field.name}"]
                    for field in dataclasses.fields(table)
                }
            )
            for name, table in _TABLES.items()
        )
        rest = kept, arrays["kept_numbers"], int(arrays["starts"])
        return Log(self.most, self.of_places, arrays["x"], (entries,), (groups,), *rest)


def _each_alone(runs: Judged, of_places: bool) -> Groups:
    alone = Groups(runs.case, runs.status, runs.kind, runs.value, runs.value_error, *[None] * 3)  # type: ignore[arg-type]
    placed, measures = alone.placed, runs.fingerprint
    with np.errstate(all="ignore"):
        # A measure moves by a few times as much as the point. Where the values must agree too,
        # generosity costs nothing. And the measures are kept in float32.
        error = 5 * np.fmin(runs.distance, 1) + (1e-5 + 5 * runs.blur if of_places else 2.5e-3)
        error = error.astype(np.float32)[:, None] + np.float32(1e-6) * np.abs(measures)
        alone.bounds = np.array([runs.value - runs.value_error, runs.value + runs.value_error]).T
        alone.lows, alone.highs = measures - error, measures + error
    alone.bounds[~placed] = 0
    anywhere = ~placed | (of_places & np.isinf(runs.blur))
    alone.lows[anywhere] = alone.highs[anywhere] = _ANYWHERE
    return alone
