"""Lanczos's estimates, on quadratics whose Hessians are known."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial

import jaxmajor as jm
from jaxmajor._jax import compiling
from jaxmajor._runtime import Hessians, Minimization, PerCase, prepare
from jaxmajor._runtime.planning import survey_objective

SPREAD = np.geomspace(1e-2, 2, 199)
FIRST_AXIS = np.eye(200)[0]


def quadratic(x, diagonal):
    return jnp.sum(diagonal * x**2) / 2


def all_estimates(*diagonals, manifold=jm.Euclidean, precision="float64"):
    """At the first axis, for the last of a stack of cases."""
    problem = Minimization(manifold(200), Partial(quadratic), (PerCase(np.stack(diagonals)),))
    with compiling.own_settings(precision), np.errstate(all="ignore"):
        problem = prepare(problem)
        hessians = Hessians(problem, survey_objective(problem), precision, jax.devices()[0])
        return list(hessians.spectra(FIRST_AXIS.astype(precision), len(diagonals) - 1)[1])


@pytest.mark.parametrize("unit", [1e-100, 1, 1e100])
@pytest.mark.parametrize("least", [-3, -1e-3, 1e-4])
def test_they_fall_to_the_least_eigenvalue(least, unit):
    *rough, last = all_estimates(unit * np.r_[least, SPREAD])
    assert last == pytest.approx((unit * least, unit * max(2, -least), True), rel=1e-6, abs=0)
    assert rough
    assert all(not each.certain and each.least / unit > least - 1e-12 for each in rough)


@pytest.mark.parametrize("precision", ["float32", "float64"])
def test_the_direction_that_leaves_a_sphere_does_not_look_flat(precision):
    diagonals = np.ones(200), np.r_[0, 1e-3, SPREAD[1:]] + 1
    *_, last = all_estimates(*diagonals, manifold=jm.Sphere, precision=precision)
    assert last == pytest.approx((1e-3, 2, True), rel=1e-3)


def test_a_zero_matrix_takes_one_step():
    assert all_estimates(np.zeros(200)) == [(0, 0, True)]


def test_a_product_that_is_not_finite_gives_no_estimate():
    ((least, largest, certain),) = all_estimates(np.r_[np.inf, SPREAD])
    assert np.isnan([least, largest]).all()
    assert not certain
