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
from bfemjax.core.backend import Effort
from bfemjax.core.f_steps import principal_step
from bfemjax.core.loop import maximization_step, unstarted, variational_step
from bfemjax.core.maximization import refresh
from bfemjax.core.starts import SEED_TRIALS, Points, kmeans
from bfemjax.core.statistics import project
from bfemjax.core.variational import update_memberships
from bfemjax.denoising.patches import (
    Canvas,
    Image,
    expected_patches,
    residual_gain,
    sampled_gain,
    windows,
)
from bfemjax.runtime.compilation import program
from bfemjax.runtime.machine import in_parallel

# Patches along a tile's side, and along the strip that it shares with its neighbour.
_TILE = 96
_OVERLAP = 8

_GROUP = 40
_STRIDE = 5
# Pixels along the side of a block of groups, and how far beyond it they look for members.
_BLOCK = 32
_REACH = 16
# Each round's patch size, and the share of the noise that is left in for it.
_ROUNDS = ((7, 1.0), (6, 0.375))
# Detail is the variance of what a blur this many pixels wide removes. The groups get half of their
# most say where its deviation is this share of σ.
_BLUR = 2.0
_DETAIL = 0.15
_MOST_SAY = 0.85
# An area is flat if a wider blur removes less than this share of σ.
_WIDE_BLUR = 3.0
_FLAT = 0.08
# Brightness and two differences of colour, in which noise stays white and pictures decorrelate.
_OPPONENT = np.array([[1, 1, 1], [1, 0, -1], [1, -2, 1]]) / np.sqrt([[3], [2], [6]])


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
    compiled = program(_restore_tile, Effort.FULL)

    def restore(job: tuple[Image, _Pass, int, int, NDArray[Any]]) -> tuple:
        guide, own, top, left, draws = job
        area = np.s_[top : top + shape[0], left : left + shape[1]]
        chosen = _chequers(shape, own.step)
        patches, guides = (
            windows(source, size)[area][chosen].reshape(chosen.sum(), -1)
            for source in (noisy, guide)
        )
        clean = np.zeros((patches.shape[1], *shape), image.dtype)
        weights = 0 * taper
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
    n_clusters = len(draws)
    count, n_pixels = patches.shape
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
    x = project(sample, subspace, subspace.any(0)).coordinates
    brightness = subspace.sum(0) / n_pixels**0.5
    points = Points(x - jnp.outer(brightness, brightness @ x), sample.table.weights)
    live = jnp.ones(n_clusters, bool)
    labels = kmeans(points, draws, live, max_iter=4).labels
    start = jax.nn.one_hot(labels, n_clusters, dtype=x.dtype, axis=0)
    state = refresh(sample, unstarted(sample, start, live, config), config, subspace)

    def iterate(_: int, state: Any) -> Any:
        return maximization_step(sample, variational_step(sample, state, config), config)

    state = jax.lax.fori_loop(0, own.iterations, iterate, state)

    # Every patch gets its clusters from the guide, and the last M-step sees all the noisy ones.
    guided = sample.with_rows(guides * own.amplify)
    guide_scores = project(guided, state.subspace, state.live.axes)
    memberships = update_memberships(guided, guide_scores, state).memberships
    center = sample.center / own.amplify
    data = sample._replace(center=center).with_rows(patches)
    state = refresh(data, unstarted(data, memberships, live, config), config, state.subspace)
    scores = project(data, state.subspace, state.live.axes)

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


def sharpen(noisy: Image, first: Image) -> Image:
    """Sharpen a first result with small groups of similar patches.

    A mixture's clusters are too broad for a sharp edge, which has few similar patches. Here each
    patch of a sparse grid gathers its own, and every member becomes a combination of the group's
    noisy patches. The weights are a ridge regression on the first result, as in Herbreteau and
    Kervrann's NL-Ridge.
    """
    rotation = (_OPPONENT if noisy.shape[2] == 3 else np.eye(noisy.shape[2])).astype(noisy.dtype)
    noisy = noisy @ rotation.T
    first = first @ rotation.T
    result = first
    last = 1.0
    for size, level in _ROUNDS:
        noisy = result + level / last * (noisy - result)
        last = level
        result = _round(noisy, result, min(size, *noisy.shape[:2]), level)
    detail = _detail(first, _BLUR)
    say = _MOST_SAY * detail / (detail + _DETAIL**2)
    return np.asarray(_smooth_flats(first + say * (result - first)) @ rotation)


def _smooth_flats(image: Image) -> Image:
    """Average flat areas among themselves, since blotches wider than a patch remain there."""
    flatness = 1 / (1 + (_detail(image, _WIDE_BLUR) / _FLAT**2) ** 2)
    smooth = _blur(flatness * image, _WIDE_BLUR) / np.maximum(_blur(flatness, _WIDE_BLUR), 1e-9)
    return np.asarray(image + flatness * (smooth - image))


def _detail(image: Image, width: float) -> Image:
    return _blur((image - _blur(image, width)) ** 2, width)


def _blur(image: Image, width: float) -> Image:
    from scipy.ndimage import gaussian_filter

    return np.asarray(gaussian_filter(image, (width, width, 0)))


def _round(noisy: Image, guide: Image, size: int, level: float) -> Image:
    def visit(block: tuple[NDArray[np.int64], NDArray[np.int64]]) -> tuple[Any, ...]:
        rows, columns = block
        top = max(rows[0] - _REACH, 0)
        left = max(columns[0] - _REACH, 0)
        area = np.s_[top : rows[-1] + _REACH + 1, left : columns[-1] + _REACH + 1]
        grids = [windows(image, size)[area] for image in (noisy, guide)]
        height, width, channels = grids[0].shape[:3]
        patches, guides = (grid.reshape(height * width, channels, -1) for grid in grids)
        leaders = ((rows - top)[:, None] * width + columns - left).ravel()
        members = _nearest(guides.reshape(len(guides), -1), leaders)
        clean, weights = _combine(patches, guides, members, level)
        return top, left, clean.T, weights.reshape(height, width)

    canvas = Canvas(noisy, np.kaiser(size, 2))
    sides = (_blocks(length, min(_STRIDE, size)) for length in windows(noisy, size).shape[:2])
    for part in in_parallel(visit, product(*sides)):
        canvas.add(*part)
    return canvas.image()


def _blocks(length: int, stride: int) -> list[NDArray[np.int64]]:
    places = np.unique(np.r_[np.arange(0, length, stride), length - 1])
    return np.array_split(places, -(-len(places) * stride // _BLOCK))


def _nearest(guides: NDArray[Any], leaders: NDArray[np.int64]) -> NDArray[np.int32]:
    """Return each leader's group, which always holds the leader itself."""
    x = guides - guides.mean()
    norms = np.einsum("ij,ij->i", x, x)
    squares = (-2 * x[leaders] @ x.T + norms + norms[leaders, None]).astype(np.float32, copy=False)
    np.maximum(squares, 1e-6, out=squares)[np.arange(len(leaders)), leaders] = 0
    # Positive floats sort as their bits do. With the index in the low bits, a plain partition
    # serves, and it is several times as fast as argpartition.
    low = np.int32(2 ** len(x).bit_length() - 1)
    count = min(_GROUP, len(x))
    keys = squares.view(np.int32) & ~low | np.arange(len(x), dtype=np.int32)
    keys.partition(count - 1, axis=1)
    return np.asarray(keys[:, :count] & low)


def _combine(
    patches: NDArray[Any], guides: NDArray[Any], members: NDArray[np.int32], level: float
) -> tuple[NDArray[Any], NDArray[Any]]:
    """Return each patch's mean over the groups that hold it, and its weight."""
    from scipy.sparse import csc_array

    count = members.shape[1]
    dtype = patches.dtype
    x = guides[members].swapaxes(1, 2)
    identity = np.eye(count, dtype=dtype)
    x = x - x.mean(2, keepdims=True)
    mixing = identity + 1 / count - np.linalg.inv(x @ x.mT / (x.shape[3] * level**2) + identity)
    clean = (mixing @ patches[members].swapaxes(1, 2)).swapaxes(1, 2).reshape(members.size, -1)
    # Patches that keep less of the noise weigh more.
    weights = 1 / np.einsum("gcij,gcij->gi", mixing, mixing).ravel()
    totals = np.bincount(members.ravel(), weights, len(patches)).astype(dtype)
    shares = weights / totals[members.ravel()], members.ravel(), np.arange(members.size + 1)
    return csc_array(shares, (len(patches), members.size)) @ clean, totals
