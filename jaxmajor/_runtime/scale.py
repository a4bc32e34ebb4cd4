"""An objective's scale, which is v at a typical random point, and a safe unit for its values.

A search measures them with its compiled loop, and `solve` under a trace. Both use these rules.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxmajor._runtime.minimization import Minimization
from jaxmajor._types import Floats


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
    extreme = xp.abs(exponent) > np.finfo(precision).maxexp / 8
    return xp.ldexp(xp.ones_like(size), xp.where(extreme, exponent, 0))


def calibrated(problem: Minimization, probes: Floats, *, rescale: bool = True) -> Minimization:
    """Under a trace, the problem with its scale, and if `rescale` in a safe unit."""
    points = lax.stop_gradient(jax.vmap(problem.evaluate)(jnp.asarray(probes, float)))
    unit = safe_unit(points.value, points.x.dtype) if rescale else 1
    scale = typical(jax.vmap(problem.manifold.stationarity)(points.x, points.gradient / unit))
    return dataclasses.replace(problem, scale=scale, factor=problem.factor / unit)
