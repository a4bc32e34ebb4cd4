"""The `Probe` of a search: compiled programs on its device, called with stacks in NumPy.

Lanczos's method runs in lanes, since a search may need it for every optimum. A small search tries
`differences` first, and compiles it only if those leave a doubt.
"""

import functools
import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jax import Array, ShapeDtypeStruct

from jaxmajor._loop import Batching, Minimization, Runner, cores
from jaxmajor._manifolds.points import may_be_unbounded, nearest_points
from jaxmajor._types import Ints
from jaxmajor._verdict import differences, lanczos
from jaxmajor._verdict.findings import Extremes, Kind
from jaxmajor._verdict.quotient import up_to_rotation
from jaxmajor._verdict.rule import is_clear, is_settled
from jaxmajor.solvers._newton import ALWAYS_DENSE, newton_distance
from jaxmajor.solvers._quadratic import Derivatives, differentiate, spread

_WORKSPACE = 2**22
"""The most entries that one array may have, over all the directions at one point."""
_CPU_BATCH, _ACCELERATOR_BATCH = (32, 2**18), (1024, 2**26)
"""The most points in a call, and the most entries over all of them. A CPU's stay in its cache."""
_T = TypeVar("_T")


class CompiledProbe(NamedTuple):
    """For some points, each of its own case. It works in the device's precision and unit."""

    runner: Runner
    case: Ints
    by_differences: bool = False
    """Whether to try those first, which may spare a few runs a program of their own."""
    up_to_rotation: bool = False
    """Whether to leave out the directions of a common rotation."""
    exact: bool = True
    """Whether second derivatives come from autodiff, and not from central differences."""

    @property
    def unbounded(self) -> bool:
        return may_be_unbounded(self.runner.manifold)

    @property
    def unknowns(self) -> int:
        return math.prod(self.runner.manifold.shape)

    def anticipate(self) -> None:
        """Begin to compile the usual program in the background, beside the loop."""
        if not self.by_differences:
            self._lanczos_steps()

    def values(self, x: Any) -> Any:
        return self._at_each(lambda x, case: self.runner.evaluate(x, case).value, x)

    def project(self, x: Any) -> Any:
        manifold, finite = self.runner.manifold, np.isfinite(x).all(axis=-1, keepdims=True)
        points = nearest_points(manifold, np.where(finite, x, 1).reshape(-1, *manifold.shape))
        return np.where(finite, points.reshape(x.shape), np.nan).astype(x.dtype)

    def derivatives(self, x: Any, directions: Any) -> Derivatives:
        def at(x: Any, case: Ints) -> Derivatives:
            own = self._replace(case=case)
            found = own._along(x, directions)
            failed = ~np.isfinite(found.products).all(axis=(1, 2)) & np.isfinite(
                found.gradient_norm
            )
            return own._again(failed, lambda probe, x: probe._along(x, directions), (x,), found)

        return self._at_each(at, x)

    def extremes(self, x: Any, scale: Any) -> Extremes:
        if self.by_differences and differences.can_serve(self.runner, len(x)):
            ends = differences.extremes(self.runner, self.case, x, scale)
            slower = self._replace(by_differences=False)
            return slower.where(~is_clear(ends, scale), CompiledProbe.extremes, (x, scale), ends)
        return self._lanczos(x, scale, settled=is_settled)

    def newton_distance(self, x: Any, radius: Any) -> Any:
        return self._newton()(self.case, x, radius)

    def where(self, needed: Any, function: Callable[..., _T], args: Any, otherwise: _T) -> _T:
        """It holds only a few Hessians at a time."""
        rows, room = np.flatnonzero(needed), self._room // self.unknowns**2
        for part in np.split(rows, range(0, len(rows), max(1, room)))[1:]:
            own = jax.tree.map(lambda a, part=part: a[part], args)
            _put(otherwise, part, function(self._replace(case=self.case[part]), *own))
        return otherwise

    def in_parts(self, function: Callable[..., _T], *args: Any) -> _T:
        """`function(probe, *args)`, for some of the points at a time, and on every core."""
        count, width = len(self.case), self._in_lanes.width
        calls = min(self._room // (8 * width * self.unknowns), math.ceil(count / width / cores()))
        size = width * max(1, calls)

        def part(first: int) -> _T:
            rows = slice(first, first + size)
            with np.errstate(all="ignore"):
                return function(self._replace(case=self.case[rows]), *(a[rows] for a in args))

        # Side by side, two heavy batches of LAPACK calls can deadlock.
        alone = count <= size or self.runner.survey.factorises
        with ThreadPoolExecutor(cores()) as pool:
            parts = list((map if alone else pool.map)(part, range(0, count, size)))
        return jax.tree.map(lambda *each: np.concatenate(each), *parts)

    def surroundings(self, x: Any) -> tuple[Any, Any, Any]:
        """The rounding error of the values, however many digits they lose, and where it was seen.

        That is on a line through x, at 0, -1, 1, -4 and 4, and the points come with their
        gradients. They differ from x in the last third of its digits, enough to round every term
        anew, and too little for the trapezoid rule to err.
        """
        eps, way = np.finfo(x.dtype).eps, np.random.default_rng(0).normal(size=(1, x.shape[1]))
        ways = np.multiply.outer([0, -1, 1, -4, 4], way)
        sizes = np.abs(x) + np.minimum(np.abs(x).mean(axis=1, keepdims=True), 1) + eps
        around = (x + eps**0.7 * sizes * ways).astype(x.dtype)
        values, G, _ = self._at_each(self.runner.evaluate, around)
        G = G.reshape(around.shape)
        foreseen = np.sum((G + G[0]) / 2 * (around - x), axis=-1)
        return spread(values - values[0] - foreseen), around, G

    def iterated_kinds(self, x: Any) -> Ints:
        """Small curvatures can hide a flat direction, so strict needs certainty."""

        def zero(ends: Extremes) -> Any:
            """The recurrence loses about that share of the digits in its thousands of steps."""
            return 100 * (np.finfo(x.dtype).eps ** 0.6 * ends.largest + ends.v)

        def settled(ends: Extremes, steps: Any) -> Any:
            flat = (ends.least <= zero(ends)) & (ends.steps >= steps)
            return ends.certain | flat | (ends.least < -zero(ends))

        ends = self._lanczos(x, np.zeros(len(x)), settled=settled)
        # A point is flat only if thrice the steps do not take its least curvature below zero.
        longer = functools.partial(CompiledProbe._lanczos, settled=settled)
        ends = self.where(abs(ends.least) <= zero(ends), longer, (x, 3 * ends.steps), ends)
        signs = ends.least < -zero(ends), ~ends.exact, ends.least <= zero(ends), ends.certain
        return np.select(signs, [Kind.SADDLE, Kind.UNCHECKED, Kind.FLAT, Kind.STRICT])

    def _lanczos(self, x: Any, given: Any, *, settled: Callable[[Extremes, Any], Any]) -> Extremes:
        """Each point takes steps until `settled(ends, given)`."""
        program, most = self._lanczos_steps(), lanczos.most_steps(self.runner.survey.footprint)
        now, ends = program(self.case, x, *lanczos.begin(x.shape, x.dtype))
        while (on := ~settled(ends, given) & ~np.isnan(ends.largest) & (ends.steps < most)).any():
            _put((now, ends), on, program(self.case[on], *(field[on] for field in (x, *now))))
        failed = np.isnan(ends.largest) & np.isfinite(ends.size)
        same = functools.partial(CompiledProbe._lanczos, settled=settled)
        return self._again(failed, same, (x, given), ends)

    def _again(self, failed: Any, function: Callable[..., _T], args: Any, found: _T) -> _T:
        """Autodiff's second derivative can be NaN where the function is smooth enough to judge."""
        return self._replace(exact=False).where(failed & self.exact, function, args, found)

    def _at_each(self, function: Callable[[Any, Ints], _T], x: Any) -> _T:
        axes = x.shape[:-1]
        found = function(x.reshape(-1, x.shape[-1]), np.broadcast_to(self.case, axes).ravel())
        return jax.tree.map(lambda a: a.reshape(*axes, *a.shape[1:]), found)

    def _along(self, x: Any, directions: Any) -> Derivatives:
        (program, count), case = self._products(len(directions)), self.case
        padded = np.resize(directions, (math.ceil(len(directions) / count), count, x.shape[1]))
        parts = [program(case, x, np.broadcast_to(own, (len(x), *own.shape))) for own in padded]
        along, products = (
            np.hstack(each)[:, : len(directions)]
            for each in zip(*((part.along, part.products) for part in parts), strict=True)
        )
        return parts[0]._replace(along=along, products=products)

    def _products(self, directions: int) -> tuple[Any, int]:
        """The program, and how many directions it takes."""
        n, footprint = self.unknowns, self.runner.survey.footprint
        count = math.ceil(n / math.ceil(n / np.clip(_WORKSPACE // footprint, 1, ALWAYS_DENSE)))
        if directions == 1 and n * footprint > 2**16:  # Idle ones would cost more than to compile.
            count = 1
        layout, entries = self.runner.layout, count * footprint
        most, room = _ACCELERATOR_BATCH if layout.on_accelerator else _CPU_BATCH
        # For a small job the check takes far longer to compile than to run.
        effort: Any = "least" if entries <= 2**12 and layout.split else "brisk"
        how = Batching(int(np.clip(room // entries, 1, most)), effort)
        function = differentiate if self.exact else _by_central_differences
        return self._mapped(function, how, (n,), (count, n)), count

    def _lanczos_steps(self) -> Any:
        # A call costs as much as dozens of cheap steps, but those after the last needed are wasted.
        count = int(np.clip(2**20 // self.runner.survey.footprint, 4, 16))
        shapes = (self.unknowns,), *map(np.shape, lanczos.begin((self.unknowns,), float))
        return self._mapped(lanczos.steps(count, exact=self.exact), self._in_lanes, *shapes)

    def _newton(self) -> Any:
        return self._mapped(newton_distance, self._in_lanes._replace(width=1), (self.unknowns,), ())

    @property
    def _room(self) -> int:
        """For the entries of an array on the host."""
        return 2**22 if self.runner.layout.on_accelerator else 2**18

    @property
    def _in_lanes(self) -> Batching:
        """Most searches have one point to judge, so on a CPU the idle lanes must cost little."""
        runner, layout = self.runner, self.runner.layout
        most = 1024 if layout.on_accelerator else 16 if runner.work <= 2**16 else 1
        effort: Any = "full" if runner.survey.scatters else "brisk"
        return Batching(min(layout.width, most), effort, in_lanes=not runner.setup.plain)

    def _mapped(self, function: Any, how: Batching, *shapes: tuple[int, ...]) -> Any:
        function = up_to_rotation(function) if self.up_to_rotation else function
        row = (ShapeDtypeStruct(shape, self.runner.point.dtype) for shape in shapes)
        return self.runner.mapped(function, how, *row)


def _put(tree: Any, rows: Any, parts: Any) -> None:
    for array, part in zip(jax.tree.leaves(tree), jax.tree.leaves(parts), strict=True):
        array[rows] = part


def _by_central_differences(problem: Minimization, x: Array, directions: Array) -> Derivatives:
    return differentiate(problem, x, directions, exact=False)
