"""The names of the rows and columns of square matrices."""

from jaxmajor._base.checks import frame_labels, numbered
from jaxmajor._base.messages import brief
from jaxmajor._base.types import ArrayLike


def square_labels(name: str, given: ArrayLike, size: int, prefix: str = "V") -> tuple[str, ...]:
    """Those of a data frame or a list of frames, which must not differ in their order."""
    parts = dict(enumerate(given)) if isinstance(given, list | tuple) else {None: given}
    first = None
    for i, part in parts.items():
        if not hasattr(part, "columns"):
            continue
        for labels in filter(None, frame_labels(part)):
            first = first or labels
            if labels != first and sorted(labels) == sorted(first):
                raise ValueError(
                    f"{name if i is None else f'{name}[{i}]'} has labels in the order "
                    f"{brief(labels)}, after {brief(first)}; put all rows and columns in one order"
                )
    return first or numbered(prefix, size)
