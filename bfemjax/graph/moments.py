"""Sums over each group's rows. Those of merged groups add up, so a cut needs no rows."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bfemjax.basics.blocks import Floats, row_blocks
from bfemjax.basics.partitions import Labels


class Moments(NamedTuple):
    """For each group, the weighted sums of 1, x and xxᵀ."""

    counts: Floats
    sums: Floats
    squares: Floats

    def turned(self, axes: Floats) -> "Moments":
        """Return the moments of x @ axes."""
        return Moments(self.counts, self.sums @ axes, axes.T @ self.squares @ axes)

    def scatters(self, index: NDArray[np.int64] | slice = slice(None)) -> Floats:
        """Return some groups' sums of squares about their own means."""
        sums = self.sums[index]
        counts = self.counts[index, None, None]
        return np.asarray(self.squares[index] - sums[:, :, None] * sums[:, None] / counts)

    def gain(self, clusters: Labels) -> float:
        """Return what clusters of these centred groups gain a row, as Gaussians of one shape."""
        members = np.eye(clusters.max() + 1)[clusters].T
        counts = members @ self.counts
        sums = members @ self.sums
        total = self.squares.sum(0) + 1e-6 * np.eye(sums.shape[1])
        within = total - (sums.T / counts) @ sums
        shares = counts / counts.sum()
        tightening = np.linalg.slogdet(total)[1] - np.linalg.slogdet(within)[1]
        return float(tightening / 2 + shares @ np.log(shares))

    def linear_rule(self) -> tuple[Floats, Floats]:
        """Return W and b. If the groups are Gaussians of one shape, xW + b are a row's log-odds."""
        means = self.sums / self.counts[:, None]
        pooled = self.scatters().sum(0) / self.counts.sum()
        ridge = 1e-9 * self.squares.sum(0).trace() / self.counts.sum()
        pulls = np.linalg.solve(pooled + ridge * np.eye(len(pooled)), means.T)
        return pulls, np.log(self.counts) - (means.T * pulls).sum(0) / 2


def moments_of(x: Floats, weights: Floats, labels: Labels) -> Moments:
    """Return the moments of groups that all have rows."""
    order = np.argsort(labels, kind="stable")
    ends = np.cumsum(np.bincount(labels))[:-1]
    pieces = list(zip(np.split(x[order], ends), np.split(weights[order], ends), strict=True))
    return Moments(
        np.bincount(labels, weights).astype(float),
        np.array([own @ rows for rows, own in pieces]),
        np.array([(rows.T * own) @ rows for rows, own in pieces]),
    )


def whitened(moments: Moments) -> Moments:
    """Return moments in units of the covariance that the groups share. Faint axes stay faint."""
    variances, axes = np.linalg.eigh(moments.scatters().sum(0) / moments.counts.sum())
    floor = 1e-10 * moments.squares.sum(0).trace() / moments.counts.sum()
    return moments.turned(axes / np.sqrt(np.maximum(variances, variances.mean() + floor)))


def gaps(white: Moments, first: NDArray[np.int64], second: NDArray[np.int64]) -> Floats:
    """Return how far apart pairs of groups are, in their deviations along the line that parts them.

    Each covariance is drawn towards the shared one by a row for each axis, and what the errors of
    the two means add to the distance is taken off.
    """
    counts = white.counts
    d = white.sums.shape[1]
    found = np.empty(len(first))
    for block in row_blocks(len(first), 16 * d * d):
        a = first[block]
        b = second[block]
        one, other = (
            (white.scatters(k) + d * np.eye(d)) / (counts[k, None, None] + d) for k in (a, b)
        )
        offsets = (white.sums[a] / counts[a, None] - white.sums[b] / counts[b, None])[..., None]
        lines = np.linalg.solve(one + other, offsets)
        deviations = np.sqrt(lines.mT @ one @ lines) + np.sqrt(lines.mT @ other @ lines)
        seen = (2 * lines.mT @ offsets / np.maximum(deviations, 1e-300)).ravel()
        found[block] = np.sqrt(np.maximum(seen**2 - d / counts[a] - d / counts[b], 1))
    return found
