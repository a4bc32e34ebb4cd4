"""Every program that a call could need, compiled for a card.

The CPU stands in for the card, and each program that it is asked for is compiled for the card too.
"""

import contextlib
import functools
import importlib
from collections.abc import Callable, Iterator
from typing import Any
from unittest import mock

import numpy as np

from experiments.gpu import cards
from experiments.gpu.workloads import Workload
from jaxmajor._jax import compiling
from jaxmajor._loop import layout, runner
from jaxmajor._loop.programs import Loop
from jaxmajor._verdict import probe
from jaxmajor.solvers._newton import Newton
from jaxmajor.solvers._quadratic import LARGEST_DENSE

RUNS = 200_000
"""Enough for the widest loop."""
Search = importlib.import_module("jaxmajor._search.search").Search


class _Posed(Exception):
    """Carries a search out of its entry point before it runs."""


class _Both:
    """A program for the card, and on demand the same for the CPU."""

    def __init__(self, for_card: Any, for_cpu: Callable[[], Any]) -> None:
        self.for_card, self._for_cpu = for_card, functools.cache(for_cpu)

    def result(self) -> "_Both":
        return self

    def memory_analysis(self) -> Any:
        return self.for_card.result().memory_analysis()

    def __call__(self, *args: Any) -> Any:
        return self._for_cpu().result()(*args)


def programs(workload: Workload, card: str) -> tuple[list[Loop], list[Any]]:
    """The loops, the widest of the first solver first, and every program as compiled for the card.

    It raises what the compiler raises.
    """
    every: list[_Both] = []
    with _standing_in(card, every):
        if workload.runs_in_full:
            workload.call(starts=2)
        widest, usual = (_posed(workload, starts) for starts in (RUNS // workload.cases, 100))
        own = widest._runner
        loops = [_fitted(own, widest._solver), _fitted(usual._runner, usual._solver)]
        if widest._options.solver is None:
            loops.append(_fitted(own, Newton()))
        _ask_for_the_verdict(probe.CompiledProbe(own, np.zeros(0, int)))
        return loops, [program.for_card.result() for program in every]


def text_of(loop: Loop) -> str:
    return loop._fused.for_card.result().as_text()


@contextlib.contextmanager
def _standing_in(card: str, every: list[_Both]) -> Iterator[None]:
    device, room = cards.device(card), int(cards.JAX_SHARE * cards.CARDS[card].memory)

    def mirrored(name: str, place: Any) -> Any:
        usual = getattr(compiling, name)

        def both(asked: Any, *args: Any, **options: Any) -> _Both:
            precision = "float64" if compiling.x64_is_on() else "float32"
            on_cpu = compiling.own_settings(precision)(usual)
            every.append(
                _Both(usual(place, *args, **options), lambda: on_cpu(asked, *args, **options))
            )
            return every[-1]

        return mock.patch.object(compiling, name, both)

    with (
        mock.patch.object(compiling, "is_accelerator", lambda device: True),
        mock.patch.object(layout, "memory", lambda devices: room),
        mock.patch.object(runner, "memory", lambda devices: room),
        mirrored("on_one_device", device),
        mirrored("on_each_device", (device,)),
    ):
        yield


def _posed(workload: Workload, starts: int) -> Any:
    def pose(search: Any) -> None:
        raise _Posed(search)

    with mock.patch.object(Search, "run", pose):
        try:
            workload.call(starts=starts)
        except _Posed as posed:
            return posed.args[0]
    raise AssertionError("the workload began no search")


def _fitted(own: runner.Runner, solver: Any) -> Loop:
    return own._fitted(own._plan(solver, own._first.runs))


def _ask_for_the_verdict(own: probe.CompiledProbe) -> None:
    """With the programs that a search compiles only when it first needs them."""
    own.anticipate()
    if own.unknowns <= LARGEST_DENSE:
        for count in (1, own.unknowns):
            own._products(count)
        own._replace(exact=False)._products(own.unknowns)
    else:
        own._newton()
