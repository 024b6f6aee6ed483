"""The table's side of the regression on covariates: leading axes, gaps, and passes over rows."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from bfemjax.basics.blocks import Floats, leading_axes, row_blocks, softmax
from bfemjax.engine.sampling import Rows
from bfemjax.preparing.design import Design
from bfemjax.preparing.mixture import Mixture, Sums

_AXES, _ROWS_PER_AXIS = 30, 4
_SAMPLE_ENTRIES = 2**22
# Each pass fills the gaps from the last, and so leaves their share of its error.
_GAP_PASSES = 4


class Regressed:
    """A table with its design. `axes` lead, once each column is divided by its `unit`."""

    def __init__(self, rows: Rows, design: Design, index: NDArray[np.int64], scale: bool) -> None:
        """Learn the axes from the rows at `index`, or from fewer if they are wide."""
        self._rows, self._design, p = rows, design, rows.values.shape[1]
        index = index[:: -(-len(index) // max(_SAMPLE_ENTRIES // p, 8 * _AXES))]
        sample = np.asarray(rows.values[index], float)
        seen, x, ones = ~np.isnan(sample), design[index], np.ones(len(index))
        # One of each column's own values, so that a constant column stays exactly constant.
        self._origin = np.nan_to_num(sample[seen.argmax(0), np.arange(p)])
        self._has_gaps = not seen.all()
        self._mean = np.nansum(sample - self._origin, 0) / np.maximum(seen.sum(0), 1)
        self._slopes = np.zeros((len(design.owners), p))
        for _ in range(_GAP_PASSES * self._has_gaps):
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
        """Return rows with their gaps as `expected`, or else as the covariates alone predict."""
        block = np.subtract(self._rows.values[rows], self._origin, dtype=float)
        block[self._rows.weights[rows] == 0] = 0
        if (gaps := np.isnan(block)).any():
            if expected is None:
                expected = self._mean + self._design[rows] @ self._slopes
            block[gaps] = expected[gaps]
        return np.asarray(block)

    def coordinates(self, index: NDArray[np.int64]) -> Floats:
        """Return some rows, centred, in the leading axes."""
        blocks = row_blocks(len(index), len(self.axes))
        return np.vstack([(self._filled(index[rows]) - self._mean) @ self.axes for rows in blocks])

    def regress(self, mixture: Mixture, kept: NDArray[np.bool_]) -> tuple[Floats, Floats]:
        """Return the slopes of the design's `kept` columns, and the centres, in Y's own units."""
        found = None
        for _ in range(_GAP_PASSES if self._has_gaps else 1):
            found = self._add_up(mixture, kept, found).solve()
        assert found
        return found[0], found[1] + self._origin

    def _add_up(
        self, mixture: Mixture, kept: NDArray[np.bool_], last: tuple[Floats, Floats] | None
    ) -> Sums:
        totals: list[Any] = [0] * len(Sums._fields)
        for rows in row_blocks(len(self._rows.weights), max(len(self.axes), len(kept))):
            x, y = self._design[rows], self._filled(rows)
            tau = softmax(mixture.log_joint((y - self._mean) @ self.axes, x))
            if last:
                y = self._filled(rows, x @ last[0] + tau @ last[1])
            sums = Sums.of(tau, x * kept, y, self._rows.weights[rows])
            totals = [total + part for total, part in zip(totals, sums, strict=True)]
        return Sums(*totals)
