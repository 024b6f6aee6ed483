"""The paper's method: one mixture in a Fisher subspace, and a plain average of its patches."""

import warnings
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from bfemjax.core.backend import Effort
from bfemjax.denoising.patches import Canvas, Image, expected_patches, sample_patches, windows
from bfemjax.fitting.api import fit
from bfemjax.model.fit import Fit
from bfemjax.model.prediction import predict, responsibilities, transform
from bfemjax.runtime.compilation import program
from bfemjax.runtime.machine import jax_settings

PATCH_SIZE = 10
_CLUSTERS = 90
_ALL_PATCHES = 2**18
_BLOCK_PATCHES = 16_384


class Recipe(NamedTuple):
    """The choices that docs/denoising.md compares. By default d is K − 1.

    `max_iter` iterations run on `n_patches`, and then `last_iter` on up to a quarter of a million.
    """

    n_patches: int = 50_000
    max_iter: int = 15
    last_iter: int = 3
    f_step: str = "svd"
    latent_dim: int | None = None
    without_means: bool = False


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
    options: dict[str, Any] = {
        "latent_dim": min(recipe.latent_dim or n_clusters - 1, sample.shape[1] - 2),
        "f_step": recipe.f_step,
        "dtype": image.dtype,
        "seed": int(rng.integers(2**31)),
        "progress": None if not bar.disable else False,
    }
    with warnings.catch_warnings():
        # A few of many clusters may collapse, which only leaves their patches as they are.
        warnings.simplefilter("ignore", UserWarning)
        sample -= levels(sample)
        model = fit(
            sample, n_clusters, init="kmeans", n_init=1, max_iter=recipe.max_iter, **options
        )
        if recipe.last_iter and len(sample) == recipe.n_patches:
            sample = sample_patches(image, size, _ALL_PATCHES, rng)
            sample -= levels(sample)
            present, start = np.unique(predict(model, sample), return_inverse=True)
            options["latent_dim"] = min(options["latent_dim"], len(present) - 1) or None
            model = fit(sample, len(present), init=start, max_iter=recipe.last_iter, **options)
    grid = windows(image, size)
    canvas = Canvas(image, np.ones(size))
    height = max(_BLOCK_PATCHES // grid.shape[1], 1)
    bar.total = len(grid)
    for top in range(0, len(grid), height):
        strip = grid[top : top + height]
        patches = strip.reshape(-1, sample.shape[1])
        clean = conditional_patches(model, patches - levels(patches))
        clean += levels(patches).T
        canvas.add(top, 0, clean, np.ones(strip.shape[:2], image.dtype))
        bar.update(len(strip))
    return canvas.image()


def conditional_patches(model: Fit, patches: NDArray[Any]) -> NDArray[np.float64]:
    """Return E[clean patch | noisy patch] for σ = 1, one patch a column."""
    gains = np.eye(model.latent_dim) - np.linalg.inv(model.latent_covariances)
    gains[model.collapsed] = np.eye(model.latent_dim)
    x = transform(model, patches).T
    tau = responsibilities(model, patches).T
    with jax_settings():
        clean = program(expected_patches, Effort.FULL)(
            x, tau, model.subspace, model.latent_means, gains
        )
    return np.asarray(clean) + model.center[:, None]
