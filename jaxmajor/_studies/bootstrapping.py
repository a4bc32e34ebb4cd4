"""The bootstrap of an extraction and its rotation."""

import dataclasses
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple, Self, Unpack

import numpy as np

from jaxmajor._inputs import correlations, labels
from jaxmajor._inputs.cases import Cases
from jaxmajor._inputs.checks import as_number
from jaxmajor._inputs.codes import MissingValues
from jaxmajor._inputs.correlations import Correlations, Kind, Missing
from jaxmajor._linalg import polar
from jaxmajor._messages import brief, counted, option
from jaxmajor._problems.extraction.extract import extracted
from jaxmajor._problems.extraction.methods import (
    Method,
    Model,
    choose_model,
    needs_inverse,
    unit_of,
)
from jaxmajor._problems.relabeling import Relabeling
from jaxmajor._problems.rotation.groups import pooled_metric, procrustes_turns, rotate_groups
from jaxmajor._problems.rotation.normalizing import Normalize
from jaxmajor._problems.rotation.uncertainty import Uncertain
from jaxmajor._search import SearchOptions, takes_search_options
from jaxmajor._studies.course import Arrays, Course, Part
from jaxmajor._studies.plans import Plan, choose_plan, rotate_by
from jaxmajor._studies.replicates import (
    TOLERATED_FAILURES,
    Budget,
    Unrotated,
    check_budget,
    extract_each,
    for_extraction,
    rotate_each,
)
from jaxmajor._types import ArrayLike, Bools, Floats, public_result, record

_LEAST_STARTS = 100
"""For the data themselves, whose solution every replicate is compared with."""
_REMEDIES = (
    "had a constant variable or singular correlations; drop any variable on which only a few cases "
    "differ, and if there are few cases for so many variables, use method='uls'",
    "had factors that are not identified; extract fewer",
    "had a rotation that collapsed or did not converge; extract fewer factors or use another "
    "criterion, and if you lowered {}, raise it",
)
"""For a replicate that fails at each stage."""


@public_result
@record
class Replicates:
    """A bootstrap's replicates along the first axis, aligned to its `fit`.

    Attributes:
        loadings: The rotated loadings, or NaN for a replicate that failed.
        phi: The factor correlations.
        uniquenesses: One less the communalities.
        failed: Whether the resampled correlations were singular, or a search gave no answer that
            can be trusted.
        heywood: Whether a uniqueness was at its lower bound.
        other_optimum: Whether the extraction or the rotation had a better optimum than the one
            reached from the solution of the data themselves.
    """

    loadings: Floats
    phi: Floats
    uniquenesses: Floats
    failed: Bools
    heywood: Bools
    other_optimum: Bools

    def __len__(self) -> int:
        return len(self.failed)

    def __repr__(self) -> str:
        return (
            f"{counted(len(self), 'replicate')}: {self.failed.sum():,} failed and are left out; "
            f"of the others, {self.heywood.sum():,} had Heywood cases and "
            f"{self.other_optimum.sum():,} went to another optimum"
        )


@public_result
@record
class Bootstrap(Uncertain):
    """The standard deviations of a rotation over resampled cases. Its intervals are percentiles.

    Attributes:
        extraction: The unrotated solution of the data themselves, or a dict of them by group.
        replicates: Every replicate's solution, and what happened to it.
    """

    extraction: Any
    replicates: Replicates

    def _method(self) -> str:
        return f"from {counted(int((~self.replicates.failed).sum()), 'bootstrap replicate')}"

    def _facts(self) -> list[str]:
        return ["The errors assume independent cases, but not normal ones", repr(self.replicates)]

    def _limits(self, tails: Floats) -> tuple[str, dict[str, Any]]:
        limits = _over_replicates(self.replicates, lambda X: np.quantile(X, tails, axis=0))
        return "percentile intervals", limits

    def _relabeled(self, change: Relabeling) -> Self:
        own = self.replicates
        loadings, phi = change.columns(own.loadings), change.both_axes(own.phi)
        replicates = dataclasses.replace(own, loadings=loadings, phi=phi)
        return dataclasses.replace(super()._relabeled(change), replicates=replicates)


@takes_search_options
def bootstrap(
    data: ArrayLike | Mapping[str, ArrayLike],
    factors: int,
    criterion: str | Callable[..., Any] = "varimax",
    *,
    replicates: int = 1000,
    method: Method = "ml",
    correlation: Kind = "pearson",
    missing: Missing = "listwise",
    missing_values: MissingValues = None,
    extraction_starts: int = 2,
    oblique: bool | None = None,
    blocks: Sequence[int] | None = None,
    params: Mapping[str, Any] | None = None,
    normalize: Normalize = None,
    maximize: bool = False,
    agreement: float | None = None,
    **options: Unpack[SearchOptions],
) -> Bootstrap:
    """Resample the cases, and extract, rotate and align the factors of every replicate.

    It needs neither normal data nor a smooth criterion. Each replicate keeps its own best
    optimum. After Ctrl-C, the `KeyboardInterrupt` has a `result` for those that had finished.

    Args:
        data: Cases by variables. Or a dict of them by group, which are resampled each on its
            own, and rotated together as by `rotate_groups`.
        factors: How many to extract.
        criterion: A name, "promax", or your own function.
        replicates: How many times to resample.
        extraction_starts: For each replicate: the solution of the data themselves, the usual
            start, and then random ones.
        agreement: For groups alone. None is 0.5.

    `method`, `correlation`, `missing` and `missing_values` are those of `extract`, and the others
    those of `rotate`. `starts` is the count for each replicate's rotation, and `seed` also fixes
    the resampling.

    Returns:
        Standard errors laid out as by `standard_errors`, with `intervals()` and `replicates`.

    Example:
        >>> import jaxmajor as jm
        >>> data = jm.datasets.holzinger9()
        >>> errors = jm.bootstrap(data, 3, "quartimin", replicates=50, starts=4)
        >>> errors.intervals().loadings.shape
        (2, 9, 3)

    Reference: Zhang, Preacher and Luo (2010), Multivariate Behavioral Research 45, 104-134.
    """
    checkpoint = options.pop("checkpoint", None)  # It is the study's, not one search's.
    budget = check_budget(replicates, extraction_starts, options)
    names, groups = _as_groups(data, method, correlation, missing, missing_values)
    p = len(groups[0].sample.variables)
    model = choose_model(method, factors, p)
    keywords: dict[str, Any] = {"criterion": criterion, "oblique": oblique, "params": params}
    keywords |= {"maximize": maximize, "blocks": blocks, "normalize": normalize}
    plan = _with_agreement(choose_plan(keywords, (p, model.factors)), agreement, bool(names))
    call = {"data": [group.cases.values for group in groups], "criterion": plan.identity()}
    call |= {"method": [model.method, groups[0].sample.kind], "factors": [model.factors]}
    parts = [(0, numbers) for numbers in budget.batches(p)]
    course = Course(budget, parts, checkpoint, call, lambda: [plan.witness()])
    if starts := budget.rotation.get("starts"):
        options = options | {"starts": max(starts, _LEAST_STARTS)}
    else:
        options.pop("starts", None)

    def summary() -> Bootstrap:
        count, fields = course.done[-1][1].stop, dataclasses.fields(Replicates)
        found = Replicates(**{field.name: course.state[field.name][:count] for field in fields})
        errors = _over_replicates(found, lambda X: X.std(axis=0, ddof=1))
        extraction = dict(zip(names, own, strict=True)) if names else own[0]
        return Bootstrap(**errors, fit=fit, extraction=extraction, replicates=found)

    fit: Any = None
    searched: Any
    try:
        own = [extracted(group.sample, model, for_extraction(options)) for group in groups]
        if names:
            del keywords["blocks"], keywords["normalize"]
            by_name, keywords["agreement"] = dict(zip(names, own, strict=True)), plan.agreement
            fit = searched = rotate_groups(by_name, **keywords, **options)
        else:
            fit, searched = rotate_by(own[0], keywords, options)
        course.run(_Resampling(budget, groups, own, model, plan, fit, searched).work, _fold)
    except KeyboardInterrupt as interrupt:
        usable = (
            fit and course.done and not _too_many_failures(course.state, course.done[-1][1].stop)
        )
        interrupt.result = summary() if usable else None  # type: ignore[attr-defined]
        raise
    return summary()


class _Group(NamedTuple):
    cases: Cases
    sample: Correlations


def _as_groups(
    data: Any, method: Any, correlation: Any, missing: Any, missing_values: Any
) -> tuple[list[str], list[_Group]]:
    """A single sample is one group, which has no name."""

    def group(name: str, given: ArrayLike) -> _Group:
        cases = correlations.usable_cases(name, given, missing, missing_values)
        sample = correlations.of_cases(name, cases, correlation, definite=needs_inverse(method))
        return _Group(cases, sample)

    if not isinstance(data, Mapping):
        return [], [group("data", data)]
    named = {f"data[{brief(name)}]": given for name, given in data.items()}
    groups = [group(*own) for own in named.items()]
    if len({len(own.sample.variables) for own in groups}) != 1 or len(groups) < 2:
        raise ValueError("a dict as data must hold two or more groups, with the same variables")
    labels.require_one_order([a for own in named.items() for a in labels.columns(*own)])
    return list(map(str, data)), groups


def _with_agreement(plan: Plan, agreement: Any, grouped: bool) -> Plan:
    if not grouped:
        if agreement is not None:
            raise ValueError("agreement is for groups; pass data as a dict of them, or drop it")
        return plan
    if plan.promax or plan.criterion.blocks or plan.normalize is not None:
        raise ValueError("groups are rotated together by a criterion, with no blocks or normalize")
    # With no agreement, nothing would tie the signs of one group's factors to another's.
    weight = as_number("agreement", 0.5 if agreement is None else agreement, 0, 1, above=True)
    return plan._replace(agreement=weight)


class _Resampling(NamedTuple):
    budget: Budget
    groups: list[_Group]
    extractions: list[Any]
    model: Model
    plan: Plan
    fit: Any
    searched: Any
    """The fit, or for promax its varimax step."""

    def work(self, part: Part) -> Arrays:
        """The fields of `Replicates`, and the `stage` at which each would have failed."""
        numbers = part[1]
        each = [self._extracted(g, numbers) for g in range(len(self.groups))]
        A, heywood, moved, usable = (np.stack(field, axis=1) for field in zip(*each, strict=True))
        stage = usable.all(axis=1) + np.isfinite(A).all(axis=(1, 2, 3)).astype(int)
        psi, first = 1 - np.sum(A**2, axis=-1), self.searched.rotation
        own = np.array([extraction.loadings for extraction in self.extractions])
        if len(self.groups) == 1:
            A, psi, own = A[:, 0], psi[:, 0], own[0]
        else:  # The starts of groups presume that they have been matched.
            A, own = A * self._metrics(numbers), own * np.sqrt(self.fit.variances)[..., None]
            turns = procrustes_turns(own)
            own, first = own @ turns, turns.mT @ first / np.linalg.norm(first, axis=1)[:, None]
        # Once turned towards the data's own loadings, a replicate can start from their rotation.
        A = A @ polar(np.nan_to_num(A).mT @ own)
        rotated = rotate_each(A, self.plan, self.budget.rotation, self.fit.loadings, first)
        psi[rotated.failed] = np.nan
        return {
            "loadings": rotated.loadings,
            "phi": rotated.phi,
            "uniquenesses": psi,
            "failed": rotated.failed,
            "stage": stage,
            "heywood": heywood.any(axis=1) & ~rotated.failed,
            "other_optimum": (moved.any(axis=1) | rotated.search.moved) & ~rotated.failed,
        }

    def _resampled(self, X: Any, g: int, numbers: range) -> Iterator[Any]:
        return (X[self.budget.generator(i, g).integers(len(X), size=len(X))] for i in numbers)

    def _extracted(self, g: int, numbers: range) -> Unrotated:
        cases, sample = self.groups[g]
        X, correlate_each = correlations.estimator(cases, sample.kind)
        first = self.model.start_at(self.extractions[g].uniquenesses, unit_of(sample.values))
        R = correlate_each(self._resampled(X, g, numbers))
        return extract_each(R, self.model, self.budget.extraction, first)

    def _metrics(self, numbers: range) -> Floats:
        """Each replicate pools its own standard deviations."""
        deviations = [
            [
                np.ma.masked_invalid(X).std(0, ddof=1).filled(np.nan)
                for X in self._resampled(group.cases.values, g, numbers)
            ]
            for g, group in enumerate(self.groups)
        ]
        with np.errstate(invalid="ignore"):
            return pooled_metric(np.stack(deviations, 1), [own.sample.n for own in self.groups])


def _fold(course: Course, part: Part, found: Arrays) -> Arrays:
    """It refuses as soon as too many have failed, whatever the rest would do."""
    state = {name: course.filled(name, part[1], rows) for name, rows in found.items()}
    if _too_many_failures(state, len(failed := state["failed"])):
        remedy = _REMEDIES[np.bincount(state["stage"][failed]).argmax()]
        raise ValueError(
            f"{failed.sum():,} of the first {part[1].stop:,} replicates failed, so the rest would "
            f"understate the errors. Most {remedy.format(option('max_steps'))}"
        )
    return state


def _too_many_failures(state: Arrays, count: int) -> bool:
    return bool(state["failed"][:count].mean() > TOLERATED_FAILURES)


def _over_replicates(replicates: Replicates, statistic: Callable[[Floats], Any]) -> dict[str, Any]:
    """It is NaN unless two or more have succeeded."""
    usable = ~replicates.failed
    arrays = {k: getattr(replicates, k)[usable] for k in ("loadings", "phi", "uniquenesses")}
    if usable.sum() < 2:
        arrays = {name: np.full((2, *X.shape[1:]), np.nan) for name, X in arrays.items()}
    return {name: statistic(X) for name, X in arrays.items()}
