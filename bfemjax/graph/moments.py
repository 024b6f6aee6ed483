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

    def merged(self, groups: Labels) -> "Moments":
        """Return the moments of larger groups, given the one that each of these is in."""
        members = np.eye(groups.max() + 1)[groups].T
        return Moments(*(np.tensordot(members, array, 1) for array in self))

    def turned(self, axes: Floats) -> "Moments":
        """Return the moments of x @ axes."""
        return Moments(self.counts, self.sums @ axes, axes.T @ self.squares @ axes)

    def scatters(self, index: NDArray[np.int64] | slice = slice(None)) -> Floats:
        """Return some groups' sums of squares about their own means."""
        sums, counts = self.sums[index], self.counts[index, None, None]
        return np.asarray(self.squares[index] - sums[:, :, None] * sums[:, None] / counts)


def moments_of(x: Floats, weights: Floats, labels: Labels) -> Moments:
    """Return the moments of groups that all have rows."""
    order, ends = np.argsort(labels, kind="stable"), np.cumsum(np.bincount(labels))[:-1]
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


def gain(white: Moments, groups: NDArray[np.bool_], total: Floats) -> float:
    """Return what some groups with one covariance gain a row over one of scatter `total`."""
    counts, sums, floor = white.counts[groups], white.sums[groups], 1e-6 * np.eye(len(total))
    log_dets = np.linalg.slogdet([total + floor, total + floor - (sums.T / counts) @ sums])[1]
    shares = counts / counts.sum()
    # AIC's price for the means, which small groups would otherwise gain by chance.
    price = (sums.size - len(total)) / counts.sum()
    return float((log_dets[0] - log_dets[1]) / 2 + shares @ np.log(shares) - price)


def gaps(white: Moments, first: NDArray[np.int64], second: NDArray[np.int64]) -> Floats:
    """Return how far apart pairs of groups are, in their deviations along the line that parts them.

    Each covariance is drawn towards the shared one by a row for each axis, and what the errors of
    the two means add to the distance is taken off.
    """
    counts, d, found = white.counts, white.sums.shape[1], np.empty(len(first))
    for block in row_blocks(len(first), 16 * d * d):
        a, b = first[block], second[block]
        one, other = (
            (white.scatters(k) + d * np.eye(d)) / (counts[k, None, None] + d) for k in (a, b)
        )
        offsets = (white.sums[a] / counts[a, None] - white.sums[b] / counts[b, None])[..., None]
        lines = np.linalg.solve(one + other, offsets)
        deviations = np.sqrt(lines.mT @ one @ lines) + np.sqrt(lines.mT @ other @ lines)
        seen = (2 * lines.mT @ offsets / np.maximum(deviations, 1e-300)).ravel()
        found[block] = np.sqrt(np.maximum(seen**2 - d / counts[a] - d / counts[b], 1))
    return found
