"""The quadratic model of an objective at one point, with the rounding errors of its terms.

Errors are measured rather than bounded. A bound must assume that the largest curvature
spoils every direction, which with variables in different units it does not. These functions
run in NumPy or in JAX, as their arguments do.
"""

import functools
from typing import Any, NamedTuple

import numpy as np

from jaxmajor.solvers._derivatives import Probe, first, hessian

LARGEST_DENSE = 1024
"""The most unknowns for which a whole Hessian is formed."""
_SAMPLES, _MARGIN = 4, 6


class Quadratic(NamedTuple):
    """f(x + directions @ t) is about f(x) + sum(slopes t + curvatures t^2 / 2)."""

    directions: Any
    """Orthonormal columns."""
    curvatures: Any
    slopes: Any
    slope_errors: Any
    value_error: Any
    gradient_norm: Any
    """Of the Euclidean gradient."""
    finite: Any
    """Whether the Hessian was. If not, every curvature is that of a step of length one."""


def local_model(probe: Probe, x: Any) -> Quadratic:
    xp, eps = x.__array_namespace__(), np.finfo(x.dtype).eps
    identity = xp.eye(len(x), dtype=x.dtype)
    here, nearby = first(probe(x[None], identity)), probe(jittered(x), identity[:1])
    H = hessian(here)
    finite = xp.isfinite(H).all()
    stand_in = xp.nan_to_num(xp.abs(here.tangent).max()) * identity
    curvatures, directions = _principal_axes(xp.where(finite, H, stand_in))
    slopes = here.tangent @ directions

    # A point that is a little off along one axis has a slope of second order along the others.
    offsets = xp.minimum(xp.abs(_lengths(slopes, curvatures)), eps ** (2 / 3)) + eps
    second_order = 30 * xp.sum(xp.abs(curvatures) * offsets**2)
    return Quadratic(
        directions,
        curvatures,
        slopes,
        slope_errors=_spread((nearby.tangent - here.tangent) @ directions) + second_order,
        value_error=_spread(nearby.value - here.value)
        + 32 * eps * (xp.abs(here.value) + here.gradient_norm),
        gradient_norm=here.gradient_norm,
        finite=finite,
    )


def newton_steps(model: Quadratic) -> Any:
    """Newton's step along each direction, but always downhill. It is 0 for a slope of noise."""
    xp = model.slopes.__array_namespace__()
    noise = xp.abs(model.slopes) <= model.slope_errors
    return xp.where(noise, 0, -_lengths(model.slopes, model.curvatures))


def jittered(x: Any) -> Any:
    """A few points that differ from x by rounding errors."""
    xp = x.__array_namespace__()
    size = 2 * np.finfo(x.dtype).eps * (xp.abs(x) + xp.minimum(xp.abs(x).mean(), 1))
    return x + size * _normals(len(x)).astype(x.dtype)


@functools.lru_cache(8)
def _normals(n: int) -> Any:
    return np.random.default_rng(0).normal(size=(_SAMPLES, n))


def _spread(differences: Any) -> Any:
    xp = differences.__array_namespace__()
    return _MARGIN * xp.where(xp.isfinite(differences), xp.abs(differences), 0).max(axis=0)


def _lengths(slopes: Any, curvatures: Any) -> Any:
    """slopes / |curvatures|, up to a million, which is as good as infinite."""
    xp = slopes.__array_namespace__()
    least = 1e-6 * xp.abs(slopes) + np.finfo(slopes.dtype).tiny
    return slopes / xp.maximum(xp.abs(curvatures), least)


def _principal_axes(H: Any) -> tuple[Any, Any]:
    """Eigenvalues and eigenvectors, with the small ones computed again among themselves.

    `eigh` errs by eps times the largest eigenvalue. The entries of H that belong to variables
    with small units are often far more exact than that.
    """
    xp, n = H.__array_namespace__(), len(H)
    values, U = xp.linalg.eigh(H)
    small = xp.abs(values) < np.finfo(H.dtype).eps ** 0.5 * xp.abs(values).max()
    block = xp.where(small[:, None] & small, U.T @ H @ U, 0)
    # Distinct stand-ins, just above the small eigenvalues, keep the other axes as they are.
    size = xp.abs(block).sum(axis=0).max()
    stand_ins = xp.where(size > 0, size, 1) * np.linspace(2, 3, n, dtype=H.dtype)
    U = U @ xp.linalg.eigh(block + xp.diag(xp.where(small, 0, stand_ins)))[1]
    return xp.sum(U * (H @ U), axis=0), U
