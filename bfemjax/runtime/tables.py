"""A table on the host: its rows, samples of them, and its centre and scatter.

The centre and the scatter are those of `core.prepare`, computed in NumPy a block of rows at a time.
That needs no program for each shape of table, and BLAS forms S_T in half the work.
"""

from collections.abc import Iterator
from contextlib import nullcontext
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bfemjax.core.config import default_shrinkage
from bfemjax.core.rows import WHOLE_TABLE_ENTRIES
from bfemjax.numerics.arrays import Floats, Levels, row_blocks, some
from bfemjax.numerics.noise import NoiseShape
from bfemjax.runtime.devices import DeviceLayout
from bfemjax.runtime.machine import in_parallel, serial_blas
from bfemjax.runtime.messages import Names

# A block for S_T is larger than others, since each leaves a p × p matrix to add up.
_GRAM_ENTRIES = 2**22
# Up to this side, LAPACK gains nothing from threads.
_SERIAL_SIDE = 512


@dataclass(frozen=True, eq=False)
class Rows:
    """Checked rows, with what the user gave for each.

    `values` is an array, or anything with a shape and a dtype that gives one when indexed by rows.
    `levels` are the category columns, if there are any.
    """

    values: Any
    names: Names
    weights: NDArray[np.float64]
    known: NDArray[np.int32] | None = None
    start: NDArray[Any] | None = None
    levels: Levels | None = None

    def take(self, index: NDArray[np.int64]) -> "Rows":
        """Return some of the rows."""
        return Rows(
            np.asarray(self.values[index]),
            self.names,
            self.weights[index],
            None if self.known is None else self.known[index],
            None if self.start is None else self.start[..., index],
            some(self.levels, index),
        )


@dataclass(frozen=True, eq=False)
class Sample:
    """Some rows of the whole table, wherever they are held.

    `index` are those that this process holds, and `mine` is where they lie in `rows`. `complete`
    says that no row with weight was left out.
    """

    rows: Rows
    index: NDArray[np.int64]
    mine: slice
    complete: bool
    layout: DeviceLayout

    def pick(self, local: NDArray[Any]) -> NDArray[Any]:
        """Return the sample's entries of an array that has one for each of this process's rows."""
        return self.layout.join(local[self.index])[0]


def draw(rows: Rows, size: int, seed: int, layout: DeviceLayout, favoured: Any = None) -> Sample:
    """Draw up to `size` rows that have weight, and add any that `favoured` marks."""
    weights, first = layout.join(rows.weights)
    known = None if rows.known is None else layout.join(rows.known)[0]
    chosen = sample_rows(weights, known, size, np.random.default_rng(seed))
    if favoured is not None:
        chosen = np.union1d(chosen, np.flatnonzero(layout.join(favoured)[0]))
    index = chosen[(first <= chosen) & (chosen < first + len(rows.weights))] - first
    values, place = layout.join(np.asarray(rows.values[index]))
    sample = Rows(values, rows.names, weights[chosen], None if known is None else known[chosen])
    complete = len(chosen) == np.count_nonzero(weights)
    return Sample(sample, index, slice(place, place + len(index)), complete, layout)


def sample_rows(
    weights: NDArray[np.float64],
    known: NDArray[np.int32] | None,
    size: int,
    rng: np.random.Generator,
) -> NDArray[np.int64]:
    """Draw rows that have weight, in order. Known rows go first, up to half of the sample."""
    candidates = np.flatnonzero(weights)
    if len(candidates) <= size:
        return candidates
    candidates = rng.permutation(candidates)
    if known is not None:
        labelled = known[candidates] >= 0
        favoured = labelled & (np.cumsum(labelled) <= size // 2)
        candidates = candidates[np.argsort(~favoured, kind="stable")]
    return np.sort(candidates[:size])


@dataclass(frozen=True, eq=False)
class Summary:
    """The host's side of `core.Data`. `spectrum` holds S_T's eigenvalues, with zeros at the end.

    `unseen` counts further directions of noise, which rotating the table has left out. `noise` is
    the shape of correlated noise, or None for isotropic noise.
    """

    center: Floats
    scale: Floats
    variances: Floats
    total: float
    lightest: float
    norms: Floats
    matrix: Floats
    axes: Floats
    spectrum: Floats
    negligible: float
    unseen: int = 0
    noise: NoiseShape | None = None

    @property
    def factor(self) -> Floats:
        """What centred columns are multiplied by: zero for a constant one."""
        return (self.variances > 0) / self.scale

    @property
    def n_features(self) -> int:
        """p, without the constant columns."""
        return int(np.count_nonzero(self.variances)) + self.unseen

    @property
    def rank(self) -> int:
        """The rank of S_T."""
        return int(np.count_nonzero(self.spectrum))

    @property
    def max_dim(self) -> int:
        """The largest d. One that spans rank-deficient data would leave the noise no variance."""
        return self.n_features if self.rank >= self.n_features else max(self.rank - 1, 1)

    @property
    def mean_variance(self) -> float:
        """The mean variance of the columns that vary. With no numbers, any unit serves."""
        return self.variances.sum() / self.n_features if self.n_features else np.float64(1)

    def with_correlated_noise(self, shrinkage: float | None) -> "Summary":
        """Give the noise the shape of S_T, under this shrinkage or the default one."""
        if shrinkage is None:
            shrinkage = default_shrinkage(self.total, self.n_features)
        # A singular S_T gets the least ridge that makes it invertible.
        shrinkage = max(shrinkage, 2 * self.negligible / self.mean_variance)
        ridge = shrinkage * self.mean_variance
        shape = NoiseShape(self.leading(self.rank), self.spectrum[: self.rank], shrinkage, ridge)
        return replace(self, noise=shape)

    def leading(self, count: int) -> Floats:
        """Return up to `count` principal axes."""
        return np.ascontiguousarray(self.axes[:, : min(count, self.rank)])

    def standardize(self, values: NDArray[Any]) -> Floats:
        """Return rows centred and scaled."""
        standard = np.subtract(values, self.center, order="C", dtype=float)
        if (self.factor != 1).any():
            standard *= self.factor
        return standard


def can_square(variance: float, dtype: Any) -> bool:
    """Tell whether a total variance is far from both ends of a dtype's range."""
    limits = np.finfo(dtype)
    return float(limits.tiny) ** 0.4 < variance < float(limits.max) ** 0.4


def summarize_columns(rows: Rows, scale: bool, dtype: Any, layout: DeviceLayout) -> Summary:
    """Summarise each column by itself, and leave the scatter empty."""
    with np.errstate(all="ignore"):
        total, center, variances = _moments(rows, layout)
        spread = np.where(scale & (variances > 0), np.sqrt(variances), 1)
        variances = variances / spread**2
    # Beside categories, the numbers may be constant, or there may be none.
    idle = rows.levels is not None and not variances.any()
    if not (idle or can_square(variances.sum(), dtype)):
        raise ValueError(
            f"Y's values are too large or too small to square in {dtype}. Rescale them."
        )
    lightest = layout.gather(rows.weights.min(where=rows.weights > 0, initial=np.inf)).min()
    empty = np.zeros(0)
    return Summary(center, spread, variances, total, lightest, empty, empty, empty, empty, 0)


def summarize(rows: Rows, scale: bool, dtype: Any, layout: DeviceLayout) -> Summary:
    """Summarise the rows of every process."""
    summary = summarize_columns(rows, scale, dtype, layout)
    n_rows, n_features = rows.values.shape
    total = summary.total
    wide = n_rows < n_features and not layout.by_rows
    if wide:
        matrix = weighted_only(summary.standardize(rows.values[:]), rows.weights)
        norms = np.einsum("ij,ij->i", matrix, matrix)
        matrix *= np.sqrt(rows.weights / total)[:, None]
    else:
        matrix, norms = _scatter(
            rows, summary, dtype if n_rows * n_features > WHOLE_TABLE_ENTRIES else float
        )
        matrix = layout.gather(matrix).sum(0) / total
    with serial_blas.lifted() if len(matrix) > _SERIAL_SIDE else nullcontext():
        spectrum, axes, negligible = factor(matrix @ matrix.T if wide else matrix, dtype)
        if wide:
            axes = matrix.T @ (axes / np.sqrt(np.where(spectrum > 0, spectrum, np.inf)))
    return replace(
        summary, norms=norms, matrix=matrix, axes=axes, spectrum=spectrum, negligible=negligible
    )


def factor(matrix: Floats, dtype: Any) -> tuple[Floats, Floats, float]:
    """Return eigenvalues and eigenvectors, largest first, and the size that counts as zero."""
    values, vectors = np.linalg.eigh(matrix)
    negligible = 32 * float(np.finfo(dtype).eps) * (values.max(initial=0) or 1)
    values = np.where(values > negligible, values, 0)
    return values[::-1], np.ascontiguousarray(vectors[:, ::-1]), negligible


def weighted_only(block: Floats, weights: Floats) -> Floats:
    """Blank the rows that have no weight, in place: an extreme one might overflow."""
    block[weights == 0] = 0
    return block


def _moments(rows: Rows, layout: DeviceLayout) -> tuple[float, Floats, Floats]:
    """Return n, the column means, and the column variances with exact zeros where constant."""

    def powers(shift: Floats | None) -> Floats:
        def visit(block: slice) -> Floats:
            weights = rows.weights[block]
            values = rows.values[block]
            with np.errstate(all="ignore"):
                if shift is None:
                    return np.asarray(weights @ np.ascontiguousarray(values, float))
                values = weighted_only(np.subtract(values, shift, order="C", dtype=float), weights)
                return np.stack([weights @ values, weights @ np.square(values, out=values)])

        local = sum(in_parallel(visit, row_blocks(*rows.values.shape)))
        return np.asarray(layout.gather(np.asarray(local)).sum(0) / total)

    total = float(layout.gather(rows.weights.sum()).sum())
    means = powers(None)
    errors, squares = powers(means)
    # All that is left of a constant column is the first pass's rounding error.
    variances = squares - errors**2
    return total, means + errors, np.where(variances <= squares / 2, 0, variances)


def _scatter(rows: Rows, summary: Summary, dtype: Any) -> tuple[Floats, Floats]:
    n_rows, n_features = rows.values.shape
    norms = np.empty(n_rows)

    def visit(block: slice) -> Floats:
        weights = rows.weights[block]
        values = weighted_only(summary.standardize(rows.values[block]), weights)
        norms[block] = np.einsum("ij,ij->i", values, values)
        if (weights != 1).any():
            values *= np.sqrt(weights)[:, None]
        values = values.astype(dtype, copy=False)
        return values.T @ values

    matrix = np.zeros((n_features, n_features))
    # Blocks of one size, so that even two keep two cores busy.
    n_blocks = -(-n_rows * n_features // _GRAM_ENTRIES) or 1
    for part in in_parallel(visit, row_blocks(n_rows, 1, -(-n_rows // n_blocks))):
        matrix += part
    return matrix, norms


class Rotation:
    """A wide sparse table, rotated to its principal axes a block of columns at a time.

    The model is invariant to rotation, and n rows span fewer than n axes. The axes would be as
    large as the dense table, so they are kept as combinations of the sparse rows. `rows` are the
    rotated rows, and `columns` has the moments of the original columns.
    """

    def __init__(self, rows: Rows, columns: Summary, dtype: Any) -> None:
        self.columns = columns
        self._weights = rows.weights
        self._values = rows.values
        products = np.zeros((len(rows.weights),) * 2)
        for block in self._blocks():
            products += block @ block.T
        roots = np.sqrt(rows.weights / columns.total)[:, None]
        spectrum, vectors, _ = factor(roots * products * roots.T, dtype)
        self._mixing = roots * vectors[:, spectrum > 0] / np.sqrt(spectrum[spectrum > 0])
        self.rows = replace(rows, values=products @ self._mixing)

    def back(self, subspace: Floats) -> Floats:
        """Return a subspace of the rotated rows in the table's own columns."""
        shares = self._mixing @ subspace
        return np.concatenate([block.T @ shares for block in self._blocks()])

    def _blocks(self) -> Iterator[Floats]:
        center = self.columns.center
        multiplier = self.columns.factor
        for part in row_blocks(*self._values.shape[::-1]):
            block = np.subtract(self._values.columns(part), center[part], dtype=float)
            yield weighted_only(block, self._weights) * multiplier[part]
