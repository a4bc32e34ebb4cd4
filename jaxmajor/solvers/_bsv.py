"""Jennrich's basic singular value algorithm."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmajor._inputs.checks import as_array, as_number
from jaxmajor._inputs.labels import both, require_one_order
from jaxmajor._linalg import inner, norm
from jaxmajor._types import ArrayLike
from jaxmajor.solvers._protocol import BuiltIn, Point, Problem, improves


@jax.tree_util.register_pytree_node_class
class BSV(BuiltIn):
    """The step T <- project(G + alpha T), with G the gradient of the function to maximise.

    The step maximises f(T) + <G, X - T> - (alpha / 2) ||X - T||^2 over X, so f rises
    whenever alpha is large enough for that to lie below f. For convex f, 0 is enough.

    | call | rule |
    |---|---|
    | `BSV()` | alpha starts at 0, and doubles (to at least 0.1 ||G|| / sqrt k) when a trial
      gains under 1% of its first-order promise. No scale is built in. |
    | `BSV(alpha=a)` | Fixed alpha. Every step is taken. |
    | `BSV(alpha=a, increment=d)` | Jennrich's adaptive rule: a trial that does not improve is
      refused, and alpha grows by d. |
    | `BSV(right=W)`, `BSV(left=W)` | project(G + T W), or project(G + W T) for square T. |

    A fixed `alpha`, `right` or `left` may also be a JAX function of T.

    Reference: Jennrich (2001), A simple general procedure for orthogonal rotation,
    Psychometrika 66, 289-306.
    """

    def __init__(
        self,
        *,
        alpha: float | Callable[[Array], Array] | None = None,
        increment: float | None = None,
        right: ArrayLike | Callable[[Array], Array] | None = None,
        left: ArrayLike | Callable[[Array], Array] | None = None,
    ) -> None:
        if sum(form is not None for form in (alpha, right, left)) > 1:
            raise ValueError("BSV takes one of alpha, right and left, not several")
        if increment is not None:
            if callable(alpha) or right is not None or left is not None:
                raise ValueError("increment adapts a numeric alpha; it goes with no other form")
            alpha, increment = alpha or 0, as_number("increment", increment, 0, above=True)
        fixed = alpha if alpha is None or callable(alpha) else as_number("alpha", alpha, 0)
        self._settings: dict[str, Any] = {
            "alpha": fixed,
            "increment": increment,
            "right": _as_weight("right", right),
            "left": _as_weight("left", left),
        }
        self._settings = {k: v for k, v in self._settings.items() if v is not None}

    def __repr__(self) -> str:
        shown = (f"{k}={v if isinstance(v, float) else '...'}" for k, v in self._settings.items())
        return f"BSV({', '.join(shown)})"

    @property
    def _scale_free(self) -> bool:  # type: ignore[override]
        return not self._settings

    def init(self, problem: Problem, x: Array) -> Array:
        alpha = self._settings.get("alpha", 0)
        return jnp.asarray(0 if callable(alpha) else alpha, x.dtype)

    def step(self, problem: Problem, point: Point, state: Array) -> tuple[Array, Array]:
        T, G = point.x, -point.gradient
        return problem.manifold.project(G + self._pull(T, alpha=state)), state

    def _pull(self, T: Array, alpha: Array) -> Array:
        """The term that keeps the step near T."""
        now = {k: v(T) if callable(v) else v for k, v in self._settings.items()}
        if "right" in now:
            return T @ now["right"]
        if "left" in now:
            return now["left"] @ T
        return T * (now["alpha"] if "alpha" in now and "increment" not in now else alpha)

    def review(
        self, problem: Problem, point: Point, trial: Point, state: Array
    ) -> tuple[Array, Array]:
        alpha = state
        if "increment" in self._settings:
            accept, raised = trial.value < point.value, alpha + self._settings["increment"]
        elif self._settings:
            accept, raised = jnp.asarray(True), alpha
        else:
            G = point.gradient
            accept = improves(problem, point, trial, 0.01 * inner(G, point.x - trial.x), alpha)
            # Beyond the upper limit, G would vanish in G + alpha T.
            least, most = 0.1 * norm(G) / norm(point.x), norm(G) / jnp.finfo(G.dtype).eps
            raised = jnp.clip(2 * alpha, least, most)
        return accept, jnp.where(accept, alpha, raised)

    def _check_shape(self, shape: tuple[int, ...]) -> None:
        for side in self._settings.keys() & {"left", "right"}:
            W = self._settings[side]
            if len(shape) != 2 or (side == "left" and shape[0] != shape[1]):
                kind = "square matrix" if side == "left" else "matrix"
                raise ValueError(f"BSV({side}=...) needs a {kind}, not shape {shape}; use alpha")
            if not callable(W) and len(W) != shape[1]:
                raise ValueError(f"{side} must be {shape[1]} by {shape[1]}, not {W.shape}")

    def tree_flatten(self) -> tuple[tuple[Any], None]:
        return (self._settings,), None

    @classmethod
    def tree_unflatten(cls, _: None, children: tuple[Any]) -> "BSV":
        solver = object.__new__(cls)
        (solver._settings,) = children
        return solver


def _as_weight(name: str, given: Any) -> Any:
    if given is None or callable(given):
        return given
    W = as_array(name, given, 2)
    require_one_order(both(name, given))
    if W.shape[0] != W.shape[1] or not np.allclose(W, W.T, rtol=0, atol=1e-10 * abs(W).max()):
        raise ValueError(f"{name} must be a symmetric matrix; this one, of shape {W.shape}, is not")
    return W
