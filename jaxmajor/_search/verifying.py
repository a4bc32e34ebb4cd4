"""Checking a search against the user's own function, called directly and not compiled."""

from collections.abc import Callable

import jax
import numpy as np

from jaxmajor._jax.eager import arithmetic_in_numpy
from jaxmajor._jax.versions import enable_x64
from jaxmajor._runtime import RunBatch
from jaxmajor._search.outcome import SearchOutcome
from jaxmajor._search.task import Task
from jaxmajor._types import Floats

_MOST_CASES = 5


def disagreement(
    task: Task, outcomes: list[SearchOutcome], at_probes: RunBatch, precision: str
) -> str | None:
    """In words, the first value that differs: a winner's, or that of one random point.

    The random point catches a wrong function that happens to be right at its own optimum.
    """
    if task.direct is None:
        return None
    eps = float(np.finfo(precision).eps)

    def compare(x: np.ndarray, case: int, ours: float, slack: float, where: str) -> str | None:
        assert task.direct is not None
        with enable_x64(precision == "float64"), jax.default_matmul_precision("highest"):
            # NumPy's arithmetic is quick, but only JAX's own may find fault.
            for evaluate in (_quickly(task.direct), task.direct):
                if abs((theirs := evaluate(x, case)) - ours) <= slack + 1e4 * eps * abs(ours):
                    return None
        return f"your function gives {theirs:.10g} at {where}, but the search computed {ours:.10g}"

    for case in np.unique(np.linspace(0, len(outcomes) - 1, _MOST_CASES, dtype=int)).tolist():
        outcome, value = outcomes[case], outcomes[case].values[0]
        # A run that failed may lie on a cusp or near a pole, where rounding is magnified.
        rough = 0 if outcome.converged else eps**0.25 * (abs(value) + outcome.scale)
        slack = 100 * (outcome.value_gap + eps * outcome.scale) + rough
        if outcome.kinds[:1] == ["kink"]:
            slack += _noise_on_a_kink(outcome, case, eps)
        if np.isfinite(value) and (
            fault := compare(outcome.x[0], case, value, slack, "the result")
        ):
            return fault
    x, value, slack = at_probes.x[0], task.sign * at_probes.value[0], eps**0.6 * outcomes[0].scale
    return compare(x, 0, value, slack, "a random point") if np.isfinite(value) else None


def _quickly(direct: Callable[[Floats, int], float]) -> Callable[[Floats, int], float]:
    def evaluate(x: Floats, case: int) -> float:
        try:
            with arithmetic_in_numpy():
                return direct(x, case)
        except Exception:  # The ordinary call follows, and raises it again if it is real.
            return np.nan

    return evaluate


def _noise_on_a_kink(outcome: SearchOutcome, case: int, eps: float) -> float:
    """A bound on what a root makes of rounding errors, from a point just off the kink."""
    x = outcome.x[:1]
    offset = max(1e-9, 30 * eps) * np.abs(x).max() * np.random.default_rng(0).normal(size=x.shape)
    return float(
        np.nan_to_num(abs(outcome.values_at(x + offset, np.array([case]))[0] - outcome.values[0]))
    )
