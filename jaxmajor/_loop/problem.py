"""The `Problem` that every solver is given, its scale, and stacks of problems."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmajor._manifolds import Manifold
from jaxmajor._types import Floats, PyTree, pytree
from jaxmajor.solvers import Point, Problem


class Guarded(NamedTuple):
    """The value of one of our objectives that can tell when its matrix has degenerated."""

    value: Array
    collapsed: Array


class Evaluation(NamedTuple):
    """All that the objective has to say of one matrix."""

    value: Array
    gradient: Array
    collapsed: Array


class NeedsObjective(Exception):
    """A solver has evaluated a problem that was `without_objective`."""


@pytree
class Minimization(Problem):
    """Minimise `factor * objective(x, *args)`."""

    manifold: Manifold
    objective: Callable[..., Any]
    args: tuple[PyTree, ...] = ()
    factor: Any = 1.0
    """Negative to maximise. Its size is 1 unless the objective's is extreme."""
    scale: Any = 1.0

    def evaluate(self, x: Array) -> Point:
        if self.objective is None:
            raise NeedsObjective
        return self.point(x, self.differentiated(x))

    def differentiated(self, x: Array) -> Evaluation:
        def signed(x: Array) -> tuple[Array, Array]:
            result = self.objective(x, *self.args)
            value, collapsed = result if isinstance(result, Guarded) else (result, False)
            return (self.factor * value).astype(x.dtype), jnp.asarray(collapsed)

        (value, collapsed), gradient = jax.value_and_grad(signed, has_aux=True)(x)
        return Evaluation(value, gradient, collapsed)

    def point(self, x: Array, there: Evaluation) -> Point:
        return Point(x, there.value, there.gradient, self.manifold.tangent(x, there.gradient))


def without_objective(problem: Minimization) -> Minimization:
    """A program that is compiled for this serves every objective."""
    return Minimization(problem.manifold, None, factor=None, scale=problem.scale)  # type: ignore[arg-type]


def typical(sizes: Any) -> Any:
    """The median of the finite entries along the last axis, or 1 where there are none."""
    xp = sizes.__array_namespace__()
    finite = xp.isfinite(sizes)
    ordered = xp.sort(xp.where(finite, sizes, xp.inf), axis=-1)
    middle = xp.take_along_axis(ordered, finite.sum(axis=-1, keepdims=True) // 2, axis=-1)
    return xp.where(finite.any(axis=-1), middle[..., 0], 1)


def safe_unit(values: Any, precision: Any) -> Any:
    """1, or if squared gradients would overflow or vanish, a power of two, which is exact."""
    xp = values.__array_namespace__()
    size = typical(xp.abs(values))
    exponent = xp.frexp(size)[1]
    # Curvatures are squared too, and a run may end far from where the values were measured.
    extreme = xp.abs(exponent) > np.finfo(precision).maxexp / 8
    return xp.ldexp(xp.ones_like(size), xp.where(extreme, exponent, 0))


def calibrated(
    problem: Minimization, typical_points: Floats, *, rescale: bool = True
) -> Minimization:
    """Under a trace, the problem with its scale, and if `rescale` in a safe unit."""
    points = lax.stop_gradient(jax.vmap(problem.evaluate)(jnp.asarray(typical_points, float)))
    unit = safe_unit(points.value, points.x.dtype) if rescale else 1
    scale = typical(jax.vmap(problem.manifold.stationarity)(points.x, points.gradient / unit))
    return dataclasses.replace(problem, scale=scale, factor=problem.factor / unit)


@pytree
class PerCase:
    """An array that differs between the cases of a stack of problems.

    It may lie anywhere in an objective's arguments or in a solver.
    """

    stack: Any
    """Its first axis runs over the cases."""


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _Slot:
    position: int


def count_cases(tree: PyTree) -> int:
    stacks = split_cases(tree)[1]
    return len(stacks[0]) if stacks else 1


def split_cases(tree: PyTree) -> tuple[PyTree, tuple[Any, ...]]:
    """What all cases share, with a slot in place of each `PerCase`, and the stack for each slot."""
    stacks: dict[int, Any] = {}

    def slot(node: PerCase) -> _Slot:
        stacks.setdefault(id(node.stack), node.stack)
        return _Slot(list(stacks).index(id(node.stack)))

    return _replace(PerCase, slot, tree), tuple(stacks.values())


def with_case(shared: PyTree, case: tuple[Any, ...]) -> PyTree:
    """Fill the slots with one row of each stack."""
    return _replace(_Slot, lambda slot: case[slot.position], shared)


def first_case(tree: PyTree) -> PyTree:
    return _replace(PerCase, lambda node: node.stack[0, ...], tree)


def chosen_cases(tree: PyTree, case: Any) -> PyTree:
    """The stack of these cases, which may repeat."""
    return _replace(PerCase, lambda node: PerCase(node.stack[case]), tree)


def _replace(kind: type, change: Any, tree: PyTree) -> PyTree:
    def is_of_kind(node: Any) -> bool:
        return isinstance(node, kind)

    return jax.tree.map(lambda n: change(n) if is_of_kind(n) else n, tree, is_leaf=is_of_kind)
