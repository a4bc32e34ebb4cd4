"""Which runs come next, as a function of the log alone. So a search can go on from its log."""

import dataclasses
import functools
import math

import numpy as np

from jaxmajor._linalg import orthonormal_basis
from jaxmajor._loop import Starts, Status
from jaxmajor._manifolds import Manifold, Oblique, Packed
from jaxmajor._manifolds.manifolds import viewed
from jaxmajor._manifolds.points import nearest_points, projected_starts, typical_lengths
from jaxmajor._messages import option
from jaxmajor._search.log import Summary
from jaxmajor._search.options import MAX_STARTS, USUAL_STARTS, Options
from jaxmajor._search.task import Task
from jaxmajor._types import Bools, Floats, Ints
from jaxmajor._verdict.sharing import ranks

AUTO_STARTS = tuple(200 * 2**doublings for doublings in range(8))
_AUTO_HITS, _AUTO_UNSEEN = 10, 0.01
_MAX_RUNS_WITH_HISTORY = 10_000
_SMALL_WORK = 50_000
"""Up to this `Runner.work`, the usual 100 starts take about as long as to compile one gradient."""
_FEWEST_STARTS = 4
_SURE_HITS = 3
"""A best optimum that fewer starts have reached is probably not the best that there is."""
_HOPS_AT_ONCE = 100
_STEPS_WITH_HOPS = 270_000
"""The default's budget for a small problem, with its starts."""
_HOPS_IN_VAIN = 1000
"""The default gives up once so many have found nothing better."""
_LINEAGES = 4
"""The runs of a case are dealt to so many, each of which hops from its own optima. A single one
would stay in the first funnel that it found."""
_PARENTS = 6
"""A hop begins from one of the so many best of its lineage."""
_WORN = 3
"""An optimum that so many runs have reached gives way to the next, so that a funnel fills up."""
_MOST_KEPT, _ENTRIES_KEPT = 1000, 2**20
"""Of the optima that hops may begin from: for each case, and the entries of all their matrices."""
_NOISE = 0.25, 2.0
"""The range of a hop's noise in length, as a share of the point's."""
_MOST_TURNED, _MOST_RELOCATED = 8, 4


@dataclasses.dataclass(frozen=True)
class Rounds:
    task: Task
    options: Options

    @property
    def usual_runs(self) -> int:
        """How many to lay the loop out for."""
        return max(self.counts(0)[0], min(self.options.hops or 0, _HOPS_AT_ONCE)) * self.task.cases

    @property
    def may_hop(self) -> bool:
        options = self.options
        return (
            options.starts is None and not self.is_solved
            if options.hops is None
            else options.hops > 0
        )

    @property
    def kept(self) -> int:
        """How many optima of each case need their matrices."""
        room = _ENTRIES_KEPT // (self.task.cases * math.prod(self.task.manifold.shape))
        for_hops = int(np.clip(room, _LINEAGES * _PARENTS, _MOST_KEPT))
        return max(self.options.max_optima, for_hops * self.may_hop)

    def starts(self, numbers: Ints) -> Starts:
        """Run n is start n // cases of case n % cases."""
        if self.is_solved:
            return Starts(numbers, numbers, numbers, self.given)
        cases = self.task.cases
        ordinal, case = np.divmod(numbers, cases) if cases > 1 else (numbers, 0 * numbers)
        return Starts(numbers, case, ordinal, self.given, self.options.key)

    @functools.cached_property
    def given(self) -> Floats:
        """The starts that are not random."""
        task, starts = self.task, self.options.starts
        if task.solutions is not None and self.is_solved:
            return task.solutions
        if isinstance(starts, np.ndarray):
            return projected_starts(task.manifold, starts)
        return np.empty((0, *task.manifold.shape)) if task.good_starts is None else task.good_starts

    @property
    def is_solved(self) -> bool:
        """Whether one run from a closed form replaces the starts."""
        return self.options.starts is None and self.task.solutions is not None

    def counts(self, work: float) -> tuple[int, ...]:
        """The starts for each case by the end of each round. The later ones may not be needed."""
        starts, cases, history = self.options.starts, self.task.cases, self.options.history
        most = (_MAX_RUNS_WITH_HISTORY if history else MAX_STARTS) // cases
        if self.is_solved:
            counts: tuple[int, ...] = (1,)
        elif starts is None:
            # The first round should take as long as a small problem's, which gains more by lanes.
            share = 1 if work <= _SMALL_WORK else _SMALL_WORK / (1.5 * work)
            affordable = int(USUAL_STARTS * share)
            fewest = max(_FEWEST_STARTS, len(self.given) + 3)
            counts = tuple(sorted({max(affordable, fewest), max(USUAL_STARTS, fewest)}))
        elif isinstance(starts, str):
            counts = tuple(n for n in AUTO_STARTS if n <= most) or AUTO_STARTS[:1]
        else:
            counts = (starts if isinstance(starts, int) else len(self.given),)
        if counts[-1] > most:
            raise ValueError(
                f"{option('starts', f'{counts[-1]:,}')} is beyond the limit of {most:,}"
                + " with history=True" * history
                + f" for each of {cases:,} matrices" * (cases > 1)
                + "; use fewer"
            )
        return counts

    def suffice(self, summary: Summary) -> bool:
        """Whether the starts so far do, for every case."""
        groups, counts = summary.groups, summary.counts
        starts = counts.sum() / self.task.cases
        converged, hits = groups.status == Status.CONVERGED, counts[summary.best]
        if self.options.starts is None:  # All agree.
            return bool(converged.all() and hits.min() == starts)
        lone = np.bincount(groups.case, converged & (counts == 1))
        # The added one stops a short run without singletons from passing for certainty.
        return bool(hits.min() >= _AUTO_HITS and (lone.max() + 1) / starts <= _AUTO_UNSEEN)

    def hops(self, summary: Summary, work: float) -> Starts | None:
        """The next round of them."""
        if not self.may_hop:
            return None
        groups, entries = summary.groups, summary.entries
        case, reached = groups.case[entries.group], np.zeros((len(groups), _LINEAGES), bool)
        order = np.argsort(case, kind="stable")
        reached[entries.group[order], ranks(case[order]) % _LINEAGES] = True
        if not (wanted := self._hops_wanted(summary, np.asarray(reached.all(axis=1)), work)).any():
            return None
        so_far, case, first = (
            np.bincount(case),
            np.repeat(np.arange(len(wanted)), wanted),
            len(case),
        )
        rng = np.random.default_rng([self.options.key, first])
        parents = _parents(summary, reached, case, (so_far[case] + ranks(case)) % _LINEAGES, rng)
        x = disturbed(self.task.manifold, parents, rng)
        return Starts(first + np.arange(len(x)), case, np.arange(len(x)), x)

    def _hops_wanted(self, summary: Summary, agreed: Bools, work: float) -> Ints:
        """For each case. `agreed` says of each group whether every lineage has reached it."""
        groups, entries, options = summary.groups, summary.entries, self.options
        case, is_hop, best = groups.case[entries.group], summary.is_hop, summary.best
        done = np.bincount(case, is_hop).astype(int)
        if options.hops is not None:
            x = summary.x[np.searchsorted(summary.shown, best)].reshape(len(best), -1)
            return np.minimum(options.hops - done, _HOPS_AT_ONCE) * np.isfinite(x).all(axis=1)
        unsure = (groups.status[best] == Status.CONVERGED) & (summary.counts[best] < _SURE_HITS)
        found_at = np.full(len(groups), len(entries))
        np.minimum.at(found_at, entries.group, np.arange(len(entries)))
        in_vain = np.bincount(case, is_hop & (np.arange(len(entries)) > found_at[best][case]))
        # A larger problem gets fewer steps, but its hops may take twice as many as its starts.
        of_starts = np.bincount(case, entries.steps * ~is_hop)
        budget = np.maximum(_STEPS_WITH_HOPS / max(1, work / _SMALL_WORK / 4), 3 * of_starts)
        worthwhile = (np.bincount(case, entries.steps) < budget) & (in_vain < _HOPS_IN_VAIN)
        return _HOPS_AT_ONCE * (unsure & worthwhile & ~agreed[best])


def _parents(
    summary: Summary, reached: Bools, case: Ints, lineage: Ints, rng: np.random.Generator
) -> Floats:
    """For each hop, one of the best that its lineage has `reached`, favouring the better."""
    shown = summary.groups[summary.shown]
    own = reached[summary.shown].T & shown.placed
    worn = np.bincount(summary.entries.group)[summary.shown] >= _WORN
    # Within a case the groups are in order of value, which a stable sort keeps.
    order = np.argsort(3 * shown.case + np.where(own, worn, 2), axis=1, kind="stable")
    choices = np.array([np.bincount(shown.case, each) for each in own]).clip(1, _PARENTS)
    rank = (choices[lineage, case] * rng.random(len(case)) ** 2).astype(int)
    return summary.x[order[lineage, np.searchsorted(shown.case, case) + rank]]


def disturbed(manifold: Manifold, x: Floats, rng: np.random.Generator) -> Floats:
    """A hop from each point of a stack: it rearranges a few columns, or adds noise to all.

    Near a good optimum lie others that share most of its structure, which a random start would
    seldom find. See Wales and Doye (1997), Journal of Physical Chemistry A 101, 5111-5116.
    """
    return nearest_points(manifold, _moved(manifold, x, rng))


def _moved(manifold: Manifold, x: Floats, rng: np.random.Generator) -> Floats:
    if isinstance(manifold, Packed):
        parts, pieces = manifold.parts, manifold.split(x)
        # One part always moves, and each of the others in a third of the hops.
        chosen = rng.random((len(parts), len(x))) < 1 / 3
        chosen[rng.integers(len(parts), size=len(x)), np.arange(len(x))] = True
        each = zip(parts, pieces, chosen, strict=True)
        return manifold.join([_either(own, _moved(part, y, rng), y) for part, y, own in each])
    noisy = x + _noise(manifold, x, rng)
    shape = (own := viewed(manifold)).shape
    if len(shape) < 2 or shape[-1] < 2:
        return noisy
    points = type(own) is Oblique and shape[1] > shape[0]
    rearranged = (_relocated if points else _turned)(x, rng)
    return _either(rng.random(len(x)) < 0.5, rearranged, noisy)


def _noise(manifold: Manifold, x: Floats, rng: np.random.Generator) -> Floats:
    """Near the origin, a point's own length would give next to none."""
    entries = x.reshape(len(x), -1)
    length = np.maximum(np.linalg.norm(entries, axis=1), typical_lengths(manifold).max())
    least, most = np.log(_NOISE)
    size = np.exp(rng.uniform(least, most, len(x))) * length / entries.shape[1] ** 0.5
    return np.asarray(size[:, None] * rng.normal(size=entries.shape)).reshape(x.shape)


def _turned(x: Floats, rng: np.random.Generator) -> Floats:
    """With a few columns rotated at random among themselves."""
    count, k = len(x), x.shape[-1]
    sizes = rng.integers(2, min(k, _MOST_TURNED) + 1, count)
    turns = np.tile(np.eye(k), (count, 1, 1))
    for size in np.unique(sizes):
        rows = np.flatnonzero(sizes == size)
        columns = rng.random((len(rows), k)).argsort(axis=1)[:, :size]
        Q = orthonormal_basis(rng.normal(size=(len(rows), size, size)))
        Q[:, 0] *= np.linalg.det(Q)[:, None]
        turns[rows[:, None, None], columns[:, :, None], columns[:, None]] = Q
    return np.asarray(x @ np.expand_dims(turns, tuple(range(1, x.ndim - 2))))


def _relocated(x: Floats, rng: np.random.Generator) -> Floats:
    """With a few of the points on a sphere put elsewhere. To mix them would mean nothing."""
    turn = rng.random((len(x), x.shape[-1])).argsort(axis=-1)
    moving = turn < rng.integers(1, _MOST_RELOCATED + 1, (len(x), 1))
    return np.where(
        np.expand_dims(moving, tuple(range(1, x.ndim - 1))), rng.normal(size=x.shape), x
    )


def _either(first: np.ndarray, a: Floats, b: Floats) -> Floats:
    return np.where(np.expand_dims(first, tuple(range(1, a.ndim))), a, b)
