"""A user's own objective on a manifold."""

from collections.abc import Callable
from typing import Any, Unpack

import numpy as np

from jaxmajor._display.report import Table, matrix_table
from jaxmajor._inputs.checks import numbered, require_concrete
from jaxmajor._manifolds import Manifold
from jaxmajor._messages import brief
from jaxmajor._search import (
    Found,
    Optimum,
    Result,
    SearchOptions,
    Solution,
    Task,
    UserFunction,
    search,
    takes_search_options,
)
from jaxmajor._types import Floats, record


@record
class _Matrix(Solution):
    x: Floats
    _subject: str

    def _title(self) -> str:
        return self._subject

    def _tables(self) -> list[Table]:
        x = np.reshape(self.x, (len(self.x), -1))
        return [matrix_table("x", x, numbered("", len(x)), numbered("", x.shape[1]), formats=".4f")]


@record
class MatrixOptimum(_Matrix, Optimum):
    """A local optimum and its matrix `x`."""


@record
class MatrixResult(_Matrix, Result[MatrixOptimum]):
    """The best matrix `x` that a search found."""


def matrix_result(found: Found, title: str) -> MatrixResult:
    return found.build(MatrixResult, MatrixOptimum, {"x": found.x}, _subject=title)


@takes_search_options
def minimize(
    objective: Callable[..., Any],
    manifold: Manifold,
    *,
    args: tuple[Any, ...] = (),
    **options: Unpack[SearchOptions],
) -> MatrixResult:
    """Minimise `objective(x, *args)` over a manifold, from many starts.

    Args:
        objective: A pure function, written with `jax.numpy`, that returns a scalar.
        manifold: `Stiefel(p, k)`, `Orthogonal(k)`, `Sphere(n)` or `Oblique(p, k)`.
        args: Further arguments. Arrays and floats among them change without recompilation.

    Returns:
        A result with the best matrix as `x`. Runs of equal value count as one optimum.

    Example:
        >>> import numpy as np, jaxmajor as jm
        >>> S = np.diag([3.0, 2.0, 1.0])
        >>> round(jm.minimize(lambda x, S: x @ S @ x, jm.Sphere(3), args=(S,)).value, 6)
        1.0
    """
    return _optimize(objective, manifold, args, options, maximize=False)


@takes_search_options
def maximize(
    objective: Callable[..., Any],
    manifold: Manifold,
    *,
    args: tuple[Any, ...] = (),
    **options: Unpack[SearchOptions],
) -> MatrixResult:
    """Maximise `objective(x, *args)` over a manifold, from many starts. See `minimize`."""
    return _optimize(objective, manifold, args, options, maximize=True)


def _optimize(
    objective: Any, manifold: Any, args: Any, options: SearchOptions, *, maximize: bool
) -> MatrixResult:
    check_problem(objective, manifold, args)
    require_concrete("args", args)
    function = UserFunction(objective, manifold.shape, "objective", args=tuple(args))
    task = Task(
        objective=function,
        manifold=manifold,
        maximize=maximize,
        direct=lambda x, _: function.directly(x),
    )
    title = f"{function_name(objective)} on {manifold}"
    return search(task, options, lambda found: matrix_result(found, title))


def check_problem(objective: Any, manifold: Any, args: Any) -> None:
    if not callable(objective):
        raise TypeError(f"objective must be a function of a matrix, not {brief(objective)}")
    if not isinstance(manifold, Manifold):
        raise TypeError(
            "manifold must be Stiefel(p, k), Orthogonal(k), Sphere(n) or Oblique(p, k), "
            f"not {brief(manifold)}"
        )
    if not isinstance(args, tuple | list):
        raise TypeError(f"args must be a tuple, not {type(args).__name__}; write args=(value,)")


def function_name(function: Any) -> str:
    function = getattr(function, "func", function)
    return str(getattr(function, "__name__", type(function).__name__)).strip("<>")
