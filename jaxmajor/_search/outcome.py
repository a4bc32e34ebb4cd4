"""What a search hands back to its problem, which puts it in the user's terms."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np

from jaxmajor._search.results import History, KindName, Optimum, Result, Runs, Settings, Solution
from jaxmajor._types import Floats, record

_R = TypeVar("_R", bound=Result[Any])


@record
class SearchOutcome:
    """For one case. Fields without a comment are those of `Result`."""

    x: Floats
    """The matrix of each listed optimum, after that of the best run if it did not converge."""
    values: Floats
    """The objective at each x, in the sign that the problem wrote."""
    counts: list[int]
    kinds: list[KindName]
    """For each listed optimum, as are `counts`."""
    runs: Runs
    optima_found: int
    unseen: float
    history: History | None
    settings: Settings
    value_gap: float
    """Values nearer than this to the best cannot be told from it."""
    scale: float
    values_at: Callable[..., Floats]
    """The objective at a stack of points (of the first case, or of the cases given next),
    by the program that is already compiled."""

    @property
    def converged(self) -> bool:
        return len(self.counts) == len(self.values) and self.kinds[0] != "stalled"

    def detached(self) -> "SearchOutcome":
        """Without the compiled program and its data, so that it can be kept."""
        return dataclasses.replace(self, values_at=None)  # type: ignore[arg-type]

    def result(
        self, result_type: type[_R], optimum_type: type[Optimum], solutions: Sequence[Solution]
    ) -> _R:
        """Both types add the fields of `solutions`, of which there is one for each x."""
        listed = range(len(self.values) - len(self.counts), len(self.values))
        optima = tuple(
            optimum_type(
                value=float(self.values[i]),
                count=count,
                share=count / len(self.runs),
                kind=kind,
                **_fields(solutions[i]),
            )
            for i, count, kind in zip(listed, self.counts, self.kinds, strict=True)
        )
        return result_type(
            value=float(self.values[0]),
            converged=self.converged,
            runs=self.runs,
            optima=optima,
            optima_found=self.optima_found,
            unseen=self.unseen,
            history=self.history,
            settings=self.settings,
            _value_gap=self.value_gap,
            **_fields(solutions[0]),
        )


def _fields(solution: Solution) -> dict[str, Any]:
    """With Python's numbers in place of NumPy's."""
    return {k: v.item() if isinstance(v, np.generic) else v for k, v in vars(solution).items()}
