"""What the plots share. matplotlib is an extra, and is imported only when it is needed."""

from collections.abc import Iterable
from typing import TYPE_CHECKING

from jaxmajor._messages import brief, missing_extra

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def axes(ax: "Axes | None", size: tuple[float, float] = (6, 3.8)) -> "Axes":
    if ax is not None:
        return ax
    try:
        from matplotlib import pyplot
    except ImportError:
        raise missing_extra("matplotlib", "plot", "plotting") from None
    return pyplot.subplots(figsize=size, layout="constrained")[1]


def literal(label: str) -> str:
    """Between dollar signs, matplotlib would read a user's label as mathematics."""
    return label.replace("$", r"\$")


def literals(labels: Iterable[str]) -> list[str]:
    return list(map(literal, labels))


def require(name: str, given: object, kind: type, source: str) -> None:
    if not isinstance(given, kind):
        raise TypeError(f"{name} must be the result of {source}, not {brief(type(given).__name__)}")
