"""The last E-step, for any rows, and the criteria that compare chains. Higher is better."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float, Int

from bfemjax.core.categories import side_by_side
from bfemjax.core.config import Config
from bfemjax.core.data import Data, with_a_column
from bfemjax.core.linalg import divide, invert, safe_log
from bfemjax.core.rows import Block, by_blocks
from bfemjax.core.state import State, Statistics
from bfemjax.core.statistics import Scores, block_features, latent_scatters, pack, project
from bfemjax.core.stopping import is_collapsed
from bfemjax.core.submodels import count_parameters, submodel
from bfemjax.core.variational import bound, update_memberships, update_posterior

# Fixed, so that the margins that compare separations mean the same at any F-step shrinkage.
_SEPARATION_SHRINKAGE = 0.01


class Criteria(NamedTuple):
    """A chain's worth at its parameters, after one more update of τ.

    Its public fields are `elbo`, `icl`, `bic`, `aic` and `n_parameters`. Higher is better.

    `sizes` weighs the clusters of the MAP partition, `fisher_ratios` is uᵀS_B u / uᵀS_T u for
    each axis. `separation` and `kurtosis` are described at the functions of those names.
    """

    elbo: Float[Array, ""]
    icl: Float[Array, ""]
    bic: Float[Array, ""]
    aic: Float[Array, ""]
    n_parameters: Int[Array, ""]
    separation: Float[Array, ""]
    kurtosis: Float[Array, ""]
    sizes: Float[Array, "cluster"]
    collapsed: Bool[Array, "cluster"]
    fisher_ratios: Float[Array, "latent"]


@jax.jit
def criteria(data: Data, state: State, config: Config) -> Criteria:
    """Return the bound, the exact ICL, BIC and AIC of a chain."""
    scores = project(data, state.subspace)
    soft = update_memberships(data, scores, state)
    # At a hard partition q(μ) is the exact posterior, so the bound is log p(Y, Z).
    hard = update_posterior(update_memberships(data, scores, state, hard=True), config)
    elbo = bound(data, soft, config)

    n_clusters, latent_dim = state.live.clusters.sum(), state.live.axes.sum()
    n_kept = state.subspace.any(1).sum() if config.f_step == "sparse" else data.n_features
    n_parameters = count_parameters(
        submodel(config.model),
        n_clusters,
        latent_dim,
        data.n_features,
        n_kept,
        known_noise=config.noise_variance is not None,
    ) + jnp.where(config.bayesian, 0, n_clusters * latent_dim)
    penalty = n_parameters * jnp.log(data.total) / 2
    between, total = map(jnp.diag, latent_scatters(soft.statistics))
    return Criteria(
        elbo=elbo,
        icl=bound(data, hard, config) - penalty,
        bic=elbo - penalty,
        aic=elbo - n_parameters,
        n_parameters=n_parameters,
        separation=separation(data, state),
        kurtosis=kurtosis(data, scores, soft),
        sizes=hard.statistics.counts,
        collapsed=is_collapsed(data, hard),
        fisher_ratios=divide(between, total, total > 0),
    )


@jax.jit
def predict(
    data: Data, state: State, config: Config, Y: ArrayLike, categories: Sequence[ArrayLike] = ()
) -> Float[Array, "row cluster"]:
    """Return the responsibilities of other rows, with Y and `categories` as `prepare` took them."""
    del config  # The state already holds all that the options decided.
    Y = with_a_column(Y)
    if Y.ndim != 2 or Y.shape[1] != len(data.center):
        raise ValueError(f"Y has shape {Y.shape}, but the data has {len(data.center)} columns.")
    indicators = side_by_side(categories, len(Y))[0] if len(categories) else None
    given = 0 if indicators is None else indicators.shape[1]
    if given != (wanted := 0 if data.table.owners is None else len(data.table.owners)):
        raise ValueError(f"categories has {given} levels in all, but the data has {wanted}.")
    # The model leaves out constant columns, whatever other rows hold there.
    Y = jnp.where(data.column_variances > 0, Y, data.center).astype(data.norms.dtype)
    rows = data.with_rows(Y, indicators)
    return update_memberships(rows, project(rows, state.subspace), state).responsibilities


def separation(data: Data, state: State) -> Float[Array, ""]:
    """Return −log det(shrunk S_W) / 2(1 − ρ) + Σ π log π, less its value at K = 1.

    It is the gain in nats a row of a mixture with one shared full covariance. Unlike the bound,
    it is not raised by one cluster that is nearly constant along some direction.
    """
    between, kept = state.between, 1 - _SEPARATION_SHRINKAGE
    explained = between.T @ data.scatter.solve(between, _SEPARATION_SHRINKAGE)
    within = jnp.eye(len(explained), dtype=explained.dtype) - kept * explained
    _, log_det = invert(within, state.live.clusters)
    proportions = state.mixture.proportions
    return -log_det / (2 * kept) + (proportions * safe_log(proportions)).sum()


def kurtosis(data: Data, scores: Scores, state: State) -> Float[Array, ""]:
    """Return Mardia's kurtosis within the clusters, over its Gaussian value d(d + 2)."""
    precisions, means = state.mixture.precisions, state.posterior.means
    pull = (precisions * means[:, None, :]).sum(2)
    constant = (pull * means).sum(1)
    form = pack(Statistics(constant, 0 * constant, -2 * pull, precisions)).astype(data.norms.dtype)

    def visit(block: Block) -> tuple[Array, None]:
        distances = form @ block_features(block, scores)
        return (block.take(state.memberships) * distances * distances).sum(0) @ block.weights, None

    total, _ = by_blocks(data.table, visit, data.total.dtype, scores.width)
    d = state.live.axes.sum()
    return total / data.total / jnp.maximum(d * (d + 2), 1)
