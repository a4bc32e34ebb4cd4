"""BSV as published, Optax optimizers, and a user's own solver."""

from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import polar

import jaxmajor as jm
from jaxmajor.solvers import BSV
from jaxmajor.solvers._lbfgs import LBFGS
from jaxmajor.solvers._newton import Newton

CLUSTERS = np.kron(np.eye(2), np.ones((3, 1)))
TURNED = CLUSTERS @ [[np.cos(0.3), -np.sin(0.3)], [np.sin(0.3), np.cos(0.3)]]
S = np.diag([4.0, 3.0, 2.0, 1.0])
W = np.array([[3.0, 1.0], [1.0, 2.0]])


def after(steps, solver):
    with pytest.warns(jm.ConvergenceWarning):
        return jm.rotate(TURNED, solver=solver, starts=1, max_steps=steps, rtol=0)


def varimax(T):
    """The value to maximise, and its gradient."""
    L = TURNED @ T
    centred = L**2 - np.mean(L**2, axis=0)
    return np.sum(centred**2) / 4, TURNED.T @ (L * centred)


def test_alpha_zero_cycles_but_the_default_rule_converges():
    assert after(501, BSV(alpha=0)).value == pytest.approx(-0.51088, abs=1e-5)
    fit = jm.rotate(TURNED, solver="bsv", starts=1)
    assert fit.converged
    assert_allclose(fit.loadings, CLUSTERS, atol=1e-6)


@pytest.mark.parametrize(
    ("solver", "pull"),
    [
        (BSV(alpha=2), lambda T: 2 * T),
        (BSV(right=W), lambda T: T @ W),
        (BSV(left=W), lambda T: W @ T),
        (BSV(alpha=lambda T: 5 * T[0, 0]), lambda T: 5 * T[0, 0] * T),
    ],
    ids=["alpha", "right", "left", "varying"],
)
def test_each_form_takes_the_published_steps(solver, pull):
    T = np.eye(2)
    for _ in range(2):
        T = polar(varimax(T)[1] + pull(T))[0]
    assert after(2, solver).value == pytest.approx(-varimax(T)[0], rel=1e-12)


def test_the_adaptive_rule_takes_the_published_steps():
    T, alpha = np.eye(2), 0.0
    for _ in range(6):
        trial = polar(varimax(T)[1] + alpha * T)[0]
        T, alpha = (trial, alpha) if varimax(trial)[0] > varimax(T)[0] + 1e-12 else (T, alpha + 0.1)
    start = BSV(alpha=0.1, increment=0.1)  # The first trial, at 0, is a tie and is refused.
    assert after(5, start).value == pytest.approx(-varimax(T)[0], rel=1e-12)


def least_eigenvalue(solver, **options):
    return jm.minimize(lambda x: x @ S @ x, jm.Sphere(4), solver=solver, starts=8, **options)


@pytest.mark.parametrize(
    "make",
    [
        lambda: optax.adam(0.05),
        lambda: optax.sgd(0.05, momentum=0.5),
        lambda: optax.sgd(optax.linear_schedule(0.2, 0.05, 50)),
        optax.lbfgs,
    ],
    ids=["adam", "momentum", "schedule", "line search"],
)
def test_optax_optimizers_are_solvers(make, compilations):
    result = least_eigenvalue(make(), rtol=1e-6)
    assert result.runs.converged.all()
    assert result.value == pytest.approx(1)
    if make is not optax.lbfgs:
        before = compilations()
        least_eigenvalue(make(), rtol=1e-6)
        assert compilations() == before


def test_the_bsv_step_is_an_optax_transformation():
    transform = jm.solvers.bsv_transform(jm.Stiefel(4, 2), alpha=10)

    @jax.jit
    def train(x):
        def step(carry, _):
            x, state = carry
            loss, gradient = jax.value_and_grad(lambda x: jnp.sum(x * (S @ x)))(x)
            updates, state = transform.update(gradient, state, x)
            return (optax.apply_updates(x, updates), state), loss

        return jax.lax.scan(step, (x, transform.init(x)), length=60)

    (x, _), losses = train(np.linalg.qr(np.random.default_rng(0).normal(size=(4, 2)))[0])
    assert_allclose(x.T @ x, np.eye(2), atol=1e-5)
    assert np.diff(losses).max() < 1e-5
    assert losses[-1] == pytest.approx(1 + 2, abs=1e-4)


class Descent:
    def __init__(self, rate):
        self.rate = rate

    def init(self, problem, x):
        return 0

    def step(self, problem, point, count):
        return problem.manifold.project(point.x - self.rate * point.tangent), count + 1


def test_a_users_solver_is_batched_and_its_changes_are_seen():
    solver = Descent(0.2)
    quick = least_eigenvalue(solver, history=True)
    solver.rate = 0.05
    slow = least_eigenvalue(solver, history=True)
    assert (quick.value, slow.value) == pytest.approx((1, 1))
    assert (slow.runs.steps > 2 * quick.runs.steps).all()

    history, runs = quick.history, quick.runs
    assert (np.isfinite(history.value).sum(axis=1) == runs.steps + 1).all()
    assert (history.value[np.arange(8), runs.steps] == runs.value).all()
    assert (history.stationarity[np.arange(8), runs.steps] == runs.stationarity).all()


def test_a_step_of_the_wrong_shape_is_refused():
    solver = Descent(0.1)
    solver.step = lambda problem, point, state: point.x
    with pytest.raises(TypeError, match=r"step must return \(x, state\)"):
        least_eigenvalue(solver)


@pytest.mark.parametrize(("alpha", "rate"), [(0, 3 / 4), (-4, 1 / 2)])
def test_a_negative_alpha_speeds_up_the_power_method(alpha, rate):
    # A step multiplies by 2 S + alpha I, so the error falls by the ratio of its two largest roots.
    options = {"solver": BSV(alpha=alpha), "starts": np.ones(4), "history": True}
    fit = jm.maximize(lambda x: x @ S @ x, jm.Sphere(4), **options)
    v = fit.history.stationarity[0]
    assert (fit.value, v[-1] / v[-2]) == pytest.approx((4, rate), rel=1e-5)


@pytest.mark.parametrize(("name", "ours"), [("lbfgs", LBFGS), ("newton", Newton), ("bsv", BSV)])
def test_our_solvers_need_no_more_than_the_protocol_that_users_get(name, ours):
    members = (
        "init",
        "step",
        "review",
        "stalled_within",
        "converged_within",
        "monotone",
        "scale_free",
    )
    copy = SimpleNamespace(**{m: getattr(ours(), m) for m in members if hasattr(ours(), m)})
    own, built_in = (
        jm.minimize(lambda x: 1e200 * (x @ S @ x), jm.Sphere(4), solver=solver, starts=8)
        for solver in (copy, name)
    )
    assert own.runs.converged.all() and (own.runs.steps == built_in.runs.steps).all()


def test_a_solvers_own_rule_is_checked_unless_it_claims_convergence():
    solver = Descent(0.2)
    solver.stalled_within = lambda count, tolerance: count > 3
    with pytest.warns(jm.ConvergenceWarning, match="8 stalled"):
        least_eigenvalue(solver)
    solver.converged_within = solver.stalled_within
    fit = least_eigenvalue(solver, rtol=0)
    assert fit.runs.converged.all() and fit.runs.stationarity.min() > 1e-3
