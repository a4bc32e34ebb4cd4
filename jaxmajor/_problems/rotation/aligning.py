"""Matching the factors of one solution to those of another."""

from typing import NamedTuple

import numpy as np

from jaxmajor._inputs.checks import as_array
from jaxmajor._inputs.frames import without_names
from jaxmajor._inputs.labels import require_one_order
from jaxmajor._linalg import unit_columns
from jaxmajor._problems.rotation.inputs import variable_axes
from jaxmajor._problems.rotation.results import Rotated
from jaxmajor._types import ArrayLike, Floats, Ints, public_result


@public_result
class Alignment(NamedTuple):
    """Factors that were reordered and reflected to match a reference.

    Attributes:
        loadings: The given matrix as `given[:, order] * signs`.
        order: For each factor of the reference, the given column that matches it.
        signs: 1 or -1 for each factor.
        congruence: Tucker's coefficient of each aligned factor with the reference's.
    """

    loadings: Floats
    order: Ints
    signs: Ints
    congruence: Floats


def congruence(first: ArrayLike, second: ArrayLike) -> Floats:
    """Tucker's congruence x'y / (|x| |y|) of each column x of `first` with each y of `second`.

    Either may be a rotation, a matrix or a stack of matrices. A zero column gives 0.
    """
    X, Y = as_pattern("first", first, 2, 3), as_pattern("second", second, 2, 3)
    if X.shape[-2] != Y.shape[-2] or (X.ndim == Y.ndim == 3 and len(X) != len(Y)):
        raise ValueError(
            f"first has shape {X.shape} and second {Y.shape}; they must have the same variables"
        )
    require_one_order(variable_axes("first", first) + variable_axes("second", second))
    return np.asarray(_unit_columns(X).mT @ _unit_columns(Y))


def align(loadings: ArrayLike, reference: ArrayLike) -> Alignment:
    """Reorder and reflect factors to lie nearest to `reference` in least squares.

    The order is an optimal assignment, not a greedy one. `loadings` may be a rotation, a
    matrix, or a stack, which gives each field a leading axis.

    Example:
        >>> import jaxmajor as jm
        >>> jm.align([[0.1, -0.9], [0.8, 0.0]], [[1, 0], [0, 1]]).loadings.tolist()
        [[0.9, 0.1], [-0.0, 0.8]]
    """
    L = as_pattern("loadings", loadings, 2, 3)
    R = as_reference("reference", reference, L.shape[-2:])
    require_one_order(variable_axes("loadings", loadings) + variable_axes("reference", reference))
    return aligned(L, R)


def aligned(L: Floats, R: Floats, blocks: tuple[int, ...] = ()) -> Alignment:
    """With `blocks`, factors stay together with those of their block."""
    agreement = np.abs(R.T @ L).reshape(-1, R.shape[1], R.shape[1])
    order = np.array(
        [_order_in_blocks(each, blocks) if blocks else _order(each) for each in agreement]
    )
    order = order.reshape(*L.shape[:-2], -1)
    ordered = np.take_along_axis(L, order[..., None, :], axis=-1)
    cosines = np.sum(_unit_columns(ordered) * _unit_columns(R), axis=-2)
    signs = np.where(cosines < 0, -1, 1)
    return Alignment(ordered * signs[..., None, :], order, signs, np.abs(cosines))


def _order(agreement: Floats) -> Ints:
    from scipy.optimize import linear_sum_assignment

    return linear_sum_assignment(agreement, maximize=True)[1]


def _order_in_blocks(agreement: Floats, blocks: tuple[int, ...]) -> Ints:
    """Blocks of equal size are assigned to each other, and then their factors."""
    columns = np.split(np.arange(len(agreement)), np.cumsum(blocks)[:-1])

    def within(wanted: Ints, given: Ints) -> Ints:
        return given[_order(agreement[np.ix_(wanted, given)])]

    def merit(wanted: Ints, given: Ints) -> float:
        return (
            agreement[wanted, within(wanted, given)].sum() if len(wanted) == len(given) else -np.inf
        )

    partners = _order(np.array([[merit(wanted, given) for given in columns] for wanted in columns]))
    return np.concatenate([within(columns[i], columns[j]) for i, j in enumerate(partners)])


def as_pattern(name: str, given: ArrayLike, *ranks: int) -> Floats:
    return as_array(
        name, given.loadings if isinstance(given, Rotated) else without_names(given), *ranks
    )


def as_reference(name: str, given: ArrayLike, shape: tuple[int, ...]) -> Floats:
    reference = as_pattern(name, given, 2)
    if reference.shape != shape:
        raise ValueError(f"{name} has shape {reference.shape}; it must be {shape}, as the loadings")
    return reference


def _unit_columns(X: Floats) -> Floats:
    with np.errstate(invalid="ignore"):
        return np.nan_to_num(unit_columns(X, axis=-2), nan=0, posinf=0, neginf=0)
