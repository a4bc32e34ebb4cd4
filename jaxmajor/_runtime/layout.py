"""How the work is laid out on the hardware: which devices, how many lanes, how long a block."""

import dataclasses
import functools
import math
import os
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxmajor._jax import compiling
from jaxmajor._types import PyTree

_CPU_CACHE_ENTRIES = 2**15
"""The lanes of one array fill about 256 kB, so that a pass stays in the core's own cache."""
_ARRAYS_PER_LANE = 64
"""A generous count of the arrays, each of the footprint's size, that are alive in a pass."""


@dataclasses.dataclass(frozen=True)
class Layout:
    devices: tuple[Any, ...]
    width: int
    """Lanes on each device."""
    queue_length: int
    block_length: int
    accelerated: bool = False
    effort: compiling.Effort = "full"
    plain: bool = False
    """Whether lanes are batched by `jax.vmap` alone."""
    stepwise: bool = False
    """Whether every call takes one step, and reports the runs in flight too."""
    workers: int = dataclasses.field(default=1, compare=False)
    """Sets of lanes, each driven from a thread of its own."""

    @property
    def platform(self) -> str:
        return str(self.devices[0].platform)

    @property
    def lanes(self) -> int:
        return self.width * self.workers * len(self.devices)

    def restricted(self, *, plain: bool, stepwise: bool) -> "Layout":
        # Side by side, two of `jax.vmap`'s heavy batches of LAPACK calls can deadlock.
        workers, block_length = 1 if plain else self.workers, 1 if stepwise else self.block_length
        return dataclasses.replace(
            self, plain=plain, stepwise=stepwise, workers=workers, block_length=block_length
        )

    @functools.cached_property
    def _mesh(self) -> Mesh:
        return Mesh(np.array(self.devices), ("starts",))

    @functools.cached_property
    def _distributed(self) -> bool:
        return len({device.process_index for device in self.devices}) > 1

    def spread(self, function: Callable[..., PyTree]) -> Any:
        """Jit `function(shared, own)` on every device. `own` and the result gain a device axis."""

        def on_one_device(shared: PyTree, own: PyTree) -> PyTree:
            result = function(shared, jax.tree.map(lambda a: a[0], own))
            return jax.tree.map(lambda a: a[None], result)

        specs = PartitionSpec(), PartitionSpec("starts")
        shardings = tuple(NamedSharding(self._mesh, spec) for spec in specs)
        if len(self.devices) == 1:
            return compiling.jit(on_one_device, shardings)
        mapped = jax.shard_map(
            on_one_device, mesh=self._mesh, in_specs=specs, out_specs=specs[1], check_vma=False
        )
        return compiling.jit(mapped, shardings)

    def share(self, tree: PyTree) -> PyTree:
        """Copy to every device, once for the whole search."""
        sharding = NamedSharding(self._mesh, PartitionSpec())
        if self._distributed:
            return jax.tree.map(functools.partial(_global_array, sharding), tree)
        # On a CPU a call reads NumPy's memory where it lies.
        return tree if self.platform == "cpu" else jax.device_put(tree, sharding)

    def deal(self, tree: PyTree) -> PyTree:
        """Ready arrays with a device axis for a call. Within one process the call does it."""
        if not self._distributed:
            return tree
        sharding = NamedSharding(self._mesh, PartitionSpec("starts"))
        return jax.tree.map(functools.partial(_global_array, sharding), tree)

    def collect(self, tree: PyTree) -> PyTree:
        """Every device's part as NumPy, on every process."""
        if not self._distributed:
            return jax.tree.map(np.asarray, tree)
        from jax.experimental.multihost_utils import process_allgather

        return process_allgather(tree, tiled=True)


def _global_array(sharding: NamedSharding, array: Any) -> Any:
    if isinstance(array, jax.Array) and not array.is_fully_addressable:
        return array
    return jax.make_array_from_callback(array.shape, sharding, lambda index: array[index])


def lay_out(devices: tuple[Any, ...], unknowns: int, footprint: int, factorises: bool) -> Layout:
    """A layout that depends on the problem's size alone, so other counts of starts reuse it.

    `footprint` counts the entries of the largest array of a pass, and `factorises` says whether
    the solver calls LAPACK.
    """
    if is_accelerator(devices[0]):
        memory = (local_device(devices).memory_stats() or {}).get("bytes_limit", 2**26)
        width = _power_of_two(memory / 2 / (8 * _ARRAYS_PER_LANE * footprint), most=2**14)
        return Layout(devices, width, queue_length=2 * width, block_length=16, accelerated=True)
    workers = cores() if len(devices) == 1 else 1
    if footprint > _CPU_CACHE_ENTRIES // 4:
        # Such matrices fill a vector register by themselves.
        queue_length = max(2, _power_of_two(2**17 / unknowns, most=32))
        return Layout(devices, 1, queue_length, block_length=2, workers=workers)
    # LAPACK takes lanes one by one, so an idle lane would cost as much as a busy one.
    width = max(8, _power_of_two(_CPU_CACHE_ENTRIES / footprint, most=8 if factorises else 64))
    effort: compiling.Effort = "brisk" if footprint <= 256 or factorises else "full"
    return Layout(devices, width, 8 * width, block_length=4, effort=effort, workers=workers)


def local_device(devices: tuple[Any, ...]) -> Any:
    return next(device for device in devices if device.process_index == jax.process_index())


def is_accelerator(device: Any) -> bool:
    return bool(device.platform != "cpu")


def _power_of_two(limit: float, most: int) -> int:
    return min(most, 1 << max(0, math.floor(math.log2(limit))))


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
