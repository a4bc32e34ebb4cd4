"""Extreme curvatures from differences of the loop's own gradients, which need no new program.

With steps of h and -2h, the two difference quotients differ by more than their error, and disagree
even exactly on a kink. So that gap gives a margin, which is taken off the least curvature.
"""

from typing import Any

import numpy as np

from jaxmajor._loop import Runner
from jaxmajor._types import Floats, Ints
from jaxmajor._verdict import lanczos
from jaxmajor._verdict.findings import Extremes
from jaxmajor._verdict.rule import is_settled
from jaxmajor.solvers._quadratic import Derivatives, hessian

_STEP = 2.0**-23
"""Rounding and truncation each leave about seven digits. The step grows with x, but never shrinks:
the margin shows when it is too long, whereas rounded quotients can agree by chance."""
_MOST_STEPS = 200
"""Of Lanczos's method. Each costs a few calls, so a hard point is left to the compiled one."""


def can_serve(runner: Runner, count: int) -> bool:
    return _has_room_for_all_axes(runner) or count <= runner.layout.width


def extremes(runner: Runner, case: Ints, x: Floats, scale: Floats) -> Extremes:
    h = _STEP * np.abs(x).max(axis=1, initial=1, keepdims=True)
    if _has_room_for_all_axes(runner):
        return _by_whole_hessians(runner, case, x, h[..., None])
    return _by_lanczos(runner, case, x, h, scale)


def _has_room_for_all_axes(runner: Runner) -> bool:
    return runner.point.size < runner.layout.width


def _by_whole_hessians(runner: Runner, case: Ints, x: Floats, h: Floats) -> Extremes:
    """The quotients F and B give the derivative (2F + B) / 3."""
    (count, n), identity = x.shape, np.eye(x.shape[1])
    around = (x[:, None] + h * np.vstack([np.zeros(n), identity, -2 * identity])).reshape(-1, n)
    there = runner.evaluate(around, case.repeat(2 * n + 1))
    values, G = there.value[:: 2 * n + 1], there.gradient.reshape(-1, n)
    both = np.vstack([around, x.repeat(n, axis=0)]), np.vstack([G, *[identity] * count])
    tangents, P = (
        a.reshape(count, -1, n) for a in np.split(runner.tangents(*both)[0], [len(around)])
    )
    F = (tangents[:, 1 : n + 1] - tangents[:, :1]) / h
    B = (tangents[:, :1] - tangents[:, n + 1 :]) / (2 * h)
    first = values, _sizes(G[:: 2 * n + 1]), tangents[:, 0]
    here = Derivatives(*first, P, P @ (2 * F + B) / 3 @ P, np.ones(count, bool))
    finite = np.isfinite(H := hessian(here)).all(axis=(1, 2))
    curvatures = np.linalg.eigvalsh(np.where(finite[:, None, None], H, 0))
    least = curvatures[:, 0] - 10 * _sizes(P @ (F - B) @ P)
    return Extremes.at(here, least, curvatures[:, -1], finite, steps=np.zeros(count))


def _by_lanczos(runner: Runner, case: Ints, x: Floats, h: Floats, scale: Floats) -> Extremes:
    def tangent(at: Floats, G: Floats) -> Any:
        return runner.tangents(at, G)[0].reshape(x.shape)

    def times(v: Any, h: Floats = h) -> tuple[Any, Any]:
        moved = x + h * (along := tangent(x, v))
        change = tangent(moved, runner.evaluate(moved, case).gradient) - here.tangent
        return along, change / h

    values, G, _ = runner.evaluate(x, case)
    here = Derivatives(values, _sizes(G), tangent(x, G), None, None, np.ones(len(x), bool))
    now = lanczos.begin(x.shape, x.dtype)
    # A random vector has about a share 1 / sqrt(n) along each axis.
    margin = 10 * x.shape[1] ** 0.5 * _sizes(times(now.vector)[1] - times(now.vector, -2 * h)[1])
    for _ in range(_MOST_STEPS):
        ends = lanczos.extremes(here, now := lanczos.step(times, now))
        if is_settled(ends := ends._replace(least=ends.least - margin), scale).all():
            break
    return ends


def _sizes(stack: Floats) -> Any:
    return np.linalg.norm(stack.reshape(len(stack), -1), axis=1)
