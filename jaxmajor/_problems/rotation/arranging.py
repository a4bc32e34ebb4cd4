"""The usual order and signs of factors, as far as the criterion allows, and their names."""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxmajor._inputs.labels import are_serial
from jaxmajor._manifolds import Manifold
from jaxmajor._manifolds.points import typical_points
from jaxmajor._problems.canonical import falling_ranks, order_of, summing_signs
from jaxmajor._problems.rotation.catalog import Criterion
from jaxmajor._problems.rotation.factors import pattern
from jaxmajor._problems.rotation.matching import directions
from jaxmajor._search import SearchOutcome
from jaxmajor._types import Bools, Floats, Ints

_CLEAR, _LEAD = 0.9, 0.1
"""A factor continues another if their congruence is this high, and this far ahead of any rival."""


class Freedom(NamedTuple):
    """The changes of columns that leave a criterion's value alone."""

    flippable: Bools
    family: Ints
    """Columns with the same number here can trade places."""


def full_freedom(m: int) -> Freedom:
    return Freedom(np.ones(m, bool), np.zeros(m, int))


def arrange(A: Floats, T: Floats, freedom: Freedom, blocks: tuple[int, ...] = ()) -> Floats:
    """Each T of a stack with column sums of L positive, and falling variance diag(phi L'L).

    A T may itself be a stack over groups, which are then arranged as one. A factor stays in its
    block, and blocks of equal size trade places as wholes.
    """
    m = T.shape[-1]
    L, structure = (M.reshape(len(T), -1, m) for M in (pattern(A, T), A @ T))
    signs = np.where(freedom.flippable, summing_signs(L), 1)
    variance = np.sum(L * structure, axis=-2)
    ranks = falling_ranks(variance, np.abs(variance).max(axis=-1, keepdims=True))
    block = np.repeat(np.arange(len(blocks) or 1), blocks or m)
    order = order_of(ranks, L * signs[:, None], freedom.family + m * block)
    if blocks:
        overall = order_of(ranks, L * signs[:, None])
        order = _with_blocks_in_order(order, np.argsort(overall), freedom.family, blocks)
    shape = len(T), *(1,) * (T.ndim - 2), m
    return np.take_along_axis(T * signs.reshape(shape), order.reshape(shape), axis=-1)


def _with_blocks_in_order(order: Ints, places: Ints, family: Ints, blocks: tuple[int, ...]) -> Ints:
    """Among blocks whose columns are of the same families, that with the foremost factor leads."""
    columns = np.split(np.arange(len(family)), np.cumsum(blocks)[:-1])
    for kind in {tuple(family[own]) for own in columns}:
        alike = np.array([own for own in columns if tuple(family[own]) == kind])
        foremost = places[:, alike].min(axis=-1)
        order[:, alike] = np.take_along_axis(order[:, alike], np.argsort(foremost)[..., None], 1)
    return order


def arranged_rotations(
    criterion: Criterion, A: Floats, outcomes: list[SearchOutcome], manifold: Manifold
) -> Floats:
    """The T of every optimum of every case, with factors in their usual order and sign."""
    T = np.concatenate([outcome.x for outcome in outcomes])
    arranged = arrange(A, T, full_freedom(T.shape[-1]), criterion.blocks)
    if criterion.symmetric:
        return arranged
    first, point = outcomes[0], typical_points(manifold)[0]
    rounding = 1e-5 if first.settings.dtype == "float32" else 1e-12
    case = np.repeat(np.arange(len(outcomes)), [len(outcome.x) for outcome in outcomes])
    # Most criteria are symmetric, and one call then gives all the values that are needed.
    trials = _with_basic_changes(point)
    values = first.values_at(
        np.vstack([arranged, T, trials]), np.pad(np.tile(case, 2), (0, len(trials)))
    )
    after, before, tried = np.split(values, [len(T), 2 * len(T)])
    if not _like_the_first(tried, rounding, first.scale).all():
        freedom = find_freedom(first.values_at, point, rounding, first.scale, _roles(criterion))
        arranged = arrange(A, T, freedom, criterion.blocks)
        after = first.values_at(arranged, case)
    # A criterion can be symmetric at a random point and yet not at its optimum.
    gaps = np.array([outcome.value_gap for outcome in outcomes])[case]
    changed = ~(np.abs(after - before) <= gaps + 1e-12 * np.abs(before))
    arranged[changed] = T[changed]
    return arranged


def find_freedom(
    values_at: Callable[[Floats], Floats],
    T: Floats,
    rounding: float,
    scale: float,
    roles: Ints | None = None,
) -> Freedom:
    """Try flips and swaps at a random rotation T, where only a true symmetry keeps the value.

    Columns with different `roles` are known not to trade places.
    """
    m = T.shape[-1]
    pairs = [
        (j, k)
        for j, k in itertools.combinations(range(m), 2)
        if roles is None or roles[j] == roles[k]
    ]
    changed = [_flipped(T, j) for j in range(m)] + [_swapped(T, *pair) for pair in pairs]
    harmless = _like_the_first(values_at(np.stack([T, *changed])), rounding, scale)
    family = np.arange(m)
    for j, k in itertools.compress(pairs, harmless[m:]):
        family[k] = family[j]
    return Freedom(harmless[:m], family)


def _roles(criterion: Criterion) -> Ints | None:
    """In a target of ours, equal columns have one. That spares a trial of every pair."""
    target: Any = criterion.params.get("target")
    if not criterion.built_in or np.ndim(target) != 2:
        return None
    fixed = np.where(np.isnan(target), np.inf, target)
    return np.unique(fixed, axis=1, return_inverse=True)[1].ravel()


def _with_basic_changes(T: Floats) -> Floats:
    """T, and three changes of its columns that generate all the others."""
    return np.stack([T, _flipped(T, 0), _swapped(T, 0, -1), np.roll(T, 1, axis=-1)])


def _flipped(T: Floats, j: int) -> Floats:
    return T * np.where(np.arange(T.shape[-1]) == j, -1, 1)


def _swapped(T: Floats, j: int, k: int) -> Floats:
    order = np.arange(T.shape[-1])
    order[[j, k]] = order[[k, j]]
    return T[..., order]


def _like_the_first(values: Floats, rounding: float, scale: float) -> Bools:
    """For each of the other values."""
    return np.asarray(abs(values[1:] - values[0]) <= rounding * (abs(values[0]) + scale))


def names_after(given: tuple[str, ...], A: Floats, L: Floats) -> np.ndarray:
    """A row of names for each L of a stack, which is a rotation of A with the `given` names.

    A name with a meaning must not pass to another factor.
    """
    names = np.tile(np.array(given, object), (len(L), 1))
    if are_serial(given) or len(given) == 1:
        return names
    congruence = directions(A).mT @ directions(L)
    sizes = np.abs(congruence)
    rival = np.maximum(*(np.sort(sizes, axis).take([-2], axis) for axis in (-1, -2)))
    names[:] = ""
    for i, old, new in np.argwhere((congruence >= _CLEAR) & (congruence >= rival + _LEAD)):
        names[i, new] = given[old]
    return names


def common_names(rows: np.ndarray) -> tuple[str, ...]:
    """Those that all the rows agree on, and neutral ones for the other factors."""
    rows = np.atleast_2d(rows)
    agreed = np.where((rows == rows[0]).all(axis=0), rows[0], "").tolist()
    for j in (j for j, name in enumerate(agreed) if not name):
        neutral = (f"F{number}" for number in itertools.count(j + 1))
        agreed[j] = next(name for name in neutral if name not in agreed)
    return tuple(agreed)
