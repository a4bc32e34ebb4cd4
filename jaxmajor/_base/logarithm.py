"""A float64 logarithm that vectorises.

XLA calls the C library for each entry, which was over half the cost of a geomin step.
"""

import math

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
