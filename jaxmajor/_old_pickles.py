"""Lets `pickle` open what commit d740f02 stored, which names private modules of that commit.

Each name below is made to exist again. Later pickles use public names, so this list is final.
"""

import sys
import types
from typing import Any, NamedTuple

from jaxmajor import _manifolds, results, solvers

_FORMER_PLACES = {
    "_base.loadings": "Loadings",
    "_manifolds.manifolds": "Oblique Orthogonal Sphere Stiefel",
    "_problems.concordance.results": "ConcordanceResult",
    "_problems.dedicom": "DedicomOptimum DedicomResult",
    "_problems.diagonalization.cpc": "CommonComponentsOptimum CommonComponentsResult",
    "_problems.diagonalization.joint": "DiagonalizationOptimum DiagonalizationResult",
    "_problems.objective": "MatrixOptimum MatrixResult",
    "_problems.quotients.common_structure": "CommonStructureResult",
    "_problems.quotients.discriminant": "DiscriminantOptimum DiscriminantResult",
    "_problems.quotients.quotient_sum": "QuotientOptimum QuotientResult",
    "_problems.quotients.reciprocal": "ReciprocalOptimum ReciprocalResult",
    "_problems.quotients.sets": "SetOptimum SetResult",
    "_problems.quotients.simultaneous": "SimultaneousOptimum SimultaneousResult",
    "_problems.rotation.aligning": "Alignment",
    "_problems.rotation.errors": "StandardErrors",
    "_problems.rotation.many": "RotationStack _result",
    "_problems.rotation.results": "RotationOptimum RotationResult",
    "_problems.solve": "Solved",
    "_search.results": "Found History Runs Settings",
    "_search.run": "Status",
    "_studies.comparing": "Comparison",
    "_studies.sweeping": "Sweep",
    "datasets._measurements": "Measurements",
    "solvers._bsv": "BSV",
}


class Found(NamedTuple):
    """A `RotationStack` held one for each matrix, and called `_result` on it when indexed."""

    x: Any
    values: Any
    optima: list[dict[str, Any]]
    summary: dict[str, Any]
    scale: float
    values_at: None


def _result(found: Found, stacks: Any, first: int, common: Any) -> results.RotationResult:
    def fields(i: int) -> dict[str, Any]:
        return {name: stack[first + i] for name, stack in stacks.items()} | common

    optima = (results.RotationOptimum(**own, **fields(i)) for i, own in enumerate(found.optima))
    return results.RotationResult(**found.summary, optima=tuple(optima), **fields(0))


def restore_former_names() -> None:
    """Call it once every module of the package that is still in use has been imported."""
    current = vars(results) | vars(_manifolds) | vars(solvers) | globals()
    for place, names in _FORMER_PLACES.items():
        module = _module(f"jaxmajor.{place}")
        for name in names.split():
            vars(module).setdefault(name, current[name])


def _module(name: str) -> types.ModuleType:
    """The module of that name, which is made up if it no longer exists."""
    if name not in sys.modules:
        _module(name.rpartition(".")[0])
        sys.modules[name] = types.ModuleType(name)
    return sys.modules[name]
