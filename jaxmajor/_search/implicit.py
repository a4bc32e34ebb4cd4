"""Derivatives of a stationary point with respect to the objective's data."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmajor._search.starts import probes
from jaxmajor.solvers._protocol import Problem

_LARGEST_DENSE = 1024


def calibrated(problem: Problem) -> Problem:
    """The problem with its scale measured, as `Engine.calibrate` does, but under a trace."""

    def stationarity(x: Array) -> Array:
        return problem.manifold.stationarity(x, problem.evaluate(x).gradient)

    v = lax.stop_gradient(jax.vmap(stationarity)(jnp.asarray(probes(problem.manifold), float)))
    median = jnp.nanmedian(jnp.where(jnp.isfinite(v), v, jnp.nan))
    return dataclasses.replace(problem, scale=jnp.nan_to_num(median, nan=1.0))


def stationary_point(problem: Problem, x: Array) -> Array:
    """The stationary point x itself, but with the derivatives that it has as a solution.

    It is a root of F(x) = tangent gradient + scale * (departure from the manifold), so
    dx = -inv(dF/dx) dF/d(data), by the implicit function theorem.
    """

    def residual(x: Array) -> Array:
        # On Stiefel, -tangent(x, x) is x (x'x - I), and likewise for unit columns.
        return problem.evaluate(x).tangent - problem.scale * problem.manifold.tangent(x, x)

    return lax.custom_root(residual, x, lambda _, x: x, _solve_linear)


def _solve_linear(apply: Callable[[Array], Array], b: Array) -> Array:
    # Curvature below this fraction of the largest is no more than the solution's own error.
    flat = jnp.finfo(b.dtype).eps ** 0.42
    if b.size > _LARGEST_DENSE:

        def iterate(operator: Callable[[Array], Array], b: Array) -> Array:
            return jax.scipy.sparse.linalg.gmres(operator, b, tol=flat / 100, maxiter=250)[0]

        return lax.custom_linear_solve(apply, b, iterate, transpose_solve=iterate)
    jacobian = jax.jacfwd(apply)(jnp.zeros_like(b)).reshape(b.size, b.size)
    return (jnp.linalg.pinv(jacobian, rtol=flat) @ b.ravel()).reshape(b.shape)
