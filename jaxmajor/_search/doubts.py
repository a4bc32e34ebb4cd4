"""Warnings about a search whose answer cannot be trusted, each with its cause and remedy."""

import numpy as np

from jaxmajor._messages import ConvergenceWarning, counted, warn
from jaxmajor._search.results import Found, Runs
from jaxmajor._search.run import Status
from jaxmajor._search.task import Task

_ADVICE = {
    Status.OUT_OF_STEPS: "raise max_steps or rtol, or smooth the objective if it has kinks",
    Status.STALLED: "no step improves it although its gradient is not zero; "
    "smooth any kink or jump in the objective, and check any derivative written by hand",
    Status.COLLAPSED: "its factors collapsed; check `maximize` and `params`, or try fewer factors",
    Status.NOT_FINITE: "its value is not finite; guard any log, root or division",
}
_NAN_GRADIENT = (
    "its value is finite but its gradient is not. jnp.nansum and jnp.where hide a NaN from the "
    "value only, so replace it before any arithmetic, as in "
    "jnp.where(known, L - jnp.nan_to_num(target), 0), and keep zeros out of roots and logs"
)


def warn_of_doubts(task: Task, found: list[Found], *, settled: bool) -> None:
    runs: Runs = found[0].summary["runs"]
    if not any(np.isfinite(f.values).any() or f.summary["runs"].steps.any() for f in found):
        raise ValueError(
            f"the objective is {runs.value[0]} at every start; look for a log, root or "
            "division outside its domain, or for NaN in its data"
        )
    for doubt in (_none_converged, _best_did_not_converge, _better_runs_are_unusable):
        messages = {i: text for i, outcome in enumerate(found) if (text := doubt(task, outcome))}
        if messages:
            first, matrices = min(messages), counted(len(messages), "matrix", "matrices")
            where = f" for {matrices}, first at index {first}" * (len(found) > 1)
            warn(messages[first].replace("{where}", where), ConvergenceWarning)
    if any(outcome.optima and outcome.optima[0]["kind"] == "saddle" for outcome in found):
        warn("the best point found is a saddle; add starts or steps", ConvergenceWarning)
    if _is_a_staircase(found[0]):
        warn(
            "the gradient is zero at every start, so no run moved; replace any count, "
            "threshold or rounding in the objective by something smooth",
            ConvergenceWarning,
        )
    if not settled:
        warn(
            f"starts='auto' stopped at its cap of {len(runs):,} with the best optimum rare or new "
            "ones still appearing; pass a larger count to search on",
            ConvergenceWarning,
        )


def _none_converged(task: Task, found: Found) -> str | None:
    if found.optima:
        return None
    return (
        f"no start converged{{where}} ({found.summary['runs']._outcomes()}). "
        f"The best run is returned: {_advice(task, found)}"
    )


def _best_did_not_converge(task: Task, found: Found) -> str | None:
    if found.summary["converged"] or not found.optima:
        return None
    return (
        f"the best run did not converge{{where}}. It is returned, since its value of "
        f"{found.values[0]:.7g} beats the best optimum's {found.values[1]:.7g}: "
        + _advice(task, found)
    )


def _better_runs_are_unusable(task: Task, found: Found) -> str | None:
    runs: Runs = found.summary["runs"]
    if not found.optima or runs.converged.all():
        return None
    margin = found.summary["_value_gap"] + 1e-9 * abs(found.values[0])
    better = ~runs.converged & (task.sign * runs.value < task.sign * found.values[0] - margin)
    if not better.any():
        return None
    collapsed = (runs.status[better] == Status.COLLAPSED).any()
    cause = "by collapsing their factors" if collapsed else "by becoming infinite"
    return (
        f"{counted(better.sum(), 'run')} beat the returned value{{where}}, but only {cause}. "
        "The result is a local optimum, and the objective may have no global one"
        + f"; {task.weakness}"
        * bool(task.weakness)
    )


def _advice(task: Task, found: Found) -> str:
    runs, value = found.summary["runs"], found.values[0]
    alike = (runs.value == value) | (np.isnan(runs.value) & np.isnan(value))
    status = Status(runs.status[alike & ~runs.converged][0])
    if status == Status.NOT_FINITE and np.isfinite(value):
        return _NAN_GRADIENT
    settings = found.summary["settings"]
    if status == Status.OUT_OF_STEPS and not settings._rescue and not task.weakness:
        return f"{_ADVICE[status]}; if it is ill-conditioned, drop solver= to use the default"
    return task.weakness or _ADVICE[status]


def _is_a_staircase(found: Found) -> bool:
    """Whether the objective varies although its gradient is zero everywhere."""
    levels = np.count_nonzero(np.abs(np.diff(found.values)) > 1e-4 * np.abs(found.values).max())
    return bool(levels > 1) and not found.summary["runs"].stationarity.any()
