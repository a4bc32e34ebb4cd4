"""Which runs to make, and from where."""

import functools
import math
from typing import Any, NamedTuple

import numpy as np

from jaxmajor._manifolds import Manifold, Oblique, Stiefel
from jaxmajor._messages import brief
from jaxmajor._search.task import Task
from jaxmajor._types import Floats, Ints

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)


class Starts(NamedTuple):
    case: Ints
    """For each run, its problem in the stack."""
    ordinal: Ints
    """A row of `given`, or beyond those the number of a random start."""
    given: Floats
    key: int = 0
    steps: Ints | None = None
    """Steps already taken, for runs that are being continued."""
    threshold: Floats | None = None
    """The v at which each run stops."""

    def streams(self, runs: Ints) -> Any:
        """For each run a 64-bit number, which depends on the key, its case and its ordinal."""
        position = self.case[runs].astype(np.uint64) << 32 | self.ordinal[runs].astype(np.uint64)
        return _mix(_mix(np.array([self.key], np.uint64) + _GOLDEN) + position * _GOLDEN)


def random_points(manifold: Manifold, streams: Any) -> Any:
    """A uniform point for each stream, from SplitMix64 (Steele, Lea and Flood 2014).

    The same lines run in NumPy for a CPU and in JAX on an accelerator. `jax.random` would
    add a second of compilation to the first call.
    """
    xp, size = streams.__array_namespace__(), math.prod(manifold.shape)
    bits = _mix(streams[:, None] + np.arange(1, (size + 1) // 2 + 1, dtype=np.uint64) * _GOLDEN)
    # Box and Muller: two uniform numbers make two normal ones.
    u, w = (((half & 0xFFFFFFFF).astype(float) + 0.5) / 2**32 for half in (bits >> 32, bits))
    radius, angle = xp.sqrt(-2 * xp.log(u)), 2 * np.pi * w
    normals = xp.concat([radius * xp.cos(angle), radius * xp.sin(angle)], axis=1)
    return manifold._from_normals(normals[:, :size].reshape(-1, *manifold.shape))


@functools.lru_cache(4)
def probes(manifold: Manifold) -> Floats:
    """Five fixed random points at which to measure an objective's scale."""
    streams = _mix(np.arange(1, 6, dtype=np.uint64) * _GOLDEN)
    points = random_points(manifold, streams)
    if isinstance(manifold, Oblique) and manifold.shape[1] <= manifold.shape[0]:
        # Uniform points are nearly singular, where an objective with an inverse is huge.
        orthonormal = random_points(Stiefel(*manifold.shape), _mix(streams))
        return nearest_points(manifold, orthonormal + 0.2 * points)
    return np.asarray(points)


def _mix(z: Any) -> Any:
    z = (z ^ (z >> 30)) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> 27)) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> 31)


def numbered_starts(task: Task, first: int, stop: int, given: Floats | None, key: int) -> Starts:
    """Starts `first` to `stop` of every case. Run n is start n // cases of case n % cases."""
    cases = task.case_count
    ordinal, case = np.divmod(np.arange(first * cases, stop * cases, dtype=np.int32), cases)
    return Starts(
        case, ordinal, np.empty((0, *task.manifold.shape)) if given is None else given, key
    )


def starts_at(x: Floats, case: Ints, steps: Ints | None = None) -> Starts:
    return Starts(case, np.arange(len(x)), x, steps=steps)


def nearest_points(manifold: Manifold, matrices: Floats) -> Floats:
    """`manifold.project` for a stack, on the host, where it needs no compilation."""
    if isinstance(manifold, Stiefel):
        U, sizes, Vt = np.linalg.svd(matrices, full_matrices=False)
        _require_direction(manifold, sizes[:, -1] > 1e-12 * sizes[:, 0], "dependent columns")
        return np.asarray(U @ Vt)
    lengths = np.linalg.norm(matrices, axis=1, keepdims=True)
    _require_direction(manifold, lengths.reshape(len(lengths), -1).all(axis=1), "a zero column")
    return np.asarray(matrices / lengths)


def _require_direction(manifold: Manifold, sound: Any, fault: str) -> None:
    if not sound.all():
        raise ValueError(
            f"starts[{np.argmin(sound)}] has {fault}, so it has no nearest point "
            f"in {brief(manifold)}; pass another start"
        )
