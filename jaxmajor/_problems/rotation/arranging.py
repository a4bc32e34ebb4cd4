"""The usual order and signs of factors, as far as the criterion allows."""

import itertools
from typing import Any, NamedTuple

import numpy as np

from jaxmajor._problems.canonical import falling_ranks, order_of, summing_signs
from jaxmajor._search import SearchOutcome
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
    signs = np.where(freedom.flippable, summing_signs(L), 1)[:, None, :]
    variance = np.sum(L * (A @ T), axis=-2)
    ranks = falling_ranks(variance, np.abs(variance).max(axis=-1, keepdims=True))
    order = order_of(ranks, L * signs, freedom.family)
    return np.take_along_axis(T * signs, order[:, None, :], axis=-1)


def find_freedom(outcome: SearchOutcome) -> Freedom:
    """Try flips and swaps at a random rotation, where only a true symmetry keeps the value."""
    m = outcome.x.shape[-1]
    T = np.linalg.qr(np.random.default_rng(0).normal(size=(m, m)))[0]
    flips = [T * np.where(np.arange(m) == j, -1, 1) for j in range(m)]

    def swap(j: int, k: int) -> Floats:
        order = np.arange(m)
        order[[j, k]] = k, j
        return T[:, order]

    def harmless(changed: list[Floats]) -> Bools:
        values = outcome.values_at(np.stack([T, *changed]))
        rounding = 1e-5 if outcome.settings.dtype == "float32" else 1e-12
        return np.asarray(
            abs(values[1:] - values[0]) <= rounding * (abs(values[0]) + outcome.scale)
        )

    # These three generate every change, and settle the matter for most criteria.
    if harmless([flips[0], swap(0, m - 1), np.roll(T, 1, axis=1)]).all():
        return full_freedom(m)
    pairs = list(itertools.combinations(range(m), 2))
    verdicts = harmless(flips + [swap(*pair) for pair in pairs])
    family = np.arange(m)
    for j, k in itertools.compress(pairs, verdicts[m:]):
        family[k] = family[j]
    return Freedom(verdicts[:m], family)
