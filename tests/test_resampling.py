"""The bootstrap and simulation studies."""

import pickle

import jax.numpy as jnp
import matplotlib
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxmajor as jm
from jaxmajor._search.progress import Progress
from jaxmajor._studies import replicates
from jaxmajor._studies.moments import Moments
from jaxmajor._studies.population import as_population

matplotlib.use("agg")
X = jm.datasets.holzinger9().values
L = np.kron(np.eye(3), [[0.8], [0.7], [0.6]])
PHI = np.array([[1, 0.4, -0.2], [0.4, 1, 0], [-0.2, 0, 1]])
FEW = {"replicates": 12, "starts": 4}


def resampled(data, number, seed=0):
    return data[np.random.default_rng([seed, number]).integers(len(data), size=len(data))]


def quartimin(L):
    return (jnp.sum((L**2).sum(1) ** 2) - jnp.sum(L**4)) / 4


@pytest.fixture(scope="module")
def errors():
    return jm.bootstrap(X, 3, "quartimin", normalize="kaiser", **FEW)


@pytest.fixture
def batches_of_four(monkeypatch):
    monkeypatch.setattr(replicates, "_MOST_MATRICES", 4)


@pytest.mark.filterwarnings("ignore:Heywood")
def test_each_replicate_is_the_analysis_of_its_own_sample(errors):
    own = errors.replicates
    for i in range(len(own)):
        unrotated = jm.extract(resampled(X, i), 3)
        fit = jm.rotate(unrotated, "quartimin", normalize="kaiser")
        loadings, order, signs, _ = jm.align(fit, errors.fit)
        assert_allclose(own.loadings[i], loadings, atol=2e-5)
        assert_allclose(own.phi[i], fit.phi[order][:, order] * np.outer(signs, signs), atol=2e-5)
        assert_allclose(own.uniquenesses[i], 1 - unrotated.communalities, atol=2e-5)
        assert own.heywood[i] == bool(unrotated.heywood)
    assert_allclose(errors.phi, own.phi.std(axis=0, ddof=1))
    assert_allclose(errors.intervals(0.5).loadings, np.percentile(own.loadings, [25, 75], axis=0))
    assert "12 replicates: 0 failed" in repr(errors)


def test_replicates_of_many_variables_are_the_extractions_of_their_samples():
    rng = np.random.default_rng(0)
    data = rng.normal(size=(300, 2)) @ rng.normal(size=(2, 50)) + rng.normal(size=(300, 50))
    found = jm.bootstrap(data, 2, replicates=3, starts=2).replicates.uniquenesses
    for i, own in enumerate(found):
        alone = jm.extract(resampled(data, i), 2, solver="lbfgs", starts=1)
        assert_allclose(own, alone.uniquenesses, atol=1e-5)


def test_the_replicates_follow_a_change_of_factors(errors):
    changed = pickle.loads(pickle.dumps(errors.reorder([1, 0, 2]).reflect(0)))
    assert_allclose(changed.intervals().loadings[::-1, :, 0], -errors.intervals().loadings[..., 1])
    assert_allclose(changed.replicates.phi[:, 0, 2], -errors.replicates.phi[:, 1, 2])
    for part in "from 12 bootstrap replicates are in", "assume independent cases", "0 failed":
        assert part in str(changed.table())


def test_replicates_depend_on_the_seed_and_not_on_the_batches(errors, batches_of_four):
    again = jm.bootstrap(X, 3, "quartimin", normalize="kaiser", **FEW)
    other = jm.bootstrap(X, 3, "quartimin", normalize="kaiser", seed=1, **FEW)
    assert_allclose(again.replicates.loadings, errors.replicates.loadings, atol=1e-5)
    assert abs(other.replicates.loadings - errors.replicates.loadings).max() > 0.1


def test_a_few_singular_resamples_fail_and_are_left_out():
    rare = np.column_stack([X[:, 1:], np.arange(301) < 4])
    errors = jm.bootstrap(rare, 3, method="pca", replicates=200, starts=2)
    constant = [not resampled(rare, i)[:, -1].any() for i in range(200)]
    assert any(constant)
    assert_array_equal(errors.replicates.failed, constant)
    assert np.isfinite(errors.loadings).all()
    assert np.isnan(errors.replicates.loadings[errors.replicates.failed]).all()


def test_many_failures_are_refused_with_their_cause(tmp_path):
    rare = np.column_stack([X[:, 1:], np.arange(301) == 0])
    for _ in range(2):  # Nor does a checkpoint get round it.
        with pytest.raises(
            ValueError, match=r"of the first 12 replicates failed.*constant variable"
        ):
            jm.bootstrap(rare, 3, method="pca", checkpoint=tmp_path / "b.npz", **FEW)
    with pytest.warns(jm.ConvergenceWarning), pytest.raises(ValueError, match="lowered max_steps"):
        jm.bootstrap(X, 3, "quartimin", max_steps=2, **FEW)


def test_replicates_that_prefer_another_optimum_are_counted():
    """Two pairs of axes, 45 degrees apart, fit these eight directions about equally well."""
    angles, rng = np.arange(8) * np.pi / 4, np.random.default_rng(1)
    data = rng.normal(size=(200, 2)) @ [np.cos(angles), np.sin(angles)] + 0.5 * rng.normal(
        size=(200, 8)
    )
    errors = jm.bootstrap(data, 2, "geomin", method="pca", replicates=30, starts=8)
    far = jm.align(errors.replicates.loadings, errors.fit).congruence.min(axis=1) < 0.9
    assert 0 < far.sum() < 30
    assert_array_equal(errors.replicates.other_optimum, far)


def test_row_weights_by_label_reach_the_replicates():
    weights = {f"V{i}": 1 + i / 20 for i in range(1, 10)}
    given = weights, list(weights.values())
    keyed, listed = (jm.bootstrap(X, 3, method="pca", normalize=w, **FEW) for w in given)
    assert_array_equal(keyed.loadings, listed.loadings)
    assert jm.standard_errors(keyed.extraction, normalize=weights).loadings.min() > 0


def test_a_matrix_cannot_be_resampled():
    with pytest.raises(ValueError, match="resamples raw cases"):
        jm.bootstrap(np.corrcoef(X.T), 3)


@pytest.fixture(scope="module")
def study():
    criteria = {"ours": quartimin, "$built in$": "quartimin", "orthogonal": "varimax"}
    return jm.simulate(L, criteria, phi=PHI, n=[200, 10**9], **FEW)


def estimates(study, criterion, n):
    rows = study.to_frame().query("criterion == @criterion and n == @n")
    return rows.set_index("measure")["estimate"]


def test_a_huge_sample_recovers_the_population_but_not_by_orthogonal_factors(study):
    found = estimates(study, "ours", 10**9)
    assert_allclose(found[["congruence", "zeros_recovered", "optima", "share_at_best"]], 1, 1e-6)
    assert_allclose(found[["bias", "rmse", "phi_bias", "phi_rmse", "failed"]], 0, atol=1e-4)
    orthogonal = estimates(study, "orthogonal", 10**9)
    assert_allclose(orthogonal[["phi_bias", "phi_rmse"]], [-0.2 / 3, np.sqrt(0.2 / 3)])
    assert orthogonal["bias"] < -0.005
    assert orthogonal["zeros_recovered"] < 1


@pytest.mark.filterwarnings("ignore:Heywood")
def test_the_measures_are_those_of_a_plain_loop(study):
    generators = [np.random.default_rng([0, 200, i]) for i in range(12)]
    samples = as_population(L, PHI).samples(200, generators)
    found = jm.align([jm.rotate(jm.extract(R, 3, n=200), "quartimin").loadings for R in samples], L)
    errors, rows = found.loadings - L, study.to_frame().query("criterion == 'ours' and n == 200")
    for measure, each in {
        "congruence": found.congruence.mean(1),
        "bias": errors[:, L != 0].mean(1),
        "rmse": np.sqrt((errors**2).mean((1, 2))),
        "zeros_recovered": (abs(errors[:, L == 0]) < 0.1).mean(1),
    }.items():
        row = rows[rows["measure"] == measure][["estimate", "mc_error"]]
        assert_allclose(row.to_numpy()[0], [each.mean(), each.std(ddof=1) / 12**0.5], atol=1e-5)
    cells = study.to_frame("loadings").query("criterion == '$built in$' and n == 200")
    assert_allclose(cells["bias"], errors.mean(0).ravel(), atol=1e-5)
    assert_allclose(cells["mc_error"], errors.std(0, ddof=1).ravel() / 12**0.5, atol=1e-5)
    assert_array_equal(cells["truth"], L.ravel())


def test_samples_are_distributed_as_the_correlations_of_normal_cases():
    rng, truth = np.random.default_rng(0), as_population(L, PHI)
    ours = truth.samples(12, [rng] * 20_000)
    cases = rng.multivariate_normal(np.zeros(9), truth.correlations, (20_000, 12))
    cases = (cases - cases.mean(1, keepdims=True)) / cases.std(1, keepdims=True)
    for statistic in (np.mean, np.std):
        assert_allclose(statistic(ours, 0), statistic(cases.mT @ cases / 12, 0), atol=0.011)


def test_moments_by_batches():
    rows, moments = 1e6 + np.random.default_rng(0).normal(size=(50, 2)), Moments()
    for part in np.split(rows, [0, 1, 20, 20]):
        moments = moments.including(part)
    assert_allclose([moments.mean, moments.deviation], [rows.mean(0), rows.std(0, ddof=1)], 1e-9)


def test_a_study_is_shown_and_plotted(study):
    assert "12 samples of each size" in repr(pickle.loads(pickle.dumps(study)))
    ax = jm.plot.simulation(study, "rmse")
    assert ax.containers[0].lines[0].get_ydata()[0] == estimates(study, "ours", 200)["rmse"]
    assert ax.get_legend().get_texts()[1].get_text() == r"\$built in\$"
    assert "Orthogonal rotation: orthogonal" in ax.get_title()
    matplotlib.pyplot.close(ax.figure)


def test_the_kind_of_rotation_does_not_depend_on_the_values_in_phi():
    def run(loadings, **keywords):
        return jm.simulate(loadings, {"mine": quartimin, "b": "varimax"}, n=200, **FEW, **keywords)

    zero, tiny = (run(L, phi=np.where(np.eye(3), 1, r)) for r in (0, 1e-9))
    assert_allclose(zero.bias, tiny.bias, atol=1e-5)
    assert "Oblique rotation: mine\nOrthogonal rotation: b" in repr(zero)
    assert "Orthogonal rotation: mine; b" in repr(run(L))
    uncorrelated = run(jm.rotate(L, "quartimin", starts=4)).to_frame()
    assert set(uncorrelated.query("criterion == 'mine'")["rotation"]) == {"oblique"}


def test_a_criterion_that_always_collapses_is_reported():
    with pytest.warns(jm.ConvergenceWarning, match="100% of the replicates failed"):
        study = jm.simulate(L, {"criterion": quartimin, "maximize": True}, phi=PHI, n=200, **FEW)
    assert np.isnan(study.rows[0]["estimate"])
    assert study.bias.shape == (1, 1, 9, 3)


def test_ctrl_c_keeps_the_finished_batches(batches_of_four, monkeypatch):
    def advance(progress, count, original=Progress.advance):
        original(progress, count)
        if progress._unit == "replicate" and progress._done >= 8:
            raise KeyboardInterrupt

    monkeypatch.setattr(Progress, "advance", advance)
    with pytest.raises(KeyboardInterrupt) as caught:
        jm.bootstrap(X, 3, **FEW)
    assert len(caught.value.result.replicates) == 8
    with pytest.raises(KeyboardInterrupt) as caught:
        jm.simulate(L, "varimax", n=200, **FEW)
    assert caught.value.result.replicates == (8,)


def test_a_study_has_a_progress_bar(capsys):
    jm.simulate(L, "varimax", n=200, progress=True, **FEW)
    assert "12/12" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("keywords", "cause"),
    [
        ({"loadings": 1.3 * L}, "communality of 'V1' is 1.082"),
        ({"phi": 2 * PHI}, "1 on its diagonal"),
        ({"phi": np.eye(2)}, "3 by 3"),
        ({"n": [100, 9]}, "above the 9 variables"),
        ({"replicates": 1}, "replicates must be between 2"),
        ({"starts": "auto"}, "starts must be an integer"),
        ({"criteria": ["geomn"]}, "did you mean 'geomin'"),
        ({"normalize": [1, 2]}, "one for each row"),
    ],
)
def test_a_bad_design_is_refused(keywords, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        jm.simulate(**{"loadings": L, "criteria": "varimax", "n": 100} | keywords)
