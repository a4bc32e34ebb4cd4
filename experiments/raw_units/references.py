"""The independent answers. Each takes data in np.longdouble and the axes that it is to check."""

from functools import partial

import numpy as np

from experiments.raw_units import criteria
from experiments.raw_units.data import Array, Data
from experiments.raw_units.extended import (
    Real,
    cholesky,
    eigenvectors,
    inverse,
    leading_eigenvector,
    least_squares_angle,
    solve,
    sweeps,
    unit_columns,
)
from experiments.raw_units.newton import Criterion, Problem, maximum, nearby_maximum

Axes = list[Array]


def _diagonalization_starts(S: Array) -> list[Array]:
    return [eigenvectors(matrix) for matrix in (S.sum(axis=0), *S)]


def _flury_gautschi_angle(weights: Array, first: Array, second: Array, cross: Array) -> Real:
    gap = first - second
    c = weights * gap / (first * second)
    return np.arctan2(2 * c @ cross, c @ gap) / 2


def _log_det_basis(S: Array, weights: Array) -> Array:
    angle = partial(_flury_gautschi_angle, weights)
    bases = [sweeps(S, start, angle) for start in _diagonalization_starts(S)]
    return min(bases, key=lambda B: weights @ np.log(np.sum(B * (S @ B), axis=1)).sum(axis=1))


def common_components(data: Data, _: Axes) -> Axes:
    return [_log_det_basis(data.covariances, np.array([len(part) - 1 for part in data.parts]))]


def joint_basis(data: Data, _: Axes, criterion: str) -> Axes:
    S = data.covariances
    if criterion == "log-det":
        return [_log_det_basis(S, np.ones(len(S)))]
    bases = [sweeps(S, start, least_squares_angle) for start in _diagonalization_starts(S)]
    off_diagonal = 1 - np.eye(S.shape[-1])
    return [min(bases, key=lambda B: np.sum((B.T @ S @ B * off_diagonal) ** 2))]


def _columns_near(criterion: Criterion, data: Data, ours: Axes) -> Axes:
    return [nearby_maximum(Problem(criterion, "orthonormal", data.total), ours[0])]


def _span_near(criterion: Criterion, data: Data, ours: Axes) -> Axes:
    return [nearby_maximum(Problem(criterion, "span", data.total), ours[0])]


def _identities(S: Array) -> Array:
    return np.broadcast_to(np.eye(S.shape[-1], dtype=Real), S.shape)


def reciprocal(data: Data, ours: Axes) -> Axes:
    S = data.covariances
    return _columns_near(criteria.column_quotients(-_identities(S), S), data, ours)


def discriminants(data: Data, ours: Axes, rank: int) -> Axes:
    within = sum((len(part) - 1) * np.cov(part.T) for part in data.parts)
    offsets = [(len(part), part.mean(axis=0) - data.rows.mean(axis=0)) for part in data.parts]
    between = sum(size * np.outer(offset, offset) for size, offset in offsets)
    if rank > 1:
        return _columns_near(criteria.column_quotients(between[None], within[None]), data, ours)
    whiten = inverse(cholesky(within))
    return [whiten.T @ leading_eigenvector(whiten @ between @ whiten.T)]


def simultaneous(data: Data, ours: Axes, common: str) -> Axes:
    S = data.covariances
    if common == "weights":
        return _span_near(criteria.unexplained_variance(S), data, ours)
    inverses = np.stack([inverse(matrix) for matrix in S])
    return _span_near(criteria.quotients(_identities(S), inverses), data, ours)


def common_structure(data: Data, ours: Axes) -> Axes:
    # The unrotated structure is this analysis's input, and has its own row in the table.
    basis = ours[1] @ inverse(ours[0].astype(Real))
    C = np.stack([basis.T @ solve(matrix, basis) for matrix in data.covariances])
    angles = np.radians(np.arange(0, 180, 0.25))
    grid = solve(cholesky(C.sum(axis=0)).T, np.stack([np.cos(angles), np.sin(angles)]))
    columns = []
    for marks in data.salient.T:
        A = np.broadcast_to(basis[marks].T @ basis[marks], C.shape)
        criterion = criteria.column_quotients(A, C)
        start = grid[:, [np.argmax([criterion(t[:, None])[0] for t in grid.T])]]
        columns.append(maximum(Problem(criterion, "orthonormal", C[0]), start))
    T = np.hstack(columns)
    return [T, basis @ T]


def set_components(data: Data, ours: Axes, _rank: int) -> Axes:
    S = data.covariances
    return _columns_near(criteria.column_quotients(S, S @ S, squared=True), data, ours)


def squared_quotients(data: Data, ours: Axes, _rank: int, columnwise: bool) -> Axes:
    S = data.covariances
    if columnwise:
        return _columns_near(criteria.column_quotients(S, S[::-1], squared=True), data, ours)
    return _span_near(criteria.quotients(S, S[::-1], squared=True), data, ours)


def dedicom(data: Data, _: Axes) -> Axes:
    """For a positive definite matrix, the fit is its truncated eigendecomposition."""
    return [eigenvectors(data.total)[:, :3]]


def least_trace(data: Data, _: Axes) -> Axes:
    """The largest weight goes with the smallest eigenvalue."""
    return [eigenvectors(data.total)[:, ::-1][:, :3]]


def rotation(data: Data, ours: Axes, name: str) -> Axes:
    A = data.loadings.astype(Real)
    criterion = criteria.of_rotation(getattr(criteria, name), A)
    kind = "orthonormal" if name == "varimax" else "oblique"
    T = nearby_maximum(Problem(criterion, kind, A.T @ A), ours[0])
    return [T, A @ inverse(T).T]


def concordance(data: Data, _: Axes, metrics: str) -> Axes:
    """Van's steps: the leading singular vector of the stacked blocks, and then deflation."""
    tables = [table - table.mean(axis=0) for table in data.thirds]
    roots = [
        cholesky(table.T @ table) if metrics == "mahalanobis" else np.eye(table.shape[1])
        for table in tables
    ]
    *blocks, y = (solve(root, table.T) for root, table in zip(roots, tables, strict=True))
    Z, steps = [block @ y.T for block in blocks], []
    for _step in range(min(table.shape[1] for table in tables)):
        v = leading_eigenvector(sum(z.T @ z for z in Z))
        U = [unit_columns(z @ v) for z in Z]
        Z = [z - u @ (u.T @ z) for z, u in zip(Z, U, strict=True)]
        steps.append([*U, v])
    return [root @ np.hstack(columns) for root, *columns in zip(roots, *steps, strict=True)]
