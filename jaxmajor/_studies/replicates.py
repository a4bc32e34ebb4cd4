"""Extracting, rotating and aligning a batch of correlation matrices, for any study.

Each result has a row for every replicate, and NaN where the replicate has failed.
"""

import itertools
import re
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxmajor._inputs.checks import as_integer
from jaxmajor._manifolds import Euclidean
from jaxmajor._problems.extraction.iterating import with_a_leap
from jaxmajor._problems.extraction.methods import (
    Model,
    extraction_task,
    finished_in_float64,
    unit_of,
)
from jaxmajor._problems.rotation.matching import aligned
from jaxmajor._search import SearchOptions, Task, search_replicates
from jaxmajor._search.options import DEFAULTS, check_options
from jaxmajor._studies.plans import Plan
from jaxmajor._types import Bools, Floats

MAX_REPLICATES = 10_000_000
TOLERATED_FAILURES = 0.05
"""Those that fail are the extreme ones, so beyond this share the rest understate the spread."""
_MOST_RUNS, _MOST_ENTRIES, _MOST_MATRICES = 50_000, 2**21, 500
"""For one batch. They bound the memory, and what Ctrl-C can lose."""
_USUAL_STARTS = 100
_FOR_EXTRACTION = "seed", "dtype", "devices"
_WITHOUT_EFFECT = "seed", "devices", "progress", "max_optima"
"""On a study's result. The seed counts by its bits."""


class Searched(NamedTuple):
    x: Floats
    optima: Floats
    share_at_best: Floats
    starts: Floats
    moved: Bools
    """Whether the best optimum is another than the one that the first start reached."""


class Unrotated(NamedTuple):
    loadings: Floats
    heywood: Bools
    moved: Bools
    usable: Bools
    """Whether the method could take the correlations."""


class Rotations(NamedTuple):
    loadings: Floats
    phi: Floats
    congruence: Floats
    search: Searched

    @property
    def failed(self) -> Bools:
        return ~_finite(self.loadings)


class Budget(NamedTuple):
    """A study's checked options."""

    replicates: int
    key: int
    progress: bool | None
    extraction: SearchOptions
    rotation: SearchOptions
    machines: int
    """The processes that share the batches. Each searches its own on its own devices."""

    def batches(self, variables: int) -> list[range]:
        """The numbers of the replicates, in parts of one size, so that one program serves all."""
        starts: Any = self.rotation.get("starts", _USUAL_STARTS)
        size = max(1, min(_MOST_RUNS // starts, _MOST_ENTRIES // variables**2, _MOST_MATRICES))
        count = -(-self.replicates // size)
        ends = (i * self.replicates // count for i in range(count + 1))
        return list(itertools.starmap(range, itertools.pairwise(ends)))

    def identity(self) -> dict[str, Any]:
        """What a checkpoint knows it by. A solver's address does not outlast its process."""
        options = {
            k: re.sub(r" at 0x\w+", "", str(v)) for k, v in (DEFAULTS | self.rotation).items()
        }
        counts = {"replicates": self.replicates, "extraction_starts": self.extraction["starts"]}
        own = {name: value for name, value in options.items() if name not in _WITHOUT_EFFECT}
        return own | counts | {"seed": self.key}

    def generator(self, *numbers: int) -> np.random.Generator:
        """A replicate's data depend on the seed and its own numbers alone."""
        return np.random.default_rng([self.key, *numbers])


def check_budget(replicates: Any, extraction_starts: Any, options: SearchOptions) -> Budget:
    options = options.copy()
    if (starts := options.pop("starts", None)) is not None:
        options["starts"] = as_integer("starts", starts, 1)
    checked = check_options(options, Euclidean(1))
    if checked.history:
        raise ValueError("a study keeps no history of its searches; drop history=True")
    quiet: Any = {"progress": False, "max_optima": 1}
    if (machines := len({device.process_index for device in checked.devices})) > 1:
        quiet["devices"] = [d for d in checked.devices if d.process_index == jax.process_index()]
    few = as_integer("extraction_starts", extraction_starts, 1, _MOST_RUNS)
    return Budget(
        replicates=as_integer("replicates", replicates, 2, MAX_REPLICATES),
        key=checked.key,
        progress=checked.progress,
        extraction=finished_in_float64(for_extraction(options)) | quiet | {"starts": few},
        rotation=options | quiet,
        machines=machines,
    )


def for_extraction(options: SearchOptions) -> Any:
    """The other options are meant for the rotation."""
    return {name: value for name, value in options.items() if name in _FOR_EXTRACTION}


def extract_each(
    R: Floats, model: Model, options: SearchOptions, first: Floats | None = None
) -> Unrotated:
    """`first` is a start to try before the usual one."""
    sound: Any = _finite(R)
    if model.method == "ml":  # The others need no inverse.
        sound[sound] = np.linalg.eigvalsh(R[sound])[:, 0] > 1e-10
    p = R.shape[-1]
    psi, moved = np.where(sound[:, None], np.zeros(p), np.nan), np.zeros(len(R), bool)
    if model.method != "pca" and sound.any():
        unit = unit_of(R[sound])
        starts = np.array([*[first] * (first is not None), model.usual_start(p)])
        task = with_a_leap(extraction_task(model, R[sound], unit, starts), model, R[sound], unit)
        found = _search(task, options, unique=True)
        psi[sound], moved[sound] = model.uniquenesses(found.x, unit), found.moved
    fitted = _finite(psi)
    A = _spread(fitted, model.loadings(R[fitted], psi[fitted]))
    return Unrotated(A, np.asarray(model.heywood(psi).any(axis=1)), moved, sound)


def rotate_each(
    A: Floats, plan: Plan, options: SearchOptions, reference: Floats, first: Floats | None = None
) -> Rotations:
    """Aligned to `reference`. `first` is a start to try in place of the identity.

    With `first`, the reference is a solution of the same kind, so factors keep to their blocks.
    If the reference has more factors, those that have no partner are matched with zeros.
    """
    m, sound = A.shape[-1], _finite(A)
    sizes = np.linalg.svd(A[sound], compute_uv=False)
    sound[sound] = _for_all(sizes[..., -1] > 1e-6 * sizes[..., 0])
    none = np.zeros(0)
    found = Searched(np.zeros((0, *A.shape[1:-2], m, m)), none, none, none, none > 0)
    if sound.any():
        task = plan.task(A[sound])
        found = _search(task if first is None else replace(task, good_starts=first[None]), options)
    found = Searched(*(_spread(sound, column) for column in found))
    sound = _finite(found.x)
    L, phi = (_spread(sound, M) for M in plan.solution(A[sound], found.x[sound]))
    blocks = () if first is None else plan.criterion.blocks
    L, phi, congruence = _aligned(*padded(L, phi, reference.shape[-1]), reference, blocks)
    return Rotations(L, phi, congruence, found)


def _aligned(L: Floats, phi: Floats, reference: Floats, blocks: tuple[int, ...]) -> list[Floats]:
    """The loadings, Phi and congruences. Groups are aligned as one."""
    m, sound = L.shape[-1], _finite(L)
    R = _widened(reference, m).reshape(-1, m)
    _, order, signs, congruence = aligned(np.nan_to_num(L).reshape(len(L), -1, m), R, blocks)
    P = (np.eye(m)[order].mT * signs[:, None]).reshape(len(L), *(1,) * (L.ndim - 3), m, m)
    return [_spread(sound, M[sound]) for M in (L @ P, P.mT @ phi @ P, congruence)]


def padded(L: Floats, phi: Floats, factors: int) -> tuple[Floats, Floats]:
    """With at least so many factors. Those that are added have no loadings and no variance."""
    return _widened(L, factors), _widened(_widened(phi, factors).mT, factors)


def _widened(M: Floats, columns: int) -> Floats:
    return np.pad(M, [(0, 0)] * (M.ndim - 1) + [(0, max(0, columns - M.shape[-1]))])


def _search(task: Task, options: SearchOptions, *, unique: bool = False) -> Searched:
    """With `unique`, an optimum that is flat counts as a failure."""
    outcomes, failed = search_replicates(task, options)
    failed |= np.array([unique and outcome.kinds[:1] == ["flat"] for outcome in outcomes])
    reached = np.array([outcome.runs.optimum for outcome in outcomes]) == 0
    x, optima = np.array([o.x[0] for o in outcomes]), np.array([o.optima_found for o in outcomes])
    columns = x, optima, reached.mean(axis=1), np.full(len(x), reached.shape[1]), ~reached[:, 0]
    return Searched(*(_spread(~failed, column[~failed]) for column in columns))


def _finite(stack: Floats) -> Any:
    return _for_all(np.isfinite(stack))


def _for_all(holds: Any) -> Any:
    return holds.all(axis=tuple(range(1, holds.ndim)))


def _spread(sound: Bools, rows: Any) -> Any:
    """With NaN, or False, in the rows that are not sound."""
    whole = np.full((len(sound), *rows.shape[1:]), False if rows.dtype == bool else np.nan)
    whole[sound] = rows
    return whole
