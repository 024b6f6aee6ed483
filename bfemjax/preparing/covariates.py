"""Estimating the covariates' effects together with clusters. docs/preparing.md has the method."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from bfemjax.basics.blocks import Floats, some_of_each
from bfemjax.basics.kmeans import Points, best_kmeans
from bfemjax.engine.sampling import Rows
from bfemjax.preparing.design import Cells, Covariate, Design, describe
from bfemjax.preparing.effects import Effects
from bfemjax.preparing.kinds import as_levels
from bfemjax.preparing.mixture import Mixture, Sums, fit_mixture
from bfemjax.preparing.regressed import Regressed

_ROWS = 2048
_COUNTS = (1, 2, 3, 4, 6, 9, 13)
_ROWS_PER_CLUSTER = 15
# An effect is kept if noise would reach its size less often than this.
_CHANCE = 1e-4
# A covariate is nearly the same as some clusters if it tells this share of their entropy.
ALIKE = 0.7
_BINS = 10
_PURE = 0.95


class Adjustment(NamedTuple):
    """The effects, and for each covariate what a summary says of it.

    Attributes:
        groups: Each row's level, or for a number its tenth.
        levels: The names of those groups, or none for a number.
        explained: The share of the table's variance.
        erased: Whether its groups were the only clusters that the table had.
    """

    effects: Effects
    groups: list[NDArray[np.int64]]
    levels: list[list[str]]
    explained: Floats
    erased: list[bool]


def estimate_effects(rows: Rows, cells: Cells, scale: bool, seed: int) -> Adjustment:
    """Fit a mixture of regressions in a sample's leading axes, then regress the whole table."""
    used, columns = rows.weights > 0, list(cells.values())
    design = Design([describe(name, column[used]) for name, column in cells.items()], columns)
    groups = [_groups(*pair) for pair in zip(design.covariates, columns, strict=True)]
    index = np.unique(np.hstack([some_of_each(np.where(used, g, -1), _ROWS, seed) for g in groups]))
    table = Regressed(rows, design, index, scale)
    z, x, weights = table.coordinates(index), design[index], rows.weights[index]

    mixtures = _mixtures(z, x, weights, seed)
    best = _choose(mixtures, [own[index] for own in groups], weights)
    erased = [
        len(best.centers) == 1 and any(link(m.tau, own[index], weights) > ALIKE for m in mixtures)
        for own in groups
    ]
    kept = _beyond_chance(best, Sums.of(best.tau, x, z, weights), design)
    slopes, centers = table.regress(best, kept)

    standard = slopes / table.unit
    scatter = (x.T * weights) @ x / weights.sum() * (design.owners[:, None] == design.owners)
    explained = np.bincount(design.owners, (standard * (scatter @ standard)).sum(1))
    axes = table.axes @ best.whitening
    effects = Effects(design.covariates, slopes, centers, best.proportions, axes)
    levels: list[list[str]] = [
        np.unique(as_levels(column)).tolist() if covariate.levels else []
        for covariate, column in zip(design.covariates, columns, strict=True)
    ]
    return Adjustment(effects, groups, levels, (explained / table.variance).clip(0, 1), erased)


def _groups(covariate: Covariate, cells: NDArray[Any]) -> NDArray[np.int64]:
    if covariate.levels:
        return np.unique(as_levels(cells), return_inverse=True)[1]
    return np.searchsorted(np.quantile(cells, np.arange(1, _BINS) / _BINS), cells)


def _mixtures(z: Floats, x: Floats, weights: Floats, seed: int) -> list[Mixture]:
    """Fit ever more clusters: from the raw rows, the rows centred, and the last best slopes.

    Centring is wrong when batches hold different types, and the raw rows when they are far apart.
    """
    found = [fit_mixture(z, x, weights, np.ones((len(z), 1)))]
    starts = [0 * found[0].slopes, found[0].slopes]
    for k in _COUNTS[1:]:
        if k > max(len(z) // _ROWS_PER_CLUSTER, 2):
            break
        partitions = [best_kmeans(Points(z - x @ slopes, weights), k, seed, 2) for slopes in starts]
        fitted = [fit_mixture(z, x, weights, np.eye(k)[labels]) for labels in partitions]
        starts[2:] = [max(fitted, key=lambda mixture: mixture.score).slopes]
        found += fitted
    return found


def _choose(mixtures: list[Mixture], groups: list[NDArray[np.int64]], weights: Floats) -> Mixture:
    """Take the highest BIC, unless clusters that nearly repeat a covariate explain the rows better.

    BIC charges for saying which cluster a row is in, even where a covariate has already said it.
    """
    best = max(mixtures, key=lambda mixture: mixture.score)
    for own in groups:
        rivals = [best, *(m for m in mixtures if link(m.tau, own, weights) > ALIKE)]
        best = rivals[np.argmax([m.score + _information(m.tau, own, weights) for m in rivals])]
    return best


def _information(tau: Floats, groups: NDArray[np.int64], weights: Floats) -> float:
    """Return the mutual information of clusters and groups, less what chance gives."""
    joint = np.stack([np.bincount(groups, column * weights) for column in tau.T]) / weights.sum()
    chance = (len(joint) - 1) * (np.count_nonzero(joint.sum(0)) - 1) / (2 * len(weights))
    return _entropy(joint.sum(0)) + _entropy(joint.sum(1)) - _entropy(joint) - chance


def _entropy(shares: Floats) -> float:
    return float(-shares[shares > 0] @ np.log(shares[shares > 0]))


def link(tau: Floats, groups: NDArray[np.int64], weights: Floats) -> float:
    """Return the share of the clusters' entropy that a covariate's groups account for."""
    return _information(tau, groups, weights) / max(_entropy(weights @ tau / weights.sum()), 0.01)


def unmixed(labels: NDArray[Any], groups: NDArray[np.int64], weights: Floats) -> NDArray[np.int64]:
    """Return the groups whose rows are nearly all in one cluster, unlike the other groups' rows."""
    counts = np.stack([np.bincount(groups, weights * (labels == k)) for k in np.unique(labels)], 1)
    main, sizes = counts.argmax(1), counts.sum(1)
    elsewhere = (counts.sum(0)[main] - counts.max(1)) / np.maximum(sizes.sum() - sizes, 1e-300)
    pure = (counts.max(1) >= _PURE * sizes) & (elsewhere < ALIKE)
    return np.flatnonzero(pure & (sizes >= _ROWS_PER_CLUSTER))


def _beyond_chance(mixture: Mixture, sums: Sums, design: Design) -> NDArray[np.bool_]:
    """Mark the columns of each covariate that passes Wald's test. The others are left alone."""
    from scipy.special import chdtrc

    slopes, doubts = mixture.slopes @ mixture.whitening, np.linalg.inv(sums.information)
    kept = np.zeros(len(slopes), bool)
    for owner, covariate in enumerate(design.covariates):
        own = design.owners == owner
        statistic = (slopes[own] * np.linalg.solve(doubts[np.ix_(own, own)], slopes[own])).sum()
        freedom = max(len(covariate.levels) - 1, 1) * slopes.shape[1]
        kept[own] = chdtrc(freedom, statistic) < _CHANCE
    return kept
