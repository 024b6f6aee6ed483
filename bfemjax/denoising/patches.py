"""An image's patches: cutting them out, their expected clean values, and averaging them back."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from bfemjax.core.linalg import eigh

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
        self.like = like
        self.sums = np.zeros_like(like)
        self.weights = np.zeros_like(like[..., :1])

    def add(self, top: int, left: int, patches: NDArray[Any], weights: NDArray[Any]) -> None:
        """Add a grid of patches, one a column, whose first has its corner at (top, left)."""
        height, width = weights.shape
        size = len(self.window)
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


def expected_patches(
    scores: Float[Array, "latent row"],
    memberships: Float[Array, "cluster row"],
    subspace: Float[Array, "pixel latent"],
    means: Float[Array, "cluster latent"],
    gains: Float[Array, "cluster latent latent"],
) -> Float[Array, "pixel row"]:
    """Return Σ_k τ_k U (m_k + G_k (x − m_k)). G_k = I − Σ_k⁻¹ gives the paper's Proposition 6."""

    def add(total: Array, cluster: tuple[Array, Array, Array]) -> tuple[Array, None]:
        shares, mean, gain = cluster
        return total + shares * (gain @ scores + (mean - gain @ mean)[:, None]), None

    return subspace @ jax.lax.scan(add, jnp.zeros_like(scores), (memberships, means, gains))[0]


def sampled_gain(
    covariance: Float[Array, "latent latent"], count: Array
) -> Float[Array, "latent latent"]:
    """Return the best gain G for a Σ that was estimated from only `count` patches.

    With γ = d / count, pure noise gives eigenvalues up to (1 + √γ)², and those get no gain. A
    larger one overstates its signal s, and its eigenvector is partly noise; both are corrected
    as in the spiked covariance model.
    """
    values, vectors = eigh(covariance)
    gamma = len(values) / jnp.maximum(count, 1)
    middle = values - 1 - gamma
    signal = (middle + jnp.sqrt(jnp.maximum(middle**2 - 4 * gamma, 0))) / 2
    alignment = (1 - gamma / signal**2) / (1 + gamma / signal)
    gains = jnp.where(values > (1 + jnp.sqrt(gamma)) ** 2, alignment * signal / (signal + 1), 0)
    return (vectors * gains) @ vectors.T


def residual_gain(energy: Array, freedom: Array | int, count: Array | int) -> Array:
    """Return the gain outside the subspace, given the mean energy there of `count` patches.

    It is zero unless the energy is four standard errors above the noise's.
    """
    limit = freedom + 4 * jnp.sqrt(2 * freedom / count)
    return jnp.where(energy > limit, 1 - limit / energy, 0)
