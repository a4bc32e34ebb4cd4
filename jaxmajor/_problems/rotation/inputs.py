"""Checking loadings, and weighting their rows."""

from typing import Any, NamedTuple

import numpy as np

from jaxmajor._base.checks import as_array, as_choice, frame_labels, numbered
from jaxmajor._base.loadings import Loadings
from jaxmajor._base.matrices import as_weights
from jaxmajor._base.types import ArrayLike, Floats

MAX_FACTORS = 500
NORMALIZATIONS = {
    "none": "no normalisation",
    "kaiser": "Kaiser normalisation",
    "cureton-mulaik": "Cureton-Mulaik normalisation",
}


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


def row_weights(A: Floats, normalize: Any) -> tuple[Floats, str]:
    """What to divide each row by, shape (..., n, 1), and the normalisation's name."""
    if isinstance(normalize, bool):
        raise TypeError(f"normalize={normalize} is not accepted; pass 'kaiser' or None")
    if normalize is not None and not isinstance(normalize, str):
        return as_weights("normalize", normalize, A.shape[-2], "row")[:, None], "given row weights"
    name = as_choice("normalize", "none" if normalize is None else normalize, NORMALIZATIONS)
    if name == "none":
        return np.ones((A.shape[-2], 1)), NORMALIZATIONS[name]
    lengths = np.linalg.norm(A, axis=-1, keepdims=True)
    lengths[lengths == 0] = 1
    emphasis = _cureton_mulaik(A, lengths) if name == "cureton-mulaik" else 1
    return lengths / emphasis, NORMALIZATIONS[name]


def _cureton_mulaik(A: Floats, lengths: Floats) -> Any:
    """Most weight for rows at the angle from the first principal axis that a pure test has."""
    if A.shape[-1] == 1:
        return 1
    axis = np.linalg.svd(A, full_matrices=False)[2][..., 0, :, None]
    angle = np.arccos(np.minimum(np.abs(A @ axis) / lengths, 1))
    ideal = np.arccos(A.shape[-1] ** -0.5)
    farthest = np.where(angle > ideal, np.pi / 2, 0)
    return np.cos(np.pi / 2 * (ideal - angle) / (ideal - farthest)) ** 2 + 0.001
