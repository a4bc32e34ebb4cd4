"""One run as a pure JAX function, for use under the caller's own transformations."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmajor._implicit import stationary_point, stationary_value
from jaxmajor._inputs import checks
from jaxmajor._jax.compiling import usual_rules
from jaxmajor._jax.jaxprs import is_traced
from jaxmajor._jax.staging import ClosesOverTracer, as_differentiable
from jaxmajor._loop import (
    Minimization,
    Status,
    calibrated,
    checked_scalar,
    prepare,
    prepare_solver,
)
from jaxmajor._manifolds import Manifold, Packed, Paired
from jaxmajor._manifolds.checking import as_manifold, may_omit_directions, omits_a_slope
from jaxmajor._manifolds.points import may_be_unbounded, typical_lengths, typical_points
from jaxmajor._manifolds.product import as_packed_starts, unpack
from jaxmajor._problems.objective import at_packed, check_objective
from jaxmajor._search.options import DEFAULTS, MAX_STEPS, choose_solver
from jaxmajor._types import ArrayLike, public_result
from jaxmajor._verdict.rule import Stopping
from jaxmajor._verdict.traced import TracedProbe, run_to_verdict


@public_result
class Solved(NamedTuple):
    """The end of one run, in JAX arrays.

    Attributes:
        x: The point: an array, or on a `Product` a tuple with one for each part.
        value: The objective there.
        steps: How many it took.
        status: A code that compares equal to a member of `Status`.
    """

    x: Any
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
    iterations: H dx = -dg, with H the Hessian and dg the change that the data make in the gradient,
    both along the manifold. So they are meaningful only if the run converged. Where a symmetry of
    the objective makes the optimum flat, x is given the least motion that keeps it stationary, so
    whatever is constant along the flat directions has the right derivative. A derivative that
    does not exist, or that the precision cannot resolve, is NaN.

    Unlike the other entry points it works in JAX's current precision, which is float32 unless
    you enable 64 bits, and it does not move off a saddle. The phases of complex columns stay as
    the run leaves them.

    Args:
        objective: A pure function, written with `jax.numpy`, that returns a scalar.
        manifold: Where x lives, as for `minimize`.
        start: It is projected onto the manifold. `manifold.sample(key)` is a random one.
        args: Further arguments of the objective.
        solver: As in `SearchOptions`. None is L-BFGS, followed by Newton's method if need be.
        rtol: The relative tolerance, as in `SearchOptions`.
        atol: A stationarity up to this always counts as converged.
        max_steps: The most steps, refused trials included.

    Returns:
        The point `x`, its `value`, the number of `steps` and the `status`, in JAX arrays.

    Example:
        >>> import jax, jax.numpy as jnp, jaxmajor as jm
        >>> def least(b):  # The least x'b over unit vectors is -||b||.
        ...     return jm.solve(jnp.dot, jm.Sphere(2), [1, 0], args=(b,), solver="bsv").value
        >>> slopes = jax.jit(jax.grad(least))(jnp.array([3.0, 4.0]))
        >>> [round(slope, 3) for slope in slopes.tolist()]
        [-0.6, -0.8]

    Reference: Blondel et al. (2022), Efficient and modular implicit differentiation, Advances in
    Neural Information Processing Systems 35, 5230-5242.
    """
    check_objective(objective, manifold, args)
    manifold = as_manifold(manifold)
    start = _as_start(start, manifold)
    stopping = Stopping.of(
        None if rtol is None else checks.as_number("rtol", rtol, 0, 1),
        checks.as_number("atol", atol, 0),
        checks.as_integer("max_steps", max_steps, 0, MAX_STEPS),
        start.dtype.name,
    ).finer(1, float(typical_lengths(manifold).min()))
    chosen = choose_solver("lbfgs" if solver is None else solver, {})[0]

    def value(x: Array) -> Array:
        return checked_scalar("objective", lambda: at_packed(objective, manifold, x, *args))

    with jax.default_matmul_precision("highest"):
        # Made explicit, what the objective closes over can be kept from the loop's derivative.
        explicit, data = jax.closure_convert(value, start)
        with usual_rules():
            traced = as_differentiable(explicit, start, *data)
            problem = Minimization(prepare(manifold), traced, tuple(data))
            try:
                chosen = prepare_solver(chosen, problem, manifold, plain=False)
            except ClosesOverTracer:
                chosen = prepare_solver(chosen, problem, manifold, plain=True)
            plan = _Plan(stopping, rescue=solver is None, unbounded=may_be_unbounded(manifold))
            end = _solved(problem, chosen, start, typical_points(manifold), plan)
            if may_omit_directions(manifold):
                frozen = lax.stop_gradient(data)
                unsound = omits_a_slope(manifold, lambda x: explicit(x, *frozen))()
                end = end._replace(status=jnp.where(unsound, jnp.int32(Status.STALLED), end.status))
            return end._replace(x=unpack(manifold, end.x))


class _Plan(NamedTuple):
    stopping: Stopping
    rescue: bool
    unbounded: bool


@partial(jax.jit, static_argnames="plan")
def _solved(problem: Minimization, solver: Any, start: Array, points: Any, plan: _Plan) -> Solved:
    """Its arguments compare by content, so a call outside `jit` is compiled only once."""
    frozen, solver, start = lax.stop_gradient((problem, solver, start))
    frozen = calibrated(frozen, points, rescale=getattr(solver, "scale_free", False))
    stopping = dataclasses.replace(plan.stopping, atol=plan.stopping.atol * frozen.factor)
    stages, probe = stopping.stages(solver, rescue=plan.rescue), TracedProbe(frozen, plan.unbounded)
    end = run_to_verdict(probe, stages, stopping, frozen.manifold.project(start))
    x = stationary_point(dataclasses.replace(frozen, args=problem.args), end.x)
    return Solved(x, stationary_value(frozen.objective, x, problem.args), end.steps, end.status)


def _as_start(given: Any, manifold: Manifold) -> Array:
    if isinstance(manifold, Packed | Paired) or (is_traced(given) and jnp.iscomplexobj(given)):
        stack = as_packed_starts("start", given, manifold)
        if len(stack) != 1:
            raise ValueError(f"start holds {len(stack)} points; pass one, or use jax.vmap")
        return jnp.asarray(stack[0], float)
    start = given if is_traced(given) else checks.as_array("start", given)
    if start.shape != manifold.shape:
        raise ValueError(f"start has shape {start.shape}; {manifold} needs {manifold.shape}")
    return jnp.asarray(start, float)
