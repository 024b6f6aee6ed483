"""The variational updates of q(Z), q(μ) and q(θ), and the bound that they raise."""

import math

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from bfemjax.core import categories
from bfemjax.core.config import Config
from bfemjax.core.data import Data, noise_in_subspace
from bfemjax.core.linalg import invert, safe_log
from bfemjax.core.rows import Block, by_blocks
from bfemjax.core.state import Live, Mixture, Posterior, State, Statistics
from bfemjax.core.statistics import Projection, block_features, pack, score_means, unpack, weigh

# Stands for log 0. It is finite so that it can pass through a product with zero.
IMPOSSIBLE = -1e30


def log_joint_coefficients(
    mixture: Mixture, posterior: Posterior, live: Live, n_features: Array
) -> Statistics:
    """Return E_q[log π_k p(y | k)] as a coefficient for each statistic.

    It leaves out the determinant of the noise's shape, which is the same for every cluster.
    """
    noise_dim = n_features - live.axes.sum()
    pull = (mixture.precisions * posterior.means[:, None, :]).sum(2)
    constant = safe_log(mixture.proportions) - 0.5 * (
        n_features.astype(pull.dtype) * math.log(2 * math.pi)
        + mixture.log_dets
        + noise_dim * jnp.log(mixture.noise_variances)
        + (pull * posterior.means).sum(1)
        + (mixture.precisions * posterior.covariances).sum((1, 2))
    )
    return Statistics(
        jnp.where(mixture.proportions > 0, constant, IMPOSSIBLE),
        jnp.where(noise_dim > 0, -0.5 / mixture.noise_variances, 0),
        pull,
        -0.5 * mixture.precisions,
    )


def normalize(log_joint: Float[Array, "cluster row"]) -> tuple[Array, Array]:
    """Return τ and each row's entropy."""
    shifted = log_joint - lax.stop_gradient(log_joint.max(0))
    odds = jnp.exp(shifted)
    total = odds.sum(0)
    return odds / total, jnp.log(total) - (odds * shifted).sum(0) / total


def update_memberships(
    data: Data, projection: Projection, state: State, hard: bool = False
) -> State:
    """Update q(Z) (Proposition 1) and its statistics. With `hard`, take the MAP partition."""
    coefficients = log_joint_coefficients(
        state.mixture, state.posterior, state.live, data.n_features
    )
    weights = pack(coefficients).astype(data.norms.dtype)
    clusters = jnp.arange(len(weights))[:, None]
    logs = state.categories and categories.expected_logs(state.categories, data.table.owners)

    def visit(block: Block) -> tuple[tuple[Array, Array, Array | None], Array]:
        phi = block_features(block, projection)
        log_joint = weights @ phi
        if logs is not None:
            log_joint += logs.astype(phi.dtype) @ block.indicators().T
        if data.table.known is not None:
            known = block.take(data.table.known)
            log_joint = jnp.where(known < 0, log_joint, jnp.where(known == clusters, 0, IMPOSSIBLE))
        if hard:
            memberships = (log_joint.argmax(0) == clusters).astype(phi.dtype)
            entropy = jnp.zeros_like(block.weights)
        else:
            memberships, entropy = normalize(log_joint)
        counts = categories.count_levels(block, memberships)
        return (weigh(phi, memberships, block), entropy @ block.weights, counts), memberships

    totals, memberships = by_blocks(data.table, visit, data.total.dtype, projection.width)
    sums, entropy, counts = totals
    statistics = unpack(sums, projection.latent_dim)
    if state.categories is not None:
        state = state._replace(categories=state.categories._replace(counts=counts))
    return state._replace(memberships=memberships, entropy=entropy, statistics=statistics)


def update_posterior(state: State, config: Config) -> State:
    """Update q(μ) (Proposition 2) and q(θ). Frequentist means are parameters, and stay put."""
    if state.categories is not None:
        state = state._replace(categories=categories.updated(state.categories.counts))
    counts, _, sums, _ = state.statistics
    precisions = state.mixture.precisions
    prior = state.prior
    identity = jnp.eye(sums.shape[1], dtype=sums.dtype)
    covariances, log_dets = invert(
        identity / prior.variance + counts[:, None, None] * precisions, state.live.axes
    )
    pull = (precisions * (sums - counts[:, None] * prior.mean)[:, None, :]).sum(2)
    means = prior.mean + (covariances * pull[:, None, :]).sum(2)
    old = state.posterior
    return state._replace(
        posterior=Posterior(
            jnp.where(config.bayesian, means, old.means),
            jnp.where(config.bayesian, covariances, old.covariances),
            -log_dets,
        )
    )


def transport(state: State, subspace: Array, statistics: Statistics, config: Config) -> State:
    """Carry q(μ) and ν over to a new subspace, in which τ has the given statistics.

    U may flip or rotate between iterations. What survives is each posterior's offset from its
    cluster's mean, seen from the new basis. If the span is unchanged, so is the bound.
    """
    rotation = subspace.T @ state.subspace
    carried = jnp.where(config.bayesian, rotation, 0)
    offsets = (state.posterior.means - score_means(state.statistics)) @ carried.T
    posterior = state.posterior._replace(
        means=score_means(statistics) + offsets,
        covariances=carried @ state.posterior.covariances @ carried.T,
    )
    prior = state.prior
    if config.prior_mean is None:
        prior = prior._replace(mean=rotation @ prior.mean)
    return state._replace(
        subspace=subspace, statistics=statistics, posterior=posterior, prior=prior
    )


def bound(data: Data, state: State, config: Config) -> Float[Array, ""]:
    """Return the variational lower bound J, every constant included."""
    posterior = state.posterior
    prior = state.prior
    live = state.live
    coefficients = log_joint_coefficients(state.mixture, posterior, live, data.n_features)
    coefficients = coefficients._replace(
        counts=jnp.where(state.mixture.proportions > 0, coefficients.counts, 0)
    )
    expected = sum((c * s).sum() for c, s in zip(coefficients, state.statistics, strict=True))
    expected -= data.total * noise_in_subspace(data, state.subspace, live.axes)[1] / 2
    if state.categories is not None:
        expected += categories.contribution(state.categories, data.table.owners)
    divergences = 0.5 * (
        spread_about(posterior, prior.mean) / prior.variance
        + live.axes.sum() * (jnp.log(prior.variance) - 1)
        - posterior.log_dets
    )
    return (
        expected + state.entropy - jnp.where(live.clusters & config.bayesian, divergences, 0).sum()
    )


def spread_about(posterior: Posterior, center: Float[Array, "latent"]) -> Float[Array, "cluster"]:
    """Return E_q‖μ_k − center‖²."""
    return ((posterior.means - center) ** 2).sum(1) + jnp.trace(posterior.covariances, 0, 1, 2)
