"""From the ledger of a whole search to what was found for each case."""

import functools
import itertools
from typing import Any

import numpy as np

from jaxmajor._base.types import Floats, Ints
from jaxmajor._search import grouping
from jaxmajor._search.campaign import Campaign
from jaxmajor._search.curvature import kind_of
from jaxmajor._search.engine import Engine
from jaxmajor._search.ledger import Groups
from jaxmajor._search.results import Found, Runs, Settings
from jaxmajor._search.run import Status
from jaxmajor._search.starts import starts_at


def outcomes(campaign: Campaign, groups: Groups) -> list[Found]:
    """The arithmetic is done for all cases at once, since there may be thousands."""
    ledger, sign = campaign.ledger, campaign.task.sign
    order = np.argsort(groups.runs % ledger.cases, kind="stable")
    runs, labels = groups.runs[order], groups.labels[order]
    case, rows = runs % ledger.cases, ledger.table[runs]
    converged = rows["status"] == Status.CONVERGED
    first_labels = np.minimum.reduceat(labels, np.searchsorted(case, np.arange(ledger.cases)))
    columns = {name: rows[name].copy() for name in ("steps", "stationarity", "status")} | {
        "value": sign * rows["value"],
        "optimum": np.where(converged, labels - first_labels[case], -1),
    }
    counts = np.bincount(labels[converged], minlength=labels.max() + 1)
    case_of_label = np.searchsorted(first_labels, np.arange(len(counts)), side="right") - 1
    distinct, lone = (
        np.bincount(case_of_label[chosen], minlength=ledger.cases).tolist()
        for chosen in (counts > 0, counts == 1)
    )
    leaders, leader_counts = groups.leaders.tolist(), counts[groups.leader_labels].tolist()
    leader_values, settings = ledger.table["value"][groups.leaders], _settings(campaign)
    values_at = functools.partial(_values_at, campaign.engine, sign)

    def outcome(i: int, own: slice, led: slice) -> Found:
        starts, scale = own.stop - own.start, float(ledger.scales[i])
        # Groups of failed runs have no count, and come last.
        listed = [j for j in range(led.start, led.stop) if leader_counts[j]]
        shown = slice(led.start, led.start + max(1, len(listed)))
        values = sign * _level_ties(leader_values[shown], scale)
        optima = [
            {
                "value": value,
                "count": leader_counts[j],
                "share": leader_counts[j] / starts,
                "kind": kind_of(campaign.least_curvature.get(leaders[j], np.nan)),
            }
            for j, value in zip(listed, values.tolist(), strict=False)
        ]
        best = float(values[0])
        summary: dict[str, Any] = {
            "value": best,
            "converged": bool(optima),
            "runs": Runs(**{name: column[own] for name, column in columns.items()}),
            "optima_found": distinct[i],
            "unseen": lone[i] / starts if optima else 1.0,
            "history": campaign.trail and campaign.trail.history(runs[own], sign),
            "settings": settings,
            "_value_gap": grouping.value_gap(best, scale, settings.rtol, campaign.engine.eps),
        }
        return Found(groups.x[shown], values, optima, summary, scale, values_at)

    slices = (_slices(each, ledger.cases) for each in (case, groups.leaders % ledger.cases))
    return list(map(outcome, range(ledger.cases), *slices))


def _slices(sorted_cases: Ints, cases: int) -> list[slice]:
    bounds = np.searchsorted(sorted_cases, np.arange(cases + 1)).tolist()
    return list(itertools.starmap(slice, itertools.pairwise(bounds)))


def _settings(campaign: Campaign) -> Settings:
    return Settings(
        maximize=campaign.task.maximize,
        solver=campaign.solver_name,
        seed=campaign.options.seed,
        dtype=campaign.options.dtype,
        **campaign.limits._asdict(),
    )


def _level_ties(values: Floats, scale: float) -> Floats:
    """Tied optima are ordered by their matrices, not by rounding; their values should agree."""
    if len(values) == 1:
        return values
    lowest_to_come = np.minimum.accumulate(values[::-1])[::-1]
    tied = values - lowest_to_come <= 1e-12 * (np.abs(values) + scale)
    return np.where(tied, lowest_to_come, values)


def _values_at(engine: Engine, sign: float, x: Floats, case: Ints | None = None) -> Floats:
    starts = starts_at(x, np.zeros(len(x), int) if case is None else case)
    return sign * engine.evaluate(starts).value
