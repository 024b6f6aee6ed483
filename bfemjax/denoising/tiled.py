"""The default method: a mixture for each tile of the image, in two passes.

The first pass clusters the noisy patches. The second clusters the first one's result, on another
grid of tiles, and filters the noisy patches again with those cleaner clusters.
"""

from collections import deque
from collections.abc import Callable
from concurrent.futures import Future
from itertools import product
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from bfemjax import core
from bfemjax.core.likelihood import principal_step
from bfemjax.core.loop import unstarted, update
from bfemjax.core.maximization import refresh
from bfemjax.core.starts import SEED_TRIALS, Points, kmeans
from bfemjax.core.statistics import project
from bfemjax.core.variational import update_memberships
from bfemjax.denoising.filters import expected_patches, residual_gain, sampled_gain
from bfemjax.denoising.patches import Canvas, Image, windows
from bfemjax.engine.programs import program
from bfemjax.engine.limits import cores
from bfemjax.engine.threads import Workers

# Patches along a tile's side, and along the strip that it shares with its neighbour.
_TILE = 96
_OVERLAP = 8
_PATCHES_PER_CLUSTER = 128
_LATENT_DIM = 40
_SUBSAMPLE = 2
_ITERATIONS = 3
# The first result has about a quarter of the noise left, and the mixture expects noise of 1.
_AMPLIFY = 4.0


def restore_tiled(
    image: Image, size: int, n_clusters: int | None, rng: np.random.Generator, bar: Any
) -> Image:
    """Denoise an image whose noise has variance 1, with patches of size × size."""
    margin = size // 2
    noisy = np.pad(image, ((margin, margin), (margin, margin), (0, 0)), "reflect")
    grid = windows(noisy, size).shape[:2]
    shape = min(grid[0], _TILE), min(grid[1], _TILE)
    count = shape[0] * shape[1]
    n_clusters = min(n_clusters or max(count // _PATCHES_PER_CLUSTER, 1), count // _SUBSAMPLE)
    corners = [
        list(product(*(_corners(*pair, extra) for pair in zip(grid, shape, strict=True))))
        for extra in (0, 1)
    ]
    bar.total = sum(map(len, corners))
    taper = np.outer(*(np.hanning(side + 2)[1:-1] ** 0.5 for side in shape)).astype(image.dtype)
    compiled = program(_restore_tile, large=True)

    def restore(guide: Image, amplify: float, top: int, left: int, draws: NDArray[Any]) -> tuple:
        area = np.s_[top : top + shape[0], left : left + shape[1]]
        patches, guides = (
            windows(source, size)[area].reshape(count, -1) for source in (noisy, guide)
        )
        clean, weights = jax.device_get(compiled(patches, guides, draws, amplify))
        return top, left, clean, weights.reshape(shape) * taper

    guide = noisy
    for amplify, places in zip((1.0, _AMPLIFY), corners, strict=True):
        canvas = Canvas(noisy, np.kaiser(size, 2))
        draws = rng.random((len(places), n_clusters, SEED_TRIALS)).astype(image.dtype)
        jobs = [(guide, amplify, *place, draw) for place, draw in zip(places, draws, strict=True)]
        _paint(canvas, restore, jobs, bar)
        guide = canvas.image()
    return guide[margin : margin + image.shape[0], margin : margin + image.shape[1]]


def _corners(length: int, tile: int, extra: int) -> list[int]:
    """Spread tiles evenly. One extra puts their seams where the other pass has none."""
    count = -(-(length - tile) // (_TILE - _OVERLAP)) + 1 + extra
    return sorted({round(corner) for corner in np.linspace(0, length - tile, count)})


def _paint(canvas: Canvas, restore: Callable[..., tuple], jobs: list[tuple], bar: Any) -> None:
    """Restore a few tiles at a time and add them in order, so that the result is repeatable."""
    pending: deque[Future[tuple]] = deque()
    with Workers(cores()) as workers:
        for index, job in enumerate(jobs):
            pending.append(workers.submit(restore, *job))
            # The first tile runs alone, so that the program is compiled once.
            while pending and (len(pending) > cores() or index in (0, len(jobs) - 1)):
                canvas.add(*pending.popleft().result())
                bar.update()


def _restore_tile(
    patches: Array, guides: Array, draws: Array, amplify: Array
) -> tuple[Array, Array]:
    """Return a tile's restored patches, one a column, and a weight for each."""
    n_clusters, (count, n_pixels) = len(draws), patches.shape
    config = core.Config(
        f_step=principal_step, latent_dim=min(_LATENT_DIM, n_pixels, count // 8), noise_variance=1.0
    )
    # Every other patch, as on a chequerboard.
    chosen = np.flatnonzero((np.arange(count) + np.arange(count) // _TILE) % _SUBSAMPLE == 0)
    sample = core.prepare(guides[chosen] * amplify)
    sample = sample._replace(n_features=jnp.array(n_pixels), max_dim=jnp.array(n_pixels))
    subspace = sample.scatter.axes[:, : config.latent_dim]

    # Start from the patches' shapes: k-means on raw patches would mostly split brightness.
    x = project(sample, subspace).coordinates
    brightness = subspace.sum(0) / n_pixels**0.5
    points = Points(x - jnp.outer(brightness, brightness @ x), sample.table.weights)
    live = jnp.ones(n_clusters, bool)
    labels = kmeans(points, jnp.ones_like(brightness), draws, live, max_iter=4).labels
    start = jax.nn.one_hot(labels, n_clusters, dtype=x.dtype, axis=0)
    scores, state = refresh(sample, unstarted(sample, start, live, config), config, subspace)
    state = jax.lax.fori_loop(
        0, _ITERATIONS, lambda _, state: update(sample, scores, state, config), state
    )

    # Every patch gets its clusters from the guide, and the last M-step sees all the noisy ones.
    guided = sample.with_rows(guides * amplify)
    memberships = update_memberships(guided, project(guided, state.subspace), state).memberships
    center = sample.center / amplify
    data = sample._replace(center=center).with_rows(patches)
    scores, state = refresh(
        data, unstarted(data, memberships, live, config), config, state.subspace
    )

    counts = state.statistics.counts
    gains = jax.vmap(sampled_gain)(state.mixture.covariances, counts)
    clean = expected_patches(
        scores.coordinates, memberships, state.subspace, state.posterior.means, gains
    )
    freedom = n_pixels - len(x)
    # Overlapping patches share their noise, so a cluster counts as far fewer.
    shared = residual_gain(
        state.statistics.residuals / jnp.maximum(counts, 1), freedom, 1 + counts / n_pixels
    )
    outside = jnp.maximum(shared @ memberships, residual_gain(scores.residuals, freedom, 1))
    clean += outside * (data.table.values.T - state.subspace @ scores.coordinates) + center[:, None]
    # Patches that keep less of the noise weigh more.
    weights = (1 + jnp.trace(gains, 0, 1, 2) @ memberships + freedom * outside) ** -0.5
    # A constant tile has no model, and no noise either.
    sound = jnp.isfinite(clean).all(0) & jnp.isfinite(weights)
    return jnp.where(sound, clean, patches.T), jnp.where(sound, weights, 1)
