"""Fits whose clusters are sums of parts. They share one set of parts, and so need no rows."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bfemjax.model.packed import PackedFits
from bfemjax.model.results import Fit, Parts, members


class Cuts(PackedFits):
    """`Selection.by_k` with some cuts of a tree. A cut gets its rows when it is asked for."""

    def __init__(self, parts: Parts, known: NDArray[np.int32] | None) -> None:
        super().__init__()
        self._parts, self._known = parts, known

    @property
    def parts(self) -> Parts:
        """The parts that the cuts share."""
        return self._parts

    def labels(self, part_clusters: Any) -> NDArray[np.int64]:
        """Return each row's cluster. Only a row that is shared among parts needs their sum."""
        tau, labels = self._parts.sparse, part_clusters[self._parts.labels]
        shared = np.flatnonzero(np.maximum.reduceat(tau.data, tau.indptr[:-1]) <= 0.5)
        labels[shared] = (tau[shared] @ members(part_clusters)).argmax(1)
        return labels if self._known is None else np.where(self._known < 0, labels, self._known)

    def with_rows(self, model: Fit) -> Fit:
        """Return a cut with its labels and responsibilities."""
        tau = self._parts.sparse @ members(model.part_clusters)
        if self._known is not None:
            known = self._known >= 0
            tau[known] = self._known[known, None] == np.arange(model.n_clusters)
        rows = {"labels": tau.argmax(1), "responsibilities": tau, "outliers": self._parts.outliers}
        return replace(model, **rows)

    def __getitem__(self, k: int) -> Fit:
        fit = super().__getitem__(k)
        return fit if len(fit.labels) else self.with_rows(fit)

    def labelled(self, k: int) -> Fit:
        """Return a fit with its labels, but without summing its responsibilities."""
        fit = super().labelled(k)
        return fit if len(fit.labels) else replace(fit, labels=self.labels(fit.part_clusters))


def made_of(parts: Parts, part_clusters: Any, latent_dim: int) -> Fit:
    """Return, without rows, the fit whose clusters are sums of parts.

    Its criteria and status are the parts'. Its subspace, means and covariances only describe each
    cluster as a whole: they are its parts' moments, in Fisher's axes for the clusters.
    """
    shares = members(part_clusters).T * parts.proportions
    proportions = shares.sum(1)
    shares = np.divide(shares, proportions[:, None], out=np.zeros_like(shares), where=shares > 0)
    means = shares @ parts.latent_means
    offsets = parts.latent_means - means[part_clusters]
    scatters = parts.latent_covariances + offsets[:, :, None] * offsets[:, None]
    covariances = np.tensordot(shares, scatters, 1)
    covariances[proportions == 0] = np.tensordot(proportions, covariances, 1)
    spreads = np.tensordot(shares**2, parts.latent_mean_covariances, 1)

    between = (means.T * proportions) @ means
    total = between + np.tensordot(proportions, covariances, 1)
    turn = np.linalg.svd(np.linalg.solve(total, between))[0][:, :latent_dim]
    ratios = (turn * (between @ turn)).sum(0) / (turn * (total @ turn)).sum(0)
    turn = turn[:, np.argsort(-ratios, kind="stable")]
    loadings = parts.subspace @ turn
    turn = turn * np.where(loadings.max(0) >= -loadings.min(0), 1, -1)
    kept = turn.T @ covariances @ turn

    # The parts' other axes join the noise.
    n_features = np.count_nonzero(~parts.constant)
    noise = (n_features - parts.latent_dim) * (parts.proportions @ parts.noise_variances)
    noise += proportions @ (covariances.trace(0, 1, 2) - kept.trace(0, 1, 2))
    noise_dim = n_features - turn.shape[1]
    noise_variance = noise / noise_dim if noise_dim else parts.noise_variances[0]
    described = {
        "labels": np.zeros(0, int),
        "responsibilities": np.zeros((0, len(means))),
        "parts": parts,
        "part_clusters": np.asarray(part_clusters, int),
        "subspace": parts.subspace @ turn,
        "fisher_ratios": np.sort(ratios)[::-1],
        "proportions": proportions,
        "latent_means": means @ turn,
        "latent_mean_covariances": turn.T @ spreads @ turn,
        "latent_covariances": kept,
        "noise_variances": np.full(len(means), noise_variance),
        "prior_mean": parts.prior_mean @ turn,
        "collapsed": np.bincount(part_clusters[parts.labels], minlength=len(means)) == 0,
    }
    return Fit(**vars(parts) | described)
