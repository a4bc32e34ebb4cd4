"""From the ledger of a whole search to what was found for each case."""

import functools
import itertools
from typing import Any

import numpy as np

from jaxmajor._search.campaign import Campaign
from jaxmajor._search.curvature import Shape
from jaxmajor._search.dispatch import join
from jaxmajor._search.engine import Engine
from jaxmajor._search.history import history_of
from jaxmajor._search.ledger import Groups
from jaxmajor._search.results import Found, Runs, Settings
from jaxmajor._search.run import Status
from jaxmajor._search.starts import starts_at
from jaxmajor._types import Floats, Ints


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
    errors = np.zeros(len(counts))
    np.fmax.at(errors, labels, rows["value_error"])
    case_of_label = np.searchsorted(first_labels, np.arange(len(counts)), side="right") - 1
    distinct, lone = (
        np.bincount(case_of_label[chosen], minlength=ledger.cases).tolist()
        for chosen in (counts > 0, counts == 1)
    )
    leaders, leader_counts = ledger.table[groups.leaders], counts[groups.leader_labels].tolist()
    leader_values, leader_gaps = leaders["value"], 2 * errors[groups.leader_labels]
    kinds = [Shape(code).name.lower() for code in leaders["shape"].tolist()]
    settings, trail = _settings(campaign), campaign.trail and join(campaign.trail)
    values_at = functools.partial(_values_at, campaign.engine, sign)

    def outcome(i: int, own: slice, led: slice) -> Found:
        starts, scale = own.stop - own.start, float(campaign.engine.scales[i])
        # Groups of failed runs have no count, and come last.
        listed = [j for j in range(led.start, led.stop) if leader_counts[j]]
        values = _level_ties(leader_values[listed], leader_gaps[listed])
        optima = [
            {
                "value": value,
                "count": leader_counts[j],
                "share": leader_counts[j] / starts,
                "kind": kinds[j],
            }
            for j, value in zip(listed, (sign * values).tolist(), strict=True)
        ]
        to_beat = values[0] - leader_gaps[led.start] - 1e-9 * abs(values[0]) if listed else None
        better = _better_failure(leaders, range(led.start + len(listed), led.stop), to_beat)
        shown, values = [*better, *listed], sign * np.hstack([leader_values[better], values])
        summary: dict[str, Any] = {
            "value": float(values[0]),
            "converged": not better,
            "runs": Runs(**{name: column[own] for name, column in columns.items()}),
            "optima_found": distinct[i],
            "unseen": lone[i] / starts if optima else 1.0,
            "history": history_of(trail, runs[own], sign) if trail else None,
            "settings": settings,
            "_value_gap": float(leader_gaps[shown[0]]),
        }
        return Found(groups.x[shown], values, optima, summary, scale, values_at)

    slices = (_slices(each, ledger.cases) for each in (case, groups.leaders % ledger.cases))
    return list(map(outcome, range(ledger.cases), *slices))


def _better_failure(leaders: Any, failed: range, to_beat: float | None) -> list[int]:
    """The run to return although it did not converge, in a list that may be empty."""
    usable = [
        j
        for j in failed
        if leaders["status"][j] != Status.COLLAPSED and np.isfinite(leaders["value"][j])
    ]
    best = sorted(usable, key=leaders["value"].__getitem__)[:1]
    if to_beat is None:
        return best or [failed.start]
    return [j for j in best if leaders["value"][j] < to_beat]


def _slices(sorted_cases: Ints, cases: int) -> list[slice]:
    bounds = np.searchsorted(sorted_cases, np.arange(cases + 1)).tolist()
    return list(itertools.starmap(slice, itertools.pairwise(bounds)))


def _settings(campaign: Campaign) -> Settings:
    options, stopping = campaign.options, campaign.stopping
    return Settings(
        maximize=campaign.task.maximize,
        solver=campaign.solver_name,
        seed=options.seed,
        rtol=stopping.rtol,
        atol=stopping.atol,
        max_steps=stopping.max_steps,
        dtype=options.dtype,
        _distance=stopping.distance,
        _rescue=options.solver is None,
        _plain=options.plain,
    )


def _level_ties(values: Floats, gaps: Floats) -> Floats:
    """Tied optima are ordered by their matrices, not by rounding; their values should agree."""
    if len(values) <= 1:
        return values
    lowest_to_come = np.minimum.accumulate(values[::-1])[::-1]
    tied = values - lowest_to_come <= np.minimum(gaps, 1e-12 * np.abs(values).max())
    return np.where(tied, lowest_to_come, values)


def _values_at(engine: Engine, sign: float, x: Floats, case: Ints | None = None) -> Floats:
    starts = starts_at(x, np.zeros(len(x), int) if case is None else case)
    return sign * engine.evaluate(starts).value
