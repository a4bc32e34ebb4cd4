"""Ordinal items, errors without normality, the number of factors, and the general factor."""

import pickle

import matplotlib
import numpy as np
import pytest
from matplotlib import pyplot
from scipy import integrate, optimize
from scipy.special import ndtr
from scipy.stats import multivariate_normal, norm

import jaxmajor as jm

matplotlib.use("agg")
NINE = jm.datasets.holzinger9()
R_OF_NINE = np.corrcoef(NINE.values.T)
NORMAL = np.random.default_rng(0).multivariate_normal(np.zeros(9), R_OF_NINE, 2000)
CUTS = [[0.7], [0, 1], [-0.3, 0.4, 1, 1.6]] * 3
ITEMS = 1.0 + np.transpose(list(map(np.digitize, NORMAL.T, CUTS)))


def polychoric(X, factors=1, method="pca", **keywords):
    return jm.extract(X, factors, method=method, correlation="polychoric", **keywords)


def cases_of(table):
    table = np.array(table)
    return np.repeat(np.argwhere(table >= 0), table.ravel(), axis=0).astype(float)


def edges_of(x):
    counts = np.unique(x[~np.isnan(x)], return_counts=True)[1]
    return norm.ppf(np.r_[0, counts.cumsum()] / counts.sum()).clip(-9, 9)


def by_quadrature(table, h, k):
    """The estimate, with each cell integrated over one variable from the nearer tail."""

    def cell(a, b, r):
        def density(x):
            low, high = (k[b : b + 2] - r * x) / np.sqrt(1 - r**2)
            return np.exp(-(x**2) / 2) * np.ptp(ndtr(np.array([low, high]) * -np.sign(low)))

        return integrate.quad(density, *h[a : a + 2], epsabs=0, epsrel=1e-9)[0]

    def misfit(r):
        return -sum(table[a][b] * np.log(cell(a, b, r) + 1e-300) for a, b in np.argwhere(table))

    return optimize.minimize_scalar(misfit, bounds=(-0.999, 0.999), options={"xatol": 1e-7}).x


@pytest.mark.parametrize(
    "table",
    [
        [[30, 12, 0, 0], [9, 25, 11, 0], [0, 3, 8, 6]],
        [[0, 2, 40], [1, 300, 3], [50, 1, 0]],
        # One careless answer, in a cell whose probability is far below rounding.
        [[400, 9, 0, 1], [8, 1500, 9, 0], [0, 9, 1500, 8], [0, 0, 9, 400]],
    ],
)
def test_a_polychoric_correlation_maximises_the_likelihood(table):
    X = cases_of(table)
    right = by_quadrature(table, *map(edges_of, X.T))
    assert polychoric(X).correlations[0, 1] == pytest.approx(right, abs=1e-5)


def test_thresholds_use_all_answers_and_a_correlation_those_of_its_pair():
    table = [[30, 12, 2], [9, 25, 11]]
    X = np.r_[cases_of(table), [[0, np.nan]] * 20, [[np.nan, 2]] * 9]
    with pytest.warns(UserWarning, match="pair by pair"):
        sample = polychoric(X * 10, missing="pairwise").sample
    h, k = map(edges_of, X.T)
    assert sample.values[0, 1] == pytest.approx(by_quadrature(table, h, k), abs=1e-5)
    np.testing.assert_allclose(sample.thresholds[1], k[1:-1])
    assert sample.categories[1].tolist() == [0, 10, 20]


@pytest.mark.parametrize(
    ("table", "share"),
    [([[40, 25], [0, 35]], 39.5 / 100), ([[90, 5], [5, 0]], (90 + 0.125) / 100)],
)
def test_an_empty_cell_gets_half_a_case_or_half_of_what_chance_would_give_it(table, share):
    X = cases_of(table)
    with pytest.warns(UserWarning, match="empty cells would give 1 pair"):
        r = polychoric(X).correlations[0, 1]
    corner = [edges_of(x)[1] for x in X.T]
    assert multivariate_normal.cdf(corner, cov=[[1, r], [r, 1]]) == pytest.approx(share, abs=1e-5)


def test_a_replicate_may_lack_a_category_but_fails_if_an_item_is_constant():
    X = ITEMS[:200].copy()
    X[0, 1], X[:, 0] = 4, np.arange(200) < 1
    keywords = {"method": "pca", "correlation": "polychoric", "replicates": 30, "starts": 2}
    assert not jm.bootstrap(X[:, 1:], 2, **keywords).replicates.failed.any()
    with (
        pytest.warns(UserWarning, match="empty cells|negative eigenvalue"),
        pytest.raises(ValueError, match=r"replicates failed.*constant variable"),
    ):
        jm.bootstrap(X, 2, **keywords)


def test_an_indefinite_result_is_fitted_by_least_squares_alone():
    with pytest.warns(UserWarning, match="empty cells|negative eigenvalue"):
        assert np.linalg.eigvalsh(polychoric(ITEMS[:14]).correlations)[0] < 0
        with pytest.raises(ValueError, match="no likelihood; method='uls'"):
            polychoric(ITEMS[:14], method="ml")


def test_polychoric_correlations_get_no_chi_square_and_no_normal_theory():
    fit = polychoric(ITEMS, 3, "ml")
    np.testing.assert_allclose(fit.correlations, R_OF_NINE, atol=0.1)
    declared = polychoric(fit.correlations.round(3), 3, "ml", n=2000)
    for own in (fit, declared, jm.extract(pickle.loads(pickle.dumps(fit)).sample, 3)):
        assert np.isnan([own.chi_square, own.p_value, own.tli, own.rmsea]).all()
        assert "polychoric" in repr(own) and "Chi-square" not in repr(own)
        with pytest.raises(ValueError, match="data="):
            jm.standard_errors(own)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: polychoric(NINE), "distinct values"),
        (lambda: polychoric(jm.datasets.harman24_correlations()), "holds Pearson"),
        (lambda: jm.extract(ITEMS, 1, correlation="spearman"), "unknown correlation"),
        (lambda: jm.standard_errors(polychoric(ITEMS, 2), data=ITEMS[1:]), "were fitted"),
        (lambda: jm.standard_errors(polychoric(ITEMS, 2), data=ITEMS[:, ::-1]), "were fitted"),
        (lambda: jm.standard_errors(polychoric(ITEMS), np.eye(9), data=ITEMS), "one of the two"),
        (lambda: jm.count_factors(polychoric(ITEMS).sample), "shuffles the answers"),
        (lambda: jm.count_factors(NINE, 3), "list the numbers"),
        (lambda: jm.schmid_leiman(jm.rotate(jm.extract(NINE, 3))), "rotate obliquely"),
        (lambda: jm.factor_scores(polychoric(ITEMS), ITEMS, method="bartlett"), "continuous"),
        (lambda: jm.factor_scores(polychoric(ITEMS), ITEMS[0] + 0.5), "no thresholds"),
    ],
)
def test_refusals(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


@pytest.mark.parametrize("method", ["ml", "uls", "pca"])
def test_errors_from_normal_cases_are_those_of_normal_theory(method):
    model = jm.extract(NINE, 3)
    Sigma = model.loadings @ model.loadings.T + np.diag(model.uniquenesses)
    X = np.random.default_rng(1).multivariate_normal(np.zeros(9), Sigma, 20_000)
    fit = jm.extract(X, 3, method=method)
    robust, normal = (jm.standard_errors(fit, data=data) for data in (X, None))
    np.testing.assert_allclose(robust.loadings, normal.loadings, rtol=0.06)
    assert "not normal" in repr(robust)


@pytest.mark.filterwarnings("ignore:dropped")
@pytest.mark.parametrize("correlation", ["pearson", "polychoric"])
def test_errors_from_the_cases_are_those_of_the_bootstrap(correlation):
    rng = np.random.default_rng(2)
    X = ITEMS if correlation == "polychoric" else NORMAL * rng.lognormal(0, 0.3, (2000, 1))
    X = np.where(rng.random(X.shape) < 0.2, np.nan, X)
    keywords = {"method": "pca", "correlation": correlation, "missing": "pairwise"}
    errors = jm.standard_errors(jm.extract(X, 3, **keywords), data=X)
    ratios = errors.loadings / jm.bootstrap(X, 3, replicates=400, starts=2, **keywords).loadings
    assert abs(ratios.mean() - 1) < 0.04 and np.abs(ratios - 1).max() < 0.15


def test_an_ordinal_score_is_the_mode_of_the_posterior():
    fit = jm.rotate(polychoric(ITEMS, 3, "ml"), "quartimin")
    scores, spread = jm.factor_scores(fit, ITEMS[:2]), np.sqrt(1 - fit.communalities)
    edges = list(map(edges_of, ITEMS.T))
    for answers, ours in zip(ITEMS[:2].astype(int), scores, strict=True):
        bounds = np.transpose([own[a - 1 : a + 1] for own, a in zip(edges, answers, strict=True)])

        def misfit(f, bounds=bounds):
            low, high = norm.cdf((bounds - fit.loadings @ f) / spread)
            return f @ np.linalg.solve(fit.phi, f) / 2 - np.log(high - low).sum()

        np.testing.assert_allclose(ours, optimize.minimize(misfit, np.zeros(3)).x, atol=1e-4)


def test_the_count_of_factors_is_that_of_r():
    """psych 2.2.9's fa and vss, and lavaan 0.6-14's CFI."""
    count = jm.count_factors(NINE, [3])
    assert (count.parallel, count.map) == (3, 2)
    np.testing.assert_allclose(count.partials[1:4], [0.08022614, 0.06341523, 0.06822706], 1e-6)
    row = count.to_frame().loc[3, ["bic", "rmsea", "rmsea_5%", "rmsea_95%", "cfi"]].astype(float)
    np.testing.assert_allclose(row, [-46.1084, 0.0535, 0.0147, 0.0878, 0.988], atol=3e-4)
    data, _, chance = jm.plot.scree(count).lines
    np.testing.assert_allclose(data.get_ydata(), np.linalg.eigvalsh(R_OF_NINE)[::-1])
    of_matrix = jm.count_factors(R_OF_NINE, [], n=301)
    np.testing.assert_allclose(chance.get_ydata(), of_matrix.by_chance, atol=0.03)
    pyplot.close("all")


def test_counting_ordinal_items_shows_no_chi_square_and_finds_no_factor_in_noise():
    count = jm.count_factors(ITEMS, [3], correlation="polychoric", replicates=40)
    assert count.parallel == 3 and list(count.to_frame()) == ["df", "rmsr", "note"]
    noise = np.random.default_rng(0).permuted(ITEMS, axis=0)
    assert jm.count_factors(noise, [], correlation="polychoric", replicates=40).parallel == 0


def test_omega_is_that_of_psych_however_a_variable_is_keyed():
    """psych 2.2.9's omega(fm = "ml")."""

    def general(X, **keywords):
        return jm.schmid_leiman(jm.rotate(jm.extract(X, 3), "quartimin"), **keywords)

    keyed = NINE.values * np.r_[-1, np.ones(8)]
    with pytest.warns(UserWarning, match="'V1' reversed"):
        solutions = general(NINE), general(keyed)
    for own in solutions:
        indices = own.omega_hierarchical, own.omega_total, own.ecv
        np.testing.assert_allclose(indices, [0.4531168, 0.8507281, 0.3000666], atol=1e-4)
        np.testing.assert_allclose(own.loadings[0], [0.49478, 0.16426, 0.46357, 0.02802], atol=1e-4)
    assert general(keyed, flip=False).omega_hierarchical < 0.4


def test_two_factors_load_equally_on_the_general_one():
    fit = jm.rotate(jm.extract(NINE, 2, method="pca"), "quartimin")
    with pytest.warns(UserWarning, match="set equal"):
        general = jm.schmid_leiman(fit)
    np.testing.assert_allclose(general.second_order, np.sqrt(fit.phi[0, 1]))
    np.testing.assert_allclose(
        general.loadings @ general.loadings.T, fit.loadings @ fit.structure.T
    )
