"""Rotating a stack of loading matrices in one compiled run."""

import functools
from collections.abc import Callable, Iterator, Mapping
from typing import Any, Unpack

import numpy as np

from jaxmajor._display.report import Report, Table, matrix_table
from jaxmajor._inputs.checks import as_flag
from jaxmajor._inputs.labels import require_one_order
from jaxmajor._messages import counted
from jaxmajor._problems.rotation.aligning import align, as_reference
from jaxmajor._problems.rotation.catalog import choose_criterion
from jaxmajor._problems.rotation.inputs import (
    check_loadings,
    require_matching_options,
    variable_axes,
)
from jaxmajor._problems.rotation.normalizing import Normalize, row_weights
from jaxmajor._problems.rotation.results import (
    SALIENT,
    Rotated,
    RotationOptimum,
    RotationResult,
    rotation_fields,
)
from jaxmajor._problems.rotation.rotate import arranged_rotations, rotation_task
from jaxmajor._search import Found, SearchOptions, search_each, takes_search_options
from jaxmajor._search.results import Runs, Settings
from jaxmajor._types import ArrayLike, Bools, Floats, Ints, record


@record
class RotationStack(Rotated):
    """The fields of a rotation, each with a leading axis. `stack[i]` is one whole result."""

    value: Floats
    converged: Bools
    runs: Runs
    optima_found: Ints
    unseen: Floats
    settings: Settings
    _builders: tuple[Callable[[], RotationResult], ...]
    """Whole results are made only when asked for, since there may be thousands."""

    @functools.cached_property
    def optima(self) -> tuple[tuple[RotationOptimum, ...], ...]:
        return tuple(fit.optima for fit in self)

    def __len__(self) -> int:
        return len(self._builders)

    def __getitem__(self, index: int) -> RotationResult:
        return self._builders[index]()

    def __iter__(self) -> Iterator[RotationResult]:
        return (build() for build in self._builders)

    def _report(self) -> Report:
        goal = "Maximised" if self.settings.maximize else "Minimised"
        matrices = counted(len(self), "matrix", "matrices")
        facts = [
            f"{goal} for {matrices}, of which {self.converged.sum():,} converged",
            self.runs._outcomes(),
            f"Settings: {self.settings}",
        ]
        return Report(self._title(), facts, self._tables())

    def _tables(self) -> list[Table]:
        labels, factors = (self.variables, self.factors), self.factors
        phi = matrix_table("mean_phi", self.phi.mean(0), factors, factors)
        each = {name: getattr(self, name) for name in ("value", "converged", "optima_found")}
        return [
            matrix_table("mean_loadings", self.loadings.mean(0), *labels, salient=SALIENT),
            matrix_table("standard_deviations", self.loadings.std(0, ddof=len(self) > 1), *labels),
            *([phi] if self.oblique else []),
            Table("matrices", range(len(self)), each, (".7g", "", "d"), most_rows=5),
        ]

    def _frame_tables(self) -> list[Table]:
        rows = [(i, variable) for i in range(len(self)) for variable in self.variables]
        long = matrix_table("loadings", np.vstack(list(self.loadings)), rows, self.factors)
        return [long, *self._tables(), self.runs._table()]


@takes_search_options
def rotate_many(
    stack: ArrayLike,
    criterion: str | Callable[..., Any] = "varimax",
    *,
    align_to: ArrayLike | None = None,
    oblique: bool | None = None,
    params: Mapping[str, Any] | None = None,
    normalize: Normalize = None,
    maximize: bool = False,
    **options: Unpack[SearchOptions],
) -> RotationStack:
    """`rotate` for each matrix of a bootstrap or a simulation, at about the same cost per start.

    Args:
        stack: Shape (matrices, variables, factors). Each matrix gets `starts` of its own.
        align_to: A matrix or a rotation. The factors of every result are reordered and
            reflected to match it, as `align` does, whatever the criterion.

    The other arguments are those of `rotate`.
    """
    A, labels = check_loadings("stack", stack, rank=3)
    chosen = choose_criterion(criterion, oblique, params, A.shape[1:])
    reference = None if align_to is None else as_reference("align_to", align_to, A.shape[1:])
    variables = variable_axes("stack", stack)
    require_one_order(variables + variable_axes("align_to", align_to))
    require_matching_options("stack", stack, params, options.get("starts"))
    weights, normalization = row_weights(A, normalize, variables)
    task = rotation_task(chosen, A / weights, as_flag("maximize", maximize))
    common: dict[str, Any] = labels._asdict() | chosen.description(normalization)

    def present(found: list[Found]) -> RotationStack:
        counts = np.array([len(outcome.x) for outcome in found])
        case = np.repeat(np.arange(len(A)), counts)
        T = arranged_rotations(chosen, A[case], found)
        if reference is not None:
            pattern = rotation_fields(A[case], T, oblique=chosen.oblique)["loadings"]
            _, order, signs, _ = align(np.nan_to_num(pattern), reference)
            T = np.take_along_axis(T, order[:, None], axis=-1) * signs[:, None]
        fields = rotation_fields(A[case], T, oblique=chosen.oblique)
        firsts = counts.cumsum() - counts
        builders = tuple(
            functools.partial(_result, outcome.detached(), fields, first, common)
            for outcome, first in zip(found, firsts, strict=True)
        )
        best = {name: array[firsts] for name, array in fields.items()}
        return RotationStack(**best, **common, **_gathered(found), _builders=builders)

    return search_each(task, options, present)


def _result(
    found: Found, fields: dict[str, Floats], first: int, common: dict[str, Any]
) -> RotationResult:
    own = {name: array[first:] for name, array in fields.items()}
    return found.build(RotationResult, RotationOptimum, own, **common)


def _gathered(found: list[Found]) -> dict[str, Any]:
    each = [vars(outcome.summary["runs"]) for outcome in found]
    # After Ctrl-C, some matrices have finished more starts than others.
    starts = min(len(runs["value"]) for runs in each)
    runs = Runs(**{name: np.array([runs[name][:starts] for runs in each]) for name in each[0]})
    scalars = {
        name: np.array([outcome.summary[name] for outcome in found])
        for name in ("value", "converged", "optima_found", "unseen")
    }
    return {**scalars, "runs": runs, "settings": found[0].summary["settings"]}
