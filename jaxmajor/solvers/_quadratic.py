"""The quadratic model of an objective at one point, with the rounding errors of its terms.

The Hessian along the manifold is P J P, where J is the Jacobian of the tangent gradient, and P the
projection on the tangent space.

Errors are measured rather than bounded. A bound must assume that the largest curvature
spoils every direction, which with variables in different units it does not. Given derivatives, the
rest runs in NumPy or in JAX, as its arguments do, on one flat point or on a stack.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmajor._linalg import norm, sym
from jaxmajor.solvers._protocol import Point, Problem

_DIRECTIONS_AT_ONCE = 32
LARGEST_DENSE = 1024
"""The most unknowns for which a whole Hessian is formed."""
_SAMPLES, _MARGIN = 4, 6
"""An error is taken for six times the largest of four samples, which about 1 in 1,000 exceeds."""
_T = TypeVar("_T")


class Derivatives(NamedTuple):
    """The objective at one point. Matrices are flattened, and directions lie in rows."""

    value: Any
    gradient_norm: Any
    """Of the Euclidean gradient."""
    tangent: Any
    along: Any
    """P v, for each direction v."""
    products: Any
    """P J P v."""
    exact: Any
    """False if the products are differences of gradients."""


Differentiator: TypeAlias = Callable[[Any, Any], Derivatives]
"""Given a flat point, or a stack of them with any leading axes, and some directions."""


Products: TypeAlias = Callable[[Array], tuple[Array, Array]]
"""From one flat direction, its `along` and its `products`."""


def with_products(
    use: Callable[[Derivatives, Products], _T], problem: Problem, x: Array, *, exact: bool = True
) -> _T:
    """`use` the derivatives at x along no direction, and a function that gives those along any.

    They come from autodiff, or from central differences if the objective has no second derivative.
    What they have in common is computed once.
    """
    x, h = x.reshape(problem.manifold.shape), jnp.finfo(x.dtype).eps ** (1 / 3)

    def by_differences(V: Array) -> Point:
        ahead, behind = (problem.evaluate(x + sign * h * V) for sign in (1, -1))
        return ahead._replace(tangent=(ahead.tangent - behind.tangent) / (2 * h))

    def times(v: Array) -> tuple[Array, Array]:
        along = problem.manifold.tangent(x, v.reshape(x.shape))
        # Under `vmap`, JAX refuses a rule that it lacks at once, and not when it compiles.
        change = jax.vmap(linear)(along[None]).tangent[0]
        return along.ravel(), problem.manifold.tangent(x, change).ravel()

    try:
        at, linear = (
            jax.linearize(problem.evaluate, x) if exact else (problem.evaluate(x), by_differences)
        )
        size, tangent = norm(at.gradient), at.tangent.ravel()
        return use(Derivatives(at.value, size, tangent, None, None, jnp.asarray(exact)), times)
    except (TypeError, ValueError, NotImplementedError):  # How JAX says that it has no rule.
        if not exact:
            raise
        return with_products(use, problem, x, exact=False)


def differentiate(
    problem: Problem, x: Array, directions: Array, *, exact: bool = True
) -> Derivatives:
    def along_each(here: Derivatives, times: Products) -> Derivatives:
        along, products = jax.vmap(times)(directions)
        return here._replace(along=along, products=products)

    return with_products(along_each, problem, x, exact=exact)


def derivatives_at(problem: Problem, x: Array, directions: Array) -> Derivatives:
    """A `Differentiator` under a trace. It takes a few directions at a time, to bound memory."""
    m, n = directions.shape
    if x.ndim > 1:
        return lax.map(lambda each: derivatives_at(problem, each, directions), x)
    if m <= _DIRECTIONS_AT_ONCE:
        return differentiate(problem, x, directions)
    count = math.ceil(m / _DIRECTIONS_AT_ONCE)
    parts = jnp.pad(directions, ((0, -m % count), (0, 0))).reshape(count, -1, n)

    def in_parts(here: Derivatives, times: Products) -> Derivatives:
        along, products = (a.reshape(-1, n)[:m] for a in lax.map(jax.vmap(times), parts))
        return here._replace(along=along, products=products)

    return with_products(in_parts, problem, x)


def hessian(here: Derivatives) -> Any:
    """The matrix of P J P + c (I - P), from the products with every unit vector.

    Directions that leave the manifold get a large curvature c, so that they never look flat.
    It serves NumPy and JAX, and a stack of points too.
    """
    xp = here.products.__array_namespace__()
    c = xp.abs(here.products).max(axis=(-2, -1)) + here.gradient_norm
    c = xp.where(c > 0, c, 1)[..., None, None]
    # Squared, the rounding errors of I - P cannot swamp a small curvature.
    leaving = xp.eye(here.along.shape[-1], dtype=here.along.dtype) - here.along
    return sym(here.products) + c * (leaving @ leaving.mT)


class Quadratic(NamedTuple):
    """f(x + directions @ t) is about f(x) + sum(slopes t + curvatures t^2 / 2)."""

    directions: Any
    """Orthonormal columns."""
    curvatures: Any
    slopes: Any
    curvature_errors: Any
    """These alone are bounds, since a constant Hessian rounds alike at every point."""
    slope_errors: Any
    value_error: Any
    gradient_norm: Any
    """Of the Euclidean gradient."""
    finite: Any
    """Whether the Hessian was. If not, every curvature is that of a step of length one."""


def local_model(derivatives: Differentiator, x: Any) -> Quadratic:
    xp, eps = x.__array_namespace__(), np.finfo(x.dtype).eps
    identity = xp.eye(x.shape[-1], dtype=x.dtype)
    here, nearby = derivatives(x, identity), derivatives(jittered(x), identity[:1])
    H = hessian(here)
    finite = xp.isfinite(H).all(axis=(-2, -1))
    stand_in = xp.nan_to_num(xp.abs(here.tangent).max(axis=-1))[..., None, None] * identity
    curvatures, directions = _principal_axes(xp.where(finite[..., None, None], H, stand_in))
    slopes, sizes = coordinates(here.tangent, directions), xp.abs(directions)

    # A point that is a little off along one axis has a slope of second order along the others.
    offsets = xp.minimum(xp.abs(_lengths(slopes, curvatures)), eps ** (2 / 3)) + eps
    second_order = 30 * xp.sum(xp.abs(curvatures) * offsets**2, axis=-1, keepdims=True)
    return Quadratic(
        directions,
        curvatures,
        slopes,
        curvature_errors=100 * eps * xp.sum(sizes * (xp.abs(H) @ sizes), axis=-2),
        slope_errors=spread(coordinates(nearby.tangent - here.tangent, directions)) + second_order,
        value_error=spread(nearby.value - here.value)
        + 32 * eps * (xp.abs(here.value) + here.gradient_norm),
        gradient_norm=here.gradient_norm,
        finite=finite,
    )


def coordinates(vector: Any, directions: Any) -> Any:
    """Along the columns of `directions`. With those transposed, it is the way back."""
    return (vector[..., None, :] @ directions)[..., 0, :]


def newton_steps(model: Quadratic) -> Any:
    """Newton's step along each direction, but always downhill. It is 0 for a slope of noise."""
    xp = model.slopes.__array_namespace__()
    noise = xp.abs(model.slopes) <= model.slope_errors
    return xp.where(noise, 0, -_lengths(model.slopes, model.curvatures))


def jittered(x: Any) -> Any:
    """A few points that differ from x by rounding errors, along a new first axis."""
    xp = x.__array_namespace__()
    size = (
        2 * np.finfo(x.dtype).eps * (xp.abs(x) + xp.minimum(xp.abs(x).mean(-1, keepdims=True), 1))
    )
    normals = _normals(x.shape[-1]).astype(x.dtype)
    return x + size * np.expand_dims(normals, tuple(range(1, x.ndim)))


@functools.lru_cache(8)
def _normals(n: int) -> Any:
    return np.random.default_rng(0).normal(size=(_SAMPLES, n))


def spread(differences: Any) -> Any:
    """A bound on an error, from samples of it along the first axis."""
    xp = differences.__array_namespace__()
    return _MARGIN * xp.where(xp.isfinite(differences), xp.abs(differences), 0).max(axis=0)


def _lengths(slopes: Any, curvatures: Any) -> Any:
    """slopes / |curvatures|, up to a million, which is as good as infinite."""
    xp = slopes.__array_namespace__()
    least = 1e-6 * xp.abs(slopes) + np.finfo(slopes.dtype).tiny
    return slopes / xp.maximum(xp.abs(curvatures), least)


def _principal_axes(H: Any) -> tuple[Any, Any]:
    """Eigenvalues and eigenvectors, with the small ones computed again among themselves.

    `eigh` errs by eps times the largest eigenvalue. The entries of H that belong to variables
    with small units are often far more exact than that.
    """
    xp, n = H.__array_namespace__(), H.shape[-1]
    values, U = xp.linalg.eigh(H)
    sizes = xp.abs(values)
    small = sizes < np.finfo(H.dtype).eps ** 0.5 * sizes.max(axis=-1, keepdims=True)
    block = xp.where(small[..., None] & small[..., None, :], U.mT @ H @ U, 0)
    # Distinct stand-ins, just above the small eigenvalues, keep the other axes as they are.
    size = xp.abs(block).sum(axis=-2).max(axis=-1, keepdims=True)
    stand_ins = xp.where(size > 0, size, 1) * np.linspace(2, 3, n, dtype=H.dtype)
    diagonal = xp.where(small, 0, stand_ins)[..., None] * xp.eye(n, dtype=H.dtype)
    U = U @ xp.linalg.eigh(block + diagonal)[1]
    return xp.sum(U * (H @ U), axis=-2), U


def rounding_error(point: Point, curvature: Any = 0) -> Array:
    """A change in the value that rounding alone could explain.

    At a perfect fit the value and gradient vanish, and only the curvature shows how large
    the terms were that cancelled.
    """
    size = jnp.abs(point.value) + norm(point.gradient) + curvature
    return 32 * jnp.finfo(point.value.dtype).eps * size


def improves(
    problem: Problem,
    point: Point,
    trial: Point,
    promised: Array,
    alpha: Array,
    by_slopes: Any = False,
) -> Array:
    """Whether the trial is finite and falls by `promised`, up to rounding.

    `alpha` is the solver's idea of the curvature, which across a kink has no bound. `by_slopes`
    says that the two gradients show such a fall. Cancellation can then excuse a larger rise in the
    value, which would otherwise stop the run short (as in Hager and Zhang 2005).
    """
    error = rounding_error(point, jnp.minimum(alpha, problem.scale)) * jnp.where(by_slopes, 256, 1)
    enough = trial.value <= point.value - promised + error
    return enough & jnp.isfinite(trial.value + norm(trial.gradient))
