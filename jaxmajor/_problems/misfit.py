"""Reporting a small misfit with all its digits."""

from collections.abc import Callable

import numpy as np

from jaxmajor._search import Found
from jaxmajor._types import Floats


def remeasured(found: Found, misfit: Callable[[Floats], float]) -> Found:
    """Replace the values that `misfit(x)`, the objective without cancellation, corrects.

    A search minimises a total less the fitted part. That is cheap, but near a perfect fit
    it leaves only rounding error.
    """
    exact = np.array([misfit(x) if np.isfinite(x).all() else np.nan for x in found.x])
    # Sound values stay, so that tied optima remain tied and equal to those of their runs.
    values = np.where(np.abs(found.values - exact) > 1e-11 * exact, exact, found.values)
    listed = values[len(values) - len(found.optima) :].tolist()
    optima = [o | {"value": v} for o, v in zip(found.optima, listed, strict=True)]
    summary = found.summary | {"value": float(values[0])}
    return found._replace(values=values, optima=optima, summary=summary)
