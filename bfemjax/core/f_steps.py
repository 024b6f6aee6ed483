"""The F-steps: four that maximise a form of Fisher's criterion, and one that raises the bound.

Each takes `(data, state, config)`, reads S_B = HHᵀ from `state.between`, and returns
orthonormal columns in the shape of `state.subspace`. Padded columns may hold anything finite.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from bfemjax.core.config import Config
from bfemjax.core.data import Data
from bfemjax.core.linalg import divide, eigh, left_singular, orthonormalize, safe_sqrt
from bfemjax.core.maximization import refresh
from bfemjax.core.state import State
from bfemjax.core.statistics import accumulate, project
from bfemjax.core.variational import bound

Subspace = Float[Array, "feature latent"]

_NEWTON_STEPS = 50
_ADMM_STEPS = 60

# How far each trial rotates the subspace, roughly in radians.
_ANGLES = 4.0 ** -np.arange(7)


def svd_step(data: Data, state: State, config: Config) -> Subspace:
    """Return the leading left singular vectors of S_T⁻¹ S_B."""
    directions = data.scatter.solve(state.between, config.shrinkage)
    return left_singular(directions, state.between)[0][:, : state.subspace.shape[1]]


def odv_step(data: Data, state: State, config: Config) -> Subspace:
    """Return orthonormal discriminant vectors: each the best one orthogonal to those before.

    With P the inverse of S_T on the complement of the axes so far, the next axis is P H a,
    where a leads the K × K matrix HᵀPH. Each new axis takes one rank off P.
    """
    between = state.between

    def add_axis(carry: tuple[Array, Array], index: Array) -> tuple[tuple[Array, Array], Array]:
        directions, removed = carry
        axis = directions @ eigh(between.T @ directions)[1][:, 0]
        length = safe_sqrt(axis @ axis)
        axis = divide(axis, length, (length > 0) & state.live.axes[index])
        image = data.scatter.solve(axis[:, None], config.shrinkage)[:, 0]
        image -= removed @ (removed.T @ axis)
        root = safe_sqrt(image @ axis)
        image = divide(image, root, root > 0)
        directions -= jnp.outer(image, image @ between)
        return (directions, removed.at[:, index].set(image)), axis

    start = data.scatter.solve(between, config.shrinkage), jnp.zeros_like(state.subspace)
    _, axes = lax.scan(add_axis, start, jnp.arange(state.subspace.shape[1]))
    return orthonormalize(axes.T)


def trace_ratio_step(data: Data, state: State, config: Config) -> Subspace:
    """Maximise tr(UᵀS_B U) / tr(UᵀS_W U) within the span of the data.

    The same U maximises r = tr(UᵀS_B U) / tr(UᵀS_T U). Newton's method on r takes the leading
    eigenvectors of S_B − r S_T, and r rises at every step from that of the SVD step.
    """
    span = data.scatter.axes
    real = data.scatter.variances > 0
    factor = span.T @ state.between
    between = factor @ factor.T
    total = span.T @ data.scatter.times(span, config.shrinkage)
    total += jnp.diag(jnp.where(real, 0, 2 * data.scatter.variances[0]))

    def ratio(basis: Array, between: Array, total: Array) -> Array:
        basis = basis * state.live.axes
        spread = (basis * (total @ basis)).sum()
        return divide((basis * (between @ basis)).sum(), spread, spread > 0)

    def leading(quotient: Array, between: Array, total: Array) -> Array:
        return eigh(between - quotient * total)[1][:, : state.subspace.shape[1]]

    fixed = lax.stop_gradient((between, total))

    def improve(carry: tuple) -> tuple:
        basis, quotient, _, count = carry
        basis = leading(quotient, *fixed)
        return basis, ratio(basis, *fixed), quotient, count + 1

    def rising(carry: tuple) -> Array:
        _, quotient, previous, count = carry
        # Convergence is quadratic, so the step after an increase of √ε is exact.
        return (quotient - previous > jnp.finfo(quotient.dtype).eps ** 0.5) & (
            count < _NEWTON_STEPS
        )

    basis = lax.stop_gradient(span.T @ svd_step(data, state, config))
    quotient = ratio(basis, *fixed)
    basis, *_ = lax.while_loop(rising, improve, (basis, quotient, quotient - 1, 0))
    # r is stationary in U, so this last step alone carries the whole derivative.
    return span @ leading(ratio(basis, between, total), between, total)


def sparse_step(data: Data, state: State, config: Config) -> Subspace:
    """Run the SVD step with S_T⁻¹H replaced by a regression that drops whole variables.

    B minimises ½ tr(BᵀS_T B) − tr(BᵀH) + Σ_j γ_j ‖B_j‖, where the shrinkage of S_T is the ridge
    and γ_j is variable j's standard deviation times a penalty. `sparsity` is that penalty as a
    share of the least one that drops every variable.
    """
    between = state.between
    scatter = data.scatter
    shrinkage = config.shrinkage
    deviations = safe_sqrt(data.column_variances)[:, None]
    strengths = divide(_row_norms(between), deviations, deviations > 0)
    # ADMM, with a step that makes S_T + κI another shrunk S_T.
    kappa = scatter.mean_variance
    thresholds = config.sparsity * strengths.max() * deviations / kappa

    def split(target: Array) -> Array:
        norms = _row_norms(target)
        return target * divide(norms - thresholds, norms, norms > thresholds)

    def iterate(_: int, target: Array) -> Array:
        kept = split(target)
        smooth = scatter.solve(between + kappa * (2 * kept - target), (1 + shrinkage) / 2) / 2
        return target + 1.6 * (smooth - kept)

    dense = scatter.solve(between, shrinkage)
    target = lax.fori_loop(0, _ADMM_STEPS, iterate, dense)
    coefficients = split(target)

    # d orthonormal axes need d variables, so the d strongest never drop out altogether.
    closeness = divide(_row_norms(target), deviations, deviations > 0)[:, 0]
    needed = (jnp.argsort(jnp.argsort(-closeness)) < state.live.axes.sum())[:, None]
    kept = coefficients.any(1, keepdims=True)
    coefficients = jnp.where(needed & ~kept, 1e-3 * target, coefficients)
    vectors = left_singular(coefficients, between)[0][:, : state.subspace.shape[1]]
    return jnp.where(kept | needed, vectors, 0)


def _row_norms(matrix: Array) -> Array:
    return safe_sqrt((matrix**2).sum(1, keepdims=True))


def principal_step(data: Data, state: State, config: Config) -> Subspace:
    """Return the leading principal axes, whatever the clusters."""
    return data.scatter.axes[:, : state.subspace.shape[1]]


def likelihood_step(data: Data, state: State, config: Config) -> Subspace:
    """Return the best, by the bound, of the current subspace and several trials.

    The trials are the principal axes, Fisher's axes, and rotations of several sizes along the
    bound's gradient, as it is and multiplied by S_T⁻¹. Each is judged after the refit that follows
    every F-step. The current subspace is among them, so the bound cannot fall.
    """
    current = state.subspace
    axes = state.live.axes

    def at_fixed_parameters(subspace: Array) -> Array:
        statistics = accumulate(data, project(data, subspace, axes), state.memberships)
        return bound(data, state._replace(subspace=subspace, statistics=statistics), config)

    def tangent(direction: Array) -> Array:
        overlap = current.T @ direction
        direction = (direction - current @ (overlap + overlap.T) / 2) * axes
        length = safe_sqrt((direction**2).sum())
        return divide(direction, length, length > 0)

    gradient = jax.grad(at_fixed_parameters)(current)
    if data.table.axis_name:
        gradient = lax.psum(gradient, data.table.axis_name)
    euclidean = tangent(gradient)
    whitened = tangent(data.scatter.solve(euclidean, config.shrinkage))
    angles = _ANGLES.astype(current.dtype)[:, None, None]
    principal = principal_step(data, state, config)
    started = state.n_iter >= 0
    base = jnp.where(started, current, principal)
    trials = jnp.concatenate(
        [
            jnp.stack([base, principal, _fisher_then_principal(data, state, config)]),
            base + angles * jnp.where(started, euclidean, 0),
            base + angles * jnp.where(started, whitened, 0),
        ]
    )

    def value(trial: Array) -> Array:
        fixed_data, fixed_state, fixed_config = lax.stop_gradient((data, state, config))
        moved = refresh(fixed_data, fixed_state, fixed_config, orthonormalize(trial * axes))
        return bound(fixed_data, moved, fixed_config)

    values = lax.map(value, lax.stop_gradient(trials))
    return orthonormalize(trials[jnp.nan_to_num(values, nan=-jnp.inf).argmax()] * axes)


def _fisher_then_principal(data: Data, state: State, config: Config) -> Subspace:
    """Return Fisher's K − 1 axes followed by principal axes, for d above K − 1."""
    latent_dim = state.subspace.shape[1]
    fisher = svd_step(data, state, config)
    fisher = jnp.pad(fisher, ((0, 0), (0, latent_dim - fisher.shape[1])))
    extra = jnp.arange(latent_dim) - (state.live.clusters.sum() - 1)
    return jnp.where(extra < 0, fisher, data.scatter.axes[:, jnp.maximum(extra, 0)])
