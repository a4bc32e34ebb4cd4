"""Derivatives of a stationary point with respect to the objective's data.

By the implicit function theorem, dx = -inv(H) dg, where H is the Hessian along the manifold
and dg the change that the data make in the tangent gradient.
"""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmajor._base.compiling import usual_rules
from jaxmajor._base.types import PyTree
from jaxmajor._manifolds.linalg import norm
from jaxmajor._search.single import examined
from jaxmajor.solvers._derivatives import differentiate
from jaxmajor.solvers._protocol import Problem
from jaxmajor.solvers._quadratic import LARGEST_DENSE

_Linear: TypeAlias = Callable[[Array], Array]


@jax.custom_jvp
def stationary_point(problem: Problem, x: Array) -> Array:
    """The stationary point x itself, but with the derivatives that it has as a solution."""
    return x


@stationary_point.defjvp
def _stationary_point_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    with usual_rules(), jax.default_matmul_precision("highest"):
        # Through this call, the rule itself has the right derivatives.
        problem, x = primals[0], stationary_point(*primals)
        _, change = jax.jvp(partial(_tangent_gradient, x=x), (problem,), tangents[:1])

        inverse = _dense_inverse if x.size <= LARGEST_DENSE else _iterated_inverse
        fixed_problem, fixed_x = lax.stop_gradient((problem, x))
        divide, stiffness = inverse(fixed_problem, fixed_x)

        # Off the manifold the curvature is large, so that rounding there moves x but little.
        def times(v: Array) -> Array:
            here = differentiate(problem, x, v[None])
            return here.products[0] + stiffness * (v - here.along[0])

        def solve(_: _Linear, b: Array) -> Array:
            along = problem.manifold.tangent(fixed_x, b.reshape(x.shape)).ravel()
            return divide(along) + (b - along) / stiffness

        dx = lax.custom_linear_solve(times, change, solve, symmetric=True)
        return x, -dx.reshape(x.shape)


def _tangent_gradient(problem: Problem, x: Array) -> Array:
    return problem.evaluate(x).tangent.ravel()


def _dense_inverse(problem: Problem, x: Array) -> tuple[_Linear, Array]:
    """Division of a tangent vector by H, and H's size.

    There is no motion along flat directions that no change of the data can tilt. Along any
    other direction without a curvature that the precision can resolve, the derivative is
    unknown, and the answer is NaN if it depends on that direction.
    """
    _, model, curved = examined(problem, x)
    U, sizes = model.directions, jnp.abs(model.curvatures)
    # How far rounding may have turned a flat axis towards the curved ones.
    spread = sizes.max() / jnp.min(sizes, where=curved, initial=jnp.inf)
    leak = jnp.clip(100 * jnp.finfo(x.dtype).eps * spread, jnp.finfo(x.dtype).eps ** 0.6, 1e-3)
    weights = np.random.default_rng(0).normal(size=x.size).astype(x.dtype)
    tilts = _tilts(problem, x, jnp.stack([U @ jnp.where(curved, 0, weights), U @ weights]))
    symmetric = tilts[0] <= leak * tilts[1]

    def divide(b: Array) -> Array:
        parts = b @ U
        known = symmetric | (norm(jnp.where(curved, 0, parts)) <= leak * norm(parts))
        solution = U @ jnp.where(curved, parts / model.curvatures, 0)
        return solution + jnp.where(known & model.finite, 0, jnp.nan)

    return divide, sizes.max()


def _tilts(problem: Problem, x: Array, directions: Array) -> Array:
    """How strongly the data can change the slope along each direction."""

    def tilt(direction: Array) -> Array:
        def slope(data: PyTree) -> Array:
            return _tangent_gradient(dataclasses.replace(problem, _data=data), x) @ direction

        leaves = jax.tree.leaves(jax.grad(slope, allow_int=True)(problem._data))
        return jnp.asarray(sum(jnp.abs(a).sum() for a in leaves if a.dtype != jax.dtypes.float0))

    return jax.vmap(tilt)(directions)


def _iterated_inverse(problem: Problem, x: Array) -> tuple[_Linear, Array]:
    """The same by conjugate gradients, or NaN if they fail."""
    eps = float(jnp.finfo(x.dtype).eps)

    def times(v: Array) -> Array:
        return differentiate(problem, x, v[None]).products[0]

    random = np.random.default_rng(0).normal(size=x.size).astype(x.dtype)
    size = norm(times(random)) / norm(random) + jnp.finfo(x.dtype).tiny

    def divide(b: Array) -> Array:
        solution, _ = jax.scipy.sparse.linalg.cg(times, b, tol=eps**0.7, maxiter=10_000)
        solved = norm(times(solution) - b) <= eps**0.5 * norm(b)
        # A flat direction shows as a solution far larger than any curvature can explain.
        resolved = eps**0.8 * size * norm(solution) <= norm(b)
        return solution + jnp.where(solved & resolved, 0, jnp.nan)

    return divide, size


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def stationary_value(objective: Callable[..., Array], x: Array, data: PyTree) -> Array:
    """The objective at a stationary x, whose first derivative owes nothing to that of x."""
    return objective(x, *data)


@stationary_value.defjvp
def _stationary_value_jvp(objective: Any, primals: Any, tangents: Any) -> tuple[Array, Array]:
    x, data = primals
    _, change = jax.jvp(lambda data: objective(x, *data), (data,), tangents[1:])
    return stationary_value(objective, x, data), change
