"""Rows with missing values, under one Gaussian whose covariance is low rank plus diagonal.

β's isotropic noise knows nothing of correlated columns, and those are what fill a missing value
well. By Woodbury's identity a row costs one system of the rank's size, however many columns there
are.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from bfemjax._compat import pickled_as
from bfemjax.numerics.arrays import Floats, row_blocks

_MAX_RANK = 24
_ROWS_PER_FACTOR = 4
# With more columns than rows, z is known well from the start, and EM needs fewer steps.
_ITERATIONS = 8
_WIDE_ITERATIONS = 3
# Priors, in rows: loadings are drawn to zero, and each column's noise to the mean of all.
_LOADING_PRIOR = 2
_NOISE_PRIOR = 10
_LEAST_NOISE = 1e-6
_CACHED_ENTRIES = 2**16


@pickled_as("_MissingValueModel")
class MissingValueModel(NamedTuple):
    """y = mean + loadings z + noise, with z standard normal. Constant columns have no noise.

    A column that was `empty` is treated as a constant zero.
    """

    mean: Floats
    loadings: Floats
    noise: Floats
    empty: NDArray[np.bool_]

    @property
    def rank(self) -> int:
        """The length of z."""
        return int(self.loadings.shape[1])

    def fill(self, values: NDArray[Any]) -> Floats:
        """Return rows with each missing value at its conditional mean."""
        filled = np.array(values, float)
        if len(rows := np.flatnonzero(np.isnan(filled).any(1))):
            filled[rows] = self.condition(filled[rows], np.zeros((len(self.mean), 0))).filled
        return filled

    def draw(self, values: NDArray[Any], rng: np.random.Generator) -> Floats:
        """Return rows with each missing value drawn from its conditional distribution."""
        made = rng.normal(size=(len(values), self.rank)) @ self.loadings.T
        made += rng.normal(size=values.shape) * np.sqrt(self.noise)
        return np.where(np.isnan(values), self.fill(values - made) + made, values)

    def condition(self, values: NDArray[Any], directions: Floats) -> "Conditional":
        """Condition on what each row has, and say what is left unknown along `directions`."""
        missing = np.isnan(values)
        patterns, which = _patterns(missing)
        noise = np.where(self.noise > 0, self.noise, np.inf)[:, None]
        precisions = _symmetric_sums(1 - patterns, self.loadings / np.sqrt(noise)) + np.eye(
            self.rank
        )
        # How the missing values' part of each direction depends on z.
        pulls = _sums(patterns, self.loadings, directions)
        evidence = np.where(missing, 0, values - self.mean) @ (self.loadings / noise)
        solved: Any = np.linalg.solve(precisions[which], np.dstack([evidence, pulls[which]]))
        filled = np.where(missing, self.mean + solved[..., 0] @ self.loadings.T, values)
        own = _symmetric_sums(patterns, directions * np.sqrt(self.noise)[:, None])
        return Conditional(filled, pulls[which].mT @ solved[..., 1:] + own[which], solved[..., 1:])

    def covariance(self, directions: Floats) -> Floats:
        """Return the covariance along `directions` of a row that has no values."""
        shared = self.loadings.T @ directions
        return np.asarray(shared.T @ shared + (directions.T * self.noise) @ directions)


class Conditional(NamedTuple):
    """Filled rows; each one's covariance along some directions, and that of z with them."""

    filled: Floats
    covariances: Floats
    links: Floats


def _patterns(missing: NDArray[np.bool_]) -> tuple[Floats, NDArray[np.int64]]:
    seen: dict[bytes, int] = {}
    which = np.array(
        [seen.setdefault(row.tobytes(), len(seen)) for row in np.packbits(missing, axis=1)]
    )
    return missing[np.unique(which, return_index=True)[1]].astype(float), which


def _sums(masks: Floats, left: Floats, right: Floats) -> Floats:
    """Return leftᵀ diag(mask) right for each mask, as one product."""
    shape = len(masks), left.shape[1], right.shape[1]
    if len(masks) < left.shape[1]:
        return np.asarray((left.T * masks[:, None]) @ right)
    outer = (left[:, :, None] * right[:, None, :]).reshape(len(left), -1)
    return np.asarray((masks @ outer).reshape(shape))


def _symmetric_sums(masks: Floats, vectors: Floats) -> Floats:
    """Return the sum of v vᵀ over each mask's vectors, from one triangle."""
    first, second = np.triu_indices(size := vectors.shape[1])
    sums = np.zeros((len(masks), len(first)))
    for block in row_blocks(len(vectors), len(first), _CACHED_ENTRIES):
        columns = np.ascontiguousarray(vectors[block].T)
        sums += masks[:, block] @ (columns[first] * columns[second]).T
    return _unpacked(sums, size)


def _unpacked(triangles: Floats, size: int) -> Floats:
    first, second = np.triu_indices(size)
    position = np.empty((size, size), int)
    position[first, second] = position[second, first] = np.arange(len(first))
    return np.asarray(triangles.take(position, axis=1))


def fit_missing_value_model(
    values: NDArray[Any], weights: Floats, means: Floats
) -> MissingValueModel:
    """Fit the Gaussian by EM, as factor analysis. `means` are NaN for empty columns."""
    seen = ~np.isnan(values)
    empty = np.isnan(means)
    low = np.fmin.reduce(values)
    high = np.fmax.reduce(values)
    varies = low < high
    # A constant column is filled with exactly its value, so that it stays constant.
    mean = np.where(low == high, low, np.where(empty, 0, means))
    loadings = np.zeros((len(mean), 1))
    noise = np.zeros(len(mean))
    if varies.any():
        x = np.where(seen, values - mean, 0)[:, varies]
        seen = seen[:, varies]
        units = np.sqrt(weights @ x**2 / (weights @ seen))
        shift, factors, own = _factor_analysis(x / units, seen, weights)
        loadings = np.zeros((len(mean), factors.shape[1]))
        mean[varies] += shift * units
        loadings[varies] = factors * units[:, None]
        noise[varies] = own * units**2
    return MissingValueModel(mean, loadings, noise, empty)


def _factor_analysis(
    x: Floats, seen: NDArray[np.bool_], weights: Floats
) -> tuple[Floats, Floats, Floats]:
    """Return the mean, loadings and noise of standardised columns, which are zero where unseen."""
    n = weights.sum()
    p = x.shape[1]
    q = max(min(_MAX_RANK, p - 1, int(n) // _ROWS_PER_FACTOR), 1)
    weighted = x.T * weights
    counts = weights @ seen
    squares = weights @ x**2
    row_masks, of_row = _patterns(seen)
    column_masks = seen.T.astype(float, "C")
    first, second = np.triu_indices(q + 1)

    # Start from the leading principal axes, by subspace iteration. Its first vectors are
    # functions of the rows, so that neither the rows' order nor the columns' matters.
    basis = weighted @ np.cos(np.outer(np.tanh(x).sum(1), 1 + np.arange(min(q + 4, p))))
    for _ in range(3):
        basis = np.linalg.qr(weighted @ (x @ basis))[0]
    spectrum, rotation = np.linalg.eigh(basis.T @ weighted @ (x @ basis) / n)
    spectrum = spectrum[-q:]
    rotation = rotation[:, -q:]
    noise = np.full(p, max((squares.sum() / n - spectrum.sum()) / max(p - q, 1), 1e-4))
    mean = np.zeros(p)
    loadings = basis @ rotation * np.sqrt(np.maximum(spectrum - noise[0], 1e-3 * noise[0]))

    for _ in range(_ITERATIONS if len(x) >= p else _WIDE_ITERATIONS):
        precisions = _symmetric_sums(row_masks, loadings / np.sqrt(noise)[:, None]) + np.eye(q)
        covariances = np.linalg.inv(precisions)[of_row]
        z = (covariances @ ((x - mean * seen) @ (loadings / noise[:, None]))[..., None])[..., 0]
        # Regress each column on (z, 1), over the rows that have it.
        terms = np.c_[z, np.ones(len(z))]
        padded = np.pad(covariances, ((0, 0), (0, 1), (0, 1)))
        moments = (terms[:, first] * terms[:, second] + padded[:, first, second]) * weights[:, None]
        targets = weighted @ terms
        solved = np.empty((p, q + 1))
        for block in row_blocks(p, (q + 1) ** 2, _CACHED_ENTRIES):
            systems = _unpacked(column_masks[block] @ moments, q + 1)
            systems[:, np.arange(q + 1), np.arange(q + 1)] += (
                _LOADING_PRIOR * q * noise[block, None]
            )
            solved[block] = np.linalg.solve(systems, targets[block, :, None])[..., 0]
        residuals = squares - (solved * targets).sum(1)
        pooled = _NOISE_PRIOR * residuals.sum() / counts.sum()
        noise = np.maximum((residuals + pooled) / (counts + _NOISE_PRIOR), _LEAST_NOISE)
        # Making z standard again spares EM its slowest steps.
        (overall,) = _unpacked(moments.sum(0, keepdims=True) / n, q + 1)
        center = overall[:q, q]
        spread = overall[:q, :q]
        mean = solved[:, q] + solved[:, :q] @ center
        loadings = solved[:, :q] @ np.linalg.cholesky(spread - np.outer(center, center))
    return mean, loadings, noise
