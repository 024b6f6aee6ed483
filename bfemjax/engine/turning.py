"""A wide sparse table, turned to its principal axes a block of columns at a time.

The model is blind to a rotation, and n rows span under n axes. The axes themselves would be as
large as the dense table, so they are kept as combinations of the sparse rows.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from bfemjax.basics.blocks import Floats, row_blocks
from bfemjax.engine.sampling import Rows
from bfemjax.engine.summary import Summary, factor, weighted_only


class Turn:
    """The turned `rows`, and the way back. `columns` has the moments of the table's own."""

    def __init__(self, rows: Rows, columns: Summary, dtype: Any) -> None:
        self.columns, self._weights = columns, rows.weights
        self._values = rows.values
        products = np.zeros((len(rows.weights),) * 2)
        for block in self._blocks():
            products += block @ block.T
        roots = np.sqrt(rows.weights / columns.total)[:, None]
        spectrum, vectors, _ = factor(roots * products * roots.T, dtype)
        self._mixing = roots * vectors[:, spectrum > 0] / np.sqrt(spectrum[spectrum > 0])
        self.rows = replace(rows, values=products @ self._mixing)

    def back(self, subspace: Floats) -> Floats:
        """Return a subspace of the turned rows in the table's own columns."""
        shares = self._mixing @ subspace
        return np.concatenate([block.T @ shares for block in self._blocks()])

    def _blocks(self) -> Iterator[Floats]:
        center, multiplier = self.columns.center, self.columns.factor
        for part in row_blocks(*self._values.shape[::-1]):
            block = np.subtract(self._values.columns(part), center[part], dtype=float)
            yield weighted_only(block, self._weights) * multiplier[part]
