"""The compiled programs that differentiate twice, called from the host with NumPy arrays.

They batch with plain `jax.vmap`, so they also check the gradients of the faster main loop.
"""

import functools
import itertools
import math
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxmajor._jax import compiling
from jaxmajor._jax.survey import Survey
from jaxmajor._runtime import lanczos
from jaxmajor._runtime.cases import split_cases, with_case
from jaxmajor._runtime.layout import cores
from jaxmajor._runtime.minimization import Minimization
from jaxmajor._types import Ints
from jaxmajor.solvers._derivatives import Derivatives, differentiate, first
from jaxmajor.solvers._newton import ALWAYS_DENSE, iterated_step

_WORKSPACE = 2**22
"""The most entries that one array may have, over all the directions of a call."""


class Hessians:
    """Points are flat. Results have the precision and the units of the device.

    Attributes:
        threads: How many may call at once.
    """

    def __init__(self, problem: Minimization, survey: Survey, precision: str, device: Any) -> None:
        self.dtype, self._size = np.dtype(precision), math.prod(problem.manifold.shape)
        self.pose(problem)
        self._footprint, self._device = survey.footprint, device
        # Side by side, two heavy batches of LAPACK calls can deadlock.
        self.threads = 1 if survey.factorises else cores()
        room = max(1, _WORKSPACE // self._footprint)
        parts = math.ceil(self._size / min(room, ALWAYS_DENSE))
        self._most_directions = math.ceil(self._size / parts)
        self._steps_at_once, self._most_steps = lanczos.step_counts(self._footprint)
        self._programs: dict[tuple[int, bool, bool], tuple[compiling.Program, int]] = {}

    def anticipate(self, *, in_bulk: bool = False) -> None:
        """Begin to compile the usual program in the background, beside the main loop."""
        if self._size <= ALWAYS_DENSE:
            self._program(self._most_directions, True, in_bulk)
        else:
            self._lanczos_program()

    def pose(self, problem: Minimization) -> None:
        """The same problem with other numbers."""
        self._problem, self._stacks = split_cases(problem)

    def differentiate(
        self, x: Any, case: Ints, directions: Any, *, exact: bool = True, in_bulk: bool = False
    ) -> Derivatives:
        """At each row of x, along each row of `directions`.

        `in_bulk` says that so many points are coming that a wider program is worth compiling.
        """
        # A program for one direction is worth compiling only if the idle ones are dear.
        dear = self._size * self._footprint > 2**16
        count = 1 if len(directions) == 1 and dear else self._most_directions
        program, width = self._program(count, exact, in_bulk)
        # Of smaller Hessians, the caller forms several at once.
        shared_out = len(directions) > ALWAYS_DENSE

        def call(rows: Ints, part: Any) -> Derivatives:
            padded = np.resize(rows, width)
            points = x[padded], tuple(stack[case[padded]] for stack in self._stacks)
            with compiling.own_settings(self.dtype):
                found = program.result()(
                    self._problem, points, np.resize(part, (count, self._size))
                )
            found = Derivatives(*(np.asarray(field)[: len(rows)] for field in found))
            kept = np.s_[:, : len(part)]
            return found._replace(along=found.along[kept], products=found.products[kept])

        def at(rows: Ints) -> Derivatives:
            with ThreadPoolExecutor(self.threads) as pool:
                mapped = pool.map if shared_out else map
                parts = list(mapped(functools.partial(call, rows), _chunks(directions, count)))
            along, products = zip(*((part.along, part.products) for part in parts), strict=True)
            return parts[0]._replace(along=np.hstack(along), products=np.hstack(products))

        each = [at(rows) for rows in _chunks(np.arange(len(x)), width)]
        return Derivatives(*map(np.concatenate, zip(*each, strict=True)))

    def spectra(self, x: Any, case: int) -> tuple[Derivatives, Iterator[lanczos.Spectrum]]:
        """At one point, its derivatives along no direction, and ever better `lanczos.estimates`."""
        own, program = self._of_case(case), self._lanczos_program().result()

        def calls(now: lanczos.Recurrence) -> Iterator[tuple[Any, Derivatives]]:
            while True:
                with compiling.own_settings(self.dtype):
                    now, *found = program(self._problem, x, own, now)
                yield jax.tree.map(np.asarray, tuple(found))

        entries, here = next(later := calls(lanczos.begin(self._size, self.dtype)))
        every = itertools.chain(entries, (row for rows, _ in later for row in rows))
        return here, lanczos.estimates(itertools.islice(every, self._most_steps), self._size)

    def newton_distance(self, x: Any, case: int, radius: float) -> float:
        """The length of Newton's step by conjugate gradients, or inf if it exceeds `radius`."""
        args = self._problem, x, self._of_case(case), np.array(radius, x.dtype)
        with compiling.own_settings(self.dtype):
            return float(_distance_program(self._device, *args).result()(*args))

    def _of_case(self, case: int) -> tuple[Any, ...]:
        return tuple(stack[case, ...] for stack in self._stacks)

    def _lanczos_program(self) -> compiling.Program:
        start = lanczos.begin(self._size, self.dtype)
        args = self._problem, start.vector, self._of_case(0), start
        with compiling.own_settings(self.dtype):
            return _steps_program((self._device, self._steps_at_once), *args)

    def _program(self, count: int, exact: bool, in_bulk: bool) -> tuple[compiling.Program, int]:
        """The program for `count` directions, and how many points it takes."""
        if (key := (count, exact, in_bulk)) in self._programs:
            return self._programs[key]
        # One search usually has few optima to check. A stack has some for every case.
        most = 128 if in_bulk else 32 if self._stacks else 4
        room = 2 ** (18 if in_bulk else 16) // (count * self._footprint)
        width = max(1, min(most, room)) if count == self._size else 1
        # For a small problem the check takes far longer to compile than to run.
        small = self._size * self._footprint <= 2**12 and most == 4
        rows = np.zeros(width, int)
        points = np.zeros((width, self._size), self.dtype), tuple(s[rows] for s in self._stacks)
        directions = np.zeros((count, self._size), self.dtype)
        setting = self._device, "least" if small else "brisk", exact
        with compiling.own_settings(self.dtype):
            program = _products_program(setting, self._problem, points, directions)
        return self._programs.setdefault(key, (program, width))


def _chunks(rows: Any, size: int) -> list[Any]:
    return [rows[first : first + size] for first in range(0, len(rows), size)]


@compiling.per_signature
def _products_program(setting: tuple[Any, compiling.Effort, bool], *args: Any) -> compiling.Program:
    device, effort, exact = setting

    def products(problem: Minimization, point: tuple[Any, Any], directions: Any) -> Derivatives:
        x, case = point
        return differentiate(with_case(problem, case), x, directions, exact=exact)

    return compiling.on_one_device(device, jax.vmap(products, (None, 0, None)), args, effort)


@compiling.per_signature
def _steps_program(setting: tuple[Any, int], *args: Any) -> compiling.Program:
    device, count = setting

    def steps(problem: Minimization, x: Any, case: tuple[Any, ...], start: Any) -> Any:
        def step(now: lanczos.Recurrence, _: None) -> Any:
            there = differentiate(with_case(problem, case), x, now.vector[None])
            after, entries = lanczos.step(now, there)
            return after, (entries, there._replace(along=there.along[:0], products=there.along[:0]))

        end, (entries, each) = lax.scan(step, start, length=count)
        return end, entries, first(each)

    return compiling.on_one_device(device, steps, args, "brisk")


@compiling.per_signature
def _distance_program(device: Any, *args: Any) -> compiling.Program:
    def distance(problem: Minimization, x: Any, case: tuple[Any, ...], radius: Any) -> Any:
        problem = with_case(problem, case)
        point = problem.evaluate(jnp.reshape(x, problem.manifold.shape))
        return iterated_step(problem, point, radius, rtol=1e-6)[0].distance

    return compiling.on_one_device(device, distance, args, "brisk")
