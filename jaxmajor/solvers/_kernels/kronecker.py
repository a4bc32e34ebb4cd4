"""The largest eigenvalue of a Kronecker product, on which Kiers' step sizes rest."""

from typing import Any, NamedTuple

from jaxmajor._linalg import skew, sym


class Spectrum(NamedTuple):
    """The extremes of a matrix, or of each matrix of a stack."""

    least: Any
    greatest: Any
    """Eigenvalues of the symmetric part."""
    skewness: Any
    """The largest singular value of the skew part."""


def spectrum(M: Any) -> Spectrum:
    """M may be NumPy's or JAX's."""
    linalg = M.__array_namespace__().linalg
    eigenvalues = linalg.eigvalsh(sym(M))
    return Spectrum(eigenvalues[..., 0], eigenvalues[..., -1], linalg.svdvals(skew(M))[..., 0])


def kronecker_bound(P: Spectrum, Q: Spectrum) -> Any:
    """An upper bound on lmax(sym(kron(P, Q))), without forming that matrix.

    It adds the lmax of the two parts, kron(sym P, sym Q) and kron(skew P, skew Q), so it is
    exact when P or Q is symmetric.
    """
    corners = [p * q for p in (P.least, P.greatest) for q in (Q.least, Q.greatest)]
    return corners[0].__array_namespace__().stack(corners).max(axis=0) + P.skewness * Q.skewness


def kronecker_top(P: Any, Q: Any, spectrum_of_P: Spectrum, largest: int) -> Any:
    """lmax(sym(kron(P, Q))), or the bound on it if that matrix has over `largest` rows."""
    if len(P) * len(Q) > largest:
        return kronecker_bound(spectrum_of_P, spectrum(Q))
    xp = Q.__array_namespace__()
    return xp.linalg.eigvalsh(sym(xp.kron(P, Q)))[-1]
