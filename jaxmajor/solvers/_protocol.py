"""What a solver is given, and what it must provide."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, runtime_checkable

import jax
import jax.numpy as jnp
from jax import Array

from jaxmajor import _linalg as linalg
from jaxmajor._manifolds import Manifold
from jaxmajor._types import PyTree, pytree, static


class Point(NamedTuple):
    """A matrix on the manifold, with the objective there. Lower values are better."""

    x: Array
    value: Array
    gradient: Array
    """The ordinary, Euclidean gradient."""
    tangent: Array
    """The gradient's part along the manifold."""


class Guarded(NamedTuple):
    """The value of one of our objectives that can tell when its matrix has degenerated."""

    value: Array
    collapsed: Array


@pytree
class Problem:
    """A minimisation, as a solver sees it. An objective to maximise arrives negated.

    Attributes:
        manifold: Has `project`, `tangent`, `retract` and `stationarity`.
        scale: The typical size of the tangent gradient, far from any optimum.
    """

    manifold: Manifold = static()
    scale: Any
    _sign: Any
    _objective: Callable[..., Any]
    _data: PyTree
    """The objective's arguments after x."""

    def evaluate(self, x: Array) -> Point:
        """The value and gradient at x."""
        return self._examine(x)[0]

    def _examine(self, x: Array) -> tuple[Point, Array]:
        """The point at x, and whether x has collapsed."""

        def signed(x: Array) -> tuple[Array, Array]:
            result = self._objective(x, *self._data)
            value, collapsed = result if isinstance(result, Guarded) else (result, False)
            return (self._sign * value).astype(x.dtype), jnp.asarray(collapsed)

        (value, collapsed), gradient = jax.value_and_grad(signed, has_aux=True)(x)
        return Point(x, value, gradient, self.manifold.tangent(x, gradient)), collapsed


@runtime_checkable
class Solver(Protocol):
    """Pure functions for one start. The driver batches them, and decides when to stop.

    After each `step` the driver evaluates the proposed matrix and moves there. A solver that
    wants a say also defines `review(problem, point, trial, state) -> (accept, state)`.
    """

    def init(self, problem: Problem, x: Array) -> PyTree:
        """The state in which a run from x begins: any pytree of arrays, `()` if none."""

    def step(self, problem: Problem, point: Point, state: PyTree) -> tuple[Array, PyTree]:
        """The next matrix to try, which must lie on the manifold, and the new state."""


class BuiltIn:
    """Base of our own solvers: pytrees that read no global, so they need no tracing per call."""

    _products_only = False
    """Without LAPACK calls, a wide batch pays on a CPU."""
    _scale_free = False
    """Whether multiplying the objective by a constant leaves every step as it was."""

    _monotone = False
    """Whether no step that it takes is uphill, so that its last point is its best."""
    _arrays_per_entry = 1
    """How many copies of the objective's arrays a step works on at once."""

    def _check_shape(self, shape: tuple[int, ...]) -> None:
        """Refuse a manifold whose matrices this solver cannot take."""

    def init(self, problem: Problem, x: Array) -> PyTree:
        return ()

    def review(
        self, problem: Problem, point: Point, trial: Point, state: PyTree
    ) -> tuple[Array, PyTree]:
        return jnp.asarray(True), state

    def _has_settled(self, before: Array, after: Array) -> Array:
        """A stopping rule of the solver's own, on the values before and after a step."""
        return jnp.asarray(False)

    def _distance(self, state: PyTree) -> Array:
        """How much farther the solver expects to go, as of its last `step`."""
        return jnp.asarray(jnp.inf)


def rounding_error(point: Point, curvature: Any = 0) -> Array:
    """A change in the value that rounding alone could explain.

    At a perfect fit the value and gradient vanish, and only the curvature shows how large
    the terms were that cancelled.
    """
    size = jnp.abs(point.value) + linalg.norm(point.gradient) + curvature
    return 32 * jnp.finfo(point.value.dtype).eps * size


def improves(problem: Problem, point: Point, trial: Point, promised: Array, alpha: Array) -> Array:
    """Whether the trial is finite and falls by `promised`, up to rounding.

    `alpha` is the solver's idea of the curvature, which across a kink has no bound.
    """
    error = rounding_error(point, jnp.minimum(alpha, problem.scale))
    enough = trial.value <= point.value - promised + error
    return enough & jnp.isfinite(trial.value + linalg.norm(trial.gradient))
