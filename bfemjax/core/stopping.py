"""When a chain stops, and why."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from bfemjax.core.config import STOPPING_RULES, Config
from bfemjax.core.data import Data
from bfemjax.core.linalg import divide, invert
from bfemjax.core.state import Progress, State, Status
from bfemjax.core.statistics import latent_scatters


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
    gain = jnp.where(n_iter > 0, frozen.elbo - before.elbo, 0)
    # Aitken's estimate of the final bound is J + remaining.
    slowing = before.progress.gain - gain
    remaining = divide(gain**2, slowing, (slowing != 0) & (n_iter > 1))
    # The estimate also stands still while the bound speeds away from a saddle.
    contracting = jnp.abs(gain) <= jnp.abs(before.progress.gain)
    fisher = fisher_criterion(lax.stop_gradient(data), frozen)

    aitken_change = jnp.abs(gain + remaining - before.progress.remaining) / data.total
    fisher_change = divide(jnp.abs(fisher - before.progress.fisher), fisher, fisher > 0)
    converged = jnp.where(
        config.stop == STOPPING_RULES.index("aitken"),
        (n_iter > 2) & contracting & (aitken_change < config.tol),
        (n_iter > 0) & (fisher_change < config.tol),
    )
    reason = jnp.where(converged, int(Status.CONVERGED), int(Status.MAX_ITER))
    reason = jnp.where(is_collapsed(data, new).any(), int(Status.COLLAPSED), reason)
    status = jnp.where(converged | (n_iter >= config.max_iter), reason, int(Status.RUNNING))
    return new._replace(
        progress=Progress(gain, remaining, fisher), n_iter=n_iter, status=status.astype(jnp.int32)
    )
