"""The second-order check: is a stationary point a strict minimum, flat, or a saddle?

The Hessian on the manifold is P J P, with J the Jacobian of the tangent gradient, from
autodiff, and P the tangent projection. Its least eigenvalue decides.
"""

import math
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any, Literal, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmajor._base import compiling
from jaxmajor._base.types import Floats, Ints
from jaxmajor._manifolds.linalg import norm
from jaxmajor._search.lanes import own_problem
from jaxmajor.solvers._protocol import Problem

Kind: TypeAlias = Literal["strict", "flat", "saddle", "unchecked"]

_LARGEST_DENSE = 150
_WORKSPACE = 2**24
_LANCZOS_STEPS = range(12, 60)


class Curvature:
    """Finds the least curvature at points, in units of what would count as zero."""

    def __init__(
        self, problem: Problem, cases: tuple[Floats, ...], footprint: int, device: Any
    ) -> None:
        self._shape = problem.manifold.shape
        self._dtype, self._x64 = problem.scale.dtype, jax.enable_x64.value
        n = math.prod(self._shape)
        self._dense = n <= _LARGEST_DENSE and n * footprint <= _WORKSPACE
        # One search usually has few optima to check. A stack has some for every case.
        most = 32 if cases else 4
        self._width = max(1, min(most, 2**16 // (n * footprint))) if self._dense else 1
        self._directions = np.eye(n if self._dense else 1, n, dtype=self._dtype)
        zeros = np.zeros(self._width)
        points = self._points(cases, np.zeros((self._width, n)), zeros.astype(int), zeros)
        # For a small problem the check takes far longer to compile than to run.
        effort = "least" if n * footprint <= 2**12 and not cases else "brisk"
        self._program = _products_program((device, effort), problem, points, self._directions)

    def least(
        self, problem: Problem, cases: tuple[Floats, ...], x: Floats, case: Ints, zero: Floats
    ) -> tuple[Floats, Floats]:
        """For each x the least eigenvalue over `zero`, and its direction. Over 1 may be inf."""
        values, directions = np.empty(len(x)), np.zeros((len(x), x[0].size))
        for first in range(0, len(x), self._width):
            rows = np.arange(first, min(first + self._width, len(x)))
            padded = np.resize(rows, self._width)
            points = self._points(cases, x[padded], case[padded], zero[padded])

            def times(V: Floats, points: Any = points) -> Floats:
                with jax.enable_x64(self._x64):
                    products = self._program.result()(problem, points, V.astype(self._dtype))
                return np.asarray(products, float)

            values[rows], directions[rows] = (
                _dense_least(times(self._directions)[: len(rows)])
                if self._dense
                else _lanczos_least(lambda v: times(v[None])[0, 0], x[0].size)
            )
        return values, directions.reshape(x.shape)

    def _points(self, cases: tuple[Floats, ...], x: Floats, case: Ints, zero: Floats) -> Any:
        floats = (a.astype(self._dtype) for a in (x.reshape(-1, *self._shape), zero))
        return *floats, tuple(array[case] for array in cases)


def kind_of(least: float) -> Kind:
    if math.isnan(least):
        return "unchecked"
    return "strict" if least > 1 else "saddle" if least < -1 else "flat"


def _hessian_products(problem: Problem, point: tuple[Any, ...], directions: Array) -> Array:
    x, zero, case = point
    problem = own_problem(problem, case)

    def tangent(V: Array) -> Array:
        return problem.manifold.tangent(x, V)

    def product(direction: Array) -> Array:
        V = direction.reshape(x.shape)
        here, change = jax.jvp(problem.evaluate, (x,), (tangent(V),))
        info = jnp.finfo(x.dtype)
        unit = zero + 100 * info.eps * norm(here.gradient) + jnp.sqrt(info.tiny)
        # Directions that leave the manifold get a curvature that is safely positive.
        leaving = (problem.scale + 2 * unit) * (V - tangent(V))
        return jnp.ravel(tangent(change.tangent) + leaving) / unit

    return jax.vmap(product)(directions)


@compiling.per_signature
def _products_program(
    setting: tuple[Any, compiling.Effort], *args: Any
) -> Future[Callable[..., Any]]:
    device, effort = setting
    products = jax.vmap(_hessian_products, (None, 0, None))
    function = compiling.jit(products, compiling.on_device(device))
    return compiling.in_background(device.platform, function.lower(*args), effort)


def _dense_least(hessians: Floats) -> tuple[Any, Any]:
    finite: Any = np.isfinite(hessians).all(axis=(1, 2))
    hessians = np.where(finite[:, None, None], hessians, 0)
    try:
        # Ten times cheaper than eigenvalues, and nearly always enough.
        np.linalg.cholesky(hessians - np.eye(hessians.shape[-1]))
    except np.linalg.LinAlgError:
        values, vectors = np.linalg.eigh(hessians)
        return np.where(finite, values[:, 0], np.nan), vectors[:, :, 0]
    return np.inf, 0


def _lanczos_least(times: Callable[[Floats], Floats], n: int) -> tuple[float, Any]:
    """An estimate from above. Unlike SciPy's solvers, it stops once the kind is plain."""
    vector = np.random.default_rng(0).normal(size=n)
    basis = np.empty((_LANCZOS_STEPS.stop, n))
    projected = np.zeros((len(basis), len(basis)))
    for j in range(len(basis)):
        basis[j] = vector / np.linalg.norm(vector)
        image = vector = times(basis[j])
        if not np.isfinite(vector).all():
            return np.nan, 0
        known = basis[: j + 1]
        projected[j, : j + 1] = known @ vector
        for _ in range(2):
            vector = vector - (known @ vector) @ known
        values, weights = np.linalg.eigh(projected[: j + 1, : j + 1])
        error = np.linalg.norm(vector) * abs(weights[j, 0])
        exhausted = np.linalg.norm(vector) <= 1e-6 * np.linalg.norm(image)
        if exhausted or values[0] < -1 or (j in _LANCZOS_STEPS and error < 0.1 * values[0]):
            break
    return values[0], weights[:, 0] @ known
