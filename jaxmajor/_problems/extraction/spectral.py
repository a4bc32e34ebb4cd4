"""A sum over the largest eigenvalues, with two derivatives that survive tied eigenvalues.

JAX would differentiate the eigenvectors, and so divide by the gaps between all eigenvalues. In a
matrix that fits the factor model exactly, most of those gaps are zero.
"""

from collections.abc import Callable
from functools import partial
from typing import TypeAlias

import jax
import jax.numpy as jnp
from jax import Array

from jaxmajor._linalg import inner

Elementwise: TypeAlias = Callable[[Array], Array]
_Pair: TypeAlias = tuple[Array, Array]


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def leading_sum(f: Elementwise, kept: Array, S: Array) -> Array:
    """The sum of f(d) over the largest eigenvalues d of the symmetric S.

    `kept` has zeros and then a one for each of those, so that their number needs no new program.
    """
    return _with_gradient(f, kept, S)[0]


@leading_sum.defjvp
def _first_derivative(f: Elementwise, primals: _Pair, tangents: _Pair) -> _Pair:
    value, G = _with_gradient(f, *primals)
    return value, inner(G, tangents[1])


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _with_gradient(f: Elementwise, kept: Array, S: Array) -> _Pair:
    return _value_and_gradient(f, kept, *jnp.linalg.eigh(S, symmetrize_input=False))


def _value_and_gradient(f: Elementwise, kept: Array, d: Array, V: Array) -> _Pair:
    top, U = d[-len(kept) :], V[:, -len(kept) :]
    return inner(kept, f(top)), U * (kept * _slope(f)(top)) @ U.T


@_with_gradient.defjvp
def _second_derivative(f: Elementwise, primals: _Pair, tangents: _Pair) -> tuple[_Pair, _Pair]:
    """Daleckii and Krein's dG = V (K * V'dS V) V', where K has the divided differences of f'."""
    (kept, S), dS = primals, tangents[1]
    d, V = jnp.linalg.eigh(S, symmetrize_input=False)
    top, U, others = d[-len(kept) :], V[:, -len(kept) :], d[:, None]
    eps, slopes, gaps = jnp.finfo(d.dtype).eps, _slope(f)(top), top - others
    tied = jnp.abs(gaps) <= eps ** (1 / 3) * (1 + jnp.abs(top + others))
    quotients = (slopes - _slope(f)(others)) / jnp.where(tied, 1, gaps)
    within = jnp.where(tied, _slope(_slope(f))((top + others) / 2), quotients)
    both_kept = jnp.pad(kept, (len(d) - len(kept), 0))[:, None] > 0
    K = kept * jnp.where(both_kept, within / 2, slopes / jnp.maximum(gaps, eps))
    half = V @ (K * (V.T @ (dS @ U))) @ U.T
    value, G = _value_and_gradient(f, kept, d, V)
    return (value, G), (inner(G, dS), half + half.T)


def _slope(f: Elementwise) -> Elementwise:
    return lambda d: jax.jvp(f, (d,), (jnp.ones_like(d),))[1]
