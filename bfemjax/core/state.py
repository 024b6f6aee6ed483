"""The immutable state of one chain."""

from enum import IntEnum
from typing import NamedTuple

from jaxtyping import Array, Bool, Float, Int


class Status(IntEnum):
    """Why a chain stopped: `RUNNING` (it has not), `CONVERGED`, `MAX_ITER` or `COLLAPSED`."""

    RUNNING = 0
    CONVERGED = 1
    MAX_ITER = 2
    COLLAPSED = 3


class Statistics(NamedTuple):
    """Sums over rows of τ times 1, the residual, x and xxᵀ, where x = Uᵀy."""

    counts: Float[Array, "cluster"]
    residuals: Float[Array, "cluster"]
    sums: Float[Array, "cluster latent"]
    squares: Float[Array, "cluster latent latent"]


class Mixture(NamedTuple):
    """π, Σ and β, with the inverse and log-determinant of Σ."""

    proportions: Float[Array, "cluster"]
    covariances: Float[Array, "cluster latent latent"]
    noise_variances: Float[Array, "cluster"]
    precisions: Float[Array, "cluster latent latent"]
    log_dets: Float[Array, "cluster"]


class Posterior(NamedTuple):
    """q(μ): the Gaussian posterior of each cluster's latent mean.

    It takes U and the table's centre as known, so intervals from it are far too narrow.
    """

    means: Float[Array, "cluster latent"]
    covariances: Float[Array, "cluster latent latent"]
    log_dets: Float[Array, "cluster"]


class Prior(NamedTuple):
    """ν and λ."""

    mean: Float[Array, "latent"]
    variance: Float[Array, ""]


class Categories(NamedTuple):
    """The sums of τ at each level of the category columns, and the Dirichlet parameters of q(θ)."""

    counts: Float[Array, "cluster level"]
    concentrations: Float[Array, "cluster level"]


class Live(NamedTuple):
    """Which clusters and latent axes are real. The others are padding, and hold zeros."""

    clusters: Bool[Array, "cluster"]
    axes: Bool[Array, "latent"]


class Progress(NamedTuple):
    """What the stopping rules remember of the last iteration."""

    increase: Float[Array, ""]
    remaining: Float[Array, ""]
    fisher: Float[Array, ""]


class State(NamedTuple):
    """One chain.

    Its public fields are `elbo`, `memberships`, `responsibilities`, `subspace`, `between`,
    `n_iter`, `status`, `mixture` (`proportions`, `covariances`, `noise_variances`), `posterior`
    (`means`, `covariances`), `prior` (`mean`, `variance`) and, if the data has any, `categories`
    (`concentrations`, with the levels of all columns side by side).

    `memberships` is τ with rows last, the faster layout. `between` is H, with S_B = HHᵀ, as the
    latest F-step saw it. `floored` marks clusters whose variance is held up by the floor.
    `n_iter` is −1 until the chain has been initialised.
    """

    memberships: Float[Array, "cluster row"]
    entropy: Float[Array, ""]
    between: Float[Array, "feature cluster"]
    subspace: Float[Array, "feature latent"]
    statistics: Statistics
    mixture: Mixture
    posterior: Posterior
    prior: Prior
    live: Live
    floored: Bool[Array, "cluster"]
    elbo: Float[Array, ""]
    progress: Progress
    n_iter: Int[Array, ""]
    status: Int[Array, ""]
    categories: Categories | None = None

    @property
    def responsibilities(self) -> Float[Array, "row cluster"]:
        """τ, a row for each observation."""
        return self.memberships.mT
