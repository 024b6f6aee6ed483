import numpy as np
from numpy.testing import assert_allclose

from bfemjax import datasets


def within_and_gap(Y, labels):
    means = np.array([Y[labels == k].mean(0) for k in range(labels.max() + 1)])
    return np.cov((Y - means[labels]).T), means[1] - means[0]


def test_changs_setting_has_the_papers_moments():
    Y, labels = datasets.make_chang(100_000)
    within, gap = within_and_gap(Y, labels)
    assert_allclose(gap, np.linspace(0.9, 0.2, 15), atol=0.03)
    assert_allclose([labels.mean(), *within[0, [0, 1, 14]]], [0.2, 1, -0.1053, 0.0585], atol=0.015)


def test_subspace_settings_have_the_papers_spectrum():
    plane = np.linalg.eigvalsh([[1.5, 0.75], [0.75, 0.45]])
    for (Y, labels), beta in (
        (datasets.make_subspace(100_000, 4), 1),
        (datasets.make_noisy_subspace(100_000, 4, snr=-6), 7.763),
    ):
        within, gap = within_and_gap(Y, labels)
        assert_allclose(np.linalg.eigvalsh(within), np.sort([*plane, beta, beta]), rtol=0.03)
        assert_allclose(
            [np.linalg.norm(gap), *np.bincount(labels) / len(Y)], [3, 0.4, 0.3, 0.3], atol=0.02
        )
