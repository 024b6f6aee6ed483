import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from skimage import data

import bfemjax
from bfemjax.denoising.paper import conditional_patches
from tests import paper

CLEAN = data.camera()[100:164, 200:270].astype(float)


def noisy(image, sigma=20):
    return image + sigma * np.random.default_rng(0).normal(size=image.shape)


def psnr(clean, restored):
    return 10 * np.log10(255**2 / np.mean((clean - restored) ** 2))


@pytest.fixture(scope="module")
def restored():
    return bfemjax.denoise(noisy(CLEAN), 20)


def test_denoising_gains_seven_decibels_and_is_repeatable(restored):
    assert psnr(CLEAN, restored) > psnr(CLEAN, noisy(CLEAN)) + 7
    assert_array_equal(restored, bfemjax.denoise(noisy(CLEAN), 20))
    assert psnr(CLEAN, bfemjax.denoise(noisy(CLEAN))) > psnr(CLEAN, restored) - 0.15


def test_an_odd_shape_of_many_tiles_is_restored_to_its_borders():
    clean = data.camera()[:451, :300].astype(float)
    errors = (bfemjax.denoise(noisy(clean), 20) - clean) ** 2
    assert errors.shape == (451, 300)
    assert errors.mean() < 50
    assert max(errors.mean(0).max(), errors.mean(1).max()) < 160


def test_an_image_the_size_of_a_patch_keeps_its_shape():
    result = bfemjax.denoise(noisy(CLEAN[:8, :8]), 20)
    assert psnr(CLEAN[:8, :8], result) > psnr(CLEAN[:8, :8], noisy(CLEAN[:8, :8]))


@pytest.mark.parametrize(
    ("dtype", "unit", "offset"),
    [
        (np.uint8, 0.5, 50),
        (np.uint16, 100, 10_000),
        (np.int32, 1e6, -1e8),
        (np.float32, 1 / 255, 0),
    ],
)
def test_output_and_sigma_are_in_the_inputs_units(restored, dtype, unit, offset):
    image = noisy(CLEAN) * unit + offset
    image = (image if dtype == np.float32 else image.round()).astype(dtype)
    before = image.copy()
    result = bfemjax.denoise(image, 20 * unit)
    assert result.dtype == dtype
    assert psnr(CLEAN, (result.astype(float) - offset) / unit) == pytest.approx(
        psnr(CLEAN, restored), abs=0.15
    )
    assert_array_equal(image, before)


def test_a_few_bright_pixels_on_a_faint_background_survive():
    image, spots = noisy(np.full(CLEAN.shape, 1e-3), 1e-4), ([5, 30, 50], [9, 40, 69])
    image[spots] = 1
    result = bfemjax.denoise(image, 1e-4)
    assert_allclose(result[spots], 1, atol=1e-2)
    result[spots] = 1e-3
    assert np.abs(result - 1e-3).max() < 1e-3
    assert result.std() < 5e-5


def test_zero_sigma_and_flat_images_are_returned_unchanged():
    assert_array_equal(bfemjax.denoise(noisy(CLEAN), 0), noisy(CLEAN))
    for sigma in (None, 5):
        assert_array_equal(
            bfemjax.denoise(np.full((20, 30), 7, np.uint8), sigma), np.full((20, 30), 7)
        )


def test_colour_is_denoised_jointly_and_alpha_passes_through(restored):
    clean = data.astronaut()[80:144, 180:250].astype(float)
    image = np.dstack([noisy(clean), CLEAN])
    result = bfemjax.denoise(image, 20)
    assert_array_equal(result[..., 3], CLEAN)
    assert psnr(clean, result[..., :3]) > psnr(clean, noisy(clean)) + 8.5
    assert_array_equal(bfemjax.denoise(np.dstack([noisy(CLEAN)] * 3), 20)[..., 2], restored)


@pytest.mark.parametrize("value", [np.nan, np.inf, -3.4e38, 1e30, np.ma.masked])
def test_pixels_without_a_value_pass_through_and_the_rest_is_denoised(restored, value):
    image, hole = np.ma.array(noisy(CLEAN)), np.zeros(CLEAN.shape, bool)
    hole[20, 30] = hole[50:, :9] = True
    image[hole] = value
    image = image if value is np.ma.masked else image.data
    result = bfemjax.denoise(image)
    assert_array_equal(np.asarray(result)[hole], np.asarray(image)[hole])
    assert_array_equal(np.ma.getmaskarray(result), np.ma.getmaskarray(image))
    assert psnr(CLEAN[~hole], result[~hole]) > psnr(CLEAN[~hole], restored[~hole]) - 0.4


def test_the_papers_patch_expectation_matches_the_dense_formula(fitted):
    Y = fitted[0]
    fit = bfemjax.fit(Y, 3, noise="isotropic")
    s, centred, expected = paper.from_fit(fit), Y - fit.center, fit.center
    s.beta = np.ones(3)
    for k in range(3):
        S, mean = paper.covariance(s, k), s.U @ s.m[k]
        expected = expected + s.tau[:, [k]] * (
            mean + (centred - mean) @ ((S - np.eye(6)) @ np.linalg.inv(S)).T
        )
    assert_allclose(conditional_patches(fit, Y).T, expected, atol=1e-10)


def test_the_papers_method_removes_noise():
    result = bfemjax.denoise(noisy(CLEAN), 20, method="paper", patch_size=4, n_clusters=8)
    assert psnr(CLEAN, result) > psnr(CLEAN, noisy(CLEAN)) + 2


@pytest.mark.parametrize(
    ("image", "options", "message"),
    [
        (np.zeros((7, 30)), {}, "7 × 30, smaller than a patch"),
        (np.zeros((3, 20, 20)), {}, "one to four channels"),
        (np.zeros(50), {}, "shape"),
        (np.zeros((9, 9), bool), {}, "bool"),
        (CLEAN, {"noise": "pink"}, "Unknown noise"),
        (CLEAN, {"noise": "poisson", "sigma": 3}, "leave it out"),
        (CLEAN, {"sigma": -1}, "sigma"),
        (CLEAN, {"method": "bm3d"}, "Unknown method"),
    ],
)
def test_bad_input_is_refused_with_its_cause(image, options, message):
    with pytest.raises(ValueError, match=message):
        bfemjax.denoise(image, **options)
