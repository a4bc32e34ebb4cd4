"""Data frames whose first column names the rows."""

import re
from typing import Any

from jaxmajor._types import ArrayLike

_DECIMAL = re.compile(r"\W*0?[.,]\d+\W*")
_SAVED_INDEX = ("", "Unnamed: 0", "index")
"""What Polars and pandas call an index that has become a column."""


def is_frame(given: Any) -> bool:
    return hasattr(given, "shape") and hasattr(given, "columns")


def names_column(given: Any) -> tuple[str, ...] | None:
    """A frame's first column if it names the variables, as it must in Polars, with no index."""
    if not is_frame(given) or given.shape[1] < 2:
        return None
    first = list(given.iloc[:, 0] if hasattr(given, "iloc") else given[:, 0])
    # Text such as "0.83" or "0,83" is a factor that was parsed badly, and is refused as such.
    text = all(isinstance(cell, str) for cell in first) and not any(map(_DECIMAL.fullmatch, first))
    return tuple(map(str, first)) if text or given.columns[0] in _SAVED_INDEX else None


def without_names(given: ArrayLike) -> ArrayLike:
    if names_column(given) is None:
        return given
    return given.iloc[:, 1:] if hasattr(given, "iloc") else given[:, 1:]
