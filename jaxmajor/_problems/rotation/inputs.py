"""Checking loadings, and finding their labels."""

from typing import Any, NamedTuple

import numpy as np

from jaxmajor._base.checks import as_array, frame_labels, numbered
from jaxmajor._base.loadings import Loadings
from jaxmajor._base.types import ArrayLike, Floats

MAX_FACTORS = 500


class Labels(NamedTuple):
    variables: tuple[str, ...]
    factors: tuple[str, ...]


def check_loadings(name: str, given: ArrayLike, rank: int = 2) -> tuple[Floats, Labels]:
    """A matrix, or with `rank=3` a stack of them, that can be rotated."""
    A = as_array(name, given, rank)
    n, m = A.shape[-2:]
    if m > n:
        raise ValueError(
            f"{name} has more factors ({m:,} columns) than variables ({n:,} rows); "
            "if factors are in rows, as in scikit-learn's components_, pass the transpose"
        )
    if m > MAX_FACTORS:
        raise ValueError(f"{name} has {m:,} factors, beyond the limit of {MAX_FACTORS}; use fewer")
    sizes = np.linalg.svd(A, compute_uv=False).reshape(-1, m)
    # Columns that were dependent before rounding to float32 are still refused.
    ranks = np.sum(sizes > (1e-6 if _is_float32(given) else 1e-10) * sizes[:, :1], axis=1)
    if ranks.min() < m:
        where = f"{name}[{ranks.argmin()}]" if rank == 3 else name
        raise ValueError(
            f"{where} has linearly dependent columns (rank {ranks.min()} of {m}); "
            "drop the zero or repeated factors"
        )
    first = given[0] if rank == 3 and isinstance(given, list | tuple) else given
    return A, labels_of(first, n, m)


def _is_float32(given: ArrayLike) -> bool:
    return str(getattr(given, "dtype", "")) == "float32"


def labels_of(given: Any, n: int, m: int) -> Labels:
    if isinstance(given, Loadings):
        return Labels(given.variables, given.factors)
    variables, factors = frame_labels(given)
    return Labels(variables or numbered("V", n), factors or numbered("F", m))
