"""What the problems with closed-form kernels all promise."""

import re

import numpy as np
import pytest
from hypothesis import strategies as st

generators = st.integers(0, 2**32 - 1).map(np.random.default_rng)


def orthogonal(rng, p):
    return np.linalg.qr(rng.normal(size=(p, p)))[0]


def assert_refused(call, message, compilations):
    before = compilations()
    with pytest.raises((TypeError, ValueError), match=re.escape(message)):
        call()
    assert compilations() == before


def assert_sound_kernel(solve, kernel):
    """Monotone, stationary by the autodiff gradient, and as good as the generic solver."""
    fit = solve(solver=kernel, starts=16, history=True)
    value, v = fit.history.value, fit.history.stationarity
    assert np.nanmax(np.diff(value)) <= 1e-12 * np.nanmax(np.abs(value))
    assert fit.runs.converged.all()
    assert fit.runs.stationarity.max() <= 1e-7 * v[:, 0].max()
    generic = solve(solver="accelerated", starts=16)
    assert generic.converged
    np.testing.assert_allclose(fit.value, generic.value, rtol=1e-9)
