"""Cutting an image into patches, and averaging patches back into an image."""

from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

Image = NDArray[Any]


def windows(image: Image, size: int) -> NDArray[Any]:
    """View an image of height × width × channels as a grid of patches, without copying."""
    return sliding_window_view(image, (size, size), axis=(0, 1))


def sample_patches(
    image: Image, size: int, count: int, rng: np.random.Generator
) -> NDArray[np.float64]:
    """Return up to `count` different patches, one a row, with the channels stacked."""
    grid = windows(image, size)
    total = grid.shape[0] * grid.shape[1]
    rows, columns = np.divmod(rng.choice(total, min(count, total), replace=False), grid.shape[1])
    return np.asarray(grid[rows, columns].reshape(len(rows), -1), float)


class Canvas:
    """A weighted average of overlapping patches. `window` weighs the pixels within a patch."""

    def __init__(self, like: Image, window: NDArray[np.float64]) -> None:
        self.window = np.outer(window, window).astype(like.dtype)
        self.like, self.sums = like, np.zeros_like(like)
        self.weights = np.zeros_like(like[..., :1])

    def add(self, top: int, left: int, patches: NDArray[Any], weights: NDArray[Any]) -> None:
        """Add a grid of patches, one a column, whose first has its corner at (top, left)."""
        (height, width), size = weights.shape, len(self.window)
        patches = patches.reshape(-1, size, size, height, width)
        for (down, across), share in np.ndenumerate(self.window):
            area = np.s_[top + down : top + down + height, left + across : left + across + width]
            weight = (share * weights)[..., None]
            self.sums[area] += weight * patches[:, down, across].transpose(1, 2, 0)
            self.weights[area] += weight

    def image(self) -> Image:
        """Return the average, or the first image where no patch has fallen."""
        return np.asarray(
            np.divide(self.sums, self.weights, self.like.copy(), where=self.weights > 0)
        )
