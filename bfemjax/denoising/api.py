"""`denoise`."""

from bisect import bisect
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from bfemjax.denoising.noise import estimate_sigma
from bfemjax.denoising.paper import PATCH_SIZE, restore_globally
from bfemjax.denoising.patches import Image
from bfemjax.denoising.tiled import restore_tiled
from bfemjax.engine.threads import serial_blas
from bfemjax.fitting.options import one_of, real, whole
from bfemjax.progress import progress_bar

_MIN_SIDE = 8
# Up to this range in units of σ, float32 resolves the noise's variance beside the picture's.
_FLOAT32_RANGE = 100
# Past this range, not even float64 does, and the noise is too faint to matter.
_FLOAT64_RANGE = 1e6


def denoise(
    image: ArrayLike,
    sigma: float | None = None,
    *,
    method: str = "auto",
    patch_size: int | None = None,
    n_clusters: int | None = None,
    seed: int = 0,
    progress: bool | None = None,
) -> Image:
    """Remove white Gaussian noise from an image, and return one of the same shape and dtype.

    Args:
        image: Height × width, or height × width × channels: grey, grey and alpha, RGB or RGBA.
        sigma: The noise's standard deviation, in the image's units. By default, estimated.
        method: "auto", or "paper" for the published method.
        patch_size: A patch's side in pixels. By default, it follows the strength of the noise.
        n_clusters: K for each tile, or for the whole image with the paper's method.
        seed: Fixes the starts and the samples of patches.
        progress: Whether to show a bar. By default, on a terminal or in a notebook.
    """
    return restore(image, sigma, method, seed, progress, patch_size, n_clusters)[0]


def restore(
    image: ArrayLike,
    sigma: float | None,
    method: str,
    seed: int,
    progress: bool | None,
    patch_size: int | None = None,
    n_clusters: int | None = None,
) -> tuple[Image, float]:
    """Do the work of `denoise`, and return σ as well."""
    one_of("method", method, ("auto", "paper"))
    patch_size = None if patch_size is None else whole("patch_size", patch_size, 2)
    n_clusters = None if n_clusters is None else whole("n_clusters", n_clusters, 1)
    rng = np.random.default_rng(whole("seed", seed, 0))
    result = np.array(image)
    target = _colour_channels(result, patch_size or _MIN_SIDE)
    # A grey picture stored as RGB has the same noise in each channel, not independent noise.
    source = target[..., :1] if (target == target[..., :1]).all() else target
    sigma = estimate_sigma(source, rng) if sigma is None else real("sigma", sigma)

    low, high = float(source.min()), float(source.max())
    flat = (source == source[0, 0]).all()
    if flat or high - low >= _FLOAT64_RANGE * sigma:
        return result, sigma
    middle, dtype = (low + high) / 2, np.float32 if high - low < _FLOAT32_RANGE * sigma else float
    units = (np.subtract(source, middle, dtype=float) / sigma).astype(dtype)
    size = patch_size or min(
        PATCH_SIZE if method == "paper" else _patch_size(units), *units.shape[:2]
    )
    with serial_blas, progress_bar(progress, "Denoising") as bar:
        clean = (restore_globally if method == "paper" else restore_tiled)(
            units, size, n_clusters, rng, bar
        )
    clean = clean.astype(float) * sigma + middle
    if result.dtype.kind != "f":
        limits = np.iinfo(result.dtype)
        clean = np.clip(np.rint(clean), limits.min, np.nextafter(limits.max + 1.0, 0))
    target[...] = clean
    return result, sigma


def _colour_channels(image: Image, side: int) -> Image:
    """Check the image, and return a view of it without its alpha channel."""
    if image.dtype.kind not in "iuf":
        raise ValueError(f"The image holds {image.dtype} values. Give integers or floats.")
    if image.ndim not in (2, 3) or (image.ndim == 3 and not 1 <= image.shape[2] <= 4):
        raise ValueError(
            f"The image's shape is {image.shape}. Give height × width, or height × "
            "width × channels "
            "with one to four channels."
        )
    if min(image.shape[:2]) < side:
        raise ValueError(
            f"The image is {image.shape[0]} × {image.shape[1]}, smaller than a patch "
            f"of {side} × {side}."
        )
    channels: Any = np.atleast_3d(image)
    channels = channels[..., : 1 if channels.shape[2] < 3 else 3]
    if not (finite := np.isfinite(channels)).all():
        row, column, _ = np.unravel_index(finite.argmin(), finite.shape)
        raise ValueError(
            f"The image has NaN or infinity, first at row {row}, column {column}. Fill it in."
        )
    return np.asarray(channels)


def _patch_size(units: Image) -> int:
    """Use smaller patches when the noise is weak, since more detail then needs room in U."""
    contrast = units.std((0, 1)).mean()
    grey = 10 - bisect((1.5, 2.3, 4, 7), contrast)
    return grey if units.shape[2] == 1 else min(max(grey - 2, 5), 7)
