"""Sharpening a first result with small groups of like patches.

A mixture's clusters are too broad for a sharp edge, which has few likenesses. Here each patch of a
sparse grid gathers its own, and every member becomes a combination of the group's noisy patches.
The weights are a ridge regression on the first result, as in Herbreteau and Kervrann's NL-Ridge.
"""

from itertools import product
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bfemjax.denoising.patches import Canvas, Image, windows
from bfemjax.engine.threads import in_parallel

_GROUP = 40
_STRIDE = 5
# Pixels along the side of a block of groups, and how far beyond it they look for members.
_BLOCK, _REACH = 32, 16
# Each round's patch size, and the share of the noise that is left in for it.
_ROUNDS = ((7, 1.0), (6, 0.375))
# Detail is the variance of what a blur this many pixels wide removes. The groups get half of their
# most say where its deviation is this share of σ.
_BLUR, _DETAIL, _MOST_SAY = 2.0, 0.15, 0.85
# An area is flat if a wider blur removes less than this share of σ.
_WIDE_BLUR, _FLAT = 3.0, 0.08
# Brightness and two differences of colour, in which noise stays white and pictures decorrelate.
_OPPONENT = np.array([[1, 1, 1], [1, 0, -1], [1, -2, 1]]) / np.sqrt([[3], [2], [6]])


def sharpen(noisy: Image, first: Image) -> Image:
    """Improve a first result for an image whose noise has variance 1, where it has detail.

    In flat areas the mixture is better, since it averages over many more patches.
    """
    turn = (_OPPONENT if noisy.shape[2] == 3 else np.eye(noisy.shape[2])).astype(noisy.dtype)
    noisy, first = noisy @ turn.T, first @ turn.T
    result, last = first, 1.0
    for size, level in _ROUNDS:
        noisy, last = result + level / last * (noisy - result), level
        result = _round(noisy, result, min(size, *noisy.shape[:2]), level)
    detail = _detail(first, _BLUR)
    say = _MOST_SAY * detail / (detail + _DETAIL**2)
    return np.asarray(_smooth_flats(first + say * (result - first)) @ turn)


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
        top, left = max(rows[0] - _REACH, 0), max(columns[0] - _REACH, 0)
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
    low, count = np.int32(2 ** len(x).bit_length() - 1), min(_GROUP, len(x))
    keys = squares.view(np.int32) & ~low | np.arange(len(x), dtype=np.int32)
    keys.partition(count - 1, axis=1)
    return np.asarray(keys[:, :count] & low)


def _combine(
    patches: NDArray[Any], guides: NDArray[Any], members: NDArray[np.int32], level: float
) -> tuple[NDArray[Any], NDArray[Any]]:
    """Return each patch's mean over the groups that hold it, and its weight."""
    from scipy.sparse import csc_array

    count, dtype = members.shape[1], patches.dtype
    x, identity = guides[members].swapaxes(1, 2), np.eye(count, dtype=dtype)
    x = x - x.mean(2, keepdims=True)
    mixing = identity + 1 / count - np.linalg.inv(x @ x.mT / (x.shape[3] * level**2) + identity)
    clean = (mixing @ patches[members].swapaxes(1, 2)).swapaxes(1, 2).reshape(members.size, -1)
    # Patches that keep less of the noise weigh more.
    weights = 1 / np.einsum("gcij,gcij->gi", mixing, mixing).ravel()
    totals = np.bincount(members.ravel(), weights, len(patches)).astype(dtype)
    shares = weights / totals[members.ravel()], members.ravel(), np.arange(members.size + 1)
    return csc_array(shares, (len(patches), members.size)) @ clean, totals
