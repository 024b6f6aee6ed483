"""Fitting the steps, each on the rows as those before it left them."""

from dataclasses import replace
from typing import Any

import numpy as np

from bfemjax.basics.blocks import Floats, distinct_rows, row_blocks
from bfemjax.basics.messages import column_label, listing, warn
from bfemjax.engine.placement import blank_like
from bfemjax.engine.sampling import Rows
from bfemjax.engine.schedule import Engine
from bfemjax.preparing import advice, transforms
from bfemjax.preparing.codes import Codes, find_codes
from bfemjax.preparing.covariates import Adjustment, estimate_effects
from bfemjax.preparing.design import read_covariates
from bfemjax.preparing.normalizing import learn_normalization
from bfemjax.preparing.spikes import Spikes, find_spikes
from bfemjax.preparing.steps import Steps, replay
from bfemjax.preparing.views import Changed

# The sample that bad cells are sought in. With fewer rows, nothing can be called far.
_MOST_ROWS, _LEAST_ROWS, _ENTRIES = 4096, 20, 2**20
_NAMED_CELLS = 8


class Preparer:
    """Takes the user's rows through the steps. `steps` and `notes` say what has been done."""

    def __init__(self, rows: Rows, engine: Engine, seed: int) -> None:
        self.rows, self.steps, self.notes = rows, Steps(), list[str]()
        self._original, self._engine, self._seed = rows.values, engine, seed
        self._sample, self.bad_cells = self._draw(), np.zeros(len(rows.weights), int)

    def _draw(self) -> Floats:
        size = min(max(_ENTRIES // self.rows.values.shape[1], 2 * _LEAST_ROWS), _MOST_ROWS)
        values = self._engine.draw(replace(self.rows, known=None), size, self._seed).rows.values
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
        """Make gaps of the codes for a missing value."""
        if self._may_have_bad_cells and (codes := find_codes(self._sample)):
            values = listing([f"{value:g}" for value in codes.values])
            self._name(codes, f"{values} repeats far from the other values, as a code would")
            self._add(codes=codes)

    def blank_spikes(self) -> None:
        """Make gaps of the spikes."""
        if self._may_have_bad_cells and (spikes := find_spikes(self._sample)):
            self._name(spikes, "a spike is far from what the rest of its row predicts")
            self._add(spikes=spikes)

    def _name(self, bad: Codes | Spikes, reason: str) -> None:
        count, named = 0, list[str]()
        for rows in row_blocks(*self.rows.values.shape):
            cells = np.argwhere(bad.marks(self.rows.values[rows])) + (rows.start, 0)
            count += len(cells)
            np.add.at(self.bad_cells, cells[:, 0], 1)
            for row, column in cells[: _NAMED_CELLS - len(named)].tolist():
                value = self._original[row : row + 1][0, column]
                label = column_label(self.rows.names, column)
                named.append(f"column {label} holds {value:g} in row {row}")
        more = f"; and {count - len(named):,} more" * (count > len(named))
        subject = "One cell is a gap" if count == 1 else f"{count:,} cells are gaps"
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
        total, said = 0.0, "Took log(1 + x). The values are not counts, so no row was rescaled."
        if transforms.are_counts(self._sample):
            totals = self._engine.join(transforms.row_totals(self.rows.values))[0]
            total = float(np.median(totals[totals > 0])) if totals.any() else 0.0
            said = f"Scaled each row to the median total, {total:,.6g}, and took log(1 + x)."
        self._add(log_total=total)
        self.notes.append(said)

    def normalize(self, kind: str | None) -> None:
        """Scale each row."""
        if kind is not None:
            self._add(normalization=(found := learn_normalization(kind, self._sample)))
            self.notes.append(found.note)

    def advise(self) -> None:
        """Warn if the table seems to need a step that it has not had."""
        said = [
            advice.on_rows(self._sample, self.steps),
            advice.on_filled(self._sample[:], self.rows.names),
            advice.on_clocks(self._sample, self.rows.names),
        ]
        for sentence in filter(None, said):
            warn(sentence)

    def adjust(self, covariates: Any, weights: Floats, scale: bool) -> Adjustment:
        """Take out the covariates' effects, as rows with these weights show them."""
        if self._engine.total(len(weights)) != len(weights):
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
