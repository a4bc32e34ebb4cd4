"""DEDICOM: a few dimensions, and the directed relations between them."""

import functools
from typing import Unpack

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxmajor._display.report import Table, matrix_table
from jaxmajor._inputs import labels
from jaxmajor._inputs.checks import as_array, as_integer, numbered
from jaxmajor._manifolds import Grassmann
from jaxmajor._problems.canonical import falling_ranks, settled_within
from jaxmajor._problems.misfit import remeasured
from jaxmajor._search import (
    Optimum,
    Result,
    SearchOptions,
    SearchOutcome,
    Solution,
    Symmetry,
    Task,
    search,
    takes_search_options,
)
from jaxmajor._types import ArrayLike, Floats, public_result, record
from jaxmajor.solvers._kernels.kiers_traces import FixedDedicom, VaryingDedicom
from jaxmajor.solvers._kernels.kronecker import spectrum


@record
class _Decomposed(Solution):
    """The fields that the two classes below share.

    Attributes:
        basis: X, objects by dimensions, turned so that R R' + R'R is diagonal and falling.
        relations: R = X'Y X. Entry [a, b] is the relation from dimension a to dimension b.
        explained: The fitted share of the sum of squares of Y.
        objects: The names of the rows of Y.
    """

    basis: Floats
    relations: Floats
    explained: float
    objects: tuple[str, ...]

    def _title(self) -> str:
        return f"DEDICOM of rank {len(self.relations)}"

    def _facts(self) -> list[str]:
        return [f"It fits {self.explained:.2%} of the sum of squares"]

    def _tables(self) -> list[Table]:
        names = numbered("D", len(self.relations))
        return [
            matrix_table("basis", self.basis, self.objects, names, formats=".4f"),
            matrix_table("relations", self.relations, names, names, formats=".5g"),
        ]


@public_result
@record
class DedicomOptimum(_Decomposed, Optimum):
    """A local optimum, with its own basis and relations."""


@public_result
@record
class DedicomResult(_Decomposed, Result[DedicomOptimum]):
    """The best fit X R X' that a search found."""


@takes_search_options
def dedicom(matrix: ArrayLike, rank: int, **options: Unpack[SearchOptions]) -> DedicomResult:
    """Fit a square, asymmetric Y by X R X' in least squares, with orthonormal columns in X.

    The kernels take the step polar(Y X R' + Y'X R + alpha X). "takane" has alpha = 0, which is
    not always monotone; "kiers" a sufficient alpha for the current R; and "kiers-fixed" one
    that is sufficient for every R.

    Args:
        matrix: Y, whose entry [i, j] is the relation from object i to object j. The diagonal
            is fitted like any other cell.
        rank: The number of columns of X.

    Returns:
        A result with X as `basis`, R as `relations`, and the residual sum of squares as `value`.

    Example:
        >>> import jaxmajor as jm
        >>> fit = jm.dedicom([[3, 4, 0], [0, 2, 0], [0, 0, 1]], 2)
        >>> round(fit.value, 6), round(fit.explained, 4)
        (1.0, 0.9667)

    Reference: Jennrich (2001), Psychometrika 66, 289-306.
    """
    Y = as_array("matrix", matrix, 2)
    p = len(Y)
    if Y.shape != (p, p):
        raise ValueError(
            f"matrix must be square, but has shape {Y.shape}; "
            "its rows and columns must be the same objects"
        )
    rank = as_integer("rank", rank, 1, p)
    objects = labels.first_labels(labels.square(options.get("starts"), matrix=matrix), p, "")
    total = np.sum(Y**2)
    task = Task(
        objective=Partial(_residual_squares),
        manifold=Grassmann(p, rank),
        args=(Y, total),
        good_starts=_principal_axes(Y)[1][None, :, :rank],
        symmetry=Symmetry.SPAN,
        kernels={
            "kiers": lambda: VaryingDedicom(Y, spectrum(Y)),
            "kiers-fixed": lambda: FixedDedicom(Y, 2 * np.linalg.norm(Y, 2) ** 2),
            "takane": lambda: FixedDedicom(Y, 0.0),
        },
    )

    def solution(x: Floats, misfit: float) -> _Decomposed:
        X, explained = _arranged(Y, x), 1 - misfit / (total or 1)
        return _Decomposed(basis=X, relations=X.T @ Y @ X, explained=explained, objects=objects)

    def present(outcome: SearchOutcome) -> DedicomResult:
        outcome = remeasured(outcome, functools.partial(_exact_residual, Y))
        solutions = list(map(solution, outcome.x, outcome.values))
        return outcome.result(DedicomResult, DedicomOptimum, solutions)

    return search(task, options, present)


def _residual_squares(X: Array, Y: Array, total: Array) -> Array:
    return total - jnp.sum(jnp.tensordot(X, Y @ X, (0, 0)) ** 2)


def _exact_residual(Y: Floats, X: Floats) -> float:
    return float(np.sum((Y - X @ (X.T @ Y @ X) @ X.T) ** 2))


def _principal_axes(M: Floats) -> tuple[Floats, Floats]:
    """The roots of the eigenvalues of M M' + M'M, falling, and its eigenvectors."""
    vectors, sizes, _ = np.linalg.svd(np.hstack([M, M.T]), full_matrices=False)
    return sizes, vectors


def _arranged(Y: Floats, X: Floats) -> Floats:
    sizes, turn = _principal_axes(X.T @ Y @ X)
    # Sizes tie in pairs whenever Y is skew-symmetric.
    return settled_within(falling_ranks(sizes, np.full_like(sizes, sizes[0])), X @ turn)
