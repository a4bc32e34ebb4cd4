"""Deciding which runs ended at the same optimum, by sorting a few numbers per run."""

import functools
import math
from typing import Any

import numpy as np

from jaxmajor._search.task import Symmetry
from jaxmajor._types import Floats, Ints

_MARKS = 4


def fingerprints(symmetry: Symmetry, x: Floats) -> Floats:
    """A few numbers for each matrix, unchanged by the symmetry and by little else.

    They measure the matrix along fixed random directions, and move about as far as it does.
    """
    if symmetry is Symmetry.UNKNOWN:
        return np.empty((len(x), 0))
    columns = x if x.ndim == 3 else x[..., None]
    if symmetry is Symmetry.NONE:
        columns = x.reshape(len(x), math.prod(x.shape[1:]), 1)
    # A product for each matrix. The rounding of one for all could depend on their number.
    along = _directions(columns.shape[1]) @ columns
    if symmetry is Symmetry.NONE:
        return np.asarray(along[..., 0])
    return np.asarray(np.linalg.norm(along, 1 if symmetry is Symmetry.COLUMNS else 2, axis=-1))


@functools.lru_cache(16)
def _directions(p: int) -> Floats:
    return np.random.default_rng(0).normal(size=(_MARKS, p))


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


def fingerprint_error(distance: Floats) -> Floats:
    """For a run at this distance from its optimum. Generous, since the values must agree too."""
    return 2.5e-3 + 5 * distance
