"""Pickles of 0.5.0 name private modules, and today's name none."""

import io
import pickle

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import bfemjax
from bfemjax import core
from tests.model.test_storage import messy_iris
from tests.support import ROOT, blobs, curved, python, survey

EVERY_CLASS = ROOT / "tests" / "data" / "every-class-0.5.0.pickle"


def our_names(content):
    """Return the module and the name of each of our classes and functions in a pickle."""
    names = set()

    class Recorder(pickle.Unpickler):
        def find_class(self, module, name):
            names.add((module, name))
            return super().find_class(module, name)

    Recorder(io.BytesIO(content)).load()
    return {(module, name) for module, name in names if module.startswith("bfemjax")}


@pytest.fixture(scope="module", params=["as 0.5.0 wrote it", "written again"])
def old(request):
    found = pickle.loads(EVERY_CLASS.read_bytes())
    return pickle.loads(pickle.dumps(found)) if request.param == "written again" else found


def test_a_new_pickle_has_the_same_classes_and_names_no_private_module():
    before = our_names(EVERY_CLASS.read_bytes())
    after = our_names(pickle.dumps(pickle.loads(EVERY_CLASS.read_bytes())))
    assert len(after) == len(before) == 38
    assert {module for module, _ in after} == {"bfemjax", "bfemjax.core"}


def test_a_process_that_has_not_imported_bfemjax_opens_either(tmp_path):
    first = tmp_path / "first.pickle"
    first.write_bytes(b"cbfemjax.preparing.codes\nCodes\n.")
    again = tmp_path / "again.pickle"
    again.write_bytes(pickle.dumps(pickle.loads(EVERY_CLASS.read_bytes())))
    script = (
        "import pickle, sys; [pickle.load(open(name, 'rb')) for name in sys.argv[1:]]; print(1)"
    )
    assert python("-c", script, first, again, EVERY_CLASS) == "1\n"


def test_a_fit_keeps_every_preprocessing_step(old):
    fit = old["prepared"]
    iris, covariates = messy_iris()
    assert None not in (fit.codes, fit.spikes, fit.effects, fit.gaps, fit.familiar)
    found = bfemjax.predict_proba(fit, iris, covariates=covariates)
    assert_allclose(found, fit.responsibilities, atol=1e-12)


def test_a_fit_keeps_its_categories_and_normalisation(old):
    fit = old["categories"]
    assert (len(fit.categories), fit.normalization.kind) == (8, "length")
    assert_array_equal(bfemjax.predict(fit, survey(60)[0], paths=True), fit.paths)


def test_a_selection_rebuilds_its_cuts_and_its_packed_fits(old):
    assert old["components"].by_k[3].parts is not None
    for name, Y in (("components", curved("rings", 1600)[0]), ("packed", blobs()[0])):
        assert list(old[name].by_k) == [2, 3]
        for fit in old[name].by_k.values():
            assert_allclose(bfemjax.predict_proba(fit, Y), fit.responsibilities, atol=1e-9)


def test_an_assessment_a_comparison_and_an_estimators_f_step_open(old):
    assert "more clustered than one Gaussian" in repr(old["assessment"])
    assert old["comparison"].counts.sum() == 120
    assert [estimator.f_step for estimator in old["estimators"]] == list(core.F_STEPS.values())


def test_a_chain_of_the_core_has_the_criteria_that_it_had(old, x64):
    data, state, config = (old["core"][name] for name in ("data", "state", "config"))
    found = core.criteria(data, state, config)
    jax.tree.map(lambda a, b: assert_allclose(a, b, rtol=1e-9), found, old["core"]["criteria"])
    assert np.isfinite(core.run(data, core.restart(data, state, config), config).elbo)
    assert old["core"]["status"] is core.Status.CONVERGED
