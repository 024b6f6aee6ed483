import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

from bfemjax import core
from tests import paper
from tests.support import ari, blobs, soft_start

pytestmark = pytest.mark.usefixtures("x64")

Y, LABELS = blobs(n=30, gap=2)
Y = Y - Y.mean(0)
SIZES = (2, 3, 5)
RNG = np.random.default_rng(0)
CODES = [np.where(RNG.random(30) < 0.2, -1, (LABELS + RNG.integers(2, size=30)) % n) for n in SIZES]
ONE_HOT = [(codes[:, None] == np.arange(n)) * 1.0 for codes, n in zip(CODES, SIZES, strict=True)]
START, CONFIG = soft_start(LABELS, 3), core.Config(model="DkB", shrinkage=0.1)


def dirichlets(tau):
    """For each column and cluster, the parameters of q(θ), a row and a level at a time."""
    return [
        [[1 + sum(t[codes == level]) for level in range(size)] for t in tau.T]
        for codes, size in zip(CODES, SIZES, strict=True)
    ]


def evidence(posteriors):
    total = np.zeros((30, 3))
    for codes, column in zip(CODES, posteriors, strict=True):
        for k, alpha in enumerate(column):
            for row in np.flatnonzero(codes >= 0):
                total[row, k] += special.digamma(alpha[codes[row]]) - special.digamma(sum(alpha))
    return total


@jax.jit
def one_step(Y, one_hot):
    data = core.prepare(Y, categories=one_hot)
    state = core.step(data, core.init(data, START, CONFIG), CONFIG)
    return state, core.criteria(data, state, CONFIG), core.predict(data, state, CONFIG, Y, one_hot)


def test_an_iteration_the_bound_and_icl_match_the_dense_reference(monkeypatch):
    def update_tau(Y, s):
        joint = paper.expected_log_joint(Y, s) + evidence(dirichlets(s.tau))
        s.tau = special.softmax(joint, axis=1)

    monkeypatch.setattr(paper, "update_tau", update_tau)
    s = paper.initialise(Y, START, "DkB", "svd", 0.1)
    paper.iterate(Y, s, "DkB", "svd", 0.1, cycles=1)
    state, found, predicted = one_step(Y, ONE_HOT)
    assert_allclose(state.responsibilities, s.tau, atol=1e-8)

    posteriors = [alpha for column in dirichlets(s.tau) for alpha in column]
    # E[log p(θ)] − E[log q(θ)], under a uniform prior.
    closeness = sum(special.gammaln(len(a)) + stats.dirichlet(a).entropy() for a in posteriors)
    expected = paper.bound(Y, s) + (s.tau * evidence(dirichlets(s.tau))).sum() + closeness
    assert_allclose(state.elbo, expected, rtol=1e-9)

    update_tau(Y, s)
    assert_allclose(predicted, s.tau, atol=1e-8)
    labels, joint = s.tau.argmax(1), paper.classification_likelihood(Y, s.tau.argmax(1), s)
    for codes, size in zip(CODES, SIZES, strict=True):
        # With θ integrated out, each answer is a draw from an urn of those before it.
        urns = np.ones((3, size))
        for k, code in zip(labels[codes >= 0], codes[codes >= 0], strict=True):
            joint += np.log(urns[k, code] / urns[k].sum())
            urns[k, code] += 1
    assert_allclose(found.icl + found.n_parameters * np.log(30) / 2, joint, rtol=1e-9)


def test_a_column_of_missing_values_changes_nothing():
    blank = [ONE_HOT[0], ONE_HOT[1], 0 * ONE_HOT[2]]
    filled = [ONE_HOT[0], ONE_HOT[1], np.eye(5)[np.zeros(30, int)]]
    without = one_step.__wrapped__(Y, ONE_HOT[:2])[0].elbo
    assert_allclose(one_step(Y, blank)[0].elbo, without, rtol=1e-12)
    assert one_step(Y, filled)[0].elbo < without - 1


def test_a_table_with_no_numbers_is_swept_and_differentiated():
    labels = np.arange(60) % 2
    flips = np.random.default_rng(0).random((8, 60)) < 0.15
    columns, empty = list(np.eye(2)[(labels + flips) % 2]), np.zeros((60, 0))

    def bound(weights):
        data = core.prepare(empty, sample_weight=weights, categories=columns)
        return core.unroll(data, core.init(data, soft_start(labels, 2), CONFIG), CONFIG, 3).elbo

    value, slope = jax.jit(jax.value_and_grad(bound)), np.eye(60)[0] * 1e-5
    change = value(1 + slope)[0] - value(1 - slope)[0]
    assert_allclose(value(np.ones(60))[1][0], change / 2e-5, rtol=1e-5)
    data = core.prepare(empty, categories=columns)
    found = core.sweep(data, jax.random.key(0), (1, 2, 3), n_init=2, start="kmeans")
    assert found.best_index[0] == 1
    assert ari(labels, found.best.responsibilities.argmax(1)) > 0.85


def test_codes_in_place_of_one_hot_arrays_are_refused():
    with pytest.raises(ValueError, match="one-hot array of 30 rows"):
        core.prepare(Y, categories=CODES)
