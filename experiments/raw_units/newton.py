"""Newton's method on the Lagrange conditions, with a complex-step Hessian."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import combinations
from typing import Literal

import numpy as np
from scipy.linalg import null_space

from experiments.raw_units.data import Array
from experiments.raw_units.extended import Real, UnsettledError, orthonormal, unit_columns

Criterion = Callable[[Array], tuple[Real, Array]]
"""The value to be maximised, and its gradient."""

PERTURBATION = np.radians(1)
LAST_STEP = 1e-9


@dataclass(frozen=True)
class Problem:
    criterion: Criterion
    kind: Literal["orthonormal", "span", "oblique"]
    scales: Array
    """A covariance matrix, whose axes roughly part the stiff directions from the soft."""


def _feasible(problem: Problem, X: Array) -> Array:
    return unit_columns(X.astype(Real)) if problem.kind == "oblique" else orthonormal(X)


def _complement(X: Array, scales: Array) -> Array:
    N = null_space(X.T.astype(float))
    N = N @ np.linalg.eigh(N.T @ scales.astype(float) @ N)[1]
    return N - X @ (X.T @ N)


def _tangents(problem: Problem, X: Array) -> Array:
    """A basis of the moves that keep the constraints, less those that keep the span's value."""
    units, moves = np.eye(X.shape[1]), []
    for j, unit in enumerate(units):
        fixed = X[:, [j]] if problem.kind == "oblique" else X
        moves += [np.outer(away, unit) for away in _complement(fixed, problem.scales).T]
    if problem.kind == "orthonormal":
        moves += [X @ (np.outer(a, b) - np.outer(b, a)) for a, b in combinations(units, 2)]
    return np.stack(moves)


def _residual(problem: Problem, X: Array) -> Array:
    """The gradient of the Lagrangian, at the least-squares multipliers."""
    G = problem.criterion(X)[1]
    M = X.T @ G
    return G - X @ (np.diag(np.diag(M)) if problem.kind == "oblique" else (M + M.T) / 2)


def _model(problem: Problem, X: Array) -> tuple[Array, Array, Array]:
    """Moves along the Hessian's axes, scaled to unit curvature; its signs; and the slopes."""
    moves, tiny = _tangents(problem, X), Real(1e-40)
    changes = np.stack([_residual(problem, X + 1j * tiny * E).imag / tiny for E in moves])
    H = np.tensordot(moves, changes, ((1, 2), (1, 2)))
    # With a unit diagonal, float64 resolves a Hessian whose entries span 24 orders of magnitude.
    scale = abs(np.diag(H)) ** -0.5
    curvatures, axes = np.linalg.eigh(((H + H.T) / 2 * np.outer(scale, scale)).astype(float))
    moves = np.tensordot((scale[:, None] * axes / np.sqrt(abs(curvatures))).T, moves, 1)
    return moves, np.sign(curvatures), np.tensordot(moves, _residual(problem, X), 2)


def _uphill(problem: Problem, X: Array, step: Array) -> Array:
    value = problem.criterion(X)[0]
    # The last steps gain less than the rounding error of the value.
    least = value - 1e-15 * abs(value)
    for halvings in range(60):
        trial = _feasible(problem, X + step / 2.0**halvings)
        if problem.criterion(trial)[0] >= least:
            return trial
    raise UnsettledError("Newton's method found no way up")


def maximum(problem: Problem, start: Array) -> Array:
    """A strict local maximum: the Hessian is negative definite and the full step negligible."""
    X = _feasible(problem, start)
    for _ in range(200):
        moves, signs, slopes = _model(problem, X)
        step = np.tensordot(slopes, moves, 1)
        size = np.linalg.norm(step)
        if size < LAST_STEP and (signs < 0).all():
            return X
        # This near, a step's gain can be lost in the rounding of the value.
        near = size < 1e-5 and (signs < 0).all()
        X = _feasible(problem, X + step) if near else _uphill(problem, X, step * min(1, 0.1 / size))
    raise UnsettledError("Newton's method did not converge")


def perturbed(problem: Problem, answer: Array) -> Array:
    """Move by one degree, in a random direction that costs alike along each axis of the Hessian.

    A degree in a direction uniform in raw units would swamp the entries of the large variables,
    and leave the basin of the optimum that is to be confirmed.
    """
    X = _feasible(problem, answer)
    moves = _model(problem, X)[0]
    move = np.tensordot(np.random.default_rng(0).normal(size=len(moves)), moves, 1)
    return _feasible(problem, X + PERTURBATION * move / np.linalg.norm(move))


def nearby_maximum(problem: Problem, answer: Array) -> Array:
    return maximum(problem, perturbed(problem, answer))
