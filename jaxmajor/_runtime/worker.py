"""The host's side of one set of lanes: fill a queue, call the loop, and read its log."""

import time
from typing import Any

import numpy as np

from jaxmajor._jax import compiling
from jaxmajor._manifolds.points import random_points
from jaxmajor._runtime import lanes
from jaxmajor._runtime.lanes import CallLimits, LoopConstants, Queue
from jaxmajor._runtime.passes import IDLE
from jaxmajor._runtime.programs import Loop
from jaxmajor._runtime.tables import RunBatch, Starts
from jaxmajor._types import Floats, Ints

_SECONDS_PER_CALL = 0.2
"""Compiled code cannot be interrupted, so each call is kept about this short."""


class Worker:
    """It knows a run by its row in `starts`. Runs stay in its lanes from call to call."""

    def __init__(
        self, loop: Loop, constants: LoopConstants, stacks: tuple[Any, ...], starts: Starts
    ) -> None:
        self._loop, self._layout = loop, loop.layout
        self._constants, self._stacks, self._starts = constants, stacks, starts
        self._lanes = loop.idle_lanes
        self._in_lanes = np.zeros((len(loop.layout.devices), loop.layout.width), int)
        self.busy = False
        """Whether any run is in flight."""

    def call(self, rows: Ints, drain: bool) -> tuple[RunBatch, Ints]:
        """Offer it more runs. It returns those that have paused, and the rows that it left."""
        loop, layout, devices = self._loop, self._layout, len(self._layout.devices)
        queue, real = self._queue(rows), self._dealt(np.ones(len(rows), bool))
        blocks = 1 if layout.stepwise else max(1, _SECONDS_PER_CALL // loop.seconds_per_block)
        limits = CallLimits(
            real.sum(1, np.int32), np.full(devices, blocks, np.int32), np.full(devices, drain)
        )
        began = time.perf_counter()
        with compiling.own_settings(loop.dtype):
            own = self._lanes, *layout.deal((queue, limits))
            self._lanes, log = loop.call.result()(self._constants, own)
            log = layout.collect(log)
        loop.seconds_per_block = (time.perf_counter() - began) / max(1, np.max(log.blocks))

        queued, status = self._dealt(rows), log.entries[..., lanes.STATUS]
        logged = np.hstack([self._in_lanes, queued])
        self._in_lanes = np.take_along_axis(logged, log.positions, axis=1)
        self.busy = bool((status < 0).any())
        reported = (status != IDLE) & (layout.stepwise | (status >= 0))
        untaken = queued[real & (np.arange(layout.queue_length) >= log.taken[:, None])]
        return self._read(logged[reported], log.entries[reported]), untaken

    def _queue(self, rows: Ints) -> Queue:
        starts = self._starts

        def column(values: Any, dtype: Any) -> Any:
            return self._dealt(np.broadcast_to(values, starts.case.shape)[rows].astype(dtype))

        return Queue(
            case=tuple(self._dealt(stack[starts.case[rows]]) for stack in self._stacks),
            x=self._points(rows),
            steps=column(starts.steps, np.int32),
            threshold=column(starts.threshold, self._loop.dtype),
        )

    def _points(self, rows: Ints) -> Any:
        loop, starts = self._loop, self._starts
        ordinal = starts.ordinal[rows]
        drawn = ordinal >= len(starts.given)
        x = np.zeros((len(rows), *loop.source.shape), loop.dtype)
        x[~drawn] = starts.given[ordinal[~drawn]]
        if not drawn.any():
            return self._dealt(x)
        if loop.draw is None:
            x[drawn] = random_points(loop.source, starts.streams(rows[drawn]))
            return self._dealt(x)
        with compiling.own_settings("float64"):
            own = tuple(map(self._dealt, (starts.streams(rows), x, drawn)))
            return loop.draw.result()((), self._layout.deal(own))

    def _dealt(self, array: Any) -> Any:
        """Deal its rows to the devices in turn, and pad each device's queue with zeros."""
        devices, length = len(self._layout.devices), self._layout.queue_length
        padded = np.zeros((length * devices, *array.shape[1:]), array.dtype)
        padded[: len(array)] = array
        return padded.reshape(length, devices, *array.shape[1:]).swapaxes(0, 1)

    def _read(self, rows: Ints, entries: Floats) -> RunBatch:
        return RunBatch(
            number=self._starts.number[rows],
            case=self._starts.case[rows],
            status=entries[:, lanes.STATUS].astype(np.int8),
            steps=entries[:, lanes.STEPS].astype(np.int32),
            value=entries[:, lanes.VALUE].astype(float),
            stationarity=entries[:, lanes.STATIONARITY].astype(float),
            x=entries[:, lanes.X].astype(float).reshape(-1, *self._loop.source.shape),
            latest=entries[:, lanes.LATEST].astype(float),
        )
