"""The verdict on many runs from the Hessians of a few.

Runs of equal value are at one optimum, or at copies of it under the objective's symmetry, and
so share its curvatures. One of them is looked at, and the others are within v / curvature.
"""

import dataclasses

import numpy as np

from jaxmajor._runtime import OWN_RULE, RunBatch, Runner, Status
from jaxmajor._search import grouping
from jaxmajor._search.curvature import Findings, Kind, find, is_dear_to_examine, no_findings
from jaxmajor._search.stopping import Stopping
from jaxmajor._types import Bools, Floats, Ints


@dataclasses.dataclass(eq=False)
class JudgedRuns(Findings, RunBatch):
    """Runs, with what is known of the points that they have reached."""


def unjudged(batch: RunBatch) -> JudgedRuns:
    return JudgedRuns(**vars(batch), **vars(no_findings(len(batch))))


def judge(
    runner: Runner, runs: JudgedRuns, stopping: Stopping, most: int, *, abrupt: bool, interim: bool
) -> Bools:
    """Fill in the status and findings of paused runs, and say which could gain from more steps.

    With `abrupt`, a run that has stalled at a large gradient is on a kink, and needs no Hessian.
    With `interim`, one may take more steps instead of being examined, where that is cheaper.
    """
    status, v, scale = runs.status, runs.stationarity, runner.scales[runs.case]
    paused, by_own_rule = status == Status.CONVERGED, status == OWN_RULE
    sound = (status != Status.COLLAPSED) & (status != Status.NOT_FINITE)
    if stopping.distance:
        by_gradient = paused & (v <= stopping.atol) & (stopping.atol > 0)
        near = by_own_rule
        # Most runs at the step limit are plainly not there, and a Hessian may be dear.
        hopeful = (status != Status.OUT_OF_STEPS) | (v <= 1e-3 * (scale + abs(runs.value)))
        hopeful &= (status != Status.STALLED) | (not abrupt) | (v <= 1e-6 * scale)
        wanted = sound & hopeful & ~by_gradient & ~near
    else:
        by_gradient = paused | by_own_rule | (sound & (v <= stopping.threshold(scale)))
        near = wanted = np.zeros_like(paused)

    looked_at = by_gradient | near | wanted
    rows = np.s_[:] if looked_at.all() else looked_at
    slow = (status == Status.OUT_OF_STEPS) & is_dear_to_examine(runner)
    can_wait = interim & wanted & (paused | slow)
    runs[rows] = _findings(
        runner, runs[rows], stopping.distance, wanted[rows], can_wait[rows], most
    )
    runs.distance[near] = np.minimum(runs.distance[near], stopping.distance)
    converged = by_gradient | near | (wanted & (runs.distance <= stopping.distance))
    status[paused], status[converged] = Status.OUT_OF_STEPS, Status.CONVERGED
    _bound_errors(runner, runs, by_gradient)
    return sound & ~converged


def with_stalls_marked(runner: Runner, runs: JudgedRuns) -> JudgedRuns:
    """For an objective that may jump, the runs that have stalled are grouped as optima are."""
    scale = runner.scales[runs.case]
    values = np.sort(runs.value[np.isfinite(runs.value)])
    levels = np.count_nonzero(np.diff(values) > 1e-4 * np.abs(values).max(initial=0))
    if levels > 1 and not runs.stationarity.any() and not runs.steps.any():  # A staircase.
        runs.status[:] = Status.STALLED
    stalled = runs.status == Status.STALLED
    runs.kind[stalled], runs.distance[stalled] = Kind.STALLED, 0
    runs.value_error[stalled] = 1e-5 * (np.abs(runs.value) + scale)[stalled]
    return runs


def generous_value_error(runner: Runner, runs: RunBatch) -> Floats:
    """How far a run's value may be from its optimum's, going by the scale alone."""
    v, scale = runs.stationarity, runner.scales[runs.case]
    eps = max(float(np.finfo(runner.precision).eps), runner.narrowed)
    with np.errstate(all="ignore"):
        distance = np.fmin(500 * v / scale, 1)
    return np.asarray(v * distance + 5e-10 * scale + 32 * eps * (abs(runs.value) + scale))


def _bound_errors(runner: Runner, runs: JudgedRuns, by_gradient: Bools) -> None:
    """Set how far each run's matrix and value may be from those of its optimum."""
    v, scale = runs.stationarity, runner.scales[runs.case]
    guessed = by_gradient & ((runs.kind != Kind.STRICT) | np.isinf(runs.distance))
    with np.errstate(all="ignore"):
        runs.distance = np.where(guessed, np.where(v > 0, 100 * v / scale, 0), runs.distance)
        known = np.isfinite(runs.value_error) & ~guessed
        measured = runs.value_error + v * np.fmin(runs.distance, 1)
        measured += 32 * runner.narrowed * (np.abs(runs.value) + runs.curvature)
    runs.value_error = np.where(known, measured, generous_value_error(runner, runs))


def _findings(
    runner: Runner, runs: RunBatch, tolerance: float, wanted: Bools, can_wait: Bools, most: int
) -> Findings:
    """Each `wanted` run gets its distance, unless it `can_wait` and would need its own Hessian.

    The others need only their kind, and only at the `most` best values of each case.
    """
    findings = no_findings(len(runs))
    case, value, v = runs.case, runs.value, runs.stationarity
    near = np.where(wanted, tolerance, np.inf)

    def look_at(rows: Ints) -> Findings:
        return find(runner, runs.x[rows], case[rows], value[rows], near[rows])

    labels = grouping.split(case, value, generous_value_error(runner, runs))
    # The farthest stands for the others: a quartic valley passes for flat only from its floor.
    order = np.lexsort((-v, labels))
    chosen = order[np.diff(labels[order], prepend=-1) != 0]
    needed = (np.bincount(labels, wanted) > 0) | (grouping.ranks(case[chosen]) < most)
    shared = no_findings(len(chosen))
    shared[needed] = look_at(chosen[needed])

    members = np.flatnonzero(needed[labels])
    theirs, representative = shared[labels[members]], chosen[labels[members]]
    with np.errstate(all="ignore"):
        bound = np.where(v[members] > 0, v[members] / theirs.curvature, 0)
        slack = 2 * theirs.value_error + v[representative] ** 2 / theirs.curvature
    alike = ~(np.abs(value[members] - value[representative]) > slack)
    # Only a plain minimum gives a bound that is worth having when it fails.
    vouched = (theirs.distance <= tolerance) & (bound <= tolerance)
    itself = members == representative
    covered = itself | (alike & (theirs.plain | vouched | ~wanted[members]))
    helps = _more_steps_help(runs.status[members], theirs, v[representative])
    theirs.distance = np.where(itself & ~theirs.plain, theirs.distance, bound)
    findings[members[covered]] = theirs[covered]

    # The bound sets where a waiting run pauses next, but must not pass it as near enough.
    waiting = can_wait[members] & helps & ~covered
    findings.distance[members[waiting]] = np.maximum(bound[waiting], 2 * tolerance)
    if (rest := members[~covered & ~waiting]).size:
        rest = rest[np.lexsort((value[rest], case[rest]))]
        rest = rest[wanted[rest] | (grouping.ranks(case[rest]) < most)]
        findings[rest] = look_at(rest)
    return findings


def _more_steps_help(status: Ints, found: Findings, v: Floats) -> Bools:
    """Whether they are likely to spare each run a look of its own, given what was `found` at v.

    A paused run would go on to a smaller v, which says little of its distance in a quartic valley.
    Another may meet its solver's own rule, but along a flat valley the steps may never shrink.
    """
    with np.errstate(invalid="ignore"):
        v_tells = (found.curvature > 0) & (found.distance * found.curvature <= 100 * v)
    return np.where(status == Status.CONVERGED, v_tells, found.kind != Kind.FLAT)
