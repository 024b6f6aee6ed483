"""`Sheet`: what every format is read into."""

import importlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from bfemjax.messages import listing

ROW_NAMES = "row_name"

# Of several tables in a file, one with such a name, or this many times the next's size, is meant.
_USUAL_NAMES = ("x", "data", "flux", "counts", "spectra", "fea")
_DOMINANCE = 4


@dataclass
class Sheet:
    """A file's columns. Each is Arrow text, NumPy numbers, or its position in `matrix`.

    Attributes:
        named: Whether the names came from the file.
        matrix: An array, memory map or sparse matrix that is used whole where it can be.
        aside: Columns that are carried and not clustered, unless asked for, with the reason.
        spelling: Gives the text of a column of numbers as the file has it, or None.
        lines: Each row's line in the file, for typed tables.
        blank: Which rows have no cell at all.
        decimal: The decimal mark of text that has already been parsed.
        turned: Whether the reader has already transposed it.
    """

    columns: dict[str, Any]
    named: bool
    matrix: Any = None
    aside: dict[str, str] = field(default_factory=dict)
    spelling: Callable[[str], list[str] | None] = lambda name: None
    lines: NDArray[np.int64] | None = None
    blank: NDArray[np.bool_] | None = None
    decimal: str | None = None
    turned: bool = False
    delimiter: str = ""
    notes: list[str] = field(default_factory=list)

    def place(self, row: int, name: str) -> str:
        """Name a cell in a message."""
        where = f"row {row + 1}" if self.lines is None else f"line {self.lines[row]}"
        return f"{where}, column {name!r}"


def of_matrix(
    matrix: Any, names: Sequence[Any] | None, annotations: Mapping[str, Any], what: str
) -> Sheet:
    """Return a sheet of a matrix, with what is known of each row. `what` names it in errors."""
    if matrix.ndim != 2 or matrix.dtype.kind not in "biuf":
        raise ValueError(
            f"{what} holds {matrix.dtype} in shape {matrix.shape}, not a table of numbers."
        )
    own = (
        [f"V{j + 1}" for j in range(matrix.shape[1])]
        if names is None
        else as_text(names).to_pylist()
    )
    # The matrix's names go first, so that it is an annotation that is renamed if they clash.
    unique = unique_names([*own, *annotations])
    carried = dict(zip(unique[len(own) :], map(as_text, annotations.values()), strict=True))
    aside = {name: "row names" if name == ROW_NAMES else "an annotation" for name in carried}
    columns = carried | {name: j for j, name in enumerate(unique[: len(own)])}
    return Sheet(
        columns, names is not None, matrix.tocsr() if hasattr(matrix, "tocsr") else matrix, aside
    )


def as_text(cells: Any) -> Any:
    """Return any sequence as Arrow text, with nothing for what is missing."""
    if isinstance(cells, pa.Array | pa.ChunkedArray):
        return cells
    if isinstance(cells, np.ndarray) and cells.dtype.kind == "f" and not np.ma.isMaskedArray(cells):
        cells = list(cells)
    return pa.array(map(_text, cells.tolist() if hasattr(cells, "tolist") else cells), pa.string())


def _text(cell: Any) -> str:
    if isinstance(cell, bytes):
        return cell.decode("utf-8", "replace").strip()
    if isinstance(cell, float | np.floating):
        return "" if cell != cell else str(cell).removesuffix(".0")
    return "" if cell is None or str(cell) in ("<NA>", "NaT") else str(cell)


def unique_names(names: list[str]) -> list[str]:
    """Number the repeats of a name."""
    seen: dict[str, None] = {}
    for name in names:
        candidate, copy = name, 1
        while candidate in seen:
            copy += 1
            candidate = f"{name}_{copy}"
        seen[candidate] = None
    return list(seen)


def pick(
    shapes: Mapping[str, tuple[int, ...]], wanted: str | None, what: str, notes: list[str]
) -> str:
    """Return which of a file's tables to read: the one asked for, or the obvious one."""
    described = listing(
        [f"{name!r} ({' × '.join(map(str, shape))})" for name, shape in shapes.items()], 20
    )
    if not shapes:
        raise ValueError(f"{what} holds no table of numbers with rows and columns.")
    if wanted is not None:
        if wanted not in shapes:
            raise ValueError(f"{what} has no table {wanted!r}. It has {described}.")
        return wanted
    first, *others = sorted(shapes, key=lambda name: -np.prod(shapes[name]))
    usual = [name for name in shapes if name.lower().rpartition("/")[2] in _USUAL_NAMES]
    if len(usual) == 1:
        first = usual[0]
    elif others and np.prod(shapes[first]) < _DOMINANCE * np.prod(shapes[others[0]]):
        raise ValueError(f"{what} holds several tables: {described}. Choose one with --sheet.")
    notes.append(
        f"Read {first!r}, of {described}; --sheet picks another." if others else f"Read {first!r}."
    )
    return first


def library(module: str, kind: str) -> Any:
    """Import one of the libraries of the `formats` extra."""
    try:
        return importlib.import_module(module)
    except ImportError:
        raise ValueError(
            f"Reading {kind} needs the library {module.split('.')[0]}. In bfemjax's source folder, "
            'run: pip install ".[formats]"'
        ) from None
