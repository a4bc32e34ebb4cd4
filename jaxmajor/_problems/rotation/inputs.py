"""Checking loadings, and finding their labels."""

import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxmajor._base.checks import as_array, frame_labels, numbered
from jaxmajor._base.loadings import Loadings
from jaxmajor._base.types import ArrayLike, Floats

MAX_FACTORS = 500
_DECIMAL = re.compile(r"\W*0?[.,]\d+\W*")
_SAVED_INDEX = ("", "Unnamed: 0", "index")
"""What Polars and pandas call an index that has become a column."""


class Labels(NamedTuple):
    variables: tuple[str, ...]
    factors: tuple[str, ...]


def check_loadings(name: str, given: ArrayLike, rank: int = 2) -> tuple[Floats, Labels]:
    """A matrix, or with `rank=3` a stack of them, that can be rotated."""
    listed = rank == 3 and isinstance(given, list | tuple)
    numbers = [without_names(part) for part in given] if listed else without_names(given)
    A = as_array(name, numbers, rank)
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
    ranks = np.sum(sizes > (1e-6 if _is_float32(numbers) else 1e-10) * sizes[:, :1], axis=1)
    if ranks.min() < m:
        where = f"{name}[{ranks.argmin()}]" if rank == 3 else name
        raise ValueError(
            f"{where} has linearly dependent columns (rank {ranks.min()} of {m}); "
            "drop the zero or repeated factors"
        )
    if listed:
        require_one_row_order({f"{name}[{i}]": part for i, part in enumerate(given)})
    return A, labels_of(given[0] if listed else given, n, m)


def require_one_row_order(tables: Mapping[str, Any]) -> None:
    """Rows are matched by position, so the same names in another order must be a mistake."""
    named = {name: rows for name, table in tables.items() if (rows := _row_names(table))}
    first_name, first = next(iter(named.items()), ("", ()))
    for name, rows in named.items():
        if rows != first and sorted(rows) == sorted(first):
            raise ValueError(
                f"{name} has the variables of {first_name} in another order; "
                "reorder its rows to match, for instance with .loc"
            )


def _row_names(given: Any) -> tuple[str, ...] | None:
    if _is_frame(given):
        return _names_column(given) or frame_labels(given)[0]
    return getattr(given, "variables", None)


def _is_float32(given: ArrayLike) -> bool:
    if isinstance(given, list | tuple):
        return any(map(_is_float32, given))
    dtypes = given.dtypes if _is_frame(given) else [getattr(given, "dtype", "")]
    return any(str(dtype).lower() == "float32" for dtype in dtypes)


def _is_frame(given: Any) -> bool:
    return hasattr(given, "shape") and hasattr(given, "columns")


def _names_column(given: Any) -> tuple[str, ...] | None:
    """A frame's first column if it names the variables, as it must in Polars, with no index."""
    if not _is_frame(given) or given.shape[1] < 2:
        return None
    first = list(given.iloc[:, 0] if hasattr(given, "iloc") else given[:, 0])
    # Text such as "0.83" or "0,83" is a factor that was parsed badly, and is refused as such.
    text = all(isinstance(cell, str) for cell in first) and not any(map(_DECIMAL.fullmatch, first))
    return tuple(map(str, first)) if text or given.columns[0] in _SAVED_INDEX else None


def without_names(given: ArrayLike) -> ArrayLike:
    if _names_column(given) is None:
        return given
    return given.iloc[:, 1:] if hasattr(given, "iloc") else given[:, 1:]


def labels_of(given: Any, n: int, m: int) -> Labels:
    if isinstance(given, Loadings):
        return Labels(given.variables, given.factors)
    variables, factors = frame_labels(without_names(given))
    variables = _names_column(given) or variables
    return Labels(variables or numbered("V", n), factors or numbered("F", m))
