"""Covariance matrices of groups, given as such or computed from labelled rows of data."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxmajor._base.checks import as_array, frame_labels, numbered
from jaxmajor._base.matrices import as_definite_matrix, as_definite_stack, as_labels
from jaxmajor._base.messages import brief, counted
from jaxmajor._base.types import ArrayLike, Floats


class Covariances(NamedTuple):
    matrices: Floats
    variables: tuple[str, ...]
    groups: tuple[str, ...]
    sizes: Floats | None = None
    """The rows in each group, if the matrices were computed here."""

    @property
    def labels(self) -> dict[str, Any]:
        return {"variables": self.variables, "groups": self.groups}


def as_covariances(
    name: str,
    given: ArrayLike,
    groups: ArrayLike | None = None,
    *,
    allow_singular: bool = False,
    prefix: str = "G",
) -> Covariances:
    """A stack, list or dict of matrices, or with `groups` the rows to compute them from."""
    if groups is not None:
        return _from_rows(name, given, groups, allow_singular)
    names = tuple(map(str, given)) if isinstance(given, Mapping) else None
    given = list(given.values()) if isinstance(given, Mapping) else given
    shape = np.shape(given) if hasattr(given, "__array__") else ()
    if len(shape) == 2 and shape[0] != shape[1]:
        raise ValueError(
            f"{name} has shape {shape}, which is not square; pass covariance "
            "matrices, or raw data with a label for each row in groups="
        )
    stack = as_definite_stack(name, given, allow_singular=allow_singular)
    variables = variable_names(name, given, stack.shape[-1])
    return Covariances(stack, variables, names or numbered(prefix, len(stack)))


def _from_rows(name: str, given: ArrayLike, groups: ArrayLike, allow_singular: bool) -> Covariances:
    data = as_array(name, given, 2)
    names, membership = as_labels("groups", groups, len(data))
    least = 2 if allow_singular else data.shape[1] + 1
    variables, matrices = variable_names(name, given, data.shape[1]), []
    for position, group in enumerate(names):
        rows = data[membership == position]
        if len(rows) < least:
            raise ValueError(
                f"group {group!r} of groups has {counted(len(rows), 'row')}, but its covariance "
                f"matrix needs at least {least}; drop the group or merge it with another"
            )
        if not (allow_singular or (spans := np.ptp(rows, axis=0)).all()):
            raise ValueError(
                f"{name}: {variables[spans.argmin()]!r} is constant in group {group!r}, so the "
                "group's covariance matrix is not positive definite; drop the variable"
            )
        subject = f"the covariance matrix of group {group!r}"
        covariance = scatter(rows) / (len(rows) - 1)
        matrices.append(as_definite_matrix(subject, covariance, allow_singular=allow_singular))
    return Covariances(np.stack(matrices), variables, names, np.bincount(membership).astype(float))


def scatter(rows: Floats) -> Floats:
    """Sums of squares and products about the mean. A constant variable gets exactly zero."""
    shifted = rows - rows[0]
    centred = shifted - shifted.mean(axis=0)
    return centred.T @ centred


def variable_names(name: str, given: Any, count: int) -> tuple[str, ...]:
    """The columns of a frame, or those that the frames of a list must share."""
    parts = given if isinstance(given, list | tuple) else [given]
    labels = [frame_labels(part)[1] or getattr(part, "variables", None) for part in parts]
    known = next(filter(None, labels), numbered("V", count))
    for i, own in enumerate(labels):
        if own and own != known:
            raise ValueError(
                f"{name}[{i}] has the columns {brief(own)}, but an earlier one has "
                f"{brief(known)}; give all the same variables in the same order"
            )
    return known


def require_same_shape(name: str, stack: Floats, other_name: str, other: Floats) -> None:
    def described(M: Floats) -> str:
        return f"{counted(len(M), 'matrix', 'matrices')} of order {M.shape[-1]}"

    if stack.shape != other.shape:
        raise ValueError(
            f"{name} holds {described(stack)}, but {other_name} holds {described(other)}; "
            "pass one of the same order for each"
        )
