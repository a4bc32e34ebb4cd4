"""Extraction. Values for the nine and the 24 tests are those of R's factanal and psych 2.2.9."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose

import jaxmajor as jm
from jaxmajor._jax.compiling import enable_x64
from jaxmajor._problems.extraction.spectral import leading_sum

NINE = jm.datasets.holzinger9()
X = NINE.values
R = np.corrcoef(X.T)
SIMPLE = np.kron(np.eye(3), np.full((3, 1), 0.7))


def with_unit_diagonal(M):
    return np.where(np.eye(len(M)), 1, M)


def test_maximum_likelihood_agrees_with_factanal():
    fit = jm.extract(NINE, 3)
    assert fit.value == pytest.approx(0.0760688857, abs=1e-8)
    assert_allclose(fit.uniquenesses[:3], [0.512528, 0.748736, 0.542774], atol=2e-6)
    assert_allclose(fit.loadings[0], [0.488047, 0.313524, 0.388567], atol=2e-6)
    measures = fit.chi_square, fit.df, fit.p_value, fit.tli, fit.rmsea
    assert_allclose(measures, [22.376931, 12, 0.0335062, 0.963885, 0.0534961], rtol=1e-5)
    assert_allclose(fit.communalities + fit.uniquenesses, 1, atol=1e-6)
    assert (fit.variables, fit.n, fit.heywood, fit.optima_found) == (NINE.variables, 301, (), 1)


@pytest.mark.parametrize("method", ["uls", "principal-axis"])
def test_least_squares_agrees_with_psych(method):
    fit = jm.extract(R, 3, n=301, method=method)
    assert fit.value == pytest.approx(0.0130688515, abs=1e-8)
    assert_allclose(fit.loadings[0], [0.575521, 0.168586, 0.342208], atol=2e-6)
    assert fit.rmsr == pytest.approx(np.sqrt(fit.value / 36))


def test_components_are_the_eigenvectors():
    fit, (d, V) = jm.extract(X, 2, method="pca"), np.linalg.eigh(R)
    assert_allclose(abs(fit.loadings), abs(V * d**0.5)[:, :-3:-1], atol=1e-12)
    assert fit.converged
    assert "starts" not in repr(fit)
    assert_allclose(jm.extract(X, 9, method="pca").communalities, 1)


def test_units_make_no_difference():
    units = np.geomspace(1e-6, 1e6, 9)
    expected = jm.extract(R, 3, n=301).loadings
    assert_allclose(jm.extract((X + 1e3) * units, 3).loadings, expected, atol=1e-6)
    assert_allclose(jm.extract(np.cov((X * units).T), 3, n=301).loadings, expected, atol=1e-6)


def test_local_optima_are_listed_and_heywood_cases_named():
    with pytest.warns(UserWarning, match="Heywood case: the uniqueness of 'PaperFormBoard' is at"):
        fit = jm.extract(jm.datasets.harman24_correlations(), 6)
    assert fit.runs.converged.all()
    assert_allclose([o.value for o in fit.optima[:3]], [1.199373, 1.217223, 1.223283], atol=1e-6)
    assert len(set(np.round([o.value for o in fit.optima], 7))) == fit.optima_found > 5
    assert fit.uniquenesses.min() == pytest.approx(0.005)
    assert fit.to_frame("optima")["heywood"][0] == "PaperFormBoard"


def test_the_shipped_loadings_are_those_of_the_shipped_correlations():
    fit = jm.extract(jm.datasets.harman24_correlations(), 4)
    assert_allclose(fit.loadings, jm.datasets.harman24().values, atol=1e-4)
    assert (fit.variables, fit.n) == (jm.datasets.harman24().variables, 145)
    # Cancellation in the value must not hold a run back until Newton's method takes over.
    assert fit.runs.steps.max() < 200


def test_only_principal_axes_pass_the_bound():
    loadings = np.array([[1.05], [0.6], [0.5], [0.4]])
    improper = with_unit_diagonal(loadings @ loadings.T)
    with pytest.warns(UserWarning, match="Heywood case.*'V1' is below"):
        free = jm.extract(improper, 1, n=100, method="principal-axis")
    with pytest.warns(UserWarning, match="Heywood case.*'V1' is at its lower bound"):
        bounded = jm.extract(improper, 1, n=100, method="uls")
    assert_allclose(free.loadings, loadings, atol=1e-6)
    assert bounded.uniquenesses[0] == pytest.approx(0.005)


@pytest.mark.parametrize("method", ["ml", "uls"])
def test_a_population_with_tied_eigenvalues_is_fitted_exactly(method):
    fit = jm.extract(with_unit_diagonal(SIMPLE @ SIMPLE.T), 3, n=301, method=method)
    assert_allclose(fit.loadings @ fit.loadings.T, SIMPLE @ SIMPLE.T, atol=1e-6)
    assert 0 <= fit.value < 1e-11
    assert (fit.optima[0].kind, fit.rmsea, fit.p_value) == ("strict", 0, pytest.approx(1))


def test_equally_good_optima_are_told_apart():
    fit = jm.extract(with_unit_diagonal(SIMPLE @ SIMPLE.T), 1, n=301, method="uls")
    assert sorted(o.loadings.argmax() // 3 for o in fit.optima) == [0, 1, 2]


def test_factors_that_are_not_identified_are_said_to_be_so():
    doublet = SIMPLE * (np.arange(9) != 8)[:, None]
    with warnings.catch_warnings(record=True, action="always") as caught:
        fit = jm.extract(with_unit_diagonal(doublet @ doublet.T), 3, n=301)
        with pytest.raises(ValueError, match="not identified"):
            jm.standard_errors(fit)
    assert any("not identified" in str(warning.message) for warning in caught)


@pytest.mark.parametrize("spectrum", [[1, 2, 3, 4.5, 7], [1, 1, 1, 4, 4]])
def test_the_second_derivative_of_a_sum_over_eigenvalues(spectrum):
    rng = np.random.default_rng(0)
    V, D = np.linalg.qr(rng.normal(size=(5, 5)))[0], rng.normal(size=(5, 5))
    S, D = V * spectrum @ V.T, D + D.T
    f = [np.log(np.linalg.eigvalsh(S + t * D)[-2:]).sum() for t in (-1e-4, 0, 1e-4)]
    with enable_x64(True):
        slope = jax.value_and_grad(lambda t: leading_sum(jnp.log, np.array([0, 1, 1.0]), S + t * D))
        (value, first), (_, second) = jax.jit(lambda t: jax.jvp(slope, (t,), (1.0,)))(0.0)
    assert_allclose(
        [value, first, second], [f[1], (f[2] - f[0]) / 2e-4, np.diff(f, 2)[0] / 1e-8], 1e-5
    )


def test_starts_are_uniquenesses():
    best = jm.extract(X, 3)
    assert jm.extract(X, 3, starts=best.uniquenesses).runs.steps[0] < 10
    with pytest.raises(ValueError, match="uniquenesses between 0 and 1"):
        jm.extract(X, 3, starts=np.full(9, 2.0))


@pytest.fixture
def holed():
    frame = pd.DataFrame(X, columns=NINE.variables, copy=True)
    frame.iloc[:20, 0] = frame.iloc[10:40, 4] = np.nan
    return frame


def test_missing_values_drop_cases(holed):
    with pytest.warns(UserWarning, match="dropped 40 of the 301 cases"):
        fit = jm.extract(holed, 3)
    assert fit.n == 261
    assert_allclose(fit.correlations, holed.dropna().corr(), atol=1e-14)


@pytest.mark.parametrize(
    "convert", [lambda f: f.convert_dtypes(), lambda f: pl.DataFrame(f.to_dict("list"))]
)
def test_missing_values_drop_pairs_on_request(holed, convert):
    with pytest.warns(UserWarning, match="50 missing values in 40 of .* 261 to 301 cases"):
        fit = jm.extract(convert(holed + 1e4), 3, missing="pairwise")
    assert (fit.n, fit.variables) == (261, NINE.variables)
    assert_allclose(fit.correlations, holed.corr(), atol=1e-10)


def changed(column, values):
    return pd.DataFrame(X, columns=NINE.variables).assign(**{column: values})


@pytest.mark.parametrize(
    ("data", "keywords", "cause"),
    [
        (changed("cubes", 0.1), {}, "'cubes' is constant"),
        (changed("cubes", np.nan), {}, "'cubes' has no values"),
        (changed("total", X[:, :2].sum(1)), {}, "'total' is nearly a combination of 'visual' and"),
        (changed("school", NINE.groups), {}, "column 'school' holds text"),
        (changed("visual", ["."] + ["4"] * 300), {}, r"column 'visual' holds text, such as '\.'"),
        (np.vstack([R, X.mean(0), X.std(0)]), {}, "must be square"),
        (jm.datasets.harman24(), {}, "holds factors"),
        (X, {"factors": 6}, "too many factors.*at most 5"),
        (X[:, :2], {"factors": 1}, "needs three variables"),
        (X, {"factors": 0}, "factors must be at least 1"),
        (X[:8], {}, "8 usable cases, but 9 variables"),
        (X, {"n": 200}, "raw data of 301 cases"),
        (X, {"method": "alpha"}, "unknown method"),
        (X, {"missing": "mean"}, "unknown missing"),
        (R, {}, "pass n="),
        (R, {"n": 9}, "more than 9 cases"),
        (R + 0.1 * np.triu(R, 1), {"n": 301}, "not symmetric"),
        (np.where(R < 0, np.nan, R), {"n": 301}, r"entry \[1, 6\] is empty"),
        (with_unit_diagonal(-R), {"n": 301}, "not positive definite"),
        (pd.DataFrame(R, list("abcdefghi"), list("bacdefghi")), {"n": 301}, "another order"),
    ],
)
def test_bad_input_is_refused_with_its_cause(data, keywords, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        jm.extract(data, **{"factors": 3} | keywords)


@pytest.mark.parametrize(
    "mistake", [X, X - 3, (X - X.mean(0)) / X.std(0), np.where(X > 9, np.nan, X), R, np.cov(X.T)]
)
def test_data_in_place_of_loadings_get_a_pointer(mistake):
    with pytest.raises(ValueError, match=r"looks like (raw data|a correlation).*jaxmajor\.extract"):
        jm.rotate(mistake)


def test_loadings_that_pass_for_data_rotate_alike_from_their_principal_axes():
    pattern = 20 * np.kron(np.eye(3), np.ones((40, 1)))
    A = pattern @ np.linalg.cholesky(0.5 + 0.5 * np.eye(3))
    with pytest.raises(ValueError, match="principal axes"):
        jm.rotate(A, "quartimin")
    fit = jm.rotate(A @ np.linalg.svd(A, False)[2].T, "quartimin", starts=4)
    assert_allclose(np.sort(fit.loadings), np.sort(pattern), atol=1e-4)


def test_another_number_of_factors_compiles_nothing(compilations):
    jm.extract(NINE, 3)
    before = compilations()
    one = jm.extract(NINE, 1)
    assert compilations() == before
    assert_allclose(one.uniquenesses + one.communalities, 1, atol=1e-5)


def test_whatever_takes_loadings_takes_an_extraction():
    fit = jm.extract(NINE, 3)
    assert_allclose(jm.rotate(fit).loadings, jm.rotate(fit.loadings).loadings)
    assert jm.promax(fit.optima[0]).variables == NINE.variables
    assert jm.rotate_many([fit, fit], starts=4).variables == NINE.variables
    assert_allclose(jm.align(fit, fit).congruence, 1)


def test_the_box_variables_load_on_the_sides_in_their_formulas():
    fit = jm.rotate(jm.datasets.box26(formulas=True), "geomin", oblique=True)
    sides = abs(fit.loadings[:3]).argmax(axis=1)
    assert (abs(fit.loadings[:, sides]) > 0.3).tolist() == [
        [side in name for side in "xyz"] for name in fit.variables
    ]
    heavier = {
        name: "xyz"[row[sides].argmax()]
        for name, row in zip(fit.variables, fit.loadings, strict=True)
    }
    assert all(name[name.index("^") - 1] == heavier[name] for name in fit.variables[6:12])
    assert all(name[0] == heavier[name] for name in fit.variables[12:18])
    assert jm.datasets.box26().variables[0] == "V1"


def test_only_names_and_counts_are_no_variables():
    frame = pd.DataFrame(X, columns=NINE.variables)
    for given in (frame.reset_index(), frame.rename(columns={"visual": "index"})):
        assert jm.extract(given, 1, method="pca").shape == (9, 1)
    with pytest.raises(ValueError, match="'id' only numbers the cases"):
        jm.extract(frame.reset_index(names="id"), 1, method="pca")


def test_float32_is_finished_in_float64():
    assert jm.extract(X, 3, dtype="float32", starts=4).settings.dtype == "mixed"
