"""The loop of a small job, in which the host calls the objective and the solver in turn.

Compiling takes far longer than such a job runs. Kept apart, the solver's program depends on the
shape alone and serves every objective, so a new one compiles only its own value and gradient.
A call pays for each array that it returns, so the programs exchange one table, with a column for
each lane.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, ShapeDtypeStruct

from jaxmajor._jax import compiling
from jaxmajor._jax.placing import as_jax_array
from jaxmajor._runtime import lanes
from jaxmajor._runtime.cases import with_case
from jaxmajor._runtime.lanes import CallLimits, CallLog, LoopConstants, Queue
from jaxmajor._runtime.layout import Layout
from jaxmajor._runtime.minimization import Evaluation, Minimization, without_objective
from jaxmajor._runtime.passes import FRESH, IDLE, Limits, Run, begin, respond
from jaxmajor._tuning import apart, inlined
from jaxmajor._types import PyTree


class Table(NamedTuple):
    """What `Lanes` is to the fused loop."""

    case: tuple[Any, ...]
    runs: Any
    """A `Run` in each column."""


class Turns:
    """It is called as the compiled `lanes.take_blocks` is, and does that work in NumPy."""

    def __init__(self, layout: Layout, constants: LoopConstants, case: PyTree, x: Any) -> None:
        self._layout, self._case = layout, _widened(layout, case)
        self._form = form = _form(layout.plain, shared := _for_the_solver(constants), x)
        # The solver comes first, since it takes far longer to compile.
        self._respond = _responding(layout, shared, form.run)
        self._evaluate = _evaluating(layout, constants.problem, case, form.run)

    def wait(self) -> None:
        self._respond.result()
        self._evaluate.result()

    def idle_lanes(self) -> Table:
        case, form = tuple(np.zeros(a.shape, a.dtype) for a in self._case), self._form
        runs = np.zeros((form.height, self._layout.width), form.run.proposal.dtype)
        runs[form.rows.status] = IDLE
        return Table(case, runs)

    def __call__(
        self, constants: LoopConstants, table: Table, queue: Queue, limits: CallLimits
    ) -> tuple[Table, CallLog]:
        shared = constants.problem, _for_the_solver(constants)
        moves = constants.limits.max_steps > 0
        leaves = self._on_device if moves else jax.tree.leaves
        evaluate, solve = (
            functools.partial(program.result(), leaves(own))
            for program, own in zip((self._evaluate, self._respond), shared, strict=True)
        )
        queue, (length, most_blocks, drain) = jax.tree.map(lambda a: a[0], (queue, limits))
        width, taken, blocks = self._layout.width, 0, 0
        passes = self._layout.block_length if moves else 1
        entries = np.full((width + len(queue.x), len(self._form.logged)), IDLE, queue.x.dtype)
        positions, flying = np.arange(width), self._flying(table.runs)
        # A run that has ended keeps its entry in its lane, until the lane is refilled.
        unlogged = flying.copy()

        def log(chosen: Any) -> None:
            entries[positions[chosen]] = np.asarray(table.runs)[self._form.logged].T[chosen]

        while blocks < most_blocks and (taken < length or (drain and flying.any())):
            if taken < length and (filled := np.flatnonzero(~flying)[: length - taken]).size:
                log(filled[unlogged[filled]])
                rows = taken + np.arange(len(filled))
                table = Table(tuple(map(np.array, table.case)), np.array(table.runs))
                self._load(table, queue, rows, filled)
                positions[filled], unlogged[filled], taken = width + rows, True, taken + len(filled)
            case, runs = table
            for _ in range(passes):
                earlier, runs = runs, solve(runs, evaluate(case, runs))
            table, blocks = Table(case, runs), blocks + 1
            # With no lane to refill, the host looks a pass behind, and so keeps the device busy.
            flying = self._flying(earlier if taken == length and passes > 1 else runs)
        log(np.flatnonzero(unlogged))
        return table, CallLog(entries[None], positions[None], np.array([taken]), np.array([blocks]))

    def values(self, problem: Minimization, case: tuple[Any, ...], x: Any) -> Any:
        """At no more points than there are lanes, without the solver's program."""
        evaluations = self._evaluate.result()(jax.tree.leaves(problem), *self._fresh(case, x))
        return np.asarray(evaluations)[0, : len(x)]

    def entries(self, constants: LoopConstants, stacks: tuple[Any, ...], x: Any, case: Any) -> Any:
        """Those that the log would have for a run from each of the points, after its first pass."""
        return self._first_pass(constants, stacks, x, case)[self._form.logged].T

    def points(
        self, constants: LoopConstants, stacks: tuple[Any, ...], x: Any, case: Any
    ) -> list[Any]:
        """See `differences.PointsAt`."""
        runs = self._first_pass(constants, stacks, x, case)
        return [runs[field.ravel()].T for field in self._form.rows.point]

    def projected(self, constants: LoopConstants, x: Any, directions: Any) -> Any:
        """See `differences.Projected`. The solver's program is told that they are gradients."""
        shapes = _evaluated(self._form.run)
        gradient = _rows_of(shapes)[0].gradient.ravel()

        def pretended(rows: slice) -> tuple[Table, Any]:
            evaluations = np.zeros((_height(shapes), self._layout.width), x.dtype)
            evaluations[gradient, : len(x[rows])] = directions[rows].T
            return self._fresh((), x[rows]), evaluations

        return self._responses(constants, pretended, len(x))[self._form.rows.point[-1].ravel()].T

    def _first_pass(
        self, constants: LoopConstants, stacks: tuple[Any, ...], x: Any, case: Any
    ) -> Any:
        problem = jax.tree.leaves(constants.problem)

        def evaluated(rows: slice) -> tuple[Table, Any]:
            table = self._fresh(tuple(stack[case[rows]] for stack in stacks), x[rows])
            return table, self._evaluate.result()(problem, *table)

        return self._responses(constants, evaluated, len(x))

    def _responses(
        self, constants: LoopConstants, evaluated: Callable[[slice], tuple[Table, Any]], count: int
    ) -> Any:
        """So many runs, in columns, once the solver has answered their evaluations by tablefuls."""
        shared, width = jax.tree.leaves(_for_the_solver(constants)), self._layout.width

        def part(first: int) -> Any:
            table, evaluations = evaluated(slice(first, first + width))
            runs = np.asarray(self._respond.result()(shared, table.runs, evaluations))
            return runs[:, : count - first]

        return np.hstack(list(map(part, range(0, count, width))))

    def _fresh(self, case: tuple[Any, ...], x: Any) -> Table:
        """A run from each of the points, which may be flat. The solver alone needs no `case`."""
        idle, rows, nothing = self.idle_lanes(), np.arange(len(x)), np.zeros(len(x))
        table = Table(case and idle.case, idle.runs)
        x = x.reshape(-1, *self._form.run.proposal.shape)
        self._load(table, Queue(case, x, nothing, nothing), rows, rows)
        return table

    def _on_device(self, tree: PyTree) -> list[Array]:
        return [as_jax_array(leaf, self._layout.devices[0]) for leaf in jax.tree.leaves(tree)]

    def _flying(self, runs: Any) -> Any:
        return np.asarray(runs)[self._form.rows.status[0]] < 0

    def _load(self, table: Table, queue: Queue, rows: Any, filled: Any) -> None:
        (case, runs), place = table, self._form.rows
        for in_lanes, queued in zip(case, queue.case, strict=True):
            in_lanes[..., filled] = np.moveaxis(queued[rows], 0, -1)
        runs[place.status, filled], runs[place.steps, filled] = FRESH, queue.steps[rows]
        runs[place.threshold, filled] = queue.threshold[rows]
        runs[place.proposal, filled] = np.moveaxis(queue.x[rows], 0, -1)


class _ForTheSolver(NamedTuple):
    problem: Minimization
    """Without even its scale, which may differ by case and so comes with the value."""
    solver: Any
    limits: Any
    """Those of `Limits`, in one array."""


def _for_the_solver(constants: LoopConstants) -> _ForTheSolver:
    problem, solver, limits = constants
    # An `abrupt` of 0 tests nothing, and spares a second program for objectives without kinks.
    numbers = np.array([limit or 0 for limit in limits], limits.floor.dtype)
    bare = dataclasses.replace(without_objective(problem), scale=None)
    return _ForTheSolver(bare, solver, numbers)


class _Form(NamedTuple):
    """Where a run lies in its column of the table."""

    run: Run
    """Its shapes."""
    rows: Run
    height: int
    logged: Any
    """The rows that make an entry of the log."""


@compiling.per_signature
def _form(plain: bool, shared: _ForTheSolver, x: Any) -> _Form:
    def first(shared: _ForTheSolver, x: Array, scale: Array) -> Run:
        return begin(shared.solver, dataclasses.replace(shared.problem, scale=scale), x)

    with inlined(not plain):
        run = jax.eval_shape(first, shared, x, ShapeDtypeStruct((), x.dtype))
    rows = _rows_of(run)
    return _Form(run, rows, _height(run), lanes.entries_of(rows, np)[0])


@compiling.per_signature
def _responding(layout: Layout, shared: _ForTheSolver, run: Run) -> compiling.Program:
    def one_lane(shared: _ForTheSolver, run: Run, there: Evaluation, scale: Array) -> Run:
        problem = dataclasses.replace(shared.problem, scale=scale)
        with inlined(not layout.plain):
            return respond(shared.solver, problem, Limits(*shared.limits), run, there)

    def all_lanes(shared: _ForTheSolver, runs: Array, evaluations: Array) -> Array:
        own = _unpacked(runs, run), *_unpacked(evaluations, evaluated)
        return _packed(lanes.across(one_lane, layout.plain, shared, *own), x.dtype)

    x, evaluated = run.proposal, _evaluated(run)
    args = shared, _table_of(layout, run, x.dtype), _table_of(layout, evaluated, x.dtype)
    return _compiled(layout, all_lanes, *args)


@compiling.per_signature
def _evaluating(layout: Layout, problem: Minimization, case: PyTree, run: Run) -> compiling.Program:
    def one_lane(problem: Minimization, case: PyTree, x: Array) -> tuple[Evaluation, Array]:
        problem = with_case(problem, case)
        return problem.differentiated(x), problem.scale

    def all_lanes(problem: Minimization, case: PyTree, runs: Array) -> Array:
        x = _unpacked(runs, run).proposal
        return _packed(lanes.across(one_lane, layout.plain, problem, case, x), runs.dtype)

    args = problem, _widened(layout, case), _table_of(layout, run, run.proposal.dtype)
    return _compiled(layout, all_lanes, *args)


def _evaluated(run: Run) -> PyTree:
    """The shapes of what the objective's program tells the solver's: an evaluation and a scale."""
    number = run.stationarity
    return Evaluation(number, run.proposal, ShapeDtypeStruct((), bool)), number  # type: ignore[arg-type]


def _compiled(layout: Layout, function: Any, shared: PyTree, *own: PyTree) -> compiling.Program:
    """It takes the leaves of `shared`, whose structure would be compared again at every call."""
    leaves, structure = jax.tree.flatten(shared)

    def of_leaves(leaves: list[Array], *own: PyTree) -> Array:
        return function(jax.tree.unflatten(structure, leaves), *own)

    return compiling.on_one_device(layout.devices[0], of_leaves, (leaves, *own), layout.effort)


def _packed(tree: PyTree, dtype: Any) -> Array:
    """Counts become floats, which is exact up to `MAX_STEPS`."""
    leaves = [leaf.astype(dtype) for leaf in jax.tree.leaves(tree)]
    # Single rows come first. XLA gives up to eight of them one kernel.
    singles = [leaf for leaf in leaves if leaf.ndim == 1]
    stacks = [apart(jnp.stack(singles[i : i + 8])) for i in range(0, len(singles), 8)]
    others = [apart(leaf).reshape(-1, leaf.shape[-1]) for leaf in leaves if leaf.ndim > 1]
    # Fused with even a reshape, it would copy entry by entry.
    return jnp.concatenate([*stacks, *apart(others)])


def _unpacked(table: Any, shapes: PyTree, *, cast: bool = True) -> PyTree:
    leaves, structure = jax.tree.flatten(shapes)
    parts, first = {}, 0
    for i, leaf in sorted(enumerate(leaves), key=lambda each: each[1].ndim > 0):
        rows = table[first : (first := first + math.prod(leaf.shape))]
        parts[i] = rows.reshape(*leaf.shape, -1).astype(leaf.dtype if cast else table.dtype)
    return jax.tree.unflatten(structure, [parts[i] for i in range(len(leaves))])


def _rows_of(shapes: PyTree) -> PyTree:
    """Where each entry lies in their table."""
    return _unpacked(np.arange(_height(shapes))[:, None], shapes, cast=False)


def _height(shapes: PyTree) -> int:
    return sum(math.prod(leaf.shape) for leaf in jax.tree.leaves(shapes))


def _table_of(layout: Layout, shapes: PyTree, dtype: Any) -> ShapeDtypeStruct:
    return ShapeDtypeStruct((_height(shapes), layout.width), dtype)


def _widened(layout: Layout, shapes: PyTree) -> PyTree:
    return jax.tree.map(lambda a: ShapeDtypeStruct((*a.shape, layout.width), a.dtype), shapes)
