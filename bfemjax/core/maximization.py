"""The M-step for π, Σ and β, and empirical Bayes for ν and λ."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from bfemjax.core.config import Config, Submodel, constrain, submodel
from bfemjax.core.data import Data, noise_in_subspace, squared_lengths
from bfemjax.core.linalg import as_inverses_of, divide, eigh, invert
from bfemjax.core.state import Mixture, Prior, State
from bfemjax.core.statistics import accumulate, occupied, project, score_means
from bfemjax.core.variational import spread_about, transport, update_posterior

Covariances = Float[Array, "cluster latent latent"]


def variance_floor(dtype: Any) -> float:
    """Return the least variance allowed, as a share of the data's own, so units do not matter.

    It is well above the rounding error of E[x²] − E[x]²: 4e-10 in float64, 7e-5 in float32.
    """
    return float(jnp.finfo(dtype).eps) ** 0.6


def maximize(data: Data, state: State, config: Config, frequentist: Array | bool = False) -> State:
    """Run the M-step (Proposition 4), or Fisher-EM's where `frequentist` holds."""
    model = submodel(config.model)
    covariances = _latent_covariances(data, state, model, config.covariance_prior)
    if config.noise_variance is None:
        covariances, inverted, thin = _floor_and_invert(data, state, model, covariances)
        noise_variances, silent = _noise_variances(data, state, model, frequentist)
        floored = (thin | silent) & state.live.clusters
    else:
        # Known noise is in every direction, so Σ is at least βI.
        values, vectors = jax.vmap(eigh)(covariances)
        noise_variances = jnp.full_like(values[:, 0], config.noise_variance)
        values = jnp.maximum(values, noise_variances[:, None])
        live = jnp.outer(state.live.axes, state.live.axes)
        covariances = (vectors * values[:, None, :]) @ vectors.mT * live
        inverted = invert(covariances, state.live.axes)
        floored = jnp.zeros_like(state.floored)
    counts = state.statistics.counts
    mixture = Mixture(counts / counts.sum(), covariances, noise_variances, *inverted)
    return state._replace(mixture=mixture, floored=floored)


def _latent_covariances(
    data: Data, state: State, model: Submodel, prior_rows: Array
) -> Covariances:
    counts, _, sums, squares = state.statistics
    axes = state.live.axes
    sizes = counts[:, None, None]
    means = score_means(state.statistics)
    offsets = means - state.posterior.means
    scatters = (
        squares
        - sizes * means[:, :, None] * means[:, None, :]
        + sizes * (offsets[:, :, None] * offsets[:, None, :] + state.posterior.covariances)
    )
    pooled = scatters.sum(0) / data.total
    prior_rows = jnp.asarray(prior_rows, sizes.dtype)
    own = divide(
        scatters + prior_rows * pooled, sizes + prior_rows, occupied(counts)[:, None, None]
    )
    return constrain(jnp.where(model.pooled, pooled, own), model, axes)


def _floor_and_invert(
    data: Data, state: State, model: Submodel, covariances: Covariances
) -> tuple[Covariances, tuple[Array, Array], Bool[Array, "cluster"]]:
    """Add the floor to each Σ that needs it. Return Σ, what `invert` gives, and which collapsed."""
    axes = state.live.axes
    spread = jnp.diag(state.statistics.squares.sum(0)) / data.total + data.scatter.negligible
    floor = constrain(jnp.diag(variance_floor(data.norms.dtype) * spread), model, axes)
    is_empty = ~covariances.any((1, 2)) & axes.any()
    sigma, least = lax.stop_gradient((covariances, floor))
    precisions, log_dets = invert(sigma + is_empty[:, None, None] * least, axes)

    # q(μ) hands 1 / n_k of Σ back at each M-step, so a collapsed Σ rests at up to twice the floor.
    # Σ is surely above three floors if tr(floor Σ⁻¹) < 1/3, and then one inversion is enough.
    is_clear = is_empty | (jnp.isfinite(log_dets) & ((least * precisions).sum((1, 2)) < 1 / 3))
    tested = axes & ~is_clear.all()
    (_, raised), (margins, raised_log_dets) = invert(
        jnp.stack([sigma - 3 * least, sigma + least]), tested
    )
    is_thin = ~jnp.isfinite(margins)
    precisions = jnp.where(is_thin[:, None, None], raised, precisions)
    log_dets = jnp.where(is_thin, raised_log_dets, log_dets)
    is_thin |= is_empty

    covariances += is_thin[:, None, None] * floor
    # A lone row gets all of its Σ back, and so keeps a variance that the data say nothing about.
    alone = (state.statistics.counts < 1.5) & ~model.pooled
    return covariances, as_inverses_of(covariances, precisions, log_dets), is_thin | alone


def _noise_variances(
    data: Data, state: State, model: Submodel, frequentist: Array | bool
) -> tuple[Float[Array, "cluster"], Bool[Array, "cluster"]]:
    counts, residuals, _, _ = state.statistics
    # Fisher-EM measures noise about each cluster's mean in the data's space, not about U μ.
    inverse, _ = noise_in_subspace(data, state.subspace, state.live.axes)
    whole = data.total * (state.between * data.noise_solve(state.between)).sum(0)
    inside = counts * squared_lengths(data, score_means(state.statistics).T, inverse)
    residuals = residuals - jnp.where(frequentist, whole - inside, 0)
    own = divide(residuals, counts, occupied(counts))
    noise_dim = data.n_features - state.live.axes.sum()
    variances = jnp.where(model.own_noise, own, residuals.sum() / data.total)
    # With d = p there is no noise, and any positive β gives the same model.
    typical = data.scatter.mean_variance if data.noise is None else 1
    variances = jnp.where(noise_dim > 0, variances / jnp.maximum(noise_dim, 1), typical)
    floor = variance_floor(data.norms.dtype) * typical
    return jnp.maximum(variances, floor), variances < floor


def empirical_bayes(data: Data, state: State, config: Config) -> State:
    """Update whichever of ν and λ the user has not fixed (Proposition 5)."""
    mean, variance = state.prior
    clusters, axes = state.live
    if config.prior_mean is None:
        mean = jnp.where(clusters[:, None], state.posterior.means, 0).sum(0) / clusters.sum()
    if config.prior_variance is None:
        spread = jnp.where(clusters, spread_about(state.posterior, mean), 0).sum()
        variance = spread / jnp.maximum(clusters.sum() * axes.sum(), 1)
        variance = jnp.maximum(variance, variance_floor(data.norms.dtype) * data.scatter.negligible)
    return state._replace(prior=Prior(mean, variance))


def refresh(
    data: Data, state: State, config: Config, subspace: Float[Array, "feature latent"]
) -> State:
    """Move to a new subspace, and refit π, Σ, β and q(μ) there from the current τ.

    On a chain that has not started, this is the paper's initialisation.
    """
    subspace = orient(subspace * state.live.axes)
    projection = project(data, subspace, state.live.axes)
    state = transport(state, subspace, accumulate(data, projection, state.memberships), config)
    frequentist = (state.n_iter < 0) | jnp.logical_not(config.bayesian)
    return update_posterior(maximize(data, state, config, frequentist), config)


def orient(subspace: Float[Array, "feature latent"]) -> Float[Array, "feature latent"]:
    """Make each axis's largest loading positive, so that a fixed ν keeps its meaning."""
    return jnp.where(subspace.max(0) >= -subspace.min(0), subspace, -subspace)
