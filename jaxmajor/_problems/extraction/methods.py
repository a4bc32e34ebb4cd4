"""The methods of extraction. Each fits Sigma = A A' + diag(psi) to a correlation matrix R.

For given uniquenesses psi, the best A comes from the m largest eigenpairs of a matrix. So the
search is over psi alone, and what it minimises is the misfit that those eigenpairs leave.
"""

import dataclasses
import re
from typing import Any, Literal, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxmajor._inputs.checks import as_choice, as_integer
from jaxmajor._inputs.matrices import is_definite
from jaxmajor._manifolds import Euclidean
from jaxmajor._messages import counted
from jaxmajor._problems.canonical import falling_ranks, order_of, summing_signs
from jaxmajor._problems.extraction.spectral import leading_sum
from jaxmajor._search import Guarded, PerCase, SearchOptions, Symmetry, Task
from jaxmajor._search.options import check_options
from jaxmajor._types import Bools, Floats

Method: TypeAlias = Literal["ml", "uls", "principal-axis", "pca"]
TITLES = {
    "ml": "Maximum-likelihood",
    "uls": "Least-squares",
    "principal-axis": "Principal-axis",
    "pca": "Principal-component",
}
_SYNONYMS = {
    "ml": "mle maximum-likelihood",
    "uls": "minres ols least-squares unweighted-least-squares",
    "principal-axis": "pa paf principal-axes principal-axis-factoring",
    "pca": "pc principal-component principal-components",
}
"""Not "principal", which is components in one program and axes in another."""
LEAST_UNIQUENESS = 0.005
_FACTORS_IN_A_PROGRAM = 8
_RUNAWAY = -5.0
"""Without a bound, a uniqueness can fall for ever while one factor shrinks to one variable."""


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Model:
    method: str
    factors: int

    @property
    def bounded(self) -> bool:
        return self.method in ("ml", "uls")

    def padded(self, variables: int) -> tuple["Model", Floats]:
        """With room for a few more factors, and a one for each of its last that is a real one.

        Users try one number of factors after another, and those then share their programs.
        """
        room = min(self.factors + -self.factors % _FACTORS_IN_A_PROGRAM, variables)
        return Model(self.method, room), (np.arange(room)[::-1] < self.factors).astype(float)

    def uniquenesses(self, x: Any, unit: Any) -> Any:
        """Of the free numbers x that the search moves. A square makes the bound a smooth minimum.

        No upper bound is needed: at a minimum off the lower one, psi = 1 - diag(A A').
        """
        return LEAST_UNIQUENESS + unit * x**2 if self.bounded else unit * (1 + x / 2)

    def start_at(self, psi: Any, unit: Any) -> Any:
        """The x of these uniquenesses, but off the bound, where the gradient in x is zero."""
        if self.bounded:
            return ((psi - LEAST_UNIQUENESS) / unit).clip(0.01) ** 0.5
        return 2 * (psi / unit - 1)

    def usual_start(self, variables: int) -> Floats:
        """Joreskog's share 1 - m / 2n of the unit, or for principal axes the whole of it."""
        return np.full(variables, np.sqrt(1 - self.factors / (2 * variables)) * self.bounded)

    def loadings(self, R: Floats, psi: Floats) -> Floats:
        """For a stack of psi, by falling sums of squares and with positive sums."""
        likelihood, s = self.method == "ml", np.sqrt(np.abs(psi))[..., None]
        d, V = np.linalg.eigh(R / (s * s.mT) if likelihood else R - _diagonal(psi))
        kept = np.s_[..., -self.factors :]
        A = V[kept] * np.sqrt(np.maximum(d[kept] - likelihood, 0))[:, None]
        A = A * s if likelihood else A
        A *= summing_signs(A)[:, None]
        sizes = np.sum(A**2, axis=-2)
        order = order_of(falling_ranks(sizes, sizes), A)
        return np.take_along_axis(A, order[:, None], axis=-1)

    def heywood(self, psi: Floats) -> Bools:
        return (psi <= 1.001 * LEAST_UNIQUENESS) & (self.method != "pca")


def as_method(given: Any) -> str:
    spelling = re.sub("[ _]", "-", given.lower()) if isinstance(given, str) else given
    meanings = (method for method, others in _SYNONYMS.items() if str(spelling) in others.split())
    return as_choice("method", next(meanings, spelling), TITLES)


def needs_inverse(method: Any) -> bool:
    return as_method(method) == "ml"


def choose_model(method: Any, factors: Any, variables: int) -> Model:
    model = Model(as_method(method), as_integer("factors", factors, 1))
    identified = sum(degrees_of_freedom(variables, m) >= 0 for m in range(1, variables))
    if model.factors > (most := variables if model.method == "pca" else identified):
        reason = "there would be more parameters than correlations; " * (model.method != "pca")
        raise ValueError(
            f"too many factors: {model.factors} for {counted(variables, 'variable')}; {reason}"
            + (f"extract at most {most}" if most else "one factor needs three variables")
        )
    return model


def finished_in_float64(options: SearchOptions) -> SearchOptions:
    """In float32, a minimum near the bound cannot be told from one that is flat."""
    narrow = check_options(options | {"starts": 1}, Euclidean(1)).dtype == "float32"
    return options | {"dtype": "mixed"} if narrow else options


def degrees_of_freedom(variables: int, factors: int) -> int:
    return ((variables - factors) ** 2 - variables - factors) // 2


def unit_of(R: Floats) -> Floats:
    """What the others leave unexplained of each variable, which is about its uniqueness.

    Without an inverse, the largest correlation stands in for the squared multiple one.
    """
    definite, identity = is_definite(R)[..., None], np.eye(R.shape[-1])
    unexplained = 1 / np.linalg.diagonal(np.linalg.inv(np.where(definite[..., None], R, identity)))
    return np.maximum(np.where(definite, unexplained, 1 - np.abs(R - identity).max(axis=-1)), 0.05)


def extraction_task(model: Model, R: Floats, unit: Floats, good_starts: Floats) -> Task:
    """For one matrix or a stack. `unit` is `unit_of(R)`."""
    likelihood, (padded, kept) = model.method == "ml", model.padded(R.shape[-1])
    data = (R, unit, np.linalg.slogdet(R)[1]) if likelihood else (R, unit)
    return Task(
        objective=Partial(_likelihood if likelihood else _least_squares, padded, kept),
        manifold=Euclidean(R.shape[-1]),
        args=tuple(map(PerCase, data)) if R.ndim == 3 else data,
        good_starts=good_starts,
        symmetry=Symmetry.SIGNS if model.bounded else Symmetry.NONE,
        weakness=(
            "principal axes have no bound, so a uniqueness can fall without end (a Heywood "
            "case); use method='uls', or extract fewer factors"
        )
        * (not model.bounded),
    )


def _likelihood(
    model: Model, kept: Array, x: Array, R: Array, unit: Array, log_det: Array
) -> Array:
    """F = log|Sigma| - log|R| + tr(inv(Sigma) R) - n, at the best A."""
    psi = model.uniquenesses(x, unit)
    without_factors = jnp.sum(jnp.log(psi) + 1 / psi - 1) - log_det
    scaled = R * jnp.outer(psi**-0.5, psi**-0.5)
    return without_factors - leading_sum(_gain_in_likelihood, kept, scaled)


def _gain_in_likelihood(d: Array) -> Array:
    d = jnp.maximum(d, 1)
    return d - jnp.log(d) - 1


def _least_squares(model: Model, kept: Array, x: Array, R: Array, unit: Array) -> Array | Guarded:
    """||R - Sigma||^2 / 2, at the best A."""
    psi = model.uniquenesses(x, unit)
    reduced = R - _diagonal(psi)
    value = jnp.sum(reduced**2) / 2 - leading_sum(_gain_in_squares, kept, reduced)
    return value if model.bounded else Guarded(value, psi.min() < _RUNAWAY)


def _gain_in_squares(d: Array) -> Array:
    return jnp.maximum(d, 0) ** 2 / 2


def _diagonal(psi: Any) -> Any:
    return psi[..., None] * np.eye(psi.shape[-1], dtype=psi.dtype)
