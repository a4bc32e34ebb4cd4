"""Moving converged runs off the stationary points that are no optima."""

import numpy as np

from jaxmajor._runtime import RunBatch, Status, Trail
from jaxmajor._search import grouping
from jaxmajor._search.curvature import Kind
from jaxmajor._search.finishing import Finisher
from jaxmajor._search.judging import JudgedRuns
from jaxmajor._search.stopping import DEFAULT_RTOL
from jaxmajor._types import Bools, Floats, Ints

_NUDGES, _NUDGE_LENGTH = 8, 0.01


def finish(finisher: Finisher, runs: JudgedRuns, trail: Trail) -> JudgedRuns:
    """Take runs from their first pause to their ends."""
    runs = finisher.settled(runs, trail)
    if not ((runs.kind == Kind.FLAT) | (runs.kind == Kind.SADDLE)).any():
        return runs
    # A flat point may be an inflection. One run tries either side for all of its value.
    labels = grouping.split(runs.case, runs.value, runs.value_error)
    doubtful, tries = np.zeros(len(runs), bool), np.zeros(len(runs), int)
    flat = np.flatnonzero(runs.kind == Kind.FLAT)
    doubtful[flat[np.unique(labels[flat], return_index=True)[1]]] = True
    for _ in range(_NUDGES):
        suspect = (runs.kind == Kind.SADDLE) | ((runs.kind == Kind.FLAT) & doubtful & (tries < 2))
        able = (runs.status == Status.CONVERGED) & (runs.steps < finisher.stopping.max_steps)
        if not (rows := np.flatnonzero(suspect & able)).size:
            break
        runs[rows], better = _nudged(finisher, runs[rows], tries[rows], trail)
        doubtful |= np.isin(labels, labels[rows[better]])
        tries[rows] = np.where(better, 0, tries[rows] + 1)
    return runs


def _nudged(
    finisher: Finisher, runs: JudgedRuns, tries: Ints, trail: Trail
) -> tuple[JudgedRuns, Bools]:
    """Each run, or what became of it after a nudge if that is better, and which it is."""
    runner, lengths, saddle = finisher.runner, finisher.lengths, runs.kind == Kind.SADDLE
    # Under a loose tolerance the nudged run would stop at once.
    ceiling = DEFAULT_RTOL[runner.precision] * runner.scales[runs.case]
    bent = saddle & (runs.curvature > 0)
    ceiling[bent] = np.minimum(ceiling, 1e-3 * _NUDGE_LENGTH * lengths.min() * runs.curvature)[bent]
    own_trail: Trail = None if trail is None else []
    after = finisher.restarted(runs, runs.x + _nudges(lengths)[tries], own_trail, ceiling)
    promising = saddle | (after.value < runs.value - runs.value_error)
    after[promising] = finisher.settled(after[promising], own_trail)

    converged = after.status == Status.CONVERGED
    margin = runs.value_error + np.where(converged & promising, after.value_error, 0)
    # In units that hide the gain, a minimum is still better than a saddle of equal value.
    freed = converged & saddle & (after.kind == Kind.STRICT)
    better = promising & (after.value < runs.value + np.where(freed, margin, -margin))
    # A "saddle" that draws the run back has a kink, which its Hessian cannot see.
    moved = np.linalg.norm(((after.x - runs.x) / lengths).reshape(len(runs), -1), axis=1)
    runs.kind[saddle & ~better & (moved < _NUDGE_LENGTH / 100)] = Kind.UNCHECKED
    if trail is not None and own_trail:
        steps = RunBatch.concatenate(own_trail)
        trail.append(steps[np.isin(steps.number, runs.number[better])])
    runs[better] = after[better]
    return runs, better


def _nudges(lengths: Floats) -> Floats:
    """Fixed random moves, each followed by its opposite."""
    ways = np.random.default_rng(0).normal(size=(_NUDGES // 2, 1, lengths.size))
    ways *= _NUDGE_LENGTH / np.linalg.norm(ways, axis=-1, keepdims=True)
    return np.asarray((ways * [[1], [-1]]).reshape(-1, *lengths.shape) * lengths)
