"""Replaying a function with its kinks rounded off.

Every kink lies where some operand z is zero: that of `abs`, a root or a log, or the gap between two
numbers that `maximum` or `sort` compares. It is rounded over a width, which is mu times the usual
spread of that operand. So mu is about a distance between points, whatever the units, and as mu
falls to 0 the function becomes the exact one.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import JaxprEqn, Literal

from jaxmajor._jax.jaxprs import CUSTOM_RULES, bind, equations_under, types_of
from jaxmajor._types import PyTree

ON_A_KINK = 1e-11
"""An operand below this share of its spread is zero but for rounding."""


class _Exact:
    """What each kind of kink computes. This one also notes the operands."""

    def __init__(self) -> None:
        self.operands: list[Array] = []

    def abs(self, z: Array) -> Array:
        self.operands.append(z)
        return jnp.abs(z)

    def radicand(self, s: Array) -> Array:
        self.operands.append(s)
        return s

    def maximum(self, a: Array, b: Array) -> Array:
        self.operands.append(a - b)
        return jnp.maximum(a, b)

    def largest(self, z: Array) -> Array:
        """Along the last axis, as is `sort`."""
        self.operands.append(z.max(axis=-1, keepdims=True) - z.mean(axis=-1, keepdims=True) / 2)
        return z.max(axis=-1)

    def sort(self, z: Array) -> Array:
        self.largest(z)
        return jnp.sort(z, axis=-1)


class _Flushed(_Exact):
    """Exact, but an operand that is zero but for rounding counts as zero.

    A root would magnify that rounding: sqrt(1e-16) is 1e-8.
    """

    def __init__(self, spreads: Sequence[Array]) -> None:
        self._spreads = iter(spreads)

    def abs(self, z: Array) -> Array:
        return jnp.where(jnp.abs(z) <= ON_A_KINK * next(self._spreads), 0, jnp.abs(z))

    def radicand(self, s: Array) -> Array:
        return jnp.where(jnp.abs(s) <= ON_A_KINK**2 * next(self._spreads), 0, s)

    def maximum(self, a: Array, b: Array) -> Array:
        tied = jnp.abs(a - b) <= ON_A_KINK * next(self._spreads)
        return jnp.where(tied, jnp.minimum(a, b), jnp.maximum(a, b))

    def largest(self, z: Array) -> Array:
        next(self._spreads)
        return z.max(axis=-1)


class _Rounded(_Exact):
    def __init__(self, spreads: Sequence[Array], mu: Array) -> None:
        self._spreads, self._mu = iter(spreads), mu

    def _width(self, like: Array, power: int = 1) -> Array:
        return (self._mu**power * next(self._spreads)).astype(like.dtype)

    def abs(self, z: Array) -> Array:
        return jnp.sqrt(z**2 + self._width(z) ** 2)

    def radicand(self, s: Array) -> Array:
        """Of a root or a log. It is taken for a square; after an `abs` it needs no rounding."""
        return s + self._width(s, power=2)

    def maximum(self, a: Array, b: Array) -> Array:
        return _rounded_maximum(a, b, self._width(a))

    def largest(self, z: Array) -> Array:
        width, top = self._width(z), lax.stop_gradient(z.max(axis=-1, keepdims=True))
        total = jnp.exp((z - top) / width).sum(axis=-1, keepdims=True)
        return (top + width * jnp.log(total))[..., 0]

    def sort(self, z: Array) -> Array:
        width = self._width(z)

        def exchange(z: Array, partner: Array) -> tuple[Array, None]:
            side = jnp.sign(jnp.arange(len(partner)) - partner).astype(z.dtype)
            return jnp.where(
                side == 0, z, side * _rounded_maximum(side * z, side * z[..., partner], width)
            ), None

        return lax.scan(exchange, z, _sorting_network(z.shape[-1]))[0]


def _rounded_maximum(a: Array, b: Array, width: Array) -> Array:
    """(a + b + sqrt((a - b)^2 + width^2)) / 2, without cancellation, and for an infinite bound."""
    first = a >= b
    gap = jnp.where(first, a - b, b - a)
    gap = jnp.where(jnp.isinf(gap), jnp.finfo(gap.dtype).max ** 0.3, gap)
    return jnp.where(first, a, b) + width**2 / 2 / (jnp.sqrt(gap**2 + width**2) + gap)


@functools.cache
def _sorting_network(n: int) -> Any:
    """For each round of Batcher's merge exchange, the position that each is compared with."""
    rounds, i = [np.arange(n)], np.arange(n)
    powers = [1 << k for k in reversed(range((n - 1).bit_length()))]
    for p in powers:
        for distance, bit in [(p, 0), *((q - p, p) for q in powers if q > p)]:
            low, partner = i[(i + distance < n) & (i & p == bit)], i.copy()
            partner[low], partner[low + distance] = low + distance, low
            rounds.append(partner)
    return np.array(rounds[1:] or rounds, np.int32)


def _of_axes(reduce: Callable[[Array], Array], z: Array, axes: Sequence[int]) -> Array:
    moved = jnp.moveaxis(z, tuple(axes), tuple(range(-len(axes), 0)))
    return reduce(moved.reshape(*moved.shape[: z.ndim - len(axes)], -1))


def _sorted(how: _Exact, z: Array, dimension: int, **_: Any) -> Array:
    return jnp.moveaxis(how.sort(jnp.moveaxis(z, dimension, -1)), -1, dimension)


def _top_k(how: _Exact, z: Array, k: int, axis: int = -1) -> list[Array]:
    values = lax.slice_in_dim(-_sorted(how, -z, axis), 0, k, axis=axis % z.ndim)
    return [values, lax.top_k(lax.stop_gradient(z), k, axis=axis)[1]]


_RULES: dict[str, Callable[..., Any]] = {
    "abs": lambda how, z: how.abs(z),
    "sqrt": lambda how, s, **_: lax.sqrt(how.radicand(s)),
    "log": lambda how, s, **_: lax.log(how.radicand(s)),
    "pow": lambda how, s, p: lax.pow(how.radicand(s), p),
    "max": lambda how, a, b: how.maximum(a, b),
    "min": lambda how, a, b: -how.maximum(-a, -b),
    "clamp": lambda how, low, z, high: -how.maximum(-how.maximum(z, low), -high),
    "reduce_max": lambda how, z, axes, **_: _of_axes(how.largest, z, axes),
    "reduce_min": lambda how, z, axes, **_: -_of_axes(how.largest, -z, axes),
    "sort": _sorted,
    "top_k": _top_k,
}
KINKS = frozenset(_RULES)
"""The operations that can be rounded, unless they are inside a loop or a `lax.cond`."""


def spreads(function: Callable[[Array], PyTree], points: Array) -> list[Array]:
    """How much the operand of each kink varies over a stack of points."""

    def operands(x: Array) -> list[Array]:
        _replay(function, x, how := _Exact())
        return how.operands

    def spread(z: Array) -> Array:
        sizes = jnp.nan_to_num(jnp.nanstd(jnp.where(jnp.isfinite(z), z, jnp.nan), axis=0))
        return jnp.where(sizes.max() > 0, jnp.maximum(sizes, 1e-9 * sizes.max()), 1).astype(float)

    return list(map(spread, lax.map(operands, points)))


def rounded(function: Callable[[Array], PyTree], x: Array, sizes: Any, mu: Array) -> PyTree:
    """`function(x)`, smooth for mu > 0. `sizes` are its `spreads`."""
    return _replay(function, x, _Rounded(sizes, mu))


def flushed(function: Callable[[Array], PyTree], x: Array, sizes: Any) -> PyTree:
    """`function(x)`, as it would be if x lay exactly on the kinks that it touches."""
    return _replay(function, x, _Flushed(sizes))


def _replay(function: Callable[[Array], PyTree], x: Array, how: _Exact) -> PyTree:
    program, shapes = jax.make_jaxpr(lambda x: function(x), return_shape=True)(x)
    outputs = _run(program, [(x, True)], how, in_custom_rule=False)
    return jax.tree.unflatten(jax.tree.structure(shapes), [value for value, _ in outputs])


def _run(program: Any, inputs: Sequence[Any], how: _Exact, in_custom_rule: bool) -> list[Any]:
    """Each value goes with whether it has a derivative in x."""
    jaxpr = program.jaxpr
    values = dict(zip(jaxpr.invars, inputs, strict=True))
    values |= {v: (c, False) for v, c in zip(jaxpr.constvars, program.consts, strict=True)}

    def read(atoms: Sequence[Any]) -> list[Any]:
        return [(a.val, False) if isinstance(a, Literal) else values[a] for a in atoms]

    for equation in jaxpr.eqns:
        outputs = _apply(equation, read(equation.invars), how, in_custom_rule)
        values |= zip(equation.outvars, outputs, strict=True)
    return read(jaxpr.outvars)


def _apply(equation: JaxprEqn, inputs: list[Any], how: _Exact, in_custom_rule: bool) -> list[Any]:
    name, arrays = equation.primitive.name, [array for array, _ in inputs]
    varying = any(varies for _, varies in inputs) and name != "stop_gradient"
    if name == "jit" and varying:
        return _run(equation.params["jaxpr"], inputs, how, in_custom_rule)
    # A rule inside a staged function is Python from an earlier call, whose numbers may be stale.
    if name in CUSTOM_RULES and varying and (in_custom_rule or _hides_a_kink(equation)):
        return _run(equation.params["call_jaxpr"], inputs, how, in_custom_rule=True)
    if varying and _has_a_kink(equation, inputs):
        typed = (
            jnp.asarray(a, t.dtype) for a, t in zip(arrays, types_of(equation.invars), strict=True)
        )
        outputs = jax.tree.leaves(_RULES[name](how, *typed, **equation.params))
    else:
        outputs = bind(equation, *arrays)
    return [(a, varying and jnp.issubdtype(a.dtype, jnp.inexact)) for a in outputs]


def _hides_a_kink(equation: JaxprEqn) -> bool:
    return any(inner.primitive.name in KINKS for inner in equations_under(equation))


def _has_a_kink(equation: JaxprEqn, inputs: list[Any]) -> bool:
    name = equation.primitive.name
    if name not in KINKS or (name == "pow" and not inputs[0][1]):
        return False
    first = types_of(equation.invars)[0]
    # With further operands, `sort` is an `argsort`.
    sorts_others = name == "sort" and len(inputs) > 1
    return jnp.issubdtype(first.dtype, jnp.floating) and first.size > 0 and not sorts_others
