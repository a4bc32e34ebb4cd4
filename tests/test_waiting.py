"""What spares a user time: separate programs, float32's head start, the disk, and notices."""

import gc
import os
import stat
import subprocess
import sys
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose

import jaxmajor as jm
from jaxmajor._jax import compiling
from jaxmajor._jax.eager import arithmetic_in_numpy
from jaxmajor._jax.versions import enable_x64
from jaxmajor._runtime import Runner, layout, planning, programs, tables, turns, worker
from jaxmajor._search import UserFunction, forecast, hardware, head_start, multistart

BOX = jm.datasets.box26()


def test_a_new_criterion_compiles_its_gradient_alone(compilations, monkeypatch):
    jm.rotate(BOX, lambda L: -jnp.sum(L**4))
    before = compilations()
    monkeypatch.setattr(turns, "respond", pytest.fail)
    fit = jm.rotate(BOX, lambda L: jnp.sum(jnp.log1p(jnp.tanh(3 * L**2)) / 7))
    assert fit.converged
    assert compilations() - before == 1


def test_a_small_job_makes_the_runs_of_a_large_one():
    few, many = (jm.rotate(BOX, "geomin", oblique=True, starts=n).runs for n in (256, 300))
    assert_allclose(few.value, many.value[:256], rtol=1e-12)
    assert np.mean(few.steps == many.steps[:256]) > 0.9


@pytest.mark.parametrize("unit", [1, 1e-200])
def test_a_repeat_measures_its_scale_without_a_worker_and_gives_the_same_bits(unit, monkeypatch):
    stack, steps, call = np.stack([BOX.values, 2 * BOX.values]), [], turns.Turns.__call__

    def recording(loop, constants, *args):
        steps.append(constants.limits.max_steps)
        return call(loop, constants, *args)

    def search():
        steps.clear()
        fits = jm.rotate_many(stack, lambda L: -unit * jnp.sum(L**4), starts=9)
        return [[fit.runs.value, fit.runs.stationarity, fit.runs.steps] for fit in fits]

    monkeypatch.setattr(turns.Turns, "__call__", recording)
    monkeypatch.setattr(programs, "_pace", mock.Mock(return_value=programs.Pace()))
    first = search()
    assert 0 in steps
    assert np.array_equal(search(), first)
    assert 0 not in steps


def test_a_history_draws_each_start_once(monkeypatch):
    usual, draw, drawn = jm.rotate(BOX, starts=300, solver="lbfgs").runs, tables.random_points, []
    monkeypatch.setattr(tables, "random_points", lambda *a: drawn.extend(a[1]) or draw(*a))
    fit = jm.rotate(BOX, starts=300, solver="lbfgs", history=True)
    assert len(drawn) == len(set(drawn)) > 290
    assert np.array_equal(fit.runs.steps, usual.steps)
    assert np.array_equal(np.isfinite(fit.history.value).sum(axis=1), usual.steps + 1)


@pytest.mark.parametrize("collecting", [True, False])
def test_a_failed_trace_leaves_the_garbage_collector_as_it_was(collecting):
    def failing(x):
        raise LookupError(gc.isenabled())

    (gc.enable if collecting else gc.disable)()
    try:
        with pytest.raises(LookupError, match="False"):
            compiling.on_one_device(jax.devices()[0], failing, (1.0,), "least")
        assert gc.isenabled() is collecting
    finally:
        gc.enable()


def test_the_garbage_of_a_trace_is_not_left_to_a_later_call():
    with compiling.garbage_left():
        made = [[] for _ in range(3 * gc.get_threshold()[0])]
    assert not any(young is made for age in (0, 1) for young in gc.get_objects(age))


@pytest.mark.parametrize(
    "function",
    [
        lambda L: jnp.exp(jnp.log(L**2 + 0.01).mean(axis=1)).prod(),
        lambda L: jnp.var(abs(L) ** 0.7, axis=0) / jnp.maximum(L.T @ L, 0.5).T[0],
        lambda L: jnp.where(L > 0.3, jnp.sin(-L), jnp.sqrt(L)) - jnp.minimum(jnp.sign(L), np.nan),
        lambda L: jnp.exp(2.0) * L.astype(np.float32) ** -3,
        lambda L: jax.grad(lambda M: jnp.expm1(jax.nn.relu(M)).sum())(L) + jnp.arange(3) // 2,
        lambda L: lax.dot_general(
            L.reshape(2, 13, 3), L.T.reshape(3, 2, 13)[:2], (((1,), (2,)), ((0,), (1,)))
        ),
        lambda L: lax.reshape(L[1::4, :2], (2, 7), (1, 0)) * jax.nn.sigmoid(L.min(0))[1],
        lambda L: jnp.where(jnp.isfinite(lax.rsqrt(L)), lax.rsqrt(L), L.max(1, keepdims=True)),
        lambda L: lax.div(jnp.arange(-7, 8), -3) * 10.0 + lax.rem(jnp.arange(-7, 8), 4),
        lambda L: jnp.concat([(L > 0.1).all(1) | ~(L < 0).any(1), jnp.eye(2, 3)[1] != 0]) * 1.5,
    ],
)
def test_arithmetic_in_numpy_is_that_of_jax(function):
    with enable_x64(True), jax.disable_jit():
        L = jnp.asarray(BOX.values)
        with arithmetic_in_numpy():
            ours = function(L)
        theirs = function(L)
    assert jax.typeof(ours) == jax.typeof(theirs)
    assert_allclose(ours, theirs, rtol=100 * np.finfo(ours.dtype).eps)


@pytest.mark.parametrize(
    "criterion",
    [
        lambda L: jnp.sum((L**2).T @ L**2 * (1 - jnp.eye(L.shape[1]))),
        lambda L: jnp.einsum("ij,ik->", L**2, L**2) - jnp.trace((L**2).T @ L**2),
        lambda L: jnp.sum(jnp.where(np.eye(*L.shape, dtype=bool), 0, L) ** 2),
        lambda L: jnp.sum(jnp.prod(L[:, 1:] ** 2 + 0.01, axis=1) ** (1 / 3)),
        lambda L: jax.nn.logsumexp(L**2, axis=1).sum() - jax.nn.softplus(L[:, 0]).var(),
    ],
)
def test_to_check_a_usual_criterion_compiles_nothing(criterion, compilations):
    L = np.random.default_rng(0).normal(size=(23, 7))  # No other test compiles for this shape.
    with enable_x64(True):
        theirs, before = jax.jit(criterion)(L), compilations()
        with arithmetic_in_numpy():
            ours = UserFunction(criterion, L.shape, "criterion").directly(L)
    assert compilations() == before
    assert_allclose(ours, theirs, rtol=1e-13)


def test_the_winner_is_checked_on_real_arrays():
    def two_faced(L):
        return -jnp.sum(L**4) + (0.0 if isinstance(L, jax.core.Tracer) else 1.0)

    with pytest.warns(UserWarning, match="your function gives"):
        jm.rotate(BOX, two_faced, starts=2)


@pytest.fixture
def precisions(monkeypatch):
    """Those in which steps were taken, where any search is large enough for a head start."""
    seen, call = set(), programs.Fused.__call__

    def recording(loop, constants, lanes, queue, limits):
        seen.update([queue.x.dtype.name] * bool(constants.limits.max_steps))
        return call(loop, constants, lanes, queue, limits)

    monkeypatch.setattr(programs.Fused, "__call__", recording)
    monkeypatch.setattr(head_start, "_LEAST_WORK", 0)
    return seen


def test_a_head_start_in_float32_ends_at_the_same_optima(precisions):
    exact = jm.rotate(BOX, "geomin", oblique=True, starts=300, solver="lbfgs")
    assert precisions == {"float64"}
    fit, again = (jm.rotate(BOX, "geomin", oblique=True, starts=300) for _ in range(2))
    assert precisions == {"float32", "float64"}
    assert np.array_equal(fit.runs.value, again.runs.value)
    assert fit.runs.stationarity.max() < 1e-6
    assert np.mean(np.isclose(fit.runs.value, exact.runs.value, rtol=1e-12)) > 0.98
    assert abs(fit.runs.steps.mean() - exact.runs.steps.mean()) < 5
    assert_allclose(fit.loadings, exact.loadings, atol=2e-6)


@pytest.mark.parametrize(
    "objective",
    [
        lambda x: jnp.sum((x + 100) ** 2 - 200 * x - 1e4 - 0.5 * x**2) - x[0],
        lambda x: -jnp.asarray(x, jnp.float64)[0],
    ],
    ids=["cancels", "insists on float64"],
)
def test_an_objective_that_needs_float64_gets_no_head_start(objective, precisions):
    fit = jm.minimize(objective, jm.Sphere(3), starts=300, rtol=1e-5)
    assert precisions == {"float64"}
    assert_allclose(fit.x, [1, 0, 0], atol=1e-3)


def test_runs_change_precision_alike_however_the_calls_are_cut(precisions, monkeypatch):
    def runs():
        return jm.rotate(BOX, "geomin", oblique=True, starts=5000, rtol=1e-12).runs

    usual = runs()
    monkeypatch.setattr(worker, "_SECONDS_PER_CALL", 0)
    cut = runs()
    assert precisions == {"float32", "float64"}
    assert usual.converged.all()
    assert np.array_equal(cut.value, usual.value)
    assert np.array_equal(cut.steps, usual.steps)


def test_each_matrix_of_a_stack_gets_its_own_head_start(precisions):
    stack = [BOX.values, 1e3 * BOX.values[::-1] ** 3, 1e-30 * abs(BOX.values)]
    fits = jm.rotate_many(stack, "quartimax", starts=100)
    assert precisions == {"float64"}  # The last underflows.
    fits = jm.rotate_many(stack[:2], "quartimax", starts=150)
    assert precisions == {"float32", "float64"}
    for fit, A in zip(fits, stack, strict=False):
        assert fit.runs.converged.all()
        assert fit.value == pytest.approx(jm.rotate(A, "quartimax").value, rel=1e-12)


def test_a_head_start_on_a_manifold_of_your_own(precisions):
    class Shell(jm.Sphere):
        def project(self, M):
            return 3 * M / jnp.linalg.norm(M)

        def tangent(self, x, G):
            return G - x * (x @ G) / (x @ x)

    fit = jm.maximize(jnp.sum, Shell(4), starts=300)
    assert precisions == {"float32", "float64"}
    assert_allclose(fit.runs.value, 6, rtol=1e-12)


def test_a_run_that_overflows_in_float32_begins_again(precisions):
    def objective(x):
        # The second term is lost in rounding, but near the optimum it passes through e^95.
        return -x[0] + 1e-30 * jnp.log1p(jnp.exp(95 * x[0] ** 64))

    fit = jm.minimize(objective, jm.Sphere(3), starts=300)
    assert precisions == {"float32", "float64"}
    assert fit.runs.converged.all()
    assert fit.value == pytest.approx(-1, abs=1e-12)


def test_a_head_start_on_a_rugged_function_ends_when_rounding_stops_it(precisions):
    def rugged(L):
        return jnp.sum((0.25 - jnp.sin(50 * L) ** 2 / 4) ** 3)

    exact = jm.rotate(BOX, rugged, starts=300, solver="lbfgs", rtol=1e-7)
    fit = jm.rotate(BOX, rugged, starts=300, rtol=1e-7)
    assert "float32" in precisions
    assert fit.runs.steps.mean() < 1.5 * exact.runs.steps.mean()


def refuse_to_compile(plan, *_):
    raise LookupError(plan.width)


@pytest.mark.parametrize(("solver", "width"), [("newton", 1), ("bsv", 32)])
def test_large_runs_do_not_wait_for_each_others_inner_loops(solver, width, monkeypatch):
    monkeypatch.setattr(planning, "Loop", refuse_to_compile)
    with pytest.raises(LookupError, match=f"^{width}$"):
        jm.minimize(lambda X: X[0, 0], jm.Oblique(400, 3), solver=solver)


@pytest.mark.parametrize(("order", "width"), [(16, 64), (32, 1)])
def test_long_columns_are_swept_one_run_at_a_time(order, width, monkeypatch):
    monkeypatch.setattr(planning, "Loop", refuse_to_compile)
    with pytest.raises(LookupError, match=f"^{width}$"):
        jm.joint_diagonalize([np.eye(order)])


def test_a_long_default_search_says_what_it_will_cost(monkeypatch, caplog):
    monkeypatch.setattr(Runner, "seconds_per_step", 0.25)

    def search(size, **options):
        caplog.clear()
        jm.minimize(lambda x: jnp.sum(jnp.outer(x, np.ones(size))[0]), jm.Sphere(3), **options)
        return caplog.text

    assert "100 starts need 2 min at 5 steps each, and 3 h at 500" in (text := search(2000))
    assert "starts=1" in text
    assert search(2000, starts=100) == search(2000, progress=False) == ""


def test_a_quick_search_at_the_size_of_eeg_says_so_once(monkeypatch, caplog):
    monkeypatch.setattr(Runner, "seconds_per_step", 2e-4)
    monkeypatch.setattr(forecast, "_sizes_swept", set())
    monkeypatch.setattr(multistart, "Progress", mock.Mock(side_effect=InterruptedError))

    def notice(**options):
        caplog.clear()
        with pytest.raises(InterruptedError):  # The notice comes before any run.
            jm.joint_diagonalize([np.diag(np.arange(32.0))] * 11, **options)
        return caplog.text

    assert notice(starts=2) == notice(progress=False) == ""
    assert "100 starts need 0.1 s at 5 steps each, and 10 s at 500. Pass starts=1" in notice()
    assert notice() == ""


@pytest.mark.parametrize(("seconds_per_step", "notices"), [(1e-3, 1), (1e-5, 0)])
def test_runs_that_prove_long_say_so_once(seconds_per_step, notices, monkeypatch, caplog):
    monkeypatch.setattr(Runner, "seconds_per_step", seconds_per_step)
    monkeypatch.setattr(layout, "cores", lambda: 2)
    S = np.diag(np.geomspace(1e-4, 1, 100))
    with pytest.warns(jm.ConvergenceWarning):
        jm.minimize(lambda x: jnp.sum(S * jnp.outer(x, x)), jm.Sphere(100), max_steps=40)
    assert len(caplog.records) == caplog.text.count("100 starts need 4 s or more") == notices


def test_the_result_names_its_device():
    fit = jm.rotate(BOX, devices=jax.devices("cpu")[:1])
    assert fit.settings.device == "CPU"
    assert "float64, on CPU" in str(fit)


@pytest.mark.skipif(os.name != "posix" or jax.default_backend() != "cpu", reason="needs sh, no GPU")
@pytest.mark.parametrize(("script", "notices"), [("echo Tesla T4", 1), ("exit 9", 0)])
def test_a_card_that_jax_cannot_use_is_mentioned_once(
    script, notices, tmp_path, monkeypatch, caplog
):
    (tool := tmp_path / "nvidia-smi").write_text(f"#!/bin/sh\n{script}\n")
    tool.chmod(0o700)
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.delenv("CUDA_VISIBLE_DEVICES", raising=False)
    monkeypatch.setattr(type(jax.config), "jax_platforms", None)
    hardware._mention_an_unused_card.cache_clear()
    jm.rotate(BOX, devices=jax.devices("cpu"))
    assert not caplog.records
    jm.rotate(BOX), jm.rotate(BOX)
    assert len(caplog.records) == caplog.text.count('pip install "jax[cuda12]==') == notices
    assert caplog.text.count("Tesla T4") == notices


@pytest.mark.skipif(sys.platform != "linux", reason="elsewhere the cache folder cannot be moved")
def test_the_command_line_keeps_its_programs_in_a_private_folder(tmp_path):
    script = """
import sys, jax.monitoring
from jaxmajor._cli import main
events = []
jax.monitoring.register_event_listener(lambda event, **_: events.append(event.split("/")[-1]))
main(["rotate", "--example", "harman8", *sys.argv[1:]])
print(events.count("cache_hits"), events.count("cache_misses"))
"""
    environment = {**os.environ, "XDG_CACHE_HOME": str(tmp_path), "JAXMAJOR_NO_CACHE": ""}

    def run(*flags):
        command = [sys.executable, "-c", script, *flags]
        done = subprocess.run(command, env=environment, capture_output=True, text=True, check=True)
        assert done.stderr == ""
        *result, counts = done.stdout.splitlines()
        return result, counts

    (first, cold), (second, warm), (_, off) = run(), run(), run("--no-cache")
    assert (cold, warm, off) == ("0 3", "3 0", "0 0")
    assert first == second
    assert stat.S_IMODE((tmp_path / "jaxmajor").stat().st_mode) == 0o700


@pytest.mark.skipif(os.name != "posix", reason="needs file modes")
def test_a_folder_that_is_not_private_is_not_used(tmp_path):
    before = jax.config.jax_compilation_cache_dir
    tmp_path.chmod(0o777)
    (tmp_path / "file").touch()
    for folder, cause in [
        (tmp_path, "open to other users"),
        (tmp_path / "file/a", "cannot be made"),
    ]:
        with pytest.warns(UserWarning, match=cause):
            assert jm.enable_cache(folder) is None
    assert jax.config.jax_compilation_cache_dir == before
