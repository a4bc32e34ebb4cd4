"""The compiled programs of the loop. Their shapes depend on the layout, never on the starts."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import ShapeDtypeStruct

from jaxmajor._jax import compiling
from jaxmajor._manifolds import Manifold
from jaxmajor._manifolds.points import can_draw_in_jax, random_points
from jaxmajor._runtime import lanes
from jaxmajor._runtime.lanes import CallLimits, Lanes, LoopConstants, Queue
from jaxmajor._runtime.layout import Layout
from jaxmajor._runtime.passes import IDLE
from jaxmajor._types import PyTree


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
        self.call, shapes = _compiled_call(layout, constants, case, x)
        on_device = layout.accelerated and can_draw_in_jax(source)
        self.draw = _compiled_draw(layout, source, x) if on_device else None
        idle = jax.tree.map(lambda shape: np.zeros(shape.shape, shape.dtype), shapes)
        idle.runs.status[:] = IDLE
        self.idle_lanes = layout.deal(idle)
        self.seconds_per_block = float("inf")
        """As last measured."""


@compiling.per_signature
def _compiled_call(layout: Layout, *shapes: PyTree) -> tuple[compiling.Program, Lanes]:
    function, args = jitted_call(layout, *shapes)
    _, (lane_shapes, _, _) = args
    lowered = function.lower(*args)
    return compiling.in_background(layout.platform, lowered, layout.effort), lane_shapes


def jitted_call(layout: Layout, constants: LoopConstants, case: PyTree, x: Any) -> tuple[Any, Any]:
    """`lanes.take_blocks` on every device, and the shapes of its arguments."""
    devices = len(layout.devices)
    lane_shapes = jax.tree.map(
        lambda a: ShapeDtypeStruct((devices, *a.shape, layout.width), a.dtype),
        jax.eval_shape(lambda *args: lanes.one_lane(*args), constants, case, x),
    )
    entry = Queue(case, x, ShapeDtypeStruct((), np.int32), ShapeDtypeStruct((), x.dtype))
    limits = CallLimits(*(ShapeDtypeStruct((devices,), t) for t in (np.int32, np.int32, bool)))
    function = layout.spread(
        lambda shared, own: lanes.take_blocks(layout.block_length, layout.plain, shared, *own)
    )
    return function, (constants, (lane_shapes, _queued(layout, entry), limits))


@compiling.per_signature
def _compiled_draw(layout: Layout, manifold: Manifold, x: Any) -> compiling.Program:
    """Random starts on every device, in place of the given ones where `drawn` says so."""

    def fill(_: tuple[()], own: tuple[Any, ...]) -> Any:
        streams, given, drawn = own
        points = random_points(manifold, streams).astype(given.dtype)
        return jax.vmap(jnp.where)(drawn, points, given)

    entry = ShapeDtypeStruct((), np.uint64), x, ShapeDtypeStruct((), bool)
    with jax.enable_x64(True):
        lowered = layout.spread(fill).lower((), _queued(layout, entry))
    return compiling.in_background(layout.platform, lowered, "brisk")


def _queued(layout: Layout, entry: PyTree) -> PyTree:
    axes = len(layout.devices), layout.queue_length
    return jax.tree.map(lambda a: ShapeDtypeStruct((*axes, *a.shape), a.dtype), entry)
