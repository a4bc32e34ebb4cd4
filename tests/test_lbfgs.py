"""The steps of L-BFGS, and the estimate of the inverse Hessian that they come from."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxmajor as jm


def first_steps(size):
    """The first four points of L-BFGS near an axis, the tangents there, and two pairs (s, y)."""
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=(size, size)))[0]
    S = turn * np.r_[1, 1.1, 1.3, [4] * (size - 3)] @ turn.T
    x = turn[:, :3] @ [1, 0.3, 0.2]
    options = {"args": (S,), "starts": x, "solver": "lbfgs", "rtol": 0}
    with pytest.warns(jm.ConvergenceWarning):
        fits = [
            jm.minimize(lambda x, S: x @ S @ x, jm.Sphere(size), max_steps=n, **options)
            for n in range(4)
        ]
    points = np.stack([fit.x for fit in fits])
    tangents = 2 * (points @ S - points * [[fit.value] for fit in fits])
    return points, tangents, np.diff(points, axis=0)[:2], np.diff(tangents, axis=0)[:2]


def bfgs(inverse, s, y):
    V = np.eye(len(s)) - np.outer(y, s) / (s @ y)
    return V.T @ inverse @ V + np.outer(s, s) / (s @ y)


def assert_third_step(points, direction):
    after = points[2] - direction + points[2] * (points[2] @ direction)
    assert_allclose(points[3], after / np.linalg.norm(after), atol=1e-12)


def test_lbfgs_takes_the_steps_of_its_dense_form():
    points, tangents, s, y = first_steps(20)
    inverse = np.eye(20) * (s[1] @ y[1]) / (y[1] @ y[1])
    assert_third_step(points, bfgs(bfgs(inverse, s[0], y[0]), s[1], y[1]) @ tangents[2])


def test_a_small_problem_takes_the_steps_of_bfgs_with_a_fading_matrix():
    points, tangents, s, y = first_steps(4)
    first_move = points[1] / (points[1] @ points[0]) - points[0]
    inverse = np.eye(4) * np.linalg.norm(first_move) / np.linalg.norm(tangents[0])
    y -= points[:2] * np.sum(points[:2] * y, axis=1, keepdims=True)
    for s_i, y_i, stale in zip(s, y, [0.5, np.linalg.norm(s[1]) / 2], strict=True):
        faded = (1 - stale) * inverse + stale * np.eye(4) * (s_i @ y_i) / (y_i @ y_i)
        inverse = bfgs(faded, s_i, y_i)
    assert_third_step(points, inverse @ tangents[2])


def test_long_steps_on_a_curved_manifold_do_not_spoil_the_matrix():
    def wells(x):
        return jnp.cos(40 * jnp.arctan2(*x))

    runs = jm.minimize(wells, jm.Sphere(2), solver="lbfgs", max_steps=40).runs
    assert runs.converged.all()
    assert_allclose(runs.value, -1, rtol=1e-12)
