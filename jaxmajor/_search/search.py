"""The driver's front door: run a search, check its winner, and warn of what is doubtful."""

import dataclasses
from collections.abc import Callable
from typing import TypeVar

from jaxmajor._messages import ConvergenceWarning, warn
from jaxmajor._search.doubts import are_doubtful, warn_of_doubts
from jaxmajor._search.multistart import MultiStart
from jaxmajor._search.options import SearchOptions, check_options
from jaxmajor._search.outcome import SearchOutcome
from jaxmajor._search.summarizing import summarize
from jaxmajor._search.task import Task
from jaxmajor._search.verifying import disagreement
from jaxmajor._types import Bools

_R = TypeVar("_R")


def search(task: Task, options: SearchOptions, present: Callable[[SearchOutcome], _R]) -> _R:
    """Search one problem, and return what `present` makes of the outcome."""
    return search_each(task, options, lambda outcomes: present(outcomes[0]))


def search_each(
    task: Task, options: SearchOptions, present: Callable[[list[SearchOutcome]], _R]
) -> _R:
    """Search every case of a task.

    After Ctrl-C, the `KeyboardInterrupt` has a `result` for the starts that had finished,
    or None if a case had none.
    """
    multistart, outcomes = _verified_search(task, options, present)
    warn_of_doubts(multistart, outcomes)
    return present(outcomes)


def search_replicates(task: Task, options: SearchOptions) -> tuple[list[SearchOutcome], Bools]:
    """`search_each` for a study, which counts the cases that would have drawn a warning."""
    multistart, outcomes = _verified_search(task, options, lambda _: None)
    return outcomes, are_doubtful(multistart, outcomes)


def _verified_search(
    task: Task, options: SearchOptions, present: Callable[[list[SearchOutcome]], object]
) -> tuple[MultiStart, list[SearchOutcome]]:
    multistart = None
    try:
        checked = check_options(options, task.manifold)
        for plain in sorted({checked.plain, True}):
            multistart = MultiStart(task, dataclasses.replace(checked, plain=plain))
            outcomes = summarize(multistart, multistart.run())
            if not (fault := disagreement(task, outcomes, multistart.at_probes, checked.precision)):
                break
            if not plain:
                warn(f"{fault}, so the search was run again with plain=True")
    except KeyboardInterrupt as interrupt:
        groups = multistart and multistart.so_far()
        result = present(summarize(multistart, groups)) if multistart and groups else None
        interrupt.result = result  # type: ignore[attr-defined]
        raise
    assert multistart is not None
    if fault:
        warn(
            f"{fault}, even with plain=True; check that it does not change from call to call, "
            "jump, lose its digits to cancellation, or use a jitted helper whose globals changed",
            ConvergenceWarning,
        )
    return multistart, outcomes
