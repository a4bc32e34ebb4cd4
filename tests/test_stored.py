"""What users stored with an earlier release still opens. Commit d740f02 made version1.pickle."""

import pickle
from pathlib import Path

from numpy.testing import assert_allclose

import jaxmajor as jm

A = jm.datasets.harman8().values


def test_pickled_results_of_version_1_open_whole():
    stored = pickle.loads((Path(__file__).parent / "stored/version1.pickle").read_bytes())
    fit, many = stored["rotate"], stored["rotate_many"]
    assert_allclose(fit.loadings @ fit.rotation.T, A, atol=1e-12)
    assert (round(fit.optima[0].phi[0, 1], 4), len(fit.history.value)) == (0.4727, 4)
    assert "rtol 1e-08" in repr(fit)
    assert_allclose(many[1].loadings[0], [2 * 0.8861, 2 * 0.2462], atol=1e-4)
    assert [optimum.count for optimum in many[1].optima] == [3]
    assert "2 matrices" in repr(many)
