"""Checking loadings, and finding their labels."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxmajor._inputs import labels
from jaxmajor._inputs.checks import as_array, frame_labels, numbered
from jaxmajor._inputs.labels import column_of, is_frame, is_text, names_column, without_names
from jaxmajor._inputs.loadings import Loadings
from jaxmajor._inputs.matrices import column_dependence, require_one_size
from jaxmajor._inputs.tables import Table, sort_out
from jaxmajor._linalg import unit_columns
from jaxmajor._messages import brief, parameter, warn
from jaxmajor._problems.extraction.results import Extracted
from jaxmajor._types import ArrayLike, Floats

MAX_FACTORS = 500


class Labels(NamedTuple):
    variables: tuple[str, ...]
    factors: tuple[str, ...]


def check_loadings(
    name: str,
    given: ArrayLike,
    rank: int = 2,
    *,
    may_be_oblique: bool = False,
    allow_complex: bool = False,
) -> tuple[Floats, Labels]:
    """A matrix, or with `rank=3` a stack of them, that can be rotated."""
    listed = rank == 3 and isinstance(given, list | tuple)
    axes, rough = variable_axes(name, given), _is_float32(given)
    parts = [_trimmed(name, part) for part in (given if listed else [given])]
    if not may_be_oblique and any(isinstance(part, Loadings) and part.oblique for part in parts):
        raise ValueError(
            f"{name} is an oblique solution, as its title, notes or communalities show, and "
            "rotating that again gives a wrong answer; take the unrotated loadings, or pattern @ "
            "np.linalg.cholesky(phi). If its factors are in fact uncorrelated, pass an array, or "
            "title the file's table 'Orthogonal loadings'"
        )
    given = parts if listed else parts[0]
    require_one_size(name, given)
    numbers = without_names(given)
    A = as_array(name, numbers, rank, allow_nan=True, allow_complex=allow_complex)
    (_point_to_eigenvectors if np.iscomplexobj(A) else _point_to_extract)(name, A)
    if np.isnan(A).any():
        as_array(name, numbers, allow_complex=True)  # It names the cell.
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
    ranks = np.sum(sizes > (1e-6 if rough else 1e-10) * sizes[:, :1], axis=1)
    if ranks.min() < m:
        where = f"{name}[{ranks.argmin()}]" if rank == 3 else name
        factors = labels_of(given[ranks.argmin()] if listed else given, n, m).factors
        cause = column_dependence(A.reshape(-1, n, m)[ranks.argmin()], factors)
        raise ValueError(
            f"{where} is singular or nearly singular, with linearly dependent columns (rank "
            f"{ranks.min()} of {m}): {cause}; drop that factor, or extract fewer"
        )
    labels.require_one_order(axes)
    return A, labels_of(parts[0], n, m)


def _trimmed(name: str, given: Any) -> Any:
    """The loadings of a frame, without its labels and summaries. An array is taken as it is."""
    if not is_frame(given):
        return given
    if any(kinds := [str(dtype).startswith("complex") for dtype in without_names(given).dtypes]):
        if all(kinds):
            return given
        raise ValueError(
            f"{name}: the column {brief(without_names(given).columns[kinds.index(False)])} is not "
            "complex, as others are; keep only the columns of loadings, or pass them as an array"
        )
    table = _as_table(name, given)
    try:
        found = sort_out(table)
    except ValueError as error:
        raise ValueError(f"{name}: {error}") from None
    wide = len(found.columns) > found.rows  # That has a message of its own.
    if (found.doubtful_column and not wide) or not found.columns:
        _point_to_extract(name, np.delete(table.values, list(table.labels), axis=1))
        raise ValueError(
            f"{name}: {found.doubtful_column or 'no column holds loadings'}; keep only the columns "
            "of loadings, and if this is one of them, pass them as an array"
        )
    if found.doubtful_row is not None:
        row = table.variables[found.doubtful_row] or found.doubtful_row
        raise ValueError(
            f"{name}: the row {brief(row)} could be a summary of those above it; drop it if so, "
            "and pass the loadings as an array if not"
        )
    if found.left_out:
        warn(f"{name}: left out what is not loadings: {', '.join(found.left_out)}")
    factors = tuple(table.headings[j] for j in found.columns)
    return Loadings(
        values=table.values[: found.rows, found.columns],
        variables=labels_of(given, *table.values.shape).variables[: found.rows],
        factors=factors if all(factors) else numbered("F", len(factors)),
        oblique=bool(found.oblique),
    )


def _as_table(name: str, frame: Any) -> Table:
    """The levels of an index come first, as columns of labels."""
    (n, m), index = frame.shape, getattr(frame, "index", None)
    levels = [frame.index.get_level_values(k) for k in range(getattr(index, "nlevels", 0))]
    headings = [str(level.name or "") for level in levels]
    texts = {k: list(map(str, level)) for k, level in enumerate(levels)}
    names, first = names_column(frame), len(levels)
    numeric = []
    for j in range(m):
        if (names and not j) or is_text(column_of(frame.head(100), j)):
            texts[first + j] = list(map(str, column_of(frame, j)))
        else:
            numeric.append(j)
    values = np.full((n, first + m), np.nan)
    numbers = getattr(frame, "iloc", frame)[:, numeric or slice(None)]
    values[:, [first + j for j in numeric]] = as_array(name, numbers, 2, allow_nan=True)
    own = frame_labels(without_names(frame))[1] and map(str, frame.columns)
    variables = names or frame_labels(frame)[0] or [""] * n
    return Table(values, [*headings, *(own or [""] * m)], texts, list(variables))


def _point_to_extract(name: str, A: Floats) -> None:
    if kind := A.ndim == 2 and _mistaken_for_loadings(A):
        raise ValueError(
            f"{name} looks like {kind}, not a matrix of loadings; get loadings first, with "
            "jaxmajor.extract(data, factors). If it does hold loadings A, pass their principal "
            "axes, A @ np.linalg.svd(A, False)[2].T, which rotate to the same solution"
        )


def _point_to_eigenvectors(name: str, A: Any) -> None:
    square = len(A) == A.shape[1] > 3 and np.tril(A, -1).any() and np.diagonal(A).real.min() > 0
    if square and np.allclose(A, A.conj().T, 0, 1e-6 * np.abs(A).max()):
        raise ValueError(
            f"{name} looks like a Hermitian covariance matrix, not a matrix of loadings; pass its "
            "leading eigenvectors, each times the root of its eigenvalue"
        )


def _mistaken_for_loadings(A: Floats) -> str:
    """Loadings in raw units can be large too, but their columns are nearly orthogonal."""
    A = A[~np.isnan(A).any(axis=1)]
    n, m = A.shape
    if n == m > 3 and np.allclose(A, A.T, 1e-6, 0) and np.diagonal(A).min() > 0:
        return "a correlation or covariance matrix" * bool(np.tril(A, -1).any())
    with np.errstate(all="ignore"):
        if n < max(30, 3 * m) or np.median(np.sum(A**2, axis=1)) <= 1.5:
            return ""
        U = unit_columns(A)
    beyond_chance = np.abs(np.tril(U.T @ U, -1)).max() > max(0.3, 4.5 / np.sqrt(n))
    return "raw data" * bool(beyond_chance)


def variable_axes(name: str, given: Any) -> list[labels.Axis]:
    """The labels of the rows of loadings, of a rotation, or of each in a list."""
    return labels.of_each(_rows, name, given)


def _rows(name: str, given: Any) -> list[labels.Axis]:
    """Rows that we numbered V1, V2, ... are in the order of pandas' 0, 1, ... too."""
    names = names_column(given)
    axes = [labels.Axis(f"the rows of {name}", names)] if names else labels.rows(name, given)
    if axes and axes[0].labels == numbered("V", n := len(axes[0].labels)):
        return [*axes, axes[0]._replace(labels=tuple(map(str, range(n))), own=False)]
    return axes


def require_matching_options(
    name: str, loadings: Any, params: Mapping[str, Any] | None, starts: Any = None
) -> None:
    """Either axis of a parameter may stand for the variables; a start's rows are the factors."""
    axes = variable_axes(name, loadings)
    for key, value in (params or {}).items():
        if not isinstance(value, Mapping):  # A criterion looks a dict up by key.
            own = parameter(key)
            axes += _rows(own, value) + _columns(own, value)
    labels.require_one_order(axes)
    if of_starts := labels.of_each(labels.rows, "starts", starts):
        factors = labels.of_each(_columns, name, loadings)
        labels.require_one_order(factors + of_starts)


def _columns(name: str, given: Any) -> list[labels.Axis]:
    return labels.columns(name, without_names(given))


def require_matching_covariance(names: Labels, covariance: Any) -> None:
    """Labels that pair a variable with a factor, either way round, must run row by row."""
    pairs = [(variable, factor) for variable in names.variables for factor in names.factors]
    entries = [
        labels.Axis("the entries of loadings, taken row by row,", tuple(map(str, spelling)))
        for spelling in (pairs, [pair[::-1] for pair in pairs])
    ]
    for spelling in entries:
        labels.require_one_order([spelling, *labels.both("covariance", covariance)])


def _is_float32(given: ArrayLike) -> bool:
    if isinstance(given, list | tuple):
        return any(map(_is_float32, given))
    dtypes = given.dtypes if is_frame(given) else [getattr(given, "dtype", "")]
    return any(str(dtype).lower() in ("float32", "complex64") for dtype in dtypes)


def labels_of(given: Any, n: int, m: int) -> Labels:
    if isinstance(given, Loadings | Extracted):
        return Labels(given.variables, given.factors)
    variables, factors = frame_labels(without_names(given))
    variables = names_column(given) or variables
    return Labels(variables or numbered("V", n), factors or numbered("F", m))
