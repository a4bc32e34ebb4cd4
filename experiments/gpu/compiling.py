"""Every program that a call could need, compiled for a card. Nothing of the search is run."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any
from unittest import mock

import jax
import numpy as np

from experiments.gpu import cards
from experiments.gpu.workloads import Workload
from jaxmajor._jax import compiling
from jaxmajor._runtime import MOST_BOXES, Boxes, Runner, hessians, layout, sifting
from jaxmajor._runtime.programs import Loop
from jaxmajor._search import descending, multistart, smoothing
from jaxmajor.solvers._newton import ALWAYS_DENSE
from jaxmajor.solvers._quadratic import LARGEST_DENSE

RUNS = 200_000
"""Enough for the widest loop."""


class _Posed(Exception):
    """Carries a search out of its entry point before it runs."""


def programs(workload: Workload, card: str) -> tuple[dict[str, Loop], list[Any]]:
    """The loops by the name of their solver, the first solver's first, and all the other programs.

    It raises what the compiler raises.
    """
    device, others = cards.device(card), []
    with _standing_in(card, device, others):
        try:
            workload.call(devices=[device], starts=RUNS // workload.cases)
        except _Posed as posed:
            (search,) = posed.args
        finisher, runner = search._finisher, search.runner
        loops = {type(s.solver).__name__: _loop(runner, s.solver) for s in finisher.stages}
        _ask_for_the_rest(search, next(iter(loops.values())))
        if finisher.smoothing and finisher.smoothing.applies:
            loops["Continuation"] = _for_kinks(search, finisher.smoothing)
        return loops, [program.result() for program in others]


@contextlib.contextmanager
def _standing_in(card: str, device: Any, others: list[Any]) -> Iterator[None]:
    on_one_device, memory = compiling.on_one_device, cards.JAX_SHARE * cards.CARDS[card].memory

    def also_for_the_card(asked: Any, *rest: Any) -> Any:
        """Helpers that use JAX's default device must run, so they compile for the CPU too."""
        others.append(on_one_device(device, *rest))
        return others[-1] if asked == device else on_one_device(asked, *rest)

    def posed(search: multistart.MultiStart, run: Any = multistart.MultiStart.run) -> Any:
        if device in search.options.devices:
            raise _Posed(search)
        return run(search)

    with (
        mock.patch.object(multistart.MultiStart, "run", posed),
        mock.patch.object(layout, "_memory", lambda devices: memory),
        mock.patch.object(compiling, "on_one_device", also_for_the_card),
        mock.patch.object(sifting, "compiled_sift", _recorded(sifting.compiled_sift, others)),
    ):
        yield


def _recorded(function: Callable[..., Any], results: list[Any]) -> Callable[..., Any]:
    def recording(*args: Any) -> Any:
        results.append(function(*args))
        return results[-1]

    return recording


def _loop(runner: Runner, solver: Any) -> Loop:
    loop = runner._planned(solver, RUNS).fitted()
    loop.call._idle.result()
    return loop


def _ask_for_the_rest(search: multistart.MultiStart, loop: Loop) -> None:
    """The programs that a search compiles only when it first needs them."""
    own, dtype = search.runner.hessians, loop.dtype
    size = own._size
    for count, exact, in_bulk in _hessian_forms(size, own._most_directions):
        own._program(count, exact, in_bulk)
    with compiling.own_settings(dtype):
        if size > ALWAYS_DENSE:
            own._lanczos_program()
            numbers = np.zeros(size, dtype), own._of_case(0), np.zeros((), dtype)
            hessians._distance_program(own._device, own._problem, *numbers)
        if search._can_know_optima():
            measures = search._fingerprint
            bound = np.zeros((MOST_BOXES, 2 + measures(np.zeros((0, size))).shape[1]))
            boxes = jax.tree.map(lambda a: a.astype(dtype), Boxes(bound, bound, measures))
            sifting.compiled_sift(loop.layout, boxes, loop.entries)


def _hessian_forms(size: int, directions: int) -> list[tuple[int, bool, bool]]:
    forms = [(1, True, False)]
    if size <= LARGEST_DENSE:
        forms += [(directions, True, False), (directions, False, False)]
    return forms + [(directions, True, True)] * (size <= ALWAYS_DENSE)


def _for_kinks(search: multistart.MultiStart, own: smoothing.Smoothing) -> Loop:
    task, runs = search.task, np.zeros(_runs_at_once(own), int)
    problem = smoothing.chosen_cases(task.minimization, runs)
    sizes = [stack[runs] for stack in own._spreads]
    x = np.zeros((1, *task.manifold.shape))
    own.values_at(x, runs[:1])
    runner = descending.rounded_runner(problem, sizes, search.options)
    return _loop(runner, descending._ATTEMPTS[0])


def _runs_at_once(own: smoothing.Smoothing) -> int:
    return max(64, smoothing._SIZES_AT_ONCE // sum(stack[0].size for stack in own._spreads))
