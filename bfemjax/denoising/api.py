"""`denoise`."""

import warnings
from bisect import bisect
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from bfemjax.denoising.noise import Law, coarser_sigma, estimate_law, estimate_sigma
from bfemjax.denoising.paper import PATCH_SIZE, restore_globally
from bfemjax.denoising.patches import Image
from bfemjax.denoising.tiled import restore_tiled, sharpen
from bfemjax.runtime.machine import jax_settings, serial_blas
from bfemjax.runtime.messages import one_of, progress_bar, real, warn, whole

_MIN_SIDE = 8
# Rounding adds an error of 0.3 levels, which is more than denoising leaves in so dim an image.
_FEW_VALUES = 5
# Up to this range in units of σ, float32 resolves the noise's variance beside the picture's.
_FLOAT32_RANGE = 100
# This many σ from the median, not even float64 does, and the noise is too faint to matter.
_FLOAT64_RANGE = 5e5
# A pixel beyond this is not a measurement, but the end of float32's range standing for none.
_NO_DATA = 1e38


def denoise(
    image: ArrayLike,
    sigma: float | None = None,
    *,
    noise: str = "auto",
    method: str = "auto",
    patch_size: int | None = None,
    n_clusters: int | None = None,
    seed: int = 0,
    progress: bool | None = None,
) -> Image:
    """Remove noise from an image, and return one of the same shape and dtype.

    Pixels that are NaN, infinite or masked pass through.

    Args:
        image: Height × width, or height × width × channels: grey, grey and alpha, RGB or RGBA.
        sigma: The standard deviation of white noise, in the image's units. By default, estimated.
        noise: "white" has one strength, and "poisson" a variance of gain × signal + floor. "auto"
            lets the image decide, unless `sigma` is given.
        method: "auto", or "paper" for the published method.
        patch_size: The side of the mixture's patches. By default, it follows the noise's strength.
        n_clusters: K for each tile, or for the whole image with the paper's method.
        seed: Fixes the starts and the samples of patches.
        progress: Whether to show a bar. By default, on a terminal or in a notebook.
    """
    restored = restore(image, sigma, noise, method, seed, progress, patch_size, n_clusters)[0]
    if has_few_values(np.ma.compressed(_colour_channels(np.ma.asarray(image), 1))):
        warn(
            "The image spans only a few levels, so rounding the result to whole numbers undoes "
            "most of the gain. Pass image.astype(float) to keep it."
        )
    return restored


def has_few_values(pixels: NDArray[Any]) -> bool:
    """Tell whether whole-numbered pixels vary, but nearly all by only a few steps."""
    if pixels.dtype.kind not in "iu" or not pixels.size or pixels.min() == pixels.max():
        return False
    return bool(np.ptp(np.quantile(pixels, [0.01, 0.99])) <= _FEW_VALUES)


def restore(
    image: ArrayLike,
    sigma: float | None,
    noise: str,
    method: str,
    seed: int,
    progress: bool | None,
    patch_size: int | None = None,
    n_clusters: int | None = None,
) -> tuple[Any, str]:
    """Do the work of `denoise`, and also say what noise was found."""
    one_of("method", method, ("auto", "paper"))
    one_of("noise", noise, ("auto", "white", "poisson"))
    if sigma is not None and noise == "poisson":
        raise ValueError("sigma describes white noise. For Poisson noise, leave it out.")
    patch_size = None if patch_size is None else whole("patch_size", patch_size, 2)
    n_clusters = None if n_clusters is None else whole("n_clusters", n_clusters, 1)
    rng = np.random.default_rng(whole("seed", seed, 0))
    result = np.array(image)
    target = _colour_channels(result, patch_size or _MIN_SIDE)
    mask = np.broadcast_to(np.ma.getmask(image), result.shape)
    values = _measured(target, np.atleast_3d(mask)[..., : target.shape[2]])
    if np.ma.isMaskedArray(image):
        result = np.ma.array(result, mask=mask.copy())
    if np.isnan(values).all():
        return result, "No pixel was measured, so nothing changed."

    with jax_settings(), serial_blas, progress_bar(progress, "Denoising") as bar:
        if sigma is None:
            law, sigma, sentences = _find_noise(values, noise, rng)
        else:
            law = None
            sigma = real("sigma", sigma)
            sentences = f"Removed noise of sigma = {sigma:.4g} (given)."
        values = values if law is None else law.stabilize(values)
        middle = np.nanmedian(values)
        known = np.abs(values - middle) < _FLOAT64_RANGE * sigma
        if not np.ptp(np.where(known, values, middle), axis=(0, 1)).any():
            return result, "Found no noise to remove, so nothing changed."
        units = _filled(np.where(known, values - middle, 0) / sigma, known, rng)
        units = units.astype(np.float32 if np.ptp(units) < _FLOAT32_RANGE else float)
        size = PATCH_SIZE if method == "paper" else _patch_size(units)
        size = patch_size or min(size, *units.shape[:2])
        if method == "paper":
            clean = restore_globally(units, size, n_clusters, rng, bar)
        else:
            clean = sharpen(units, restore_tiled(units, size, n_clusters, rng, bar))
    clean = clean.astype(float) * sigma + middle
    clean = clean if law is None else law.invert(clean)
    if result.dtype.kind != "f":
        limits = np.iinfo(result.dtype)
        clean = np.clip(np.rint(clean), limits.min, np.nextafter(limits.max + 1.0, 0))
    np.copyto(target, clean, "unsafe", known)
    if passed := np.count_nonzero(~known.all(2)):
        sentences += f" Pixels without a usable value were left as they are: {passed:,}."
    return result, sentences


def _measured(pixels: Image, masked: NDArray[np.bool_]) -> Image:
    """Return the pixels as floats, with NaN for those that were not measured."""
    values = pixels.astype(float)
    values[masked | ~(np.abs(values) < _NO_DATA)] = np.nan
    # A grey picture stored as RGB has the same noise in each channel, not independent noise.
    grey = np.array_equal(values, np.broadcast_to(values[..., :1], values.shape), equal_nan=True)
    return values[..., :1] if grey else values


def _find_noise(
    values: Image, noise: str, rng: np.random.Generator
) -> tuple[Law | None, float, str]:
    """Return the law if the noise is not white, the σ once it is made so, and a sentence."""
    law = None if noise == "white" else estimate_law(values, rng, insist=noise == "poisson")
    sigma = estimate_sigma(values, rng)
    if coarse := coarser_sigma(values, sigma, rng):
        warnings.warn(
            "Neighbouring pixels share their noise, as in an enlarged, demosaiced or compressed "
            "image, or else there is little noise. So not much will change. Denoise the original "
            f"if you have it, or give sigma: it is probably above {coarse:.2g}.",
            stacklevel=4,
        )
    if law is None:
        flat = " It does not grow with brightness." * (noise == "poisson")
        return None, sigma, f"Removed noise of sigma = {sigma:.4g} (estimated).{flat}"
    sign = "-" if law.floor < 0 else "+"
    formula = f"variance = {law.gain:.4g} x signal {sign} {abs(law.floor):.4g}"
    return law, 1.0, f"Removed noise that grows with brightness: {formula} (estimated)."


def _filled(units: Image, known: NDArray[np.bool_], rng: np.random.Generator) -> Image:
    """Give each unknown pixel the level near the nearest known one, and noise like the others'."""
    if known.all():
        return units
    from scipy.ndimage import distance_transform_edt, uniform_filter

    for channel, own in zip(np.moveaxis(units, 2, 0), np.moveaxis(known, 2, 0), strict=True):
        levels = uniform_filter(channel, 3) / np.maximum(uniform_filter(own * 1.0, 3), 0.1)
        nearest = distance_transform_edt(~own, return_distances=False, return_indices=True)
        channel[~own] = levels[tuple(nearest[:, ~own])] + rng.normal(size=np.count_nonzero(~own))
    return units


def _colour_channels(image: Image, side: int) -> Image:
    """Check the image, and return a view of it without its alpha channel."""
    if image.dtype.kind not in "iuf":
        raise ValueError(f"The image holds {image.dtype} values. Give integers or floats.")
    if image.ndim not in (2, 3) or (image.ndim == 3 and not 1 <= image.shape[2] <= 4):
        raise ValueError(
            f"The image's shape is {image.shape}. Give height × width, or height × width × "
            "channels with one to four channels. For a stack, pass one slice at a time."
        )
    if min(image.shape[:2]) < side:
        raise ValueError(
            f"The image is {image.shape[0]} × {image.shape[1]}, smaller than a patch "
            f"of {side} × {side}."
        )
    channels = np.atleast_3d(image)
    return channels[..., : 1 if channels.shape[2] < 3 else 3]


def _patch_size(units: Image) -> int:
    """Use smaller patches when the noise is weak, since more detail then needs room in U."""
    contrast = units.std((0, 1)).mean()
    grey = 10 - bisect((1.5, 2.3, 4, 7), contrast)
    return grey if units.shape[2] == 1 else min(max(grey - 2, 5), 7)
