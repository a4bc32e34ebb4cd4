"""The compiled loop on one device: a fixed number of lanes, refilled from a queue.

Lanes take a block of passes together. After each block they write to a log, and those that
have finished take the next starts, so no run waits for a slower one. The lanes outlive the
call, which lets the host feed a queue of any length and stop at any time.
"""

import dataclasses
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmajor._jax.lanewise import lanewise
from jaxmajor._search.run import FRESH, IDLE, Limits, Run, advance, begin, select
from jaxmajor.solvers._protocol import Problem

STATUS, STEPS, VALUE, STATIONARITY, LATEST, X = 0, 1, 2, 3, slice(4, 6), slice(6, None)
"""The columns of the log. It is one array of floats, so that one scatter writes it."""


class Shared(NamedTuple):
    """What all runs have in common."""

    solver: Any
    problem: Problem
    limits: Limits


class Queue(NamedTuple):
    """Starts along the first axis."""

    case: tuple[Any, ...]
    """In a stack of problems, each start's own scale, sign and data. Otherwise empty."""
    x: Any
    steps: Any
    """Those that a continued run has already taken."""
    threshold: Any


class Orders(NamedTuple):
    length: Any
    """How many entries of the queue are real."""
    blocks: Any
    """The most blocks to take before reporting back."""
    drain: Any
    """Whether to carry on once the queue is empty."""


class Lanes(NamedTuple):
    """Runs in flight, along the last axis."""

    case: tuple[Any, ...]
    runs: Run


class Account(NamedTuple):
    """What a call reports."""

    log: Any
    """The latest on each run: a row for each lane's earlier run, then one for each start in
    the queue. The status is IDLE where there is no run."""
    rows: Any
    """Where each lane writes in the log."""
    taken: Any
    blocks: Any


def work(
    block_length: int, plain: bool, shared: Shared, lanes: Lanes, queue: Queue, orders: Orders
) -> tuple[Lanes, Account]:
    """Take blocks of passes until the queue is used up or the orders say to report."""
    width = len(lanes.runs.status)
    advance_all = jax.vmap(_advance, (None, -1, -1), -1) if plain else partial(lanewise, _advance)

    def carry_on(carry: tuple[Lanes, Account]) -> Array:
        lanes, account = carry
        draining = orders.drain & jnp.any(lanes.runs.status < 0)
        return (account.blocks < orders.blocks) & ((account.taken < orders.length) | draining)

    def block(carry: tuple[Lanes, Account]) -> tuple[Lanes, Account]:
        lanes, account = carry
        free = lanes.runs.status >= 0
        served = account.taken + jnp.cumsum(free, dtype=jnp.int32)
        filled = free & (served <= orders.length)
        case, runs = _load(lanes, queue, served - 1, filled)
        runs = lax.fori_loop(0, block_length, lambda _, runs: advance_all(shared, case, runs), runs)
        rows = jnp.where(filled, width + served - 1, account.rows)
        log = account.log.at[rows].set(
            _entries(runs), unique_indices=True, mode="clip", wrap_negative_indices=False
        )
        taken = jnp.minimum(served[-1], orders.length)
        return Lanes(case, runs), Account(log, rows, taken, account.blocks + 1)

    # Runs that finished in an earlier call have been reported.
    runs = lanes.runs._replace(status=jnp.where(lanes.runs.status < 0, lanes.runs.status, IDLE))
    log = jnp.full((width + len(queue.x), X.start + queue.x[0].size), IDLE, queue.x.dtype)
    account = Account(log, jnp.arange(width, dtype=jnp.int32), jnp.int32(0), jnp.int32(0))
    return lax.while_loop(carry_on, block, (lanes._replace(runs=runs), account))


def one_lane(shared: Shared, case: tuple[Any, ...], x: Array) -> Lanes:
    """What a single lane holds. Only its shapes matter."""
    return Lanes(case, begin(shared.solver, own_problem(shared.problem, case), x))


def own_problem(problem: Problem, case: tuple[Any, ...]) -> Problem:
    if not case:
        return problem
    scale, sign, *data = case
    return dataclasses.replace(problem, scale=scale, _sign=sign, _data=(*problem._data, *data))


def _load(lanes: Lanes, queue: Queue, rows: Array, filled: Array) -> Lanes:
    """Put starts in the filled lanes. Their first pass resets the rest of the run."""
    case, x, steps, threshold = jax.tree.map(
        lambda a: jnp.moveaxis(jnp.take(a, rows, axis=0, mode="clip"), 0, -1), queue
    )
    runs = lanes.runs
    case, x, steps, threshold, status = select(
        filled,
        (case, x, steps, threshold, FRESH),
        (lanes.case, runs.proposal, runs.steps, runs.threshold, runs.status),
    )
    return Lanes(case, runs._replace(status=status, steps=steps, threshold=threshold, proposal=x))


def _entries(runs: Run) -> Array:
    x = runs.outcome.x.reshape(-1, len(runs.status))
    reported = runs.status, runs.steps, runs.outcome.value, runs.outcome.stationarity
    return jnp.vstack([*reported, runs.point.value, runs.stationarity, x], x.dtype).T


def _advance(shared: Shared, case: tuple[Any, ...], run: Run) -> Run:
    return advance(shared.solver, own_problem(shared.problem, case), shared.limits, run)
