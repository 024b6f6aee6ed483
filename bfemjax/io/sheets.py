"""`Sheet`: what every format is read into."""

import importlib
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from bfemjax.runtime.messages import listing

# A tag's code, type, count and value.
Tag = tuple[int, Any, int, Any]

ROW_NAMES = "row_name"
FILE = "file"
# The column that --annotate adds.
RESULT = "bfemjax"
# Why a column is left out, if it is only for its type. Such a column can be a category.
TEXT = "text"
QUOTED_NUMBERS = "text; --use reads it as numbers"
CATEGORICAL = "a category; --use keeps it"
ANNOTATION = "an annotation"

# Of several tables in a file, one with such a name, or this many times the next's size, is meant.
_USUAL_NAMES = ("x", "data", "sci", "flux", "counts", "spectra", "fea")
_DOMINANCE = 4


class ImageGrid(NamedTuple):
    """The image whose pixels are a table's rows.

    Attributes:
        positions, title: Each band's wavelength or number, by its column's name, and which it is.
        tags: TIFF tags that put the image in its place.
    """

    shape: tuple[int, int]
    positions: dict[str, float]
    title: str
    tags: tuple[Tag, ...]


class Origin(NamedTuple):
    """One of a table's files.

    Attributes:
        name: What the column `file` calls it.
        kind: Its format as `sources` tells it, or "spectrum" if it is one row.
        lines: Its rows' lines, if it is a typed table.
        part: Which of its tables was read, if it has several.
    """

    path: Path
    name: str
    kind: str
    n_rows: int
    lines: NDArray[np.int64] | None = None
    part: int = 0


def place_of(origins: list[Origin], row: int) -> str:
    """Name a row in a message: by its line or number, and among several files by its file."""
    for origin in origins:
        if row < origin.n_rows:
            break
        row -= origin.n_rows
    if origin.kind == "spectrum":
        return origin.name
    where = f"row {row + 1}" if origin.lines is None else f"line {origin.lines[row]}"
    return f"{where} of {origin.name}" if len(origins) > 1 else where


@dataclass
class Sheet:
    """A file's columns. Each is Arrow text, NumPy numbers, or its position in `matrix`.

    Attributes:
        named: Whether the names came from the file.
        matrix: An array, memory map or sparse matrix that is used whole where it can be.
        aside: Columns that are carried and not clustered, unless asked for, with the reason.
        unused: Columns that are neither carried nor clustered, with the reason.
        stored: Columns as a typed file has them, so that text which looks like numbers stays text.
        spelling: Gives the text of a column of numbers as the file has it, or None.
        lines: Each row's line in the file, for typed tables.
        blank: Which rows have no cell at all.
        decimal: The decimal mark of text that has already been parsed.
        transposed: Whether the reader has already transposed it.
        part: The position of the table that was read, among its file's.
        dropped: Names that --ignore may have, although the sheet no longer does.
        origins: The files, if several were stacked.
    """

    columns: dict[str, Any]
    named: bool
    matrix: Any = None
    aside: dict[str, str] = field(default_factory=dict)
    unused: dict[str, str] = field(default_factory=dict)
    stored: dict[str, Any] = field(default_factory=dict)
    grid: ImageGrid | None = None
    spelling: Callable[[str], list[str] | None] = lambda name: None
    lines: NDArray[np.int64] | None = None
    blank: NDArray[np.bool_] | None = None
    decimal: str | None = None
    transposed: bool = False
    part: int = 0
    dropped: set[str] = field(default_factory=set)
    origins: list[Origin] = field(default_factory=list)
    delimiter: str = ""
    notes: list[str] = field(default_factory=list)

    def row(self, row: int) -> str:
        """Name a row in a message."""
        if self.origins:
            return place_of(self.origins, row)
        return f"row {row + 1}" if self.lines is None else f"line {self.lines[row]}"

    def place(self, row: int, name: str) -> str:
        """Name a cell in a message."""
        if self.grid:
            return f"pixel {divmod(int(row), self.grid.shape[1])}, band {name!r}"
        return f"{self.row(row)}, column {name!r}"


def of_matrix(matrix: Any, names: Any, annotations: Mapping[str, Any], what: str) -> Sheet:
    """Return a sheet of a matrix, with what is known of each row. `what` names it in errors."""
    if matrix.ndim != 2 or matrix.dtype.kind not in "biuf":
        raise ValueError(
            f"{what} holds {matrix.dtype} in shape {matrix.shape}, not a table of numbers."
        )
    if names is not None and len(names) != matrix.shape[1]:
        raise ValueError(f"{what} has {matrix.shape[1]} columns, but {len(names)} names for them.")
    if uneven := [name for name, cells in annotations.items() if len(cells) != matrix.shape[0]]:
        raise ValueError(f"{what} has {matrix.shape[0]} rows, and {uneven[0]!r} does not.")
    own = (
        [f"V{j + 1}" for j in range(matrix.shape[1])]
        if names is None
        else as_text(names).to_pylist()
    )
    # The matrix's names go first, so that it is an annotation that is renamed if they clash.
    unique = unique_names([*own, *annotations])
    carried = dict(zip(unique[len(own) :], map(as_text, annotations.values()), strict=True))
    aside = {name: "row names" if name == ROW_NAMES else ANNOTATION for name in carried}
    columns = carried | {name: j for j, name in enumerate(unique[: len(own)])}
    matrix = matrix.tocsr() if hasattr(matrix, "tocsr") else matrix
    stored = dict(zip(carried, annotations.values(), strict=True))
    return Sheet(columns, names is not None, matrix, aside, stored=stored)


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
    if isinstance(cell, str):
        return cell
    if isinstance(cell, float | np.floating):
        return "" if cell != cell else str(cell).removesuffix(".0")
    return "" if cell is None or str(cell) in ("<NA>", "NaT") else str(cell)


def unique_names(names: list[str]) -> list[str]:
    """Number the repeats of a name."""
    seen: dict[str, None] = {}
    for name in names:
        candidate = name
        copy = 1
        while candidate in seen:
            copy += 1
            candidate = f"{name}_{copy}"
        seen[candidate] = None
    return list(seen)


Shapes = Mapping[str, tuple[int, ...]]


def pick(
    shapes: Shapes, wanted: str | None, what: str, notes: list[str], held: Shapes | None = None
) -> str:
    """Return which of a file's tables to read: the one asked for, or the obvious one.

    `held` is everything else in the file, with () for an unknown size. The notes name whatever is
    passed over and may be as large as what is taken.
    """
    unusable = {name: shape for name, shape in (held or {}).items() if name not in shapes}
    if not shapes:
        found = f" It has {_described(unusable)}." if unusable else ""
        raise ValueError(f"{what} holds no table of numbers with rows and columns.{found}")
    if wanted is not None and wanted not in shapes:
        raise ValueError(f"{what} has no table {wanted!r}. It has {_described(shapes)}.")
    name = _obvious(shapes, what) if wanted is None else wanted
    if len(shapes) > 1:
        notes.append(f"Read {name!r}, of {_described(shapes)}; --sheet picks another.")
    elif wanted is None:
        notes.append(f"Read {name!r}.")
    size = math.prod(shapes[name])
    if large := {
        n: shape for n, shape in unusable.items() if not shape or math.prod(shape) >= size
    }:
        notes.append(f"Passed over {_described(large)}.")
    return name


def _obvious(shapes: Shapes, what: str) -> str:
    sizes = {name: math.prod(shape) for name, shape in shapes.items()}
    # Beside a cube, the smaller images are its maps, whatever their names.
    least = max((sizes[name] for name, shape in shapes.items() if len(shape) == 3), default=0)
    rivals = sorted((n for n in shapes if _DOMINANCE * sizes[n] > least), key=lambda n: -sizes[n])
    usual = [name for name in rivals if name.lower().rpartition("/")[2] in _USUAL_NAMES]
    if len(usual) == 1:
        return usual[0]
    if len(rivals) > 1 and sizes[rivals[0]] < _DOMINANCE * sizes[rivals[1]]:
        raise ValueError(
            f"{what} holds several tables: {_described(shapes)}. Choose one with --sheet."
        )
    return rivals[0]


def _described(shapes: Shapes) -> str:
    """List some tables, the largest first."""
    names = sorted(shapes, key=lambda name: -math.prod(shapes[name]))
    sizes = {name: " × ".join(map(str, shape)) or "not an array" for name, shape in shapes.items()}
    return listing([f"{name!r} ({sizes[name]})" for name in names], 20)


def library(module: str, kind: str) -> Any:
    """Import one of the libraries of the `formats` extra."""
    try:
        return importlib.import_module(module)
    except ImportError:
        raise ValueError(
            f"Reading {kind} needs the library {module.split('.')[0]}. In bfemjax's source folder, "
            'run: pip install ".[formats]"'
        ) from None
