"""From the rows of a file to its one table of loadings."""

import functools
import re
import unicodedata
from collections import Counter
from typing import NamedTuple

import numpy as np

from jaxmajor._files import words
from jaxmajor._files.blocks import Block, loading_blocks, split_blocks
from jaxmajor._files.columns import assign_roles
from jaxmajor._files.escaping import unescape
from jaxmajor._files.header import as_grid
from jaxmajor._files.options import Options
from jaxmajor._files.rows import Row
from jaxmajor._files.totals import ends_with_communalities, without_summary
from jaxmajor._files.values import as_values
from jaxmajor._messages import brief, option
from jaxmajor._types import Floats

_R_PLACEHOLDER = re.compile(r"\[\d+,\]|\[,\d+\]")


class Table(NamedTuple):
    values: Floats
    variables: list[str] | None = None
    factors: list[str] | None = None
    left_out: tuple[str, ...] = ()


def find_table(rows: list[Row], options: Options) -> tuple[Table, list[str]]:
    """The table, and what the user should know about it."""
    blocks, text = split_blocks(rows)
    if not blocks:
        raise ValueError(
            "no table of numbers was found; if there is one, name its separator, "
            f"as in {option('separator', repr(':'))}"
        )
    first, *others = loading_blocks(blocks)
    join = functools.partial(_join, first=first, options=options)
    table = functools.reduce(join, others, _read_block(first, options))
    if not table.values.size:
        raise ValueError(f"line {first.rows[0].line}: no column of the table holds loadings")
    for name, count in Counter(table.factors).items():
        if count > 1:
            raise ValueError(
                f"line {first.span[0]}: {count} columns are named {brief(name)}; "
                f"keep one solution, or pass {option('header', False)} if they are all its factors"
            )
    named = table._replace(variables=_labels(table.variables), factors=_labels(table.factors))
    return named, _notices(table, text)


def _read_block(block: Block, options: Options) -> Table:
    block, summaries = without_summary(block, lines_chosen=options.lines is not None)
    grid = as_grid(block, options.header)
    roles = assign_roles(grid, options.row_names)
    rows = [row._replace(cells=[row.cells[i] for i in roles.factors]) for row in grid.rows]
    header = grid.header
    extras = [(header and header[i]) or f"column {i + 1}" for i in roles.extras]
    factors = header and [header[i] for i in roles.factors]
    return Table(as_values(rows, options), roles.variables, factors, (*extras, *summaries))


def _join(table: Table, block: Block, *, first: Block, options: Options) -> Table:
    """Add the next columns of a wrapped table, or the next page of a long one."""
    several = ValueError(
        f"line {(block.above or block.rows)[0].line} interrupts the table, or begins another; "
        f"remove it, or choose one table, as in {option('lines', first.span)} or "
        f"{option('lines', block.span)}"
    )
    if len(block.above) > 1:
        raise several
    try:
        part = _read_block(block, options)
    except ValueError:
        if block.above and not words.name_factors(block.above[-1].filled):
            raise several from None
        raise
    if not (table.variables and part.variables and table.factors) or part.factors is None:
        raise several
    left_out = tuple(dict.fromkeys(table.left_out + part.left_out))
    if part.variables == table.variables and set(part.factors).isdisjoint(table.factors):
        values = np.hstack([table.values, part.values])
        return Table(values, table.variables, table.factors + part.factors, left_out)
    if part.factors == table.factors and set(part.variables).isdisjoint(table.variables):
        values = np.vstack([table.values, part.values])
        return Table(values, table.variables + part.variables, table.factors, left_out)
    raise several


def _labels(names: list[str] | None) -> list[str] | None:
    """None for what R and pandas print in place of names."""
    if names is None or all(map(_R_PLACEHOLDER.fullmatch, names)):
        return None
    if names == list(map(str, range(len(names)))):
        return None
    # Systems store accents in two ways, and names that look the same should be equal.
    return [unicodedata.normalize("NFC", unescape(name)) for name in names]


def _notices(table: Table, text: list[Row]) -> list[str]:
    notices = []
    if table.left_out:
        notices.append(f"left out what is not loadings: {', '.join(table.left_out)}")
    if ends_with_communalities(table.values):
        notices.append(
            "the last column equals the communalities or uniquenesses of the others, "
            "yet was read as a factor; remove it unless it is one"
        )
    oblique = next((row for row in text if words.OBLIQUE.search(row.text)), None)
    if oblique is not None:
        notices.append(
            f"line {oblique.line} ({brief(oblique.text)}) suggests an oblique solution, which "
            "cannot be rotated as it is; export the unrotated or orthogonally rotated loadings"
        )
    return notices
