"""Rows and columns that summarise the loadings, and must not be rotated with them."""

import numpy as np

from jaxmajor._files import words
from jaxmajor._files.blocks import Block
from jaxmajor._files.cells import is_number, value_of
from jaxmajor._files.rows import Row
from jaxmajor._messages import brief, option
from jaxmajor._types import Floats


def without_summary(block: Block, *, lines_chosen: bool) -> tuple[Block, list[str]]:
    """The block without the eigenvalues or totals at its foot, and their names."""
    end = len(block.rows)
    while end > 1 and _is_summary(block.rows[end - 1], block.rows[: end - 1], lines_chosen):
        end -= 1
    for row in block.rows[:end]:
        if words.SUMMARY_ROW.fullmatch(row.filled[0]) and not lines_chosen:
            raise _perhaps_summary(row)
    return block._replace(rows=block.rows[:end]), [row.filled[0] for row in block.rows[end:]]


def _is_summary(row: Row, above: list[Row], lines_chosen: bool) -> bool:
    name = row.filled[0]
    if words.SUMMARY_ROW.fullmatch(name):
        return True
    if lines_chosen:
        return False
    named, adds_up = bool(words.PERHAPS_SUMMARY_ROW.fullmatch(name)), _adds_up(row, above)
    if named != adds_up and len(row.filled) > 1:
        raise _perhaps_summary(row)
    return named and adds_up


def _adds_up(row: Row, above: list[Row]) -> bool:
    """Whether it holds the columns' sums or sums of squares, and is too large for loadings."""
    columns = [i for i, cell in enumerate(row.cells) if is_number(cell)]
    last = np.array([value_of(row.cells[i]) for i in columns])
    if len(above) < 3 or not np.isfinite(last).all() or not (np.abs(last) > 1).any():
        return False
    values = np.array([[value_of("".join(r.cells[i : i + 1])) for i in columns] for r in above])
    values = values[~np.isnan(values).all(axis=1)]
    if (np.abs(values) > 1).any() or np.array_equal(values, values.round()):
        return False
    sums = np.nansum(values, axis=0), np.nansum(values**2, axis=0)
    return any(np.allclose(last, total, rtol=0.01, atol=0.02) for total in sums)


def _perhaps_summary(row: Row) -> ValueError:
    return ValueError(
        f"line {row.line}: {brief(row.text)} could be a variable or a summary; "
        "give the lines of the header and the variables, as in "
        f"{option('lines', ('first', 'last'))}"
    )


def ends_with_communalities(values: Floats) -> bool:
    """Whether the last column is the others' sum of squares, or what that leaves of 1."""
    if values.shape[0] < 5 or values.shape[1] < 2 or not (np.abs(values) <= 1).all():
        return False
    common, last = np.sum(values[:, :-1] ** 2, axis=1), values[:, -1]
    varied = len(set(last)) > 3 and common.max() > 0.2
    return varied and any(np.allclose(last, x, rtol=0, atol=0.015) for x in (common, 1 - common))
