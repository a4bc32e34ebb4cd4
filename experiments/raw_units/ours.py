"""What jaxmajor answers, with default options throughout."""

from dataclasses import dataclass
from typing import Any

import numpy as np

import jaxmajor as jm
from experiments.raw_units.data import Array, Data


@dataclass(frozen=True)
class Answer:
    axes: list[Array]
    """The matrices whose columns are compared."""
    converged: bool
    share: float | None
    """Of the starts, those that converged. None for a direct method."""


def _searched(fit: Any, *fields: str) -> Answer:
    axes = [np.asarray(getattr(fit, field)) for field in fields]
    columns = [matrix.reshape(len(matrix), -1) for matrix in axes]
    return Answer(columns, fit.converged, float(fit.runs.converged.mean()))


def common_components(data: Data) -> Answer:
    return _searched(jm.common_principal_components(data.rows, groups=data.groups), "components")


def joint_basis(data: Data, criterion: str) -> Answer:
    return _searched(jm.joint_diagonalize(data.covariances, criterion=criterion), "basis")


def reciprocal(data: Data) -> Answer:
    return _searched(jm.reciprocal_pca(data.rows, groups=data.groups), "component")


def discriminants(data: Data, rank: int) -> Answer:
    fit = jm.generalized_discriminants(data.rows, groups=data.groups, rank=rank)
    return _searched(fit, "weights")


def simultaneous(data: Data, common: Any) -> Answer:
    fit = jm.simultaneous_components(data.rows, 2, groups=data.groups, common=common)
    return _searched(fit, "basis")


def common_structure(data: Data) -> Answer:
    basis = simultaneous(data, "structure").axes[0]
    fit = jm.rotate_common_structure(data.rows, basis, data.salient, groups=data.groups)
    share = np.mean([search.runs.converged for search in fit.searches])
    return Answer([fit.rotation, fit.structure], fit.converged, float(share))


def set_components(data: Data, rank: int) -> Answer:
    return _searched(jm.set_components(data.rows, rank, groups=data.groups), "components")


def squared_quotients(data: Data, rank: int, columnwise: bool) -> Answer:
    S = data.covariances
    fit = jm.quotient_sum(S, S[::-1], rank=rank, squared=True, columnwise=columnwise)
    return _searched(fit, "x")


def dedicom(data: Data) -> Answer:
    return _searched(jm.dedicom(data.total, 3), "basis")


def least_trace(data: Data) -> Answer:
    linear = np.zeros((3, len(data.total)))
    return _searched(jm.minimize_trace(linear, data.total, np.diag([3.0, 2, 1])), "x")


def rotation(data: Data, criterion: str) -> Answer:
    fit = jm.rotate(data.loadings, criterion, oblique=criterion != "varimax")
    return _searched(fit, "rotation", "loadings")


def concordance(data: Data, metrics: Any) -> Answer:
    *blocks, y = data.thirds
    fit = jm.concordance(blocks, y, metrics=metrics)
    return Answer([*fit.block_axes, fit.y_axes], True, None)
