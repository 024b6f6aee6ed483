"""A chain to run, and what comes of it."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from bfemjax.basics.blocks import Floats
from bfemjax.core import Config, Status
from bfemjax.engine.placement import Placed


@dataclass(frozen=True, eq=False)
class Lane:
    """One chain. `partition` is labels, or responsibilities with rows last."""

    table: Placed
    config: Config
    n_clusters: int
    partition: NDArray[Any]


class Outcome(NamedTuple):
    """A finished lane, on the host, without padding, and in the table's own columns.

    `labels` is the partition after the last iteration. The other names are those of `core.State`
    and `core.Criteria`, or else of `Fit`. Without categories, `concentrations` is empty.
    """

    labels: NDArray[np.int16]
    history: Floats
    n_iter: int
    code: int
    subspace: Floats
    proportions: Floats
    latent_means: Floats
    latent_mean_covariances: Floats
    latent_covariances: Floats
    noise_variances: Floats
    prior_mean: Floats
    prior_variance: float
    elbo: float
    icl: float
    bic: float
    aic: float
    n_parameters: int
    separation: float
    kurtosis: float
    sizes: Floats
    collapsed: NDArray[np.bool_]
    fisher_ratios: Floats
    concentrations: Floats

    @property
    def status(self) -> str:
        """How the chain ended, counting a cluster that no row is assigned to as collapsed."""
        return "collapsed" if self.collapsed.any() else Status(self.code).name.lower()

    @property
    def usable(self) -> bool:
        """Whether the chain ever reached a finite state."""
        return bool(self.n_iter >= 0 and np.isfinite(self.icl))

    @property
    def sound(self) -> bool:
        """Whether its criteria can be compared with others'."""
        return self.usable and self.status != "collapsed"

    def completed(self, varies: NDArray[np.bool_]) -> "Outcome":
        """Return the chain with orthonormal axes among the columns that vary.

        A collapsed chain has too few clusters to span all its axes. The others become noise.
        """
        subspace = np.where(varies[:, None], self.subspace, 0)
        whole = np.abs(np.square(subspace).sum(0) - 1) < 1e-3
        if whole.all() or not varies.any():
            return self._replace(subspace=subspace)
        anywhere = np.random.default_rng(0).normal(size=subspace.shape)
        spanning = np.c_[subspace[:, whole], anywhere[:, ~whole]] * varies[:, None]
        subspace[:, ~whole] = np.linalg.qr(spanning)[0][:, whole.sum() :]
        kept = np.outer(whole, whole)
        noise = self.noise_variances[:, None, None] * np.diag(~whole)
        return self._replace(
            subspace=subspace,
            latent_means=self.latent_means * whole,
            latent_mean_covariances=self.latent_mean_covariances * kept,
            latent_covariances=self.latent_covariances * kept + noise,
        )

    def within(self, subspace: Floats) -> "Outcome":
        """Return the chain with its subspace in other columns, oriented as `core` would have it."""
        signs = np.where(subspace.max(0, initial=0) >= -subspace.min(0, initial=0), 1.0, -1.0)
        flips = np.outer(signs, signs)
        return self._replace(
            subspace=subspace * signs,
            latent_means=self.latent_means * signs,
            latent_mean_covariances=self.latent_mean_covariances * flips,
            latent_covariances=self.latent_covariances * flips,
            prior_mean=self.prior_mean * signs,
        )


def outcome(lane: Lane, chain: Any) -> Outcome:
    """Strip the padding from a lane's last state, and undo the table's rotation."""
    state, labels, criteria, trace = chain
    k, d, table = lane.n_clusters, int(state.live.axes.sum()), lane.table
    mixture, posterior = state.mixture, state.posterior
    numbers = {name: value.item() for name, value in criteria._asdict().items() if not value.ndim}
    dirichlets = state.categories.concentrations if table.n_levels else np.zeros((k, 0))
    found = Outcome(
        labels=labels[: table.n_rows].astype(np.int16),
        history=trace[: max(state.n_iter, 0)],
        n_iter=int(state.n_iter),
        code=int(state.status),
        subspace=state.subspace[: table.n_columns, :d],
        proportions=mixture.proportions[:k],
        latent_means=posterior.means[:k, :d],
        latent_mean_covariances=posterior.covariances[:k, :d, :d],
        latent_covariances=mixture.covariances[:k, :d, :d],
        noise_variances=mixture.noise_variances[:k],
        prior_mean=state.prior.mean[:d],
        prior_variance=float(state.prior.variance),
        sizes=criteria.sizes[:k],
        collapsed=criteria.collapsed[:k],
        fisher_ratios=criteria.fisher_ratios[:d],
        concentrations=dirichlets[:k, : table.n_levels],
        **numbers,
    )
    return found if table.basis is None else found.within(table.basis @ found.subspace)
