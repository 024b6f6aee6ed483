"""Where a typed table lies: past titles and comments, under a header, above totals."""

from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import islice
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from bfemjax.tables.flags import ReadOptions
from bfemjax.tables.sheets import ROW_NAMES, Sheet, unique_names
from bfemjax.tables.typed.headers import is_header, is_units
from bfemjax.tables.typed.numbers import is_missing, is_number
from bfemjax.tables.typed.summaries import SUMMARY_LABEL, SURE_LABEL

HEAD_ROWS = 200

_CHUNK_CELLS = 2**19


class Row(NamedTuple):
    """A row's line in the file, and its cells."""

    line: int
    cells: list[str]

    @property
    def filled(self) -> int:
        """How many cells are not empty."""
        return sum(bool(cell.strip()) for cell in self.cells)


@dataclass(frozen=True)
class Layout:
    """A table's columns. Its body starts at position `first` among the rows that were looked at."""

    source: str
    names: list[str]
    named: bool
    numeric: list[bool]
    aside: dict[str, str]
    first: int
    delimiter: str
    notes: list[str]

    def sheet(
        self, columns: Iterable[object], lines: Iterable[int], blank: Iterable[bool]
    ) -> Sheet:
        """Return the sheet of these columns."""
        return Sheet(
            dict(zip(self.names, columns, strict=True)),
            self.named,
            aside=self.aside,
            lines=np.asarray(lines),
            blank=np.asarray(blank),
            delimiter=self.delimiter,
            notes=self.notes,
        )


def find_layout(
    top: list[Row], source: str, options: ReadOptions, notes: list[str], delimiter: str = ""
) -> Layout:
    """Find the header and the first row of data among a table's first rows."""
    head = [row for row in top if row.filled]
    if not head:
        raise ValueError(f"{source} is empty.")
    body = [row for row in head if any(map(is_number, row.cells))] or head
    body = [row for row in body if not row.cells[0].startswith("#")] or body
    width = Counter(len(row.cells) for row in reversed(body)).most_common(1)[0][0]
    body = [row for row in body if len(row.cells) == width]
    numeric = [
        2 * sum(map(is_number, cells)) > sum(not is_missing(cell) for cell in cells)
        for cells in zip(*(row.cells for row in body[-20:]), strict=True)
    ]
    start = _first_table_row(head, numeric, max(row.filled for row in body))
    line, cells = head[start]
    below = [row.cells for row in body if row.line > line]
    short = len(cells) == width - 1 and options.header is not False
    cells, header = [""] * short + cells, options.header
    if header is None:
        known = any(cell.strip() in options.expected for cell in cells)
        header = short or known or is_header(cells, numeric, below, line)
    commented = _commented_header(head[start - 1], width) if start and not header else None
    if commented and options.header is None and is_header(commented, numeric, below, None):
        start, header = start - 1, True
        line, cells = head[start].line, commented
    if start:
        notes.append(f"Skipped the title or comments above line {line}.")

    aside, last = {}, line if header else line - 1
    if header:
        given = [" ".join(cell.split()) for cell in fit_width(Row(line, cells), width, source)]
        # pandas and R write an index, of one level or several, without a name.
        n_index = next((j for j, name in enumerate(given) if name), 1)
        names = unique_names(
            [name or (f"V{j + 1}" if j >= n_index else ROW_NAMES) for j, name in enumerate(given)]
        )
        aside = dict.fromkeys(names[:n_index], "row names")
        if start + 2 < len(head) and is_units(head[start + 1].cells, numeric):
            last = head[start + 1].line
            notes.append(f"Skipped line {last}, which is under the header and has no numbers.")
    else:
        names = [f"V{j + 1}" for j in range(width)]
        notes.append(
            f"Found no header, so the columns are V1 to V{width}; --header says there is one."
        )
    first = sum(row.line <= last for row in top)
    return Layout(source, names, header, numeric, aside, first, delimiter, notes)


def _is_comment(cells: list[str], numeric: list[bool]) -> bool:
    """Tell a comment from a row whose first cell is text that starts with #."""
    if not cells[0].startswith("#") or is_missing(cells[0]):
        return False
    return len(cells) != len(numeric) or numeric[0] or not any(map(is_number, cells))


def _commented_header(row: Row, width: int) -> list[str] | None:
    if not row.cells[0].startswith("#"):
        return None
    cells = [row.cells[0].lstrip("# "), *row.cells[1:]]
    cells = cells[1:] if len(cells) == width + 1 and not cells[0] else cells
    return cells if len(cells) == width else None


def _first_table_row(head: list[Row], numeric: list[bool], fullest: int) -> int:
    """Return the position of the header or the first data row, past titles and comments."""
    for index, row in enumerate(head[:-1]):
        cells = row.cells
        # "#" alone is also the name of a column that counts the rows.
        counter = (
            len(cells) == len(numeric)
            and cells[0] == "#"
            and any(map(is_number, head[index + 1].cells))
        )
        if _is_comment(cells, numeric) and not counter:
            continue
        if (
            len(numeric) == len(cells)
            and all(is_missing(c) or is_number(c) for c, n in zip(cells, numeric, strict=True) if n)
            and any(map(is_number, cells))
        ):
            return index
        if len(cells) >= len(numeric) - 1 and (
            2 * row.filled > fullest or row.filled >= max(fullest - 1, 2)
        ):
            return index
    return len(head) - 1 if head[0].cells[0].startswith("#") else 0


def body_rows(layout: Layout, rows: Iterable[Row]) -> Iterator[Row]:
    """Drop comments, and the empty rows, totals and remarks after the last row of data."""
    held: list[Row] = []
    numeric, comments = layout.numeric, []
    for row in rows:
        cells = row.cells
        lead = next((cell.strip() for cell in cells if cell.strip()), "")
        if _is_comment(cells, numeric):
            comments.append(row.line)
        elif not lead or (not is_number(lead) and _may_be_footer(row, lead, numeric, bool(held))):
            held.append(row)
        else:
            yield from held
            held.clear()
            yield row
    if comments:
        more = f", and {len(comments) - 1:,} more" * (len(comments) > 1)
        layout.notes.append(f"Skipped the comment on line {comments[0]}{more}.")
    if remarks := [row for row in held if row.filled]:
        layout.notes.append(f"Skipped the totals or remarks from line {remarks[0].line} on.")


def _may_be_footer(row: Row, lead: str, numeric: list[bool], after_another: bool) -> bool:
    if SURE_LABEL.fullmatch(lead):
        return True
    if SUMMARY_LABEL.fullmatch(lead):
        return after_another or (numeric[0] and bool(row.cells[0].strip()))
    alone = len(row.cells) != len(numeric) or (row.filled == 1 and bool(row.cells[0].strip()))
    return alone and any(numeric) and not is_missing(lead) and not any(map(is_number, row.cells))


def gather(layout: Layout, rows: Iterable[Row]) -> Sheet:
    """Return the body's rows as columns of text."""
    kept, width = body_rows(layout, rows), len(layout.names)
    lines: list[int] = []
    blank: list[bool] = []
    chunks: list[list[object]] = [[] for _ in range(width)]
    while batch := list(islice(kept, max(_CHUNK_CELLS // width, 1))):
        lines += [row.line for row in batch]
        blank += [not any(map(str.strip, row.cells)) for row in batch]
        columns = zip(*(fit_width(row, width, layout.source) for row in batch), strict=True)
        for chunk, cells in zip(chunks, columns, strict=True):
            chunk.append(pa.array(cells, pa.string()))
    if not lines:
        raise ValueError(f"{layout.source} has a header but no rows.")
    return layout.sheet(map(pa.chunked_array, chunks), lines, blank)


def fit_width(row: Row, width: int, source: str) -> list[str]:
    """Return a row's cells, refusing one that has too few or too many."""
    line, cells = row
    if len(cells) < width and not row.filled:
        return [""] * width
    if len(cells) < width or any(map(str.strip, cells[width:])):
        raise ValueError(
            f"Line {line} of {source} has {len(cells)} cells where the other lines have {width}. "
            "Look there for a missing or extra delimiter."
        )
    return cells[:width]
