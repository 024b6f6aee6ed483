"""Rows on the host, and samples of them that every process agrees on."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bfemjax.basics.levels import Levels, some
from bfemjax.basics.messages import Names
from bfemjax.engine.devices import Layout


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
    layout: Layout

    def pick(self, local: NDArray[Any]) -> NDArray[Any]:
        """Return the sample's entries of an array that has one for each of this process's rows."""
        return self.layout.join(local[self.index])[0]


def draw(rows: Rows, size: int, seed: int, layout: Layout, favoured: Any = None) -> Sample:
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
