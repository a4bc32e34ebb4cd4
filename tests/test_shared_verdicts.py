"""Runs of equal value share a Hessian, or take more steps, wherever that is enough."""

from unittest import mock

import numpy as np
import pytest

import jaxmajor as jm
from jaxmajor._search import curvature, finishing, judging, stopping
from jaxmajor._search.run_log import RunLog
from jaxmajor.solvers._newton import Newton


def least_axis(diagonal, starts):
    return jm.minimize(
        lambda x, S: x @ S @ x, jm.Sphere(4), args=(np.diag(diagonal),), starts=starts
    )


@pytest.fixture
def examinations(monkeypatch):
    monkeypatch.setattr(curvature, "_examined", looks := mock.Mock(wraps=curvature._examined))
    return looks


@pytest.fixture
def farthest(monkeypatch):
    """A function that gives the largest distance of any run from the span of the first axes."""
    ends, record = [], RunLog.record
    monkeypatch.setattr(
        RunLog, "record", lambda log, runs: (ends.append(runs.x), record(log, runs))
    )
    return lambda axes: np.linalg.norm(np.vstack(ends)[:, axes:], axis=1).max()


@pytest.mark.parametrize(("second", "kind", "axes"), [(1e-4, "strict", 1), (0, "flat", 2)])
def test_runs_that_pause_too_soon_go_on_together(second, kind, axes, examinations, farthest):
    # The least curvature is so small that the usual pause is too soon for most of them.
    fit = least_axis([0, second, 2e-4, 2], starts=200)
    assert [(o.share, o.kind) for o in fit.optima] == [(1, kind)]
    assert farthest(axes) <= 1e-6
    assert fit.runs.steps.max() < 200
    assert 0 < examinations.call_count < 10


def test_slow_runs_of_a_large_problem_reach_newton_unexamined(examinations, farthest, monkeypatch):
    continued, so_far = finishing.Finisher._continued, {}

    def counting(self, stage, *args):
        so_far.setdefault(type(stage.solver), examinations.call_count)
        return continued(self, stage, *args)

    monkeypatch.setattr(finishing.Finisher, "_continued", counting)
    monkeypatch.setattr(judging, "is_dear_to_examine", lambda runner: True)
    monkeypatch.setattr(stopping.Stopping, "patience", 5)
    monkeypatch.setitem(stopping.DEFAULT_RTOL, "float64", 1e-16)  # None pauses before that.
    starts = np.eye(4)[0] + 1e-5 * np.random.default_rng(0).normal(size=(50, 4))
    fit = least_axis([0, 1e-5, 1e-2, 2], starts=starts)
    assert fit.runs.converged.all()
    assert farthest(1) <= 1e-6
    assert so_far[Newton] < 5


def test_an_interruption_examines_the_runs_that_would_have_gone_on(farthest, monkeypatch):
    monkeypatch.setattr(finishing.Finisher, "settled", mock.Mock(side_effect=KeyboardInterrupt))
    with pytest.raises(KeyboardInterrupt) as interrupt:
        least_axis([0, 0, 1e-4, 2], starts=50)
    runs = interrupt.value.result.runs
    assert len(runs) > 25 and runs.converged.all()
    assert farthest(2) <= 1e-6


def test_runs_in_a_quartic_valley_are_each_examined(examinations):
    fit = jm.minimize(lambda x: x[1] ** 4 + x[2] ** 2 + 2 * x[3] ** 2, jm.Sphere(4), starts=12)
    assert fit.runs.converged.all() and examinations.call_count >= 12


@pytest.mark.parametrize(("largest_dense", "way"), [(1024, "_examined"), (160, "_estimated")])
@pytest.mark.usefixtures("optimised")
def test_slow_sweeps_of_large_matrices_are_not_examined_one_by_one(largest_dense, way, monkeypatch):
    rng = np.random.default_rng(20)
    mixing = rng.normal(size=(14, 14)) * np.geomspace(1, 0.1, 14)
    matrices = mixing * rng.uniform(0.1, 9, (8, 1, 14)) @ mixing.T
    monkeypatch.setattr(curvature, "LARGEST_DENSE", largest_dense)
    monkeypatch.setattr(curvature, way, looks := mock.Mock(wraps=getattr(curvature, way)))
    fit = jm.joint_diagonalize(matrices, starts=12)
    assert fit.runs.converged.all()
    assert fit.runs.steps.max() > 100
    assert 0 < looks.call_count <= 2 * fit.optima_found
