"""F-steps that maximise a form of Fisher's criterion.

Each takes `(data, state, config)`, reads S_B = HHᵀ from `state.between`, and returns
orthonormal columns in the shape of `state.subspace`. Padded columns may hold anything finite.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from bfemjax.core.config import Config
from bfemjax.core.data import Data
from bfemjax.core.linalg import divide, eigh, left_singular, orthonormalize, safe_sqrt
from bfemjax.core.state import State

Subspace = Float[Array, "feature latent"]

_NEWTON_STEPS = 50
_ADMM_STEPS = 60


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
    eigenvectors of S_B − r S_T, and r rises at every turn from that of the SVD step.
    """
    span, real = data.scatter.axes, data.scatter.variances > 0
    factor = span.T @ state.between
    between = factor @ factor.T
    total = span.T @ data.scatter.times(span, config.shrinkage)
    total += jnp.diag(jnp.where(real, 0, 2 * data.scatter.variances[0]))

    def ratio(basis: Array, between: Array, total: Array) -> Array:
        basis = basis * state.live.axes
        spread = (basis * (total @ basis)).sum()
        return divide((basis * (between @ basis)).sum(), spread, spread > 0)

    def leading(level: Array, between: Array, total: Array) -> Array:
        return eigh(between - level * total)[1][:, : state.subspace.shape[1]]

    fixed = lax.stop_gradient((between, total))

    def improve(carry: tuple) -> tuple:
        basis, level, _, count = carry
        basis = leading(level, *fixed)
        return basis, ratio(basis, *fixed), level, count + 1

    def rising(carry: tuple) -> Array:
        _, level, previous, count = carry
        # Convergence is quadratic, so the turn after a gain of √ε is exact.
        return (level - previous > jnp.finfo(level.dtype).eps ** 0.5) & (count < _NEWTON_STEPS)

    basis = lax.stop_gradient(span.T @ svd_step(data, state, config))
    level = ratio(basis, *fixed)
    basis, *_ = lax.while_loop(rising, improve, (basis, level, level - 1, 0))
    # r is stationary in U, so this last turn alone carries the whole derivative.
    return span @ leading(ratio(basis, between, total), between, total)


def sparse_step(data: Data, state: State, config: Config) -> Subspace:
    """Run the SVD step with S_T⁻¹H replaced by a regression that drops whole variables.

    B minimises ½ tr(BᵀS_T B) − tr(BᵀH) + Σ_j γ_j ‖B_j‖, where the shrinkage of S_T is the ridge
    and γ_j is variable j's standard deviation times a penalty. `sparsity` is that penalty as a
    share of the least one that drops every variable.
    """
    between, scatter, shrinkage = state.between, data.scatter, config.shrinkage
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
