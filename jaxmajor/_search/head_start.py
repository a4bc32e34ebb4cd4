"""Taking the early steps of a large search in float32, where a CPU is about twice as fast.

This only moves the starts. Every run then goes on in float64, which alone stops and judges it.
"""

import math
import warnings
from collections.abc import Iterator

import numpy as np

from jaxmajor._jax.kinks import KINKS
from jaxmajor._manifolds.points import random_points, tidied
from jaxmajor._runtime import Limits, RunBatch, Runner, Starts, Status
from jaxmajor._search.options import Options
from jaxmajor._search.task import Task
from jaxmajor._types import Floats
from jaxmajor.solvers import Solver

_LEAST_WORK = 2**19
"""Runs times the entries of the largest array. Less would never repay the second program."""
_RTOL, _FLOOR = 1e-6, 8 * float(np.finfo(np.float32).eps)
"""About as far as float32 gets, as a share of the scale and of the gradient's norm."""
_SHORTEST = 2 * float(np.finfo(np.float32).eps)
"""A move that is lost in rounding. On a rugged function, runs come to it well above the floor."""
_ENTRIES_AT_ONCE = 2**17
"""So that some runs finish early, for the progress bar and for Ctrl-C."""


class HeadStart:
    def __init__(self, task: Task, solver: Solver, rough: Runner, exact: Runner) -> None:
        self._solver, self._rough, self._exact = solver, rough, exact
        self._source = task.random_starts or task.manifold

    def is_faithful(self, exact: RunBatch) -> bool:
        """Whether float32 agrees with what the exact runner found when it was calibrated."""
        self._rough.assume(self._exact.scales, self._exact.units)
        rough = self._rough.evaluate(exact.x, exact.case)
        errors = np.abs([rough.value - exact.value, rough.stationarity - exact.stationarity])
        return bool(np.all(errors <= 1e-4 * self._exact.scales[exact.case]))

    def advanced(self, starts: Starts, threshold: Floats, last_step: int) -> Iterator[Starts]:
        """The same runs in parts, each from where float32 took it. `threshold` is for each case."""
        size = max(_ENTRIES_AT_ONCE // math.prod(self._source.shape), 8 * self._rough.lanes)
        threshold = np.maximum(threshold, _RTOL * self._exact.scales)
        for rows in np.array_split(np.arange(len(starts.case)), -(-len(starts.case) // size)):
            number, case, ordinal = (column[rows] for column in starts[:3])
            part = Starts(number, case, ordinal, *starts[3:5], threshold=threshold[case])
            limits = Limits(_FLOOR, 0.0, last_step, abrupt=1e-4, shortest=_SHORTEST)
            runs = self._rough.run_in_order(self._solver, part, limits)
            # Float32 may be to blame for a failure, so such a run begins again.
            failed = (runs.status == Status.COLLAPSED) | (runs.status == Status.NOT_FINITE)
            if failed.any():
                runs.x[failed], runs.steps[failed] = self._first_points(part, failed), 0
            yield runs.restarts(tidied(self._exact.manifold, runs.x))

    def _first_points(self, starts: Starts, chosen: np.ndarray) -> Floats:
        x = random_points(self._source, starts.streams(np.flatnonzero(chosen)))
        given = starts.ordinal[chosen] < len(starts.given)
        x[given] = starts.given[starts.ordinal[chosen][given]]
        return x


def head_start(
    task: Task, options: Options, solver: Solver, exact: Runner, runs: int
) -> HeadStart | None:
    """None if it would not pay, or if the user has asked for something more particular."""
    particular = options.solver is not None or options.plain or options.history
    particular |= options.dtype != "float64" or isinstance(options.starts, np.ndarray)
    # LAPACK is hardly faster in float32 on small matrices.
    pays = exact.is_one_cpu_program and not exact.factorises
    pays &= runs * exact.footprint >= _LEAST_WORK
    if particular or not pays or not exact.is_separable or exact.operations & KINKS:
        return None
    try:
        with warnings.catch_warnings(action="error"):
            rough = Runner(
                task.minimization,
                solver,
                runs=runs,
                random_starts=task.random_starts or task.manifold,
                precision="float32",
                devices=options.devices,
                plain=False,
                stepwise=False,
                watched=exact.operations,
            )
    except Exception:  # The objective has been traced in float64, so it must insist on that.
        return None
    return HeadStart(task, solver, rough, exact)
