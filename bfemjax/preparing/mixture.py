"""A small Gaussian mixture whose rows are all shifted by one linear function of covariates."""

from typing import Any, NamedTuple

import numpy as np

from bfemjax.basics.blocks import Floats, softmax, squared_distances

_ITERATIONS = 12
_TOLERANCE = 1e-3
# In rows. It gives to the clusters whatever they and the covariates could explain equally.
_RIDGE = 0.1


class Sums(NamedTuple):
    """Weighted sums over rows of products of τ, the design x and the values y."""

    counts: Floats
    tau_x: Floats
    x_x: Floats
    tau_y: Floats
    x_y: Floats

    @classmethod
    def of(cls, tau: Floats, x: Floats, y: Floats, weights: Floats) -> "Sums":
        """Add up some rows."""
        members, terms = tau.T * weights, x.T * weights
        return cls(members.sum(1) + 1e-9, members @ x, terms @ x, members @ y, terms @ y)

    @property
    def information(self) -> Floats:
        """The design's scatter within the clusters, which is all that tells of the slopes."""
        between = (self.tau_x.T / self.counts) @ self.tau_x
        return np.asarray(self.x_x - between + _RIDGE * np.eye(len(between)))

    def solve(self) -> tuple[Floats, Floats]:
        """Return the slopes and the clusters' centres, by least squares."""
        within = self.x_y - (self.tau_x.T / self.counts) @ self.tau_y
        slopes: Any = np.linalg.solve(self.information, within)
        return slopes, (self.tau_y - self.tau_x @ slopes) / self.counts[:, None]


class Mixture(NamedTuple):
    """The parameters, with `whitening` for the shared covariance; BIC a row; and τ."""

    slopes: Floats
    centers: Floats
    proportions: Floats
    whitening: Floats
    score: float
    tau: Floats

    def log_joint(self, z: Floats, x: Floats) -> Floats:
        """Return log π_k N(z | slopesᵀx + centre k), less a constant."""
        rows, centers = (z - x @ self.slopes) @ self.whitening, self.centers @ self.whitening
        return np.asarray(np.log(self.proportions) - squared_distances(rows, centers) / 2)


def fit_mixture(z: Floats, x: Floats, weights: Floats, tau: Floats) -> Mixture:
    """Run EM from some responsibilities, on centred rows z with the design x."""
    (n, d), last = (weights.sum(), z.shape[1]), -np.inf
    for _ in range(_ITERATIONS):
        sums = Sums.of(tau, x, z, weights)
        slopes, centers = sums.solve()
        rest = z - x @ slopes
        scatter = (rest.T * weights) @ rest - (centers.T * sums.counts) @ centers
        # As in the F-step: d rows of isotropic noise.
        noise = max(scatter.trace(), 1e-9 * weights @ np.square(z).sum(1)) / n
        root = np.linalg.cholesky((scatter + noise * np.eye(d)) / (n + d))
        found = Mixture(slopes, centers, sums.counts / n, np.linalg.inv(root).T, 0.0, tau)
        log_joint = found.log_joint(z, x)
        tau = softmax(log_joint)
        densities = log_joint.max(1) - np.log(tau.max(1))
        likelihood = weights @ densities / n - np.log(root.diagonal()).sum()
        if likelihood - last < _TOLERANCE:
            break
        last = likelihood
    penalty = len(centers) * (d + 1) * np.log(n) / (2 * n)
    return found._replace(score=float(likelihood - penalty), tau=tau)
