"""The driver's front door: conduct a search, and warn of what is doubtful."""

from collections.abc import Callable
from typing import TypeVar

import numpy as np

from jaxmajor._base.messages import ConvergenceWarning, counted, warn
from jaxmajor._search.campaign import Campaign
from jaxmajor._search.options import SearchOptions, check_options
from jaxmajor._search.outcomes import outcomes
from jaxmajor._search.results import Found, Runs
from jaxmajor._search.run import Status
from jaxmajor._search.task import Task

_R = TypeVar("_R")

_ADVICE = {
    Status.OUT_OF_STEPS: "raise max_steps or rtol, or smooth the objective if it has kinks",
    Status.COLLAPSED: "its factors collapsed; check `maximize` and `params`, or try fewer factors",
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
    found = outcomes(campaign, groups)
    _warn_of_doubts(campaign, found)
    return present(found)


def _so_far(campaign: Campaign | None, present: Callable[[list[Found]], _R]) -> _R | None:
    if campaign is None:
        return None
    ledger = campaign.ledger
    finished = ledger.finished()
    if not np.bincount(finished % ledger.cases, minlength=ledger.cases).all():
        return None
    return present(outcomes(campaign, ledger.group(finished)))


def _is_a_staircase(found: Found) -> bool:
    """Whether the objective varies although its gradient is zero everywhere."""
    levels = np.count_nonzero(np.abs(np.diff(found.values)) > 1e-4 * np.abs(found.values).max())
    return bool(levels > 1) and not found.summary["runs"].stationarity.any()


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
    if _is_a_staircase(found[0]):
        warn(
            "the gradient is zero at every start, so no run moved; replace any count, "
            "threshold or rounding in the objective by something smooth",
            ConvergenceWarning,
        )
    if not campaign.settled:
        starts = len(found[0].summary["runs"])
        warn(
            f"starts='auto' stopped at its cap of {starts:,} with the best optimum rare or new "
            "ones still appearing; pass a larger count to search on",
            ConvergenceWarning,
        )
