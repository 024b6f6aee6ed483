"""Taking out each row's brightness or length."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from bfemjax.basics.blocks import Floats, row_blocks
from bfemjax.basics.messages import listing
from bfemjax.preparing.views import Changed, settled

# For each kind, what is done to a row, and what a row is like if that cannot be done.
_KINDS = {
    "length": ("unit length", "all zero"),
    "mean": ("a mean of one", "of a mean that is not positive"),
    "snv": ("a mean of zero and unit deviation", "constant"),
}
NORMALIZATIONS = tuple(_KINDS)
_ROUNDS = 4


class Unscalable(ValueError):
    """Some `rows` cannot be normalised."""

    def __init__(self, kind: str, rows: NDArray[np.int64]) -> None:
        self.kind, self.rows = kind, rows
        super().__init__(self.naming([f"row {row}" for row in rows], " (counting from 0)"))

    def naming(self, names: list[str], counted: str = "") -> str:
        """Return the message, with these names for the rows."""
        goal, fault = _KINDS[self.kind]
        return (
            f"A row that is {fault} cannot be scaled to {goal}: {listing(names)}{counted}. "
            "Remove such rows, or normalise in another way."
        )


class Normalization(NamedTuple):
    """A way to scale rows, with each column's mean and mean square once that is done.

    Those say how much of a row its gaps hide: a spectrum without its peak is not a faint one.
    """

    kind: str
    means: Floats
    squares: Floats

    @property
    def note(self) -> str:
        """What it does, in a sentence."""
        return f"Scaled each row to {_KINDS[self.kind][0]}."

    def measure(self, block: NDArray[Any]) -> tuple[Floats, Floats]:
        """Return each row's offset and factor. The factor is not positive if there is none."""
        seen, x = ~np.isnan(block), np.nan_to_num(block).astype(float)
        counts, offsets = seen.sum(1), np.zeros(len(x))
        # So that the squares neither overflow nor vanish.
        unit = np.abs(x).max(1)
        with np.errstate(all="ignore"):
            x /= unit[:, None]
            if self.kind == "length":
                factors = np.sqrt(np.square(x).sum(1) / (seen @ self.squares))
            elif self.kind == "mean":
                factors = x.sum(1) / (seen @ self.means)
            else:
                means, usual = x.sum(1) / counts, seen @ self.means / counts
                variances = np.square((x - means[:, None]) * seen).sum(1) / counts
                factors = np.sqrt(variances / (seen @ self.squares / counts - usual**2))
                offsets = means - factors * usual
        return offsets * unit, np.where(np.isfinite(factors) & (factors > 1e-12), factors * unit, 0)

    def of_block(self, block: NDArray[Any]) -> Floats:
        """Return rows scaled, with gaps for those that cannot be."""
        offsets, factors = self.measure(block)
        return np.asarray(
            (block - offsets[:, None]) / np.where(factors > 0, factors, np.nan)[:, None]
        )

    def apply(self, values: Any) -> Any:
        """Return a table scaled. A row whose gaps leave too little to go by becomes all gaps."""
        offsets, factors = np.empty((2, len(values), 1))
        refused = np.zeros(len(values), bool)
        for rows in row_blocks(*values.shape):
            block = values[rows]
            offsets[rows, 0], factors[rows, 0] = self.measure(block)
            refused[rows] = (factors[rows, 0] == 0) & ((~np.isnan(block)).sum(1) > self._too_few)
        if refused.any():
            raise Unscalable(self.kind, np.flatnonzero(refused))
        factors[factors == 0] = np.nan

        def from_rows(block: NDArray[Any], rows: Any) -> Floats:
            return np.asarray((block - offsets[rows]) / factors[rows])

        def from_columns(block: NDArray[Any], _: slice) -> Floats:
            return from_rows(block, slice(None))

        return settled(Changed(values, from_rows, values.shape, from_columns))

    @property
    def _too_few(self) -> int:
        """A row needs more values than this to be scaled at all."""
        return int(self.kind == "snv")


def learn_normalization(kind: str, rows: Floats) -> Normalization:
    """Learn a normalised row's usual shape from some rows. With gaps, that takes a few rounds."""
    n_columns = rows.shape[1]
    if n_columns < 2:
        raise ValueError("normalize needs at least two columns of numbers, or nothing is left.")
    flat = np.full(n_columns, 1.0)
    found = _settled(kind, flat * (kind != "snv"), flat)
    for _ in range(_ROUNDS):
        scaled = found.of_block(rows)
        counts = (~np.isnan(scaled)).sum(0)
        means, squares = (
            np.where(counts > 0, np.nansum(powers, 0) / np.maximum(counts, 1), last)
            for powers, last in ((scaled, found.means), (scaled**2, found.squares))
        )
        found = _settled(kind, means, squares)
    return found


def _settled(kind: str, means: Floats, squares: Floats) -> Normalization:
    """Return moments that hold exactly for a row without gaps."""
    if kind == "length":
        return Normalization(kind, means, squares / squares.sum())
    if kind == "mean":
        return Normalization(kind, means / means.mean(), squares)
    return Normalization(kind, means - means.mean(), squares / squares.mean())
