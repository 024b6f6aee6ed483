"""A cut's clusters as one Gaussian each, from the moments of their parts alone."""

from typing import Any, NamedTuple

import numpy as np

from bfemjax.basics.blocks import Floats
from bfemjax.basics.partitions import Labels
from bfemjax.core import Status
from bfemjax.core.submodels import Submodel, count_parameters, flags_of
from bfemjax.engine.lanes import Outcome
from bfemjax.engine.placement import Reduced
from bfemjax.graph.moments import Moments, moments_of
from bfemjax.search.problem import Problem

# The least variance, as a share of the table's own.
_FLOOR = 1e-9


class Groups(NamedTuple):
    """Groups in some orthonormal `axes`, with the sum of each one's whole squared norms."""

    moments: Moments
    norms: Floats
    axes: Floats

    @classmethod
    def of(cls, rows: Reduced, labels: Labels, axes: Any) -> "Groups":
        """Sum over rows, in axes of the table's columns that lie within the rows' own."""
        x = rows.coordinates @ (rows.basis.T @ axes)  # type: ignore[union-attr]
        norms = np.bincount(labels, rows.weights * rows.norms).astype(float)
        return cls(moments_of(x, rows.weights, labels), norms, axes)


def fisher_step(problem: Problem, parts: Groups, cut: Labels) -> Groups:
    """Return a cut's clusters in their own subspace, found by the SVD step within the parts'."""
    summary, moments = problem.summary, parts.moments.merged(cut)
    n, shrinkage = moments.counts.sum(), problem.config.shrinkage
    if shrinkage is None:
        shrinkage = summary.n_features / (summary.total + summary.n_features)
    total = (1 - shrinkage) * moments.squares.sum(0) / n
    total += (
        (shrinkage + _FLOOR) * summary.variances.sum() / summary.n_features * np.eye(len(total))
    )
    between = (moments.sums.T / moments.counts) @ moments.sums / n
    turn = np.linalg.svd(np.linalg.solve(total, between))[0]
    turn = turn[:, : problem.latent_dim(len(moments.counts))]
    loadings = parts.axes @ turn
    turn = turn * np.where(loadings.max(0) >= -loadings.min(0), 1, -1)
    return Groups(moments.turned(turn), np.bincount(cut, parts.norms), parts.axes @ turn)  # type: ignore[arg-type]


def as_gaussians(problem: Problem, clusters: Groups, model: str) -> Outcome:
    """Run the M-step on a hard partition. There q(μ) is exact, and the bound is log p(Y, Z)."""
    (counts, sums, squares), flags = clusters.moments, flags_of(model)
    (k, d), n, p = sums.shape, counts.sum(), problem.summary.n_features
    floor = _FLOOR * problem.summary.variances.sum() / p
    means, scatters = sums / counts[:, None], clusters.moments.scatters()
    variances, turns = _covariances(scatters, counts, flags)
    variances = np.maximum(variances, floor)

    # Each cluster's own axes make its Σ and the covariance of its q(μ) diagonal.
    prior_mean = means.mean(0)
    prior_variance = max(np.square(means - prior_mean).sum() / max(k * d, 1), floor)
    offsets, errors = (
        np.einsum("kd,kde->ke", means - prior_mean, turns),
        variances / counts[:, None],
    )
    trust = prior_variance / (prior_variance + errors)
    latent = counts @ np.log(2 * np.pi * variances).sum(1)
    latent += ((turns * (scatters @ turns)).sum(1) / variances).sum()
    latent += (np.log1p(prior_variance / errors) + offsets**2 / (prior_variance + errors)).sum()

    residuals = clusters.norms - squares.trace(0, 1, 2)
    noise = residuals / counts if flags.own_noise else np.full(k, residuals.sum() / n)
    noise = np.maximum(noise / (p - d), floor) if d < p else np.full(k, floor / _FLOOR)
    outside = (p - d) * counts @ np.log(2 * np.pi * noise) + (d < p) * (residuals / noise).sum()

    bound = float(counts @ np.log(counts / n) - (latent + outside) / 2)
    n_parameters = int(count_parameters(flags, k, d, p, p))
    icl = bound - n_parameters * np.log(n) / 2
    return Outcome(
        labels=np.zeros(0, np.int16),
        history=np.array([bound]),
        n_iter=1,
        code=Status.MAX_ITER,
        subspace=clusters.axes,
        proportions=counts / n,
        latent_means=prior_mean + np.einsum("kde,ke->kd", turns, trust * offsets),
        latent_mean_covariances=turns * (trust * errors)[:, None] @ turns.mT,
        latent_covariances=turns * variances[:, None] @ turns.mT,
        noise_variances=noise,
        prior_mean=prior_mean,
        prior_variance=float(prior_variance),
        elbo=bound,
        icl=icl,
        bic=icl,
        aic=bound - n_parameters,
        n_parameters=n_parameters,
        separation=np.nan,
        kurtosis=np.nan,
        sizes=counts,
        collapsed=np.zeros(k, bool),
        fisher_ratios=(means * sums).sum(0) / squares.sum(0).diagonal(),
        concentrations=np.zeros((k, 0)),
    )


def _covariances(scatters: Floats, counts: Floats, flags: Submodel) -> tuple[Floats, Floats]:
    """Return the eigenvalues and eigenvectors of each Σ, with the same prior as chains have."""
    (k, d, _), pooled = scatters.shape, scatters.sum(0) / counts.sum()
    own = (scatters + (d + 2) * pooled) / (counts[:, None, None] + d + 2)
    covariances = pooled[None] if flags.pooled else own
    variances, turns = covariances.diagonal(0, 1, 2), np.eye(d)
    if flags.isotropic:
        variances = variances.sum(1, keepdims=True) / max(d, 1)
    elif not flags.diagonal:
        variances, turns = np.linalg.eigh(covariances)
    return np.broadcast_to(variances, (k, d)), np.broadcast_to(turns, (k, d, d)).copy()
