"""How the work is laid out on the hardware: how many lanes, how long a block, how many threads."""

import dataclasses
import functools
import math
import os
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxmajor._jax import compiling
from jaxmajor._types import PyTree

_CPU_WIDTHS = {256: 128, 512: 64, 2048: 32, 4096: 16, 8192: 8}
"""The lanes for a footprint of up to so many entries, as measured in both precisions. More would
overflow the core's own cache, and under 32 vectorise poorly."""
_CPU_QUEUE_ENTRIES = 2**18
"""A longer queue would waste less in emptying the lanes, but cost a short job more to set up."""
_MOST_TO_ITERATE_TOGETHER = 1024
"""With a larger footprint, lanes that wait in an inner loop cost more than sharing it saves."""
_MOST_FOR_A_FEW_TOGETHER = 4096
"""With a larger footprint, only a long queue keeps enough lanes busy to beat a single one."""
_MOST_UNKNOWNS_TOGETHER = 28**2
"""With more, a sweep vectorises better along a column than across the lanes. With a quarter as
many, any step does so well that a few runs lose more by waiting for their slowest."""
_MOST_RUNS_SPLIT = 256
"""Up to here, compiling takes far longer than the calls that a fused loop would save."""
WIDEST_SPLIT = 104
"""The default 100 starts, in whole vector registers."""
_ACCELERATOR_SIZES = (256, 2), (1024, 2), (4096, 2), (16384, 2), (16384, 16)
"""Lanes, and the starts in a queue for each. They are few, so that other counts reuse them."""
_ARRAYS_PER_LANE = 64
"""A generous count of the arrays, each of the footprint's size, that are alive in a pass."""
_ASSUMED_MEMORY = 2**32
"""For an accelerator that does not say. If it has less, the first allocation narrows the loop."""


class Demand(NamedTuple):
    """What a solver and an objective together ask of the hardware."""

    unknowns: int
    case_entries: int
    """In a stack, those of one case's data."""
    footprint: int
    """The entries of the largest array of a pass."""
    factorises: bool
    """Whether the solver calls LAPACK."""
    scatters: bool
    """See `Survey`."""
    iterates: bool
    """Whether a step has an inner loop, in which every lane waits for the slowest."""
    long_steps: bool
    """Whether a step does the work of many gradients, as a sweep or Newton's step does."""
    separable: bool
    """Whether the solver does without the objective, and so can be compiled apart from it."""
    itemsize: int


@dataclasses.dataclass(frozen=True)
class Layout:
    devices: tuple[Any, ...]
    width: int
    """Lanes on each device."""
    capacity: int
    """Starts in each device's queue."""
    block_length: int
    plain: bool
    """Whether lanes are batched by `jax.vmap` alone."""
    split: bool = False
    """Whether the loop is `lanes.split`, and not `lanes.fused`."""
    is_small: bool = dataclasses.field(default=False, compare=False)
    """Whether it is for so few runs on a CPU that compiling is most of the wait."""
    effort: compiling.Effort = "full"
    on_accelerator: bool = False
    workers: int = dataclasses.field(default=1, compare=False)
    """Sets of lanes, each driven by a thread of its own."""

    @property
    def lanes(self) -> int:
        return self.width * self.workers * len(self.devices)

    def narrowed(self, factor: float) -> "Layout":
        """With that many times fewer lanes, or fewer still."""
        width = _power_of_two(self.width / factor, most=self.width)
        return dataclasses.replace(self, width=width, capacity=self.capacity * width // self.width)

    def deal(self, rows: Any, length: int = 0) -> Any:
        """Hand the rows of an array to the devices in turn, and pad each share with zeros."""
        devices = len(self.devices)
        padded = np.zeros(((length or self.capacity) * devices, *rows.shape[1:]), rows.dtype)
        padded[: len(rows)] = rows
        return padded.reshape(-1, devices, *rows.shape[1:]).swapaxes(0, 1)

    def place(self, tree: PyTree) -> PyTree:
        """Put each device's part of these arrays on it."""
        return _put(tree, compiling.sharding(self.devices, split=True))

    def collect(self, tree: PyTree) -> PyTree:
        """Every device's part as NumPy, on every process."""
        if not is_distributed(self.devices):
            return jax.tree.map(np.asarray, tree)
        from jax.experimental.multihost_utils import process_allgather

        return process_allgather(tree, tiled=True)


def lay_out(
    devices: tuple[Any, ...], demand: Demand, runs: int, *, plain: bool, stepwise: bool
) -> Layout:
    """With `stepwise` a block is one pass, so that the host can record each."""
    on_accelerator = compiling.is_accelerator(devices[0])
    layout = (_for_accelerator if on_accelerator else _for_cpu)(devices, demand, runs, plain)
    # Side by side, two of `jax.vmap`'s heavy batches of LAPACK calls can deadlock. The processes
    # of a cluster must make their calls in one order. And one pass is mostly Python.
    alone = plain or is_distributed(devices) or (stepwise and layout.width > 1)
    return dataclasses.replace(
        layout,
        workers=1 if alone else layout.workers,
        block_length=1 if stepwise else layout.block_length,
    )


def _for_accelerator(devices: tuple[Any, ...], demand: Demand, runs: int, plain: bool) -> Layout:
    """Two workers, so that one's queue is filled and read while the other's lanes run."""
    fits = (size for size in _ACCELERATOR_SIZES if math.prod(size) * len(devices) >= 2 * runs)
    width, depth = next(fits, _ACCELERATOR_SIZES[-1])
    # Drawing the starts needs a few arrays of their size besides the queue and the table.
    queued = depth * (8 * demand.unknowns + demand.case_entries)
    per_lane = demand.itemsize * (_ARRAYS_PER_LANE * demand.footprint + queued)
    width = _power_of_two(memory(devices) / 4 / per_lane, most=width)
    return Layout(
        devices, width, depth * width, block_length=16, plain=plain, on_accelerator=True, workers=2
    )


def _for_cpu(devices: tuple[Any, ...], demand: Demand, runs: int, plain: bool) -> Layout:
    one, few, footprint = len(devices) == 1, runs <= _MOST_RUNS_SPLIT, demand.footprint
    split = demand.separable and one and few
    layout = functools.partial(
        Layout,
        devices,
        plain=plain,
        split=split,
        is_small=one and few,
        workers=cores() if one else 1,
    )
    room = _CPU_QUEUE_ENTRIES / (demand.unknowns + demand.case_entries)
    most = _MOST_UNKNOWNS_TOGETHER / (1 if demand.long_steps else 4)
    large = (few or demand.long_steps) and demand.unknowns > most
    widest = _MOST_FOR_A_FEW_TOGETHER if few else max(_CPU_WIDTHS)
    widest = _MOST_TO_ITERATE_TOGETHER if demand.iterates else widest
    if large or footprint > widest:  # Such matrices fill a vector register by themselves.
        long_pass = demand.iterates or demand.long_steps or footprint > 2**17
        alone = layout(1, _power_of_two(room, most=8), 1 if long_pass else 2)
        if demand.long_steps or not few:
            return alone
        # With one lane, a call costs as much as a pass: in Python, or in mapping huge arrays anew.
        length = 4 if footprint > 2**20 and not demand.iterates else alone.block_length
        effort: Any = "full" if demand.scatters else "brisk"
        return dataclasses.replace(alone, split=False, effort=effort, block_length=length)
    width = next(lanes for most, lanes in _CPU_WIDTHS.items() if footprint <= most)
    if demand.factorises:  # LAPACK takes lanes one by one, so an idle one costs as much as any.
        width = 8
    if split:
        return layout(min(width, WIDEST_SPLIT), _MOST_RUNS_SPLIT, 2, effort="brisk")
    # To look for free lanes costs little beside a pass, unless the matrices are small.
    capacity = max(8 * width, _power_of_two(room, most=64 * width))
    return layout(width, capacity, 2 if footprint <= 256 or few else 1, effort="brisk")


class Uploads:
    """Copies of arrays on some devices. Each is sent once, however often it is asked for."""

    def __init__(self, devices: tuple[Any, ...]) -> None:
        self._sharding = compiling.sharding(devices)
        self._at_hand = not (compiling.is_accelerator(devices[0]) or is_distributed(devices))
        self._sent: dict[int, tuple[Any, Any]] = {}

    def __call__(self, tree: PyTree, *, for_many_calls: bool = False) -> PyTree:
        """A CPU copies a small array sooner in each of a few calls than by `device_put`."""
        least = 2**12 if self._at_hand and not for_many_calls else 0
        new = [a for a in jax.tree.leaves(tree) if a.size >= least and id(a) not in self._sent]
        if new:
            self._sent |= {
                id(a): (a, b) for a, b in zip(new, _put(new, self._sharding), strict=True)
            }
        return jax.tree.map(lambda leaf: self._sent.get(id(leaf), (leaf,))[-1], tree)


def _put(tree: PyTree, sharding: Any) -> PyTree:
    if sharding.is_fully_addressable:
        return jax.device_put(tree, sharding)
    # `device_put` would first have the processes compare their copies.
    return jax.tree.map(
        lambda a: jax.make_array_from_callback(a.shape, sharding, lambda index: a[index]), tree
    )


def is_distributed(devices: tuple[Any, ...]) -> bool:
    return len({device.process_index for device in devices}) > 1


def local_device(devices: tuple[Any, ...]) -> Any:
    return next(device for device in devices if device.process_index == jax.process_index())


def memory(devices: tuple[Any, ...]) -> int:
    """The bytes that JAX may use on each accelerator."""
    return int((local_device(devices).memory_stats() or {}).get("bytes_limit", _ASSUMED_MEMORY))


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _power_of_two(limit: float, most: int) -> int:
    return min(most, 1 << max(0, math.floor(math.log2(limit))))
