"""Tables that are changed a block of rows at a time, so that a step never needs a whole copy."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bfemjax.basics.blocks import row_blocks

# Up to this many entries, 32 MB at most, a changed table is worked out at once.
_SMALL_ENTRIES = 2**22


class ByRows:
    """A table with a `shape` and a `dtype` that gives an array only when indexed by rows."""

    ndim = 2


@dataclass(frozen=True)
class Changed(ByRows):
    """Gives `change(source[rows], rows)` when indexed by rows.

    `change_columns` does the same for all the rows of some columns of a sparse source.
    """

    source: Any
    change: Callable[[NDArray[Any], Any], NDArray[Any]]
    shape: tuple[int, int]
    change_columns: Any = None
    dtype = np.dtype(float)

    @property
    def sparse(self) -> bool:
        """Whether the source is sparse, so that the whole table should never be made."""
        return bool(getattr(self.source, "sparse", False))

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, rows: Any) -> NDArray[Any]:
        return np.asarray(self.change(np.asarray(self.source[rows]), rows), float)

    def columns(self, part: slice) -> NDArray[Any]:
        """Return some whole columns."""
        return np.asarray(self.change_columns(self.source.columns(part), part))

    def write_to(self, target: NDArray[Any]) -> NDArray[Any]:
        """Work out the whole table."""
        for block in row_blocks(*self.shape):
            target[block] = self[block]
        return target


def settled(view: Changed) -> Any:
    """Return a small table as an array, and a large one as it is."""
    small = view.shape[0] * view.shape[1] <= _SMALL_ENTRIES
    return view.write_to(np.empty(view.shape, view.dtype)) if small else view


def mapped(values: Any, function: Callable[[NDArray[Any]], NDArray[Any]]) -> Any:
    """Return a table with a function applied to each block of its rows."""
    return settled(Changed(values, lambda block, _: function(block), values.shape))


def with_empty_columns(values: Any, present: NDArray[np.bool_]) -> Any:
    """Return a table that has these values where `present` holds, and gaps in its other columns."""

    def widen(block: NDArray[Any], _: Any) -> NDArray[Any]:
        wide = np.full((len(block), len(present)), np.nan)
        wide[:, present] = block
        return wide

    return settled(Changed(values, widen, (len(values), len(present))))


@dataclass(frozen=True)
class _Some(ByRows):
    """Some rows of a table, read where they lie."""

    source: Any
    rows: NDArray[np.int64]

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.rows), self.source.shape[1]

    @property
    def dtype(self) -> Any:
        return self.source.dtype

    @property
    def sparse(self) -> bool:
        return bool(getattr(self.source, "sparse", False))

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, rows: Any) -> NDArray[Any]:
        return np.asarray(self.source[self.rows[rows]])

    def columns(self, part: slice) -> NDArray[Any]:
        return np.asarray(self.source.columns(part)[self.rows])


def some_rows(values: Any, rows: NDArray[np.int64]) -> Any:
    """Return some of a table's rows: as an array if they are few, and otherwise as a view."""
    view = _Some(values, rows)
    return view[:] if len(rows) * values.shape[1] <= _SMALL_ENTRIES else view
