"""The ends of the spectrum of a symmetric matrix that is known only by its products."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from jaxmajor._types import Floats

_REPORTED_STEPS = [20 * 2**doublings for doublings in range(9)]
"""The last is enough to be certain of eigenvalues that span a factor of about a million."""


class Spectrum(NamedTuple):
    """The numbers are NaN if a product is not finite."""

    least: float
    """An estimate from above."""
    largest: float
    """In size."""
    certain: bool
    """Whether no eigenvalue can lie far below `least`."""


def estimates(times: Callable[[Floats], Floats], vector: Floats) -> Iterator[Spectrum]:
    """Ever better ones, by Lanczos's method from a random vector, until one is certain.

    It is certain once conjugate gradients would have solved H z = vector, for a random vector
    has a part along every axis, which would remain in the residual if that axis were missed.
    """
    vector, previous = vector / np.linalg.norm(vector), 0 * vector
    diagonal: list[float] = []
    beside, pivot, residual = [0.0], np.float64(1), 1.0
    for step in range(1, _REPORTED_STEPS[-1] + 1):
        image = times(vector) - beside[-1] * previous
        diagonal.append(float(vector @ image))
        image -= diagonal[-1] * vector
        pivot = diagonal[-1] - beside[-1] ** 2 / pivot
        beside.append(float(np.linalg.norm(image)))
        if not np.isfinite(beside[-1]):
            yield Spectrum(np.nan, np.nan, certain=False)
            return
        residual *= beside[-1] / abs(pivot)
        if residual <= 1e-3 / len(vector) ** 0.5 or beside[-1] == 0:
            yield Spectrum(*_ends(diagonal, beside[1:-1]), certain=True)
            return
        if step in _REPORTED_STEPS:
            yield Spectrum(*_ends(diagonal, beside[1:-1]), certain=False)
        vector, previous = image / beside[-1], vector


def _ends(diagonal: list[float], beside: list[float]) -> tuple[float, float]:
    """Of a tridiagonal matrix. Bisection squares the entries, so they are scaled first."""
    from scipy.linalg import eigvalsh_tridiagonal

    unit = np.abs([*diagonal, *beside]).max() or 1.0
    entries = np.divide(diagonal, unit), np.divide(beside, unit)
    least, most = (
        unit * eigvalsh_tridiagonal(*entries, select="i", select_range=(i, i))[0]
        for i in (0, len(diagonal) - 1)
    )
    return least, max(-least, most)
