"""Stacks of points, drawn and projected without the solver's loop.

A built-in manifold has formulas for this. Any other goes through its own `sample` and `project`.
"""

import functools
import math
from typing import Any

import jax
import numpy as np

from jaxmajor._jax.mapping import map_rows
from jaxmajor._manifolds.manifolds import (
    BUILT_IN,
    Euclidean,
    Manifold,
    Oblique,
    Stiefel,
    UnitColumns,
    viewed,
)
from jaxmajor._manifolds.paired import Paired
from jaxmajor._manifolds.product import Packed, packed, single_parts, unpack
from jaxmajor._manifolds.structured import InvertibleOblique, Stacked
from jaxmajor._messages import brief
from jaxmajor._types import Floats

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
_TYPICAL_POINTS = 5


def nearest_points(manifold: Manifold, stack: Floats) -> Floats:
    """`manifold.project` of each."""
    if isinstance(manifold, Packed):
        return manifold.join(list(map(nearest_points, manifold.parts, manifold.split(stack))))
    if type(manifold) in BUILT_IN:
        return BUILT_IN[type(manifold)].nearest(manifold, stack)
    return map_rows(manifold.project, stack)


def projected_starts(manifold: Manifold, starts: Floats) -> Floats:
    """`nearest_points` for starts that a user gave, each of which must have just one."""
    with np.errstate(all="ignore"):
        points = nearest_points(manifold, starts)
    each = jax.tree.leaves(unpack(manifold, starts)), jax.tree.leaves(unpack(manifold, points))
    for part, given, projected in zip(map(viewed, single_parts(manifold)), *each, strict=True):
        sound = np.isfinite(projected).reshape(len(given), -1).all(axis=1)
        fault = "a zero column" if isinstance(part, UnitColumns) else "no finite projection"
        if isinstance(part, Stiefel):
            sizes = np.linalg.svdvals(given)
            sound, fault = sound & (sizes[:, -1] > 1e-12 * sizes[:, 0]), "dependent columns"
        if not sound.all():
            raise ValueError(
                f"starts[{np.argmin(sound)}] has {fault}, so it has no nearest point "
                f"in {brief(part)}; pass another start"
            )
    return points


def streams_at(key: int, positions: Any) -> Any:
    """A 64-bit seed for each 64-bit position, from SplitMix64 (Steele, Lea and Flood 2014)."""
    return _mix(_mix(np.array([key], np.uint64) + _GOLDEN) + positions * _GOLDEN)


def random_points(manifold: Manifold, streams: Any, dtype: Any = float) -> Any:
    """A random point for each stream, to at least the precision of `dtype`.

    If `can_draw_in_jax`, the streams may be JAX's too.
    """
    if isinstance(manifold, Packed):
        own = _spawn(streams, len(manifold.parts)).T
        return manifold.join(list(map(random_points, manifold.parts, own)))
    if type(manifold) in BUILT_IN:
        normals = _normals(streams, manifold.shape, dtype)
        return BUILT_IN[type(manifold)].from_normals(manifold, normals)

    def draw(bits: Any) -> Any:
        # A subclass may have changed the set, and inherited `sample`.
        return manifold.project(
            manifold.sample(jax.random.wrap_key_data(bits, impl="threefry2x32"))
        )

    return map_rows(draw, np.stack([streams >> 32, streams], axis=1).astype(np.uint32))


def can_draw_in_jax(manifold: Manifold) -> bool:
    return all(type(part) in BUILT_IN for part in single_parts(manifold))


def may_be_unbounded(manifold: Manifold) -> bool:
    parts = map(viewed, single_parts(manifold))
    return any(isinstance(part, Euclidean) or type(part) not in BUILT_IN for part in parts)


def typical_points(manifold: Manifold, count: int = _TYPICAL_POINTS) -> Floats:
    """A few random points, the same for every seed, at which to measure an objective."""
    if isinstance(manifold, Packed):
        # Equal parts must not be at equal points, where an objective may well be stationary.
        each = enumerate(
            typical_points(part, max(count, len(manifold.parts))) for part in manifold.parts
        )
        return manifold.join([np.roll(own, i, axis=0)[:count] for i, own in each])
    if isinstance(manifold, Stacked):
        return typical_points(manifold.part, count * manifold.shape[0]).reshape(
            count, *manifold.shape
        )
    small = type(manifold) in BUILT_IN and count * math.prod(manifold.shape) <= 2**14
    return _remembered_points(manifold, count).copy() if small else _drawn_points(manifold, count)


def _drawn_points(manifold: Manifold, count: int) -> Floats:
    streams = _spawn(np.zeros(1, np.uint64), count)[0]
    points = random_points(manifold, streams)
    if (
        type(own := viewed(manifold)) in (Oblique, InvertibleOblique)
        and own.shape[1] <= own.shape[0]
    ):
        # Uniform points are nearly singular, where an objective with an inverse is huge.
        source = packed(Stiefel(*own.shape, complex=isinstance(manifold, Paired)))
        orthonormal = random_points(source, _mix(streams))
        return nearest_points(manifold, orthonormal + 0.2 * points)
    return np.asarray(points)


_remembered_points = functools.lru_cache(64)(_drawn_points)


def typical_lengths(manifold: Manifold) -> Floats:
    """For each entry of a point, the length against which a change in it is small or large."""
    if isinstance(manifold, Packed):
        return manifold.join([typical_lengths(part) for part in manifold.parts])
    if type(manifold) in BUILT_IN:
        return np.ones(manifold.shape)
    lengths = np.linalg.norm(typical_points(manifold).reshape(_TYPICAL_POINTS, -1), axis=1)
    return np.full(manifold.shape, np.median(lengths) or 1)


def _normals(streams: Any, shape: tuple[int, ...], dtype: Any) -> Any:
    """By Box and Muller's method. `jax.random` would add a second of compilation."""
    xp, size = streams.__array_namespace__(), math.prod(shape)
    bits = _spawn(streams, (size + 1) // 2)
    u, w = ((half.astype(np.uint32).astype(dtype) + 0.5) * 2**-32 for half in (bits >> 32, bits))
    u = xp.minimum(u, 1 - np.finfo(dtype).epsneg)  # Rounded up to 1, it would give two zeros.
    # The tangent of half the angle gives both its cosine and its sine.
    t = xp.tan(np.pi * w)
    square = t * t
    radius = xp.sqrt(-2 * xp.log(u)) / (1 + square)
    normals = xp.concat([radius * (1 - square), radius * 2 * t], axis=1)
    return normals[:, :size].reshape(-1, *shape)


def _spawn(streams: Any, count: int) -> Any:
    """The first `count` numbers of each stream, in a row."""
    return _mix(streams[:, None] + np.arange(1, count + 1, dtype=np.uint64) * _GOLDEN)


def _mix(z: Any) -> Any:
    z = (z ^ (z >> 30)) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> 27)) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> 31)
