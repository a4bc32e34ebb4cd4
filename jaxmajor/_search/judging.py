"""The verdict on many runs from the Hessians of a few.

Runs of equal value are at one optimum, or at copies of it under the objective's symmetry, and
so share its curvatures. One of them is looked at, and the others are within v / curvature.
"""

from typing import Any

import numpy as np

from jaxmajor._search import grouping
from jaxmajor._search.curvature import FINDINGS, Shape
from jaxmajor._search.engine import Engine
from jaxmajor._search.run import Status
from jaxmajor._search.stopping import Stopping
from jaxmajor._types import Bools, Ints


def with_verdicts(
    engine: Engine, runs: Any, stopping: Stopping, most: int, by_angles: bool
) -> tuple[Any, Any]:
    """The runs with their verdicts, and which of them could gain from more steps.

    With `by_angles` the solver sweeps, so a run that has stalled has thereby converged.
    """
    status, v = runs["status"], runs["stationarity"]
    scale, paused = engine.scales[runs["case"]], status == Status.CONVERGED
    sound = (status != Status.COLLAPSED) & (status != Status.NOT_FINITE)
    if stopping.distance:
        swept = (status == Status.STALLED) & by_angles
        proven = swept | (paused & (v <= stopping.atol) & (stopping.atol > 0))
        # Most runs at the step limit are plainly not there, and a Hessian may be dear.
        hopeful = (status != Status.OUT_OF_STEPS) | (v <= 1e-3 * (scale + abs(runs["value"])))
        wanted = sound & ~proven & hopeful
    else:
        swept = wanted = np.zeros_like(paused)
        proven = paused | (sound & (v <= stopping.threshold(scale)))

    rows = np.s_[:] if (proven | wanted).all() else proven | wanted
    runs["distance"], runs["value_error"], runs["curvature"] = np.inf, np.nan, 0
    findings = _findings(engine, runs[rows], stopping.distance, wanted[rows], most)
    for name in ("distance", "curvature", "value_error", "shape"):
        runs[name][rows] = findings[name]
    runs["distance"][swept] = np.minimum(runs["distance"][swept], stopping.distance)
    converged = proven | (wanted & (runs["distance"] <= stopping.distance))
    runs["status"] = np.select([converged, paused], [Status.CONVERGED, Status.OUT_OF_STEPS], status)
    _bound_errors(engine, runs, by_gradient=proven & ~swept)
    return runs, sound & ~converged


def _bound_errors(engine: Engine, runs: Any, by_gradient: Any) -> None:
    """Set how far each run's matrix and value may be from those of its optimum."""
    v, scale = runs["stationarity"], engine.scales[runs["case"]]
    guessed = by_gradient & ((runs["shape"] != Shape.STRICT) | np.isinf(runs["distance"]))
    with np.errstate(all="ignore"):
        guess = np.where(v > 0, 100 * v / scale, 0)
        runs["distance"] = np.where(guessed, guess, runs["distance"])
        known = np.isfinite(runs["value_error"]) & ~guessed
        measured = runs["value_error"] + v * np.fmin(runs["distance"], 1)
    measured += 32 * engine.narrowed * (np.abs(runs["value"]) + runs["curvature"])
    runs["value_error"] = np.where(known, measured, engine.generous_value_error(runs))


def _findings(engine: Engine, runs: Any, tolerance: float, wanted: Bools, most: int) -> Any:
    """The `FINDINGS` for rows of a `runs_table`.

    Each `wanted` run gets its distance. The others need only their shape, and only at the
    `most` best values of each case. The distance is inf where it was not measured.
    """
    findings = np.zeros(len(runs), FINDINGS)
    findings["distance"], findings["value_error"] = np.inf, np.nan
    case, value, v = runs["case"], runs["value"], runs["stationarity"]
    near = np.where(wanted, tolerance, np.inf)

    def look_at(rows: Ints) -> Any:
        return engine.find(runs["x"][rows], case[rows], near[rows])

    labels = grouping.split(case, value, engine.generous_value_error(runs))
    # The farthest stands for the others: a quartic valley passes for flat only from its floor.
    order = np.lexsort((-v, labels))
    chosen = order[np.diff(labels[order], prepend=-1) != 0]
    needed = (np.bincount(labels, wanted) > 0) | (grouping.ranks(case[chosen]) < most)
    shared = np.zeros(len(chosen), FINDINGS)
    shared[needed] = look_at(chosen[needed])

    members = np.flatnonzero(needed[labels])
    theirs, representative = shared[labels[members]], chosen[labels[members]]
    with np.errstate(all="ignore"):
        bound = np.where(v[members] > 0, v[members] / theirs["curvature"], 0)
        slack = 2 * theirs["value_error"] + v[representative] ** 2 / theirs["curvature"]
    alike = ~(np.abs(value[members] - value[representative]) > slack)
    # Only a plain minimum gives a bound that is worth having when it fails.
    vouched = (theirs["distance"] <= tolerance) & (bound <= tolerance)
    itself = members == representative
    covered = itself | (alike & (theirs["plain"] | vouched | ~wanted[members]))
    theirs["distance"] = np.where(itself & ~theirs["plain"], theirs["distance"], bound)
    findings[members[covered]] = theirs[covered]

    if not (rest := members[~covered]).size:
        return findings
    rest = rest[np.lexsort((value[rest], case[rest]))]
    rest = rest[wanted[rest] | (grouping.ranks(case[rest]) < most)]
    findings[rest] = look_at(rest)
    return findings
