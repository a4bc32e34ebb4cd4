"""From the `solver=` keyword to a solver that compiled code can take as an argument."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp

from jaxmajor._base.checks import as_choice
from jaxmajor._base.messages import brief
from jaxmajor._base.staging import Staged, stage
from jaxmajor._base.types import PyTree, pytree
from jaxmajor._search.task import prepare
from jaxmajor.solvers._accelerated import Accelerated
from jaxmajor.solvers._bsv import BSV
from jaxmajor.solvers._optax import OptaxSolver
from jaxmajor.solvers._protocol import BuiltIn, Point, Problem, Solver

_GENERIC: dict[str, Callable[[], Any]] = {"accelerated": Accelerated, "bsv": BSV}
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


def prepare_solver(solver: Any, problem: Problem) -> Any:
    if isinstance(solver, BuiltIn):
        solver._check_shape(problem.manifold.shape)
        if not any(map(callable, jax.tree.leaves(solver))):
            return prepare(solver)
    return prepare(_staged_solver(solver, problem))


def _staged_solver(solver: Any, problem: Problem) -> _StagedSolver:
    x = jax.ShapeDtypeStruct(problem.manifold.shape, problem.scale.dtype)
    point = Point(x, jax.ShapeDtypeStruct((), x.dtype), x, x)  # type: ignore[arg-type]
    init, step, review = complete(solver)
    staged_init = stage(init, problem, x)
    state = jax.eval_shape(lambda *args: staged_init(*args), problem, x)
    return _StagedSolver(
        staged_init,
        stage(step, problem, point, state),
        stage(review, problem, point, point, state),
    )


def complete(solver: Any) -> tuple[Callable[..., Any], Callable[..., Any], Callable[..., Any]]:
    """`init`, `step` and `review`, held to the protocol and to one type of state."""

    def init(problem: Problem, x: Any) -> PyTree:
        return jax.tree.map(lambda a: jnp.asarray(a, jnp.result_type(a)), solver.init(problem, x))

    def step(problem: Problem, point: Point, state: PyTree) -> Any:
        return _like("step", "x", (point.x, state), solver.step(problem, point, state))

    def review(problem: Problem, point: Point, trial: Point, state: PyTree) -> Any:
        accept = jnp.asarray(True)
        if not hasattr(solver, "review"):
            return accept, state
        answer = solver.review(problem, point, trial, state)
        return _like("review", "accept", (accept, state), answer)

    return init, step, review


def _like(method: str, first: str, expected: PyTree, answer: PyTree) -> PyTree:
    wanted, got = (jax.tree.map(lambda a: str(jnp.shape(a)), tree) for tree in (expected, answer))
    if wanted != got:
        raise TypeError(
            f"the solver's {method} must return ({first}, state) with the shapes {brief(wanted)}, "
            f"but returned {brief(got)}"
        )
    return jax.tree.map(lambda e, a: jnp.asarray(a, e.dtype), expected, answer)
