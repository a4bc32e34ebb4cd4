"""Moving converged runs off the stationary points that are no optima."""

import math
from typing import Any

import numpy as np

from jaxmajor._search import grouping
from jaxmajor._search.curvature import Shape
from jaxmajor._search.dispatch import Batch, join
from jaxmajor._search.finishing import Finisher
from jaxmajor._search.run import Status
from jaxmajor._search.stopping import DEFAULT_RTOL
from jaxmajor._types import Ints

_NUDGES, _NUDGE_LENGTH = 8, 0.01


def finish(finisher: Finisher, runs: Any) -> Any:
    """Take runs from their first pause to their ends."""
    runs = finisher.settled(runs, finisher.trail)
    if not np.isin(runs["shape"], [Shape.FLAT, Shape.SADDLE]).any():
        return runs
    # A flat point may be an inflection. One run tries either side for all of its value.
    labels = grouping.split(runs["case"], runs["value"], runs["value_error"])
    doubtful, tries = np.zeros(len(runs), bool), np.zeros(len(runs), int)
    flat = np.flatnonzero(runs["shape"] == Shape.FLAT)
    doubtful[flat[np.unique(labels[flat], return_index=True)[1]]] = True
    for _ in range(_NUDGES):
        suspect = (runs["shape"] == Shape.FLAT) & doubtful & (tries < 2)
        suspect |= runs["shape"] == Shape.SADDLE
        able = (runs["status"] == Status.CONVERGED) & (runs["steps"] < finisher.max_steps)
        if not (rows := np.flatnonzero(suspect & able)).size:
            break
        runs[rows], better = _nudged(finisher, runs[rows], tries[rows])
        doubtful |= np.isin(labels, labels[rows[better]])
        tries[rows] = np.where(better, 0, tries[rows] + 1)
    return runs


def _nudged(finisher: Finisher, runs: Any, tries: Ints) -> tuple[Any, Any]:
    """Each run, or what became of it after a nudge if that is better, and which it is."""
    shape, saddle = runs["x"].shape[1:], runs["shape"] == Shape.SADDLE
    ways = np.random.default_rng(0).normal(size=(_NUDGES // 2, 1, math.prod(shape)))
    ways *= _NUDGE_LENGTH / np.linalg.norm(ways, axis=-1, keepdims=True)
    nudges = (ways * [[1], [-1]]).reshape(-1, *shape)[tries]
    # Under a loose tolerance the nudged run would stop at once.
    ceiling = DEFAULT_RTOL[finisher.engine.precision] * finisher.engine.scales[runs["case"]]
    bent = saddle & (runs["curvature"] > 0)
    ceiling[bent] = np.minimum(ceiling, 1e-3 * _NUDGE_LENGTH * runs["curvature"])[bent]
    trail: list[Batch] | None = None if finisher.trail is None else []
    after = finisher.restarted(runs, runs["x"] + nudges, trail, ceiling)
    promising = saddle | (after["value"] < runs["value"] - runs["value_error"])
    after[promising] = finisher.settled(after[promising], trail)

    converged = after["status"] == Status.CONVERGED
    margin = runs["value_error"] + np.where(converged, after["value_error"], 0)
    # In units that hide the gain, a minimum is still better than a saddle of equal value.
    freed = converged & saddle & (after["shape"] == Shape.STRICT)
    better = promising & (after["value"] < runs["value"] + np.where(freed, margin, -margin))
    # A "saddle" that draws the run back has a kink, which its Hessian cannot see.
    moved = np.linalg.norm((after["x"] - runs["x"]).reshape(len(runs), -1), axis=1)
    runs["shape"][saddle & ~better & (moved < _NUDGE_LENGTH / 100)] = Shape.UNCHECKED
    if finisher.trail is not None and trail:
        steps = join(trail)
        finisher.trail.append(steps.take(np.isin(steps.number, runs["number"][better])))
    runs[better] = after[better]
    return runs, better
