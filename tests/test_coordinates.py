"""The form in which L-BFGS keeps its gradients and moves."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import expm
from scipy.stats import ortho_group

import jaxmajor as jm
from jaxmajor._jax.batching import lanewise
from jaxmajor._jax.compiling import enable_x64
from jaxmajor._manifolds.coordinates import coordinates_for
from jaxmajor._manifolds.points import typical_points
from jaxmajor._manifolds.structured import InvertibleOblique
from jaxmajor.solvers._lbfgs import _curvatures_seen

SQUARE = [jm.Orthogonal(2), jm.SpecialOrthogonal(3), jm.Stiefel(6, 6), jm.Orthogonal(7)]
OTHERS = [jm.Orthogonal(1), jm.Stiefel(4, 2), jm.Grassmann(3, 3), jm.Oblique(3, 3), jm.Euclidean()]


def in_lanes(function, *stacks):
    batched = jax.jit(lambda *last: lanewise(lambda _, *own: function(*own), (), *last))
    with enable_x64(True):
        result = np.asarray(batched(*(np.moveaxis(stack, 0, -1) for stack in stacks)))
    return np.moveaxis(result, -1, 0)


@pytest.mark.parametrize("manifold", SQUARE + OTHERS, ids=repr)
def test_they_keep_the_inner_products_of_tangents(manifold):
    G = np.random.default_rng(0).normal(size=(30, *manifold.shape))
    x, coordinates = typical_points(manifold, 1).repeat(len(G), axis=0), coordinates_for(manifold)
    ours = in_lanes(coordinates.slopes, x, G)
    assert ours.shape[1:] == coordinates.shape
    ours, theirs = ours.reshape(len(G), -1), in_lanes(manifold.tangent, x, G).reshape(len(G), -1)
    assert_allclose(ours @ ours.T, theirs @ theirs.T, atol=1e-13)


@pytest.mark.parametrize("manifold", SQUARE, ids=repr)
@pytest.mark.parametrize("length", [1e-4, 1.0])
def test_a_move_follows_the_geodesic_to_second_order(manifold, length):
    x, coordinates = typical_points(manifold), coordinates_for(manifold)
    G = 100 * np.random.default_rng(1).normal(size=x.shape)
    W = x.mT @ G - G.mT @ x
    W *= length / np.linalg.norm(W, axis=(1, 2), keepdims=True)
    there = in_lanes(lambda x, G: coordinates.moved(x, coordinates.slopes(x, G), length)[0], x, G)
    assert_allclose(there, x @ expm(W), rtol=0, atol=0.01 * length**3 + 2e-15)
    assert_allclose(there.mT @ there - np.eye(len(x[0])), 0, atol=4e-15)


@pytest.mark.parametrize("k", [2, 5])
def test_oblique_slopes_are_the_derivatives_along_the_moves(k):
    manifold, rng, h = InvertibleOblique(k), np.random.default_rng(2), 1e-6
    x, coordinates = typical_points(manifold), coordinates_for(manifold)
    G, direction = rng.normal(size=x.shape), rng.normal(size=(len(x), *coordinates.shape))

    def change(x, direction):
        return coordinates.moved(x, direction, 1.0)[0] - coordinates.moved(x, -direction, 1.0)[0]

    by_differences = np.sum(G * in_lanes(change, x, h * direction), axis=(1, 2)) / (2 * h)
    slopes = in_lanes(coordinates.slopes, x, G)
    assert_allclose(np.sum(slopes * direction, axis=(1, 2)), by_differences, atol=1e-8)


def test_the_longest_oblique_move_keeps_columns_independent_and_of_length_one():
    manifold = InvertibleOblique(2)
    angles, x = np.linspace(0, 2 * np.pi, 400), typical_points(manifold, 1).repeat(400, axis=0)
    directions = 1e3 * np.column_stack([np.cos(angles), np.sin(angles)])[..., None]
    there = in_lanes(lambda x, d: coordinates_for(manifold).moved(x, d, 1.0)[0], x, directions)
    assert_allclose(np.linalg.norm(there, axis=1), 1, rtol=1e-15)
    assert np.min(np.linalg.det(there) / np.linalg.det(x)) > 0.2


def test_a_singular_optimum_of_a_square_oblique_matrix_is_reached_quickly():
    fit = jm.maximize(lambda x: (x.T @ x).sum() + x[0].sum(), jm.Oblique(3, 3), starts=20)
    assert_allclose(fit.x, [[1, 1, 1], [0, 0, 0], [0, 0, 0]], atol=1e-6)
    assert fit.runs.steps.max() < 100


def test_one_move_reveals_curvatures_that_follow_the_stiffness():
    rng = np.random.default_rng(3)
    s, e = rng.normal(size=(2, 4, 10))
    curvatures = np.array([[0.5], [2], [0], [-0.5]]) * e + 9
    found = in_lanes(lambda *own: sum(_curvatures_seen(*own)), s, curvatures * s, e)
    assert_allclose(found[:3], curvatures[:3])
    # Where they run against it, all get the curvature of Barzilai and Borwein.
    y = curvatures[3] * s[3]
    assert_allclose(found[3], y @ y / (s[3] @ y))


@pytest.mark.parametrize(("criterion", "most"), [("varimax", 17), ("quartimin", 26)])
def test_stiffness_saves_steps(criterion, most):
    """With one curvature for all coordinates, these take about 19 and 38."""
    rng = np.random.default_rng(0)
    A = 0.12 * rng.normal(size=(100, 10))
    A[np.arange(100), np.arange(100) % 10] += rng.uniform(0.4, 0.8, 100)
    A = A @ ortho_group.rvs(10, random_state=rng)
    runs = jm.rotate(A, criterion, starts=30, atol=1e-6, rtol=0).runs
    assert runs.converged.all()
    assert runs.steps.mean() < most
