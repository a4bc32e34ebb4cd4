"""Objectives that ignore a common rotation, as an energy of points on a sphere does.

Their optima are flat along the rotations. With those directions left out of the Hessian, an
optimum can be clear all the same, and needs no examination.
"""

import functools
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmajor._loop import Minimization, Paused, Runner
from jaxmajor._manifolds import Euclidean, Manifold, Oblique, Orthogonal, Stiefel
from jaxmajor._manifolds.points import typical_points


def rotated_axis(manifold: Manifold) -> int | None:
    """What a common rotation mixes: the coordinates of unit columns, or else the shorter axis."""
    if type(manifold) not in (Oblique, Stiefel, Euclidean) or len(manifold.shape) != 2:
        return None
    rows, columns = manifold.shape
    axis = 0 if type(manifold) is Oblique or rows < columns else 1
    whole = type(manifold) is Stiefel and rows == columns  # A rotation would reach every point.
    return None if whole or manifold.shape[axis] == 1 else axis


def ignores_rotation(runner: Runner, at_typical: Paused) -> bool:
    """Whether to turn each random point leaves its value alone, but for rounding."""
    if (axis := rotated_axis(runner.manifold)) is None or not np.isfinite(at_typical.value).all():
        return False
    x, turn = at_typical.x.fetch(), typical_points(Orthogonal(runner.manifold.shape[axis]))[0]
    there = runner.evaluate(x @ turn if axis else turn @ x, at_typical.case)
    unit, eps = runner.units[at_typical.case], np.finfo(runner.point.dtype).eps
    # The turned point is rounded, also across the manifold, where the gradient can be far larger.
    size = np.abs(there.value) + np.linalg.norm(there.gradient, axis=(1, 2))
    with np.errstate(invalid="ignore"):
        errors = np.abs(there.value - at_typical.value / unit)
        return bool(np.all((errors <= 1e3 * eps * size) & np.isfinite(size)))


@functools.cache
def up_to_rotation(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function(problem, ...)`, on the manifold without the directions of a common rotation."""

    def on_the_quotient(problem: Minimization, *args: Array) -> Any:
        # The gradient has no part along those directions to begin with.
        own = SimpleNamespace(manifold=_Quotient(problem.manifold), evaluate=problem.evaluate)
        return function(own, *args)

    return on_the_quotient


class _Quotient(Manifold):
    def __init__(self, whole: Manifold) -> None:
        super().__init__(whole.shape)
        self._whole = whole

    def project(self, M: Array) -> Array:
        return self._whole.project(M)

    def tangent(self, x: Array, G: Array) -> Array:
        """Less its part X W, where the skew W solves X'X W + W X'X = X'G - G'X."""
        X, G = x, self._whole.tangent(x, G)
        if transposed := rotated_axis(self._whole) == 0:
            X, G = X.T, G.T
        sizes, U = jnp.linalg.eigh(X.T @ X)
        M, sums = U.T @ (X.T @ G) @ U, sizes[:, None] + sizes
        real = sums > 100 * jnp.finfo(x.dtype).eps * sums.max()
        G -= X @ (U @ jnp.where(real, (M - M.T) / sums, 0) @ U.T)
        return G.T if transposed else G
