import warnings

import numpy as np
import pytest
import tifffile
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage
from skimage import data

import bfemjax
from bfemjax.denoising.api import restore
from bfemjax.denoising.noise import Law, coarser_sigma, estimate_law, estimate_sigma
from tests.denoising.test_denoise import noisy, psnr
from tests.support import shared

CAMERA = data.camera()[60:188, 150:278].astype(float)


def rng():
    return np.random.default_rng(0)


@pytest.mark.parametrize("sigma", [10, 25, 50])
@pytest.mark.parametrize("name", ["camera", "astronaut", "coins"])
def test_white_noise_is_known_as_such_and_measured_within_a_tenth(name, sigma):
    image = np.atleast_3d(noisy(getattr(data, name)(), sigma))
    assert (found := estimate_sigma(image, rng())) == pytest.approx(sigma, rel=0.1)
    assert (estimate_law(image, rng(), False), coarser_sigma(image, found, rng())) == (None, None)


@pytest.mark.parametrize("side", [48, 128])
@pytest.mark.parametrize("value", [1500, 65535, 1e30])
def test_a_hot_pixel_does_not_raise_sigma(side, value):
    image = noisy(CAMERA[:side, :side, None], 15)
    expected = estimate_sigma(image, rng())
    image[20, 20] = value
    assert estimate_sigma(image, rng()) == pytest.approx(expected, rel=0.04)


def test_the_shared_hot_pixel_leaves_sigma_near_15():
    image = tifffile.imread(shared("inputs/hot-pixel.tif"))[..., None]
    assert estimate_sigma(image, rng()) == pytest.approx(15, rel=0.1)


@pytest.mark.parametrize(("gain", "floor"), [(4, 0), (2, 60), (8, -80)])
def test_the_law_is_found_from_the_image_alone(gain, floor):
    clean = data.camera()[..., None] + 20.0
    shift = floor / gain
    law = estimate_law(gain * rng().poisson((clean + shift) / gain) - shift, rng(), False)
    assert_allclose(
        law.gain * np.array([50, 200]) + law.floor,
        [50 * gain + floor, 200 * gain + floor],
        rtol=0.2,
    )


@pytest.mark.parametrize("photons", [0.3, 2, 29, 500])
def test_the_inverse_has_no_bias(photons):
    law, counts = Law(3.0, -30.0), rng().poisson(photons, 400_000)
    assert law.invert(law.stabilize(3 * counts + 10).mean()) == pytest.approx(
        3 * counts.mean() + 10, abs=0.01
    )


@pytest.mark.parametrize(("peak", "top"), [(5, None), (30, None), (30, 28)])
def test_poisson_noise_is_removed_better_than_as_white_and_without_bias(peak, top):
    clean = CAMERA / 255 * peak
    image = rng().poisson(clean).clip(0, top).astype(float)
    found, sentences = restore(image, None, "auto", "auto", 0, False)
    white = bfemjax.denoise(image, noise="white")
    assert psnr(clean, found) > max(psnr(clean, white) + 0.3, psnr(clean, image) + 6)
    assert found.mean() == pytest.approx(image.mean(), rel=0.015)
    assert "grows with brightness: variance = " in sentences
    assert_array_equal(bfemjax.denoise(image, noise="poisson"), found)


def demosaiced(image):
    kernel, rows, columns = np.outer([1, 2, 1], [1, 2, 1]) / 4, *np.indices(image.shape) % 2
    return np.dstack(
        [
            ndimage.convolve(image * (rows == r) * (columns == c), kernel)
            for r, c in ((0, 0), (0, 1), (1, 1))
        ]
    )


@pytest.mark.parametrize(
    "spread",
    [
        *(lambda image, n=n: ndimage.zoom(image[:64, :64], 2, order=n) for n in (0, 1, 3)),
        demosaiced,
    ],
    ids=["nearest", "bilinear", "bicubic", "demosaiced"],
)
def test_noise_that_neighbours_share_gets_a_warning_to_give_sigma(spread):
    with warnings.catch_warnings(action="error"), pytest.raises(UserWarning, match="give sigma"):
        bfemjax.denoise(spread(noisy(CAMERA)).round())
