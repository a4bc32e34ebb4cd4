"""What is known of a built-in criterion besides its formula, and the checks on its parameters."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, Literal, NamedTuple, TypeAlias, TypeVar

import numpy as np

from jaxmajor._inputs import checks
from jaxmajor._inputs.frames import without_names
from jaxmajor._types import Floats

Use: TypeAlias = Literal["orthogonal", "oblique", "either"]
Check: TypeAlias = Callable[[str, Any, tuple[int, ...]], Any]
"""`check(name, value, shape of the loadings)` gives a parameter's clean value, or raises."""
_F = TypeVar("_F", bound=Callable[..., Any])


class BuiltIn(NamedTuple):
    function: Callable[..., Any]
    use: Use
    instead: str
    ordered: bool
    least_factors: int
    checks: Mapping[str, Check]


BUILT_IN: dict[str, BuiltIn] = {}


def criterion(
    use: Use = "either",
    *,
    instead: str = "a criterion such as 'geomin'",
    ordered: bool = False,
    least_factors: int = 1,
    **checks: Check,
) -> Callable[[_F], _F]:
    """Offer a function to `rotate` by its name. The function itself is left as it is.

    Args:
        use: The kind of rotation for which it makes sense.
        instead: What to suggest for the other kind.
        ordered: Whether the order or the signs of the factors can change its value.
        least_factors: The fewest for which it makes sense.
        checks: One for each parameter.
    """

    def register(function: _F) -> _F:
        BUILT_IN[function.__name__] = BuiltIn(
            function, use, instead, ordered, least_factors, checks
        )
        return function

    return register


def number(least: float = -np.inf, most: float = np.inf, *, above: bool = False) -> Check:
    return lambda name, value, _: checks.as_number(name, value, least, most, above=above)


def positive(most: float = np.inf) -> Check:
    return number(0, most, above=True)


def cell_count(name: str, value: Any, shape: tuple[int, ...]) -> int:
    """None stands for all but one in each row."""
    n, m = shape
    return n * (m - 1) if value is None else checks.as_integer(name, value, 1, n * m)


@dataclasses.dataclass
class Matrix:
    """The check for a matrix that is shaped like the loadings."""

    free_cells: bool = False
    """Whether NaN is allowed."""

    def __call__(self, name: str, value: Any, shape: tuple[int, ...]) -> Floats:
        matrix = checks.as_array(name, without_names(value), 2, allow_nan=self.free_cells)
        if matrix.shape != shape:
            raise ValueError(
                f"{name} has shape {matrix.shape}; it must be {shape}, as the loadings"
            )
        if np.isnan(matrix).all():
            raise ValueError(f"{name} is all NaN; specify at least one cell")
        return matrix


def matrix_parameters() -> set[str]:
    each = (item for entry in BUILT_IN.values() for item in entry.checks.items())
    return {name for name, check in each if isinstance(check, Matrix)}
