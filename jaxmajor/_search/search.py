"""The driver's front door: conduct a search, check its winner, and warn of what is doubtful."""

import dataclasses
from collections.abc import Callable
from typing import TypeVar

import numpy as np

from jaxmajor._messages import ConvergenceWarning, warn
from jaxmajor._search.campaign import Campaign
from jaxmajor._search.doubts import warn_of_doubts
from jaxmajor._search.options import SearchOptions, check_options
from jaxmajor._search.outcomes import outcomes
from jaxmajor._search.results import Found
from jaxmajor._search.task import Task
from jaxmajor._search.verifying import disagreement

_R = TypeVar("_R")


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
        found = outcomes(campaign, campaign.conduct())
        fault = disagreement(task, found, campaign.engine.precision)
        if fault and not campaign.options.plain:
            warn(f"{fault}, so the search was run again with plain=True")
            campaign = Campaign(task, dataclasses.replace(campaign.options, plain=True))
            found = outcomes(campaign, campaign.conduct())
            fault = disagreement(task, found, campaign.engine.precision)
    except KeyboardInterrupt as interrupt:
        interrupt.result = _so_far(campaign, present)  # type: ignore[attr-defined]
        raise
    if fault:
        warn(
            f"{fault}, even with plain=True; check that it does not change from call to call, "
            "jump, lose its digits to cancellation, or use a jitted helper whose globals changed",
            ConvergenceWarning,
        )
    warn_of_doubts(task, found, settled=campaign.settled)
    return present(found)


def _so_far(campaign: Campaign | None, present: Callable[[list[Found]], _R]) -> _R | None:
    if campaign is None:
        return None
    campaign.salvage()
    ledger = campaign.ledger
    finished = ledger.finished()
    if not np.bincount(finished % ledger.cases, minlength=ledger.cases).all():
        return None
    return present(outcomes(campaign, ledger.group(finished)))
