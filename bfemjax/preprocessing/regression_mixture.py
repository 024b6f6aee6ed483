"""Estimating the covariates' effects together with clusters, by a mixture of regressions.

docs/preparing.md has the method.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from bfemjax.numerics.arrays import (
    Floats,
    leading_axes,
    row_blocks,
    softmax,
    some_of_each,
    squared_distances,
)
from bfemjax.numerics.kmeans import WeightedRows, best_kmeans
from bfemjax.preprocessing.columns import as_levels
from bfemjax.preprocessing.covariates import Cells, Covariate, Design, Effects, describe
from bfemjax.runtime.tables import Rows

_ITERATIONS = 12
_TOLERANCE = 1e-3
# In rows. It gives to the clusters whatever they and the covariates could explain equally.
_RIDGE = 0.1

_AXES = 30
_ROWS_PER_AXIS = 4
_SAMPLE_ENTRIES = 2**22
# Each pass fills the missing values from the last, and so leaves their share of its error.
_FILLING_PASSES = 4

_ROWS = 2048
_COUNTS = (1, 2, 3, 4, 6, 9, 13)
_ROWS_PER_CLUSTER = 15
# An effect is kept if noise would reach its size less often than this.
_CHANCE = 1e-4
# A covariate is nearly the same as some clusters if it tells this share of their entropy.
ALIKE = 0.7
_BINS = 10
_PURE = 0.95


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
        members = tau.T * weights
        terms = x.T * weights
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


class RegressionMixture(NamedTuple):
    """The parameters, with `whitening` for the shared covariance; BIC a row; and τ."""

    slopes: Floats
    centers: Floats
    proportions: Floats
    whitening: Floats
    score: float
    tau: Floats

    def log_joint(self, z: Floats, x: Floats) -> Floats:
        """Return log π_k N(z | slopesᵀx + centre k), less a constant."""
        rows = (z - x @ self.slopes) @ self.whitening
        centers = self.centers @ self.whitening
        return np.asarray(np.log(self.proportions) - squared_distances(rows, centers) / 2)


def fit_mixture(z: Floats, x: Floats, weights: Floats, tau: Floats) -> RegressionMixture:
    """Run EM from some responsibilities, on centred rows z with the design x."""
    n, d = (weights.sum(), z.shape[1])
    last = -np.inf
    for _ in range(_ITERATIONS):
        sums = Sums.of(tau, x, z, weights)
        slopes, centers = sums.solve()
        rest = z - x @ slopes
        scatter = (rest.T * weights) @ rest - (centers.T * sums.counts) @ centers
        # As in the F-step: d rows of isotropic noise.
        noise = max(scatter.trace(), 1e-9 * weights @ np.square(z).sum(1)) / n
        root = np.linalg.cholesky((scatter + noise * np.eye(d)) / (n + d))
        found = RegressionMixture(slopes, centers, sums.counts / n, np.linalg.inv(root).T, 0.0, tau)
        log_joint = found.log_joint(z, x)
        tau = softmax(log_joint)
        densities = log_joint.max(1) - np.log(tau.max(1))
        likelihood = weights @ densities / n - np.log(root.diagonal()).sum()
        if likelihood - last < _TOLERANCE:
            break
        last = likelihood
    penalty = len(centers) * (d + 1) * np.log(n) / (2 * n)
    return found._replace(score=float(likelihood - penalty), tau=tau)


class Regressed:
    """A table with its design. `axes` lead, once each column is divided by its `unit`."""

    def __init__(self, rows: Rows, design: Design, index: NDArray[np.int64], scale: bool) -> None:
        """Learn the axes from the rows at `index`, or from fewer if they are wide."""
        self._rows = rows
        self._design = design
        p = rows.values.shape[1]
        index = index[:: -(-len(index) // max(_SAMPLE_ENTRIES // p, 8 * _AXES))]
        sample = np.asarray(rows.values[index], float)
        seen = ~np.isnan(sample)
        x = design[index]
        ones = np.ones(len(index))
        # One of each column's own values, so that a constant column stays exactly constant.
        self._origin = np.nan_to_num(sample[seen.argmax(0), np.arange(p)])
        self._has_missing = not seen.all()
        self._mean = np.nansum(sample - self._origin, 0) / np.maximum(seen.sum(0), 1)
        self._slopes = np.zeros((len(design.owners), p))
        for _ in range(_FILLING_PASSES * self._has_missing):
            sums = Sums.of(ones[:, None], x, self._filled(index), ones)
            self._slopes, (self._mean,) = sums.solve()

        sample = self._filled(index) - self._mean
        deviations = sample.std(0)
        self.unit = np.where(scale & (deviations > 0), deviations, 1)
        self.variance = float(np.square(deviations / self.unit).sum())
        if not 0 < self.variance < np.inf:
            raise ValueError("Y's rows are all equal, or too large to square. Check its values.")
        count = max(min(_AXES, len(index) // _ROWS_PER_AXIS), 1)
        self.axes = leading_axes(sample / self.unit, count) / self.unit[:, None]

    def _filled(self, rows: Any, expected: Floats | None = None) -> Floats:
        """Return rows filled as `expected`, or else as the covariates alone predict."""
        block = np.subtract(self._rows.values[rows], self._origin, dtype=float)
        block[self._rows.weights[rows] == 0] = 0
        if (missing := np.isnan(block)).any():
            if expected is None:
                expected = self._mean + self._design[rows] @ self._slopes
            block[missing] = expected[missing]
        return np.asarray(block)

    def coordinates(self, index: NDArray[np.int64]) -> Floats:
        """Return some rows, centred, in the leading axes."""
        blocks = row_blocks(len(index), len(self.axes))
        return np.vstack([(self._filled(index[rows]) - self._mean) @ self.axes for rows in blocks])

    def regress(self, mixture: RegressionMixture, kept: NDArray[np.bool_]) -> tuple[Floats, Floats]:
        """Return the slopes of the design's `kept` columns, and the centres, in Y's own units."""
        found = None
        for _ in range(_FILLING_PASSES if self._has_missing else 1):
            found = self._add_up(mixture, kept, found).solve()
        assert found
        return found[0], found[1] + self._origin

    def _add_up(
        self,
        mixture: RegressionMixture,
        kept: NDArray[np.bool_],
        last: tuple[Floats, Floats] | None,
    ) -> Sums:
        totals: list[Any] = [0] * len(Sums._fields)
        for rows in row_blocks(len(self._rows.weights), max(len(self.axes), len(kept))):
            x = self._design[rows]
            y = self._filled(rows)
            tau = softmax(mixture.log_joint((y - self._mean) @ self.axes, x))
            if last:
                y = self._filled(rows, x @ last[0] + tau @ last[1])
            sums = Sums.of(tau, x * kept, y, self._rows.weights[rows])
            totals = [total + part for total, part in zip(totals, sums, strict=True)]
        return Sums(*totals)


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
    used = rows.weights > 0
    columns = list(cells.values())
    design = Design([describe(name, column[used]) for name, column in cells.items()], columns)
    groups = [_groups(*pair) for pair in zip(design.covariates, columns, strict=True)]
    index = np.unique(np.hstack([some_of_each(np.where(used, g, -1), _ROWS, seed) for g in groups]))
    table = Regressed(rows, design, index, scale)
    z = table.coordinates(index)
    x = design[index]
    weights = rows.weights[index]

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


def _mixtures(z: Floats, x: Floats, weights: Floats, seed: int) -> list[RegressionMixture]:
    """Fit ever more clusters: from the raw rows, the rows centred, and the last best slopes.

    Centring is wrong when batches hold different types, and the raw rows when they are far apart.
    """
    found = [fit_mixture(z, x, weights, np.ones((len(z), 1)))]
    starts = [0 * found[0].slopes, found[0].slopes]
    for k in _COUNTS[1:]:
        if k > max(len(z) // _ROWS_PER_CLUSTER, 2):
            break
        partitions = [
            best_kmeans(WeightedRows(z - x @ slopes, weights), k, seed, 2) for slopes in starts
        ]
        fitted = [fit_mixture(z, x, weights, np.eye(k)[labels]) for labels in partitions]
        starts[2:] = [max(fitted, key=lambda mixture: mixture.score).slopes]
        found += fitted
    return found


def _choose(
    mixtures: list[RegressionMixture], groups: list[NDArray[np.int64]], weights: Floats
) -> RegressionMixture:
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
    main = counts.argmax(1)
    sizes = counts.sum(1)
    elsewhere = (counts.sum(0)[main] - counts.max(1)) / np.maximum(sizes.sum() - sizes, 1e-300)
    pure = (counts.max(1) >= _PURE * sizes) & (elsewhere < ALIKE)
    return np.flatnonzero(pure & (sizes >= _ROWS_PER_CLUSTER))


def _beyond_chance(mixture: RegressionMixture, sums: Sums, design: Design) -> NDArray[np.bool_]:
    """Mark the columns of each covariate that passes Wald's test. The others are left alone."""
    from scipy.special import chdtrc

    slopes = mixture.slopes @ mixture.whitening
    covariances = np.linalg.inv(sums.information)
    kept = np.zeros(len(slopes), bool)
    for owner, covariate in enumerate(design.covariates):
        own = design.owners == owner
        statistic = (
            slopes[own] * np.linalg.solve(covariances[np.ix_(own, own)], slopes[own])
        ).sum()
        freedom = max(len(covariate.levels) - 1, 1) * slopes.shape[1]
        kept[own] = chdtrc(freedom, statistic) < _CHANCE
    return kept
