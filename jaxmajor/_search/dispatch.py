"""The host's side of the loop: keep every crew of lanes fed, and pass on what they finish."""

import time
from collections.abc import Iterator
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxmajor._jax import compiling
from jaxmajor._manifolds import Manifold
from jaxmajor._search import lanes, programs
from jaxmajor._search.lanes import Lanes, Orders, Queue, Shared
from jaxmajor._search.layout import Layout
from jaxmajor._search.run import IDLE
from jaxmajor._search.starts import Starts, random_points
from jaxmajor._types import Floats, Ints

_SECONDS_PER_SHIFT = 0.2
"""Compiled code cannot be interrupted, so each call is kept about this short."""


class Batch(NamedTuple):
    """Some runs, with values to minimise."""

    number: Ints
    """Positions in the `Starts`."""
    status: Ints
    steps: Ints
    value: Floats
    stationarity: Floats
    x: Floats
    latest: Floats
    """The value and stationarity after the last step, which need not have been the best."""

    def take(self, rows: Any) -> "Batch":
        return Batch(*(array[rows] for array in self))


def join(batches: list[Batch]) -> Batch:
    return Batch(*map(np.concatenate, zip(*batches, strict=True)))


class Job(NamedTuple):
    shared: Shared
    cases: tuple[Floats, ...]
    """For a stack of problems, the scale, the sign and the data of each."""
    starts: Starts
    stepwise: bool = False
    """Whether to report the runs in flight too, after every block."""


class _Crew(NamedTuple):
    lanes: Lanes
    numbers: Ints
    """The run in each lane, by device."""
    busy: bool


class _Shift(NamedTuple):
    """The outcome of one compiled call."""

    crew: _Crew
    batch: Batch
    untaken: Ints


class Dispatcher:
    """Runs jobs like `example` through the compiled loop, in the current precision."""

    def __init__(self, layout: Layout, source: Manifold, example: Job) -> None:
        self._layout, self._source = layout, source
        self._dtype = example.shared.problem.scale.dtype
        self.lanes = layout.width * layout.crews * len(layout.devices)
        self._seconds_per_block = _SECONDS_PER_SHIFT
        queue = self._queue(example, np.arange(0))
        self._work, lane_shapes = programs.work(layout, example.shared, queue)
        self._draw = programs.draw((layout, source), queue.x) if layout.accelerated else None
        blank = jax.tree.map(lambda shape: np.zeros(shape.shape, shape.dtype), lane_shapes)
        blank.runs.status[:] = IDLE
        self._idle = _Crew(layout.deal(blank), np.zeros(blank.runs.status.shape, np.int32), False)

    def run(self, job: Job) -> Iterator[Batch]:
        """Yield runs as they finish, in no fixed order. A batch may be empty."""
        layout = self._layout
        self._work.result()
        with compiling.own_settings(self._dtype):
            job = job._replace(shared=layout.share(job.shared))
        waiting: Ints = np.arange(len(job.starts.case), dtype=np.int32)
        # A few small matrices are done before a thread would have started.
        if len(waiting) <= layout.width * (2 if layout.effort == "brisk" else 1):
            return self._run_here(job, waiting)
        return self._run_in_threads(job, waiting)

    def _run_here(self, job: Job, waiting: Ints) -> Iterator[Batch]:
        crew, size = self._idle, self._layout.queue_length * len(self._layout.devices)
        while len(waiting) or crew.busy:
            portion, waiting = waiting[:size], waiting[size:]
            crew, batch, untaken = self._shift(job, crew, portion, drain=not len(waiting))
            waiting = _put_back(waiting, [untaken])
            yield batch

    def _run_in_threads(self, job: Job, waiting: Ints) -> Iterator[Batch]:
        layout = self._layout
        free = [self._idle] * layout.crews
        working: set[Future[_Shift]] = set()
        shifts: list[_Shift] = []
        with ThreadPoolExecutor(layout.crews) as pool:
            while True:
                portions, waiting = self._portion_out(waiting, len(free))
                working |= {
                    pool.submit(self._shift, job, crew, portion, drain=not len(waiting))
                    for crew, portion in zip(free, portions, strict=True)
                    if crew.busy or len(portion)
                }
                # Only now, so that the devices work while the caller keeps its books.
                yield from (shift.batch for shift in shifts)
                if not working:
                    return
                done, working = wait(working, return_when=FIRST_COMPLETED)
                shifts = [future.result() for future in done]
                free = [shift.crew for shift in shifts]
                waiting = _put_back(waiting, [shift.untaken for shift in shifts])

    def _portion_out(self, waiting: Ints, crews: int) -> tuple[list[Ints], Ints]:
        """Full queues while there is plenty, and then smaller ones, to finish together."""
        layout, devices = self._layout, len(self._layout.devices)
        even_share = -(-len(waiting) // (layout.crews * devices))
        size = devices * min(max(even_share, layout.width), layout.queue_length)
        return [waiting[i * size : (i + 1) * size] for i in range(crews)], waiting[crews * size :]

    def _shift(self, job: Job, crew: _Crew, portion: Ints, *, drain: bool) -> _Shift:
        layout, devices = self._layout, len(self._layout.devices)
        queue, real = self._queue(job, portion), self._dealt(np.ones(len(portion), bool))
        blocks = 1 if job.stepwise else max(1, _SECONDS_PER_SHIFT // self._seconds_per_block)
        orders = Orders(
            real.sum(1, np.int32), np.full(devices, blocks, np.int32), np.full(devices, drain)
        )
        began = time.perf_counter()
        with compiling.own_settings(self._dtype):
            own = crew.lanes, *layout.deal((queue, orders))
            new_lanes, account = self._work.result()(job.shared, own)
            log, rows, taken, blocks = layout.collect(account)
        self._seconds_per_block = (time.perf_counter() - began) / max(1, np.max(blocks))

        queued, status = self._dealt(portion), log[..., lanes.STATUS]
        numbers = np.hstack([crew.numbers, queued])
        reported = (status != IDLE) & (job.stepwise | (status >= 0))
        untaken = queued[real & (np.arange(layout.queue_length) >= taken[:, None])]
        crew = _Crew(new_lanes, np.take_along_axis(numbers, rows, axis=1), (status < 0).any())
        return _Shift(crew, self._read(numbers[reported], log[reported]), untaken)

    def _queue(self, job: Job, portion: Ints) -> Queue:
        starts = job.starts
        case = tuple(self._dealt(array[starts.case[portion]]) for array in job.cases)
        steps = np.zeros_like(portion) if starts.steps is None else starts.steps[portion]
        threshold = (
            np.zeros(len(portion)) if starts.threshold is None else starts.threshold[portion]
        )
        own = steps.astype(np.int32), threshold.astype(self._dtype)
        return Queue(case, self._points(starts, portion), *map(self._dealt, own))

    def _points(self, starts: Starts, portion: Ints) -> Any:
        index = starts.ordinal[portion]
        drawn = index >= len(starts.given)
        x = np.zeros((len(portion), *self._source.shape), self._dtype)
        x[~drawn] = starts.given[index[~drawn]]
        if not drawn.any():
            return self._dealt(x)
        if self._draw is None:
            x[drawn] = random_points(self._source, starts.streams(portion[drawn]))
            return self._dealt(x)
        with compiling.own_settings("float64"):
            own = tuple(map(self._dealt, (starts.streams(portion), x, drawn)))
            return self._draw.result()((), self._layout.deal(own))

    def _dealt(self, rows: Any) -> Any:
        """Deal rows to the devices in turn, and pad each device's queue with zeros."""
        devices, length = len(self._layout.devices), self._layout.queue_length
        padded = np.zeros((length * devices, *rows.shape[1:]), rows.dtype)
        padded[: len(rows)] = rows
        return padded.reshape(length, devices, *rows.shape[1:]).swapaxes(0, 1)

    def _read(self, numbers: Ints, entries: Floats) -> Batch:
        status, steps = entries[:, [lanes.STATUS, lanes.STEPS]].astype(np.int32).T
        value, v = entries[:, [lanes.VALUE, lanes.STATIONARITY]].astype(float).T
        x = entries[:, lanes.X].astype(float).reshape(-1, *self._source.shape)
        return Batch(numbers, status, steps, value, v, x, entries[:, lanes.LATEST].astype(float))


def _put_back(waiting: Ints, untaken: list[Ints]) -> Ints:
    return np.concatenate([*untaken, waiting]) if any(map(len, untaken)) else waiting
