"""Rotating loadings to the optimum of a criterion."""

from collections.abc import Callable, Mapping
from typing import Any, Unpack

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxmajor import _linalg as linalg
from jaxmajor._inputs.checks import as_flag
from jaxmajor._manifolds import Oblique, Orthogonal
from jaxmajor._problems.rotation import arranging
from jaxmajor._problems.rotation.catalog import Criterion, choose_criterion
from jaxmajor._problems.rotation.inputs import (
    check_loadings,
    require_matching_options,
    variable_axes,
)
from jaxmajor._problems.rotation.kernels import kernels_for
from jaxmajor._problems.rotation.normalizing import Normalize, row_weights
from jaxmajor._problems.rotation.results import RotationResult, rotation_result, rotations
from jaxmajor._search import (
    Guarded,
    PerCase,
    SearchOptions,
    SearchOutcome,
    Symmetry,
    Task,
    UserFunction,
    search,
    takes_search_options,
)
from jaxmajor._types import ArrayLike, Floats

_COLLAPSE = 1e4
"""The limit on trace(inv(phi)). Below it, every eigenvalue of phi exceeds 1e-4."""


@takes_search_options
def rotate(
    loadings: ArrayLike,
    criterion: str | Callable[..., Any] = "varimax",
    *,
    oblique: bool | None = None,
    params: Mapping[str, Any] | None = None,
    normalize: Normalize = None,
    maximize: bool = False,
    **options: Unpack[SearchOptions],
) -> RotationResult:
    """Rotate loadings A to L = A inv(T)', finding the T that is best by a criterion.

    Factors come back by falling variance, with positive column sums, wherever that leaves
    the criterion's value unchanged. The first start is the identity, and the others are
    random orthogonal matrices.

    Args:
        loadings: Variables by factors, from an orthogonal solution. A frame's labels are kept.
        criterion: A name from `jaxmajor.criteria`, or your own `f(L, **params)` written with
            `jax.numpy`.
        oblique: Whether factors may correlate. None means only if the criterion needs it.
        params: The criterion's parameters.
        normalize: "kaiser", "cureton-mulaik", or a weight for each row to be divided by.
            The criterion, and so `value` and any target, then apply to the weighted rows.
        maximize: Whether larger values of the criterion are better.

    Example:
        >>> import jaxmajor as jm
        >>> fit = jm.rotate(jm.datasets.box26(), "geomin", oblique=True)
        >>> round(fit.value, 6), fit.loadings.shape
        (3.27963, (26, 3))
    """
    A, labels = check_loadings("loadings", loadings)
    chosen = choose_criterion(criterion, oblique, params, A.shape)
    require_matching_options("loadings", loadings, params, options.get("starts"))
    weights, normalization = row_weights(A, normalize, variable_axes("loadings", loadings))
    task = rotation_task(chosen, A / weights, as_flag("maximize", maximize))

    def present(outcome: SearchOutcome) -> RotationResult:
        T = arranged_rotations(chosen, A, [outcome])
        found = rotations(
            A, T, labels, str(chosen), oblique=chosen.oblique, normalization=normalization
        )
        return rotation_result(outcome, found)

    return search(task, options, present)


def orthogonal_objective(criterion: Callable[[Array], Array], T: Array, A: Array) -> Array:
    return criterion(A @ T)


def oblique_objective(criterion: Callable[[Array], Array], T: Array, A: Array) -> Guarded:
    inverse = linalg.inverse(T)
    return Guarded(criterion(A @ inverse.T), collapsed=jnp.sum(inverse**2) > _COLLAPSE)


def rotation_task(criterion: Criterion, A: Floats, maximize: bool) -> Task:
    """The task for a matrix of weighted loadings, or for a stack of them."""
    m, stacked = A.shape[-1], A.ndim == 3
    objective = oblique_objective if criterion.oblique else orthogonal_objective
    function, data = criterion.of_loadings(), PerCase(A) if stacked else A

    def direct(T: Floats, case: int) -> float:
        assert isinstance(function, UserFunction)
        own = A[case] if stacked else A
        return function.directly(
            arranging.pattern(own, T[None])[0] if criterion.oblique else own @ T
        )

    return Task(
        objective=Partial(objective, function),
        manifold=Oblique(m, m) if criterion.oblique else Orthogonal(m),
        maximize=maximize,
        args=(data,),
        good_starts=np.eye(m)[None],
        random_starts=Orthogonal(m),
        symmetry=Symmetry.COLUMNS,
        kernels=kernels_for(criterion, data, maximize),
        direct=None if criterion.built_in else direct,
        weakness=_weakness(A),
    )


def _weakness(A: Floats) -> str:
    sizes = np.linalg.svd(A, compute_uv=False)
    ratio = np.min(sizes[..., -1] / sizes[..., 0])
    return (
        f"the loadings are nearly singular (their weakest direction is {ratio:.1g} of their "
        "strongest); extract fewer factors, or standardise the variables"
    ) * bool(ratio < _COLLAPSE**-0.5)


def arranged_rotations(criterion: Criterion, A: Floats, outcomes: list[SearchOutcome]) -> Floats:
    """The T of every optimum of every case, with factors in their usual order and sign."""
    T = np.concatenate([outcome.x for outcome in outcomes])
    if criterion.symmetric:
        return arranging.arrange(A, T, arranging.full_freedom(T.shape[-1]))
    arranged = arranging.arrange(A, T, arranging.find_freedom(outcomes[0]))
    # A criterion can be symmetric at a random point and yet not at its optimum.
    case = np.repeat(np.arange(len(outcomes)), [len(outcome.x) for outcome in outcomes])
    after, before = np.split(outcomes[0].values_at(np.vstack([arranged, T]), np.tile(case, 2)), 2)
    gaps = np.array([outcome.value_gap for outcome in outcomes])[case]
    same = np.abs(after - before) <= gaps + 1e-12 * np.abs(before)
    return np.where(same[:, None, None], arranged, T)
