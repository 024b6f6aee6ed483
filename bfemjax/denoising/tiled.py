"""The default method: a mixture for each tile of the image, in two passes.

The first pass clusters the noisy patches coarsely. The second clusters the first one's result, on
another grid of tiles, and filters the noisy patches again with those cleaner clusters.
"""

from dataclasses import dataclass
from itertools import product
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from bfemjax import core
from bfemjax.core.likelihood import principal_step
from bfemjax.core.loop import maximization_step, unstarted, variational_step
from bfemjax.core.maximization import refresh
from bfemjax.core.starts import SEED_TRIALS, Points, kmeans
from bfemjax.core.statistics import project
from bfemjax.core.variational import update_memberships
from bfemjax.denoising.filters import expected_patches, residual_gain, sampled_gain
from bfemjax.denoising.patches import Canvas, Image, windows
from bfemjax.engine.programs import program
from bfemjax.engine.threads import in_parallel

# Patches along a tile's side, and along the strip that it shares with its neighbour.
_TILE = 96
_OVERLAP = 8


@jax.tree_util.register_static
@dataclass(frozen=True)
class _Pass:
    """One pass over the tiles.

    It restores every `step`-th patch, as on a chequerboard, and learns from every `thin`-th of
    those, since neighbours say nearly the same. `extra` tiles along each side move the seams.
    """

    patches_per_cluster: int
    latent_dim: int
    iterations: int
    step: int = 1
    thin: int = 1
    extra: int = 0
    amplify: float = 1.0


_PASSES = (
    _Pass(patches_per_cluster=192, latent_dim=20, iterations=6, step=2, extra=1),
    # The first result has about a third of the noise left, and the mixture expects noise of 1.
    _Pass(patches_per_cluster=192, latent_dim=40, iterations=2, thin=4, amplify=3.0),
)


def restore_tiled(
    image: Image, size: int, n_clusters: int | None, rng: np.random.Generator, bar: Any
) -> Image:
    """Denoise an image whose noise has variance 1, with patches of size × size."""
    margin = size // 2
    noisy = np.pad(image, ((margin, margin), (margin, margin), (0, 0)), "reflect")
    grid = windows(noisy, size).shape[:2]
    shape = min(grid[0], _TILE), min(grid[1], _TILE)
    corners = [
        list(product(*(_corners(*pair, own.extra) for pair in zip(grid, shape, strict=True))))
        for own in _PASSES
    ]
    bar.total = sum(map(len, corners))
    taper = np.outer(*(np.hanning(side + 2)[1:-1] ** 0.5 for side in shape)).astype(image.dtype)
    compiled = program(_restore_tile, large=True)

    def restore(job: tuple[Image, _Pass, int, int, NDArray[Any]]) -> tuple:
        guide, own, top, left, draws = job
        area = np.s_[top : top + shape[0], left : left + shape[1]]
        chosen = _chequers(shape, own.step)
        patches, guides = (
            windows(source, size)[area][chosen].reshape(chosen.sum(), -1)
            for source in (noisy, guide)
        )
        clean, weights = np.zeros((patches.shape[1], *shape), image.dtype), 0 * taper
        clean[:, chosen], weights[chosen] = jax.device_get(compiled(patches, guides, draws, own))
        return top, left, clean, weights * taper

    guide = noisy
    for own, places in zip(_PASSES, corners, strict=True):
        canvas = Canvas(noisy, np.kaiser(size, 2))
        count = int(_chequers(shape, own.step).sum())
        k = min(n_clusters or max(count // own.patches_per_cluster, 1), -(-count // own.thin))
        draws = rng.random((len(places), k, SEED_TRIALS)).astype(image.dtype)
        jobs = [(guide, own, *place, draw) for place, draw in zip(places, draws, strict=True)]
        for tile in in_parallel(restore, jobs):
            canvas.add(*tile)
            bar.update()
        guide = canvas.image()
    return guide[margin : margin + image.shape[0], margin : margin + image.shape[1]]


def _chequers(shape: tuple[int, int], step: int) -> NDArray[np.bool_]:
    return np.asarray(np.indices(shape).sum(0) % step == 0)


def _corners(length: int, tile: int, extra: int) -> list[int]:
    """Spread tiles evenly."""
    count = -(-(length - tile) // (_TILE - _OVERLAP)) + 1 + extra
    return sorted({round(corner) for corner in np.linspace(0, length - tile, count)})


def _restore_tile(patches: Array, guides: Array, draws: Array, own: _Pass) -> tuple[Array, Array]:
    """Return a tile's restored patches, one a column, and a weight for each."""
    n_clusters, (count, n_pixels) = len(draws), patches.shape
    config = core.Config(
        f_step=principal_step,
        latent_dim=min(own.latent_dim, n_pixels, max(count // 8, 1)),
        noise_variance=1.0,
    )
    chosen = np.flatnonzero((np.arange(count) + np.arange(count) // _TILE) % own.thin == 0)
    sample = core.prepare(guides[chosen] * own.amplify)
    sample = sample._replace(n_features=jnp.array(n_pixels), max_dim=jnp.array(n_pixels))
    subspace = sample.scatter.axes[:, : config.latent_dim]

    # Start from the patches' shapes: k-means on raw patches would mostly split brightness.
    x = project(sample, subspace).coordinates
    brightness = subspace.sum(0) / n_pixels**0.5
    points = Points(x - jnp.outer(brightness, brightness @ x), sample.table.weights)
    live = jnp.ones(n_clusters, bool)
    labels = kmeans(points, jnp.ones_like(brightness), draws, live, max_iter=4).labels
    start = jax.nn.one_hot(labels, n_clusters, dtype=x.dtype, axis=0)
    state = refresh(sample, unstarted(sample, start, live, config), config, subspace)

    def iterate(_: int, state: Any) -> Any:
        return maximization_step(sample, variational_step(sample, state, config), config)

    state = jax.lax.fori_loop(0, own.iterations, iterate, state)

    # Every patch gets its clusters from the guide, and the last M-step sees all the noisy ones.
    guided = sample.with_rows(guides * own.amplify)
    memberships = update_memberships(guided, project(guided, state.subspace), state).memberships
    center = sample.center / own.amplify
    data = sample._replace(center=center).with_rows(patches)
    state = refresh(data, unstarted(data, memberships, live, config), config, state.subspace)
    scores = project(data, state.subspace)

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
