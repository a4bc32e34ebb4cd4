"""Logarithms, powers and products that vectorise, in place of JAX's own.

In float64, XLA calls the C library for each entry: over half the cost of a geomin step.
"""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

_ROOT_HALF = np.float64(math.sqrt(0.5)).view(np.int64)
_MANTISSA_BITS = 52


def log(x: Array) -> Array:
    """With x = 2^e m and m within a factor sqrt 2 of 1, log x = e log 2 + 2 atanh(z).

    Here z = (m - 1) / (m + 1) is below 0.172, so eleven terms of the series reach rounding.
    """
    bits = lax.bitcast_convert_type(x, jnp.int64)
    exponent = (bits - _ROOT_HALF) >> _MANTISSA_BITS
    m = lax.bitcast_convert_type(bits - (exponent << _MANTISSA_BITS), jnp.float64)
    z = lax.div(m - 1, m + 1)
    square, series = z * z, jnp.zeros_like(z)
    for odd in range(21, 0, -2):
        series = lax.add(lax.mul(series, square), 2 / odd)
    finite = exponent.astype(jnp.int32) * math.log(2) + z * series
    edge = jnp.where(x == 0, -jnp.inf, jnp.where(x > 0, jnp.inf, jnp.nan))
    return jnp.where((x > 0) & (x < jnp.inf), finite, edge)


def power(x: Array, y: Array) -> Array:
    """x^y = exp(y log |x|), with the sign of an odd power. Its error grows with |y log x|."""
    size = jnp.exp(y * lax.optimization_barrier(log(jnp.abs(x))))
    sign = jnp.where(jnp.floor(y / 2) == y / 2, 1, jnp.where(jnp.floor(y) == y, -1, jnp.nan))
    return jnp.where(y == 0, 1, jnp.where(x < 0, sign * size, size))


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def product(x: Array, axes: tuple[int, ...]) -> Array:
    """`jnp.prod`, differentiated by one division where JAX pads and slices a tree of products."""
    return jnp.prod(x, axes)


@product.defjvp
def _product_jvp(
    axes: tuple[int, ...], primals: tuple[Array], tangents: tuple[Array]
) -> tuple[Array, Array]:
    (x,), (dx,) = primals, tangents
    # A zero cannot be divided out. This stand-in can, and is far too small to change the result.
    nonzero = jnp.where(x == 0, x + jnp.finfo(x.dtype).tiny ** 0.25, x)
    return jnp.prod(x, axes), product(nonzero, axes) * jnp.sum(dx / nonzero, axes)
