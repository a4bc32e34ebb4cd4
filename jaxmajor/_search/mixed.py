"""Finishing in float64 the runs that float32 began."""

import numpy as np

from jaxmajor._runtime import Status, Trail
from jaxmajor._search import grouping
from jaxmajor._search.curvature import Kind
from jaxmajor._search.finishing import Finisher
from jaxmajor._search.grouping import Fingerprint
from jaxmajor._search.judging import JudgedRuns, generous_value_error
from jaxmajor._search.nudging import finish
from jaxmajor._types import Floats, Ints


def finish_in_float64(
    finisher: Finisher, rough: JudgedRuns, fingerprint: Fingerprint, trail: Trail
) -> JudgedRuns:
    """Of the runs that are plainly at one optimum, one goes on for all."""
    rough.value_error = generous_value_error(finisher.runner, rough)
    sound = (rough.status != Status.COLLAPSED) & (rough.status != Status.NOT_FINITE)
    if sound.any():
        labels = _alike(rough[sound], fingerprint, finisher.runner.scales)
        rough[sound] = _in_groups(finisher, rough[sound], labels, trail)
    return rough


def _alike(rough: JudgedRuns, fingerprint: Fingerprint, scales: Floats) -> Ints:
    fingerprints = fingerprint(rough.x)
    converged = (rough.status == Status.CONVERGED) & bool(fingerprints.shape[1])
    labels = np.where(converged, rough.case, -1 - np.arange(len(rough)))
    labels = grouping.split(labels, rough.value, 1e-5 * (abs(rough.value) + scales[rough.case]))
    for measure in np.where(converged, fingerprints.T, 0):
        labels = grouping.split(labels, measure, np.full(len(rough), 1e-3))
    return labels


def _in_groups(finisher: Finisher, rough: JudgedRuns, labels: Ints, trail: Trail) -> JudgedRuns:
    def resume(runs: JudgedRuns) -> JudgedRuns:
        return finish(finisher, finisher.restarted(runs, runs.x, trail), trail)

    firsts = np.unique(labels, return_index=True)[1]
    runs, representative = resume(rough[firsts])[labels], rough[firsts[labels]]
    moved = np.abs((runs.x - representative.x) / finisher.lengths).reshape(len(runs), -1)
    close = rough.stationarity <= 1e-2 * finisher.lengths.min() * runs.curvature
    strict = (runs.status == Status.CONVERGED) & (runs.kind == Kind.STRICT)
    apart = ~(strict & close & (moved.max(axis=1) <= 1e-2)) & (runs.number != rough.number)
    steps = runs.steps + rough.steps - representative.steps
    runs.number, runs.steps = rough.number, np.minimum(steps, finisher.stopping.max_steps)
    if apart.any():
        runs[apart] = resume(rough[apart])
    return runs
