import dataclasses
import os
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal, assert_equal

import bfemjax
from tests.support import ROOT, ari, curved, survey

VERSION_1 = ROOT / "tests" / "data" / "model-v1.npz"


def test_a_saved_fit_comes_back_whole(fitted, tmp_path):
    fit = dataclasses.replace(fitted[2], feature_names=("é", "", "a,b", "=1", "x\0", "名"))
    bfemjax.save(tmp_path / "model", fit)
    loaded = bfemjax.load(tmp_path / "model")
    for field in dataclasses.fields(fit):
        ours, theirs = getattr(fit, field.name), getattr(loaded, field.name)
        assert type(ours) is type(theirs)
        assert_equal(ours, theirs, field.name)


def test_version_1_opens_and_predicts_as_it_did():
    from sklearn.datasets import load_iris

    fit, iris = bfemjax.load(VERSION_1), load_iris(as_frame=True).data
    assert (fit.n_clusters, fit.model, fit.feature_names) == (3, "DkB", tuple(iris.columns))
    assert_allclose(fit.scale, iris.std(ddof=0))
    assert_allclose(bfemjax.predict_proba(fit, iris), fit.responsibilities, atol=1e-12)
    assert fit.starts.elbo[fit.starts.chosen][0] == fit.elbo


def test_version_1_gets_the_defaults_of_what_it_lacks(tmp_path):
    fit = bfemjax.load(VERSION_1)
    assert (fit.outliers.tolist(), fit.notes, fit.gaps) == ([False] * 150, (), None)
    bfemjax.save(tmp_path / "again.npz", fit)
    assert_array_equal(bfemjax.load(tmp_path / "again.npz").subspace, fit.subspace)


def test_version_2_opens_and_predicts_as_it_did():
    from sklearn.datasets import load_iris

    fit, iris = bfemjax.load(VERSION_1.with_name("model-v2.npz")), load_iris().data
    iris[::7, 1], iris[3, 2] = np.nan, 400
    assert np.flatnonzero(fit.outliers).tolist() == [3]
    assert "Row 3 is wild" in fit.notes[0]
    assert_allclose(bfemjax.predict_proba(fit, iris), fit.responsibilities, atol=1e-12)


def test_version_2_with_a_logarithm_predicts_as_it_did_and_still_tells_unfamiliar_rows():
    from sklearn.datasets import load_iris

    fit, counts = bfemjax.load(VERSION_1.with_name("model-v2-log.npz")), load_iris().data * 10
    counts = counts.round()
    counts[::7, 1] = np.nan
    assert (fit.log_total, fit.cofactors, fit.effects) == (136, None, None)
    assert_allclose(bfemjax.predict_proba(fit, counts), fit.responsibilities, atol=1e-12)
    with pytest.warns(UserWarning, match="earlier release"):
        marks = bfemjax.unfamiliar(fit, np.vstack([counts, [1, 1, 1, 90]]))
    assert (marks[:-1].mean() < 0.03, marks[-1]) == (True, True)


def test_version_6_keeps_correlated_noise_and_earlier_versions_are_isotropic():
    from sklearn.datasets import load_iris

    fit, iris = bfemjax.load(VERSION_1.with_name("model-v6.npz")), load_iris().data
    assert (fit.noise, fit.model) == ("correlated", "DkBk")
    assert_allclose(bfemjax.predict_proba(fit, iris), fit.responsibilities, atol=1e-12)
    assert bfemjax.load(VERSION_1.with_name("model-v5.npz")).noise == "isotropic"


def messy_iris():
    from sklearn.datasets import load_iris

    iris, batch = load_iris().data, np.arange(150) % 2
    iris += 0.5 * batch[:, None]
    iris[[3, 60, 110], 2], iris[20, 1] = -999, 5000
    return iris, {"batch": np.array(["a", "b"])[batch], "age": np.cos(np.arange(150))}


def test_version_3_opens_with_every_step_and_is_saved_whole(tmp_path):
    fit, (iris, covariates) = bfemjax.load(VERSION_1.with_name("model-v3.npz")), messy_iris()
    parts = fit.codes, fit.cofactors, fit.spikes, fit.effects, fit.gaps, fit.familiar
    assert all(part is not None for part in parts)
    found = bfemjax.predict_proba(fit, iris, covariates=covariates)
    assert_allclose(found, fit.responsibilities, atol=1e-12)
    bfemjax.save(tmp_path / "again.npz", fit)
    for again in (bfemjax.load(tmp_path / "again.npz"), pickle.loads(pickle.dumps(fit))):
        assert_equal(vars(again), vars(fit))


def test_version_4_opens_with_its_components_and_predicts_as_it_did():
    fit, (Y, labels) = bfemjax.load(VERSION_1.with_name("model-v4.npz")), curved("rings", 1500)
    assert_allclose(bfemjax.predict_proba(fit, Y[:, :12]), fit.responsibilities, atol=1e-9)
    assert (fit.options, fit.method, fit.support) == (None, None, None)
    assert (len(fit.part_clusters), ari(labels, fit.labels) > 0.95) == (fit.parts.n_clusters, True)


def test_version_4_opens_with_its_categories_normalisation_and_children():
    fit, frame = bfemjax.load(VERSION_1.with_name("model-v4-mixed.npz")), survey(60)[0]
    assert (len(fit.categories), fit.normalization.kind, list(fit.children)) == (8, "length", [0])
    assert_allclose(bfemjax.predict_proba(fit, frame), fit.responsibilities, atol=1e-12)
    assert_array_equal(bfemjax.predict(fit, frame, paths=True), fit.paths)


def test_version_5_opens_with_its_options_method_and_support():
    from sklearn.datasets import load_iris

    fit, iris = bfemjax.load(VERSION_1.with_name("model-v5.npz")), load_iris(as_frame=True).data
    assert_allclose(bfemjax.predict_proba(fit, iris[::3]), fit.responsibilities, atol=1e-12)
    assert (fit.options["seed"], fit.options["scale"], 0 < fit.support <= 1) == (4, True, True)
    assert "bfemjax 0.5.0, with seed 4" in fit.method


@pytest.mark.skipif(os.name == "nt", reason="needs POSIX permissions and links")
def test_saving_keeps_a_files_permissions_and_a_link(fitted, tmp_path):
    private, link = tmp_path / "private.npz", tmp_path / "link.npz"
    private.touch(0o600)
    link.symlink_to(private)
    bfemjax.save(link, fitted[2])
    assert (link.is_symlink(), private.stat().st_mode & 0o777) == (True, 0o600)
    assert bfemjax.load(private).elbo == fitted[2].elbo


def test_a_failed_save_leaves_the_earlier_file(fitted, tmp_path, monkeypatch):
    def fail(file, **arrays):
        file.write(b"PK")
        raise OSError("No space left")

    path = tmp_path / "model.npz"
    bfemjax.save(path, fitted[2])
    monkeypatch.setattr(np, "savez", fail)
    with pytest.raises(OSError, match="No space"):
        bfemjax.save(path, fitted[2])
    assert list(tmp_path.iterdir()) == [path]
    assert_array_equal(bfemjax.load(path).labels, fitted[2].labels)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "not a bfemjax model"),
        (b"a,b\n1,2", "not a bfemjax model"),
        (VERSION_1.read_bytes()[:3000], "truncated"),
    ],
    ids=["empty", "text", "truncated"],
)
def test_other_bytes_get_a_clear_error(content, message, tmp_path):
    (tmp_path / "model.npz").write_bytes(content)
    with pytest.raises(ValueError, match=message):
        bfemjax.load(tmp_path / "model.npz")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"format": "other"}, "not a bfemjax model"),
        ({"version": 99}, "version 99, from a newer"),
        ({"center": np.zeros(9)}, "damaged"),
        ({"labels": np.array([print], object)}, "damaged"),
    ],
)
def test_other_archives_get_a_clear_error(change, message, tmp_path):
    with np.load(VERSION_1) as archive:
        np.savez(tmp_path / "model.npz", **dict(archive) | change)
    with pytest.raises(ValueError, match=message):
        bfemjax.load(tmp_path / "model.npz")


@pytest.mark.filterwarnings("ignore:Trying to unpickle estimator")
@pytest.mark.parametrize("release", ["0.1.0", "0.2.0", "0.3.0", "0.4.0", "0.5.0"])
def test_a_releases_pickled_estimator_selection_and_fit_open_whole(release, tmp_path):
    from sklearn.base import clone
    from sklearn.datasets import load_iris

    iris = load_iris(as_frame=True).data[::3].copy()
    if release == "0.2.0":
        iris.iloc[::7, 1] = np.nan
    estimator = pickle.loads(VERSION_1.with_name(f"estimator-{release}.pickle").read_bytes())
    selection, fit = estimator.selection_, estimator.result_
    assert_allclose(estimator.predict_proba(iris), fit.responsibilities, atol=1e-12)
    assert clone(estimator).missing == ("model" if release == "0.2.0" else "error")
    assert selection.by_k[fit.n_clusters] is selection.best is fit
    assert all(len(other.labels) == 50 and other.parts is None for other in selection.by_k.values())
    assert "<- chosen" in repr(selection)
    assert (fit.outliers.shape, fit.subspace.flags.writeable) == ((50,), False)
    bfemjax.save(tmp_path / "again.npz", fit)
    assert_array_equal(bfemjax.predict(bfemjax.load(tmp_path / "again.npz"), iris), fit.labels)
