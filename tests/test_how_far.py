"""How far a search goes by default, its hops, and going on from a checkpoint."""

import json
import signal
import subprocess
import sys
import time

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose, assert_array_equal

import jaxmajor as jm
from jaxmajor import _checkpoint

BOX = jm.datasets.box26().values


def clustered(p, k):
    rng = np.random.default_rng(0)
    return 0.7 * np.eye(k)[np.arange(p) % k] + 0.05 * rng.normal(size=(p, k))


def rastrigin(x):
    """It has a minimum near every point of the integer lattice, and the least is 0 at (2, 2...)."""
    return jnp.sum((x - 2) ** 2 + 10 * (1 - jnp.cos(2 * jnp.pi * x)))


def test_a_small_problem_gets_100_starts_and_no_hops():
    fit = jm.rotate(BOX, "geomin", oblique=True)
    assert (len(fit.runs), len(fit.hops)) == (100, 0)
    assert_array_equal(
        fit.runs.value, jm.rotate(BOX, "geomin", oblique=True, starts=100).runs.value
    )


def test_a_large_problem_stops_once_a_few_starts_agree_and_says_how_little_that_shows():
    fit = jm.rotate(clustered(6000, 12))
    assert 4 <= len(fit.runs) < 20 and fit.optima_found == 1
    assert fit.unseen == 1 / (len(fit.runs) + 1)


def test_a_large_problem_goes_on_if_its_starts_differ():
    def two_wells(x, ballast):
        return x[0] ** 3 - x[0] + 0.1 * x[1] + 1e-9 * jnp.sum(jnp.tanh(ballast * x[1]))

    fit = jm.minimize(two_wells, jm.Sphere(2), args=(np.ones(50_000),))
    assert len(fit.runs) == 100 and fit.optima_found > 1


def test_an_orthogonal_target_needs_only_its_closed_form():
    target = clustered(26, 3)
    fit = jm.rotate(BOX, "target", params={"target": target})
    assert len(fit.runs) == 1 and "closed form" in repr(fit)
    assert_allclose(fit.rotation, scipy.linalg.orthogonal_procrustes(BOX, target)[0], atol=1e-7)


def test_the_default_hops_when_the_best_is_rare_and_keeps_them_out_of_the_counts():
    fit, alone = (jm.minimize(rastrigin, jm.Euclidean(4), **o) for o in ({}, {"starts": 100}))
    assert len(fit.hops) and not len(alone.hops)
    assert fit.value == pytest.approx(0, abs=1e-9) and alone.value > 0.9
    assert_array_equal(fit.runs.value, alone.runs.value)
    assert fit.unseen == alone.unseen and sum(o.count for o in fit.optima) <= 100
    assert fit.optima[0].count == fit.optima[0].share == 0 < fit.optima[0].hops
    assert fit.optima[0].hops == np.sum(fit.hops.optimum == 0)
    assert "Hops alone" in repr(fit)
    assert any("hop" in text.get_text() for text in jm.plot.optima(fit).texts)


@pytest.mark.parametrize(
    "manifold",
    [jm.Stiefel(4, 2), jm.Oblique(2, 5), jm.Sphere(3), jm.SpecialOrthogonal(3), jm.Euclidean()],
    ids=str,
)
def test_hops_stay_on_the_manifold(manifold):
    near = np.random.default_rng(0).normal(size=manifold.shape)
    fit = jm.minimize(lambda x, y: jnp.sum((x - y) ** 2), manifold, args=(near,), starts=2, hops=9)
    assert len(fit.hops) == 9 and fit.hops.converged.all()
    assert_allclose(fit.x, manifold.project(near), atol=1e-5)
    assert_allclose(fit.hops.value, fit.value, atol=1e-9)


def test_hops_move_complex_points_and_the_parts_of_a_product():
    def misfit(x):
        return jnp.sum(jnp.abs(x[0] - 1j) ** 2) + jnp.sum(jnp.abs(x[1] - jnp.eye(2)) ** 2)

    both = jm.Product(jm.Oblique(2, 3, complex=True), jm.Unitary(2))
    fit = jm.minimize(misfit, both, starts=2, hops=20)
    assert_allclose(fit.hops.value, 3 * (2**0.5 - 1) ** 2)


def test_hops_stop_early_where_all_their_lineages_agree():
    def two_wells(x):  # Hardly a start lies beyond the ridge at 2.4, but many a hop does.
        return (x - 1.2) ** 2 * (x - 3.6) ** 2 - x / 10

    fit = jm.minimize(two_wells, jm.Euclidean())
    assert fit.x > 3.6 and fit.optima[0].count < 3
    assert 0 < len(fit.hops) <= 300


def test_factors_with_equal_columns_of_a_target_are_sorted_among_themselves():
    target = np.full((26, 3), np.nan)
    target[:5, 0], target[5:9, 1:] = 0.5, 0.2
    fit = jm.rotate(BOX, "target", params={"target": target})
    assert np.sum(fit.loadings[:, 1] ** 2) >= np.sum(fit.loadings[:, 2] ** 2)
    assert fit.value == pytest.approx(np.nansum((fit.loadings - target) ** 2))


def test_each_matrix_of_a_stack_hops_from_its_own_optima():
    fits = jm.rotate_many([BOX, 2 * BOX], "geomin", oblique=True, starts=2, hops=98)
    for fit, A in zip(fits, [BOX, 2 * BOX], strict=True):
        assert (len(fit.runs), len(fit.hops)) == (2, 98)
        assert fit.value == pytest.approx(jm.rotate(A, "geomin", oblique=True).value)


def energy(X):
    i, j = np.triu_indices(X.shape[1], 1)
    return jnp.sum((2 - 2 * (X.T @ X)[i, j]) ** -0.5)


def test_a_declared_common_rotation_makes_the_octahedron_strict():
    for symmetry, kind in [(None, "flat"), ("rotation", "strict")]:
        fit = jm.minimize(energy, jm.Oblique(3, 6), starts=8, symmetry=symmetry)
        assert [o.kind for o in fit.optima] == [kind]
        assert fit.value == pytest.approx(12 / 2**0.5 + 3 / 2)


def test_a_rotation_is_accepted_although_close_points_cost_the_value_digits():
    options = {"symmetry": "rotation", "starts": 1, "max_steps": 0}
    with pytest.warns(jm.ConvergenceWarning, match="no start converged"):
        jm.minimize(energy, jm.Oblique(3, 200), **options)


def test_a_rotation_that_the_objective_does_not_ignore_is_refused():
    with pytest.raises(ValueError, match="changes when the points"):
        jm.minimize(lambda X: energy(X) + X[0, 0], jm.Oblique(3, 6), symmetry="rotation")


def search(path, **changes):
    options = {"starts": 20, "hops": 230, "checkpoint": path} | changes
    return jm.minimize(options.pop("function", rastrigin), jm.Euclidean(4), **options)


def assert_same(fit, other):
    for runs in ("runs", "hops"):
        for name in ("value", "steps", "status", "optimum"):
            assert_array_equal(*(getattr(getattr(each, runs), name) for each in (fit, other)))
    assert_array_equal([o.x for o in fit.optima], [o.x for o in other.optima])


def test_a_search_goes_on_from_every_checkpoint_as_if_unbroken(tmp_path, monkeypatch):
    path, saved, save = tmp_path / "search.npz", [], _checkpoint.Checkpoint.save
    with monkeypatch.context() as patch:
        patch.setattr(_checkpoint.Checkpoint, "is_due", True)
        patch.setattr(
            _checkpoint.Checkpoint, "save", lambda *a: (save(*a), saved.append(path.read_bytes()))
        )
        search(path)
    assert len(set(saved)) >= 5
    for content in saved:
        path.write_bytes(content)
        assert_same(search(path), search(None))
    assert [file.name for file in tmp_path.iterdir()] == [path.name]


def test_a_killed_search_leaves_a_whole_file_without_pickles(tmp_path):
    path = tmp_path / "search.npz"
    call = "jm.rotate(jm.datasets.harman8(), starts=10**8, checkpoint=sys.argv[1])"
    with subprocess.Popen(
        [sys.executable, "-c", f"import sys, jaxmajor as jm; {call}", path]
    ) as job:
        while job.poll() is None and not (path.exists() and path.stat().st_size > 10_000):
            time.sleep(0.05)
        job.send_signal(signal.SIGKILL)
    with np.load(path, allow_pickle=False) as file:
        assert len(dict(file)["entries.value"]) > 0


@pytest.mark.parametrize(
    "change", [{"seed": 1}, {"starts": 21}, {"function": lambda x: rastrigin(x - 0.5)}]
)
def test_the_checkpoint_of_another_call_is_refused_and_left_whole(tmp_path, change):
    search(path := tmp_path / "search.npz")
    content = path.read_bytes()
    with pytest.raises(ValueError, match=f"differs in: {next(iter(change))}"):
        search(path, **change)
    assert path.read_bytes() == content


@pytest.mark.parametrize("content", [b"", b"F1,F2\n0.7,0.1\n", b"PK\x03\x04 and no more"])
def test_a_file_that_is_not_ours_is_refused_and_left_whole(tmp_path, content):
    (path := tmp_path / "loadings.csv").write_bytes(content)
    with pytest.raises(ValueError, match="no checkpoint"):
        search(path)
    assert path.read_bytes() == content


def test_a_checkpoint_of_a_later_version_is_refused(tmp_path):
    search(path := tmp_path / "search.npz")
    with np.load(path) as file:
        arrays = dict(file)
    (header,) = (name for name, array in arrays.items() if array.dtype.kind == "U")
    arrays[header] = json.dumps(json.loads(str(arrays[header])) | {"version": 99})
    np.savez(path, **arrays)
    with pytest.raises(ValueError, match="newer"):
        search(path)


def test_several_searches_cannot_share_a_checkpoint(tmp_path):
    with pytest.raises(TypeError, match="several searches"):
        jm.compare_criteria(BOX, ["varimax", "quartimax"], checkpoint=tmp_path / "search.npz")
