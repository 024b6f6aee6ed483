"""A table with its clusters, and coordinates for drawing it.

Plots, the assessment and the report all start from here. Fitted coordinates make clusters look
tighter than they are, so each row is placed by a subspace that was estimated without it.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bfemjax.model.density import standardize
from bfemjax.model.fit import Fit, level_names
from bfemjax.model.prediction import (
    completed,
    jointly,
    levels_of,
    prepared,
    responsibilities,
)
from bfemjax.numerics.arrays import Floats, Levels, distinct_rows, leading_axes, some, some_of_each
from bfemjax.numerics.discriminant import (
    Regression,
    canonical_axes,
    cluster_means,
    fisher_subspace,
)
from bfemjax.preprocessing.columns import aligned
from bfemjax.preprocessing.containers import Changed, settled, some_rows
from bfemjax.preprocessing.inputs import as_weights

# The rows of the regression. Its matrix has a side of at most the second number.
_ROWS = 8192
_SIDE = 3000
# Rows are left out a fifth at a time. The search has tuned the partition to suit single rows that
# are left out, so those would still overstate the separation a little.
_FOLDS = 5
# Fitted coordinates are overfitted if leaving rows out widens the clusters' variance by this
# factor.
_OVERFIT = 1.25
_NEIGHBOURS = 4
_COMPONENTS = 8

_AXES = 160
_AXIS_ROWS = 4096
_LARGE = 1400

_JOINT_ROWS = 4096
_JOINT_AXES = 256


def same_rows(
    fit: Fit, values: Any, levels: Levels | None
) -> tuple[NDArray[np.int64], NDArray[np.bool_]]:
    """Return checked rows' clusters, and which are outlying: the fit's own if they are its rows."""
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

    `index` are its rows, and `principal` their first principal components.
    """

    def __init__(
        self, fit: Fit, values: Any, labels: NDArray[np.int64], seed: int = 0, axes: Any = None
    ) -> None:
        """Sample some rows of every cluster, and none whose label is −1. Keep to any `axes`."""
        index = some_of_each(labels, _ROWS if len(fit.center) <= _SIDE else _SIDE, seed)
        self.index = index
        self.values = np.asarray(values[index])
        # Filled without a look at the clusters, which would draw the rows towards them.
        rows = self.values if fit.gaps is None else fit.gaps.fill(self.values)
        # Copies of a row are left out together.
        self.first, self.inverse = distinct_rows(rows)
        self._standard = standardize(fit, rows)
        weights = np.bincount(self.inverse).astype(float)
        rows = self._standard[self.first]
        rows = rows if axes is None else rows @ axes
        rows -= weights @ rows / weights.sum()
        if len(rows) < rows.shape[1]:
            rows = _as_square(rows)
        self.principal = (rows @ leading_axes(rows * np.sqrt(weights)[:, None], _COMPONENTS))[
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
        regression = self.regression
        x = self.fitted(fit)
        if len(np.unique(labels[self.first])) < 2 or fit.latent_dim >= (~fit.constant).sum():
            return x
        targets = regression.contrasts(np.eye(fit.n_clusters)[labels[self.first]])[0]
        seen = regression.x @ regression.coefficients(targets)
        mixing = np.linalg.lstsq(seen[self.inverse], x - x.mean(0))[0]
        targets = targets @ mixing
        seen = seen @ mixing
        rest = x - seen[self.inverse]
        rest += rest.mean(0) - cluster_means(rest, labels, fit.n_clusters)[labels]
        return np.asarray(self.folds.held_out(targets, seen)[self.inverse] + rest)


def _as_square(rows: Floats) -> Floats:
    """Return a wide table's rows in only as many axes, with the same inner products."""
    products = rows @ rows.T
    # Centred rows are linearly dependent, and Cholesky's method needs them not quite to be.
    products[np.diag_indices_from(products)] += 1e-10 * products.trace() + 1e-300
    return np.linalg.cholesky(products).astype(float, copy=False)


def neighbourhoods(x: Floats, labels: NDArray[np.int64]) -> dict[int, list[int]]:
    """Return, for each cluster that has rows, itself and then those that are nearest to it."""
    present = np.unique(labels)
    means = cluster_means(x @ canonical_axes(x, labels)[0], labels, present[-1] + 1)[present]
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


def is_overfitted(fitted: Floats, left_out: Floats, labels: NDArray[np.int64]) -> bool:
    """Tell whether the clusters are much tighter in the fitted coordinates."""
    within = [1 - canonical_axes(x, labels)[1] for x in (left_out, fitted)]
    return bool((within[0] / within[1]).max() > _OVERFIT)


@dataclass(frozen=True, eq=False)
class ClusteredTable:
    """A prepared table with its fit and its rows' clusters. Outliers have no weight."""

    fit: Fit
    values: Any
    labels: NDArray[np.int64]
    weights: Floats
    seed: int
    levels: Levels | None = None

    @classmethod
    def of(
        cls, fit: Fit, Y: Any, covariates: Any = None, sample_weight: Any = None, seed: int = 0
    ) -> "ClusteredTable":
        """Prepare a user's table, and label its rows unless they are the fit's own."""
        values = prepared(fit, Y, covariates)
        levels = levels_of(fit, Y)
        labels, outliers = same_rows(fit, values, levels)
        weights = as_weights(aligned(sample_weight, Y), len(labels)) * ~outliers
        return cls(fit, values, labels, weights, seed, levels)

    @property
    def was_fitted(self) -> bool:
        """Whether these are the fit's own rows, in its order. Only those share its labels."""
        return self.labels is self.fit.labels

    @cached_property
    def numeric(self) -> "ClusteredTable":
        """The table as pictures and markers see it, with any categories as further numbers."""
        if self.levels is None:
            return self
        values = joint_values(self.fit, self.values, self.levels)
        fit = as_gaussian_fit(self.fit, values, self.usable_labels)
        return ClusteredTable(fit, values, self.labels, self.weights, self.seed)

    def child(self, k: int) -> "ClusteredTable":
        """Return the rows of a cluster that was split, with their sub-clusters."""
        fit = self.fit.children[k]
        rows = np.flatnonzero(self.labels == k)
        values = some_rows(self.values, rows)
        weights = self.weights[rows] * ~fit.outliers
        return ClusteredTable(fit, values, fit.labels, weights, self.seed, some(self.levels, rows))

    @property
    def usable_labels(self) -> NDArray[np.int64]:
        """The clusters, with −1 for a row that has no weight."""
        return np.where(self.weights > 0, self.labels, -1)

    @property
    def is_large(self) -> bool:
        """Whether the table has the rows for a few large refits, in place of many small ones."""
        return bool(np.count_nonzero(self.weights) >= _LARGE)

    def filled(self, block: NDArray[Any]) -> Floats:
        """Return standardised rows, filled without a look at the clusters."""
        return standardize(self.fit, block if self.fit.gaps is None else self.fit.gaps.fill(block))

    @cached_property
    def axes(self) -> Floats | None:
        """For a wide table, its leading axes if it is large too."""
        from bfemjax.runtime.machine import serial_blas

        if not self.is_large or len(self.fit.center) <= 2 * _AXES:
            return None
        rows = self.filled(self.values[some_of_each(self.usable_labels, _AXIS_ROWS, self.seed)])
        with serial_blas.lifted():
            return leading_axes(rows, _AXES)

    @cached_property
    def sample(self) -> LeftOut:
        """Some rows, ready to be left out."""
        # Imported here, so that `bfemjax predict` starts without JAX.
        from bfemjax.runtime.machine import serial_blas

        axes = self.axes
        with serial_blas.lifted():
            return LeftOut(self.fit, self.values, self.usable_labels, self.seed, axes)


def joint_values(fit: Fit, values: Any, levels: Levels) -> Any:
    """Return prepared rows beside their indicators. They are filled without the clusters."""

    def visit(block: NDArray[Any], rows: Any) -> Floats:
        filled = block if fit.gaps is None else fit.gaps.fill(block)
        return jointly(fit, filled, levels.take(rows))

    shape = len(values), len(fit.center) + sum(levels.sizes)
    return settled(Changed(values, visit, shape))


def as_gaussian_fit(fit: Fit, values: Any, labels: NDArray[np.int64]) -> Fit:
    """Describe clusters as Gaussians in the Fisher subspace of `joint_values`, ignoring label −1.

    A fit with categories is drawn from this description, which never labels a row.
    """
    index = some_of_each(labels, _JOINT_ROWS, 0)
    k = fit.n_clusters
    rows = np.asarray(values[index])
    labels = labels[index]
    center = rows.mean(0)
    constant = np.ptp(rows, axis=0) == 0
    rows = rows - center
    axes = leading_axes(rows, _JOINT_AXES)
    z = rows @ axes
    between = cluster_means(z, labels, k).T * np.sqrt(np.bincount(labels, minlength=k))
    total = z.T @ z + np.square(rows).sum() / len(rows) * np.eye(z.shape[1])
    rotation = fisher_subspace(between @ between.T, total, k - 1)
    x = z @ rotation
    d = rotation.shape[1]
    means = cluster_means(x, labels, k)
    offsets = x - means[labels]
    # Each cluster gets one more row of the pooled spread, since its rows may all be equal.
    pooled = offsets.T @ offsets / len(x) + 1e-6 * np.diag(x.var(0))
    blocks = [offsets[labels == cluster] for cluster in range(k)]
    return replace(
        fit,
        center=center,
        scale=np.ones(len(center)),
        constant=constant,
        feature_names=(*(fit.feature_names or ()), *level_names(fit.categories)),
        subspace=axes @ rotation,
        fisher_ratios=means[labels].var(0) / x.var(0),
        latent_means=means,
        latent_mean_covariances=np.zeros((k, d, d)),
        latent_covariances=np.stack([(own.T @ own + pooled) / (len(own) + 1) for own in blocks]),
        categories={},
        gaps=None,
        noise_shape=None,
    )
