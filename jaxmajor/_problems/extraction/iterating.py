"""Iterated factoring by matrix products alone, as the leap of a `Leaping` solver.

The classic iteration takes the best A for psi, from an eigendecomposition, and then
psi = 1 - diag(A A'). Here each round only improves a basis W of the leading eigenvectors, by one
step of subspace iteration, which for hundreds of variables costs a thirtieth as much.

With Q the projection away from W, the Hessian is near Q * Q, whose rows sum to diag(Q). Dividing
the classic step by that never overshoots much, and spares it a long crawl away from a small psi.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial

from jaxmajor._linalg import gram, invert_positive_definite
from jaxmajor._problems.extraction.methods import LEAST_UNIQUENESS, Model
from jaxmajor._search import PerCase, Task
from jaxmajor._types import Floats
from jaxmajor.solvers._leaping import Leaping

_SHIFT = 0.5
"""Added to the reduced matrix, so that no negative eigenvalue outweighs a positive one."""
_WAITING_ROUNDS = 3
"""In these psi stays as it is, so that the basis comes to depend on the start."""
_MOST_ROUNDS = 100
_MOST_WITHOUT = {2: 16, 3: 48}
"""With no more variables, the iteration takes longer to compile than it saves: for one matrix, and
for a stack, whose runs would also have to leave their lanes."""


class _Round(NamedTuple):
    number: Array
    psi: Array
    basis: Array
    """In the units of the loadings, which change little when psi does."""
    change: Array


def with_a_leap(task: Task, model: Model, R: Floats, unit: Floats) -> Task:
    """The same task, with a default solver that begins each run by this iteration."""
    if R.shape[-1] <= _MOST_WITHOUT[R.ndim]:
        return task
    data = map(PerCase, (R, unit)) if R.ndim == 3 else (R, unit)
    solver = Leaping(Partial(_iterated, *model.padded(R.shape[-1]), *data))
    return dataclasses.replace(task, kernels={task.default_solver: lambda: solver})


def _iterated(model: Model, kept: Array, R: Array, unit: Array, x: Array, wanted: Array) -> Array:
    """The x at which the iteration from x settles, or where it has got to if it crawls."""

    def unsettled(now: _Round) -> Array:
        moving = (now.number <= _WAITING_ROUNDS) | (now.change > jnp.finfo(x.dtype).eps ** 0.65)
        return wanted & moving & (now.number < _MOST_ROUNDS)

    def advance(now: _Round) -> _Round:
        B, psi = now.basis, now.psi[:, None]
        weights = psi if model.method == "ml" else jnp.ones_like(psi)
        # With s^2 for the weights, W is B / s and the reduced matrix is M = (R - psi) / s s'.
        dual = B / weights @ invert_positive_definite(gram(B * lax.rsqrt(weights)) + unused)
        image = R @ dual - psi * dual
        # The diagonals of s s' Q M Q and of Q.
        residual = 1 - now.psi - jnp.sum(B * (2 * image - B @ (dual.T @ image)), axis=1)
        outside = jnp.maximum(1 - jnp.sum(B * dual, axis=1), 1e-3)
        new = jnp.clip(now.psi + residual / outside, LEAST_UNIQUENESS, 1)
        new = jnp.where(now.number < _WAITING_ROUNDS, now.psi, new)
        change = jnp.max(jnp.abs(new / now.psi - 1))
        return _Round(now.number + 1, new, image + _SHIFT * weights * dual, change)

    unused = jnp.diag(1 - kept)
    psi = jnp.clip(model.uniquenesses(x, unit), LEAST_UNIQUENESS, 1)
    basis = np.random.default_rng(0).normal(size=(len(R), model.factors)).astype(x.dtype)
    first = _Round(jnp.int32(0), psi, kept * basis, jnp.zeros((), x.dtype))
    return model.start_at(lax.while_loop(unsettled, advance, first).psi, unit)
