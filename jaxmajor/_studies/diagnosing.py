"""What a criterion is like, found by trying it before any long run."""

import functools
from collections.abc import Callable, Mapping
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmajor._display.render import Displayed
from jaxmajor._display.report import Report, Table
from jaxmajor._inputs.checks import as_flag
from jaxmajor._jax.mapping import map_rows, staged_for_rows
from jaxmajor._linalg import unit_columns
from jaxmajor._manifolds import Oblique, Orthogonal
from jaxmajor._manifolds.points import typical_points
from jaxmajor._problems.rotation.aligning import align
from jaxmajor._problems.rotation.arranging import find_freedom
from jaxmajor._problems.rotation.catalog import Criterion, choose_criterion
from jaxmajor._problems.rotation.factors import pattern
from jaxmajor._problems.rotation.inputs import check_loadings, require_matching_options
from jaxmajor._problems.rotation.posing import rotated, rotation_task
from jaxmajor._search import SearchOutcome, Status, search_replicates
from jaxmajor._studies.smoothness import Smoothness, smoothness_along
from jaxmajor._types import ArrayLike, Floats, public_result, record

_STARTS = 40
_RECOVERED = 0.02
"""The largest error in a loading that still counts as recovery."""


@public_result
@record
class Diagnosis(Displayed):
    """What a criterion is like. Each finding comes from trials, and none is a proof.

    Attributes:
        criterion: Its name, with its numeric parameters.
        ignores_order: Whether reordering the factors leaves its value alone.
        ignores_signs: Whether reflecting a factor does.
        degree: The d for which multiplying the loadings by c multiplies it by c^d, but for a
            constant. None if there is none, so that the solution depends on the loadings' size.
        smoothness: "smooth"; "kinks" if its slope jumps somewhere; "jumps" if its value does.
        nan_gradient: "never"; "at zeros" if only where loadings are exactly zero; or "everywhere".
        collapses: The fraction of oblique runs in which the factors became linearly dependent.
        orthogonal_error: The largest error in a loading when it is to recover a perfect simple
            structure with uncorrelated factors.
        oblique_error: The same with factors that correlate by 0.3.
        recovers_orthogonal: Whether `orthogonal_error` is below 0.02.
        recovers_oblique: Whether `oblique_error` is.
    """

    criterion: str
    ignores_order: bool
    ignores_signs: bool
    degree: float | None
    smoothness: Smoothness
    nan_gradient: Literal["never", "at zeros", "everywhere"]
    collapses: float
    orthogonal_error: float
    oblique_error: float

    @property
    def recovers_orthogonal(self) -> bool:
        return self.orthogonal_error < _RECOVERED

    @property
    def recovers_oblique(self) -> bool:
        return self.oblique_error < _RECOVERED

    def _report(self) -> Report:
        def recovery(error: float) -> str:
            return f"{_yes(error < _RECOVERED)} (largest error {error:.3f})"

        findings = {
            "ignores the order of factors": _yes(self.ignores_order),
            "ignores their signs": _yes(self.ignores_signs),
            "scales with degree": "none" if self.degree is None else f"{self.degree:g}",
            "smoothness": self.smoothness,
            "gradient is NaN": self.nan_gradient,
            "oblique runs that collapse": f"{self.collapses:.0%}",
            "recovers orthogonal structure": recovery(self.orthogonal_error),
            "recovers oblique structure": recovery(self.oblique_error),
        }
        table = Table("findings", list(findings), {"finding": list(findings.values())}, "")
        return Report(f"Diagnosis of {self.criterion}", self._advice(), [table])

    def _advice(self) -> list[str]:
        if self.nan_gradient == "everywhere":
            return ["No run can move: keep NaN, and zeros under a root, out of the arithmetic"]
        recovers, jumps = (
            self.recovers_orthogonal or self.recovers_oblique,
            self.smoothness == "jumps",
        )
        advice = [
            (jumps, "Runs may stall at its jumps: replace them by something continuous"),
            (self.degree is None, "The solution depends on the size of the loadings"),
            (self.collapses > 0.5, "Most oblique runs collapse: use it for orthogonal rotation"),
            (not recovers, "Unless it seeks another structure, check `maximize` and its constants"),
        ]
        return [text for applies, text in advice if applies]


def _yes(answer: bool) -> str:
    return "yes" if answer else "no"


def diagnose(
    criterion: str | Callable[..., Any],
    loadings: ArrayLike | None = None,
    *,
    params: Mapping[str, Any] | None = None,
    maximize: bool = False,
) -> Diagnosis:
    """Try a criterion on small problems, and say what it is like.

    Args:
        criterion: Your own function, or a built-in one's name.
        loadings: The matrix on which to try symmetry, scaling, smoothness and collapse. The
            simple structures to recover take its shape. None is 12 variables on 3 factors.
        params: The criterion's parameters.
        maximize: Whether larger values of the criterion are better.

    Returns:
        The findings, which print as a table with advice.

    Example:
        >>> import jax.numpy as jnp, jaxmajor as jm
        >>> found = jm.diagnose(lambda L: jnp.sum(L**4), maximize=True)
        >>> found.degree, found.recovers_orthogonal, found.collapses
        (4.0, True, 1.0)
    """
    rng = np.random.default_rng(0)
    given = None if loadings is None else check_loadings("loadings", loadings)[0]
    n, m = (12, 3) if given is None else given.shape
    if m < 2:
        raise ValueError("loadings has one factor, so there is nothing to rotate; pass more")
    simple = np.eye(m)[np.arange(n) * m // n] * rng.uniform(0.5, 0.8, (n, 1))
    A = simple + 0.1 * rng.normal(size=(n, m)) if given is None else given
    chosen = choose_criterion(criterion, None, params, (n, m))
    require_matching_options("loadings", loadings, params)
    maximize, measure = as_flag("maximize", maximize), _measurer(chosen, n, m)

    def values(A: Floats, T: Floats) -> Floats:
        return measure(np.broadcast_to(A, (len(T), n, m)), T)[0]

    turns = typical_points(Oblique(m, m))
    if not np.isfinite(usual := values(A, turns)).any():
        raise ValueError(
            f"{chosen.name} is {usual[0]} at random rotations; look for a log, root or division "
            "outside its domain, or for NaN in its data"
        )
    freedom = find_freedom(
        lambda T: values(A, T), turns[np.isfinite(usual)][0], 1e-11, float(np.nanstd(usual))
    )
    suitable = typical_points(Orthogonal(m)) if chosen.use == "orthogonal" else turns
    gradients = measure(np.stack([A, simple]), np.stack([turns[0], np.eye(m)]))[1]
    undefined = ~np.isfinite(gradients).all(axis=(1, 2))
    trials = [np.nan] * 3 if undefined[0] else _trials(chosen, A, simple, maximize)
    return Diagnosis(
        criterion=str(chosen),
        ignores_order=not freedom.family.any(),
        ignores_signs=bool(freedom.flippable.all()),
        degree=_degree(np.array([values(c * A, suitable) for c in (1, 2, 0.25)])),
        smoothness=_smoothness(measure, [(A, turns[0]), (A, turns[1]), (simple, np.eye(m))]),
        nan_gradient="everywhere" if undefined[0] else "at zeros" if undefined[1] else "never",
        collapses=trials[0],
        orthogonal_error=trials[1],
        oblique_error=trials[2],
    )


def _measurer(criterion: Criterion, n: int, m: int) -> Callable[[Floats, Floats], Any]:
    """For stacks of A and T: the criterion, its gradient in A, and that in T."""

    def measures(A: Array, T: Array) -> tuple[Array, ...]:
        call = criterion.call().traced()
        value, gradients = jax.value_and_grad(
            lambda *x: call(rotated(*x, oblique=True)[0]), (0, 1)
        )(A, T)
        return jnp.asarray(value), *gradients

    return functools.partial(map_rows, staged_for_rows(measures, (n, m), (m, m)))


def _degree(values: Floats) -> float | None:
    """From the values at some rotations of the loadings, of twice them, and of a quarter."""
    differences = (values - values[:, :1])[:, 1:]
    with np.errstate(all="ignore"):
        degrees = np.log2(differences[1:] / differences[0]) / [[1], [-2]]
    return float(np.round(degrees.mean(), 6) + 0) if np.ptp(degrees) < 1e-7 else None


def _smoothness(measure: Callable[..., Any], centres: list[tuple[Floats, Floats]]) -> Smoothness:
    """The worst along a line through each centre, on which loadings change sign and order."""
    rng = np.random.default_rng(1)

    def along(A: Floats, T: Floats) -> Smoothness:
        dA, dT = A.std() * rng.normal(size=A.shape), 0.3 * unit_columns(rng.normal(size=T.shape))

        def values_and_slopes(t: Floats) -> tuple[Floats, Floats]:
            t = t[:, None, None]
            value, of_A, of_T = measure(A + t * dA, T + t * dT)
            return value, np.sum(of_A * dA, axis=(1, 2)) + np.sum(of_T * dT, axis=(1, 2))

        return smoothness_along(values_and_slopes)

    return max((along(*centre) for centre in centres), key=("smooth", "kinks", "jumps").index)


def _trials(criterion: Criterion, A: Floats, simple: Floats, maximize: bool) -> list[float]:
    """The share of collapses on A, and the errors in recovering `simple` both ways."""
    m = A.shape[1]

    def outcome(A: Floats, *, oblique: bool) -> SearchOutcome:
        task = rotation_task(criterion._replace(oblique=oblique), A, maximize)
        return search_replicates(task, {"starts": _STARTS, "progress": False})[0][0]

    def error(correlation: float) -> float:
        root = np.linalg.cholesky(correlation + (1 - correlation) * np.eye(m))
        turned = simple @ root @ typical_points(Orthogonal(m))[0]
        L = pattern(turned, outcome(turned, oblique=bool(correlation)).x[0])
        return float(np.abs(align(np.nan_to_num(L), simple).loadings - simple).max())

    collapsed = outcome(A, oblique=True).runs.status == Status.COLLAPSED
    return [float(collapsed.mean()), error(0), error(0.3)]
