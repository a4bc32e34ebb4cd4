"""Keeping every worker fed until all the runs have paused."""

import functools
import os
from collections.abc import Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait

import numpy as np

from jaxmajor._runtime.layout import Layout
from jaxmajor._runtime.relay import Relay
from jaxmajor._runtime.tables import Paused
from jaxmajor._runtime.worker import Worker
from jaxmajor._types import Ints

_MOST_THREADS = 4096


def dispatch(workers: Sequence[Worker | Relay], rows: Ints) -> Iterator[Paused]:
    """Yield these rows of the starts as they pause, in no fixed order. A batch may be empty."""
    layout = workers[0].layout
    if len(rows) <= layout.width or (layout.stepwise and len(workers) == 1):
        return _in_this_thread(workers[0], rows)
    return _in_threads(layout, workers, rows)


def _in_this_thread(worker: Worker | Relay, waiting: Ints) -> Iterator[Paused]:
    while len(waiting) or worker.in_flight:
        rows, waiting = np.split(waiting, [worker.room])
        batch, untaken = worker.call(rows, drain=not len(waiting))
        waiting = _put_back(waiting, [untaken])
        yield batch


def _in_threads(layout: Layout, free: Sequence[Worker | Relay], waiting: Ints) -> Iterator[Paused]:
    calls: dict[Future[tuple[Paused, Ints]], Worker | Relay] = {}
    batches: list[Paused] = []
    pool = _threads(os.getpid())
    try:
        while True:
            share = _share(layout, len(waiting))
            *offers, waiting = np.split(waiting, np.cumsum([min(share, w.room) for w in free]))
            for worker, rows in zip(free, offers, strict=True):
                if len(rows) or worker.in_flight:
                    calls[pool.submit(worker.call, rows, drain=not len(waiting))] = worker
            # Only now, so that the devices work while the caller keeps its books.
            yield from batches
            if not calls:
                return
            done = wait(calls, return_when=FIRST_COMPLETED).done
            free, batches = [calls.pop(call) for call in done], [call.result()[0] for call in done]
            waiting = _put_back(waiting, [call.result()[1] for call in done])
    finally:
        wait(calls)


@functools.cache
def _threads(_process: int) -> ThreadPoolExecutor:
    """They are kept, since to start them costs a tenth of a small search. A fork gets its own.

    One is added only when none is idle, so searches side by side never wait for each other.
    """
    return ThreadPoolExecutor(_MOST_THREADS, "jaxmajor")


def _share(layout: Layout, waiting: int) -> int:
    """The most to offer one worker. It falls towards the end, so that all finish together.

    Smaller shares would suit unequal cores, but their extra calls cost more than that gains.
    """
    devices = len(layout.devices)
    return devices * max(-(-waiting // (layout.workers * devices)), layout.width // 2)


def _put_back(waiting: Ints, untaken: list[Ints]) -> Ints:
    return np.concatenate([*untaken, waiting]) if any(map(len, untaken)) else waiting
