"""`vmap` with the batch on the last axis, and kept there.

Our matrices are too small to fill a vector register, but a row of starts fills it exactly.
`jax.vmap` moves the batch to the front at every product and broadcast, after which each
tiny product is a library call. `lanewise` walks the same program and keeps the batch last:
a product with shared data becomes one wide product, and a small product of two batched
matrices becomes elementwise arithmetic. Any other operation goes to `jax.vmap`.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import JaxprEqn, Literal

from jaxmajor._base import elementary, lapack
from jaxmajor._base.types import PyTree

_LONGEST_UNROLLED_SUM = 16
_INLINED = {"jit": "jaxpr", "custom_jvp_call": "call_jaxpr", "custom_vjp_call": "call_jaxpr"}
_FASTER: dict[str, Callable[..., Array]] = {"log": elementary.log, "pow": elementary.power}
_ELEMENTWISE = {
    *("add", "add_any", "sub", "mul", "div", "rem", "pow", "atan2", "max", "min"),
    *("and", "or", "xor", "eq", "ne", "lt", "le", "gt", "ge", "select_n", "clamp"),
}
# A last axis changes nothing for these. Most are here only because `jax.vmap` is slow to trace.
_UNAFFECTED = {
    *("concatenate", "stack", "unstack", "squeeze", "convert_element_type", "integer_pow"),
    *("abs", "neg", "not", "is_finite", "sqrt", "rsqrt", "exp", "optimization_barrier"),
}


class _Diverges(Exception):
    """The lanes of a loop do not keep in step."""


class _Operand(NamedTuple):
    array: Any
    batched: bool


def lanewise(function: Callable[..., PyTree], shared: PyTree, *batched: PyTree) -> PyTree:
    """Apply `function(shared, *batched)` to each position on the last axis of `batched`.

    Custom derivative rules are dropped, so differentiate inside `function`, not outside.
    """
    lanes = jax.tree.leaves(batched)[0].shape[-1]
    one_lane = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape[:-1], a.dtype), batched)
    program, shapes = jax.make_jaxpr(functools.partial(function, shared), return_shape=True)(
        *one_lane
    )
    outputs = _run(program, [_Operand(a, True) for a in jax.tree.leaves(batched)], lanes)
    return jax.tree.unflatten(jax.tree.structure(shapes), [_widen(o, lanes) for o in outputs])


def _run(program: Any, inputs: Sequence[_Operand], lanes: int) -> list[_Operand]:
    jaxpr = program.jaxpr
    values = dict(zip(jaxpr.invars, inputs, strict=True))
    values |= {v: _Operand(c, False) for v, c in zip(jaxpr.constvars, program.consts, strict=True)}

    def read(atom: Any) -> _Operand:
        return _Operand(atom.val, False) if isinstance(atom, Literal) else values[atom]

    for equation in jaxpr.eqns:
        outputs = _apply(equation, [read(atom) for atom in equation.invars], lanes)
        values |= zip(equation.outvars, outputs, strict=True)
    return [read(atom) for atom in jaxpr.outvars]


def _apply(equation: JaxprEqn, inputs: Sequence[_Operand], lanes: int) -> list[_Operand]:
    primitive, params = equation.primitive, equation.params
    if primitive.name in _INLINED:
        return _run(params[_INLINED[primitive.name]], inputs, lanes)

    def bind(*arrays: Array) -> list[Array]:
        outputs = primitive.bind(*arrays, **primitive.get_bind_params(params))
        return list(outputs) if primitive.multiple_results else [outputs]

    arrays = [operand.array for operand in inputs]
    if not any(operand.batched for operand in inputs):
        return [_Operand(output, False) for output in bind(*arrays)]

    if primitive.name == "while" and (looped := _loop(params, inputs, lanes)) is not None:
        return looped

    shape = (*getattr(equation.outvars[0].aval, "shape", ()), lanes) if equation.outvars else ()
    if primitive.name in _FASTER and all(jnp.result_type(a) == jnp.float64 for a in arrays):
        outputs = [_apart(_FASTER[primitive.name](*(_broadcast(o, shape) for o in inputs)))]
    elif primitive.name in _ELEMENTWISE:
        outputs = bind(*(_broadcast(operand, shape) for operand in inputs))
    elif primitive.name in _UNAFFECTED:
        outputs = bind(*(_widen(operand, lanes) for operand in inputs))
    elif primitive.name == "broadcast_in_dim":
        axes = (*params["broadcast_dimensions"], len(shape) - 1)
        outputs = [lax.broadcast_in_dim(arrays[0], shape, axes)]
    elif primitive.name == "transpose":
        outputs = [lax.transpose(arrays[0], (*params["permutation"], len(shape) - 1))]
    elif primitive.name == "dot_general" and _suits_lanes(equation, inputs, lanes):
        outputs = [_product(equation, *inputs)]
    elif primitive.name == "reduce_sum" and lanes > 1:
        outputs = [_sum(arrays[0], params["axes"])]
    else:
        outputs = _without_a_rule(equation, bind, inputs, lanes)
    return [_Operand(output, True) for output in outputs]


def _without_a_rule(
    equation: JaxprEqn, bind: Callable[..., list[Array]], inputs: Sequence[_Operand], lanes: int
) -> list[Array]:
    def together() -> list[Array]:
        in_axes = [-1 if operand.batched else None for operand in inputs]
        return jax.vmap(bind, in_axes, -1)(*(operand.array for operand in inputs))

    def one_lane(own: dict[int, Array]) -> list[Array]:
        arrays = [own.get(i, operand.array) for i, operand in enumerate(inputs)]
        return lapack.one_at_a_time(equation, bind, arrays)

    def in_turn() -> list[Array]:
        own = {i: jnp.moveaxis(o.array, -1, 0) for i, o in enumerate(inputs) if o.batched}
        return [jnp.moveaxis(output, 0, -1) for output in lax.map(one_lane, own)]

    if lapack.is_heavy(equation, lanes):
        return lax.platform_dependent(cpu=in_turn, default=together)
    return together()


def _loop(params: Any, inputs: Sequence[_Operand], lanes: int) -> list[_Operand] | None:
    """A loop of batched values and shared counters stays one loop. Others give None."""
    tested, fixed = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
    batched = [operand.batched for operand in inputs[fixed:]]

    def run(name: str, constants: Sequence[_Operand], expected: list[bool], carry: Any) -> Any:
        outputs = _run(params[name], [*constants, *map(_Operand, carry, batched)], lanes)
        if [output.batched for output in outputs] != expected:
            raise _Diverges
        return [output.array for output in outputs]

    try:
        final = lax.while_loop(
            lambda carry: run("cond_jaxpr", inputs[:tested], [False], carry)[0],
            lambda carry: run("body_jaxpr", inputs[tested:fixed], batched, carry),
            [operand.array for operand in inputs[fixed:]],
        )
    except _Diverges:
        return None
    return list(map(_Operand, final, batched))


def _sum(array: Array, axes: Sequence[int]) -> Array:
    """XLA vectorises a sum across lanes only if it can unroll it. A long one is a product."""
    terms = math.prod(array.shape[axis] for axis in axes)
    if terms <= _LONGEST_UNROLLED_SUM or array.dtype.kind != "f":
        return lax.reduce_sum(array, tuple(axes))
    others = [axis for axis in range(array.ndim) if axis not in axes]
    total = jnp.ones(terms, array.dtype) @ _apart(array).transpose(*axes, *others).reshape(
        terms, -1
    )
    return _apart(total.reshape([array.shape[axis] for axis in others]))


def _apart(array: Array) -> Array:
    """Stop XLA fusing across here: it would repeat work, or index in ways it cannot vectorise."""
    return lax.optimization_barrier(array)


def _widen(operand: _Operand, lanes: int) -> Array:
    array = operand.array
    return array if operand.batched else _broadcast(operand, (*jnp.shape(array), lanes))


def _broadcast(operand: _Operand, shape: tuple[int, ...]) -> Array:
    rank = jnp.ndim(operand.array) - operand.batched
    axes = (*range(rank), len(shape) - 1) if operand.batched else tuple(range(rank))
    return lax.broadcast_in_dim(operand.array, shape, axes)


def _suits_lanes(equation: JaxprEqn, inputs: Sequence[_Operand], lanes: int) -> bool:
    left, right = inputs
    (summed, _), _ = equation.params["dimension_numbers"]
    terms = math.prod(left.array.shape[axis] for axis in summed)
    entries = math.prod(equation.outvars[0].aval.shape)  # type: ignore[attr-defined]
    small = min(terms, entries // 4) <= _LONGEST_UNROLLED_SUM
    return lanes > 1 and (small or left.batched != right.batched)


def _product(equation: JaxprEqn, left: _Operand, right: _Operand) -> Array:
    """`dot_general`, whose result has the axes (stacked, left's own, right's own, lanes)."""
    summed, stacked = equation.params["dimension_numbers"]
    dtype = equation.outvars[0].aval.dtype  # type: ignore[attr-defined]
    left, right = (_Operand(_apart(o.array), True) if o.batched else o for o in (left, right))
    a, b = (
        _as_matrices(operand, stacked[side], summed[side]).astype(dtype)
        for side, operand in enumerate((left, right))
    )
    if not left.batched:
        product = jnp.einsum("sti,stjl->sijl", a[..., 0], b)
    elif not right.batched:
        product = jnp.einsum("stj,stil->sjil", b[..., 0], a).swapaxes(1, 2)
    else:
        product = _multiply_and_sum(a, b)
    return _apart(product.reshape(*equation.outvars[0].aval.shape, -1))  # type: ignore[attr-defined]


def _multiply_and_sum(a: Array, b: Array) -> Array:
    """The sum over axis 1, in runs that are short enough to unroll."""
    terms = a.shape[1]
    if terms <= _LONGEST_UNROLLED_SUM:
        return jnp.sum(a[:, :, :, None] * b[:, :, None], axis=1)
    runs = math.ceil(terms / _LONGEST_UNROLLED_SUM)
    padding = (0, 0), (0, -terms % runs), (0, 0), (0, 0)
    a, b = (_apart(jnp.pad(f, padding).reshape(len(f) * runs, -1, *f.shape[2:])) for f in (a, b))
    parts = _apart(_multiply_and_sum(a, b))
    return _sum(parts.reshape(-1, runs, *parts.shape[1:]), [1])


def _as_matrices(operand: _Operand, stacked: Sequence[int], summed: Sequence[int]) -> Array:
    """Regroup the axes of a factor as (stacked, summed, its own, lanes)."""
    array = jnp.asarray(operand.array) if operand.batched else jnp.expand_dims(operand.array, -1)
    *axes, lane = range(array.ndim)
    groups = stacked, summed, [a for a in axes if a not in (*stacked, *summed)], [lane]
    sizes = [math.prod(array.shape[axis] for axis in group) for group in groups]
    return array.transpose([axis for group in groups for axis in group]).reshape(sizes)
