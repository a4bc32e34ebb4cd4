"""Refusing a manifold whose methods disagree, since a search on it would end at wrong points."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmajor._jax import compiling
from jaxmajor._jax.mapping import map_rows
from jaxmajor._jax.staging import ClosesOverTracer, stage
from jaxmajor._linalg import inner, norm
from jaxmajor._manifolds.manifolds import BUILT_IN, Grassmann, Manifold, viewed
from jaxmajor._manifolds.points import typical_lengths, typical_points
from jaxmajor._manifolds.product import Product, packed, single_parts
from jaxmajor._messages import brief
from jaxmajor._types import Floats

_TOLERANCE = 1e-4
"""It passes constants that were rounded to float32."""
_STEPS = np.array([1e-4, 1e-6, 1e-8])
"""For differences. The best counts, since the manifold may curve sharply."""


def as_manifold(given: Any) -> Manifold:
    """The user's `manifold` argument, checked and `packed`."""
    if isinstance(given, tuple | list) and any(isinstance(part, Manifold) for part in given):
        raise TypeError(f"manifold is {brief(given)}; for several, pass Product(first, second)")
    if not isinstance(given, Manifold):
        raise TypeError(
            "manifold must be Stiefel(p, k), Orthogonal(k), Sphere(n), Oblique(p, k) or another "
            f"instance of Manifold, not {brief(given)}"
        )
    if isinstance(given, Product):
        for part in given.manifolds:
            as_manifold(part)
    elif type(given) not in BUILT_IN:
        _require_shapes(given)
        require_agreement(given)
    return packed(given)


def _require_shapes(manifold: Manifold) -> None:
    name, shape = type(manifold).__name__, getattr(manifold, "shape", None)
    if not isinstance(shape, tuple) or not all(isinstance(n, int | np.integer) for n in shape):
        raise TypeError(
            f"the shape of {name} is {brief(shape)}, not a tuple of integers; "
            "begin its __init__ with a line such as super().__init__((p, k))"
        )
    with compiling.own_settings("float64"):
        x, key = jax.ShapeDtypeStruct(shape, float), jax.eval_shape(jax.random.key, 0)
        calls = {"project": [x], "tangent": [x, x], "retract": [x, x], "sample": [key]}
        for method, args in calls.items():
            try:
                answer = jax.eval_shape(stage(getattr(manifold, method), *args).__call__, *args)
            except ClosesOverTracer:
                raise TypeError(
                    f"{name}.{method} uses a value that JAX is tracing, but a manifold must be "
                    "fixed; move it into the objective, as in f(radius * x) on a Sphere"
                ) from None
            except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError) as e:
                raise TypeError(
                    f"{name}.{method} hands its argument to NumPy, or branches on it; "
                    "write it with jax.numpy and jax.random"
                ) from e
            if (found := getattr(answer, "shape", answer)) != shape:
                raise TypeError(f"{name}.{method} must return shape {shape}, not {brief(found)}")


def require_agreement(manifold: Manifold) -> None:
    name, x = type(manifold).__name__, typical_points(manifold)
    errors = map_rows(functools.partial(_errors, manifold), x, *_directions(manifold, 2, len(x)))
    faults = (
        "project must leave a point of the manifold as it is, and its answers must be finite",
        "tangent must be an orthogonal projection, but applying it twice differs from once",
        "tangent must be an orthogonal projection, but <tangent(G), H> is not <G, tangent(H)>",
        "tangent gives directions that project does not follow, so the two describe different "
        "sets, or the set has an edge",
        "retract(x, move) must be about x + move for a short tangent move",
    )
    for fault, error in zip(faults, errors.T, strict=True):
        if not (error <= _TOLERANCE).all():
            raise ValueError(f"{name}.{fault} (relative error {error.max():.2g} at a random point)")
    if (x == x[0]).all():
        raise ValueError(f"{name}.sample gives one point for every key; draw with jax.random")


def _errors(manifold: Manifold, x: Array, G: Array, H: Array) -> Array:
    along = manifold.tangent(x, G)

    def lag(move_to: Callable[[Array], Array]) -> Array:
        slopes = jax.vmap(functools.partial(_slope, move_to, along))(_STEPS)
        return jnp.nanmin(jax.vmap(norm)(slopes - along))

    errors = [
        norm(manifold.project(x) - x),
        norm(manifold.tangent(x, along) - along),
        jnp.abs(inner(along, H) - inner(G, manifold.tangent(x, H))) / norm(H),
        lag(lambda move: manifold.project(x + move)),
        lag(lambda move: manifold.retract_nearby(x, move)),
    ]
    return jnp.stack(errors) / norm(G)


def may_omit_directions(manifold: Manifold) -> bool:
    """Whether `project` may be able to move in directions that `tangent` leaves out."""
    parts = map(viewed, single_parts(manifold))
    return any(type(part) is Grassmann or type(part) not in BUILT_IN for part in parts)


def omits_a_slope(manifold: Manifold, objective: Callable[[Array], Array]) -> Callable[[], Array]:
    """A JAX function that tells whether the objective changes along such a direction."""
    points = typical_points(manifold)[:2]
    (directions,) = _directions(manifold, 1, len(points))

    def at(x: Array, direction: Array) -> Array:
        eps = jnp.finfo(x.dtype).eps

        def omitted(h: Array) -> Array:
            moved = _slope(lambda move: manifold.project(x + move), direction, h)
            return moved - manifold.tangent(x, moved)

        fine, coarse = jax.vmap(omitted)(eps ** (1 / 3) * jnp.array([1, 2], x.dtype))
        G = jax.grad(objective)(x)
        G /= jnp.abs(G).max()
        noise = 10 * norm(G * (fine - coarse)) + 10 * jnp.abs(inner(G, fine - coarse))
        return jnp.abs(inner(G, fine)) > noise + eps**0.35 * norm(G * direction)

    return lambda: jax.vmap(at)(jnp.asarray(points, float), jnp.asarray(directions, float)).any()


def require_no_omitted_slope(manifold: Manifold, objective: Callable[[Array], Array]) -> None:
    check = omits_a_slope(manifold, objective)
    if map_rows(lambda _: check(), np.zeros(1))[0]:
        on_subspaces = any(isinstance(viewed(part), Grassmann) for part in single_parts(manifold))
        raise ValueError(
            "the objective changes when the basis turns within its span, so it is no function of "
            "a subspace; use Stiefel in place of Grassmann"
            if on_subspaces
            else f"the objective changes in a direction that `project` of {manifold} allows but "
            "its `tangent` leaves out; make tangent keep every direction along the set"
        )


def _slope(function: Callable[[Array], Array], direction: Array, h: Any) -> Array:
    return (function(h * direction) - function(-h * direction)) / (2 * h)


def _directions(manifold: Manifold, *counts: int) -> Floats:
    """Fixed random directions, about as long as a point."""
    lengths = typical_lengths(manifold)
    normals = np.random.default_rng(0).normal(size=(*counts, *manifold.shape))
    return normals * lengths / lengths.size**0.5
