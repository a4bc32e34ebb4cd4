"""The eigenproblem A z = mu C z, which solves a single quotient. It runs on the host."""

import numpy as np

from jaxmajor._linalg import sym
from jaxmajor._types import Floats


def whitener(C: Floats) -> Floats:
    """W with W'C W = I. Cholesky's accuracy does not depend on the variables' units."""
    return np.linalg.inv(np.linalg.cholesky(C)).mT


def eigenpairs(A: Floats, C: Floats) -> tuple[Floats, Floats]:
    """The mu, rising, and the z of sym(A) z = mu C z, for one pair of matrices or a stack."""
    W = whitener(C)
    mu, vectors = np.linalg.eigh(sym(W.mT @ A @ W))
    return mu, W @ vectors
