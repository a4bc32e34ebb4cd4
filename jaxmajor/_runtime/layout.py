"""How the work is laid out on the hardware: which devices, how many lanes, how long a block."""

import dataclasses
import functools
import math
import os
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxmajor._jax import compiling
from jaxmajor._tuning import tuned
from jaxmajor._types import PyTree

_CPU_WIDTHS = {256: 128, 512: 64, 2048: 32, 4096: 16, 8192: 8}
"""The lanes for a footprint of up to so many entries, as measured in both precisions. More would
overflow the core's own cache, and under 32 vectorise poorly."""
_MOST_TO_ITERATE_TOGETHER = 1024
"""With a larger footprint, lanes that wait in an inner loop cost more than sharing it saves."""
_MOST_TO_SWEEP_TOGETHER = 28**2
"""With more unknowns, a sweep vectorises better along a column than across the lanes."""
_ARRAYS_PER_LANE = 64
"""A generous count of the arrays, each of the footprint's size, that are alive in a pass."""
_ACCELERATOR_WIDTHS = 256, 1024, 4096, 16384
_ASSUMED_MEMORY = 2**32
"""For an accelerator that does not say. If it has less, the first allocation narrows the loop."""
_MOST_RUNS_BY_TURNS = 256
_WIDEST_BY_TURNS = 104
"""The default 100 starts, in whole vector registers."""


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
    by_turns: bool = False
    """Whether the objective and the solver are separate programs, as in `turns`."""
    workers: int = dataclasses.field(default=1, compare=False)
    """Sets of lanes, each driven from a thread of its own."""

    @property
    def platform(self) -> str:
        return str(self.devices[0].platform)

    @property
    def lanes(self) -> int:
        return self.width * self.workers * len(self.devices)

    @property
    def memory(self) -> int:
        """The bytes that JAX may use on each accelerator."""
        return _memory(self.devices)

    def narrowed(self, factor: float) -> "Layout":
        """With that many times fewer lanes, or fewer still."""
        width = _power_of_two(self.width / factor, most=self.width)
        return dataclasses.replace(
            self, width=width, queue_length=self.queue_length * width // self.width
        )

    def restricted(self, *, plain: bool, stepwise: bool) -> "Layout":
        # Side by side, two of `jax.vmap`'s heavy batches of LAPACK calls can deadlock. And one step
        # of small matrices is mostly Python, for which threads would only wait on each other.
        workers = 1 if plain or (stepwise and self.width > 1) else self.workers
        block_length = 1 if stepwise else self.block_length
        return dataclasses.replace(
            self, plain=plain, stepwise=stepwise, workers=workers, block_length=block_length
        )

    @functools.cached_property
    def _mesh(self) -> Mesh:
        return Mesh(np.array(self.devices), ("starts",))

    @functools.cached_property
    def distributed(self) -> bool:
        return len({device.process_index for device in self.devices}) > 1

    def compiled(
        self,
        function: Callable[..., PyTree],
        args: tuple[PyTree, ...],
        effort: compiling.Effort,
        *,
        donated: bool = False,
    ) -> compiling.Program:
        """`jitted`, compiling in the background for arguments shaped like `args`."""
        jitted = self.jitted(function, len(args), donated=donated)
        return compiling.in_background(self.platform, jitted, args, effort)

    def jitted(self, function: Callable[..., PyTree], arity: int, *, donated: bool = False) -> Any:
        """`function(shared, *own)` on every device. Each of `own` and the result has a device axis.

        With `donated`, the result may take the memory of the first of `own`.
        """

        def on_one_device(shared: PyTree, *own: PyTree) -> PyTree:
            with tuned(accelerated=self.accelerated):
                result = function(shared, *jax.tree.map(lambda a: a[0], own))
            return jax.tree.map(lambda a: a[None], result)

        each = PartitionSpec("starts")
        specs = PartitionSpec(), *[each] * (arity - 1)
        mapped = jax.shard_map(
            on_one_device, mesh=self._mesh, in_specs=specs, out_specs=each, check_vma=False
        )
        return compiling.jit(
            on_one_device if len(self.devices) == 1 else mapped,
            in_shardings=tuple(NamedSharding(self._mesh, spec) for spec in specs),
            out_shardings=NamedSharding(self._mesh, each),
            donate_argnums=(1,) * donated,
        )

    def share(self, tree: PyTree) -> PyTree:
        """Copy to every device, once for the whole search."""
        if self.platform == "cpu" and not self.distributed:
            return tree  # A call reads NumPy's memory where it lies.
        sharding = NamedSharding(self._mesh, PartitionSpec())
        if self.distributed:
            return jax.tree.map(functools.partial(_global_array, sharding), tree)
        return jax.device_put(tree, sharding)

    def deal(self, tree: PyTree) -> PyTree:
        """Ready arrays with a device axis for a call. Within one process the call does it."""
        return self.place(tree) if self.distributed else tree

    def place(self, tree: PyTree) -> PyTree:
        """Put each device's part of these arrays on it."""
        sharding = NamedSharding(self._mesh, PartitionSpec("starts"))
        return jax.tree.map(functools.partial(_global_array, sharding), tree)

    def collect(self, tree: PyTree) -> PyTree:
        """Every device's part as NumPy, on every process."""
        if not self.distributed:
            return jax.tree.map(np.asarray, tree)
        from jax.experimental.multihost_utils import process_allgather

        return process_allgather(tree, tiled=True)


def _global_array(sharding: NamedSharding, array: Any) -> Any:
    if isinstance(array, jax.Array) and not array.is_fully_addressable:
        return array
    return jax.make_array_from_callback(array.shape, sharding, lambda index: array[index])


class Demand(NamedTuple):
    """What a solver and an objective together ask of the hardware."""

    unknowns: int
    footprint: int
    """The entries of the largest array of a pass."""
    factorises: bool
    """Whether the solver calls LAPACK."""
    iterates: bool
    """Whether a step has an inner loop, in which every lane waits for the slowest."""
    sweeps: bool
    """Whether a step turns every pair of columns."""
    separable: bool
    """Whether the solver can be compiled apart from the objective."""
    itemsize: int


def lay_out(devices: tuple[Any, ...], demand: Demand, runs: int) -> Layout:
    """One of a few layouts for each size of problem, so that other counts of runs reuse it."""
    unknowns, footprint, factorises, iterates, sweeps, separable, itemsize = demand
    if is_accelerator(devices[0]):
        enough = (width for width in _ACCELERATOR_WIDTHS if width * len(devices) >= runs)
        room = _memory(devices) / 2 / (itemsize * _ARRAYS_PER_LANE * footprint)
        width = _power_of_two(room, most=next(enough, _ACCELERATOR_WIDTHS[-1]))
        return Layout(devices, width, queue_length=2 * width, block_length=16, accelerated=True)
    alone, few = len(devices) == 1, runs <= _MOST_RUNS_BY_TURNS
    by_turns = separable and alone and few
    on_cpu = functools.partial(Layout, devices, by_turns=by_turns, workers=cores() if alone else 1)
    long_sweeps = sweeps and unknowns > _MOST_TO_SWEEP_TOGETHER
    if long_sweeps or footprint > (_MOST_TO_ITERATE_TOGETHER if iterates else max(_CPU_WIDTHS)):
        # Such matrices fill a vector register by themselves.
        queue_length = max(2, _power_of_two(2**17 / unknowns, most=32))
        dear_pass = iterates or sweeps or footprint > 2**17
        return on_cpu(1, queue_length, block_length=1 if dear_pass else 2)
    # LAPACK takes lanes one by one, so an idle lane would cost as much as a busy one.
    width = 8 if factorises else next(w for most, w in _CPU_WIDTHS.items() if footprint <= most)
    if by_turns:
        width = min(width, _WIDEST_BY_TURNS)
        return on_cpu(width, _MOST_RUNS_BY_TURNS, block_length=2, effort="brisk")
    # To look for free lanes costs little beside a pass, unless the matrices are small.
    block_length = 2 if footprint <= 256 or few else 1
    return on_cpu(width, (8 if factorises else 16) * width, block_length, effort="brisk")


def _memory(devices: tuple[Any, ...]) -> int:
    return int((local_device(devices).memory_stats() or {}).get("bytes_limit", _ASSUMED_MEMORY))


def local_device(devices: tuple[Any, ...]) -> Any:
    return next(device for device in devices if device.process_index == jax.process_index())


def is_accelerator(device: Any) -> bool:
    return bool(device.platform != "cpu")


def _power_of_two(limit: float, most: int) -> int:
    return min(most, 1 << max(0, math.floor(math.log2(limit))))


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
