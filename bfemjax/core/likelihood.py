"""The F-step that raises the bound itself."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from bfemjax.core.config import Config
from bfemjax.core.data import Data
from bfemjax.core.fisher import Subspace, svd_step
from bfemjax.core.linalg import divide, orthonormalize, safe_sqrt
from bfemjax.core.maximization import refresh
from bfemjax.core.state import State
from bfemjax.core.statistics import accumulate, project
from bfemjax.core.variational import bound

# How far each trial turns the subspace, roughly in radians.
_ANGLES = 4.0 ** -np.arange(7)


def principal_step(data: Data, state: State, config: Config) -> Subspace:
    """Return the leading principal axes, whatever the clusters."""
    return data.scatter.axes[:, : state.subspace.shape[1]]


def likelihood_step(data: Data, state: State, config: Config) -> Subspace:
    """Return the best, by the bound, of the current subspace and several trials.

    The trials are the principal axes, Fisher's axes, and turns of several sizes along the
    bound's gradient, plain and multiplied by S_T⁻¹. Each is judged after the refit that follows
    every F-step. The current subspace is among them, so the bound cannot fall.
    """
    current, axes = state.subspace, state.live.axes

    def at_fixed_parameters(subspace: Array) -> Array:
        statistics = accumulate(data, project(data, subspace), state.memberships)
        return bound(data, state._replace(statistics=statistics), config)

    def tangent(direction: Array) -> Array:
        overlap = current.T @ direction
        direction = (direction - current @ (overlap + overlap.T) / 2) * axes
        length = safe_sqrt((direction**2).sum())
        return divide(direction, length, length > 0)

    gradient = jax.grad(at_fixed_parameters)(current)
    if data.table.axis_name:
        gradient = lax.psum(gradient, data.table.axis_name)
    plain = tangent(gradient)
    whitened = tangent(data.scatter.solve(plain, config.shrinkage))
    angles = _ANGLES.astype(current.dtype)[:, None, None]
    principal = principal_step(data, state, config)
    started = state.n_iter >= 0
    base = jnp.where(started, current, principal)
    trials = jnp.concatenate(
        [
            jnp.stack([base, principal, _fisher_then_principal(data, state, config)]),
            base + angles * jnp.where(started, plain, 0),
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
