"""Linear algebra in np.longdouble, which LAPACK does not offer."""

from collections.abc import Callable
from itertools import combinations

import numpy as np

from experiments.raw_units.data import Array

Real = np.longdouble


class UnsettledError(RuntimeError):
    """A reference did not converge, so it confirms nothing."""


def solve(A: Array, B: Array) -> Array:
    """Gauss-Jordan elimination with row pivoting. It also takes complex steps."""
    n, M = len(A), np.hstack([A, B])
    for i in range(n):
        pivot = i + np.argmax(abs(M[i:, i]))
        M[[i, pivot]] = M[[pivot, i]]
        row = M[i] / M[i, i]
        M -= np.outer(M[:, i], row)
        M[i] = row
    return M[:, n:]


def inverse(A: Array) -> Array:
    return solve(A, np.eye(len(A)))


def cholesky(A: Array) -> Array:
    L = np.zeros_like(A)
    for j in range(len(A)):
        column = A[j:, j] - L[j:, :j] @ L[j, :j]
        L[j:, j] = column / np.sqrt(column[0])
    return L


def unit_columns(X: Array) -> Array:
    return X / np.sqrt(np.sum(X * X, axis=0))


def orthonormal(X: Array) -> Array:
    """Gram-Schmidt, with each projection made twice to remove the rounding of the first."""
    Q = X.astype(Real)
    for j in range(Q.shape[1]):
        for _ in range(2):
            Q[:, j] -= Q[:, :j] @ (Q[:, :j].T @ Q[:, j])
        Q[:, j] = unit_columns(Q[:, j])
    return Q


def sweeps(matrices: Array, start: Array, angle: Callable[[Array, Array, Array], Real]) -> Array:
    """Turn one pair of columns at a time, by angle(F_ii, F_jj, F_ij), until none moves.

    Each angle depends on its own pair's entries alone. So, unlike LAPACK's eigenvectors, the axes
    of small variance are not lost in the rounding of the large ones.
    """
    B = orthonormal(start)
    for _ in range(3000):
        F, largest = B.T @ matrices @ B, 0.0
        for i, j in combinations(range(len(B)), 2):
            t = angle(F[:, i, i], F[:, j, j], F[:, i, j])
            c, s = np.cos(t), np.sin(t)
            for M in (B, F, F.mT):
                M[..., i], M[..., j] = c * M[..., i] + s * M[..., j], c * M[..., j] - s * M[..., i]
            largest = max(largest, abs(t))
        if largest < 1e-10:
            return B
    raise UnsettledError("the sweeps did not converge")


def least_squares_angle(first: Array, second: Array, cross: Array) -> Real:
    """The best angle for the pair. With one matrix it is Jacobi's."""
    gap, twice = first - second, 2 * cross
    return np.arctan2(2 * gap @ twice, gap @ gap - twice @ twice) / 4


def eigenvectors(A: Array) -> Array:
    """Of a positive definite matrix, by falling eigenvalue."""
    B = sweeps(A[None], np.eye(len(A)), least_squares_angle)
    return B[:, np.argsort(-np.diag(B.T @ A @ B))]


def leading_eigenvector(A: Array) -> Array:
    """Of a semidefinite matrix, as a column. Repeated squaring leaves only that direction."""
    for _ in range(40):
        A = A @ A / np.trace(A) ** 2
    return unit_columns(A[:, [np.argmax(np.diag(A))]])
