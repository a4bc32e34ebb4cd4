"""Deciding which runs ended at the same optimum, by sorting a few numbers per run."""

import enum
import functools
import math
from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import numpy as np

from jaxmajor._linalg import orthonormal_basis
from jaxmajor._manifolds import Grassmann, Manifold, Stiefel
from jaxmajor._manifolds.product import single_parts, unpack
from jaxmajor._types import Floats, Ints

Fingerprint: TypeAlias = Callable[[Floats], Floats]
"""A few measures of each point of a stack, unchanged by the symmetry and by little else."""
_MEASURES = 4


class Symmetry(enum.Enum):
    """Which solutions of equal value are one optimum."""

    UNKNOWN = enum.auto()
    """All of them."""
    NONE = enum.auto()
    """Only equal matrices."""
    COLUMNS = enum.auto()
    """Those that differ in the order and signs of their columns."""
    SPAN = enum.auto()
    """Those with the same column space."""


def fingerprinter(
    manifold: Manifold, symmetry: Symmetry | tuple[Symmetry, ...], lengths: Floats
) -> Fingerprint:
    """`lengths` are the manifold's `typical_lengths`."""
    parts = single_parts(manifold)
    symmetries = symmetry if isinstance(symmetry, tuple) else (symmetry,) * len(parts)

    def fingerprint(x: Floats) -> Floats:
        stacks = jax.tree.leaves(unpack(manifold, x / lengths))
        return np.hstack(list(map(_measures, parts, symmetries, stacks)))

    return fingerprint


def _measures(manifold: Manifold, symmetry: Symmetry, x: Floats) -> Floats:
    """They are taken along fixed random directions, and move about as far as the point does."""
    if symmetry is Symmetry.UNKNOWN:
        return np.empty((len(x), 0))
    symmetry = Symmetry.SPAN if isinstance(manifold, Grassmann) else symmetry
    k = manifold.shape[-1] if len(manifold.shape) > 1 and symmetry is not Symmetry.NONE else 1
    columns = x.reshape(len(x), math.prod(manifold.shape) // k, k)
    if symmetry is Symmetry.SPAN and not isinstance(manifold, Stiefel):
        columns = orthonormal_basis(columns)
    # A product for each matrix. The rounding of one for all could depend on their number.
    along = _directions(columns.shape[1]) @ columns
    if symmetry is Symmetry.NONE:
        return np.asarray(along[..., 0])
    return np.asarray(np.linalg.norm(along, 1 if symmetry is Symmetry.COLUMNS else 2, axis=-1))


@functools.lru_cache(16)
def _directions(p: int) -> Floats:
    return np.random.default_rng(0).normal(size=(_MEASURES, p))


def split(labels: Ints, measure: Any, error: Any) -> Ints:
    """Split each group where neighbouring measures differ by more than their errors together.

    The new labels count from 0, in the order of the old label and then of the measure.
    """
    order = np.lexsort((measure, labels))
    gap = error[order][1:] + error[order][:-1]
    begins = (np.diff(labels[order]) != 0) | (np.diff(measure[order]) > gap)
    new_labels = np.zeros(len(labels), int)
    new_labels[order[1:]] = np.cumsum(begins)
    return new_labels


def ranks(sorted_cases: Ints) -> Ints:
    """Each entry's position among those of its own case."""
    return np.arange(len(sorted_cases)) - np.searchsorted(sorted_cases, sorted_cases)


def fingerprint_error(measure: Floats, distance: Floats) -> Floats:
    """For a run at this distance from its optimum. Generous, since the values must agree too."""
    return 2.5e-3 + 5 * distance + 1e-6 * np.abs(measure)
