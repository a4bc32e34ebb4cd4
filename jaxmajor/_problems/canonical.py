"""A sign for each axis whose direction is arbitrary."""

import numpy as np

from jaxmajor._types import Floats

TIE = 1e-5
"""Relative differences below this could be the solver's error, so they decide nothing."""


def leading_signs(X: Floats) -> Floats:
    """What to multiply X by so that each column's first largest entry is positive."""
    sizes = np.abs(X)
    leading = np.argmax(sizes >= (1 - TIE) * sizes.max(axis=0), axis=0, keepdims=True)
    return np.where(np.take_along_axis(X, leading, axis=0) < 0, -1.0, 1.0)
