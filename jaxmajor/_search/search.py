"""The driver's front door: conduct a search, and report on it case by case."""

import functools
from collections.abc import Callable
from typing import TypeVar

import numpy as np

from jaxmajor._base.messages import ConvergenceWarning, counted, warn
from jaxmajor._base.types import Floats, Ints
from jaxmajor._search import grouping
from jaxmajor._search.campaign import Campaign
from jaxmajor._search.curvature import kind_of
from jaxmajor._search.engine import Engine
from jaxmajor._search.ledger import Groups
from jaxmajor._search.options import SearchOptions, check_options
from jaxmajor._search.results import Found, Runs, Settings
from jaxmajor._search.run import Status
from jaxmajor._search.starts import starts_at
from jaxmajor._search.task import Task

_R = TypeVar("_R")

_ADVICE = {
    Status.OUT_OF_STEPS: "raise max_steps or rtol, or smooth the objective if it has kinks",
    Status.COLLAPSED: "its factors collapsed; try fewer factors, or another criterion",
    Status.NOT_FINITE: "its value or gradient is not finite; guard any log, root or division",
}


def search(task: Task, options: SearchOptions, present: Callable[[Found], _R]) -> _R:
    """Search one problem, and return what `present` makes of the outcome."""
    return search_each(task, options, lambda found: present(found[0]))


def search_each(task: Task, options: SearchOptions, present: Callable[[list[Found]], _R]) -> _R:
    """Search every case of a task.

    After Ctrl-C, the `KeyboardInterrupt` has a `result` for the starts that had finished,
    or None if a case had none.
    """
    campaign = None
    try:
        campaign = Campaign(task, check_options(options, task.manifold.shape))
        groups = campaign.conduct()
    except KeyboardInterrupt as interrupt:
        interrupt.result = _so_far(campaign, present)  # type: ignore[attr-defined]
        raise
    found = _outcomes(campaign, groups)
    _warn_of_doubts(campaign, found)
    return present(found)


def _so_far(campaign: Campaign | None, present: Callable[[list[Found]], _R]) -> _R | None:
    if campaign is None:
        return None
    ledger = campaign.ledger
    finished = ledger.finished()
    if not np.bincount(finished % ledger.cases, minlength=ledger.cases).all():
        return None
    return present(_outcomes(campaign, ledger.group(finished)))


def _outcomes(campaign: Campaign, groups: Groups) -> list[Found]:
    cases, options = campaign.ledger.cases, campaign.options
    settings = Settings(
        maximize=campaign.task.maximize,
        solver=campaign.solver_name,
        seed=options.seed,
        dtype=options.dtype,
        **campaign.limits._asdict(),
    )
    of_runs, of_leaders = (_by_case(runs % cases, cases) for runs in (groups.runs, groups.leaders))
    return [
        _outcome(campaign, settings, case, groups.part(of_runs[case], of_leaders[case]))
        for case in range(cases)
    ]


def _by_case(case: Ints, cases: int) -> list[Ints]:
    return np.split(np.argsort(case, kind="stable"), np.bincount(case, minlength=cases).cumsum())


def _outcome(campaign: Campaign, settings: Settings, case: int, groups: Groups) -> Found:
    table, sign = campaign.ledger.table, -1 if settings.maximize else 1
    scale = float(campaign.ledger.scales[case])
    rows = table[groups.runs]
    converged = rows["status"] == Status.CONVERGED
    first_label = groups.labels.min()
    rank = np.where(converged, groups.labels - first_label, -1)
    counts = np.bincount(rank[converged])

    listed = groups.leaders[table["status"][groups.leaders] == Status.CONVERGED]
    shown = max(1, len(listed))
    values = sign * _level_ties(table["value"][groups.leaders[:shown]], scale)
    optima = [
        {
            "value": value,
            "count": count,
            "share": count / len(rows),
            "kind": kind_of(campaign.least_curvature.get(leader, np.nan)),
        }
        for leader, value, count in zip(
            listed.tolist(),
            values.tolist(),
            counts[groups.leader_labels[: len(listed)] - first_label].tolist(),
            strict=False,
        )
    ]
    columns = {name: rows[name].copy() for name in ("steps", "stationarity", "status")}
    summary = {
        "value": float(values[0]),
        "converged": bool(optima),
        "runs": Runs(value=sign * rows["value"], optimum=rank, **columns),
        "optima_found": len(counts),
        "unseen": np.count_nonzero(counts == 1) / len(rows) if optima else 1.0,
        "history": campaign.trail and campaign.trail.history(groups.runs, sign),
        "settings": settings,
        "_value_gap": float(
            grouping.value_gap(values[0], scale, settings.rtol, campaign.engine.eps)
        ),
    }
    values_at = functools.partial(_values_at, campaign.engine, sign)
    return Found(groups.x[:shown], values, optima, summary, scale, values_at)


def _level_ties(values: Floats, scale: float) -> Floats:
    """Tied optima are ordered by their matrices, not by rounding; their values should agree."""
    if len(values) == 1:
        return values
    lowest_to_come = np.minimum.accumulate(values[::-1])[::-1]
    tied = values - lowest_to_come <= 1e-12 * (np.abs(values) + scale)
    return np.where(tied, lowest_to_come, values)


def _values_at(engine: Engine, sign: int, x: Floats, case: Ints | None = None) -> Floats:
    return (
        sign * engine.evaluate(starts_at(x, np.zeros(len(x), int) if case is None else case)).value
    )


def _warn_of_doubts(campaign: Campaign, found: list[Found]) -> None:
    failed = [case for case, outcome in enumerate(found) if not outcome.optima]
    if failed:
        runs: Runs = found[failed[0]].summary["runs"]
        if len(failed) == len(found) and not (np.isfinite(runs.value).any() or runs.steps.any()):
            raise ValueError(
                f"the objective is {runs.value[0]} at every start; look for a log, root or "
                "division outside its domain, or for NaN in its data"
            )
        where = f" for {counted(len(failed), 'matrix', 'matrices')}, first at index {failed[0]}"
        warn(
            f"no start converged{where * (len(found) > 1)} ({runs._outcomes()}). "
            f"The best run is returned: {_ADVICE[Status(runs.status.min())]}",
            ConvergenceWarning,
        )
    if any(outcome.optima and outcome.optima[0]["kind"] == "saddle" for outcome in found):
        warn("the best point found is a saddle; add starts or steps", ConvergenceWarning)
    if not campaign.settled:
        starts = len(found[0].summary["runs"])
        warn(
            f"starts='auto' stopped at its cap of {starts:,} with the best optimum rare or new "
            "ones still appearing; pass a larger count to search on",
            ConvergenceWarning,
        )
