"""The category columns of some rows, with the levels of all columns side by side."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bfemjax.basics.blocks import Floats, row_blocks


@dataclass(frozen=True, eq=False)
class Levels:
    """`indicators` marks the levels that each row has, and `columns` names each column's levels."""

    indicators: NDArray[np.bool_]
    columns: Mapping[str, tuple[str, ...]]

    def take(self, rows: Any) -> "Levels":
        """Return some of the rows."""
        return Levels(self.indicators[rows], self.columns)

    @property
    def sizes(self) -> list[int]:
        """Each column's number of levels."""
        return [len(levels) for levels in self.columns.values()]

    @property
    def firsts(self) -> NDArray[np.int64]:
        """Where each column's levels begin."""
        return np.cumsum(self.sizes) - self.sizes

    def column_totals(self, values: NDArray[Any]) -> Floats:
        """Return, at each level on the last axis, the sum over the levels of its column."""
        return np.add.reduceat(values, self.firsts, axis=-1, dtype=float).repeat(self.sizes, -1)

    def shares(self, weights: Floats) -> Floats:
        """Return each level's share of the rows that have no gap in its column."""
        blocks = row_blocks(*self.indicators.shape)
        counts: Any = sum(weights[rows] @ self.indicators[rows] for rows in blocks)
        return np.asarray(counts / np.maximum(self.column_totals(counts), 1e-300))

    def evidence(self, concentrations: Floats) -> Floats:
        """Return E[log θ] summed over each row's levels, for each cluster's Dirichlet."""
        from scipy.special import digamma

        logs = digamma(concentrations) - digamma(self.column_totals(concentrations))
        return np.asarray(self.indicators @ logs.T)

    def as_numbers(self, shares: Floats) -> Floats:
        """Return centred indicators, for distances and pictures. A gap stands at the centre.

        The fourth root lies between giving a rare level no say, and as much as a common one.
        """
        centred = self.indicators - self.column_totals(self.indicators) * shares
        return np.asarray(centred / np.where(shares > 0, shares, 1) ** 0.25)


def some(levels: Levels | None, rows: Any) -> Levels | None:
    """Return some rows' categories, if there are any."""
    return None if levels is None else levels.take(rows)


def beside(numbers: NDArray[Any], levels: Levels | None) -> NDArray[Any]:
    """Return all that tells rows apart: their numbers, and then the indicators of any levels."""
    return numbers if levels is None else np.hstack([numbers, levels.indicators])
