"""Reporting a small misfit with all its digits."""

import dataclasses
from collections.abc import Callable

import numpy as np

from jaxmajor._search import SearchOutcome
from jaxmajor._types import Floats


def remeasured(outcome: SearchOutcome, misfit: Callable[[Floats], float]) -> SearchOutcome:
    """Replace the values that `misfit(x)`, the objective without cancellation, corrects.

    A search minimises a total less the fitted part. That is cheap, but near a perfect fit
    it leaves only rounding error.
    """
    exact = np.array([misfit(x) if np.isfinite(x).all() else np.nan for x in outcome.x])
    # Sound values stay, so that tied optima remain tied and equal to those of their runs.
    values = np.where(np.abs(outcome.values - exact) > 1e-11 * exact, exact, outcome.values)
    return dataclasses.replace(outcome, values=values)
