"""The results of rotation."""

from typing import Any

import numpy as np

from jaxmajor._display.report import Table, matrix_table
from jaxmajor._problems.rotation.arranging import pattern
from jaxmajor._search import Optimum, Result, Solution
from jaxmajor._types import Floats, record

SALIENT = 0.3


@record
class Rotated(Solution):
    """Fields of a rotation of A, which always obey the equations given here."""

    loadings: Floats
    """The pattern, A inv(rotation)'."""
    structure: Floats
    """loadings @ phi."""
    phi: Floats
    """The factor correlations, rotation' rotation."""
    rotation: Floats
    variables: tuple[str, ...]
    factors: tuple[str, ...]
    criterion: str
    oblique: bool
    _normalization: str

    @property
    def variance(self) -> Floats:
        """The variance that each factor explains, diag(phi L'L). It sums to that of A."""
        return np.asarray(np.sum(self.loadings * self.structure, axis=-2))

    def _title(self) -> str:
        kind = "Oblique" if self.oblique else "Orthogonal"
        return f"{kind} {self.criterion} rotation, {self._normalization}"

    def _tables(self) -> list[Table]:
        variance, factors = self.variance, self.factors
        explained = variance, variance / len(self.variables), variance / variance.sum()
        return [
            matrix_table("loadings", self.loadings, self.variables, factors, salient=SALIENT),
            *([matrix_table("phi", self.phi, factors, factors)] if self.oblique else []),
            matrix_table("variance", explained, ["explained", "per variable", "share"], factors),
        ]

    def _frame_tables(self) -> list[Table]:
        return [
            *super()._frame_tables(),
            matrix_table("structure", self.structure, self.variables, self.factors),
            matrix_table("phi", self.phi, self.factors, self.factors),
            matrix_table("rotation", self.rotation, self.factors, self.factors),
        ]


@record
class RotationOptimum(Rotated, Optimum):
    """A local optimum of a criterion, with its own loadings."""


@record
class RotationResult(Rotated, Result[RotationOptimum]):
    """The best rotation that a search found, with every other optimum."""


def rotation_fields(A: Floats, T: Floats, *, oblique: bool) -> dict[str, Any]:
    """The solution fields for a stack of rotation matrices."""
    phi = np.where(np.eye(T.shape[-1]), 1.0, T.mT @ T if oblique else np.zeros_like(T))
    structure = A @ T
    loadings = pattern(A, T) if oblique else structure.copy()
    return {"loadings": loadings, "structure": structure, "phi": phi, "rotation": T}
