"""Lanczos's estimates, on diagonal matrices."""

import numpy as np
import pytest

from jaxmajor._search.lanczos import estimates


def all_estimates(diagonal):
    vector = np.random.default_rng(0).normal(size=len(diagonal))
    with np.errstate(all="ignore"):
        return list(estimates(lambda v: diagonal * v, vector))


@pytest.mark.parametrize("unit", [1e-100, 1, 1e100])
@pytest.mark.parametrize("least", [-3, -1e-3, 1e-4])
def test_they_fall_to_the_least_eigenvalue(least, unit):
    *rough, last = all_estimates(unit * np.r_[least, np.geomspace(1e-2, 2, 300)])
    assert last == pytest.approx((unit * least, unit * max(2, -least), True), rel=1e-6, abs=0)
    assert rough
    assert all(not each.certain and each.least / unit > least - 1e-12 for each in rough)


def test_a_zero_matrix_takes_one_step():
    assert all_estimates(np.zeros(200)) == [(0, 0, True)]


def test_a_product_that_is_not_finite_gives_no_estimate():
    ((least, largest, certain),) = all_estimates(np.r_[np.inf, np.ones(199)])
    assert np.isnan([least, largest]).all()
    assert not certain
