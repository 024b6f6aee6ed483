"""A table's centre and factored scatter: `core.prepare` in NumPy, a block of rows at a time.

On the host it needs no program for each shape of table, and BLAS forms S_T in half the work.
"""

from contextlib import nullcontext
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bfemjax.basics.blocks import Floats, row_blocks
from bfemjax.core.rows import WHOLE_TABLE_ENTRIES
from bfemjax.engine.devices import Layout
from bfemjax.engine.sampling import Rows
from bfemjax.engine.threads import in_parallel, serial_blas

# A block for S_T is larger than others, since each leaves a p × p matrix to add up.
_GRAM_ENTRIES = 2**22
# Up to this side, LAPACK gains nothing from threads.
_SERIAL_SIDE = 512


@dataclass(frozen=True, eq=False)
class Summary:
    """The host's side of `core.Data`. `spectrum` holds S_T's eigenvalues, with zeros at the end.

    `unseen` counts further directions of noise, which turning the table has left out.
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

    def leading(self, count: int) -> Floats:
        """Return up to `count` principal axes."""
        return np.ascontiguousarray(self.axes[:, : min(count, self.rank)])

    def standardize(self, values: NDArray[Any]) -> Floats:
        """Return rows centred and scaled."""
        standard = np.subtract(values, self.center, order="C", dtype=float)
        if (self.factor != 1).any():
            standard *= self.factor
        return standard


def summarize_columns(rows: Rows, scale: bool, dtype: Any, layout: Layout) -> Summary:
    """Summarise each column by itself, and leave the scatter empty."""
    with np.errstate(all="ignore"):
        total, center, variances = _moments(rows, layout)
        spread = np.where(scale & (variances > 0), np.sqrt(variances), 1)
        variances = variances / spread**2
    limits = np.finfo(dtype)
    # Beside categories, the numbers may be constant, or there may be none.
    idle = rows.levels is not None and not variances.any()
    if not (idle or float(limits.tiny) ** 0.4 < variances.sum() < float(limits.max) ** 0.4):
        raise ValueError(
            f"Y's values are too large or too small to square in {dtype}. Rescale them."
        )
    lightest = layout.gather(rows.weights.min(where=rows.weights > 0, initial=np.inf)).min()
    empty = np.zeros(0)
    return Summary(center, spread, variances, total, lightest, empty, empty, empty, empty, 0)


def summarize(rows: Rows, scale: bool, dtype: Any, layout: Layout) -> Summary:
    """Summarise the rows of every process."""
    summary = summarize_columns(rows, scale, dtype, layout)
    (n_rows, n_features), total = rows.values.shape, summary.total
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
    """Return eigenvalues and eigenvectors, largest first, and the level that counts as zero."""
    values, vectors = np.linalg.eigh(matrix)
    negligible = 32 * float(np.finfo(dtype).eps) * (values.max(initial=0) or 1)
    values = np.where(values > negligible, values, 0)
    return values[::-1], np.ascontiguousarray(vectors[:, ::-1]), negligible


def weighted_only(block: Floats, weights: Floats) -> Floats:
    """Blank the rows that have no weight, in place: a wild one might overflow."""
    block[weights == 0] = 0
    return block


def _moments(rows: Rows, layout: Layout) -> tuple[float, Floats, Floats]:
    """Return n, the column means, and the column variances with exact zeros where constant."""

    def powers(shift: Floats | None) -> Floats:
        def visit(block: slice) -> Floats:
            weights, values = rows.weights[block], rows.values[block]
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
