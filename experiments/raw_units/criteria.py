"""The criteria, written from their definitions: each gives a value to maximise and its gradient.

Nothing here conjugates or takes an absolute value, so all of it can take a complex step.
"""

import numpy as np

from experiments.raw_units.data import Array
from experiments.raw_units.extended import Real, cholesky, inverse, solve
from experiments.raw_units.newton import Criterion


def quotients(A: Array, C: Array, squared: bool = False) -> Criterion:
    """Kiers' H1, or H2 if squared, for stacks of symmetric matrices."""

    def criterion(X: Array) -> tuple[Real, Array]:
        AX, CX = A @ X, C @ X
        a, K = X.T @ AX, np.stack([inverse(c) for c in X.T @ CX])
        W = a @ K
        if squared:
            return np.sum(W * a), 2 * np.sum(AX @ (W + W.mT) - CX @ W.mT @ W, axis=0)
        return np.sum(a * K), 2 * np.sum(AX @ K - CX @ K @ W, axis=0)

    return criterion


def column_quotients(A: Array, C: Array, squared: bool = False) -> Criterion:
    """Kiers' h1, or h2 if squared, summed over the columns."""
    power = 2 if squared else 1

    def criterion(X: Array) -> tuple[Real, Array]:
        AX, CX = A @ X, C @ X
        a, c = (np.sum(X * product, axis=1, keepdims=True) for product in (AX, CX))
        terms = a**power / c
        return terms.sum(), 2 * np.sum((power * a ** (power - 1) * AX - terms * CX) / c, axis=0)

    return criterion


def unexplained_variance(S: Array) -> Criterion:
    """Minus the variance left by regression on the components with weights X.

    This is H1 of S^2 and S, less a constant. But that form leaves the gradient as a difference of
    terms so large that even np.longdouble cannot settle the weights.
    """
    roots = [cholesky(matrix).T for matrix in S]

    def criterion(X: Array) -> tuple[Real, Array]:
        value, gradient = Real(0), np.zeros_like(X)
        for R in roots:
            scores = R @ X
            pattern = solve(scores.T @ scores, scores.T @ R)
            residuals = R - scores @ pattern
            value -= np.sum(residuals**2)
            gradient += 2 * residuals.T @ (residuals @ pattern.T)
        return value, gradient

    return criterion


def varimax(L: Array) -> tuple[Real, Array]:
    centred = L**2 - np.mean(L**2, axis=0)
    return np.sum(centred**2) / 4, L * centred


def quartimin(L: Array) -> tuple[Real, Array]:
    # Not the row sum less the entry, which cancels when one loading dominates.
    others = L**2 @ (1 - np.eye(L.shape[1]))
    return -np.sum(L**2 * others) / 4, -L * others


def geomin(L: Array) -> tuple[Real, Array]:
    squares = L**2 + 0.01
    means = np.exp(np.mean(np.log(squares), axis=1, keepdims=True))
    return -means.sum(), -2 / L.shape[1] * L / squares * means


def of_rotation(simplicity: Criterion, A: Array) -> Criterion:
    """A criterion of the loadings A inv(T)', as one of T."""

    def criterion(T: Array) -> tuple[Real, Array]:
        K = inverse(T)
        L = A @ K.T
        value, G = simplicity(L)
        return value, -(L.T @ G @ K).T

    return criterion
