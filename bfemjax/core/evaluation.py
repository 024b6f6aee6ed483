"""What a chain gives: its criteria, the labels and densities of any rows, and new rows."""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float, Int

from bfemjax.core.categories import mean_logs, side_by_side
from bfemjax.core.config import MODELS, Config, count_parameters, submodel
from bfemjax.core.data import Data, noise_in_subspace, with_a_column, with_noise
from bfemjax.core.linalg import cholesky, divide, invert, precise, safe_log, safe_sqrt
from bfemjax.core.loop import is_collapsed
from bfemjax.core.rows import Block, by_blocks
from bfemjax.core.state import State, Statistics
from bfemjax.core.statistics import Projection, block_features, latent_scatters, pack, project
from bfemjax.core.variational import (
    bound,
    log_joint_coefficients,
    update_memberships,
    update_posterior,
)

# Fixed, so that the margins that compare separations mean the same at any F-step shrinkage.
_SEPARATION_SHRINKAGE = 0.01
# Each pair of submodels is one family of densities.
_TWINS = {"AjB": "DB", "AjBk": "DBk"}
# Nats by which two chains that found the same clusters can differ.
_TIE = 1.0


class Criteria(NamedTuple):
    """The criteria of a chain at its parameters, after one more update of τ.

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
@precise
def criteria(data: Data, state: State, config: Config) -> Criteria:
    """Return the bound, the exact ICL, BIC and AIC of a chain."""
    data = with_noise(data, config)
    projection = project(data, state.subspace, state.live.axes)
    soft = update_memberships(data, projection, state)
    # At a hard partition q(μ) is the exact posterior, so the bound is log p(Y, Z).
    hard = update_posterior(update_memberships(data, projection, state, hard=True), config)
    elbo = bound(data, soft, config)

    n_clusters = state.live.clusters.sum()
    latent_dim = state.live.axes.sum()
    n_kept = state.subspace.any(1).sum() if config.f_step == "sparse" else data.n_features
    n_means = jnp.where(config.bayesian, 0, n_clusters * latent_dim)
    n_parameters = n_means + count_parameters(
        submodel(config.model),
        n_clusters,
        latent_dim,
        data.n_features,
        n_kept,
        known_noise=config.noise_variance is not None,
    )
    penalty = n_parameters * jnp.log(data.total) / 2
    between, total = map(jnp.diag, latent_scatters(soft.statistics))
    return Criteria(
        elbo=elbo,
        icl=bound(data, hard, config) - penalty,
        bic=elbo - penalty,
        aic=elbo - n_parameters,
        n_parameters=n_parameters,
        separation=separation(data, state),
        kurtosis=kurtosis(data, projection, soft),
        sizes=hard.statistics.counts,
        collapsed=is_collapsed(data, hard),
        fisher_ratios=divide(between, total, total > 0),
    )


def best_model_index(values: Any, n_parameters: Any, price: Any, models: Any, groups: Any) -> Any:
    """Return the position of the highest criterion, but prefer DB to AjB, and DBk to AjBk.

    Rotating U within its span makes a shared Σ diagonal, so each pair is one family of densities.
    The paper counts that rotation twice for D, and Aj would often win by that count alone. So its
    twin in the same group, such as the same K, wins unless it is behind with the surplus refunded.
    `price` is the penalty for a parameter. The arrays may be NumPy's or traced.
    """
    best = values.argmax()
    refunded = values + price * (n_parameters - n_parameters[best])
    is_level = (groups == groups[best]) & (refunded + _TIE >= values[best])
    twins = sum(
        is_level & (models[best] == MODELS.index(diagonal)) & (models == MODELS.index(full))
        for diagonal, full in _TWINS.items()
    )
    return (2 * twins + (values == values[best])).argmax()


@jax.jit
@precise
def predict(
    data: Data, state: State, config: Config, Y: ArrayLike, categories: Sequence[ArrayLike] = ()
) -> Float[Array, "row cluster"]:
    """Return the responsibilities of other rows, with Y and `categories` as `prepare` took them."""
    rows = _other_rows(with_noise(data, config), Y, categories)
    projection = project(rows, state.subspace, state.live.axes)
    return update_memberships(rows, projection, state).responsibilities


@jax.jit
@precise
def log_prob(
    data: Data, state: State, config: Config, Y: ArrayLike, categories: Sequence[ArrayLike] = ()
) -> Float[Array, "row"]:
    """Return each row's log-density in Y's own units, with μ and θ at their posterior means.

    Y and `categories` are as `prepare` took them. Constant columns are left out.

    Examples:
        >>> import jax
        >>> from bfemjax import core
        >>> Y, classes = bfemjax.datasets.make_subspace(n_samples=120, n_features=6)
        >>> data, config = core.prepare(Y), core.Config(noise="correlated")
        >>> state = core.run(data, core.init(data, np.eye(3)[classes], config), config)
        >>> drawn, labels = core.sample(data, state, config, jax.random.key(0), 50)
        >>> core.log_prob(data, state, config, drawn).shape
        (50,)
    """
    rows = _other_rows(with_noise(data, config), Y, categories)
    projection = project(rows, state.subspace, state.live.axes)
    certain = state.posterior._replace(covariances=jnp.zeros_like(state.posterior.covariances))
    coefficients = pack(log_joint_coefficients(state.mixture, certain, state.live, data.n_features))

    def visit(block: Block) -> tuple[None, Array]:
        log_joint = coefficients @ block_features(block, projection)
        if state.categories is not None:
            log_joint += mean_logs(state.categories, data.table.owners) @ block.indicators().T
        return None, jax.nn.logsumexp(log_joint, axis=0)

    _, densities = by_blocks(rows.table, visit, data.total.dtype, projection.width)
    _, log_det = noise_in_subspace(rows, state.subspace, state.live.axes)
    return densities - log_det / 2 - jnp.log(data.scale).sum()


@partial(jax.jit, static_argnames="n")
@precise
def sample(
    data: Data, state: State, config: Config, key: Array, n: int
) -> tuple[Float[Array, "row feature"], Int[Array, "row"]]:
    """Draw `n` rows of numbers from the density of `log_prob`, and return them with their clusters.

    Given the key, the rows are differentiable in the parameters. `n` cannot be traced.
    """
    data = with_noise(data, config)
    mixture = state.mixture
    axes = state.live.axes
    label_key, latent_key, noise_key = jax.random.split(key, 3)
    labels = jax.random.categorical(label_key, jnp.log(mixture.proportions), shape=(n,))

    roots = jax.vmap(cholesky, (0, None))(mixture.covariances, axes)
    normals = jax.random.normal(latent_key, (n, len(axes)), roots.dtype)
    x = state.posterior.means[labels] + (roots[labels] * normals[:, None, :]).sum(2)

    # Conditioning a Gaussian row on its x moves it along SUC⁻¹.
    noise = _draw_noise(data, noise_key, n) * jnp.sqrt(mixture.noise_variances)[labels, None]
    inverse, _ = noise_in_subspace(data, state.subspace, axes)
    rows = noise + (x - noise @ state.subspace) @ inverse @ data.noise_times(state.subspace).T
    return data.center + rows * (data.column_variances > 0) * data.scale, labels


def _draw_noise(data: Data, key: Array, n: int) -> Float[Array, "row feature"]:
    """Draw rows from N(0, S)."""
    scatter = data.scatter
    white_key, shared_key = jax.random.split(key)
    white = jax.random.normal(white_key, (n, len(data.center)), data.total.dtype)
    if data.noise is None:
        return white
    shrinkage = data.noise.shrinkage
    scores = jax.random.normal(shared_key, (n, len(scatter.variances)), white.dtype)
    shared = (scores * safe_sqrt((1 - shrinkage) * scatter.variances)) @ scatter.axes.T
    return shared + white * jnp.sqrt(shrinkage * scatter.mean_variance)


def _other_rows(data: Data, Y: ArrayLike, categories: Sequence[ArrayLike]) -> Data:
    """Return checked rows under the data's centre, scatter and noise."""
    Y = with_a_column(Y)
    if Y.ndim != 2 or Y.shape[1] != len(data.center):
        raise ValueError(f"Y has shape {Y.shape}, but the data has {len(data.center)} columns.")
    indicators = side_by_side(categories, len(Y))[0] if len(categories) else None
    given = 0 if indicators is None else indicators.shape[1]
    if given != (wanted := 0 if data.table.owners is None else len(data.table.owners)):
        raise ValueError(f"categories has {given} levels in all, but the data has {wanted}.")
    # The model leaves out constant columns, whatever other rows hold there.
    Y = jnp.where(data.column_variances > 0, Y, data.center).astype(data.norms.dtype)
    return data.with_rows(Y, indicators)


def separation(data: Data, state: State) -> Float[Array, ""]:
    """Return −log det(shrunk S_W) / 2(1 − ρ) + Σ π log π, less its value at K = 1.

    It is the log-likelihood ratio, in nats a row, of a mixture with one shared full covariance.
    Unlike the bound, it is not raised by one cluster that is nearly constant along some direction.
    """
    between = state.between
    kept = 1 - _SEPARATION_SHRINKAGE
    explained = between.T @ data.scatter.solve(between, _SEPARATION_SHRINKAGE)
    within = jnp.eye(len(explained), dtype=explained.dtype) - kept * explained
    _, log_det = invert(within, state.live.clusters)
    proportions = state.mixture.proportions
    return -log_det / (2 * kept) + (proportions * safe_log(proportions)).sum()


def kurtosis(data: Data, projection: Projection, state: State) -> Float[Array, ""]:
    """Return Mardia's kurtosis within the clusters, over its Gaussian value d(d + 2)."""
    precisions = state.mixture.precisions
    means = state.posterior.means
    pull = (precisions * means[:, None, :]).sum(2)
    constant = (pull * means).sum(1)
    form = pack(Statistics(constant, 0 * constant, -2 * pull, precisions)).astype(data.norms.dtype)

    def visit(block: Block) -> tuple[Array, None]:
        distances = form @ block_features(block, projection)
        return (block.take(state.memberships) * distances * distances).sum(0) @ block.weights, None

    total, _ = by_blocks(data.table, visit, data.total.dtype, projection.width)
    d = state.live.axes.sum()
    return total / data.total / jnp.maximum(d * (d + 2), 1)
