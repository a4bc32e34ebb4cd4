"""The derivatives of a rotation in the unrotated loadings, for the delta method."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmajor._implicit import clear_minimum
from jaxmajor._jax import compiling
from jaxmajor._loop import Minimization, calibrated, prepare
from jaxmajor._manifolds import Manifold
from jaxmajor._manifolds.points import typical_points
from jaxmajor._problems.rotation.catalog import Criterion
from jaxmajor._problems.rotation.normalizing import Normalize, named_weights, row_weights
from jaxmajor._problems.rotation.posing import rotation_task
from jaxmajor._problems.rotation.results import RotationResult
from jaxmajor._search.results import ran_plain
from jaxmajor._types import Floats

_FEW_LOADINGS = 200
"""Up to so many, the Jacobians take far longer to compile than to run."""


def jacobians_of(
    fit: RotationResult, criterion: Criterion, A: Floats, normalize: Normalize
) -> list[Floats]:
    """Of the rotated loadings and of Phi, with a column for each entry of A.

    They are NaN unless the fit is a clear minimum.
    """
    weights, maximize = row_weights(A, normalize)[0], fit.settings.maximize
    task = rotation_task(criterion, A / weights, maximize)
    named = normalize.lower() if isinstance(normalize, str) else None
    with compiling.own_settings("float64"):
        inputs = prepare((task.objective, A, weights, fit.rotation), plain=ran_plain(fit.settings))
        program = _program(_Setting(task.manifold, named, maximize), *inputs)
        return list(map(np.asarray, program.result()(*inputs)))


class _Setting(NamedTuple):
    manifold: Manifold
    normalize: str | None
    """None if the weights are fixed."""
    maximize: bool


@compiling.per_signature
def _program(setting: _Setting, *inputs: Any) -> compiling.Program:
    manifold, normalize, maximize = setting

    def jacobians(objective: Any, A: Array, weights: Array, T: Array) -> tuple[Array, ...]:
        def solution(A: Array) -> tuple[Array, Array]:
            weighted = A / (named_weights(A, normalize) if normalize else weights)
            problem = Minimization(manifold, objective, (weighted,), -1.0 if maximize else 1.0)
            moved = clear_minimum(calibrated(problem, typical_points(manifold)), T)
            return A @ jnp.linalg.inv(moved).T, moved.T @ moved

        return tuple(J.reshape(-1, A.size) for J in jax.jacfwd(solution)(A))

    effort: compiling.Effort = "least" if inputs[1].size <= _FEW_LOADINGS else "brisk"
    return compiling.on_one_device(compiling.float64_device(), jacobians, inputs, effort)
