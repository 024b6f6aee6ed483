"""What `fit` and `select` return."""

from dataclasses import dataclass, fields

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Fit:
    """A fitted model of (Y − `center`) / `scale`. Its arrays are read-only.

    Clusters are numbered by decreasing size, unless `known_labels` numbered them, and axes by
    decreasing Fisher ratio. Criteria are on the paper's scale: higher is better.

    Attributes:
        labels: (n,) Each row's most probable cluster.
        responsibilities: (n, K) τ, each row's probability for each cluster.
        center: (p,) The column means.
        scale: (p,) The columns' standard deviations with `scale=True`, and otherwise ones.
        constant: (p,) Which columns were constant. The model leaves them out.
        feature_names: The column names, if Y had any.
        subspace: (p, d) U, with orthonormal columns.
        fisher_ratios: (d,) The share of each axis's variance that lies between clusters.
        proportions: (K,) π.
        latent_means: (K, d) The mean of q(μ).
        latent_mean_covariances: (K, d, d) The covariance of q(μ); zeros for Fisher-EM.
        latent_covariances: (K, d, d) Σ.
        noise_variances: (K,) β.
        prior_mean: (d,) ν.
        prior_variance: λ.
        elbo: The variational bound at exactly these fields.
        elbo_history: (n_iter,) The bound after each iteration.
        icl, bic, aic, n_parameters: The criteria, and the count in their penalties.
        model, f_step, sparsity, bayesian: What was fitted.
        n_iter, status: How the chain ended: "converged", "max_iter" or "collapsed".
        collapsed: (K,) Which clusters emptied or lost their variance.
        starts: A record for each start: its name, status, n_iter, elbo, icl, separation,
            kurtosis, and whether it was chosen.
    """

    labels: NDArray[np.int64]
    responsibilities: Floats
    center: Floats
    scale: Floats
    constant: NDArray[np.bool_]
    feature_names: tuple[str, ...] | None
    subspace: Floats
    fisher_ratios: Floats
    proportions: Floats
    latent_means: Floats
    latent_mean_covariances: Floats
    latent_covariances: Floats
    noise_variances: Floats
    prior_mean: Floats
    prior_variance: float
    elbo: float
    elbo_history: Floats
    icl: float
    bic: float
    aic: float
    n_parameters: int
    model: str
    f_step: str
    sparsity: float
    bayesian: bool
    n_iter: int
    status: str
    collapsed: NDArray[np.bool_]
    starts: np.recarray

    def __post_init__(self) -> None:
        for field in fields(self):
            value = getattr(self, field.name)
            if isinstance(value, np.ndarray):
                view = value.view()
                view.flags.writeable = False
                object.__setattr__(self, field.name, view)

    @property
    def n_clusters(self) -> int:
        """K."""
        return len(self.proportions)

    @property
    def latent_dim(self) -> int:
        """d."""
        return int(self.subspace.shape[1])

    @property
    def kept_features(self) -> tuple[str, ...] | tuple[int, ...]:
        """The columns that the subspace loads on: their names, or else their positions."""
        kept = tuple(int(j) for j in np.flatnonzero(self.subspace.any(1)))
        return kept if self.feature_names is None else tuple(self.feature_names[j] for j in kept)

    def __repr__(self) -> str:
        sizes = np.bincount(self.labels, minlength=self.n_clusters)
        lines = [
            f"{'Bayesian ' if self.bayesian else ''}Fisher-EM: K = {self.n_clusters}, "
            f"model {self.model}, {self.f_step} step, d = {self.latent_dim}",
            f"  data      {len(self.labels):,} rows, {len(self.center):,} columns",
            f"  sizes     {', '.join(map(str, sizes))}",
            f"  criteria  ICL {self.icl:.2f}, BIC {self.bic:.2f}, bound {self.elbo:.2f}",
            f"  status    {self.status} after {self.n_iter} iterations",
        ]
        if self.f_step == "sparse":
            kept = [str(name) for name in self.kept_features]
            names = ", ".join(kept[:12] + ["…"] * (len(kept) > 12))
            lines.append(f"  kept      {len(kept)} columns at sparsity {self.sparsity:g}: {names}")
        return "\n".join(lines)


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Selection:
    """The result of `select`.

    Attributes:
        best: The fit with the highest criterion, among those that did not collapse. DB stands
            for AjB, and DBk for AjBk, when they differ only in their count of parameters.
        table: A record for each K and submodel (and sparsity, for the sparse step), with
            n_clusters, model, sparsity, icl, bic, aic, elbo, n_parameters, n_iter, status and
            chosen.
        criterion: "icl", "bic" or "aic".
    """

    best: Fit
    table: np.recarray
    criterion: str

    def __repr__(self) -> str:
        sound = self.table[self.table.status != "collapsed"]
        ranked = sound[np.argsort(-sound[self.criterion], kind="stable")[:5]]
        lines = [f"Best of {len(self.table)} candidates by {self.criterion.upper()}:"]
        for row in ranked:
            penalty = f"  sparsity {row.sparsity:g}" if self.best.f_step == "sparse" else ""
            mark = "  <- chosen" if row.chosen else ""
            lines.append(
                f"  K = {row.n_clusters:<3}{row.model:<6}{row[self.criterion]:.2f}{penalty}{mark}"
            )
        if len(sound) < len(self.table):
            lines.append(f"  {len(self.table) - len(sound)} collapsed and were set aside")
        return "\n".join([*lines, repr(self.best)])
