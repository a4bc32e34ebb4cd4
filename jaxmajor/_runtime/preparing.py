"""Making problems and solvers fit to be arguments of compiled code, in the current precision.

Our own are pytrees of arrays already. Whatever a user wrote is replaced by its trace.
"""

import dataclasses
from collections.abc import Callable
from numbers import Number
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmajor._jax.staging import as_argument
from jaxmajor._manifolds import Manifold
from jaxmajor._messages import brief
from jaxmajor._runtime.minimization import Minimization
from jaxmajor._runtime.user_function import UserFunction, in_current_precision
from jaxmajor._types import PyTree, pytree, static
from jaxmajor.solvers import Point


def prepare(tree: PyTree, *, plain: bool = False) -> PyTree:
    """With `plain`, users' functions are kept as they are, and so compiled afresh."""

    def traced(leaf: Any) -> Any:
        if isinstance(leaf, UserFunction):
            return leaf.traced(plain=plain)
        # A built-in manifold is no leaf, but part of the tree's structure.
        return _traced_manifold(leaf, plain) if isinstance(leaf, Manifold) else leaf

    return jax.tree.map(in_current_precision, jax.tree.map(traced, tree))


@pytree
class _TracedManifold(Manifold):
    shape: tuple[int, ...] = static()
    methods: dict[str, Callable[..., Array]]

    def project(self, M: Array) -> Array:
        return self.methods["project"](M)

    def tangent(self, x: Array, G: Array) -> Array:
        return self.methods["tangent"](x, G)

    def retract_nearby(self, x: Array, move: Array) -> Array:
        return self.methods["retract_nearby"](x, move)

    def stationarity(self, x: Array, G: Array) -> Array:
        return self.methods["stationarity"](x, G)


def _traced_manifold(manifold: Manifold, plain: bool) -> _TracedManifold:
    x = jax.ShapeDtypeStruct(manifold.shape, jax.dtypes.canonicalize_dtype(float))

    def traced(name: str, *args: Any) -> Any:
        method = getattr(manifold, name)
        return as_argument(lambda *given: jnp.asarray(method(*given), x.dtype), *args, plain=plain)

    methods = {name: traced(name, x, x) for name in ("tangent", "retract_nearby", "stationarity")}
    return _TracedManifold(manifold.shape, {"project": traced("project", x), **methods})


@pytree
class _TracedSolver:
    """It has the members of `Solver`. Those that the original lacks are None."""

    init: Callable[..., PyTree]
    step: Callable[..., PyTree]
    review: Callable[..., PyTree] | None
    stalled_within: Callable[..., Array] | None
    converged_within: Callable[..., Array] | None
    monotone: bool = static()
    scale_free: bool = static()


def prepare_solver(solver: Any, problem: Minimization, manifold: Manifold, *, plain: bool) -> Any:
    """`problem` is prepared, and of one case. The solver sees the original `manifold` in it."""
    numbers = all(isinstance(leaf, Number | np.ndarray | Array) for leaf in jax.tree.leaves(solver))
    if numbers and type(solver).__module__.startswith("jaxmajor."):
        return prepare(solver)

    def seen(problem: Minimization) -> Minimization:
        return dataclasses.replace(problem, manifold=manifold)

    def init(problem: Minimization, x: Array) -> PyTree:
        return jax.tree.map(
            lambda a: jnp.asarray(a, jnp.result_type(a)), solver.init(seen(problem), x)
        )

    def step(problem: Minimization, point: Point, state: PyTree) -> PyTree:
        return _like("step", "x", (point.x, state), solver.step(seen(problem), point, state))

    def review(problem: Minimization, point: Point, trial: Point, state: PyTree) -> PyTree:
        answer = solver.review(seen(problem), point, trial, state)
        return _like("review", "accept", (jnp.asarray(True), state), answer)

    def traced(name: str, function: Callable[..., Any] | None, *args: PyTree) -> Any:
        own = getattr(solver, name, None)
        return as_argument(function or own, *args, plain=plain) if callable(own) else None

    x = jax.ShapeDtypeStruct(manifold.shape, jax.dtypes.canonicalize_dtype(float))
    number = jax.ShapeDtypeStruct((), x.dtype)
    point, state = Point(x, number, x, x), jax.eval_shape(init, problem, x)  # type: ignore[arg-type]
    return prepare(
        _TracedSolver(
            init=traced("init", init, problem, x),
            step=traced("step", step, problem, point, state),
            review=traced("review", review, problem, point, point, state),
            stalled_within=traced("stalled_within", None, state, number),
            converged_within=traced("converged_within", None, state, number),
            monotone=getattr(solver, "monotone", False) is True,
            scale_free=getattr(solver, "scale_free", False) is True,
        )
    )


def _like(method: str, first: str, expected: PyTree, answer: PyTree) -> PyTree:
    wanted, got = (jax.tree.map(lambda a: str(jnp.shape(a)), tree) for tree in (expected, answer))
    if wanted != got:
        raise TypeError(
            f"the solver's {method} must return ({first}, state) with the shapes {brief(wanted)}, "
            f"but returned {brief(got)}"
        )
    return jax.tree.map(lambda e, a: jnp.asarray(a, e.dtype), expected, answer)
