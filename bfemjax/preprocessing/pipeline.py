"""Fitting each preprocessing step in turn, and filling missing values for the search."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bfemjax.numerics.arrays import Floats, distinct_rows, row_blocks
from bfemjax.preprocessing import transforms
from bfemjax.preprocessing.bad_values import Codes, Spikes, find_codes, find_spikes
from bfemjax.preprocessing.containers import Changed
from bfemjax.preprocessing.covariates import read_covariates
from bfemjax.preprocessing.missing import MissingValueModel, fit_missing_value_model
from bfemjax.preprocessing.outliers import Outliers
from bfemjax.preprocessing.regression_mixture import Adjustment, estimate_effects
from bfemjax.preprocessing.steps import (
    Steps,
    advice_on_clocks,
    advice_on_filled,
    advice_on_rows,
    replay,
)
from bfemjax.preprocessing.transforms import learn_normalization
from bfemjax.runtime.machine import in_parallel
from bfemjax.runtime.messages import column_label, listing, warn
from bfemjax.runtime.placement import blank_like
from bfemjax.runtime.session import Runtime
from bfemjax.runtime.tables import Rows

# The sample that bad cells are sought in. With fewer rows, nothing can be called far.
_MOST_ROWS = 4096
_LEAST_ROWS = 20
_ENTRIES = 2**20
_NAMED_CELLS = 8

_SAMPLE_ROWS = 1024
_DONORS = 5
# A row's weight is its share of values to this power, so that filled cells shape the fit less.
_TRUST = 3


@dataclass(frozen=True)
class PreparedTable:
    """All of the user's rows, and those to fit, which are complete and have no weight on outliers.

    `incomplete` are the rows to fit as they were before filling, if they had missing values. All
    have been through the `steps`, which the `notes` and the `adjustment` describe.
    """

    everything: Rows
    fitted: Rows
    outliers: Outliers
    steps: Steps
    notes: tuple[str, ...]
    adjustment: Adjustment | None
    bad_cells: NDArray[np.int64]
    gaps: MissingValueModel | None = None
    incomplete: Rows | None = None


class Preparer:
    """Takes the user's rows through the steps. `steps` and `notes` say what has been done."""

    def __init__(self, rows: Rows, runtime: Runtime, seed: int) -> None:
        self.rows = rows
        self.steps = Steps()
        self.notes = list[str]()
        self._original = rows.values
        self._runtime = runtime
        self._seed = seed
        self._sample = self._draw()
        self.bad_cells = np.zeros(len(rows.weights), int)

    def _draw(self) -> Floats:
        size = min(max(_ENTRIES // self.rows.values.shape[1], 2 * _LEAST_ROWS), _MOST_ROWS)
        values = self._runtime.draw(replace(self.rows, known=None), size, self._seed).rows.values
        return np.asarray(values[distinct_rows(values)[0]], float)

    def _add(self, **step: Any) -> None:
        self.steps = self.steps._replace(**step)
        self.rows = replace(self.rows, values=replay(Steps(**step), self.rows.values))
        self._sample = replay(Steps(**step), self._sample)

    @property
    def _may_have_bad_cells(self) -> bool:
        """A sparse table holds counts, whose far values are markers."""
        return len(self._sample) >= _LEAST_ROWS and not getattr(self._original, "sparse", False)

    def blank_codes(self) -> None:
        """Treat codes such as −999 as missing values."""
        if self._may_have_bad_cells and (codes := find_codes(self._sample)):
            values = listing([f"{value:g}" for value in codes.values])
            self._name(codes, f"{values} repeats far from the other values, as a code would")
            self._add(codes=codes)

    def blank_spikes(self) -> None:
        """Treat spikes as missing values."""
        if self._may_have_bad_cells and (spikes := find_spikes(self._sample)):
            self._name(spikes, "a spike is far from what the rest of its row predicts")
            self._add(spikes=spikes)

    def _name(self, bad: Codes | Spikes, reason: str) -> None:
        count = 0
        named = list[str]()
        for rows in row_blocks(*self.rows.values.shape):
            cells = np.argwhere(bad.marks(self.rows.values[rows])) + (rows.start, 0)
            count += len(cells)
            np.add.at(self.bad_cells, cells[:, 0], 1)
            for row, column in cells[: _NAMED_CELLS - len(named)].tolist():
                value = self._original[row : row + 1][0, column]
                label = column_label(self.rows.names, column)
                named.append(f"column {label} holds {value:g} in row {row}")
        more = f"; and {count - len(named):,} more" * (count > len(named))
        subject = "One cell is missing" if count == 1 else f"{count:,} cells are missing"
        self.notes.append(
            f"{subject} to the model, since {reason}: {'; '.join(named)}{more} (counting from 0). "
            "The rest of each row counts."
        )

    def transform(self, name: str | None) -> None:
        """Take the logarithm or asinh."""
        if name == "log":
            self._take_log()
        elif name == "asinh":
            self._add(cofactors=(cofactors := transforms.find_cofactors(self._sample)))
            self.notes.append(
                f"Took asinh(x / c), with each column's cofactor c between {cofactors.min():.3g} "
                f"and {cofactors.max():.3g}."
            )

    def _take_log(self) -> None:
        total = 0.0
        sentences = "Took log(1 + x). The values are not counts, so no row was rescaled."
        if transforms.are_counts(self._sample):
            totals = self._runtime.join(transforms.row_totals(self.rows.values))[0]
            total = float(np.median(totals[totals > 0])) if totals.any() else 0.0
            sentences = f"Scaled each row to the median total, {total:,.6g}, and took log(1 + x)."
        self._add(log_total=total)
        self.notes.append(sentences)

    def normalize(self, kind: str | None) -> None:
        """Scale each row."""
        if kind is not None:
            self._add(normalization=(found := learn_normalization(kind, self._sample)))
            self.notes.append(found.note)

    def advise(self) -> None:
        """Warn if the table seems to need a step that it has not had."""
        sentences = [
            advice_on_rows(self._sample, self.steps),
            advice_on_filled(self._sample[:], self.rows.names),
            advice_on_clocks(self._sample, self.rows.names),
        ]
        for sentence in filter(None, sentences):
            warn(sentence)

    def adjust(self, covariates: Any, weights: Floats, scale: bool) -> Adjustment:
        """Take out the covariates' effects, as rows with these weights show them."""
        if self._runtime.total(len(weights)) != len(weights):
            raise ValueError("covariates= works within one process, and this mesh spans several.")
        cells = read_covariates(covariates, len(weights))
        found = estimate_effects(replace(self.rows, weights=weights), cells, scale, self._seed)
        self.steps = self.steps._replace(effects=found.effects)
        shifts = found.effects.on(self.rows.values, list(cells.values()))
        self.rows = replace(self.rows, values=shifts.remove(self.rows.values))
        return found

    def finished(self, dtype: Any) -> Rows:
        """Return the rows. A dense table is worked out once, since the search reads it often."""
        if not isinstance(view := self.rows.values, Changed) or view.sparse:
            return self.rows
        return replace(self.rows, values=view.write_to(blank_like(self._original, dtype)))


def fill(table: PreparedTable, runtime: Runtime, scale: bool, seed: int) -> PreparedTable:
    """Model the missing values, and fill the rows to fit. Incomplete rows weigh less."""
    rows = table.fitted
    seen = np.empty(len(rows.weights))
    sums = np.zeros((2, rows.values.shape[1]))
    n_missing = 0
    for block in row_blocks(*rows.values.shape):
        values = rows.values[block]
        own = rows.weights[block]
        missing = np.isnan(values)
        seen[block] = 1 - missing.mean(1)
        sums += own @ ~missing, own @ np.where(missing, 0, values)
        n_missing += int(np.count_nonzero(missing))
    counts, totals = runtime.total(sums)
    if rows.levels is not None:
        # The categories that a row has count among its values.
        n_numbers = len(counts)
        n_categories = len(rows.levels.columns)
        seen = (seen * n_numbers + rows.levels.indicators.sum(1)) / (n_numbers + n_categories)
    elif np.count_nonzero(counts) < 2:
        raise ValueError("Y has values in fewer than two columns. There is nothing to cluster.")
    rows = replace(rows, weights=rows.weights * (seen > 0))
    sample = runtime.draw(replace(rows, known=None), _SAMPLE_ROWS, seed)
    means = np.divide(totals, counts, out=np.full_like(totals, np.nan), where=counts > 0)
    model = fit_missing_value_model(sample.rows.values, sample.rows.weights, means)
    if not runtime.total(n_missing):
        return replace(table, gaps=model)

    donors = _Donors(model, sample.rows.values, scale)
    places = np.full(len(seen), -1)
    places[sample.index] = np.arange(len(sample.rows.weights))[sample.mine]
    filled = blank_like(rows.values, np.result_type(rows.values.dtype, np.float32))

    def visit(block: slice) -> None:
        filled[block] = donors.fill(rows.values[block], places[block])

    list(in_parallel(visit, row_blocks(len(seen), max(len(means), _SAMPLE_ROWS))))
    weights = rows.weights * seen**_TRUST
    weights *= np.divide(*runtime.total([rows.weights.sum(), weights.sum()]))
    fitted = replace(rows, values=filled, weights=weights)
    return replace(table, fitted=fitted, incomplete=rows, gaps=model)


class _Donors:
    """Fills a row about the mean of its nearest rows, because one Gaussian would blur clusters."""

    def __init__(self, model: MissingValueModel, values: NDArray[Any], scale: bool) -> None:
        spreads = np.sqrt(model.noise + np.square(model.loadings).sum(1))
        self.model = model
        self.offsets = model.fill(values) - model.mean
        self.units = np.where(scale & (spreads > 0), spreads, spreads.max() or 1)
        self.points = (self.offsets / self.units).astype(np.float32)
        self.squares = np.square(self.points)
        # Filled cells lack their noise. Rows with many would seem near to all, and offer little.
        self.penalties = 2 * np.isnan(values) @ (model.noise / self.units**2)

    def fill(self, values: NDArray[Any], places: NDArray[np.int64]) -> Floats:
        """Fill some rows. `places` says which donor each one is, or −1."""
        filled = np.array(values, float)
        incomplete = np.flatnonzero(np.isnan(filled).any(1))
        rows = filled[incomplete]
        places = places[incomplete]
        seen = ~np.isnan(filled[incomplete])
        z = np.where(seen, (rows - self.model.mean) / self.units, 0).clip(-1e9, 1e9).astype("f4")
        distances = seen @ self.squares.T - 2 * z @ self.points.T + self.penalties
        distances[places >= 0, places[places >= 0]] = np.inf
        count = max(min(_DONORS, len(self.points) // _DONORS), 1)
        nearest = np.argpartition(distances, count - 1, axis=1)[:, :count]
        local = sum(self.offsets[column] for column in nearest.T) / count
        filled[incomplete] = np.where(seen, rows, self.model.fill(rows - local) + local)
        return filled
