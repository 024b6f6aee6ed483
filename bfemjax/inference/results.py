"""What `bootstrap` and `likelihood_ratio_test` return. Each prints as short tables."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bfemjax._compat import pickled_as
from bfemjax.model.fit import freeze, html_summary
from bfemjax.numerics.arrays import Floats
from bfemjax.runtime.messages import paragraphs

_SHOWN_COLUMNS = 6
_SHOWN_CLUSTERS = 5
_SHOWN_AXES = 3


class TextTable(NamedTuple):
    """A title, a header and some rows of cells."""

    title: str
    header: list[str]
    rows: list[list[str]]

    def __str__(self) -> str:
        cells = [self.header, *self.rows]
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        lines = ["  ".join(map(str.rjust, row, widths)) for row in cells]
        return "\n  ".join([f"{self.title}:", *lines])


class _Printed:
    """A result that prints as its `tables`, and then its `notes`."""

    notes: tuple[str, ...]

    def tables(self) -> list[TextTable]:
        """Return the tables that stand for this result when it is printed."""
        raise NotImplementedError

    def __repr__(self) -> str:
        return "\n".join([*map(str, self.tables()), *paragraphs(self.notes)])

    def _repr_html_(self) -> str:
        *others, last = self.tables()
        return "".join(html_summary(*table, ()) for table in others) + html_summary(
            *last, self.notes
        )


@pickled_as("_Estimate")
class Estimate(NamedTuple):
    """Estimates, their standard errors, and the ends of their intervals, all of one shape."""

    estimate: Floats
    standard_error: Floats
    low: Floats
    high: Floats

    def cell(self, *index: int) -> str:
        """Write one estimate with its standard error, to the error's first two digits."""
        estimate = self.estimate[index]
        error = self.standard_error[index]
        if not 1e-6 < error < 1e6:
            return f"{estimate:.4g} ({error:.2g})"
        decimals = max(1 - int(np.floor(np.log10(error))), 0)
        return f"{estimate:.{decimals}f} ({error:.{decimals}f})"


@pickled_as("_Bootstrap")
@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Bootstrap(_Printed):
    """The result of `bootstrap`, which describes its fields."""

    proportions: Estimate
    means: Estimate
    subspace: Estimate
    selected: Floats | None
    level: float
    n_resamples: int
    n_collapsed: int
    feature_names: tuple[str, ...]
    notes: tuple[str, ...]

    def tables(self) -> list[TextTable]:
        """Return the proportions, and the means and loadings of a few columns."""
        n_columns, latent_dim = self.subspace.estimate.shape
        tables = [self._proportions()]
        if n_columns:
            tables.append(self._means())
        if latent_dim:
            tables.append(self._loadings())
        return tables

    def _proportions(self) -> TextTable:
        title = (
            f"Proportions, with {100 * self.level:g}% intervals from {self.n_resamples:,} resamples"
        )
        lines = enumerate(zip(*self.proportions, strict=True))
        rows = [[str(k), *(f"{value:.3f}" for value in line)] for k, line in lines]
        return TextTable(title, ["Cluster", "Estimate", "Standard error", "Low", "High"], rows)

    def _means(self) -> TextTable:
        estimates, errors, _, _ = self.means
        # Columns have their own units, so each is ranked by its spread in standard errors.
        contrasts = np.ptp(estimates, axis=0) / np.maximum(errors.max(0), 1e-300)
        columns = np.argsort(-contrasts, kind="stable")[:_SHOWN_COLUMNS]
        clusters = range(min(len(estimates), _SHOWN_CLUSTERS))
        rows = [
            [self.feature_names[j], *(self.means.cell(k, j) for k in clusters)] for j in columns
        ]
        title = "Means (standard errors) of the columns that differ most"
        if len(clusters) < len(estimates):
            title += f", in the first {len(clusters)} of {len(estimates)} clusters"
        return TextTable(title, ["Column", *(f"Cluster {k}" for k in clusters)], rows)

    def _loadings(self) -> TextTable:
        estimates = self.subspace.estimate[:, :_SHOWN_AXES]
        columns = np.argsort(-np.abs(estimates).max(1), kind="stable")[:_SHOWN_COLUMNS]
        axes = range(estimates.shape[1])
        header = ["Column", *(f"Axis {axis + 1}" for axis in axes)]
        rows = [[self.feature_names[j], *(self.subspace.cell(j, a) for a in axes)] for j in columns]
        if self.selected is not None:
            header.append("Kept")
            rows = [[*row, f"{self.selected[j]:.0%}"] for row, j in zip(rows, columns, strict=True)]
        return TextTable("The largest loadings (standard errors)", header, rows)


@pickled_as("_LikelihoodRatioTest")
@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class LikelihoodRatioTest(_Printed):
    """The result of `likelihood_ratio_test`, which describes its fields."""

    n_clusters: int
    tested: NDArray[np.int64]
    statistics: Floats
    p_values: Floats
    n_collapsed: NDArray[np.int64]
    model: str
    level: float
    n_resamples: int
    notes: tuple[str, ...]

    def __post_init__(self) -> None:
        freeze(self)

    def tables(self) -> list[TextTable]:
        """Return a line for each test."""
        lines = zip(self.tested, self.statistics, self.p_values, self.n_collapsed, strict=True)
        rows = [
            [f"{k} against {k + 1}", f"{statistic:.1f}", f"{p_value:.3g}", str(n_collapsed)]
            for k, statistic, p_value, n_collapsed in lines
        ]
        title = f"Likelihood-ratio tests of {self.model}, each on {self.n_resamples:,} drawn tables"
        return [TextTable(title, ["K", "Statistic", "p-value", "Collapsed"], rows)]
