"""The keywords that settle an ambiguous file."""

import codecs
import math
from collections.abc import Callable
from typing import Any, NamedTuple

from jaxmajor._inputs.checks import as_choice, as_flag, as_integer, as_number
from jaxmajor._messages import brief


class Options(NamedTuple):
    """None leaves a matter to be inferred."""

    header: bool | None
    row_names: bool | None
    separator: str | None
    decimal: str | None
    encoding: str | None
    sheet: str | None
    lines: tuple[int, int] | None
    blank: float | None

    def selects(self, line: int) -> bool:
        return self.lines is None or self.lines[0] <= line <= self.lines[1]


def check_options(**given: Any) -> Options:
    return Options(**{k: None if v is None else _CHECKS[k](k, v) for k, v in given.items()})


def _as_text(name: str, given: Any) -> str:
    if not isinstance(given, str):
        raise TypeError(f"{name} must be a string, not {brief(given)}")
    return given


def _as_separator(name: str, given: Any) -> str:
    character = {"tab": "\t", r"\t": "\t", "space": " "}.get(_as_text(name, given), given)
    if len(character) != 1 or character in '"\r\n':
        raise ValueError(f"{name} must be one character, 'tab' or 'space', not {brief(given)}")
    return character


def _as_encoding(name: str, given: Any) -> str:
    try:
        "".encode(_as_text(name, given))
    except LookupError:
        raise ValueError(f"unknown {name} {brief(given)}; try 'utf-8' or 'cp1252'") from None
    return codecs.lookup(given).name


def _as_lines(name: str, given: Any) -> tuple[int, int]:
    if not isinstance(given, tuple | list) or len(given) != 2:
        raise TypeError(f"{name} must be a pair (first, last), not {brief(given)}")
    first = as_integer(f"the first of {name}", given[0], 1)
    return first, as_integer(f"the last of {name}", given[1], first)


def _as_blank(name: str, given: Any) -> float:
    return given if isinstance(given, float) and math.isnan(given) else as_number(name, given)


_CHECKS: dict[str, Callable[[str, Any], Any]] = {
    "header": as_flag,
    "row_names": as_flag,
    "separator": _as_separator,
    "decimal": lambda name, given: as_choice(name, given, (".", ",")),
    "encoding": _as_encoding,
    "sheet": _as_text,
    "lines": _as_lines,
    "blank": _as_blank,
}
