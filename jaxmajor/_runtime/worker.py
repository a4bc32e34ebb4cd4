"""The host's side of one set of lanes: fill a queue, call the loop, and read its log."""

import time
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxmajor._jax import compiling
from jaxmajor._runtime.lanes import CallLimits, LoopConstants, Queue
from jaxmajor._runtime.programs import Loop
from jaxmajor._runtime.sifting import Scalars, Sifted, unboxed
from jaxmajor._runtime.tables import BoxedRuns, Paused, RunBatch, Starts
from jaxmajor._types import Ints

_SECONDS_PER_CALL = 0.2
"""Compiled code cannot be interrupted, so each call is kept about this short."""


class Worker:
    """It knows a run by its row in `starts`. Runs stay in its lanes from call to call."""

    def __init__(
        self,
        loop: Loop,
        constants: LoopConstants,
        stacks: tuple[Any, ...],
        starts: Starts,
        sift: Callable[[Any], Sifted],
        moves: bool,
    ) -> None:
        """`moves` is False if the starts are only to be evaluated."""
        self._moves = moves
        self._loop, self.layout, self._sift = loop, loop.layout, sift
        self._constants, self._stacks, self._starts = constants, stacks, starts
        self._lanes: Any = None
        self._last_drawn: Any = None
        self._in_lanes = np.zeros((len(loop.layout.devices), loop.layout.width), int)
        self.in_flight = 0
        """How many of its runs have yet to pause."""

    @property
    def room(self) -> int:
        """The most runs that a call can take. One step fills only the free lanes."""
        if self.layout.stepwise:
            return self._in_lanes.size - self.in_flight
        return self.layout.queue_length * len(self.layout.devices)

    def call(self, rows: Ints, drain: bool) -> tuple[Paused, Ints]:
        """Offer it more runs. It returns those that have paused, and the rows that it left."""
        loop, layout, devices = self._loop, self.layout, len(self.layout.devices)
        queue, real = self._queue(rows), self._dealt(np.ones(len(rows), bool))
        passes = layout.block_length if self._moves or layout.accelerated else 1
        blocks = max(1, _SECONDS_PER_CALL // (passes * loop.pace.seconds_per_pass))
        blocks, drain = (1, True) if layout.stepwise else (blocks, drain)
        limits = CallLimits(
            real.sum(1, np.int32), np.full(devices, blocks, np.int32), np.full(devices, drain)
        )
        began = time.perf_counter()
        with compiling.own_settings(loop.dtype):
            before: Any = self._lanes or loop.call.idle_lanes()
            self._lanes, log = loop.call(self._constants, before, queue, limits)
            scalars, entries = self._sift(log.entries)
            positions, taken, blocks = layout.collect(log[1:])
        seconds = (time.perf_counter() - began) / (passes * max(1, blocks.max()))
        # A single pass is mostly the cost of the call, so it gives only an upper bound.
        if blocks.any() and (self._moves or seconds < loop.pace.seconds_per_pass):
            loop.pace.seconds_per_pass = seconds

        queued = self._dealt(rows)
        logged = np.hstack([self._in_lanes, queued])
        self._in_lanes = np.take_along_axis(logged, positions, axis=1)
        self.in_flight = int(np.count_nonzero(scalars.status < 0))
        untaken = queued[real & (np.arange(layout.queue_length) >= taken[:, None])]
        whole, starts = logged[unboxed(layout, scalars)], self._starts
        runs = RunBatch.from_log(
            starts.number[whole], starts.case[whole], entries, loop.source.shape
        )
        return Paused(runs, self._boxed(logged, scalars)), untaken

    def _queue(self, rows: Ints) -> Queue:
        starts = self._starts

        def column(values: Any, dtype: Any) -> Any:
            return self._dealt(np.broadcast_to(values, starts.case.shape)[rows], dtype)

        return Queue(
            case=tuple(self._dealt(stack[starts.case[rows]]) for stack in self._stacks),
            x=self._points(rows),
            steps=column(starts.steps, np.int32),
            threshold=column(starts.threshold, self._loop.dtype),
        )

    def _points(self, rows: Ints) -> Any:
        loop, starts = self._loop, self._starts
        drawn = starts.ordinal[rows] >= len(starts.given)
        if loop.draw is None or not drawn.any():
            return self._dealt(starts.points(loop.source, rows, loop.dtype))
        # Where no start is given, the last draw stands in for them, so nothing is sent.
        given = self._last_drawn
        if given is None or not drawn.all():
            x = np.zeros((len(rows), *loop.source.shape), loop.dtype)
            x[~drawn] = starts.points(loop.source, rows[~drawn])
            given = self._dealt(x)
        own = self._dealt(starts.streams(rows)), given, self._dealt(drawn)
        with compiling.own_settings("float64"):
            self._last_drawn = loop.draw.result()((), *self.layout.deal(own))
        return self._last_drawn

    def _dealt(self, array: Any, dtype: Any = None) -> Any:
        """Deal its rows to the devices in turn, and pad each device's queue with zeros."""
        devices, length = len(self.layout.devices), self.layout.queue_length
        padded = np.zeros((length * devices, *array.shape[1:]), dtype or array.dtype)
        padded[: len(array)] = array
        return padded.reshape(length, devices, *array.shape[1:]).swapaxes(0, 1)

    def _boxed(self, logged: Ints, scalars: Scalars) -> BoxedRuns:
        held = np.flatnonzero(scalars.box >= 0)
        _, steps, value, v, box = (column.ravel()[held] for column in scalars)
        number = self._starts.number[logged.ravel()[held]]
        return BoxedRuns(number, box, steps, np.asarray(value, float), np.asarray(v, float))
