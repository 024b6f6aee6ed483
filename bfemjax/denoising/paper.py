"""The paper's method: one mixture in a Fisher subspace, and a plain average of its patches."""

import warnings
from typing import Any

import jax
import numpy as np
from numpy.typing import NDArray

from bfemjax.denoising.filters import expected_patches
from bfemjax.denoising.patches import Canvas, Image, sample_patches, windows
from bfemjax.engine.programs import program
from bfemjax.fitting.api import fit
from bfemjax.prediction import responsibilities, transform
from bfemjax.results import Fit

PATCH_SIZE = 10
_CLUSTERS = 90
_LATENT_DIM = 39
_SAMPLE = 50_000
_ITERATIONS = 15
_BLOCK_PATCHES = 16_384


def restore_globally(
    image: Image, size: int, n_clusters: int | None, rng: np.random.Generator, bar: Any
) -> Image:
    """Denoise an image whose noise has variance 1, with patches of size × size."""
    sample = sample_patches(image, size, _SAMPLE, rng)
    n_clusters = n_clusters or min(_CLUSTERS, len(sample) // 200)
    if n_clusters < 2:
        raise ValueError(
            'method="paper" needs two clusters and 400 patches; this image has '
            f"{len(sample)} patches."
        )
    with warnings.catch_warnings():
        # A few of many clusters may collapse, which only leaves their patches as they are.
        warnings.simplefilter("ignore", UserWarning)
        model = fit(
            sample,
            n_clusters,
            latent_dim=min(_LATENT_DIM, n_clusters - 1, sample.shape[1] - 1),
            init="kmeans",
            n_init=1,
            max_iter=_ITERATIONS,
            dtype=image.dtype,
            seed=int(rng.integers(2**31)),
            progress=None if not bar.disable else False,
        )
    grid, canvas = windows(image, size), Canvas(image, np.ones(size))
    height = max(_BLOCK_PATCHES // grid.shape[1], 1)
    bar.total = len(grid)
    for top in range(0, len(grid), height):
        strip = grid[top : top + height]
        clean = conditional_patches(model, strip.reshape(-1, sample.shape[1]))
        canvas.add(top, 0, clean, np.ones(strip.shape[:2], image.dtype))
        bar.update(len(strip))
    return canvas.image()


def conditional_patches(model: Fit, patches: NDArray[Any]) -> NDArray[np.float64]:
    """Return E[clean patch | noisy patch] for σ = 1, one patch a column."""
    gains = np.eye(model.latent_dim) - np.linalg.inv(model.latent_covariances)
    gains[model.collapsed] = np.eye(model.latent_dim)
    x, tau = transform(model, patches).T, responsibilities(model, patches).T
    with jax.enable_x64(True):
        clean = program(expected_patches)(x, tau, model.subspace, model.latent_means, gains)
    return np.asarray(clean) + model.center[:, None]
