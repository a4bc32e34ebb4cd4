"""One step of every published rule, against the paper's formula in plain NumPy.

A run that stops at its step limit returns the best point that it saw. So matrices are compared
where the last step was a gain, and the history of values covers every step.
"""

import itertools
import warnings
from functools import partial

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from numpy.linalg import eigh, eigvalsh, inv, norm
from numpy.testing import assert_allclose

import jaxmajor as jm
from jaxmajor.solvers import BSV

BOX = jm.datasets.box26().values
TIGHT = {"rtol": 1e-10, "atol": 1e-10}


def normal(seed, *shape):
    return np.random.default_rng(seed).normal(size=shape)


def polar(M):
    U, _, Vt = np.linalg.svd(M, full_matrices=False)
    return U @ Vt


def sym(M):
    return (M + M.mT) / 2


def lmax(M):
    return eigvalsh(sym(M))[-1]


def dg(M):
    return np.diag(np.diag(M))


def unit(M):
    return M / norm(M, axis=0)


def stepped(call, solver, start, steps=1):
    with warnings.catch_warnings(action="ignore", category=jm.ConvergenceWarning):
        return call(solver=solver, starts=start, max_steps=steps, rtol=0, history=True)


def column_gap(X, Y):
    """The largest difference, once order and signs, which results fix, are matched."""
    agreement = unit(X).T @ unit(Y)
    order = np.abs(agreement).argmax(axis=0)
    return np.abs(X[:, order] * np.sign(agreement[order, range(len(order))]) - Y).max()


def assert_same_columns(X, Y):
    assert column_gap(X, Y) < 1e-10


def assert_same_span(X, Y):
    assert_allclose(X @ np.linalg.pinv(X), Y @ np.linalg.pinv(Y), **TIGHT)


# Jennrich (2001): the basic singular value algorithm.

START = polar(normal(0, 3, 3))
WEIGHT = np.array([[9.0, 2, -1], [2, 6, 1], [-1, 1, 4]])


def quartic(T, A, sign):
    return sign * jnp.sum((A @ T) ** 4) / 4


def quartic_value(T, sign):
    return sign * np.sum((BOX @ T) ** 4) / 4


def quartic_gradient(T, sign):
    return sign * BOX.T @ (BOX @ T) ** 3


def maximizing(sign):
    """With sign 1 it is convex. With -1 it is concave, so that short steps are needed."""
    return partial(jm.maximize, quartic, jm.Orthogonal(3), args=(BOX, float(sign)))


@pytest.mark.parametrize(
    ("solver", "pull"),
    [
        (BSV(alpha=0), 0),
        (BSV(alpha=2.5), 2.5 * START),
        (BSV(alpha=lambda T: 9 * T[0, 0] ** 2), 9 * START[0, 0] ** 2 * START),
        (BSV(right=WEIGHT), START @ WEIGHT),
        (BSV(left=WEIGHT), WEIGHT @ START),
    ],
    ids=["zero", "fixed", "function", "right", "left"],
)
def test_bsv(solver, pull):
    expected = polar(quartic_gradient(START, 1) + pull)
    assert_allclose(stepped(maximizing(1), solver, START).x, expected, **TIGHT)


def test_a_fixed_alpha_takes_every_step_even_downhill():
    path = [START]
    for _ in range(4):
        path.append(polar(quartic_gradient(path[-1], -1) + 1.5 * path[-1]))
    values = [quartic_value(T, -1) for T in path]
    assert np.diff(values).min() < -1e-3
    assert_allclose(stepped(maximizing(-1), BSV(alpha=1.5), START, 4).history.value[0], values)


def assert_adapts(solver, alpha, accepts, raised, start=START, steps=12):
    T, values, verdicts = start, [quartic_value(start, -1)], ""
    for _ in range(steps):
        G = quartic_gradient(T, -1)
        trial = polar(G + alpha * T)
        if accepts(quartic_value(trial, -1) - values[-1], np.sum(G * (trial - T))):
            T, verdicts = trial, verdicts + "+"
        else:
            alpha, verdicts = raised(alpha, G), verdicts + "-"
        values.append(quartic_value(T, -1))
    fit = stepped(maximizing(-1), solver, start, steps)
    assert_allclose(fit.history.value[0], values, **TIGHT)
    assert_allclose(fit.x, T, **TIGHT)
    return verdicts


@pytest.mark.parametrize(("alpha", "increment"), [(0, 1.5), (2, 0.9)])
def test_jennrichs_adaptive_rule_adds_its_increment_at_each_refusal(alpha, increment):
    solver = BSV(alpha=alpha, increment=increment)
    verdicts = assert_adapts(solver, alpha, lambda gain, _: gain > 0, lambda a, _: a + increment)
    assert verdicts.rstrip("-").count("-") >= 3


def test_our_own_rule_doubles_alpha_at_each_refusal():
    def raised(alpha, G):
        return max(2 * alpha, 0.1 * norm(G) / np.sqrt(3))

    slight = []

    def accepts(gain, promise):
        slight.append(0 < gain < 0.01 * promise)
        return gain >= 0.01 * promise

    for seed in 0, 54:
        verdicts = assert_adapts("bsv", 0, accepts, raised, polar(normal(seed, 3, 3)))
        assert verdicts.rstrip("-").count("-") >= 3
    assert any(slight)  # Some trial gained, but too little.


# Pairwise methods. The papers leave the order of the pairs open, so any order will do.


def assert_one_sweep(found, start, turn):
    """`turn(columns)` gives the 2 by 2 matrix by which a pair of columns is multiplied."""
    gaps = []
    for pairs in itertools.permutations(itertools.combinations(range(len(start)), 2)):
        T = start.copy()
        for pair in map(list, pairs):
            T[:, pair] = T[:, pair] @ turn(T[:, pair])
        gaps.append(column_gap(found, T))
    assert min(gaps) < 1e-10


def plane_rotation(t):
    return np.array([[np.cos(t), -np.sin(t)], [np.sin(t), np.cos(t)]])


def orthomax_turn(A, gamma, columns):
    x, y = (A @ columns).T
    u, w, p = x**2 - y**2, 2 * x * y, len(A)
    numerator = 2 * (u @ w - gamma * u.sum() * w.sum() / p)
    denominator = u @ u - w @ w - gamma * (u.sum() ** 2 - w.sum() ** 2) / p
    return plane_rotation(np.arctan2(numerator, denominator) / 4)


@pytest.mark.parametrize("gamma", [0, 1, 2.5])
def test_pairwise_orthomax(gamma):
    fit = stepped(partial(jm.rotate, BOX, "orthomax", params={"gamma": gamma}), "pairwise", START)
    assert_one_sweep(fit.rotation, START, partial(orthomax_turn, BOX, gamma))


@pytest.mark.parametrize(("count", "order"), [(3, 3), (3, 4), (16, 4)])  # 16 take two sides.
def test_pairwise_diagonalizer(count, order):
    E, weights = sym(normal(1, count, order, order)), np.resize([1, 2, 5], count)
    start = polar(normal(2, order, order))

    def turn(columns):
        F = columns.T @ E @ columns
        u, w = F[:, 0, 0] - F[:, 1, 1], 2 * F[:, 0, 1]
        return plane_rotation(np.arctan2(2 * weights @ (u * w), weights @ (u**2 - w**2)) / 4)

    fit = stepped(partial(jm.joint_diagonalize, E, weights=weights), "pairwise", start)
    assert_one_sweep(fit.basis, start, turn)


def test_flury_and_gautschis_sweep_with_four_g_steps_in_each_plane():
    Z, sizes = normal(3, 3, 6, 3), np.array([10, 25, 60])
    S = Z.mT @ Z

    def turn(columns):
        blocks, Q = columns.T @ S @ columns, np.eye(2)
        for _ in range(4):
            d1, d2 = np.linalg.diagonal(Q.T @ blocks @ Q).T
            new = eigh(np.tensordot((sizes - 1) * (d1 - d2) / (d1 * d2), blocks, 1))[1]
            Q = new[:, np.abs(new.T @ Q).argmax(axis=0)]  # Each column stays near its last.
        return Q

    fit = stepped(partial(jm.common_principal_components, S, sizes), "fg", START)
    assert_one_sweep(fit.components, START, turn)


# DEDICOM and the trace class, as Jennrich (2001) gives them.


def kronecker_bound(P, Q):
    """lmax of the symmetric parts' product, plus that of the skew parts' product."""
    return lmax(np.kron(sym(P), sym(Q))) + lmax(np.kron(P - sym(P), Q - sym(Q)))


@pytest.mark.parametrize(
    ("solver", "order", "alpha"),
    [
        ("takane", 10, lambda Y, R: 0),
        ("kiers-fixed", 10, lambda Y, R: 2 * norm(Y, 2) ** 2),
        ("kiers", 10, lambda Y, R: 2 * lmax(-np.kron(Y, R))),
        ("kiers", 21, lambda Y, R: 2 * kronecker_bound(-Y, R)),
    ],
    ids=["takane", "kiers-fixed", "kiers", "kiers beyond 100 rows"],
)
def test_dedicom(solver, order, alpha):
    Y, X = normal(4, order, order), polar(normal(5, order, 5))
    R = X.T @ Y @ X
    expected = polar(Y @ X @ R.T + Y.T @ X @ R + alpha(Y, R) * X)
    assert_same_span(stepped(partial(jm.dedicom, Y, 5), solver, X).basis, expected)


@pytest.mark.parametrize("solver", ["kiers-1990", "kiers"])
def test_the_trace_bounds(solver):
    A, B, C, X = normal(6, 2, 4), normal(7, 3, 4, 4), normal(8, 3, 2, 2), polar(normal(9, 4, 2))
    C[0], C[1] = C[0] @ C[0].T, [[1, 2], [2, -1]]  # Semidefinite, indefinite and asymmetric.
    G = A.T + sum(b @ X @ c + b.T @ X @ c.T for b, c in zip(B, C, strict=True))
    if solver == "kiers-1990":
        W = 2 * sum(norm(b, 2) * norm(c, 2) for b, c in zip(B, C, strict=True)) * np.eye(2)
    else:
        W = 2 * lmax(B[0]) * C[0] + 2 * sum(lmax(np.kron(B[j], C[j].T)) for j in (1, 2)) * np.eye(2)
    fit = stepped(partial(jm.minimize_trace, A, B, C), solver, X)
    assert_allclose(fit.x, polar(X @ W - G), **TIGHT)


# Kiers (1995): sums of quotients. Each function is his update, for pairs (A_k, C_k).


def h1(pairs, x):
    forms = [(A, C, (x.T @ A @ x).item(), (x.T @ C @ x).item()) for A, C in pairs]
    left = sum(a / c**2 * C for _, C, a, c in forms)
    return unit(np.linalg.solve(left, sum(A @ x / c for A, _, _, c in forms)))


def big_h1(pairs, X):
    terms = [(A, C, inv(X.T @ C @ X)) for A, C in pairs]
    left = sum(np.kron(K @ X.T @ A @ X @ K, C) for A, C, K in terms)
    right = sum(A @ X @ K for A, _, K in terms)
    return np.linalg.solve(left, right.ravel("F")).reshape(X.shape, order="F")


def h1_tilde(pairs, X):
    M = 0
    for A, C in pairs:
        Da, inverse_Dc = dg(X.T @ A @ X), inv(dg(X.T @ C @ X))
        M += (lmax(C) * X - C @ X) @ Da @ inverse_Dc**2 + A @ X @ inverse_Dc
    return polar(M)


def h2(pairs, x):
    terms = [(A, C, (x.T @ A @ x) / (x.T @ C @ x)) for A, C in pairs]
    return eigh(sum(w * (A + A.T) - w**2 * C for A, C, w in terms))[1][:, -1:]


def his_lambda(A, W):
    return lmax(-np.kron(A, W.T) - np.kron(A.T, W))


def big_h2(pairs, X, kept=lambda M: M, lam=his_lambda):
    M = 0
    for A, C in pairs:
        W = kept(X.T @ A @ X).T @ inv(kept(X.T @ C @ X))
        M += lam(A, W) * X + A @ X @ W + A.T @ X @ W.T + (lmax(C) * X - C @ X) @ W.T @ W
    return polar(M)


ASYMMETRIC = normal(10, 3, 5, 5)
DEFINITE = ASYMMETRIC @ ASYMMETRIC.mT + np.eye(5)
DENOMINATORS = normal(11, 3, 5, 5) @ normal(11, 3, 5, 5).mT + np.eye(5)


def prepared(A, C):
    """His shift, lowered a little as he allows, so that no linear system is singular."""
    mu = scipy.linalg.eigvalsh(sym(A), C)
    return sym(A) - min(0, mu[0] - 1e-5 * np.abs(mu).max()) * C


def assert_quotient_step(A, pairs, update, rank, **form):
    X = polar(normal(12, 5, rank))
    fit = stepped(partial(jm.quotient_sum, A, DENOMINATORS, rank=rank, **form), "kiers", X)
    same = assert_same_columns if rank == 1 or form["columnwise"] else assert_same_span
    same(fit.x, update(pairs, X))


@pytest.mark.parametrize(
    ("A", "maximize"),
    [(DEFINITE, True), (ASYMMETRIC, True), (DEFINITE, False)],
    ids=["definite", "asymmetric", "minimised"],
)
@pytest.mark.parametrize(("update", "rank"), [(h1, 1), (big_h1, 2), (h1_tilde, 2)])
def test_kiers_updates_without_squares(update, rank, A, maximize):
    signed = A if maximize else -A
    pairs = [(prepared(a, c), c) for a, c in zip(signed, DENOMINATORS, strict=True)]
    assert_quotient_step(A, pairs, update, rank, columnwise=update is h1_tilde, maximize=maximize)


@pytest.mark.parametrize(
    ("update", "A", "rank", "columnwise"),
    [
        (h2, ASYMMETRIC, 1, False),
        (big_h2, sym(ASYMMETRIC), 2, False),
        (partial(big_h2, lam=lambda A, W: 2 * kronecker_bound(-A, W)), ASYMMETRIC, 2, False),
        (partial(big_h2, kept=dg), ASYMMETRIC, 2, True),
    ],
    ids=["h2", "H2", "H2 with a bound on lambda for asymmetric A", "h2 tilde"],
)
def test_kiers_updates_with_squares(update, A, rank, columnwise):
    pairs = list(zip(A, DENOMINATORS, strict=True))
    assert_quotient_step(A, pairs, update, rank, squared=True, columnwise=columnwise)


def test_binormamin_replaces_each_column_of_the_reference_structure_in_turn():
    N, start = BOX / norm(BOX, axis=1, keepdims=True), unit(np.eye(3) + 0.3 * normal(13, 3, 3))
    T = unit(inv(start).T)
    for s in range(3):
        others = np.delete(N @ T, s, axis=1).T
        top = sum(N.T @ np.diag(v**2) @ N / np.sum(v**2) for v in others)
        T[:, s] = scipy.linalg.eigh(top, N.T @ N)[1][:, 0]
    fit = stepped(partial(jm.rotate, BOX, "binormamin", normalize="kaiser"), "kiers", start)
    assert_same_columns(fit.rotation, unit(inv(T).T))


# Row weights and promax.


def kaiser(A):
    return norm(A, axis=1)


def cureton_mulaik(A):
    axis, m = eigh(A.T @ A)[1][:, -1], A.shape[1]
    cosines = np.abs(A @ axis) / kaiser(A)
    below = cosines < 1 / np.sqrt(m)
    assert below.any() and not below.all()  # Both branches are in use.
    theta, ideal = np.arccos(cosines), np.arccos(1 / np.sqrt(m))
    emphasis = np.cos(np.pi / 2 * (ideal - theta) / (ideal - below * np.pi / 2)) ** 2
    return kaiser(A) / (emphasis + 0.001)


@pytest.mark.parametrize(
    ("normalize", "weights"), [("kaiser", kaiser), ("cureton-mulaik", cureton_mulaik)]
)
def test_row_weights(normalize, weights):
    N = BOX / weights(BOX)[:, None]
    T = polar(N.T @ (N @ START) ** 3)
    fit = stepped(partial(jm.rotate, BOX, "quartimax", normalize=normalize), BSV(alpha=0), START)
    assert_same_columns(fit.loadings, BOX @ T)
    assert_allclose(fit.value, -np.sum((N @ T) ** 4) / 4, **TIGHT)


@pytest.mark.parametrize("power", [4, 2.5])
@pytest.mark.parametrize("convention", ["r", "spss", "psych"])
def test_promax(convention, power):
    N, T = BOX / kaiser(BOX)[:, None], np.eye(3)
    for pair in [[0, 1], [0, 2], [1, 2]] * 100:
        T[:, pair] = T[:, pair] @ orthomax_turn(N, 1, T[:, pair])
    V = BOX @ T
    X, Y = {"r": (V, V), "spss": (V, N @ T), "psych": (N @ T, N @ T)}[convention]
    U = inv(X.T @ X) @ X.T @ (np.sign(Y) * np.abs(Y) ** power)
    U = U @ np.sqrt(dg(inv(U.T @ U)))
    fit = jm.promax(BOX, power=power, convention=convention, starts=np.eye(3), rtol=1e-12)
    assert_same_columns(fit.loadings, V @ U)
