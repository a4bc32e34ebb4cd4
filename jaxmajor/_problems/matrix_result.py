"""The result of a problem whose solution is the point itself."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxmajor._display.report import Table, matrix_table
from jaxmajor._inputs.checks import numbered
from jaxmajor._search import Optimum, Result, SearchOutcome, Solution
from jaxmajor._types import public_result, record


@record
class _Point(Solution):
    """The fields that the two classes below share.

    Attributes:
        x: The point: an array, or on a `Product` a tuple with one for each part.
    """

    x: Any
    _subject: str

    def _title(self) -> str:
        return self._subject

    def _tables(self) -> list[Table]:
        return _tables_of("x", self.x)


@public_result
@record
class MatrixOptimum(_Point, Optimum):
    """A local optimum and its point."""


@public_result
@record
class MatrixResult(_Point, Result[MatrixOptimum]):
    """The best point that a search found."""


def matrix_result(outcome: SearchOutcome, points: Sequence[Any], title: str) -> MatrixResult:
    solutions = [_Point(x=x, _subject=title) for x in points]
    return outcome.result(MatrixResult, MatrixOptimum, solutions)


def _tables_of(name: str, x: Any) -> list[Table]:
    if isinstance(x, tuple):
        return [table for i, part in enumerate(x) for table in _tables_of(f"{name}[{i}]", part)]
    M = np.reshape(x, (len(np.atleast_1d(x)), -1))
    return [matrix_table(name, M, numbered("", len(M)), numbered("", M.shape[1]), formats=".4f")]
