"""Check that every analysis converges by default on data in raw units, to the right axes.

Usage: python -m experiments.raw_units [--quick]

The data are wine and breast cancer, from scikit-learn, and R's state.x77 grouped by region. The
axes must be within 0.01 degree of a reference's, which shares no code with jaxmajor and works in
np.longdouble. Angles are measured in the raw units. There are three kinds of reference:

- "closed form": eigenvectors or singular vectors, which give the global optimum.
- "own start": Jacobi sweeps from the eigenvectors of each matrix and of their sum, or Newton's
  method from the best point of a grid. These do not start from our answer.
- "local": Newton's method from our answer moved by one degree. This confirms that the answer is a
  strict local optimum, and not that it is the best one.
"""

import argparse
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import subspace_angles
from scipy.optimize import linear_sum_assignment

from experiments.raw_units import ours, references
from experiments.raw_units.data import Array, Data, data_sets
from experiments.raw_units.extended import Real, UnsettledError, unit_columns

DEGREES = 0.01
CLOSED, OWN, LOCAL = "closed form", "own start", "local"
LEGEND = f"""\
Each cell has the largest angle to the reference in degrees, and the share of starts converged.
"{CLOSED}" and "{OWN}" references do not start from our answer. "{LOCAL}" ones start one
degree from it, so they confirm only a local optimum."""


def _column_angles(X: Array, Y: Array) -> Array:
    """Between every column of X and every column of Y, whatever their signs."""
    X, Y = unit_columns(X)[:, :, None], unit_columns(Y)[:, None]
    # A cosine would lose half the digits of a small angle.
    chords = np.minimum(np.linalg.norm(X - Y, axis=0), np.linalg.norm(X + Y, axis=0))
    return 2 * np.arcsin(chords / 2)


def in_order(X: Array, Y: Array) -> float:
    return np.diag(_column_angles(X, Y)).max()


def any_order(X: Array, Y: Array) -> float:
    angles = _column_angles(X, Y)
    return angles[linear_sum_assignment(angles)].max()


def spans(X: Array, Y: Array) -> float:
    return subspace_angles(X, Y).max()


@dataclass(frozen=True)
class Analysis:
    title: str
    function: str
    """Its name in both `ours` and `references`."""
    arguments: tuple[Any, ...]
    reference: str
    angle: Callable[[Array, Array], float] = in_order


ANALYSES = [
    Analysis("common_principal_components", "common_components", (), OWN, any_order),
    Analysis("joint_diagonalize, least squares", "joint_basis", ("least-squares",), OWN, any_order),
    Analysis("joint_diagonalize, log-det", "joint_basis", ("log-det",), OWN, any_order),
    Analysis("reciprocal_pca", "reciprocal", (), LOCAL),
    Analysis("generalized_discriminants, rank 1", "discriminants", (1,), CLOSED),
    Analysis("generalized_discriminants, rank 2", "discriminants", (2,), LOCAL),
    Analysis("simultaneous_components, weights", "simultaneous", ("weights",), LOCAL, spans),
    Analysis("simultaneous_components, structure", "simultaneous", ("structure",), LOCAL, spans),
    Analysis("rotate_common_structure", "common_structure", (), OWN),
    Analysis("set_components, rank 1", "set_components", (1,), LOCAL),
    Analysis("set_components, rank 2", "set_components", (2,), LOCAL),
    Analysis("quotient_sum, h2", "squared_quotients", (1, False), LOCAL),
    Analysis("quotient_sum, H2", "squared_quotients", (2, False), LOCAL, spans),
    Analysis("quotient_sum, h2~", "squared_quotients", (2, True), LOCAL),
    Analysis("dedicom", "dedicom", (), CLOSED, spans),
    Analysis("minimize_trace", "least_trace", (), CLOSED),
    Analysis("rotate, varimax", "rotation", ("varimax",), LOCAL),
    Analysis("rotate, quartimin", "rotation", ("quartimin",), LOCAL),
    Analysis("rotate, oblique geomin", "rotation", ("geomin",), LOCAL),
    Analysis("concordance, identity", "concordance", ("identity",), CLOSED),
    Analysis("concordance, Mahalanobis", "concordance", ("mahalanobis",), CLOSED),
]
QUICK = {"common_components", "reciprocal", "concordance"}


def check(analysis: Analysis, data: Data, answer: ours.Answer) -> tuple[str, bool]:
    """The table's cell, and whether the claim holds in it."""
    reference = getattr(references, analysis.function)
    try:
        axes = reference(
            Data(data.rows.astype(Real), data.groups), answer.axes, *analysis.arguments
        )
    except UnsettledError as error:
        return f"MISS: no reference, as {error}", False
    pairs = [(X, Y.astype(float)) for X, Y in zip(answer.axes, axes, strict=True)]
    angle = np.degrees(np.max([analysis.angle(X, Y[:, : X.shape[1]]) for X, Y in pairs]))
    cell = f"{angle:.1e}, " + ("direct" if answer.share is None else f"{answer.share:.0%}")
    for X, Y in pairs:
        if X.shape != Y.shape:
            return f"MISS: {cell}, {X.shape[1]} axes of {Y.shape[1]}", False
    if not answer.converged:
        return f"MISS: {cell}, not converged", False
    return (cell, True) if angle <= DEGREES else (f"MISS: {cell}", False)


def _print_row(*cells: str) -> None:
    print(f"| {' | '.join(cells)} |", flush=True)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="four analyses of state.x77")
    quick = parser.parse_args().quick
    if np.finfo(Real).eps >= np.finfo(float).eps:
        parser.error("the references need an np.longdouble wider than float64, as on Linux")
    sets = {name: data for name, data in data_sets().items() if not quick or name == "state.x77"}
    analyses = [analysis for analysis in ANALYSES if not quick or analysis.function in QUICK]

    began, misses = time.perf_counter(), 0
    print(LEGEND, end="\n\n")
    _print_row("analysis", "reference", *sets)
    _print_row(*["---"] * (2 + len(sets)))
    for analysis in analyses:
        fit = getattr(ours, analysis.function)
        checks = [check(analysis, data, fit(data, *analysis.arguments)) for data in sets.values()]
        _print_row(analysis.title, analysis.reference, *(cell for cell, _ in checks))
        misses += sum(not holds for _, holds in checks)
    print(f"\nMisses at {DEGREES} degree: {misses}. Time: {time.perf_counter() - began:.0f} s.")
    return int(misses > 0)


if __name__ == "__main__":
    sys.exit(main())
