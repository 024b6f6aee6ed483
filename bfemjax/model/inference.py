"""The clusters of rows that have gaps."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from bfemjax.basics.blocks import Floats, softmax, squared_distances
from bfemjax.basics.levels import Levels
from bfemjax.model.density import density_of
from bfemjax.model.results import Fit, Parts

# Of a fit's parts, only this many of the likeliest have their own Σ for a row with gaps.
_LIKELIEST = 8


class Inference(NamedTuple):
    """For rows with gaps: τ, the rows filled, and the share that the gaps hide of what separates
    the clusters."""

    responsibilities: Floats
    filled: Floats
    hidden: Floats


def infer(fit: Fit, values: NDArray[Any], levels: Levels | None = None) -> Inference:
    """Integrate over the gaps, taking a row's link to its coordinates x to be the gaps' Gaussian.

    Under that Gaussian, x has a prior N(x₀, S) and a posterior N(x̂, V). Their ratio is the
    likelihood of the row's values, and it is averaged over each cluster's N(μ, Σ). With V = 0 this
    is the usual τ, and with V = S it is π.
    """
    gaps: Any = fit.gaps
    directions = fit.subspace * (~fit.constant / fit.scale)[:, None]
    filled, doubts, links = gaps.condition(values, directions)
    x, prior = (filled - fit.center) @ directions, np.linalg.inv(gaps.covariance(directions))
    lean = (x - (gaps.mean - fit.center) @ directions) @ prior
    tau, push = _over_clusters(fit, _Doubt(x, doubts, prior, lean), levels)
    # The clusters move x by V times the push, and each gap by its covariance with x times it.
    shift = (links @ push[..., None])[..., 0] @ gaps.loadings.T + push @ directions.T * gaps.noise
    offsets = (fit.latent_means - fit.proportions @ fit.latent_means) @ prior
    between = (offsets.T * fit.proportions) @ offsets
    hidden = (doubts * between).sum((1, 2)) / max(
        (gaps.covariance(directions) * between).sum(), 1e-300
    )
    return Inference(tau, filled + np.isnan(values) * shift, hidden)


class _Doubt(NamedTuple):
    """For rows with gaps: x̂ and V, with S⁻¹ and S⁻¹(x̂ − x₀)."""

    x: Floats
    covariances: Floats
    prior: Floats
    lean: Floats

    def under(self, means: Floats, precisions: Any) -> tuple[Floats, Any]:
        """Return what the gaps add to the log-density of Gaussians that share a precision, and how
        each pushes x. The means are rows × Gaussians × axes."""
        slopes = (means - self.x[:, None]) @ precisions + self.lean[:, None]
        system = np.eye(len(self.prior)) + (precisions - self.prior) @ self.covariances
        pushes = np.linalg.solve(system, slopes.mT).mT
        gains = (slopes @ self.covariances * pushes).sum(2)
        return (gains - np.linalg.slogdet(system)[1][:, None]) / 2, pushes


def _over_clusters(fit: Fit, doubt: _Doubt, levels: Levels | None) -> tuple[Floats, Floats]:
    """Return τ for rows with gaps, and the clusters' mean push on each.

    Each Σ costs a solve for each row. So parts get their τ from the pooled Σ, and the likeliest
    then share out what they have by their own.
    """
    x, everyone, density = doubt.x, np.arange(len(doubt.x)), density_of(fit)
    shape = len(x), fit.n_clusters
    tau, pushes = np.full(shape, 1 / fit.n_clusters), np.zeros((*shape, fit.latent_dim))
    chosen = np.broadcast_to(np.arange(fit.n_clusters), shape)
    if isinstance(fit, Parts):
        precision = np.linalg.inv(np.tensordot(fit.proportions, fit.latent_covariances, 1))
        root, (gains, pushes) = (
            np.linalg.cholesky(precision),
            doubt.under(fit.latent_means, precision),
        )
        distances = squared_distances(x @ root, fit.latent_means @ root)
        tau = softmax(np.log(fit.proportions + 1e-300) - distances / 2 + gains)
        chosen = np.argsort(-tau, axis=1)[:, :_LIKELIEST]
    # Fitted to filled rows, a cluster's own β would follow their gaps, so β has no say here.
    seen = 1 - (doubt.covariances * doubt.prior).sum((1, 2)) / max(fit.latent_dim, 1)
    log_joint = density.latent(x) - np.outer(seen, density.unsureness) + density.evidence(levels)
    precisions = np.linalg.inv(fit.latent_covariances)
    for k in chosen.T:
        gains, push = doubt.under(fit.latent_means[k, None], precisions[k])
        log_joint[everyone, k] += gains[:, 0]
        pushes[everyone, k] = push[:, 0]
    places = everyone[:, None], chosen
    tau[places] = softmax(log_joint[places]) * tau[places].sum(1, keepdims=True)
    return tau, (tau[:, None] @ pushes)[:, 0]
