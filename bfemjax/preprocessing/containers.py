"""From data frames, AnnData and sparse matrices to rows of numbers with names.

A large table is never copied whole. It becomes a view, which gives an array when indexed by rows.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from bfemjax.numerics.arrays import row_blocks
from bfemjax.preprocessing.columns import items_of
from bfemjax.runtime.messages import Names, listing

# Up to this many entries, 32 MB at most, a changed table is worked out at once.
_SMALL_ENTRIES = 2**22

# Up to this many entries, a sparse matrix is made dense: 32 MB at most.
_DENSE_ENTRIES = 2**22
# The first cells of a column, which tell whether it holds vectors.
_LOOKED_AT = 20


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
    """Return a table that has these values where `present` holds, and NaN in its other columns."""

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


class Named(NamedTuple):
    """A matrix with column names: the least that stands for a data frame.

    `beside` are further columns by name, which count only if they are asked for as categories.
    """

    values: Any
    columns: tuple[Any, ...]
    beside: Mapping[str, Any] = {}


@dataclass(frozen=True)
class SparseRows(ByRows):
    """A CSR matrix that gives a dense array when indexed by rows."""

    matrix: Any
    sparse = True

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of rows and columns."""
        return self.matrix.shape  # type: ignore[no-any-return]

    @property
    def dtype(self) -> Any:
        """The entries' type."""
        return self.matrix.dtype

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, rows: Any) -> NDArray[Any]:
        return np.asarray(self.matrix[rows].toarray())

    @cached_property
    def _by_columns(self) -> Any:
        return self.matrix.tocsc()

    def columns(self, part: slice) -> NDArray[Any]:
        """Return some whole columns."""
        return np.asarray(self._by_columns[:, part].toarray())


def column_names(Y: Any) -> Names:
    """Return the columns' names as text, or None if there are none but 0 to p − 1 in order."""
    if isinstance(Y, np.ndarray | list | ByRows):
        return None
    Y = _without_index(Y)
    if hasattr(Y, "var_names"):
        columns = list(Y.var_names)
    elif isinstance(Y, Named):
        columns = list(Y.columns)
    else:
        columns = list(getattr(Y, "column_names", None) or getattr(Y, "columns", ()))
    if isinstance(Y, Named) and not columns:
        return ()
    if all(isinstance(name, Integral) and name == j for j, name in enumerate(columns)):
        return None
    return tuple(map(_name, columns))


def columns_beside(Y: Any) -> Mapping[str, Any]:
    """Return the columns that a container holds apart from its matrix, such as AnnData's obs."""
    if hasattr(Y, "var_names"):
        return {str(name): column for name, column in Y.obs.items()}
    return Y.beside if isinstance(Y, Named) else {}


def of_vectors(Y: Any) -> Any:
    """If a data frame has a column of vectors, return those as the table, with the rest beside."""
    if len(set(given := column_names(Y) or ())) < len(given):
        return Y
    if (frame := as_frame(Y)) is None:
        single = hasattr(Y, "null_count") or len(getattr(Y, "shape", ())) == 1
        column = single and hasattr(Y, "__len__") and _holds_vectors(Y)
        return stacked(Y, "Y") if column else Y
    names = [name for name, kind in frame.schema.items() if not kind.is_numeric()]
    if not (found := [name for name in names if _holds_vectors(frame.get_column(name))]):
        return Y
    if len(found) > 1:
        raise ValueError(f"Y has several columns of vectors: {listing(found)}. Pass only one.")
    matrix = stacked(frame.get_column(found[0]).to_native(), f"Column {found[0]!r}")
    rest = {_name(name): frame.get_column(name).to_native() for name in frame.columns}
    del rest[_name(found[0])]
    return Named(matrix, tuple(range(matrix.shape[1])), rest)


def _holds_vectors(column: Any) -> bool:
    cells = (cell for cell in items_of(column[:_LOOKED_AT]) if np.ndim(cell) == 1 and len(cell))
    return np.asarray(next(cells, "")).dtype.kind in "iuf"


def stacked(column: Any, what: str) -> NDArray[Any]:
    """Return a column of vectors as a matrix. A row with no vector is all missing."""
    cells = np.asarray(column.to_numpy(zero_copy_only=False) if hasattr(column, "type") else column)
    if cells.ndim == 2:
        return cells
    present = np.flatnonzero([np.ndim(cell) == 1 for cell in cells])
    lengths = np.array([len(cells[row]) for row in present])
    if (odd := lengths != lengths[0]).any():
        raise ValueError(
            f"{what} has vectors of {lengths[0]} numbers, but one of {lengths[odd][0]} in row "
            f"{present[odd][0]} (counting from 0). Give them all one length."
        )
    vectors = np.array(cells[present].tolist())
    vectors = vectors.astype(float if vectors.dtype.itemsize > 4 else np.float32, copy=False)
    if len(present) == len(cells):
        return vectors
    matrix = np.full((len(cells), lengths[0]), np.nan, vectors.dtype)
    matrix[present] = vectors
    return matrix


def _without_index(Y: Any) -> Any:
    """Drop the columns in which an Arrow table holds a pandas index."""
    described = getattr(Y.schema, "pandas_metadata", None) if hasattr(Y, "drop_columns") else None
    index = [name for name in (described or {}).get("index_columns", ()) if name in Y.column_names]
    return Y.drop_columns(index) if index else Y


def _name(column: Any) -> str:
    if isinstance(column, tuple):
        return ", ".join(map(_name, column))
    return (
        str(column).removesuffix(".0") if isinstance(column, float | np.floating) else str(column)
    )


def unwrap(Y: Any, columns: list[int] | None = None) -> Any:
    """Return the cells of Y, or of some of its columns, with NaN for nulls and masked cells."""
    if isinstance(Y, Named):
        Y = Y.values
    elif hasattr(Y, "var_names"):
        if Y.X is None:
            raise ValueError("The AnnData object has no X. Pass one of its layers instead.")
        Y = Y.X.to_memory() if hasattr(Y.X, "to_memory") else Y.X
    if isinstance(Y, ByRows) and not isinstance(Y, SparseRows):
        return Y
    if isinstance(Y, SparseRows):
        Y = Y.matrix
    if hasattr(Y, "tocsr") and Y.ndim == 2:
        matrix = Y.tocsr() if columns is None else Y.tocsr()[:, columns]
        dense = matrix.shape[0] * matrix.shape[1] <= _DENSE_ENTRIES
        return matrix.toarray() if dense else SparseRows(matrix)
    if not isinstance(Y, np.ndarray | list | tuple) and (frame := as_frame(Y)) is not None:
        return _frame_cells(frame if columns is None else frame[:, columns])
    if isinstance(Y, list | tuple) and any(map(np.ma.isMaskedArray, Y)):
        Y = np.ma.array(Y)
    if np.ma.is_masked(Y):
        Y = Y.astype(Y.dtype if Y.dtype.kind in "fO" else float).filled(np.nan)
    try:
        values = Y if isinstance(Y, np.memmap) else np.asarray(Y)
    except ValueError as error:
        raise ValueError("Y's rows differ in length. Give a table of rows by columns.") from error
    if values.dtype.kind in "UST":
        values = np.asarray(Y, dtype=object)
    return values if columns is None else values[:, columns]


def as_frame(Y: Any) -> Any:
    """Return any library's data frame behind one interface, or None for anything else."""
    if not hasattr(Y, "columns"):
        return None
    import narwhals.stable.v2 as nw

    frame = nw.from_native(_without_index(Y), pass_through=True)
    if isinstance(frame, nw.LazyFrame):
        raise ValueError("Y is a lazy frame. Collect it first.")
    return frame if isinstance(frame, nw.DataFrame) else None


def _frame_cells(frame: Any) -> NDArray[Any]:
    """Convert whole columns at once. Only text and objects are left for a look at each cell."""
    import narwhals.stable.v2 as nw

    native = frame.to_native()
    loose = {}
    pandas_like = frame.implementation.is_pandas_like()
    if pandas_like and all(isinstance(t, np.dtype) and t.kind in "biuf" for t in native.dtypes):
        return np.asarray(native.to_numpy(None if native.dtypes.nunique() == 1 else float))
    for j, (name, kind) in enumerate(frame.schema.items()):
        if kind.is_temporal():
            raise ValueError(
                f"Y's column {name!r} holds dates or times. Drop it or convert it to numbers."
            )
        if not (kind.is_numeric() or kind == nw.Boolean):
            loose[j] = frame[:, j].to_list()
    single = all(kind == nw.Float32 for kind in frame.schema.values())
    cells = np.empty(frame.shape, np.float32 if single else float)
    for j in (j for j in range(frame.shape[1]) if j not in loose):
        column = frame[:, j]
        if pandas_like:
            cells[:, j] = column.to_native().to_numpy(float, na_value=np.nan)
        else:
            cells[:, j] = column.cast(nw.Float64).to_numpy()
    for j, items in loose.items():
        cells[:, j] = parse_cells(items, repr(frame.columns[j]))
    return cells


def parse_cells(cells: Any, column: str) -> list[float]:
    """Return a column of objects as numbers, refusing text."""
    numbers = []
    for row, cell in enumerate(cells):
        try:
            if isinstance(cell, str | bytes | np.datetime64 | np.timedelta64):
                raise TypeError
            numbers.append(np.nan if cell is None or str(cell) == "<NA>" else float(cell))
        except (TypeError, ValueError):
            raise ValueError(
                f"Y has text or another non-number, {cell!r}, in row {row}, column {column}. "
                "Drop that column, convert it to numbers, or name it in categories=."
            ) from None
    return numbers
