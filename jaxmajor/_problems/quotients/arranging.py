"""One matrix for all those that a sum of quotients cannot tell apart."""

import numpy as np

from jaxmajor._problems.canonical import TIE, leading_signs
from jaxmajor._problems.quotients.pencils import symmetric_part
from jaxmajor._problems.quotients.sums import QuotientSum
from jaxmajor._types import Floats


def arrange(problem: QuotientSum, X: Floats) -> Floats:
    """The best column first, and the largest entry of each positive.

    A span gets the basis that makes its summed quotient diagonal. Among tied columns, those
    that lean on the earlier variables come first.
    """
    merit = symmetric_part(problem.quotients(X).sum(axis=0))
    merits, X = _principal_axes(X, merit if problem.maximize else -merit, turn=problem.of_span)
    earliness = np.exp(-np.arange(len(X)) / len(X))[:, None]
    ties = np.split(X, 1 + np.flatnonzero(-np.diff(merits) > TIE * np.abs(merits[1:])), axis=1)
    X = np.hstack(
        [_principal_axes(T, T.T @ (earliness * T), turn=problem.of_span)[1] for T in ties]
    )
    return X * leading_signs(X)


def _principal_axes(X: Floats, form: Floats, *, turn: bool) -> tuple[Floats, Floats]:
    """X's columns by the falling diagonal of `form`, which may first be turned diagonal."""
    values, basis = np.linalg.eigh(form) if turn else (np.diagonal(form), np.eye(len(form)))
    order = np.argsort(-values)
    return values[order], X @ basis[:, order]
