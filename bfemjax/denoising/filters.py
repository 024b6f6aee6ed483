"""A patch's expected clean value under a fitted mixture. Patches are in units of σ."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from bfemjax.core.linalg import eigh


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
