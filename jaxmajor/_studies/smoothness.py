"""Finding the jumps and kinks of a function of one number, by zooming in on them."""

from collections.abc import Callable
from typing import Literal, TypeAlias

import numpy as np

from jaxmajor._types import Floats

Smoothness: TypeAlias = Literal["smooth", "kinks", "jumps"]

_CELLS, _ZOOMS = 512, 5


def smoothness_along(values_and_slopes: Callable[[Floats], tuple[Floats, Floats]]) -> Smoothness:
    """On about [-1, 1]. A steep but smooth place fades under the zoom, and a break does not."""
    if _has_a_break(lambda t: values_and_slopes(t)[0]):
        return "jumps"
    return "kinks" if _has_a_break(lambda t: values_and_slopes(t)[1]) else "smooth"


def _has_a_break(function: Callable[[Floats], Floats]) -> bool:
    low, high, sizes, spread = -1.0, 1.01, [], 0.0
    for _ in range(_ZOOMS):
        t = np.linspace(low, high, _CELLS + 1)
        y = function(t)
        y = np.where(np.isfinite(y), y, np.nan)
        rises = np.nan_to_num(np.diff(y))
        spread = spread or float(np.abs(rises).sum())
        # What a cell rises by beyond its neighbours, which cancels a smooth trend.
        excess = np.abs(rises[1:-1] - (rises[:-2] + rises[2:]) / 2)
        cell = int(excess.argmax()) + 1
        sizes.append(np.abs(rises).max())
        low, high = t[cell - 1], t[cell + 2]
    return bool(sizes[-1] > 1e-6 * spread and sizes[-1] > 0.8 * sizes[-2])
