"""Matrices with orthonormal or unit-length columns. Each method acts on one matrix."""

import abc
import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxmajor import _linalg as linalg
from jaxmajor._inputs.checks import as_integer

MAX_ENTRIES = 5_000_000


@dataclasses.dataclass(frozen=True, repr=False)
class Manifold(abc.ABC):
    """The geometry that solvers use."""

    shape: tuple[int, ...]

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(map(str, self.shape))})"

    @abc.abstractmethod
    def project(self, M: Array) -> Array:
        """The nearest point of the manifold."""

    @abc.abstractmethod
    def tangent(self, x: Array, G: Array) -> Array:
        """The part of G that is tangent to the manifold at x."""

    def retract(self, x: Array, move: Array) -> Array:
        """`project(x + move)`, but faster for a tangent move whose norm is at most 1."""
        return self.project(x + move)

    def _retract_nearby(self, x: Array, move: Array) -> Array:
        """`retract` for such a move alone."""
        return self.project(x + move)

    def stationarity(self, x: Array, G: Array) -> Array:
        """Jennrich's index v of the gradient G at x, which is zero at a stationary point."""
        return linalg.norm(self.tangent(x, G))

    def sample(self, key: Array) -> Array:
        """A uniformly random point."""
        return self._from_normals(jax.random.normal(key, (1, *self.shape)))[0]

    @abc.abstractmethod
    def _from_normals(self, stack: Any) -> Any:
        """Uniform points from a NumPy or JAX stack of standard normal matrices."""


def _matrix_shape(p: int, k: int) -> tuple[int, int]:
    p, k = as_integer("p", p, 1), as_integer("k", k, 1)
    if p * k > MAX_ENTRIES:
        raise ValueError(
            f"a {p:,} by {k:,} matrix is beyond the limit of {MAX_ENTRIES:,} unknowns; "
            "solve a smaller problem"
        )
    return p, k


class Stiefel(Manifold):
    """p by k matrices with orthonormal columns: X'X = I."""

    def __init__(self, p: int, k: int) -> None:
        super().__init__(_matrix_shape(p, k))
        if k > p:
            raise ValueError(
                f"Stiefel({p}, {k}) has more columns than rows; did you mean Stiefel({k}, {p})?"
            )

    def project(self, M: Array) -> Array:
        return linalg.polar(M)

    def retract(self, x: Array, move: Array) -> Array:
        M = jnp.asarray(x + move, float)
        fast = linalg.polar_by_products(M)
        error = jnp.abs(linalg.gram(fast) - jnp.eye(self.shape[1], dtype=M.dtype)).max()
        # After a longer move the iteration could also end at a matrix with reversed axes.
        sound = (linalg.norm(M - x) <= 1) & (error <= 32 * jnp.finfo(M.dtype).eps)
        return jax.lax.cond(sound, lambda: fast, lambda: self.project(M))

    def _retract_nearby(self, x: Array, move: Array) -> Array:
        return linalg.polar_by_products(x + move)

    def tangent(self, x: Array, G: Array) -> Array:
        return G - x @ linalg.sym(jnp.tensordot(x, G, (0, 0)))

    def stationarity(self, x: Array, G: Array) -> Array:
        """v = ||skew(X'G)|| + ||G - X X'G||, whose second term is zero for square X."""
        p, k = self.shape
        if p == k:
            return super().stationarity(x, G)
        return linalg.norm(linalg.skew(x.T @ G)) + linalg.norm(G - x @ (x.T @ G))

    def _from_normals(self, stack: Any) -> Any:
        return linalg.orthonormal_basis(stack)


class Orthogonal(Stiefel):
    """k by k orthogonal matrices, of either determinant sign."""

    def __init__(self, k: int) -> None:
        super().__init__(as_integer("k", k, 1), k)

    def __repr__(self) -> str:
        return f"Orthogonal({self.shape[0]})"


class Grassmann(Stiefel):
    """`Stiefel` for an objective of the column space alone: turning the basis is no move."""

    def tangent(self, x: Array, G: Array) -> Array:
        return G - x @ (x.T @ G)


class _UnitColumns(Manifold):
    def project(self, M: Array) -> Array:
        return linalg.unit_columns(M)

    def tangent(self, x: Array, G: Array) -> Array:
        return G - x * jnp.sum(x * G, axis=0)

    def _from_normals(self, stack: Any) -> Any:
        return stack / (stack**2).sum(axis=1, keepdims=True) ** 0.5


class Oblique(_UnitColumns):
    """p by k matrices whose columns have length one."""

    def __init__(self, p: int, k: int) -> None:
        super().__init__(_matrix_shape(p, k))


class Sphere(_UnitColumns):
    """Vectors of shape (n,) and length one."""

    def __init__(self, n: int) -> None:
        super().__init__((as_integer("n", n, 1, MAX_ENTRIES),))
