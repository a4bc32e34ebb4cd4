"""Fixing the free signs, order and turns of orthonormal columns, alike from every start."""

import numpy as np

from jaxmajor._problems.canonical import TIE, leading_signs
from jaxmajor._types import Floats, Ints


def by_falling(keys: Floats, sizes: Floats, X: Floats) -> Floats:
    """The columns of X, signed, by falling keys. `sizes` is the scale of each key's error."""
    X = X * leading_signs(X)
    rank = np.sum(keys - keys[:, None] > TIE * (sizes + sizes[:, None]), axis=1)
    return X[:, np.lexsort((-_row_emphasis(len(X)) @ X, rank))]


def settled_within(families: Ints, X: Floats) -> Floats:
    """X with the columns of each family replaced by a basis that depends on their span alone."""
    settled = X.copy()
    for family in np.unique(families):
        part = X[:, families == family]
        axes = np.linalg.eigh(part.T * _row_emphasis(len(X)) @ part)[1]
        settled[:, families == family] = part @ axes[:, ::-1]
    return settled * leading_signs(settled)


def _row_emphasis(rows: int) -> Floats:
    """Falling weights without a symmetry that the data could share."""
    return 1 / np.sqrt(np.arange(rows) + np.e)
