"""The compiled programs of the loop. Their shapes depend on the layout alone."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import ShapeDtypeStruct

from jaxmajor._jax import compiling
from jaxmajor._manifolds import Manifold
from jaxmajor._manifolds.points import can_draw_in_jax, random_points
from jaxmajor._runtime import lanes
from jaxmajor._runtime.lanes import CallLimits, CallLog, Lanes, LoopConstants, Queue
from jaxmajor._runtime.layout import Layout
from jaxmajor._runtime.passes import IDLE
from jaxmajor._runtime.turns import Turns
from jaxmajor._types import PyTree

_MOST_BYTES_KEPT_IDLE = 2**20


class Fused:
    """`lanes.take_blocks` as one program on every device."""

    def __init__(self, layout: Layout, constants: LoopConstants, case: PyTree, x: Any) -> None:
        self._layout = layout
        self.program, self._shapes = _compiled_call(layout, constants, case, x)
        self._idle = _compiled_idle(layout, self._shapes) if layout.accelerated else None
        self._kept = None if layout.accelerated else _kept_idle(layout, self._shapes)

    def wait(self) -> None:
        self.program.result()

    def idle_lanes(self) -> Lanes:
        """An accelerator's are new each time, since they are donated to the call."""
        if self._idle is not None:
            return self._idle.result()(())
        # To free memory, a user may have deleted all of `jax.live_arrays()`.
        if self._kept and not any(a.is_deleted() for a in jax.tree.leaves(self._kept)):
            return self._kept
        return self._layout.deal(_idle(self._shapes, np))

    def __call__(
        self, constants: LoopConstants, state: Lanes, queue: Queue, limits: CallLimits
    ) -> tuple[Lanes, CallLog]:
        return self.program.result()(constants, state, *self._layout.deal((queue, limits)))


@dataclasses.dataclass
class Pace:
    seconds_per_pass: float = math.inf
    """As last measured, perhaps by an earlier search with the same program."""


@compiling.per_signature
def _pace(_: Layout, *shapes: PyTree) -> Pace:
    return Pace()


class Loop:
    """The loop for one solver and layout. It begins to compile at once, in the background."""

    def __init__(
        self, layout: Layout, constants: LoopConstants, stacks: tuple[Any, ...], source: Manifold
    ) -> None:
        """`stacks` has the data of the cases, and `source` is where random starts are drawn."""
        self.layout, self.source = layout, source
        self.dtype = constants.limits.floor.dtype
        case = tuple(ShapeDtypeStruct(stack.shape[1:], stack.dtype) for stack in stacks)
        x = ShapeDtypeStruct(source.shape, self.dtype)
        self.call = (Turns if layout.by_turns else Fused)(layout, constants, case, x)
        on_device = layout.accelerated and can_draw_in_jax(source)
        self.draw = _compiled_draw(layout, source, x) if on_device else None
        rows, columns = layout.width + layout.queue_length, lanes.X.start + math.prod(x.shape)
        self.entries = ShapeDtypeStruct((len(layout.devices), rows, columns), self.dtype)
        """Those of its log."""
        self.pace = _pace(layout, constants, case, x)

    def bytes_needed(self) -> int:
        """On each device, by the compiler's account of the loop and the draw."""
        assert isinstance(self.call, Fused)
        programs = filter(None, (self.call.program, self.draw))
        return sum(compiling.bytes_needed(program.result()) for program in programs)

    def share_of_memory(self) -> float:
        """Of an accelerator's. On a CPU it is 0."""
        return self.bytes_needed() / self.layout.memory if self.layout.accelerated else 0


@compiling.per_signature
def _compiled_call(layout: Layout, *shapes: PyTree) -> tuple[compiling.Program, Lanes]:
    function, args = loop_and_arguments(layout, *shapes)
    return layout.compiled(function, args, layout.effort, donated=layout.accelerated), args[1]


def loop_and_arguments(
    layout: Layout, constants: LoopConstants, case: PyTree, x: Any
) -> tuple[Callable[..., Any], tuple[PyTree, ...]]:
    """`lanes.take_blocks` for one device, and the shapes of its arguments over all of them."""
    devices = len(layout.devices)
    lane_shapes = jax.tree.map(
        lambda a: ShapeDtypeStruct((devices, *a.shape, layout.width), a.dtype),
        jax.eval_shape(lambda *args: lanes.one_lane(*args), constants, case, x),
    )
    entry = Queue(case, x, ShapeDtypeStruct((), np.int32), ShapeDtypeStruct((), x.dtype))
    limits = CallLimits(*(ShapeDtypeStruct((devices,), t) for t in (np.int32, np.int32, bool)))

    def take_blocks(*args: PyTree) -> tuple[Lanes, CallLog]:
        return lanes.take_blocks(layout.block_length, layout.plain, *args)

    return take_blocks, (constants, lane_shapes, _queued(layout, entry), limits)


@compiling.per_signature
def _compiled_idle(layout: Layout, shapes: Lanes) -> compiling.Program:
    own = jax.tree.map(lambda a: ShapeDtypeStruct(a.shape[1:], a.dtype), shapes)
    return layout.compiled(lambda _: _idle(own, jnp), ((),), "least")


@compiling.per_signature
def _kept_idle(layout: Layout, shapes: Lanes) -> Lanes | None:
    """Ready on the CPU device, unless large: from NumPy they double the cost of a short call."""
    size = sum(a.size * a.dtype.itemsize for a in jax.tree.leaves(shapes))
    return layout.place(_idle(shapes, np)) if size <= _MOST_BYTES_KEPT_IDLE else None


def _idle(shapes: Lanes, xp: Any) -> Lanes:
    case, runs = jax.tree.map(lambda a: xp.zeros(a.shape, a.dtype), shapes)
    return Lanes(case, runs._replace(status=runs.status + IDLE))


@compiling.per_signature
def _compiled_draw(layout: Layout, manifold: Manifold, x: Any) -> compiling.Program:
    """Random starts on every device, in place of the given ones where `drawn` says so."""

    def fill(_: tuple[()], streams: Any, given: Any, drawn: Any) -> Any:
        points = random_points(manifold, streams).astype(given.dtype)
        return jax.vmap(jnp.where)(drawn, points, given)

    entry = ShapeDtypeStruct((), np.uint64), x, ShapeDtypeStruct((), bool)
    with compiling.own_settings("float64"):
        return layout.compiled(fill, ((), *_queued(layout, entry)), "brisk")


def _queued(layout: Layout, entry: PyTree) -> PyTree:
    axes = len(layout.devices), layout.queue_length
    return jax.tree.map(lambda a: ShapeDtypeStruct((*axes, *a.shape), a.dtype), entry)
