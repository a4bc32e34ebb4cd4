"""Deciding which runs ended at the same optimum, by sorting a few numbers per run."""

import functools
from typing import Any

import numpy as np

from jaxmajor._base.types import Floats, Ints
from jaxmajor._search.task import Symmetry

_MARKS = 4


def fingerprints(symmetry: Symmetry, x: Floats) -> Floats:
    """A few numbers for each matrix, unchanged by the symmetry and by little else.

    They measure the matrix along fixed random directions, and move about as far as it does.
    """
    if symmetry is Symmetry.UNKNOWN:
        return np.empty((len(x), 0))
    columns = x.reshape(*x.shape[:2], -1)
    if symmetry is Symmetry.NONE:
        columns = x.reshape(len(x), -1, 1)
    # Not a BLAS product, whose rounding could depend on the size of the batch.
    along = np.einsum("mp,npk->nmk", _directions(columns.shape[1]), columns)
    if symmetry is Symmetry.NONE:
        return np.asarray(along[..., 0])
    return np.asarray(np.linalg.norm(along, 1 if symmetry is Symmetry.COLUMNS else 2, axis=-1))


@functools.lru_cache(16)
def _directions(p: int) -> Floats:
    return np.random.default_rng(0).normal(size=(_MARKS, p))


def split(labels: Ints, measure: Any, gap: Any) -> Ints:
    """Split each group where its sorted measures are more than `gap` (one per run) apart.

    The new labels count from 0, in the order of the old label and then of the measure.
    """
    order = np.lexsort((measure, labels))
    begins = (np.diff(labels[order]) != 0) | (np.diff(measure[order]) > gap[order][1:])
    new_labels = np.zeros(len(labels), int)
    new_labels[order[1:]] = np.cumsum(begins)
    return new_labels


def value_gap(value: Any, scale: Any, accuracy: Any, eps: float) -> Any:
    """How far apart two runs' values may be at one optimum, when v is `accuracy * scale`."""
    return (1e-9 + 1e3 * accuracy**2) * scale + 64 * eps * (abs(value) + scale)


def fingerprint_gap(accuracy: Floats) -> Floats:
    """Generous, since the values must agree too, and a flat valley leaves x less exact."""
    return 5e-3 + 1e3 * accuracy
