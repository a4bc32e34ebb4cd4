"""Choosing the kernel for a sum of quotients, and preparing its matrices."""

import numpy as np

from jaxmajor._problems.quotients.pencils import eigenpairs
from jaxmajor._problems.quotients.sums import QuotientSum
from jaxmajor._types import Floats
from jaxmajor.solvers._kernels import kiers_quotients
from jaxmajor.solvers._kernels.kronecker import spectrum
from jaxmajor.solvers._protocol import Solver

MAX_SYSTEM = 4000
"""The most unknowns in the dense linear system that each step for H1 solves."""
_SAFETY = 1e-5
"""The least eigenvalue of a shifted quotient, relative to its largest. It keeps the linear
systems definite, in float32 too, where an A_k of low rank would make them singular."""


def kiers_kernel(problem: QuotientSum, min_gain: float) -> Solver:
    rho = np.linalg.eigvalsh(problem.C)[:, -1].astype(float)
    kernel, shift = (
        (_with_squares(problem, rho), 0.0) if problem.squared else _without_squares(problem, rho)
    )
    return kiers_quotients.UntilSmallGain(kernel, min_gain, shift) if min_gain else kernel


def _without_squares(
    problem: QuotientSum, rho: Floats
) -> tuple[kiers_quotients.QuotientKernel, float]:
    """The kernel, and the constant that it adds to the function."""
    unknowns = problem.C.shape[-1] * problem.rank
    if problem.of_span and unknowns > MAX_SYSTEM:
        raise ValueError(
            f"solver 'kiers' would solve for {unknowns:,} unknowns at every step, beyond its "
            f"limit of {MAX_SYSTEM:,}; drop solver= to use the default"
        )
    alpha = _definite_shifts(problem.signed_A, problem.C)
    A = problem.signed_A - alpha[:, None, None] * problem.C
    several = kiers_quotients.Span if problem.of_span else kiers_quotients.Columns
    kernel = kiers_quotients.Vector if problem.rank == 1 else several
    return kernel(A, problem.C, rho), -problem.rank * alpha.sum()


def _definite_shifts(A: Floats, C: Floats) -> Floats:
    """alpha_k <= 0 that make A_k - alpha_k C_k definite. They add a constant to the sum."""
    mu = eigenpairs(A, C)[0]
    return np.minimum(0, mu[:, 0] - _SAFETY * np.abs(mu).max(axis=1))


def _with_squares(problem: QuotientSum, rho: Floats) -> kiers_quotients.QuotientKernel:
    if not problem.maximize:
        raise ValueError(
            "solver 'kiers' has no update that minimises a sum with squared=True; "
            "drop solver= and min_gain to use the default"
        )
    if problem.rank == 1:
        return kiers_quotients.SquaredVector(problem.A, problem.C, rho)
    kernel = kiers_quotients.SquaredSpan if problem.of_span else kiers_quotients.SquaredColumns
    return kernel(problem.A, problem.C, rho, spectrum(problem.A))
