"""What goes back into a user's file."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from bfemjax.io.sheets import RESULT
from bfemjax.model.clustered import ClusteredTable
from bfemjax.model.prediction import coordinates
from bfemjax.numerics.arrays import Floats, leading_axes, row_blocks

_SAMPLE_ENTRIES = 2**22
# The columns that a copy gets. Those of an earlier run are replaced.
OUR_COLUMNS = (RESULT, f"{RESULT}_subcluster")


class Loss(ValueError):
    """A copy differs from its original. The message names what it lacks."""


def require(is_kept: Any, what: str) -> None:
    """Raise `Loss` unless something of the original's is kept."""
    if not is_kept:
        raise Loss(what)


class Result(NamedTuple):
    """Each row's cluster or −1, its path if any cluster was split, and its place in a picture."""

    n_clusters: int
    labels: NDArray[np.int64]
    paths: NDArray[np.str_] | None
    coordinates: Floats

    @property
    def columns(self) -> dict[str, NDArray[Any]]:
        """The columns for a table."""
        clusters, subclusters = OUR_COLUMNS
        paths = {} if self.paths is None else {subclusters: self.paths}
        return {clusters: self.labels.astype(np.int32)} | paths

    def take(self, rows: Any) -> "Result":
        """Return some rows."""
        paths = None if self.paths is None else self.paths[rows]
        return Result(self.n_clusters, self.labels[rows], paths, self.coordinates[rows])

    def among(self, complete: NDArray[np.bool_]) -> "Result":
        """Return these as the `complete` rows of a longer table. The others have no cluster."""
        paths = None if self.paths is None else np.append(self.paths, "")
        x = np.vstack([self.coordinates, np.nan * self.coordinates[:1]])
        padded = Result(self.n_clusters, np.append(self.labels, -1), paths, x)
        return padded.take(np.where(complete, complete.cumsum() - 1, -1))


def result_of(table: ClusteredTable, paths: NDArray[np.str_]) -> Result:
    """Return a table's result. Under two axes, the largest other variation makes up a picture."""
    numeric = table.numeric
    x = coordinates(numeric.fit, numeric.values)
    if x.shape[1] < 2:
        x = np.hstack([x, _other_variation(numeric, 2 - x.shape[1])])
    return Result(table.fit.n_clusters, table.labels, paths if table.fit.children else None, x)


def _other_variation(table: ClusteredTable, count: int) -> Floats:
    n_rows, n_columns = table.values.shape
    subspace = table.fit.subspace
    usable = np.flatnonzero(table.weights)
    rows = table.filled(table.values[usable[:: n_rows * n_columns // _SAMPLE_ENTRIES + 1]])
    axes = leading_axes(rows - rows @ subspace @ subspace.T, count)
    axes = np.pad(axes, ((0, 0), (0, count - axes.shape[1])))
    blocks = row_blocks(n_rows, n_columns)
    return np.concatenate([table.filled(table.values[block]) @ axes for block in blocks])
