"""The compiled programs that differentiate twice, called from the host with NumPy arrays.

They batch with plain `jax.vmap`, so they also check the gradients of the faster main loop.
"""

import math
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxmajor._jax import compiling
from jaxmajor._search.lanes import own_problem
from jaxmajor._search.layout import Survey, cores
from jaxmajor._types import Floats, Ints
from jaxmajor.solvers._derivatives import Derivatives, differentiate
from jaxmajor.solvers._newton import ALWAYS_DENSE, iterated_step
from jaxmajor.solvers._protocol import Problem

_WORKSPACE = 2**22
"""The most entries that one array may have, over all the directions of a call."""


class Hessians:
    """For one problem or a stack of them, in the precision of their arrays."""

    def __init__(
        self, problem: Problem, cases: tuple[Floats, ...], survey: Survey, device: Any
    ) -> None:
        self.problem, self.cases, self._device = problem, cases, device
        footprint = survey.footprint
        self.threads = 1 if survey.factorises else cores()
        """Side by side, two heavy batches of LAPACK calls can deadlock."""
        self.dtype, self.size = problem.scale.dtype, math.prod(problem.manifold.shape)
        parts = math.ceil(self.size / np.clip(_WORKSPACE // footprint, 1, ALWAYS_DENSE))
        self._most_directions = math.ceil(self.size / parts)
        self._footprint = footprint
        self._programs: dict[tuple[int, bool, bool], Any] = {}
        self.in_bulk = False
        """Whether so many points are coming that a wider program is worth compiling."""
        # It compiles in the background, beside the main loop.
        self._program(self._most_directions if self.size <= ALWAYS_DENSE else 1, exact=True)

    def differentiate(self, x: Any, case: Ints, directions: Any, exact: bool = True) -> Derivatives:
        """At each row of x, along each row of `directions`."""
        # A program for one direction is worth compiling only if the idle ones are dear.
        dear = self.size > ALWAYS_DENSE or self.size * self._footprint > 2**16
        count = 1 if len(directions) == 1 and dear else self._most_directions
        program, width = self._program(count, exact)

        def call(rows: Ints, part: Any) -> Derivatives:
            padded = np.resize(rows, width)
            points = x[padded], tuple(array[case[padded]] for array in self.cases)
            found = program.result()(self.problem, points, np.resize(part, (count, self.size)))
            found = Derivatives(*(np.asarray(field)[: len(rows)] for field in found))
            kept = np.s_[:, : len(part)]
            return found._replace(along=found.along[kept], products=found.products[kept])

        def at(rows: Ints) -> Derivatives:
            parts = [call(rows, part) for part in _chunks(directions, count)]
            along, products = zip(*((part.along, part.products) for part in parts), strict=True)
            return parts[0]._replace(along=np.hstack(along), products=np.hstack(products))

        with compiling.own_settings(self.dtype):
            each = [at(rows) for rows in _chunks(np.arange(len(x)), width)]
        return Derivatives(*map(np.concatenate, zip(*each, strict=True)))

    def newton_distance(self, x: Any, case: int, radius: float) -> float:
        """The length of Newton's step by conjugate gradients, or inf if it exceeds `radius`."""
        args = self.problem, x, tuple(a[case, ...] for a in self.cases), np.array(radius, x.dtype)
        with compiling.own_settings(self.dtype):
            return float(_distance_program(self._device, *args).result()(*args))

    def _program(self, count: int, exact: bool) -> tuple[Future[Callable[..., Any]], int]:
        """The program for `count` directions, and how many points it takes."""
        key = count, exact, self.in_bulk
        if key not in self._programs:
            self._programs[key] = self._compile(count, exact)
        return self._programs[key]

    def _compile(self, count: int, exact: bool) -> tuple[Future[Callable[..., Any]], int]:
        work = count * self._footprint
        # One search usually has few optima to check. A stack has some for every case.
        most = 128 if self.in_bulk else 32 if self.cases else 4
        width = (
            max(1, min(most, 2 ** (18 if self.in_bulk else 16) // work))
            if count == self.size
            else 1
        )
        # For a small problem the check takes far longer to compile than to run.
        small = self.size * self._footprint <= 2**12 and most == 4
        rows = np.zeros(width, int)
        points = np.zeros((width, self.size), self.dtype), tuple(a[rows] for a in self.cases)
        directions = np.zeros((count, self.size), self.dtype)
        setting = self._device, "least" if small else "brisk", exact
        with compiling.own_settings(self.dtype):
            return _products_program(setting, self.problem, points, directions), width


def _chunks(rows: Any, size: int) -> list[Any]:
    return [rows[first : first + size] for first in range(0, len(rows), size)]


@compiling.per_signature
def _products_program(
    setting: tuple[Any, compiling.Effort, bool], *args: Any
) -> Future[Callable[..., Any]]:
    device, effort, exact = setting

    def products(problem: Problem, point: tuple[Any, Any], directions: Any) -> Derivatives:
        x, case = point
        return differentiate(own_problem(problem, case), x, directions, exact=exact)

    function = compiling.jit(jax.vmap(products, (None, 0, None)), compiling.on_device(device))
    return compiling.in_background(device.platform, function.lower(*args), effort)


@compiling.per_signature
def _distance_program(device: Any, *args: Any) -> Future[Callable[..., Any]]:
    def distance(problem: Problem, x: Any, case: tuple[Any, ...], radius: Any) -> Any:
        problem = own_problem(problem, case)
        point = problem.evaluate(jnp.reshape(x, problem.manifold.shape))
        return iterated_step(problem, point, radius, rtol=1e-6)[0].distance

    function = compiling.jit(distance, compiling.on_device(device))
    return compiling.in_background(device.platform, function.lower(*args), "brisk")
