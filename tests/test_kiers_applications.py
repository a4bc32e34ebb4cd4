import pickle

import numpy as np
import pandas as pd
import pytest
import scipy.linalg
import scipy.optimize

import jaxmajor as jm

IRIS = jm.datasets.iris()
SPECIES = np.array(IRIS.groups)
NAMES = ("setosa", "versicolor", "virginica")
S = np.stack([np.cov(rows.T) for rows in np.split(IRIS.values, 3)])
AXES = np.linalg.qr(np.random.default_rng(0).normal(size=(4, 4))).Q
VARIANCES = np.array([[9, 4, 2, 0.01], [8, 5, 1, 6], [7, 6, 0.5, 1]])
PLANTED = AXES * VARIANCES[:, None] @ AXES.T
KERNEL = {"solver": "kiers", "history": True}


def assert_same_axes(X, Y):
    cosines = np.sum(X * Y, axis=0) / np.linalg.norm(X, axis=0) / np.linalg.norm(Y, axis=0)
    np.testing.assert_allclose(np.abs(cosines), 1, atol=1e-9)


def least_by_scipy(function, size):
    starts = np.random.default_rng(0).normal(size=(4, size))
    return min(scipy.optimize.minimize(function, start).fun for start in starts)


def test_reciprocal_component_neglects_no_group():
    # The pooled variance is largest along the first axis, where the last group has almost none.
    variances = np.array([[90, 5, 1, 1], [80, 4, 2, 1], [0.01, 6, 0.02, 0.01]])
    fit = jm.reciprocal_pca(AXES * variances[:, None] @ AXES.T)
    mixture = scipy.optimize.minimize_scalar(
        lambda t: np.sum(1 / (variances[:, :2] @ [t, 1 - t])), bounds=(0, 1)
    )
    assert fit.value == pytest.approx(mixture.fun) == np.sum(1 / fit.variances)
    np.testing.assert_allclose(
        (fit.component @ AXES) ** 2, [mixture.x, 1 - mixture.x, 0, 0], atol=1e-4
    )


def test_reciprocal_component_of_iris():
    fit = jm.reciprocal_pca(IRIS, groups=SPECIES)
    assert fit.value == pytest.approx(least_by_scipy(lambda x: np.sum(x @ x / (S @ x @ x)), 4))
    assert (fit.variables, fit.groups) == (IRIS.variables, NAMES)


def test_one_population_gives_fishers_discriminant():
    fit = jm.generalized_discriminants(IRIS, groups=SPECIES)
    np.testing.assert_allclose(fit.weights[:, 0], [-0.2087, -0.3862, 0.5540, 0.7074], atol=1e-4)
    np.testing.assert_allclose([fit.value, *fit.best_ratios], 32.191929)


def test_discriminants_of_raw_data_report_each_populations_variance_ratio():
    thirds = np.arange(150) % 3
    fit = jm.generalized_discriminants(IRIS, groups=SPECIES, populations=thirds, rank=2)
    for k, ratios in enumerate(fit.ratios):
        scores = pd.DataFrame(IRIS.values @ fit.weights)[thirds == k]
        means = scores.groupby(SPECIES[thirds == k]).transform("mean")
        np.testing.assert_allclose(ratios, means.var() / (scores - means).var())
    assert fit.value == pytest.approx(fit.ratios.sum()) and fit.populations == ("0", "1", "2")
    assert np.all(fit.ratios[:, 0] < fit.best_ratios)


def test_discriminants_recover_planted_functions():
    ratios = np.array([[5, 3, 0, 0], [6, 2, 0, 0], [4, 3, 0, 0]])
    within = AXES * np.array([[1, 1, 2, 3], [2, 2, 1, 5], [3, 3, 7, 1]])[:, None] @ AXES.T
    fit = jm.generalized_discriminants(within @ (AXES * ratios[:, None]) @ AXES.T, within, rank=2)
    assert fit.value == pytest.approx(ratios.sum())
    assert scipy.linalg.subspace_angles(fit.weights, AXES[:, :2]).max() < 1e-6


@pytest.mark.parametrize("common", ["weights", "structure"])
def test_simultaneous_components_of_proportional_groups_are_principal(common):
    fit = jm.simultaneous_components([S[0], 2 * S[0], 3 * S[0]], 2, common=common)
    variances, axes = np.linalg.eigh(S[0])
    assert_same_axes(fit.basis, axes[:, :1:-1])
    np.testing.assert_allclose(fit.explained, variances[2:].sum() * np.arange(1, 4))


@pytest.mark.parametrize("common", ["weights", "structure"])
@pytest.mark.parametrize("emphasis", [[1, 1, 1, 1], [1, 4, 0, 9]])
def test_simultaneous_components_leave_the_least_regression_residual(common, emphasis):
    metrics = None if len(set(emphasis)) == 1 else [np.diag(emphasis)] * 3
    fit = jm.simultaneous_components(IRIS, 2, groups=SPECIES, common=common, metrics=metrics)
    groups = [part - part.mean(axis=0) for part in np.split(IRIS.values, 3)]

    def residual(weights):
        pairs = zip(groups, weights, strict=True)
        return sum(np.linalg.lstsq(Z @ W, Z)[1] @ emphasis / 49 for Z, W in pairs)

    def residual_of_basis(x):
        X = x.reshape(4, 2)
        return residual([X] * 3 if common == "weights" else np.linalg.solve(S, X))

    assert fit.total.sum() - fit.value == pytest.approx(residual(fit.weights))
    assert residual(fit.weights) == pytest.approx(least_by_scipy(residual_of_basis, 8))
    np.testing.assert_allclose(np.sum(fit.weights * (S @ fit.weights), axis=1), 1)
    for shared in fit.weights if common == "weights" else fit.structures:
        assert_same_axes(shared, fit.basis)


def test_rotation_recovers_a_planted_simple_structure():
    # Two uncorrelated clusters, whose first components are the same in every group.
    pairs = [(0.8, 0.6), (0.7, 0.5), (0.9, 0.4)]
    R = [scipy.linalg.block_diag([[1, a], [a, 1]], [[1, b], [b, 1]]) for a, b in pairs]
    salient = np.repeat(np.eye(2), 2, axis=0)
    mixed = jm.simultaneous_components(R, 2, common="structure").basis @ [[1, 0.5], [-0.7, 2]]
    fit = jm.rotate_common_structure(R, mixed, salient)
    np.testing.assert_allclose(
        fit.structures, salient * np.sqrt((1 + np.array(pairs)) / 2)[:, None], atol=1e-6
    )
    np.testing.assert_allclose(fit.structure, mixed @ fit.rotation)
    assert fit.converged and fit.value == pytest.approx(np.sum(1 + np.array(pairs)))


def test_rotation_warns_when_components_coincide():
    with pytest.warns(UserWarning, match="linearly dependent; make the columns of salient differ"):
        jm.rotate_common_structure(S, AXES[:, :2], np.ones((4, 2)))


def test_set_components_find_common_axes():
    fit = jm.set_components(PLANTED * [[[1e-9]], [[1]], [[1e9]]], 2)
    np.testing.assert_allclose(fit.fits, 1)
    np.testing.assert_allclose(np.abs(AXES.T @ fit.components).max(axis=0), 1)


def test_set_components_are_a_squared_columnwise_sum():
    fit = jm.set_components(IRIS, 2, groups=SPECIES)
    general = jm.quotient_sum(S, S @ S, rank=2, squared=True, columnwise=True)
    assert fit.value == pytest.approx(general.value)
    np.testing.assert_allclose(fit.components, general.x, atol=1e-5)


@pytest.mark.parametrize(("rank", "options"), [(1, KERNEL), (2, KERNEL), (2, {})])
def test_singular_sets_count_nothing_in_their_null_space(rank, options):
    sets = [np.diag(d) for d in ([2.0, 1, 0, 0], [0, 0, 3.0, 1], [5.0, 2, 0, 0])]
    fit = jm.set_components(sets, rank, starts=8, **options)
    np.testing.assert_allclose(fit.fits, np.tile([[1], [0], [1]], rank), atol=1e-9)
    assert np.isfinite(fit.runs.value).all()
    assert not options or np.nanmin(np.diff(fit.history.value)) > -1e-13


def test_sets_may_have_fewer_rows_than_variables_and_share_a_null_space():
    plane = (
        np.array([[1, 0], [-1, 0], [0, 0]]),
        np.array([[0, 2], [0, -2]]),
        np.eye(2)[[0, 0]] * [[3], [1]],
    )
    fit = jm.set_components(np.vstack(plane) @ AXES[:, :2].T, 2, groups=list("aaabbcc"))
    assert fit.value == pytest.approx(3)
    assert scipy.linalg.subspace_angles(fit.components, AXES[:, :2]).max() < 1e-6


@pytest.mark.parametrize(
    ("call", "title"),
    [
        (jm.reciprocal_pca, "Reciprocal principal component"),
        (lambda M: jm.generalized_discriminants(M, PLANTED), "Generalised discriminant analysis"),
        (lambda M: jm.simultaneous_components(M, 2), "Simultaneous components with common weights"),
        (lambda M: jm.rotate_common_structure(M, AXES[:, :2], np.eye(4, 2)), "Rotation of a"),
        (lambda M: jm.set_components(M, 2), "Set components"),
    ],
)
def test_results_show_the_labels_of_frames_and_pickle(call, title):
    frames = {name: pd.DataFrame(M, columns=list("wxyz")) for name, M in zip(NAMES, S, strict=True)}
    fit = pickle.loads(pickle.dumps(call(frames)))
    assert repr(fit).startswith(title) and title in fit._repr_html_()
    assert list(fit.to_frame().index) == list("wxyz")
    assert getattr(fit, "groups", None) == NAMES or fit.populations == NAMES


CONSTANT = np.column_stack([IRIS.values, np.full(150, 0.1)])
SINGULAR = [S[0], np.ones((4, 4))]
SHUFFLED = [pd.DataFrame(S[0], columns=list(order)) for order in ("abcd", "abdc")]
BASIS, MARKS = AXES[:, :2], np.eye(4, 2)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jm.reciprocal_pca(SINGULAR), r"covariances\[1\] is singular or nearly"),
        (lambda: jm.reciprocal_pca(IRIS), r"\(150, 4\), which is not square.*groups="),
        (lambda: jm.reciprocal_pca(SHUFFLED), r"of covariances\[1\] .* in another order"),
        (lambda: jm.reciprocal_pca(IRIS, groups=SPECIES[1:]), "one label for each of 150 rows"),
        (lambda: jm.reciprocal_pca(CONSTANT, groups=SPECIES), "constant in group 'setosa'"),
        (
            lambda: jm.reciprocal_pca(IRIS.values[:54], groups=SPECIES[:54]),
            "'versicolor' of groups has 4 rows, but its covariance matrix needs at least 5",
        ),
        (lambda: jm.generalized_discriminants(S), "either the matrices between and within, or raw"),
        (lambda: jm.generalized_discriminants(S, S, populations=NAMES), "either the matrices"),
        (
            lambda: jm.generalized_discriminants(S, S[:2]),
            "within holds 2 matrices.*between holds 3",
        ),
        (lambda: jm.generalized_discriminants(-S, S), r"between\[0\] is not positive semidefinite"),
        (lambda: jm.generalized_discriminants(S[:2], SINGULAR), r"within\[1\] is singular or"),
        (lambda: jm.generalized_discriminants(*SHUFFLED), "of within .* in another order"),
        (lambda: jm.generalized_discriminants(S, S, rank=5), "rank must be between 1 and 4"),
        (
            lambda: jm.generalized_discriminants(IRIS, groups=SPECIES, populations=SPECIES),
            "one label only in population 'setosa'",
        ),
        (
            lambda: jm.generalized_discriminants(CONSTANT, groups=SPECIES),
            "within-group matrix of population 'all' is singular or nearly singular",
        ),
        (lambda: jm.simultaneous_components(S, 0), "rank must be between 1 and 4, not 0"),
        (lambda: jm.simultaneous_components(S, 2, common="weight"), "did you mean 'weights'"),
        (lambda: jm.simultaneous_components(S, 2, metrics=S[0]), "metrics holds 1 matrix of order"),
        (
            lambda: jm.simultaneous_components(S, 2, metrics=-S),
            r"metrics\[0\] is not positive semi",
        ),
        (lambda: jm.rotate_common_structure(S, BASIS.T, MARKS), "one row for each of 4 variables"),
        (lambda: jm.rotate_common_structure(S, BASIS[:, [0, 0]], MARKS), "linearly dependent"),
        (lambda: jm.rotate_common_structure(S, BASIS, MARKS.T), r"that of structure, \(4, 2\)"),
        (lambda: jm.rotate_common_structure(S, BASIS, MARKS / 2), r"salient\[0, 0\] is 0.5"),
        (lambda: jm.rotate_common_structure(S, BASIS, MARKS * [1, 0]), r"\[:, 1\] is all zero"),
        (lambda: jm.set_components([S[0], -S[1]], 1), r"covariances\[1\] is not positive semi"),
        (lambda: jm.set_components([S[0], 0 * S[1]], 1), r"covariances\[1\] is zero"),
    ],
)
def test_refusals(call, message, compilations):
    before = compilations()
    with pytest.raises((ValueError, TypeError), match=message):
        call()
    assert compilations() == before
