"""Coordinates that do not flatter. This is NumPy, so that plots need no JAX."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from bfemjax.basics.blocks import Floats, distinct_rows, leading_axes, some_of_each
from bfemjax.basics.levels import Levels, some
from bfemjax.model.prediction import completed, responsibilities, standardize
from bfemjax.model.results import Fit
from bfemjax.search.leftout import Regression

# The rows of the regression. Its matrix has a side of at most the second number.
_ROWS, _SIDE = 8192, 3000
# Rows are left out a fifth at a time. The search has tuned the partition to suit single rows that
# are left out, so those would still flatter a little.
_FOLDS = 5
# Fitted coordinates flatter if leaving rows out widens the clusters' variance by this factor.
_FLATTERY = 1.25
_NEIGHBOURS = 4
_COMPONENTS = 8


def same_rows(
    fit: Fit, values: Any, levels: Levels | None
) -> tuple[NDArray[np.int64], NDArray[np.bool_]]:
    """Return checked rows' clusters, and which are wild: the fit's own if they are its rows."""
    if len(values) == len(fit.labels):
        rows = slice(None, None, len(values) // _ROWS + 1)
        found = responsibilities(fit, values[rows], some(levels, rows)).argmax(1)
        differ = found != fit.labels[rows]
        # Only a row whose class was known can differ from its prediction.
        if differ.mean() < 0.5 and (fit.responsibilities[rows][differ].max(1) == 1).all():
            return fit.labels, fit.outliers
    return responsibilities(fit, values, levels).argmax(1), np.zeros(len(values), bool)


class Folds:
    """A regression whose rows are left out a fold at a time. Each fold is factored once."""

    def __init__(self, regression: Regression, folds: NDArray[np.int64]) -> None:
        self._roots = np.sqrt(regression.shares)[:, None]
        white = regression.x * self._roots * np.sqrt(regression.precisions)
        self._parts = []
        for fold in np.unique(folds):
            # With a fold's rows W, its errors grow by (I − WWᵀ)⁻¹ = I + W (I − WᵀW)⁻¹ Wᵀ.
            rows = white[folds == fold]
            gram = rows @ rows.T if len(rows) <= rows.shape[1] else rows.T @ rows
            self._parts.append((folds == fold, rows, np.linalg.inv(np.eye(len(gram)) - gram)))

    def held_out(self, targets: Floats, fitted: Floats) -> Floats:
        """Return each row's values of centred targets, as predicted without its whole fold."""
        errors = (targets - fitted) * self._roots
        for members, rows, inverse in self._parts:
            if len(rows) <= rows.shape[1]:
                errors[members] = inverse @ errors[members]
            else:
                errors[members] += rows @ (inverse @ (rows.T @ errors[members]))
        return np.asarray(targets - errors / self._roots)


class LeftOut:
    """A sample of a table's usable rows, ready to be placed under any fit of that table.

    `index` are its rows, and `components` their first principal components.
    """

    def __init__(
        self, fit: Fit, values: Any, labels: NDArray[np.int64], seed: int = 0, axes: Any = None
    ) -> None:
        """Sample some rows of every cluster, and none whose label is −1. Keep to any `axes`."""
        index = some_of_each(labels, _ROWS if len(fit.center) <= _SIDE else _SIDE, seed)
        self.index, self.values = index, np.asarray(values[index])
        # Filled without a look at the clusters, which would draw the rows towards them.
        rows = self.values if fit.gaps is None else fit.gaps.fill(self.values)
        # Copies of a row are left out together.
        self.first, self.inverse = distinct_rows(rows)
        self._standard = standardize(fit, rows)
        weights, rows = np.bincount(self.inverse).astype(float), self._standard[self.first]
        rows = rows if axes is None else rows @ axes
        rows -= weights @ rows / weights.sum()
        if len(rows) < rows.shape[1]:
            rows = _as_square(rows)
        self.components = (rows @ leading_axes(rows * np.sqrt(weights)[:, None], _COMPONENTS))[
            self.inverse
        ]
        self.regression = Regression.whitening(rows, weights, weights.sum())
        # Each fold gets its share of every cluster.
        ranks = np.argsort(np.argsort(labels[index][self.first], kind="stable"))
        self.folds = Folds(self.regression, ranks % _FOLDS)

    def fitted(self, fit: Fit) -> Floats:
        """Return the sample's coordinates in the fit's subspace."""
        if fit.gaps is None:
            return self._standard @ fit.subspace
        return standardize(fit, completed(fit, self.values)) @ fit.subspace

    def place(self, fit: Fit, labels: NDArray[np.int64]) -> Floats:
        """Return the sample's left-out coordinates in the fit's axes, given its clusters.

        The fit's axes are, or are near, combinations of the regression's fitted values, and those
        are replaced by left-out ones. What remains is kept, but without its cluster means.
        """
        regression, x = self.regression, self.fitted(fit)
        if len(np.unique(labels[self.first])) < 2 or fit.latent_dim >= (~fit.constant).sum():
            return x
        targets = regression.contrasts(np.eye(fit.n_clusters)[labels[self.first]])[0]
        seen = regression.x @ regression.coefficients(targets)
        mixing = np.linalg.lstsq(seen[self.inverse], x - x.mean(0))[0]
        targets, seen = targets @ mixing, seen @ mixing
        rest = x - seen[self.inverse]
        rest += rest.mean(0) - cluster_means(rest, labels, fit.n_clusters)[labels]
        return np.asarray(self.folds.held_out(targets, seen)[self.inverse] + rest)


def _as_square(rows: Floats) -> Floats:
    """Return a wide table's rows in only as many axes, with the same inner products."""
    products = rows @ rows.T
    # Centred rows are linearly dependent, and Cholesky's method needs them not quite to be.
    products[np.diag_indices_from(products)] += 1e-10 * products.trace() + 1e-300
    return np.linalg.cholesky(products).astype(float, copy=False)


def cluster_means(x: Floats, labels: NDArray[np.int64], n_clusters: int) -> Floats:
    """Return each cluster's mean, or zeros for one that has no rows."""
    members = labels == np.arange(n_clusters)[:, None]
    return np.asarray(members @ x / np.maximum(members.sum(1, keepdims=True), 1))


def canonical(x: Floats, labels: NDArray[np.int64]) -> tuple[Floats, Floats]:
    """Return the map to canonical axes, and the share of each one's variance between clusters.

    On those axes the rows are uncorrelated, the clusters have unit variance on average, and the
    first axis parts them most.
    """
    x = x - x.mean(0)
    means = cluster_means(x, labels, labels.max() + 1)[labels]
    variances, axes = np.linalg.eigh(x.T @ x / len(x))
    white = axes / np.sqrt(np.maximum(variances, 1e-12 * variances[-1] + 1e-300))
    ratios, turn = np.linalg.eigh(white.T @ (means.T @ means / len(x)) @ white)
    ratios, mapping = ratios[::-1].clip(0, 1 - 1e-9), white @ turn[:, ::-1]
    signs = np.where(mapping.max(0) >= -mapping.min(0), 1, -1)
    return mapping * signs / np.sqrt(1 - ratios), ratios


def neighbourhoods(x: Floats, labels: NDArray[np.int64]) -> dict[int, list[int]]:
    """Return, for each cluster that has rows, itself and then those that are nearest to it."""
    present = np.unique(labels)
    means = cluster_means(x @ canonical(x, labels)[0], labels, present[-1] + 1)[present]
    return {
        int(k): present[np.argsort(((means - mean) ** 2).sum(1))[: _NEIGHBOURS + 1]].tolist()
        for k, mean in zip(present, means, strict=True)
    }


def pooled_covariance(x: Floats, labels: NDArray[np.int64]) -> Floats:
    """Return the rows' covariance about their own clusters."""
    return np.atleast_2d(np.cov((x - cluster_means(x, labels, labels.max() + 1)[labels]).T))


def close_up(x: Floats, labels: NDArray[np.int64], clusters: list[int], pooled: Floats) -> Floats:
    """Return the map to the two axes that best show the first of some clusters beside the others.

    Every cluster counts the same, whatever its size, and each axis is in their deviations.
    """
    parts = [x[labels == k] for k in clusters]
    within = sum(np.atleast_2d(np.cov(part.T, bias=True)) for part in parts) / len(parts)
    # The table's own spread steadies the estimate when the clusters are small.
    variances, axes = np.linalg.eigh(within + pooled * x.shape[1] / sum(map(len, parts)))
    white = axes / np.sqrt(np.maximum(variances, 1e-12 * variances[-1] + 1e-300))
    offsets = np.array([part.mean(0) - parts[0].mean(0) for part in parts]) @ white
    # By direction alone, or the furthest neighbour would take the picture.
    offsets /= np.maximum(np.linalg.norm(offsets, axis=1, keepdims=True), 1e-300)
    return np.asarray(white @ np.linalg.svd(offsets)[2][:2].T)


def flatters(fitted: Floats, left_out: Floats, labels: NDArray[np.int64]) -> bool:
    """Tell whether the clusters are much tighter in the fitted coordinates."""
    within = [1 - canonical(x, labels)[1] for x in (left_out, fitted)]
    return bool((within[0] / within[1]).max() > _FLATTERY)
