"""Finishing in float64 the runs that float32 began."""

from typing import Any

import numpy as np

from jaxmajor._search import grouping
from jaxmajor._search.curvature import Shape
from jaxmajor._search.finishing import Finisher
from jaxmajor._search.nudging import finish
from jaxmajor._search.run import Status
from jaxmajor._search.task import Symmetry


def finish_in_float64(finisher: Finisher, rough: Any, symmetry: Symmetry) -> Any:
    """Of the runs whose matrices are plainly at one optimum, one goes on for all."""
    rough["value_error"] = finisher.engine.generous_value_error(rough)
    sound = ~np.isin(rough["status"], [Status.COLLAPSED, Status.NOT_FINITE])
    if sound.any():
        rough[sound] = _in_groups(finisher, rough[sound], symmetry)
    return rough


def _in_groups(finisher: Finisher, rough: Any, symmetry: Symmetry) -> Any:
    def resume(runs: Any) -> Any:
        return finish(finisher, finisher.restarted(runs, runs["x"], finisher.trail))

    fingerprints = grouping.fingerprints(symmetry, rough["x"])
    converged = (rough["status"] == Status.CONVERGED) & bool(fingerprints.shape[1])
    labels = np.where(converged, rough["case"], -1 - np.arange(len(rough)))
    for mark in np.where(converged, fingerprints.T, 0):
        labels = grouping.split(labels, mark, np.full(len(rough), 1e-3))
    _, firsts, labels = np.unique(labels, return_index=True, return_inverse=True)
    runs = resume(rough[firsts])[labels]

    leader = rough[firsts[labels]]
    stayed = np.abs(runs["x"] - leader["x"]).reshape(len(runs), -1).max(axis=1) <= 1e-2
    close = rough["stationarity"] <= 1e-2 * runs["curvature"]
    follows = (
        stayed & close & (runs["status"] == Status.CONVERGED) & (runs["shape"] == Shape.STRICT)
    )
    apart = ~follows & (runs["number"] != rough["number"])
    runs["number"] = rough["number"]
    runs["steps"] = np.minimum(runs["steps"] + rough["steps"] - leader["steps"], finisher.max_steps)
    if apart.any():
        runs[apart] = resume(rough[apart])
    return runs
