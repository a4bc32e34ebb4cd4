"""The verdict on many runs from the Hessians of a few.

Runs of equal value are at one optimum, or at copies of it under the objective's symmetry, and
so share its curvatures. One of them is looked at, and the others are within v / curvature.
"""

from typing import Any

import numpy as np

from jaxmajor._base.types import Bools, Ints
from jaxmajor._search import grouping
from jaxmajor._search.curvature import FINDINGS
from jaxmajor._search.engine import Engine


def judge(engine: Engine, runs: Any, tolerance: float, wanted: Bools, most: int) -> Any:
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
