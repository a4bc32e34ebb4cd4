"""What only an accelerator does, run on a CPU in its place."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.linalg
from numpy.testing import assert_allclose

import jaxmajor as jm
from jaxmajor import _factorizing as factorizing
from jaxmajor._jax.versions import enable_x64
from jaxmajor._runtime import Minimization, Runner, layout, programs, worker
from jaxmajor._search import multistart, run_log
from jaxmajor._tuning import tuned
from jaxmajor.solvers._lbfgs import LBFGS

BOX = jm.datasets.box26()


@pytest.fixture
def accelerated(monkeypatch):
    monkeypatch.setattr(layout, "is_accelerator", lambda device: True)


@pytest.fixture
def widths(monkeypatch):
    """Those of the calls so far."""
    seen, call = [], worker.Worker.call

    def recording(self, *args, **keywords):
        seen.append(self.layout.width)
        return call(self, *args, **keywords)

    monkeypatch.setattr(worker.Worker, "call", recording)
    return seen


def box_geomin(**options):
    return jm.rotate(BOX, "geomin", oblique=True, **options)


def on_accelerator(function, *arrays):
    with enable_x64(True), tuned(accelerated=True):
        compiled = jax.jit(lambda *given: function(*given)).lower(*arrays)
        assert "svd" not in compiled.as_text() and "gesdd" not in compiled.as_text()
        return jax.tree.map(np.asarray, compiled.compile()(*arrays))


def with_singular_values(sizes, rows):
    rng = np.random.default_rng(0)
    U, V = (np.linalg.qr(rng.normal(size=(n, len(sizes))))[0] for n in (rows, len(sizes)))
    return U * sizes @ V.T, U @ V.T


def test_the_polar_factor_keeps_the_digits_that_squaring_would_lose():
    spreads = [[1, 1, 1], [5, 1, 0.1], [1, 1e-4, 1e-9], [1e200, 1e199, 1e198], [1, 1, 0], [0, 0, 0]]
    M, exact = map(np.stack, zip(*(with_singular_values(s, 40) for s in spreads), strict=True))
    found = on_accelerator(factorizing.polar, M)
    assert_allclose(found.mT @ found, np.broadcast_to(np.eye(3), (6, 3, 3)), atol=1e-14)
    for ours, theirs, sizes in zip(found[:4], exact, spreads, strict=False):
        assert_allclose(ours, theirs, atol=1e-14 * sizes[0] / sizes[-1])
    # Of a singular matrix, any polar factor will do.
    assert np.sum(found[4] * M[4]) == pytest.approx(2, abs=1e-13)


def test_large_rotations_and_qr_agree_with_lapack():
    M = np.random.default_rng(1).normal(size=(4, 33, 33))
    assert len(set(np.sign(np.linalg.det(M)))) == 2
    found, (Q, R) = on_accelerator(
        lambda M: (factorizing.nearest_rotation(M), factorizing.qr(M)), M
    )
    assert_allclose(found, factorizing.nearest_rotation(M), atol=1e-11)
    for own_q, own_r, matrix in zip(Q, R, M, strict=True):
        q, r = scipy.linalg.qr(matrix)
        signs = np.sign(np.diag(r))
        assert_allclose(own_q, q * signs, atol=1e-12)
        assert_allclose(own_r, signs[:, None] * r, atol=1e-12)


def test_a_start_is_the_same_matrix_in_a_stack_of_any_length():
    normals = np.random.default_rng(2).normal(size=(9, 20, 5))
    together = factorizing.uniform_basis(normals)
    assert_allclose(together, factorizing.orthonormal_basis(normals), atol=1e-14)
    for count in (1, 2, 8):
        assert np.array_equal(factorizing.uniform_basis(normals[:count]), together[:count])


def test_bsv_on_a_tall_matrix_finds_the_leading_axes(accelerated):
    def variance(X):
        return jnp.sum(0.8 ** np.arange(40)[:, None] * X**2 * np.array([2, 1]))

    fit = jm.maximize(variance, jm.Stiefel(40, 2), solver="bsv", starts=3)
    assert_allclose(abs(fit.x), np.eye(40, 2), atol=2e-6)


def test_an_optax_step_on_a_tall_matrix_takes_no_svd(accelerated, monkeypatch):
    def variance(X):
        return jnp.sum(0.8 ** np.arange(40)[:, None] * X**2 * np.array([2, 1]))

    monkeypatch.setattr(jnp.linalg, "svd", lambda *_, **__: pytest.fail("an SVD"))
    fit = jm.maximize(variance, jm.Stiefel(40, 2), solver=optax.sgd(0.3), starts=3)
    assert_allclose(abs(fit.x), np.eye(40, 2), atol=2e-6)


def test_a_users_manifold_is_traced_for_the_device(accelerated, monkeypatch):
    class Frames(jm.Stiefel):
        pass

    monkeypatch.setattr(jnp.linalg, "svd", lambda *_, **__: pytest.fail("an SVD"))
    options = {"precision": "float64", "devices": tuple(jax.devices()[:1]), "runs": 1}
    problem = Minimization(Frames(40, 2), jax.tree_util.Partial(lambda X: jnp.sum(X**4)))
    options |= {"random_starts": jm.Stiefel(40, 2), "plain": False, "stepwise": False}
    found = Runner(problem, LBFGS(), **options).evaluate(np.eye(40, 2)[None], np.zeros(1, int))
    assert found.value == 2


@pytest.mark.parametrize("runs", [1, 256, 257, 1024, 5000, 16385, 10**7])
def test_the_width_follows_the_starts(runs, accelerated):
    demand = layout.Demand(
        16, 96, factorises=False, iterates=False, sweeps=False, separable=True, itemsize=8
    )
    width = layout.lay_out(tuple(jax.devices()[:1]), demand, runs).width
    assert min(runs, 16384) <= width <= max(256, 4 * runs)
    assert width in (256, 1024, 4096, 16384)


def test_a_loop_that_needs_over_half_the_memory_is_narrowed(accelerated, widths, monkeypatch):
    usual = box_geomin()
    assert set(widths) == {256}
    widths.clear()
    monkeypatch.setattr(programs.Loop, "share_of_memory", lambda loop: loop.layout.width / 128)
    assert (box_geomin().runs.optimum == usual.runs.optimum).all()
    assert set(widths) == {64}


@pytest.mark.parametrize("message", ["RESOURCE_EXHAUSTED: Out of memory", "INTERNAL: broken"])
def test_a_failed_allocation_narrows_the_loop_and_loses_no_run(message, accelerated, monkeypatch):
    usual, call, calls = box_geomin(starts=250), programs.Fused.__call__, []

    def failing(loop, *args):
        calls.append(loop._layout.width)
        if len(calls) == 4:
            raise jax.errors.JaxRuntimeError(message)
        return call(loop, *args)

    monkeypatch.setattr(worker, "_SECONDS_PER_CALL", 1e-9)
    monkeypatch.setattr(programs.Fused, "__call__", failing)
    if message.startswith("INTERNAL"):
        with pytest.raises(jax.errors.JaxRuntimeError, match="broken"):
            box_geomin(starts=250)
        return
    runs = box_geomin(starts=250).runs
    assert calls[3:5] == [256, 64]
    assert (runs.optimum == usual.runs.optimum).all()
    assert_allclose(runs.value, usual.runs.value, rtol=1e-12)


@pytest.mark.parametrize("on_the_device", [False, True])
@pytest.mark.usefixtures("optimised")
def test_repeats_of_known_optima_leave_their_matrices_behind(on_the_device, monkeypatch):
    monkeypatch.setattr(layout, "is_accelerator", lambda device: on_the_device)
    usual, record, whole = box_geomin(starts=1500), run_log.RunLog.record, []

    def counting(log, runs):
        whole.append(len(runs))
        record(log, runs)

    monkeypatch.setattr(run_log.RunLog, "record", counting)
    monkeypatch.setattr(multistart, "_FIRST_PORTION", 300)
    fit = box_geomin(starts=1500)
    assert whole[0] == 300
    assert 0 < sum(whole[1:]) < 150
    chex.assert_trees_all_equal(vars(fit.runs), vars(usual.runs))
    for ours, theirs in zip(fit.optima, usual.optima, strict=True):
        assert (ours.count, ours.kind, ours.value) == (theirs.count, theirs.kind, theirs.value)
        assert np.array_equal(ours.loadings, theirs.loadings)


def test_optima_of_one_value_are_not_taken_for_repeats_of_each_other(monkeypatch):
    def search():
        return jm.maximize(
            lambda x: 1e60 * jnp.sum(x**4), jm.Sphere(3), symmetry="none", starts=600
        )

    usual = search()
    monkeypatch.setattr(multistart, "_FIRST_PORTION", 60)
    fit = search()
    assert fit.optima_found == 6
    chex.assert_trees_all_equal(vars(fit.runs), vars(usual.runs))
