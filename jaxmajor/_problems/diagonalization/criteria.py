"""The two measures of diagonality, each as a search."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxmajor._manifolds import Orthogonal
from jaxmajor._problems.canonical import by_falling
from jaxmajor._problems.misfit import remeasured
from jaxmajor._search import SearchOutcome, Symmetry, Task
from jaxmajor._types import Floats
from jaxmajor.solvers._kernels.flury_gautschi import FluryGautschi
from jaxmajor.solvers._kernels.pairwise import pairwise_diagonalizer

_MOST_OWN_STARTS = 40
"""So that a long stack leaves room for random starts."""


class Diagonalization(NamedTuple):
    task: Task
    misfit: Callable[[Floats], float]
    matrices: Floats
    weights: Floats

    def finish(self, outcome: SearchOutcome) -> SearchOutcome:
        """Each basis by falling pooled diagonal, with positive largest entries."""

        def arranged(B: Floats) -> Floats:
            diagonals = diagonals_of(self.matrices, B)
            return by_falling(self.weights @ diagonals, self.weights @ np.abs(diagonals), B)

        bases = np.stack([arranged(B) for B in outcome.x])
        return remeasured(dataclasses.replace(outcome, x=bases), self.misfit)


def diagonals_of(matrices: Floats, B: Floats) -> Floats:
    """The diagonal of each B'E B, in rows."""
    return np.asarray((B * (matrices @ B)).sum(axis=1))


def least_squares(matrices: Floats, weights: Floats) -> Diagonalization:
    """The weighted sum of squares of the off-diagonal entries of every B'E B."""
    # A shift leaves them alone. This one makes the sum of squared diagonals convex, so that
    # BSV may take alpha = 0, and drops a common part that would only cost digits.
    least = np.linalg.eigvalsh(matrices)[:, :1, None]
    shifted = matrices - least * np.eye(matrices.shape[-1])
    weighted = np.sqrt(weights)[:, None, None] * shifted
    task = _task(
        _off_diagonal_squares,
        (np.hstack([*weighted]), np.sum(weighted**2)),
        _good_starts(matrices, weights),
        kernels={"pairwise": lambda: pairwise_diagonalizer(weighted)},
        default_solver="pairwise",
    )
    return Diagonalization(task, functools.partial(_exact_squares, weighted), shifted, weights)


def _off_diagonal_squares(B: Array, side_by_side: Array, total: Array) -> Array:
    return total - jnp.sum(_quadratic_forms(B.T, side_by_side) ** 2)


@jax.custom_jvp
def _quadratic_forms(rows: Array, side_by_side: Array) -> Array:
    """b'E b for each row b, and each of some symmetric E that stand side by side."""
    return _row_by_row(rows, _times_each(rows, side_by_side))


# The derivative is 2 db'E b. JAX does not know that E is symmetric, and would multiply by it again.
_quadratic_forms.defjvps(
    lambda db, _, rows, matrices: 2 * _row_by_row(db, _times_each(rows, matrices)),
    lambda dE, _, rows, matrices: _quadratic_forms(rows, dE),
)


def _times_each(rows: Array, side_by_side: Array) -> Array:
    return (rows @ side_by_side).reshape(len(rows), -1, len(side_by_side))


def _row_by_row(rows: Array, products: Array) -> Array:
    return jnp.sum(rows[:, None] * products, axis=2)


def _exact_squares(matrices: Floats, B: Floats) -> float:
    return float(2 * np.sum(np.triu(B.T @ matrices @ B, 1) ** 2))


def log_det(matrices: Floats, weights: Floats) -> Diagonalization:
    """log Phi = sum_i n_i (log det dg(B'A_i B) - log det A_i), for positive definite A_i."""
    roots = np.asarray(np.linalg.cholesky(matrices).mT, float)
    # Phi ignores the scale of each matrix, and at this one log det A_i is zero.
    roots /= np.exp(np.log(np.linalg.diagonal(roots)).mean(axis=1))[:, None, None]
    task = _task(
        _log_phi,
        (roots, weights),
        _good_starts(matrices, weights),
        kernels={"fg": lambda: FluryGautschi(roots, weights)},
        default_solver="fg",
    )
    misfit = functools.partial(_exact_log_phi, roots, weights)
    return Diagonalization(task, misfit, matrices, weights)


def _log_phi(B: Array, roots: Array, weights: Array) -> Array:
    return jnp.sum(weights[:, None] * jnp.log(jnp.sum((roots @ B) ** 2, axis=1)))


def _exact_log_phi(roots: Floats, weights: Floats, B: Floats) -> float:
    """Phi_i is the product of 1 + explained / residual, each column regressed on the earlier."""
    squares = np.square(np.linalg.qr(roots @ B, mode="r"))
    ratios = np.triu(squares, 1).sum(axis=1) / np.linalg.diagonal(squares)
    return float(weights @ np.log1p(ratios).sum(axis=1))


def _task(objective: Callable[..., Array], args: Any, starts: Floats, **solvers: Any) -> Task:
    return Task(
        objective=Partial(objective),
        manifold=Orthogonal(starts.shape[-1]),
        args=args,
        good_starts=starts,
        symmetry=Symmetry.COLUMNS,
        **solvers,
    )


def _good_starts(matrices: Floats, weights: Floats) -> Floats:
    """Flury and Gautschi's: the axes of the pooled matrix, those of each matrix, and I.

    I comes last, because for correlation matrices it is the worst point of all.
    """
    heaviest = np.argsort(-weights, kind="stable")[:_MOST_OWN_STARTS]
    pooled = np.tensordot(weights, matrices, 1)
    own_axes = np.linalg.eigh(np.stack([pooled, *matrices[heaviest]]))[1]
    return np.stack([*own_axes, np.eye(len(pooled))])
