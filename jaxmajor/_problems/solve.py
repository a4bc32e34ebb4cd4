"""One run as a pure JAX function, for use under the caller's own transformations."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import Partial

from jaxmajor._inputs import checks
from jaxmajor._jax.compiling import usual_rules
from jaxmajor._manifolds import Manifold
from jaxmajor._problems.objective import check_problem
from jaxmajor._search.choosing import choose_solver, completed
from jaxmajor._search.implicit import stationary_point, stationary_value
from jaxmajor._search.options import DEFAULTS, MAX_STEPS
from jaxmajor._search.single import calibrated, run_to_verdict
from jaxmajor._search.stopping import Stopping
from jaxmajor._search.task import checked_scalar
from jaxmajor._types import ArrayLike
from jaxmajor.solvers._protocol import Problem


class Solved(NamedTuple):
    """The end of one run. `status` compares equal to a member of `Status`."""

    x: Array
    value: Array
    steps: Array
    status: Array


def solve(
    objective: Callable[..., Any],
    manifold: Manifold,
    start: ArrayLike,
    *,
    args: tuple[Any, ...] = (),
    solver: Any = None,
    rtol: float | None = None,
    atol: float = 0.0,
    max_steps: int = DEFAULTS["max_steps"],
) -> Solved:
    """Minimise `objective(x, *args)` from one start. It goes under `jit`, `vmap` and `grad`.

    `x` and `value` are differentiable, forwards and backwards, in `args` and in whatever the
    objective closes over. The derivatives are those of the exact stationary point, not of the
    iterations, so they are meaningful only if the run converged. Where a symmetry of the
    objective makes the optimum flat, x is given the least motion that keeps it stationary, so
    whatever is constant along the flat directions has the right derivative. A derivative that
    does not exist, or that the precision cannot resolve, is NaN.

    Unlike the other entry points it works in JAX's current precision, which is float32 unless
    you enable 64 bits, and it does not move off a saddle.

    Args:
        start: It is projected onto the manifold. `manifold.sample(key)` is a random one.

    The other arguments are those of `minimize`.
    """
    check_problem(objective, manifold, args)
    concrete = not isinstance(start, jax.core.Tracer)
    start = checks.as_array("start", start) if concrete else start
    if start.shape != manifold.shape:
        raise ValueError(f"start has shape {start.shape}; {manifold} needs {manifold.shape}")
    start = jnp.asarray(start, float)
    stopping = Stopping.of(
        None if rtol is None else checks.as_number("rtol", rtol, 0, 1),
        checks.as_number("atol", atol, 0),
        checks.as_integer("max_steps", max_steps, 0, MAX_STEPS),
        start.dtype.name,
    )
    chosen = completed(choose_solver("lbfgs" if solver is None else solver, {})[0])
    chosen._check_shape(manifold.shape)

    def value(x: Array) -> Array:
        return checked_scalar("objective", lambda: objective(x, *args))

    with jax.default_matmul_precision("highest"):
        # Made explicit, what the objective closes over can be kept from the loop's derivative.
        explicit, data = jax.closure_convert(value, start)
        with usual_rules():
            start, frozen_data = lax.stop_gradient((start, tuple(data)))
            frozen = Problem(manifold, 1.0, 1.0, Partial(explicit), frozen_data)
            frozen = calibrated(frozen, rescale=chosen._scale_free)
            stopping = dataclasses.replace(stopping, atol=stopping.atol * frozen._sign)
            start = manifold.project(start)
            end = run_to_verdict(chosen, frozen, stopping, start, rescue=solver is None)
            x = stationary_point(dataclasses.replace(frozen, _data=tuple(data)), end.x)
            return Solved(x, stationary_value(explicit, x, tuple(data)), end.steps, end.status)
