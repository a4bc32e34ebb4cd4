"""Warnings about a search whose answer cannot be trusted, each with its cause and remedy."""

import numpy as np

from jaxmajor._messages import ConvergenceWarning, counted, option, warn
from jaxmajor._runtime import Status
from jaxmajor._search.options import Options
from jaxmajor._search.outcome import SearchOutcome
from jaxmajor._search.results import describe_runs
from jaxmajor._search.task import Task

_ADVICE = {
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


def warn_of_doubts(
    task: Task, options: Options, outcomes: list[SearchOutcome], *, enough_starts: bool
) -> None:
    runs = outcomes[0].runs
    if not any(np.isfinite(each.values).any() or each.runs.steps.any() for each in outcomes):
        raise ValueError(
            f"the objective is {runs.value[0]} at every start; look for a log, root or "
            "division outside its domain, or for NaN in its data"
        )
    for doubt in (_none_converged, _best_did_not_converge, _better_runs_are_unusable):
        messages = {i: text for i, o in enumerate(outcomes) if (text := doubt(task, options, o))}
        if messages:
            first, matrices = min(messages), counted(len(messages), "matrix", "matrices")
            where = f" for {matrices}, first at index {first}" * (len(outcomes) > 1)
            warn(messages[first].replace("{where}", where), ConvergenceWarning)
    if any(outcome.kinds[:1] == ["saddle"] for outcome in outcomes):
        warn("the best point found is a saddle; add starts or steps", ConvergenceWarning)
    if _is_a_staircase(outcomes[0]):
        warn(
            "the gradient is zero at every start, so no run moved; replace any count, "
            "threshold or rounding in the objective by something smooth",
            ConvergenceWarning,
        )
    if not enough_starts:
        warn(
            f"{option('starts', repr('auto'))} stopped at its cap of {len(runs):,} with the best "
            "optimum rare or new ones still appearing; pass a larger count to search on",
            ConvergenceWarning,
        )


def _none_converged(task: Task, options: Options, outcome: SearchOutcome) -> str | None:
    if outcome.counts:
        return None
    return (
        f"no start converged{{where}} ({describe_runs(outcome.runs)}). "
        f"The best run is returned: {_advice(task, options, outcome)}"
    )


def _best_did_not_converge(task: Task, options: Options, outcome: SearchOutcome) -> str | None:
    if outcome.converged or not outcome.counts:
        return None
    return (
        f"the best run did not converge{{where}}. It is returned, since its value of "
        f"{outcome.values[0]:.7g} beats the best optimum's {outcome.values[1]:.7g}: "
        + _advice(task, options, outcome)
    )


def _better_runs_are_unusable(task: Task, options: Options, outcome: SearchOutcome) -> str | None:
    runs, best = outcome.runs, task.sign * outcome.values[0]
    if not outcome.counts or runs.converged.all():
        return None
    better = ~runs.converged & (
        task.sign * runs.value < best - outcome.value_gap - 1e-9 * abs(best)
    )
    if not better.any():
        return None
    collapsed = (runs.status[better] == Status.COLLAPSED).any()
    cause = "by collapsing their factors" if collapsed else "by becoming infinite"
    weakness = f"; {task.weakness}" if task.weakness else ""
    return (
        f"{counted(better.sum(), 'run')} beat the returned value{{where}}, but only {cause}. "
        f"The result is a local optimum, and the objective may have no global one{weakness}"
    )


def _advice(task: Task, options: Options, outcome: SearchOutcome) -> str:
    runs, value = outcome.runs, outcome.values[0]
    alike = (runs.value == value) | (np.isnan(runs.value) & np.isnan(value))
    status = Status(runs.status[alike & ~runs.converged][0])
    if status == Status.NOT_FINITE and np.isfinite(value):
        return _NAN_GRADIENT
    if task.weakness or status != Status.OUT_OF_STEPS:
        return task.weakness or _ADVICE[status]
    more = (
        f"raise {option('max_steps')} or {option('rtol')}, or smooth the objective if it has kinks"
    )
    if options.solver is None:
        return more
    return f"{more}; if it is ill-conditioned, drop {option('solver', '')} to use the default"


def _is_a_staircase(outcome: SearchOutcome) -> bool:
    """Whether the objective varies although its gradient is zero everywhere."""
    values = outcome.values
    levels = np.count_nonzero(np.abs(np.diff(values)) > 1e-4 * np.abs(values).max())
    return bool(levels > 1) and not outcome.runs.stationarity.any()
