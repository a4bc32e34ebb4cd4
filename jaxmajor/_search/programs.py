"""The driver's compiled programs. Their shapes depend on the layout, never on the starts."""

from collections.abc import Callable
from concurrent.futures import Future
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import ShapeDtypeStruct

from jaxmajor._jax import compiling
from jaxmajor._manifolds import Manifold
from jaxmajor._search import lanes
from jaxmajor._search.lanes import Lanes, Orders, Queue, Shared
from jaxmajor._search.layout import Layout
from jaxmajor._search.starts import random_points
from jaxmajor._types import PyTree

Program: TypeAlias = Future[Callable[..., Any]]


@compiling.per_signature
def work(layout: Layout, shared: Shared, queue: Queue) -> tuple[Program, Lanes]:
    """`lanes.work` on every device, and the shapes of its lanes."""
    function, args = work_function(layout, shared, queue)
    _, (lane_shapes, _, _) = args
    lowered = function.lower(*args)
    return compiling.in_background(layout.platform, lowered, layout.effort), lane_shapes


def work_function(layout: Layout, shared: Shared, queue: Queue) -> tuple[Any, PyTree]:
    """The jitted loop and the shapes of its arguments, ready to lower for any platform."""
    devices = len(layout.devices)
    case, x, *_ = jax.tree.map(lambda a: ShapeDtypeStruct(a.shape[2:], a.dtype), queue)
    lane_shapes = jax.tree.map(
        lambda a: ShapeDtypeStruct((devices, *a.shape, layout.width), a.dtype),
        jax.eval_shape(lambda *args: lanes.one_lane(*args), shared, case, x),
    )
    orders = Orders(*(ShapeDtypeStruct((devices,), type_) for type_ in (np.int32, np.int32, bool)))
    function = layout.spread(
        lambda shared, own: lanes.work(layout.block_length, layout.plain, shared, *own)
    )
    return function, (shared, (lane_shapes, queue, orders))


@compiling.per_signature
def draw(setting: tuple[Layout, Manifold], given: Any) -> Program:
    """Random starts on every device, in place of the given ones where `drawn` says so."""
    layout, manifold = setting

    def fill(_: tuple[()], own: tuple[Any, ...]) -> Any:
        streams, given, drawn = own
        points = random_points(manifold, streams).astype(given.dtype)
        return jax.vmap(jnp.where)(drawn, points, given)

    streams, drawn = (ShapeDtypeStruct(given.shape[:2], type_) for type_ in (np.uint64, bool))
    with jax.enable_x64(True):
        lowered = layout.spread(fill).lower((), (streams, given, drawn))
    return compiling.in_background(layout.platform, lowered, "brisk")
