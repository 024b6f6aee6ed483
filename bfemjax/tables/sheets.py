"""From a file to named columns: finds the header, and sets titles and footers aside."""

import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import chain, islice
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from bfemjax.tables.text import Row, text_rows, workbook_rows
from bfemjax.tables.numbers import is_missing, is_number

ROW_NAMES = "row_name"

_HEAD_ROWS = 200
_CHUNK_CELLS = 2**19
_TOTAL = re.compile(r"(grand )?(totals?|sum|mean|average):?", re.IGNORECASE)


@dataclass
class Sheet:
    """A file's columns: Arrow text, or NumPy numbers where the format has them.

    `lines` holds each row's line in the file. `matrix` is the whole of an .npy, still on disk.
    """

    columns: dict[str, Any]
    named: bool
    lines: NDArray[np.int64] | None = None
    delimiter: str = ""
    matrix: NDArray[Any] | None = None
    notes: list[str] = field(default_factory=list)

    def place(self, row: int, name: str) -> str:
        """Name a cell in a message."""
        where = f"row {row + 1}" if self.lines is None else f"line {self.lines[row]}"
        return f"{where}, column {name!r}"


def read_sheet(
    path: Path, header: bool | None, encoding: str | None, sheet: str | None, wanted: list[str]
) -> Sheet:
    """Read any supported file. `wanted` are names that the caller expects to find."""
    with path.open("rb") as file:
        magic = file.read(6)
    if magic == b"\x93NUMPY":
        return _read_array(path)
    if magic.startswith(b"PAR1"):
        return _read_parquet(path)
    notes: list[str] = []
    if magic.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        rows, delimiter = workbook_rows(path, sheet, notes), ""
    else:
        rows, delimiter = text_rows(path, encoding, notes)
    result = _arrange(rows, path, header, wanted, notes)
    result.delimiter = delimiter
    return result


def _read_array(path: Path) -> Sheet:
    try:
        matrix = np.load(path, mmap_mode="r")
    except (ValueError, EOFError) as error:
        raise ValueError(f"{path} is truncated, or is not an array of numbers: {error}") from error
    if matrix.ndim != 2 or matrix.dtype.kind not in "biuf":
        raise ValueError(
            f"{path} holds {matrix.dtype} in shape {matrix.shape}, not a table of numbers."
        )
    return Sheet({f"V{j + 1}": column for j, column in enumerate(matrix.T)}, False, matrix=matrix)


def _read_parquet(path: Path) -> Sheet:
    from pyarrow import parquet, types

    try:
        table = parquet.ParquetFile(path).read()
    except pa.ArrowException as error:
        raise ValueError(f"{path} is not a Parquet file that can be read: {error}") from error
    columns = {}
    names = [
        ROW_NAMES if name.startswith("__index_level_") else name for name in table.column_names
    ]
    for name, column in zip(unique_names(names), table.columns, strict=True):
        if types.is_integer(column.type) and not column.null_count:
            columns[name] = column.to_numpy()
        elif (
            types.is_integer(column.type)
            or types.is_floating(column.type)
            or types.is_decimal(column.type)
        ):
            columns[name] = column.cast(pa.float64(), safe=False).to_numpy()
        else:
            columns[name] = pa.array(
                ["" if cell is None else str(cell) for cell in column.to_pylist()], pa.string()
            )
    return Sheet(columns, True)


def _filled(cells: list[str]) -> int:
    return sum(bool(cell.strip()) for cell in cells)


def _arrange(
    rows: Iterator[Row], path: Path, header: bool | None, wanted: list[str], notes: list[str]
) -> Sheet:
    rows = (row for row in rows if any(map(str.strip, row[1])))
    head = list(islice(rows, _HEAD_ROWS))
    if not head:
        raise ValueError(f"{path} is empty.")
    body = [cells for _, cells in head if any(map(is_number, cells))] or [
        cells for _, cells in head
    ]
    width = Counter(map(len, reversed(body))).most_common(1)[0][0]
    body = [cells for cells in body if len(cells) == width]
    numeric = [
        2 * sum(is_number(cells[j]) for cells in body[-20:])
        > sum(not is_missing(cells[j]) for cells in body[-20:])
        for j in range(width)
    ]

    first = _first_table_row(head, numeric, max(map(_filled, body)))
    if first:
        notes.append(f"Skipped the title above line {head[first][0]}.")
    line, top = head[first]
    short = len(top) == width - 1 and header is not False
    top = [""] * short + top
    if header is None:
        header = (
            short
            or any(cell.strip() in wanted for cell in top)
            or _is_header(top, numeric, body[1:], line)
        )
    if header:
        names = [" ".join(cell.split()) for cell in _fit_width((line, top), width, path)]
        names = unique_names(
            [name or (f"V{j + 1}" if j else ROW_NAMES) for j, name in enumerate(names)]
        )
    else:
        names = [f"V{j + 1}" for j in range(width)]
        notes.append(
            f"Found no header, so the columns are V1 to V{width}; --header says there is one."
        )

    first += header
    if header and first < len(head) - 1 and _is_units(head[first][1], numeric):
        notes.append(
            f"Skipped line {head[first][0]}, which is under the header and has no numbers."
        )
        first += 1
    rows = _without_footer(chain(head[first:], rows), width, numeric, notes)
    lines: list[int] = []
    chunks: list[list[Any]] = [[] for _ in names]
    while batch := list(islice(rows, max(_CHUNK_CELLS // width, 1))):
        lines += [number for number, _ in batch]
        for chunk, cells in zip(
            chunks, zip(*(_fit_width(row, width, path) for row in batch), strict=True), strict=True
        ):
            chunk.append(pa.array(cells, pa.string()))
    if not lines:
        raise ValueError(f"{path} has a header but no rows.")
    columns = {name: pa.chunked_array(chunk) for name, chunk in zip(names, chunks, strict=True)}
    return Sheet(columns, header, np.array(lines), notes=notes)


def _first_table_row(head: list[Row], numeric: list[bool], fullest: int) -> int:
    """Return the position of the header or the first data row, past titles and comments."""
    for index, (_, cells) in enumerate(head[:-1]):
        filled = _filled(cells)
        if (
            len(numeric) == len(cells)
            and all(is_missing(c) or is_number(c) for c, n in zip(cells, numeric, strict=True) if n)
            and any(map(is_number, cells))
        ):
            return index
        if len(cells) >= len(numeric) - 1 and (
            2 * filled > fullest or filled > 1 and filled >= fullest - 1
        ):
            following = head[index + 1][1]
            # A comment can happen to have as many cells as the header that follows it.
            if not (cells[0].startswith("#") and not any(map(is_number, following))):
                return index
    return 0


def _is_header(top: list[str], numeric: list[bool], body: list[list[str]], line: int) -> bool:
    above = [cell for cell, is_numeric in zip(top, numeric, strict=False) if is_numeric]
    words = [cell for cell in above if not is_number(cell) and not is_missing(cell)]
    if not above or 2 * len(words) >= len(above):
        return True
    # Wavelengths or positions as names run steadily one way, as no row of data does.
    below = ([cell for cell, n in zip(cells, numeric, strict=True) if n] for cells in body[:20])
    if _is_scale(above) and not any(map(_is_scale, below)):
        return True
    if words:
        raise ValueError(
            f"Line {line} mixes numbers with text such as {words[0]!r}. Pass --header if it holds "
            "the column names, or --no-header if it is data."
        )
    return False


def _is_units(cells: list[str], numeric: list[bool]) -> bool:
    above = [cell for cell, is_numeric in zip(cells, numeric, strict=False) if is_numeric]
    return not any(map(is_number, cells)) and not all(map(is_missing, above))


def _is_scale(cells: list[str]) -> bool:
    try:
        steps = np.diff([float(cell.replace(",", ".")) for cell in cells if is_number(cell)])
    except ValueError:
        return False
    if len(steps) < 2 or not ((steps > 0).all() or (steps < 0).all()):
        return False
    return len(steps) >= 7 or bool(np.allclose(steps, steps[0]))


def _without_footer(
    rows: Iterator[Row], width: int, numeric: list[bool], notes: list[str]
) -> Iterator[Row]:
    """Drop comments, and totals or remarks that come after the last row of data."""
    held: list[Row] = []
    for number, cells in rows:
        lead = cells[0].strip()
        comment = lead.startswith("#") and len(cells) != width
        remark = (
            not is_number(lead)
            and not is_missing(lead)
            and not any(map(is_number, cells))
            and (len(cells) != width or _filled(cells) == 1)
        )
        if comment:
            notes.append(f"Skipped the comment on line {number}.")
        elif (remark and any(numeric)) or _TOTAL.fullmatch(lead):
            held.append((number, cells))
        else:
            yield from held
            held.clear()
            yield number, cells
    if held:
        notes.append(f"Skipped the totals or remarks from line {held[0][0]} on.")


def _fit_width(row: Row, width: int, path: Path) -> list[str]:
    number, cells = row
    if len(cells) < width or any(map(str.strip, cells[width:])):
        raise ValueError(
            f"Line {number} of {path} has {len(cells)} cells where the other lines have {width}. "
            "Look there for a missing or extra delimiter."
        )
    return cells[:width]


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
