"""The geometry that solvers rely on."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import polar

import jaxmajor as jm


@pytest.mark.parametrize(
    "manifold", [jm.Orthogonal(3), jm.Stiefel(9, 2), jm.Oblique(3, 2)], ids=str
)
def test_retract_is_the_projection_for_any_move(manifold):
    rng = np.random.default_rng(0)
    with jax.enable_x64(True):
        x, retract = np.asarray(manifold.sample(jax.random.key(0))), jax.jit(manifold.retract)
        free = rng.normal(size=x.shape)
        tangent = np.asarray(manifold.tangent(x, free))
        # Along x itself, a long move is where an iteration would end with reversed signs.
        for direction in (
            free,
            tangent,
            x * np.eye(1, x.shape[1]),
            -0.9 * x * np.eye(1, x.shape[1]),
        ):
            for length in (0, 0.3, 1, 1.4, 1.7, 3, 1e6):
                M = x + length * direction
                unit_columns = M / np.linalg.norm(M, axis=0)
                expected = polar(M)[0] if isinstance(manifold, jm.Stiefel) else unit_columns
                assert_allclose(retract(x, M - x), expected, atol=1e-9)
