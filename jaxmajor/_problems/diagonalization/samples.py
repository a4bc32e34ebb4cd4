"""The covariance matrices of several samples, as given or from raw data."""

from typing import NamedTuple

import numpy as np

from jaxmajor._base.checks import as_array, frame_labels, numbered
from jaxmajor._base.matrices import as_definite_stack, as_labels, as_weights
from jaxmajor._base.messages import counted
from jaxmajor._base.types import ArrayLike, Floats
from jaxmajor._problems.labels import square_labels


class Samples(NamedTuple):
    covariances: Floats
    sizes: Floats
    variables: tuple[str, ...]
    groups: tuple[str, ...]


def check_samples(given: ArrayLike, sizes: ArrayLike | None, groups: ArrayLike | None) -> Samples:
    if (sizes is None) == (groups is None):
        raise TypeError(
            "pass either sample_sizes, with covariance matrices, or groups=, with raw data"
            + ("" if sizes is None else ", not both")
        )
    return _from_covariances(given, sizes) if groups is None else _from_data(given, groups)


def _from_covariances(given: ArrayLike, sample_sizes: ArrayLike) -> Samples:
    covariances = as_definite_stack("covariances", given)
    k, p, _ = covariances.shape
    sizes = as_weights("sample_sizes", sample_sizes, k, "covariance matrix")
    if sizes.min() < 2:
        raise ValueError(
            f"sample_sizes[{sizes.argmin()}] is {sizes.min():g}; "
            "pass the number of individuals in each group, at least 2"
        )
    variables = square_labels("covariances", given, p)
    return Samples(covariances, sizes, variables, numbered("G", k))


def _from_data(given: ArrayLike, groups: ArrayLike) -> Samples:
    data = as_array("data", given, 2)
    own_names = getattr(given, "variables", None) if not hasattr(given, "columns") else None
    variables = tuple(own_names or frame_labels(given)[1] or numbered("V", data.shape[1]))
    names, group_of = as_labels("groups", groups, len(data))
    covariances = [_covariance(data[group_of == i], g, variables) for i, g in enumerate(names)]
    return Samples(np.stack(covariances), np.bincount(group_of).astype(float), variables, names)


def _covariance(rows: Floats, group: str, variables: tuple[str, ...]) -> Floats:
    n, p = rows.shape
    if n <= p:
        raise ValueError(
            f"groups: {group!r} has {counted(n, 'row')}, too few for {counted(p, 'variable')}; "
            f"each group needs at least {p + 1}, so drop it or merge it with another"
        )
    spans = np.ptp(rows, axis=0)
    if not spans.all():
        raise ValueError(
            f"data: {variables[spans.argmin()]!r} is constant in group {group!r}; drop the variable"
        )
    try:
        return as_definite_stack("data", np.cov(rows.T).reshape(p, p))[0]
    except ValueError:
        raise ValueError(
            f"data: the variables are linearly dependent in group {group!r}, so its covariance "
            "matrix is not positive definite; drop a redundant variable"
        ) from None
