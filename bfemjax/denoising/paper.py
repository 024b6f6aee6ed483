"""The paper's method: one mixture in a Fisher subspace, and a plain average of its patches."""

import warnings
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from bfemjax.denoising.filters import expected_patches
from bfemjax.denoising.patches import Canvas, Image, sample_patches, windows
from bfemjax.engine.programs import program
from bfemjax.engine.threads import jax_settings
from bfemjax.fitting.api import fit
from bfemjax.prediction import responsibilities, transform
from bfemjax.results import Fit

PATCH_SIZE = 10
_CLUSTERS = 90
_BLOCK_PATCHES = 16_384


class Recipe(NamedTuple):
    """The choices that docs/denoising.md compares. By default d is K − 1."""

    n_patches: int = 50_000
    max_iter: int = 15
    f_step: str = "svd"
    latent_dim: int | None = None
    without_means: bool = False
    floored: bool = True
    shrinkage: float | None = None


_RECIPE = Recipe()


def restore_globally(
    image: Image,
    size: int,
    n_clusters: int | None,
    rng: np.random.Generator,
    bar: Any,
    recipe: Recipe = _RECIPE,
) -> Image:
    """Denoise an image whose noise has variance 1, with patches of size × size."""

    def levels(patches: NDArray[Any]) -> NDArray[Any]:
        return np.asarray(patches.mean(1, keepdims=True) * recipe.without_means)

    sample = sample_patches(image, size, recipe.n_patches, rng)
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
            sample - levels(sample),
            n_clusters,
            latent_dim=min(recipe.latent_dim or n_clusters - 1, sample.shape[1] - 2),
            f_step=recipe.f_step,
            shrinkage=recipe.shrinkage,
            init="kmeans",
            n_init=1,
            max_iter=recipe.max_iter,
            dtype=image.dtype,
            seed=int(rng.integers(2**31)),
            progress=None if not bar.disable else False,
        )
    grid, canvas = windows(image, size), Canvas(image, np.ones(size))
    height = max(_BLOCK_PATCHES // grid.shape[1], 1)
    bar.total = len(grid)
    for top in range(0, len(grid), height):
        strip = grid[top : top + height]
        patches = strip.reshape(-1, sample.shape[1])
        clean = conditional_patches(model, patches - levels(patches), recipe.floored)
        clean += levels(patches).T
        canvas.add(top, 0, clean, np.ones(strip.shape[:2], image.dtype))
        bar.update(len(strip))
    return canvas.image()


def conditional_patches(model: Fit, patches: NDArray[Any], floored: bool) -> NDArray[np.float64]:
    """Return E[clean patch | noisy patch] for σ = 1, one patch a column.

    The model has Σ = Λ + σ²I, but a sampled Σ has eigenvalues under σ². Unless they are `floored`,
    they get negative gains, which add noise.
    """
    values, vectors = np.linalg.eigh(model.latent_covariances)
    gains = (vectors * (1 - 1 / np.maximum(values, floored))[:, None]) @ vectors.mT
    gains[model.collapsed] = np.eye(model.latent_dim)
    x, tau = transform(model, patches).T, responsibilities(model, patches).T
    with jax_settings():
        clean = program(expected_patches, large=True)(
            x, tau, model.subspace, model.latent_means, gains
        )
    return np.asarray(clean) + model.center[:, None]
