"""The compiled programs. Their shapes depend on the problem and the layout, not on the starts."""

import functools
import itertools
import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, ShapeDtypeStruct

from jaxmajor._jax import compiling
from jaxmajor._loop import lanes
from jaxmajor._loop.lanes import Lanes, Queue, Rules
from jaxmajor._loop.layout import Layout, cores
from jaxmajor._loop.problem import Evaluation, Minimization, first_case, split_cases, with_case
from jaxmajor._loop.run import Run, begin
from jaxmajor._manifolds import Manifold
from jaxmajor._manifolds.points import can_draw_in_jax, random_points
from jaxmajor._types import Ints, PyTree

_CALLS_FOR_A_THREAD = 8
"""With fewer, it would gain less than it costs to start."""


class Batching(NamedTuple):
    """How a function of one point is applied to many."""

    width: int
    """The points in a call."""
    effort: compiling.Effort
    in_lanes: bool = False
    """Whether it goes through `lanewise`, and not through `jax.vmap`."""

    @property
    def threads(self) -> int:
        """Side by side, two of `jax.vmap`'s heavy batches of LAPACK calls can deadlock."""
        return cores() if self.in_lanes else 1


class Mapped:
    """`function(shared, *rows)` for any number of rows, each of its own case, on one device.

    The rows go in and come out as NumPy. The program begins to compile at once.
    """

    def __init__(
        self, function: Callable[..., PyTree], how: Batching, device: Any, shared: PyTree, *row: Any
    ) -> None:
        """`shared` has its `PerCase` arrays split off, and `row` gives the shapes of one row."""
        (shared, self._stacks), self._how = shared, how
        self._leaves, self._dtypes = jax.tree.leaves(shared), [own.dtype for own in row]
        self._axis = -how.in_lanes
        own = _stacked((_of_one_case(self._stacks), *row), how.width, self._axis)
        self._program = _mapping((function, device, how, self._axis), shared, *own)

    def __call__(self, case: Ints, *rows: Any) -> PyTree:
        program, width, axis = self._program.result(), self._how.width, self._axis
        rows = tuple(map(np.asarray, rows, self._dtypes))
        chosen = (
            np.arange(len(case) + -len(case) % width).clip(max=len(case) - 1).reshape(-1, width)
        )

        def call(own: Ints) -> PyTree:
            data = tuple(_moved(stack.take(case[own], axis=0), 0, axis) for stack in self._stacks)
            return program(self._leaves, data, *(_moved(each[own], 0, axis) for each in rows))

        def calls(share: Ints) -> list[PyTree]:
            with compiling.own_settings(self._dtypes[0]):
                return jax.tree.map(np.asarray, list(map(call, share)))

        def joined(*parts: Any) -> Any:
            return np.concatenate([_moved(part, axis, 0) for part in parts])[: len(case)]

        if (threads := min(self._how.threads, len(chosen) // _CALLS_FOR_A_THREAD)) < 2:
            return jax.tree.map(joined, *calls(chosen))
        with ThreadPoolExecutor(threads) as pool:
            shares = pool.map(calls, np.array_split(chosen, threads))
            return jax.tree.map(joined, *itertools.chain(*shares))


class Loop:
    """The programs of one solver in one layout. They begin to compile at once.

    Attributes:
        shapes: Those of the lanes' cases and runs.
        seconds_per_block: As last measured.
    """

    def __init__(
        self,
        layout: Layout,
        problem: Minimization,
        rules: Rules,
        source: Manifold,
        fingerprint: Any,
    ) -> None:
        """`source` is where random starts are drawn."""
        self.layout, self.source, self.seconds_per_block = layout, source, math.inf
        self.dtype = rules.limits.floor.dtype
        shared, stacks = self.without_cases(problem, rules)
        run = _one_run(None, first_case(rules), ShapeDtypeStruct(source.shape, self.dtype))
        self.shapes: tuple[Any, Run] = _stacked((_of_one_case(stacks), run), layout.width, -1)
        if layout.split:
            case, runs = self.shapes
            how = layout.devices[0], Batching(layout.width, layout.effort, not layout.plain), -1
            number = runs.stationarity
            there = Evaluation(number, runs.proposal, ShapeDtypeStruct(number.shape, bool))  # type: ignore[arg-type]
            # The solver comes first, since it takes far longer to compile.
            self._respond = _mapping((lanes.respond, *how), shared[1], case[1], runs, there)
            self._evaluate = _mapping((lanes.evaluate, *how), shared[0], case[0], runs.proposal)
        else:
            self._fused = _fusing(layout, shared, *self.shapes)
        if layout.on_accelerator:
            self.load = _loading((layout, source), stacks, self.shapes)
            self.report = _reporting(layout, fingerprint, *self.shapes)

    def without_cases(self, problem: Minimization, rules: Rules) -> tuple[PyTree, PyTree]:
        """`split_cases` of both, or of each if each has a program."""
        if self.layout.split:
            return tuple(zip(split_cases(problem), split_cases(rules), strict=True))  # type: ignore[return-value]
        return split_cases((problem, rules))

    def bytes_needed(self) -> int:
        """On each accelerator, by the compiler's account."""
        each = sum(compiling.bytes_needed(own.result()) for own in (self._fused, self.load))
        return each * self.layout.workers

    def wait(self) -> None:
        for program in (self._respond, self._evaluate) if self.layout.split else (self._fused,):
            program.result()

    def take_blocks(self, shared: PyTree, queue: Queue, now: Lanes, most: int) -> tuple[Lanes, int]:
        """`lanes.take_blocks` on every device. Each array but the `shared` has an axis of those."""
        layout = self.layout
        if not layout.split:
            blocks = layout.place(np.full(len(layout.devices), most, np.int32))
            now, pending = self._fused.result()(shared, queue, now, blocks)
            return now, int(layout.collect(pending).sum())
        halves = (
            functools.partial(program.result(), jax.tree.leaves(own))
            for program, own in zip((self._evaluate, self._respond), shared, strict=True)
        )
        state = jax.tree.map(lambda a: a[0], (queue, now))
        now, pending = lanes.split(layout.block_length, *halves, *state, most)
        return jax.tree.map(lambda a: np.asarray(a)[None], now), int(pending)


def numbers_of(fingerprint: Callable[[Any], Any], table: Any) -> Any:
    """The loop's table, in NumPy or JAX, with fingerprints in place of its matrices."""
    parts = table[:, : lanes.X.start], fingerprint(table[:, lanes.X]).astype(table.dtype)
    return table.__array_namespace__().hstack(parts)


def on_each_device(layout: Layout, function: Callable[..., Array], *own: Array) -> Array:
    """A small function of each device's part of the arrays. It must be at the level of a module."""
    return _small((layout.devices, function), *own).result()((), *own)


@compiling.per_signature
def _small(setting: tuple[Any, Callable[..., Array]], *own: Any) -> compiling.Program:
    devices, function = setting
    return compiling.on_each_device(devices, lambda _, *own: function(*own), ((), *own), "least")


@compiling.per_signature
def _mapping(setting: tuple[Any, Any, Batching, int], shared: Any, *own: Any) -> compiling.Program:
    """It takes the leaves of `shared`, whose structure would be compared again at every call."""
    (function, device, how, axis), (leaves, structure) = setting, jax.tree.flatten(shared)

    def of_leaves(leaves: list[Array], *own: PyTree) -> PyTree:
        shared = jax.tree.unflatten(structure, leaves)
        if axis:
            return lanes.across(function, not how.in_lanes, shared, *own)

        def at_one(case: PyTree, *row: Array) -> PyTree:
            return function(with_case(shared, case), *row)

        if how.width > 1:
            return jax.vmap(at_one)(*own)
        return jax.tree.map(lambda a: a[None], at_one(*jax.tree.map(lambda a: a[0], own)))

    return compiling.on_one_device(device, of_leaves, (leaves, *own), how.effort)


@compiling.per_signature
def _one_run(_: None, rules: Rules, x: Any) -> Run:
    return jax.eval_shape(lambda rules, x: begin(rules.solver, rules.problem, x), rules, x)


@compiling.per_signature
def _fusing(layout: Layout, shared: PyTree, case: PyTree, runs: Run) -> compiling.Program:
    count = ShapeDtypeStruct((), np.int32)
    start = jax.tree.map(
        lambda a: ShapeDtypeStruct((layout.capacity, *a.shape[:-1]), a.dtype),
        (case, runs.proposal, runs.steps, runs.threshold),
    )
    own = _stacked(
        (Queue(*(*start, count)), _idle(layout, case, runs), count), len(layout.devices), 0
    )
    loop = functools.partial(lanes.fused, layout.block_length, layout.plain)
    return compiling.on_each_device(layout.devices, loop, (shared, *own), layout.effort, donated=2)


@compiling.per_signature
def _loading(
    setting: tuple[Layout, Manifold], stacks: Any, shapes: tuple[Any, Run]
) -> compiling.Program:
    """From the seeds and the cases of a queue: its data, its random starts, and idle lanes."""
    (layout, source), dtype = setting, shapes[1].proposal.dtype

    def load(stacks: PyTree, streams: Array, case: Array) -> tuple[PyTree, Array, Lanes]:
        x = jnp.zeros((len(case), *source.shape))
        if can_draw_in_jax(source):
            x = random_points(source, streams)
        data = jax.tree.map(lambda stack: stack[case], stacks)
        return data, x.astype(dtype), lanes.idle(*shapes, layout.capacity, jnp)

    own = (ShapeDtypeStruct((len(layout.devices), layout.capacity), t) for t in ("u8", "i4"))
    with compiling.own_settings("float64"):
        return compiling.on_each_device(layout.devices, load, (stacks, *own), "brisk")


@compiling.per_signature
def _reporting(layout: Layout, fingerprint: Any, *shapes: Any) -> compiling.Program:
    """`numbers_of`, in pieces of one row a lane, so that the host can leave the empty ones."""

    def report(fingerprint: Any, table: Array) -> list[Array]:
        numbers = numbers_of(fingerprint, table[: layout.capacity])
        return jnp.split(numbers, layout.capacity // layout.width)

    table = _stacked(_idle(layout, *shapes).table, len(layout.devices), 0)
    return compiling.on_each_device(layout.devices, report, (fingerprint, table), "brisk")


def _idle(layout: Layout, case: PyTree, runs: Run) -> Lanes:
    return jax.eval_shape(lambda: lanes.idle(case, runs, layout.capacity, jnp))


def _of_one_case(stacks: PyTree) -> PyTree:
    return jax.tree.map(lambda stack: ShapeDtypeStruct(stack.shape[1:], stack.dtype), stacks)


def _stacked(shapes: PyTree, count: int, axis: int) -> PyTree:
    """With a further axis, which is the first (0) or the last (-1)."""

    def longer(a: Any) -> ShapeDtypeStruct:
        return ShapeDtypeStruct((*a.shape, count) if axis else (count, *a.shape), a.dtype)

    return jax.tree.map(longer, shapes)


def _moved(array: Any, source: int, destination: int) -> Any:
    """`moveaxis` between the first axis and the last, without its costly checks."""
    return array.transpose([(i + source - destination) % array.ndim for i in range(array.ndim)])
