"""The usual order and signs of factors, as far as the criterion allows."""

import itertools
from typing import Any, NamedTuple

import numpy as np

from jaxmajor._problems.canonical import TIE
from jaxmajor._search import Found
from jaxmajor._types import Bools, Floats, Ints


class Freedom(NamedTuple):
    """The changes of columns that leave a criterion's value alone."""

    flippable: Bools
    family: Ints
    """Columns with the same number here can trade places."""


def full_freedom(m: int) -> Freedom:
    return Freedom(np.ones(m, bool), np.zeros(m, int))


def pattern(A: Floats, T: Floats) -> Floats:
    """A inv(T)', for stacks. It is NaN where T is singular or not finite."""
    sound: Any = np.isfinite(T).all(axis=(-2, -1))
    sound[sound] = np.linalg.slogdet(T[sound])[0] != 0
    inverse = np.full_like(T, np.nan)
    inverse[sound] = np.linalg.inv(T[sound])
    return np.asarray(A @ inverse.mT)


def arrange(A: Floats, T: Floats, freedom: Freedom) -> Floats:
    """Each T of a stack with column sums of L positive, and falling variance diag(phi L'L)."""
    L = pattern(A, T)
    # Later rows count for less, so that ties are broken the same way from every start.
    tie_breaker = np.exp(-np.arange(L.shape[-2]) / np.e) @ L
    sums = L.sum(axis=-2)
    lean = np.where(np.abs(sums) > TIE * np.abs(L).sum(axis=-2), sums, tie_breaker)
    signs = np.where(freedom.flippable & (lean < 0), -1, 1)

    variance = np.sum(L * (A @ T), axis=-2)
    lead = variance[:, :, None] - variance[:, None, :]
    rank = np.sum(lead < -TIE * np.abs(variance).max(axis=-1)[:, None, None], axis=-1)
    ranked = np.lexsort((-tie_breaker * signs, rank, np.broadcast_to(freedom.family, rank.shape)))
    order = np.empty_like(ranked)
    order[:, np.argsort(freedom.family, kind="stable")] = ranked
    return np.take_along_axis(T * signs[:, None, :], order[:, None, :], axis=-1)


def find_freedom(found: Found) -> Freedom:
    """Try flips and swaps at a random rotation, where only a true symmetry keeps the value."""
    m = found.x.shape[-1]
    T = np.linalg.qr(np.random.default_rng(0).normal(size=(m, m)))[0]
    flips = [T * np.where(np.arange(m) == j, -1, 1) for j in range(m)]

    def swap(j: int, k: int) -> Floats:
        order = np.arange(m)
        order[[j, k]] = k, j
        return T[:, order]

    def harmless(changed: list[Floats]) -> Bools:
        values = found.values_at(np.stack([T, *changed]))
        rounding = 1e-5 if found.summary["settings"].dtype == "float32" else 1e-12
        return np.asarray(abs(values[1:] - values[0]) <= rounding * (abs(values[0]) + found.scale))

    # These three generate every change, and settle the matter for most criteria.
    if harmless([flips[0], swap(0, m - 1), np.roll(T, 1, axis=1)]).all():
        return full_freedom(m)
    pairs = list(itertools.combinations(range(m), 2))
    verdicts = harmless(flips + [swap(*pair) for pair in pairs])
    family = np.arange(m)
    for j, k in itertools.compress(pairs, verdicts[m:]):
        family[k] = family[j]
    return Freedom(verdicts[:m], family)
