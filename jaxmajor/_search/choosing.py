"""From the `solver=` keyword to a solver that compiled code can take as an argument."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp

from jaxmajor._inputs.checks import as_choice
from jaxmajor._jax.staging import Staged, stage
from jaxmajor._messages import brief
from jaxmajor._search.task import prepare
from jaxmajor._types import PyTree, pytree
from jaxmajor.solvers._bsv import BSV
from jaxmajor.solvers._lbfgs import LBFGS
from jaxmajor.solvers._newton import Newton
from jaxmajor.solvers._optax import OptaxSolver
from jaxmajor.solvers._protocol import BuiltIn, Point, Problem, Solver

_GENERIC: dict[str, Callable[[], Any]] = {
    "lbfgs": LBFGS,
    "accelerated": LBFGS,
    "newton": Newton,
    "bsv": BSV,
}
_KERNELS = ("pairwise", "kiers", "fg")


def choose_solver(given: Any, kernels: Mapping[str, Callable[[], Any]]) -> tuple[Any, str]:
    """The solver, and its name for display."""
    if isinstance(given, str):
        offered = {**_GENERIC, **kernels}
        if given.lower() in _KERNELS and given.lower() not in offered:
            raise ValueError(
                f"solver {given!r} is a kernel for another problem; "
                f"this one takes {', '.join(map(repr, offered))}"
            )
        name = as_choice("solver", given, offered)
        return offered[name](), name
    if isinstance(given, type):
        raise TypeError(f"solver is the class {given.__name__}; pass {given.__name__}()")
    if isinstance(given, Solver):
        return given, repr(given) if isinstance(given, BSV) else type(given).__name__
    if hasattr(given, "init") and hasattr(given, "update"):
        return OptaxSolver(given), "Optax"
    raise TypeError(
        "solver must be a name, an object with `init` and `step`, or an Optax optimizer, "
        f"not {brief(given)}"
    )


@pytree
class _StagedSolver(BuiltIn):
    """Someone else's solver, traced afresh like their objective."""

    staged_init: Staged
    staged_step: Staged
    staged_review: Staged

    def init(self, problem: Problem, x: Any) -> PyTree:
        return self.staged_init(problem, x)

    def step(self, problem: Problem, point: Point, state: PyTree) -> Any:
        return self.staged_step(problem, point, state)

    def review(self, problem: Problem, point: Point, trial: Point, state: PyTree) -> Any:
        return self.staged_review(problem, point, trial, state)


def prepare_solver(solver: Any, problem: Problem, *, plain: bool) -> Any:
    if isinstance(solver, BuiltIn):
        solver._check_shape(problem.manifold.shape)
        if not any(map(callable, jax.tree.leaves(solver))):
            return prepare(solver)
    return _Completed(solver) if plain else prepare(_staged_solver(solver, problem))


def _staged_solver(solver: Any, problem: Problem) -> _StagedSolver:
    x = jax.ShapeDtypeStruct(problem.manifold.shape, problem.scale.dtype)
    point = Point(x, jax.ShapeDtypeStruct((), x.dtype), x, x)  # type: ignore[arg-type]
    solver = _Completed(solver)
    staged_init = stage(solver.init, problem, x)
    state = jax.eval_shape(lambda *args: staged_init(*args), problem, x)
    return _StagedSolver(
        staged_init,
        stage(solver.step, problem, point, state),
        stage(solver.review, problem, point, point, state),
    )


def completed(solver: Any) -> Any:
    return solver if isinstance(solver, BuiltIn) else _Completed(solver)


@jax.tree_util.register_static
class _Completed(BuiltIn):
    """Someone else's solver, with the optional parts filled in and its answers checked."""

    def __init__(self, solver: Any) -> None:
        self._solver = solver

    def init(self, problem: Problem, x: Any) -> PyTree:
        state = self._solver.init(problem, x)
        return jax.tree.map(lambda a: jnp.asarray(a, jnp.result_type(a)), state)

    def step(self, problem: Problem, point: Point, state: PyTree) -> Any:
        return _like("step", "x", (point.x, state), self._solver.step(problem, point, state))

    def review(self, problem: Problem, point: Point, trial: Point, state: PyTree) -> Any:
        default = super().review(problem, point, trial, state)
        if not hasattr(self._solver, "review"):
            return default
        return _like("review", "accept", default, self._solver.review(problem, point, trial, state))


def _like(method: str, first: str, expected: PyTree, answer: PyTree) -> PyTree:
    wanted, got = (jax.tree.map(lambda a: str(jnp.shape(a)), tree) for tree in (expected, answer))
    if wanted != got:
        raise TypeError(
            f"the solver's {method} must return ({first}, state) with the shapes {brief(wanted)}, "
            f"but returned {brief(got)}"
        )
    return jax.tree.map(lambda e, a: jnp.asarray(a, e.dtype), expected, answer)
