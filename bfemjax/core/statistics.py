"""Everything that touches rows: the products τY and YU, and the sufficient statistics.

A row matters only through its features φ = (1, residual, x, upper triangle of xxᵀ). All
log-densities are one product W φ, and all statistics one product τ φᵀ.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from bfemjax.core.data import Data, noise_in_subspace, squared_lengths
from bfemjax.core.linalg import divide, safe_sqrt, transposed
from bfemjax.core.rows import Block, by_blocks
from bfemjax.core.state import Statistics


class Projection(NamedTuple):
    """For each row: 1, its residual, and x = Uᵀy.

    Every feature is then a product of two of these, which XLA makes in one vectorised loop.
    """

    factors: Float[Array, "2+latent row"]

    @property
    def residuals(self) -> Float[Array, "row"]:
        """yᵀS⁻¹y − xᵀC⁻¹x, which for isotropic noise is ‖y‖² − ‖x‖²."""
        return self.factors[1]

    @property
    def coordinates(self) -> Float[Array, "latent row"]:
        """x."""
        return self.factors[2:]

    @property
    def latent_dim(self) -> int:
        """d."""
        return len(self.factors) - 2

    @property
    def width(self) -> int:
        """The number of features in φ."""
        return 2 + self.latent_dim * (self.latent_dim + 3) // 2


def between_factor(
    data: Data, memberships: Float[Array, "cluster row"]
) -> Float[Array, "feature cluster"]:
    """Return H, whose column k is √π_k times cluster k's mean, so that S_B = HHᵀ."""

    def visit(block: Block) -> tuple[tuple[Array, Array], None]:
        weighted = block.take(memberships) * block.weights
        return (weighted.sum(1), weighted @ block.values()), None

    (counts, sums), _ = by_blocks(data.table, visit, data.total.dtype)
    return transposed(sums) * divide(1.0, safe_sqrt(counts * data.total), occupied(counts))


def project(
    data: Data, subspace: Float[Array, "feature latent"], axes: Bool[Array, "latent"]
) -> Projection:
    """Project every row on the subspace, of which `axes` are not padding."""
    inverse, _ = noise_in_subspace(data, subspace, axes)
    norms = data.norms if data.noise is None else data.noise.norms
    subspace = subspace.astype(data.norms.dtype)

    def visit(block: Block) -> tuple[None, Array]:
        x = transposed(block.values() @ subspace)
        residuals = block.take(norms) - squared_lengths(data, x, inverse)
        return None, jnp.concatenate([jnp.ones_like(residuals)[None], residuals[None], x])

    return Projection(by_blocks(data.table, visit, data.total.dtype)[1])


def block_features(block: Block, projection: Projection) -> Float[Array, "phi row"]:
    """Return φ for one block of rows."""
    factors = block.take(projection.factors)
    linear = np.arange(len(projection.factors))
    first, second = np.triu_indices(projection.latent_dim)
    return factors[np.r_[0 * linear, 2 + first]] * factors[np.r_[linear, 2 + second]]


def pack(coefficients: Statistics) -> Float[Array, "cluster phi"]:
    """Lay out a quadratic form's coefficients, one for each statistic, to multiply φ."""
    constant, residual, linear, quadratic = coefficients
    first, second = np.triu_indices(linear.shape[1])
    triangle = quadratic[:, first, second] * np.where(first == second, 1, 2).astype(linear.dtype)
    return jnp.concatenate([constant[:, None], residual[:, None], linear, triangle], axis=1)


def weigh(
    phi: Float[Array, "phi row"], memberships: Float[Array, "cluster row"], block: Block
) -> Float[Array, "phi cluster"]:
    """Return φ τᵀ. XLA repacks the right operand, so the smaller one goes there."""
    return phi @ (memberships * block.weights).T


def unpack(products: Float[Array, "phi cluster"], latent_dim: int) -> Statistics:
    """Read the statistics off φ τᵀ."""
    sums = transposed(products)
    first, second = np.triu_indices(latent_dim)
    position = np.empty((latent_dim, latent_dim), int)
    position[first, second] = position[second, first] = 2 + latent_dim + np.arange(len(first))
    return Statistics(sums[:, 0], sums[:, 1], sums[:, 2 : 2 + latent_dim], sums[:, position])


def accumulate(
    data: Data, projection: Projection, memberships: Float[Array, "cluster row"]
) -> Statistics:
    """Return the sufficient statistics of the given memberships."""

    def visit(block: Block) -> tuple[Array, None]:
        return weigh(block_features(block, projection), block.take(memberships), block), None

    sums, _ = by_blocks(data.table, visit, data.total.dtype, projection.width)
    return unpack(sums, projection.latent_dim)


def occupied(counts: Float[Array, "cluster"]) -> Array:
    """Tell which clusters have enough weight to divide by."""
    return counts > jnp.finfo(counts.dtype).eps * counts.sum()


def score_means(statistics: Statistics) -> Float[Array, "cluster latent"]:
    """Return each cluster's mean of x."""
    return statistics.sums * divide(1.0, statistics.counts, occupied(statistics.counts))[:, None]


def latent_scatters(
    statistics: Statistics,
) -> tuple[Float[Array, "latent latent"], Float[Array, "latent latent"]]:
    """Return UᵀS_B U and UᵀS_T U."""
    total = statistics.counts.sum()
    return score_means(statistics).T @ statistics.sums / total, statistics.squares.sum(0) / total
