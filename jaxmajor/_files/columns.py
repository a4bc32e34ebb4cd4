"""Telling the columns of loadings from those of names, indexes and statistics."""

from typing import NamedTuple

from jaxmajor._files import words
from jaxmajor._files.cells import (
    count_loadings,
    counts_up,
    is_fraction,
    is_integer,
    is_number,
    is_value,
    mostly_small_fractions,
    resembles_fraction,
    value_of,
)
from jaxmajor._files.header import Grid
from jaxmajor._inputs.labels import stem
from jaxmajor._inputs.summaries import is_named_as_extra
from jaxmajor._messages import brief, option


class Roles(NamedTuple):
    variables: list[str] | None
    factors: list[int]
    extras: list[int]


def assign_roles(grid: Grid, row_names: bool | None) -> Roles:
    indexes = list(range(len(grid.rows[0].cells)))
    naming = [] if row_names is False else _naming_columns(grid, row_names)
    rest = indexes[len(naming) :]
    trailing: list[int] = []
    while len(rest) > 1 and _is_remark(grid, rest[-1]):
        trailing.insert(0, rest.pop())
    if trailing and not naming and row_names is None and _are_distinct(grid.column(trailing[0])):
        naming, trailing = trailing[:1], trailing[1:]
    extras = [i for i in rest if is_named_as_extra(_heading(grid, i) or "", grid.header or [])]
    factors = [i for i in rest if i not in extras]
    if row_names is None and factors[:1] == [0]:
        _refuse_if_outsize(grid, factors)
    return Roles(_variables(grid, naming, row_names), factors, extras + trailing)


def _heading(grid: Grid, index: int) -> str | None:
    return None if grid.header is None else grid.header[index]


def _is_headed_as_factor(grid: Grid, index: int) -> bool:
    stems = list(map(stem, grid.header or []))
    return bool(stems) and stems[index] is not None and stems.count(stems[index]) > 1


def _is_remark(grid: Grid, index: int) -> bool:
    return _is_text(grid.column(index), strictly=True) and not _is_headed_as_factor(grid, index)


def _are_distinct(cells: list[str]) -> bool:
    return len(set(cells)) == len(cells)


def _is_text(cells: list[str], *, strictly: bool = False) -> bool:
    text = [cell for cell in cells if not is_value(cell) and not resembles_fraction(cell)]
    if strictly:
        numeric = (is_number(c) or resembles_fraction(c) or count_loadings(c) for c in cells)
        return bool(text) and not any(numeric)
    return bool(text) and not any(resembles_fraction(c) and count_loadings(c) for c in cells)


def _naming_columns(grid: Grid, row_names: bool | None) -> list[int]:
    """The leading columns that name the variables or count them."""
    naming = [0] if row_names or _names_rows(grid, 0) else []
    last = len(grid.rows[0].cells) - 1
    while naming and len(naming) < last:
        i = len(naming)
        headed = words.NAMES_HEADING.fullmatch(_heading(grid, i) or "")
        if not (_is_remark(grid, i) or (headed and _names_rows(grid, i))):
            break
        naming.append(i)
    return naming


def _names_rows(grid: Grid, index: int) -> bool:
    cells, heading = grid.column(index), _heading(grid, index)
    if len(grid.rows[0].cells) == 1:
        return False
    if heading is not None and (not heading or words.NAMES_HEADING.fullmatch(heading)):
        if mostly_small_fractions(cells):
            raise _ambiguous(grid, index)
        return True
    if _is_text(cells):
        return True
    if not all(map(is_integer, cells)) or len(cells) < 3:
        return False
    like_factor = _is_headed_as_factor(grid, index)
    fractional = any(is_fraction(cell) for row in grid.rows for cell in row.cells)
    if counts_up(cells) and (like_factor or not fractional):
        raise _ambiguous(grid, index)
    distinct = _are_distinct(cells) and min(map(value_of, cells)) >= 0
    return counts_up(cells) or (distinct and fractional and heading is not None and not like_factor)


def _refuse_if_outsize(grid: Grid, factors: list[int]) -> None:
    """A first column of codes could name the variables."""
    cells = grid.column(0)
    whole = all(map(is_integer, cells))
    if len(cells) < 3 or not all(value_of(cell) >= (0 if whole else 1) for cell in cells):
        return
    others = [cell for i in factors[1:] for cell in grid.column(i)]
    small = whole or not any(abs(value_of(cell)) > 1 for cell in others)
    if max(map(value_of, cells)) > 1 and small and any(map(is_fraction, others)):
        raise _ambiguous(grid, 0)


def _ambiguous(grid: Grid, index: int) -> ValueError:
    remedy = (
        f"pass {option('row_names', True)} if it names the variables, or "
        f"{option('row_names', False)} if it is a factor"
    )
    return ValueError(
        f"line {grid.rows[0].line}: column {index + 1} ({', '.join(grid.column(index)[:3])}, ...) "
        f"may or may not be loadings; {'remove it, or head it as a factor' if index else remedy}"
    )


def _variables(grid: Grid, naming: list[int], row_names: bool | None) -> list[str] | None:
    if not naming:
        return None
    columns = [grid.column(i) for i in naming]
    columns = [column for column in columns if _is_text(column)] or columns[-1:]
    distinct = list(filter(_are_distinct, columns))
    if len(columns) > 1 and not distinct and len(grid.rows[0].cells) == len(naming) + 1:
        raise ValueError(
            f"line {grid.rows[0].line}: the table has one loading a line; "
            "pivot it to one row a variable and one column a factor"
        )
    names = distinct[0] if distinct else [" ".join(r).strip() for r in zip(*columns, strict=True)]
    if grid.rows[0].spaced and _heading(grid, naming[0]):
        names = _without_row_numbers(names)
    vouched = grid.header is not None and grid.rows[0].spaced is None
    if not (row_names or vouched):
        _refuse_loadings_in(names, grid)
    return names


def _without_row_numbers(names: list[str]) -> list[str]:
    """A tibble, or a frame with a column of names, prints each row's number first."""
    numbers, _, rests = zip(*(name.partition(" ") for name in names), strict=True)
    bare = [rest.strip() for rest in rests]
    return bare if counts_up(list(numbers)) and all(bare) and _are_distinct(bare) else names


def _refuse_loadings_in(names: list[str], grid: Grid) -> None:
    for name, row in zip(names, grid.rows, strict=True):
        if count_loadings(name):
            raise ValueError(
                f"line {row.line}: {brief(name)} seems to hold a loading; correct the line, "
                f"or pass {option('row_names', True)} if it is a name"
            )
