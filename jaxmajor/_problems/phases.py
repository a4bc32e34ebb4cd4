"""Searching a user's objective of complex columns, whose phases it may or may not ignore.

Where it does, every optimum is a circle, which would be reported as flat. So those phases count
as no move. That is decided at random points, and confirmed at the optima.
"""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import numpy as np

from jaxmajor._jax.mapping import map_rows
from jaxmajor._loop import prepare
from jaxmajor._manifolds import Manifold, Packed, Paired
from jaxmajor._manifolds.points import typical_points
from jaxmajor._manifolds.product import single_parts
from jaxmajor._problems.canonical import leading_signs
from jaxmajor._search import SearchOptions, SearchOutcome, Symmetry, Task, search
from jaxmajor._types import Floats

_R = TypeVar("_R")
_TRIALS = 4


def search_up_to_phases(
    task: Task, options: SearchOptions, present: Callable[[SearchOutcome], _R]
) -> _R:
    """`search`, with the largest entry of a column positive wherever its phase is free."""
    if not any(free := _free_parts(task)):
        return search(task, options, present)
    manifold, confirmed = _phaseless(task.manifold, iter(free)), True

    def settled(outcome: SearchOutcome) -> _R:
        nonlocal confirmed
        x = np.stack([_turned(manifold, x, leading_signs) for x in outcome.x])
        others = (_turned_at_random(manifold, outcome.x, seed) for seed in range(_TRIALS))
        confirmed = bool(keeps_values(outcome, x, *others).all())
        return present(dataclasses.replace(outcome, x=x) if confirmed else outcome)

    result = search(dataclasses.replace(task, manifold=manifold), options, settled)
    # A checkpoint holds one search.
    return result if confirmed else search(task, options | {"checkpoint": None}, present)


def keeps_values(outcome: SearchOutcome, *stacks: Floats) -> Any:
    """For each x of the outcome, whether its counterparts in these stacks have its value."""
    values = outcome.values_at(np.concatenate([outcome.x, *stacks])).reshape(-1, len(outcome.x))
    eps = np.finfo("float32" if outcome.settings.dtype == "float32" else float).eps
    with np.errstate(invalid="ignore"):
        kept = np.abs(values - values[0]) <= outcome.value_gap + 100 * eps * np.abs(values[0])
    return kept.all(axis=0) | ~np.isfinite(values[0])


def _free_parts(task: Task) -> list[bool]:
    """For each single part, whether the objective ignores its phases at random points."""
    parts, symmetry = single_parts(task.manifold), task.symmetry
    symmetries = symmetry if isinstance(symmetry, tuple) else (symmetry,) * len(parts)
    each = zip(parts, symmetries, strict=True)
    eligible = np.array([isinstance(p, Paired) and own is not Symmetry.NONE for p, own in each])
    if not eligible.any():
        return []
    x = typical_points(task.manifold)
    singly = (_phaseless(task.manifold, iter(row)) for row in np.diag(eligible))
    points = np.concatenate([x, *(_turned_at_random(manifold, x, 0) for manifold in singly)])
    values = map_rows(lambda x: prepare(task.objective, plain=True)(x, *task.args), points)
    before, *after = values.reshape(-1, len(x))
    with np.errstate(invalid="ignore"):
        ignored = (np.abs(after - before) <= 1e-10 * np.abs(before).max()).all(axis=1)
    return (eligible & ignored).tolist()


def _phaseless(manifold: Manifold, free: Iterator[bool]) -> Manifold:
    if isinstance(manifold, Packed):
        return Packed([_phaseless(part, free) for part in manifold.parts])
    if next(free) and isinstance(manifold, Paired):
        return Paired(manifold.viewed, phaseless=True)
    return manifold


def _turned(manifold: Manifold, x: Floats, factors: Callable[[Any], Any]) -> Floats:
    """One point, with the columns Z of each phaseless part multiplied by `factors(Z)`."""
    if isinstance(manifold, Packed):
        each = zip(manifold.parts, manifold.split(x), strict=True)
        return manifold.join([_turned(part, piece, factors) for part, piece in each])
    if not (isinstance(manifold, Paired) and manifold.phaseless):
        return x
    z = manifold.as_complex(x)
    Z = z.reshape(-1, z.shape[-1] if z.ndim > 1 else 1)
    return manifold.as_real((Z * factors(Z)).reshape(z.shape))


def _turned_at_random(manifold: Manifold, stack: Floats, seed: int) -> Floats:
    rng = np.random.default_rng(seed)

    def factors(Z: Any) -> Any:
        return np.exp(2j * np.pi * rng.random(Z.shape[1]))

    return np.stack([_turned(manifold, x, factors) for x in stack])
