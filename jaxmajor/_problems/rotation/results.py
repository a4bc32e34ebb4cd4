"""The results of rotation."""

from typing import Any

import numpy as np

from jaxmajor._display.report import Table, matrix_table
from jaxmajor._jax.kinks import ON_A_KINK
from jaxmajor._problems.rotation.catalog import Criterion
from jaxmajor._problems.rotation.factors import pattern
from jaxmajor._problems.rotation.inputs import Labels
from jaxmajor._search import Optimum, Result, SearchOutcome, Solution
from jaxmajor._types import Bools, Floats, public_result, record

SALIENT = 0.3


@record
class Rotated(Solution):
    """Fields of a rotation of A, which always obey the equations given here.

    Attributes:
        loadings: The pattern, A inv(rotation)'.
        structure: loadings @ phi.
        phi: The factor correlations, rotation' rotation.
        rotation: The matrix T, whose columns have length one.
        variance: The variance that each factor explains, diag(phi L'L). It sums to that of A.
        variables: The names of the variables.
        factors: The names of the factors.
        criterion: Its name, with its numeric parameters.
        oblique: Whether the factors were allowed to correlate.
    """

    loadings: Floats
    structure: Floats
    phi: Floats
    rotation: Floats
    variables: tuple[str, ...]
    factors: tuple[str, ...]
    criterion: str
    oblique: bool
    _normalization: str
    _blocks: tuple[int, ...] = ()

    @property
    def variance(self) -> Floats:
        """The variance that each factor explains, diag(phi L'L). It sums to that of A."""
        return np.asarray(np.sum(self.loadings * self.structure, axis=-2))

    def _title(self) -> str:
        kind = "Oblique" if self.oblique else "Orthogonal"
        blocks = f" in blocks of {' + '.join(map(str, self._blocks))}" if self._blocks else ""
        return f"{kind} {self.criterion} rotation{blocks}, {self._normalization}"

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


@public_result
@record
class RotationOptimum(Rotated, Optimum):
    """A local optimum of a criterion, with its own loadings."""


@public_result
@record
class RotationResult(Rotated, Result[RotationOptimum]):
    """The best rotation that a search found, with every other optimum."""


def rotations(
    A: Floats, T: Floats, labels: Labels, criterion: Criterion, normalization: str, kinked: Any
) -> Rotated:
    """The fields for a stack of rotation matrices, each array with a leading axis."""
    loadings = with_exact_zeros(pattern(A, T) if criterion.oblique else A @ T, kinked)
    m = T.shape[-1]
    sizes = criterion.blocks or ((m,) if criterion.oblique else (1,) * m)
    block = np.repeat(np.arange(len(sizes)), sizes)
    phi = np.where(block[:, None] == block, T.mT @ T, 0)
    return Rotated(
        loadings=loadings,
        structure=A @ T if criterion.oblique else loadings.copy(),
        phi=np.where(np.eye(T.shape[-1]), 1.0, phi),
        rotation=T,
        variables=labels.variables,
        factors=labels.factors,
        criterion=str(criterion),
        oblique=criterion.oblique,
        _normalization=normalization,
        _blocks=criterion.blocks,
    )


def on_kinks(outcomes: list[SearchOutcome]) -> Bools:
    """For each x of each outcome, whether it is an optimum on a kink."""
    each = ([""] * (len(o.x) - len(o.kinds)) + list(o.kinds) for o in outcomes)
    return np.array([kind == "kink" for kinds in each for kind in kinds])


def with_exact_zeros(L: Floats, kinked: Any) -> Floats:
    """Where it is `kinked`, a loading that is zero but for rounding becomes zero."""
    small = np.abs(L) <= ON_A_KINK * np.linalg.norm(L, axis=-1, keepdims=True)
    return np.where(small & np.asarray(kinked)[..., None, None], 0, L)


def picked(stacked: Rotated, rows: Any) -> Rotated:
    """One of `rotations`, or several."""
    return Rotated(
        **{k: v[rows] if isinstance(v, np.ndarray) else v for k, v in vars(stacked).items()}
    )


def rotation_result(outcome: SearchOutcome, stacked: Rotated, first: int = 0) -> RotationResult:
    """The outcome's rotations are those from `first` on."""
    solutions = [picked(stacked, first + i) for i in range(len(outcome.x))]
    return outcome.result(RotationResult, RotationOptimum, solutions)
