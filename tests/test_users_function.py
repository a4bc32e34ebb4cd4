"""The function that is optimised is the one that the user wrote, under the user's settings."""

import contextlib
import itertools
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import jaxmajor as jm
from jaxmajor._jax import batching, elementary
from jaxmajor._jax.compiling import enable_x64

A = jm.datasets.harman8().values


def quartimax(L):
    return -jnp.sum(L**4) / 4


def assert_is_quartimax(fit):
    assert fit.converged
    assert_allclose(fit.loadings, jm.rotate(A, "quartimax").loadings, atol=1e-6)


@pytest.mark.parametrize("solver", [None, optax.sgd(0.1)], ids=["default", "optax"])
def test_plain_compiles_afresh_and_finds_the_same(solver, compilations):
    jm.rotate(A, quartimax, plain=True, solver=solver)
    before = compilations()
    fit = jm.rotate(A, quartimax, plain=True, solver=solver)
    assert compilations() > before
    assert_is_quartimax(fit)
    assert "plain" in repr(fit.settings)


@pytest.mark.parametrize(("where", "rows"), [("a random point", 6), ("the result", 5)])
def test_a_fault_in_our_own_arithmetic_is_caught_and_the_search_run_again(where, rows, monkeypatch):
    def criterion(x):  # Its new shape is compiled afresh, and so with the fault.
        return jnp.log(1.0001 - x[0])

    def faulty(x, *_):
        return jnp.log(x) - (1 if where == "a random point" else x < 2e-4)

    monkeypatch.setattr(elementary, "_log_by_series", faulty)
    with pytest.warns(UserWarning, match=f"at {where}.*run again with plain=True"):
        fit = jm.minimize(criterion, jm.Sphere(rows), starts=4)
    assert fit.value == pytest.approx(np.log(1e-4))


def test_a_fault_that_spoils_the_gradient_alone_is_caught_too(monkeypatch):
    def criterion(x):  # Only its gradient has a power of 1.5, which is computed as 3 x^1.5.
        return jnp.sum((2 + x) ** 2.5 * np.arange(1, 14))

    right = jm.minimize(criterion, jm.Sphere(13), starts=4, plain=True)
    monkeypatch.setitem(batching._FASTER, "pow", lambda x, y: x**y * jnp.where(y < 2, 3, 1))
    with pytest.warns(UserWarning, match="not the slope.*run again with plain=True"):
        fit = jm.minimize(criterion, jm.Sphere(13), starts=4)
    assert fit.value == pytest.approx(right.value)


def test_the_search_that_is_run_again_takes_no_faulty_runs_from_a_checkpoint(tmp_path, monkeypatch):
    monkeypatch.setattr(elementary, "_log_by_series", lambda x, *_: jnp.log(x) - (x < 2e-4))
    monkeypatch.setattr("jaxmajor._checkpoint.Checkpoint.is_due", True)
    options = {"starts": 4, "checkpoint": tmp_path / "search.npz"}
    with pytest.warns(UserWarning, match="at the result.*run again with plain=True"):
        fit = jm.minimize(lambda x: jnp.log(1.0001 - x[0]), jm.Sphere(11), **options)
    assert fit.value == pytest.approx(np.log(1e-4))


def test_a_function_that_changes_from_call_to_call_is_refused():
    calls = itertools.count(1)
    with pytest.raises(ValueError, match="changes from call to call; draw any random numbers"):
        jm.rotate(A, lambda L: float(next(calls)) * quartimax(L))


def summed(total, row):
    return total + WEIGHT * jnp.sum(row**4), None


WEIGHT = 1.0
HELPED = {
    "jit": jax.jit(lambda L: WEIGHT * quartimax(L)),
    "scan": lambda L: -jax.lax.scan(summed, 0.0, L)[0] / 4,
}


@pytest.mark.parametrize("plain", [False, True])
@pytest.mark.parametrize("name", HELPED)
def test_a_helper_that_jax_has_traced_before_sees_a_changed_global(name, plain, monkeypatch):
    first = jm.rotate(A, HELPED[name], starts=3, plain=plain).value
    monkeypatch.setitem(globals(), "WEIGHT", 3.0)
    assert jm.rotate(A, HELPED[name], starts=3, plain=plain).value == pytest.approx(3 * first)


def test_diagnose_sees_a_changed_global_too():
    state = {"power": 4}
    criterion = jax.jit(lambda L: -jnp.sum(L ** state["power"]))
    assert jm.diagnose(criterion).degree == 4
    state["power"] = 6
    assert jm.diagnose(criterion).degree == 6


def reweighted(L):
    return jnp.sum(jax.lax.stop_gradient(1 / (L**2 + 0.3)) * L**2)


def test_a_gradient_that_is_not_the_slope_of_the_values_is_refused():
    by_hand = jax.custom_vjp(quartimax)
    by_hand.defvjp(lambda L: (by_hand(L), L), lambda L, g: (-g * L**5,))
    for call in (lambda f: jm.rotate(A, f), jm.diagnose):
        for criterion in (reweighted, by_hand):
            with pytest.raises(ValueError, match=r"not the slope.*stop_gradient.*custom_vjp"):
                call(criterion)


def test_without_a_second_derivative_the_kind_is_unchecked():
    by_hand = jax.custom_vjp(quartimax)
    by_hand.defvjp(lambda L: (by_hand(L), L), lambda L, g: (-g * L**3,))
    for solver in (None, "newton"):
        fit = jm.rotate(A, by_hand, solver=solver, starts=8)
        assert_is_quartimax(fit)
        assert [o.kind for o in fit.optima] == ["unchecked"]


def test_without_a_second_derivative_a_saddle_is_still_left():
    weights = np.array([1.0, 2, 3])
    by_hand = jax.custom_vjp(lambda x: weights @ x**2)
    by_hand.defvjp(lambda x: (by_hand(x), x), lambda x, g: (2 * g * weights * x,))
    assert jm.minimize(by_hand, jm.Sphere(3), starts=[0, 1, 0]).value == pytest.approx(1)


def test_a_large_problem_converges_although_its_hessian_is_nan():
    def objective(x):
        return x[0] + jnp.linalg.eigvalsh(0 * x[:4].reshape(2, 2))[0]

    fit = jm.minimize(objective, jm.Sphere(1100), starts=1)
    assert (fit.value, fit.optima[0].kind) == (pytest.approx(-1), "unchecked")


def test_a_second_derivative_that_is_nan_does_not_stop_convergence():
    # The vectors of tied eigenvalues have no derivative.
    def criterion(L):
        return quartimax(L) + jnp.linalg.eigvalsh(0 * L[:2])[0]

    fit = jm.rotate(A, criterion, starts=8)
    assert_is_quartimax(fit)
    assert [o.kind for o in fit.optima] == ["unchecked"]


@pytest.mark.parametrize(
    "criterion",
    [
        lambda L, H: jnp.nansum((L - H) ** 2),
        lambda L, H: jnp.sum(jnp.where(jnp.isnan(H), 0, (L - H) ** 2)),
    ],
    ids=["nansum", "where"],
)
def test_a_nan_gradient_is_explained(criterion):
    H = np.where(np.eye(8, 2), np.nan, A)
    with pytest.warns(jm.ConvergenceWarning, match="value is finite but its gradient.*nan_to_num"):
        jm.rotate(A, criterion, params={"H": H})


SETTINGS = {
    "debug_nans": lambda: jax.debug_nans(True),
    "disable_jit": jax.disable_jit,
    "ranks": lambda: jax.numpy_rank_promotion("raise"),
    "dtypes": lambda: jax.numpy_dtype_promotion("strict"),
}


@contextlib.contextmanager
def strictest(*names):
    with contextlib.ExitStack() as stack:
        for name in names or SETTINGS:
            stack.enter_context(SETTINGS[name]())
        yield


def test_searches_work_under_every_debugging_setting():
    rows = A[:7]  # A new shape compiles afresh.
    with strictest():
        fit = jm.rotate(rows, lambda L: jm.criteria.geomin(L, 0.1), oblique=True, starts=3)
        errors = jm.standard_errors(rows, np.eye(14), starts=3, solver="newton")
    assert fit.value == pytest.approx(
        jm.rotate(rows, "geomin", oblique=True, params={"delta": 0.1}).value
    )
    assert np.isfinite(errors.loadings).all()


@pytest.mark.parametrize("name", jm.criteria.__all__)
def test_every_criterion_obeys_the_strict_rules(name):
    needs = {"target": {"target": A}, "pst": {"target": A, "weights": A}}
    needs["extended_target"] = {"phi": A[:2], "target": A, "phi_target": A[:2]}
    with strictest("ranks", "dtypes"), enable_x64(True):
        value = jax.eval_shape(lambda L: getattr(jm.criteria, name)(L, **needs.get(name, {})), A)
    assert (value.shape, value.dtype) == ((), np.float64)


def test_solve_works_under_the_strict_rules():
    def first(b):
        return jm.solve(lambda x: -b @ x, jm.Sphere(2), np.ones(2), rtol=1e-6, solver="lbfgs").x[0]

    with strictest("debug_nans", "ranks", "dtypes"):
        assert_allclose(jax.jit(jax.grad(first))(jnp.array([0.0, 2.0])), [0.5, 0], atol=1e-5)


def test_a_users_own_mesh_and_global_settings():
    program = """
import jax, numpy as np, jaxmajor as jm
jax.config.update("jax_num_cpu_devices", 2)
jax.config.update("jax_debug_nans", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.set_mesh(jax.make_mesh((2,), ("rows",)))
b = jax.device_put(np.float32([0, 3, 0, 4]), jax.P("rows"))
fit = jm.maximize(lambda x, c: (x * b * c).sum(), jm.Sphere(4), args=(b / b.max(),), starts=300)
print(fit.value)
"""
    printed = subprocess.check_output([sys.executable, "-c", program], text=True, timeout=300)
    assert float(printed) == pytest.approx(np.hypot(9 / 4, 4), rel=1e-12)
