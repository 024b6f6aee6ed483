"""The algorithm: `init`, `step` with its three stages, the stopping rule and the loops."""

from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

import chex
import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float

from bfemjax.core import categories
from bfemjax.core.config import STOPPING_RULES, Config, is_valid
from bfemjax.core.data import Data, check_known_labels, shrinkage_of, with_noise
from bfemjax.core.f_steps import likelihood_step, odv_step, sparse_step, svd_step, trace_ratio_step
from bfemjax.core.linalg import divide, invert, precise, safe_log
from bfemjax.core.maximization import empirical_bayes, maximize, refresh
from bfemjax.core.rows import Block, by_blocks
from bfemjax.core.state import Live, Mixture, Posterior, Prior, Progress, State, Statistics, Status
from bfemjax.core.statistics import between_factor, latent_scatters, project
from bfemjax.core.variational import bound, update_memberships, update_posterior

Tree = TypeVar("Tree")

BUILT_IN_STEPS = {
    "svd": svd_step,
    "odv": odv_step,
    "trace_ratio": trace_ratio_step,
    "sparse": sparse_step,
    "likelihood": likelihood_step,
}
F_STEPS = dict(BUILT_IN_STEPS)
"""The F-steps by name. You may add your own."""

# The paper's λ⁰, as a multiple of the data's total variance.
_VAGUE_PRIOR = 1e3


def init(data: Data, responsibilities: ArrayLike, config: Config) -> State:
    """Start a chain from an n × K partition, hard or soft. Columns of zeros are padding."""
    check_known_labels(data, jnp.shape(responsibilities)[-1])
    return _init(data, responsibilities, config)


@jax.jit
@precise
def _init(data: Data, responsibilities: ArrayLike, config: Config) -> State:
    memberships = jnp.asarray(responsibilities, data.norms.dtype).T
    chex.assert_shape(memberships, (None, len(data.norms)))
    data = with_noise(data, config)
    return initialized(data, unstarted(data, memberships, None, config), config)


def initialized(data: Data, state: State, config: Config) -> State:
    """Give a chain that holds only a partition its first parameters, by an F-step."""
    return _finish(data, state, fisher_step(data, state, config), config)


@jax.jit
@precise
def step(data: Data, state: State, config: Config) -> State:
    """Run one iteration: the three stages in turn, or `config.update`, and then the stopping rule.

    It starts from `state.memberships`, which belong to the rows that the chain last saw. It cannot
    tell other rows of the same number from those, so call `restart` first when the rows change.
    """
    data = with_noise(data, config)
    return _finish(data, state, iterate(data, state, config), config)


def iterate(data: Data, state: State, config: Config) -> State:
    """Run one iteration without its stopping rule."""
    if config.update is not None:
        return config.update(data, state, replace(config, update=None))
    projected = fisher_step(data, state, config)
    expected = variational_step(data, projected, config)
    maximized = maximization_step(data, expected, config)
    # A chain that holds only a partition stops at the F-step, as in `init`. So the queue needs
    # no second copy of that step to start its chains.
    return choose(state.n_iter < 0, projected, maximized)


@jax.jit
def run(data: Data, state: State, config: Config) -> State:
    """Iterate until the chain converges, collapses or reaches `config.max_iter`.

    A chain that has already stopped comes back untouched, even with other data or options.
    `restart` sets it running again.
    """
    data = with_noise(data, config)

    def is_running(state: State) -> Array:
        return state.status == Status.RUNNING

    return lax.while_loop(is_running, lambda state: step(data, state, config), state)


@partial(jax.jit, static_argnames="n_steps")
def unroll(data: Data, state: State, config: Config, n_steps: int) -> State:
    """Run exactly `n_steps` iterations. Reverse mode stores one state for each."""
    data = with_noise(data, config)

    @partial(jax.checkpoint, prevent_cse=False)
    def body(state: State, _: None) -> tuple[State, None]:
        return step(data, state, config), None

    return lax.scan(body, state, length=n_steps)[0]


@jax.jit
@precise
def restart(data: Data, state: State, config: Config) -> State:
    """Return a running chain on these rows, from another chain's parameters.

    The rows get their memberships under those parameters, and the iterations count from zero.
    Each table is centred on its own mean, so batches should be random samples of one population.
    """
    _check_columns(data, state)
    data = with_noise(data, config)
    state = with_fixed_prior(state, config)
    state = update_memberships(data, project(data, state.subspace, state.live.axes), state)
    state = state._replace(
        between=between_factor(data, state.memberships),
        progress=jax.tree.map(jnp.zeros_like, state.progress),
        n_iter=jnp.int32(-1),
    )
    return _finish(data, state, state, config)


def _check_columns(data: Data, state: State) -> None:
    """Refuse rows whose columns are not those that a chain was fitted on."""
    levels = 0 if data.table.owners is None else len(data.table.owners)
    fitted_levels = 0 if state.categories is None else state.categories.counts.shape[1]
    if (len(data.center), levels) != (len(state.subspace), fitted_levels):
        raise ValueError(
            f"The data has {len(data.center)} columns and {levels} levels of categories, but the "
            f"chain was fitted on {len(state.subspace)} and {fitted_levels}."
        )


@jax.jit
@precise
def fisher_step(data: Data, state: State, config: Config) -> State:
    """Run the F-step: choose U from `state.memberships`, and refit π, Σ, β and q(μ) in it.

    All of that is computed afresh from the memberships, so change those just before this stage.
    """
    chex.assert_shape(state.memberships, (None, len(data.norms)))
    data = with_noise(data, config)
    config = resolve(config, data)
    state = state._replace(between=between_factor(data, state.memberships))
    subspace = f_step_function(config.f_step)(data, state, config)
    chex.assert_equal_shape([subspace, state.subspace])
    return refresh(data, state, config, subspace.astype(state.subspace.dtype))


@jax.jit
@precise
def variational_step(data: Data, state: State, config: Config) -> State:
    """Run the VE-step: update τ and then q(μ), up to `config.ve_max_iter` times."""
    data = with_noise(data, config)
    # The F-step has made the same projection. Inside one program, XLA forms the product YU once.
    projection = project(data, state.subspace, state.live.axes)

    def cycle(state: State) -> State:
        return update_posterior(update_memberships(data, projection, state), config)

    if config.ve_max_iter == 1:
        return cycle(state)

    def measured(carry: tuple[State, Array]) -> tuple[State, Array]:
        state = cycle(carry[0])
        elbo = bound(data, state, config)
        return state._replace(elbo=elbo), jnp.abs(elbo - carry[0].elbo) < config.ve_tol * data.total

    def unless_settled(_: Array, carry: tuple[State, Array]) -> tuple[State, Array]:
        return lax.cond(carry[1], lambda same: same, measured, carry)

    # A loop of fixed length with a branch, because reverse mode cannot cross a while loop.
    start = state._replace(elbo=bound(data, state, config)), jnp.array(False)
    return lax.fori_loop(0, config.ve_max_iter, unless_settled, start)[0]


@jax.jit
@precise
def maximization_step(data: Data, state: State, config: Config) -> State:
    """Run the M-step for π, Σ and β, and empirical Bayes for ν and λ.

    It reads the sums over rows that the stage before it left, and not `state.memberships`.
    """
    data = with_noise(data, config)
    maximized = empirical_bayes(data, maximize(data, state, config), config)
    # Fisher-EM's M-step is the refit in the F-step, so its iteration ends at the E-step.
    return choose(config.bayesian, maximized, state)


def _finish(data: Data, old: State, new: State, config: Config) -> State:
    """Record the bound and the status. A chain that fails keeps its last finite state."""
    new = check(data, old, new._replace(elbo=bound(data, new, config)), config)
    was_refused = (old.n_iter < 0) & (old.status == Status.COLLAPSED)
    is_sound = jnp.isfinite(new.elbo) & is_valid(config) & ~was_refused
    return choose(is_sound, new, old._replace(status=jnp.int32(Status.COLLAPSED)))


def unstarted(
    data: Data,
    memberships: Float[Array, "cluster row"],
    clusters: Bool[Array, "cluster"] | None,
    config: Config,
) -> State:
    """Return a chain that holds only a partition. `clusters` defaults to the non-empty ones."""
    size = len(memberships)
    dtype = data.total.dtype
    if data.table.known is not None:
        known = data.table.known
        memberships = jnp.where(known < 0, memberships, known == jnp.arange(size)[:, None])

    def visit(block: Block) -> tuple[tuple[Array, Array, Array | None], None]:
        part = block.take(memberships)
        entropy = -(part * safe_log(part)).sum(0) @ block.weights
        return (part @ block.weights, entropy, categories.count_levels(block, part)), None

    (counts, entropy, at_levels), _ = by_blocks(data.table, visit, dtype, size)
    clusters = counts > 0 if clusters is None else clusters
    has_stray_labels = _count_stray_labels(data, clusters) > 0
    d = latent_size(size, len(data.scatter.variances), config)
    wanted = d if config.latent_dim and exceeds_fisher(config) else clusters.sum() - 1
    axes = jnp.arange(d) < jnp.minimum(wanted, data.max_dim)

    def zeros(*shape: int) -> Array:
        return jnp.zeros(shape, dtype)

    vector = zeros(size)
    matrix = zeros(size, d)
    stack = zeros(size, d, d)
    spread = jnp.maximum(data.column_variances.sum(), data.scatter.mean_variance)
    state = State(
        memberships=memberships,
        entropy=entropy,
        between=zeros(len(data.center), size),
        subspace=zeros(len(data.center), d),
        statistics=Statistics(vector, vector, matrix, stack),
        mixture=Mixture(vector, stack, vector + 1, stack, vector),
        posterior=Posterior(matrix, stack, vector),
        prior=Prior(zeros(d), (_VAGUE_PRIOR * spread).astype(dtype)),
        live=Live(clusters, axes),
        floored=jnp.zeros(size, bool),
        elbo=zeros() - jnp.inf,
        progress=Progress(zeros(), zeros(), zeros()),
        n_iter=jnp.int32(-1),
        status=jnp.where(has_stray_labels, Status.COLLAPSED, Status.RUNNING).astype(jnp.int32),
        categories=None if at_levels is None else categories.updated(at_levels),
    )
    return with_fixed_prior(state, config)


def _count_stray_labels(data: Data, clusters: Bool[Array, "cluster"]) -> Array:
    """Count the rows whose known label names no cluster of the chain."""
    known = data.table.known
    if known is None:
        return jnp.int32(0)
    is_named = ((known == jnp.arange(len(clusters))[:, None]) & clusters[:, None]).any(0)
    count = ((known >= 0) & ~is_named & (data.table.weights > 0)).sum()
    return lax.psum(count, data.table.axis_name) if data.table.axis_name else count


def with_fixed_prior(state: State, config: Config) -> State:
    """Put in whichever of ν and λ the user has fixed. A step only carries them along."""
    mean, variance = state.prior
    if config.prior_mean is not None:
        mean = jnp.where(state.live.axes, config.prior_mean, 0).astype(mean.dtype)
    if config.prior_variance is not None:
        variance = jnp.asarray(config.prior_variance, variance.dtype)
    return state._replace(prior=Prior(mean, variance))


def latent_size(n_clusters: int, rank: int, config: Config) -> int:
    """Return the number of latent axes to allocate: at least one, though K = 1 uses none."""
    wanted = config.latent_dim or n_clusters - 1
    if wanted >= n_clusters and not exceeds_fisher(config):
        raise ValueError(
            f"latent_dim={wanted} is above K − 1 = {n_clusters - 1}, the limit of a Fisher step. "
            'Lower it, or use f_step="likelihood".'
        )
    return max(min(wanted, rank), 1)


def exceeds_fisher(config: Config) -> bool:
    """Tell whether the F-step may return more than K − 1 axes."""
    return config.f_step == "likelihood" or callable(config.f_step)


def f_step_function(f_step: Any) -> Any:
    """Return the F-step with the given name, or the user's own function."""
    if callable(f_step):
        return f_step
    if not isinstance(f_step, str) or f_step not in F_STEPS:
        raise ValueError(f"Unknown f_step {f_step!r}. Use {', '.join(F_STEPS)} or a function.")
    return F_STEPS[f_step]


def choose(condition: ArrayLike, yes: Tree, no: Tree) -> Tree:
    """Pick one of two pytrees by a traced condition."""
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), yes, no)


def resolve(config: Config, data: Data) -> Config:
    """Fill in the default shrinkage, and keep float64 options from widening a float32 chain."""
    sparsity = jnp.asarray(config.sparsity, data.total.dtype)
    return replace(config, shrinkage=shrinkage_of(data, config), sparsity=sparsity)


def fisher_criterion(data: Data, state: State) -> Float[Array, ""]:
    """Return tr[(UᵀS_T U)⁻¹ UᵀS_B U]."""
    between, total = latent_scatters(state.statistics)
    ridge = data.scatter.negligible * jnp.eye(len(total), dtype=total.dtype)
    return (invert(total + ridge, state.live.axes)[0] * between).sum()


def is_collapsed(data: Data, state: State) -> Bool[Array, "cluster"]:
    """Tell which clusters have emptied, or have a variance at the floor."""
    return state.floored | (state.live.clusters & (state.statistics.counts < data.lightest / 2))


def check(data: Data, old: State, new: State, config: Config) -> State:
    """Give `new`, one iteration after `old`, its iteration count and status."""
    frozen, before = lax.stop_gradient((new, old))
    n_iter = old.n_iter + 1
    increase = jnp.where(n_iter > 0, frozen.elbo - before.elbo, 0)
    # Aitken's estimate of the final bound is J + remaining.
    slowing = before.progress.increase - increase
    remaining = divide(increase**2, slowing, (slowing != 0) & (n_iter > 1))
    # The estimate also stands still while the bound speeds away from a saddle.
    contracting = jnp.abs(increase) <= jnp.abs(before.progress.increase)
    by_aitken = config.stop == STOPPING_RULES.index("aitken")
    fisher = lax.cond(
        by_aitken,
        lambda: jnp.zeros_like(increase),
        lambda: fisher_criterion(lax.stop_gradient(data), frozen),
    )

    aitken_change = jnp.abs(increase + remaining - before.progress.remaining) / data.total
    fisher_change = divide(jnp.abs(fisher - before.progress.fisher), fisher, fisher > 0)
    converged = jnp.where(
        by_aitken,
        (n_iter > 2) & contracting & (aitken_change < config.tol),
        (n_iter > 0) & (fisher_change < config.tol),
    )
    reason = jnp.where(converged, int(Status.CONVERGED), int(Status.MAX_ITER))
    reason = jnp.where(is_collapsed(data, new).any(), int(Status.COLLAPSED), reason)
    status = jnp.where(converged | (n_iter >= config.max_iter), reason, int(Status.RUNNING))
    return new._replace(
        progress=Progress(increase, remaining, fisher),
        n_iter=n_iter,
        status=status.astype(jnp.int32),
    )
