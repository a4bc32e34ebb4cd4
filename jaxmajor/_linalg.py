"""Linear algebra for small matrices, written so that it batches well.

A function whose argument is `Any` also takes a stack, and works in NumPy or JAX as it is given.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

LARGEST_UNROLLED_INVERSE = 16
_T = TypeVar("_T")


def sym(M: Any) -> Any:
    return (M + M.mT) / 2


def skew(M: Any) -> Any:
    return (M - M.mT) / 2


def inner(A: Array, B: Array) -> Array:
    return jnp.sum(A * B)


def gram(M: Array) -> Array:
    """M'M, with no transposed copy."""
    return jnp.tensordot(M, M, (0, 0))


def norm(A: Array) -> Array:
    return jnp.sqrt(inner(A, A))


def unit_columns(M: Any, axis: int = 0) -> Any:
    """`axis` runs down a column."""
    xp = M.__array_namespace__()
    return M / xp.sqrt(xp.sum(M * M, axis=axis, keepdims=True))


def orthonormal_basis(M: Any) -> Any:
    """Q of M = Q R with a positive diagonal in R, which makes Q uniform when M is normal."""
    xp = M.__array_namespace__()
    Q, R = xp.linalg.qr(M)
    return xp.where(xp.linalg.diagonal(R)[..., None, :] < 0, -Q, Q)


def polar(M: Any) -> Any:
    """U V' from the thin SVD M = U D V': the nearest matrix with orthonormal columns."""
    U, _, Vt = M.__array_namespace__().linalg.svd(M, full_matrices=False)
    return U @ Vt


def nearest_rotation(M: Any) -> Any:
    """`polar` of a square M, with its weakest axis reversed if that makes the determinant +1."""
    xp = M.__array_namespace__()
    U, _, Vt = xp.linalg.svd(M)
    weakest = np.arange(M.shape[-1]) == M.shape[-1] - 1
    return xp.where(weakest & (xp.linalg.det(U @ Vt) < 0)[..., None, None], -U, U) @ Vt


def polar_by_products(M: Array) -> Array:
    """`polar(M)` for singular values in [1, sqrt 2], by Newton-Schulz: X <- X (3 I - X'X) / 2.

    The first scaling centres the eigenvalues of X'X on 1, leaving an error of 1/3, which
    five iterations take to 0.093, 6.6e-3, 3.3e-5, 8.3e-10 and 5e-19.
    """
    p, k = M.shape
    X, identity = M * (2 / 3) ** 0.5, np.eye(k, dtype=M.dtype)
    times = 5 if M.dtype == jnp.float64 else 4
    if p < 4 * k:
        return repeat(times, lambda _, X: X @ (1.5 * identity - 0.5 * gram(X)), X)

    # For tall X, keep it as X Z, so that the iterations multiply only k by k matrices.
    S = gram(X)

    def refine(_: Array, Z: Array) -> Array:
        return Z @ (1.5 * identity - 0.5 * Z.T @ S @ Z)

    return X @ repeat(times - 1, refine, 1.5 * identity - 0.5 * S)


@jax.custom_jvp
def inverse(T: Array) -> Array:
    """inv(T). A small T avoids LAPACK, which handles a batch one matrix at a time."""
    if len(T) > LARGEST_UNROLLED_INVERSE:
        return jnp.linalg.inv(T)
    # T'T needs no pivoting. A Newton step then wins back the digits that squaring lost.
    rough = invert_positive_definite(gram(T)) @ T.T
    return 2 * rough - rough @ (T @ rough)


@inverse.defjvp
def _inverse_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    inverted = inverse(*primals)
    return inverted, -inverted @ tangents[0] @ inverted


def invert_positive_definite(S: Array) -> Array:
    """Sweep each pivot in turn (Gauss-Jordan), which turns S into -inv(S)."""

    def sweep(j: Array, S: Array) -> Array:
        unit = (jnp.arange(len(S)) == j).astype(S.dtype)
        row = lax.dynamic_index_in_dim(S, j, keepdims=False, allow_negative_indices=False)
        pivot = lax.dynamic_index_in_dim(row, j, keepdims=False, allow_negative_indices=False)
        return S - jnp.outer(row - unit, (row - unit) / pivot) - 2 * jnp.outer(unit, unit)

    return -repeat(len(S), sweep, S)


def repeat(times: int, update: Callable[[Any, _T], _T], M: _T) -> _T:
    """`fori_loop` as the plain `while` that `lanewise` knows. Its body compiles only once."""
    return lax.while_loop(
        lambda carry: carry[0] < times, lambda carry: (carry[0] + 1, update(*carry)), (0, M)
    )[1]
