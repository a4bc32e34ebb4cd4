"""Checks on symmetric matrices and on grouped data. Errors name the matrix at fault."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxmajor._base import labels
from jaxmajor._base.checks import as_array
from jaxmajor._base.types import ArrayLike, Floats

_ASYMMETRY = 1e-6
"""Relative to the largest entry. It lets through a symmetric matrix computed in float32."""


def as_square_stack(name: str, given: ArrayLike) -> Floats:
    """Square matrices of one size, shape (k, p, p). A single matrix is a stack of one."""
    if isinstance(given, list | tuple):
        shapes = [_shape(part) for part in given]
        for i, shape in enumerate(shapes):
            if len(shape) == len(shapes[0]) == 2 and shape != shapes[0]:
                raise ValueError(
                    f"{name}[{i}] has shape {shape}, but {name}[0] has {shapes[0]}; "
                    "all must be of one size"
                )
    stack = as_array(name, given, 2, 3)
    if stack.shape[-1] != stack.shape[-2]:
        raise ValueError(f"{name} must hold square matrices, but has shape {stack.shape}")
    return stack.reshape(-1, *stack.shape[-2:])


def _shape(part: Any) -> tuple[int, ...]:
    try:
        return tuple(np.shape(part))
    except ValueError:  # Ragged, which `as_array` reports.
        return ()


def as_symmetric_stack(name: str, given: ArrayLike) -> Floats:
    stack = as_square_stack(name, given)
    for i, M in enumerate(stack):
        gap = np.abs(M - M.T)
        if gap.max() > _ASYMMETRY * np.abs(M).max():
            r, c = np.unravel_index(gap.argmax(), gap.shape)
            raise ValueError(
                f"{name}[{i}] is not symmetric: entry [{r}, {c}] is {M[r, c]:g} but "
                f"[{c}, {r}] is {M[c, r]:g}; correct it, or pass (M + M.T) / 2"
            )
    return np.asarray((stack + stack.mT) / 2)


def as_definite_stack(name: str, given: ArrayLike, *, allow_singular: bool = False) -> Floats:
    """Positive definite matrices, or with `allow_singular` semidefinite ones."""
    stack = as_symmetric_stack(name, given)
    for i, M in enumerate(stack):
        # On the scale of correlations, so that the variables' units do not matter.
        spread = np.sqrt(np.abs(np.diagonal(M)))
        spread[spread == 0] = 1
        least = np.linalg.eigvalsh(M / np.outer(spread, spread))[0]
        if least < (-1e-10 if allow_singular else 1e-13) * len(M):
            wanted = "semidefinite" if allow_singular else "definite"
            raise ValueError(
                f"{name}[{i}] is not positive {wanted}: its least eigenvalue is "
                f"{np.linalg.eigvalsh(M)[0]:.3g}; check it, or drop a redundant variable"
            )
    return stack


def as_definite_matrix(name: str, given: ArrayLike, *, allow_singular: bool = False) -> Floats:
    """The same check on one matrix, whose errors need no index."""
    try:
        return as_definite_stack(name, as_array(name, given, 2), allow_singular=allow_singular)[0]
    except ValueError as error:
        raise ValueError(str(error).replace(f"{name}[0] ", f"{name} ")) from None


def as_weights(
    name: str, given: ArrayLike, count: int, each: str, along: Sequence[labels.Axis] = ()
) -> Floats:
    """One positive number for each of `count` things, such as "matrix" or "row".

    `along` has the things' labels, with which those of a series or a dict must agree.
    """
    keyed, named = isinstance(given, Mapping), [axis for axis in along if axis.own]
    if keyed and not named:
        raise ValueError(
            f"{name} is a dict, but there are no labels to match its keys with; "
            f"pass a list with one number for each {each}"
        )
    weights = as_array(name, list(given.values()) if keyed else given, 1)
    others = named[:1] if keyed else along
    labels.require_one_order([*others, *labels.rows(name, given)], same_labels=keyed)
    if len(weights) != count:
        raise ValueError(f"{name} has {len(weights)} entries; pass {count}, one for each {each}")
    if weights.min() <= 0:
        raise ValueError(f"{name}[{weights.argmin()}] is {weights.min():g}; it must be positive")
    return weights


def as_labels(name: str, given: Sequence[Any], count: int) -> tuple[tuple[str, ...], Any]:
    """The distinct labels in order of first appearance, and each row's position among them."""
    names = np.asarray(given, dtype=object)
    if names.shape != (count,):
        raise ValueError(f"{name} has shape {names.shape}; pass one label for each of {count} rows")
    positions: dict[Any, int] = {}
    for row, label in enumerate(names):
        if label is None or (not isinstance(label, str) and str(label) in ("nan", "<NA>", "NaT")):
            raise ValueError(f"{name}[{row}] is missing; drop that row or give it a label")
        positions.setdefault(label, len(positions))
    return tuple(map(str, positions)), np.array([positions[label] for label in names])
