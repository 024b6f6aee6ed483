"""The body of a large text file, parsed by Arrow.

Only a regular body is taken. For any other this gives up, and the reader that goes line by line
takes over, so that both give the same numbers and only one has to explain what is wrong.
"""

import re
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

from bfemjax.tables.sheets import Sheet
from bfemjax.tables.typed.layout import Layout, Row, body_rows
from bfemjax.tables.typed.numbers import MISSING, survey

_TAIL_LINES = 40
_NULLS = sorted({form for cell in MISSING for form in (cell, cell.upper(), cell.title())} | {"NaN"})


def read_bulk(
    content: bytes,
    layout: Layout,
    top: list[Row],
    split: Callable[[bytes, int], Iterator[Row]],
    decimal: str | None,
) -> Sheet | None:
    """Return the sheet, with its plain numbers already parsed, or None if it is irregular."""
    head, delimiter = top[layout.first :], layout.delimiter
    ends = np.flatnonzero(np.frombuffer(content, np.uint8) == ord("\n"))
    starts = np.r_[0, ends + 1, len(content)]
    if not head or len(ends) < head[0].line + _TAIL_LINES or not delimiter.isascii():
        return None
    gap, notes = re.escape(delimiter).encode(), list(layout.notes)
    try:
        cut = len(ends) - _TAIL_LINES
        *_, last = body_rows(layout, split(content[starts[cut] :], cut + 1))
        first, lines = head[0].line, np.arange(head[0].line, last.line + 1)
        body = memoryview(content)[starts[first - 1] : starts[last.line]]
        # Comments, lone carriage returns and quotes within a cell are for the other reader.
        odd = (
            content.count(b"\r") != content.count(b"\r\n")
            or content.find(b"\n#", starts[first - 1]) >= 0
        )
        if odd or (
            b'"' in content and re.search(rb'"(?<=[^%s\n"]")(?![%s\r\n"]|$)' % (gap, gap), body)
        ):
            raise ValueError
        mark, plain = _plain_columns(layout, head, decimal)
        table = _parse(body, layout, mark, {name: name in plain for name in layout.names})
        if table.num_rows != len(lines):
            raise ValueError
    except (ValueError, pa.ArrowException):
        layout.notes[:] = notes
        return None

    columns = [
        column.to_numpy() if name in plain else pc.utf8_ltrim(column, " ")
        for name, column in zip(layout.names, table.columns, strict=True)
    ]
    blank = np.diff(starts)[lines - 1] <= len(columns) + 1
    blank[blank] = [
        not content[starts[i - 1] : starts[i]].strip(delimiter.encode() + b"\r\n")
        for i in lines[blank]
    ]
    sheet = layout.sheet(columns, lines, blank)
    sheet.decimal = (
        mark
        if any(
            name in plain and (c % 1 > 0).any()
            for name, c in zip(layout.names, columns, strict=True)
        )
        else None
    )
    sheet.spelling = lambda name: (
        pc.utf8_ltrim(_parse(body, layout, mark, {name: False})[0], " ").to_pylist()
        if name in plain
        else None
    )
    return sheet


def _plain_columns(layout: Layout, head: list[Row], decimal: str | None) -> tuple[str, set[str]]:
    """Return the decimal mark, and the columns whose first cells are bare numbers."""
    rows = [row.cells for row in head[:50] if len(row.cells) == len(layout.names)]
    cells = np.array(rows, object).reshape(-1, len(layout.names))[:, layout.numeric]
    found = survey(pa.array(cells.ravel(), pa.string()))
    marks = [decimal] if decimal else [mark for mark in ".," if found.votes(mark)]
    if len(marks) > 1 or (not marks and layout.delimiter == ";"):
        return ".", set()
    mark = marks[0] if marks else "."
    form = rf"^[-+]?[0-9]{{0,15}}(\{mark}[0-9]*)?([eE][-+]?[0-9]+)?$"
    plain = np.asarray(pc.match_substring_regex(found.cells, form)) | found.missing
    names = np.array(layout.names)[layout.numeric]
    return mark, set(names[plain.reshape(cells.shape).all(0)].tolist())


def _parse(body: memoryview, layout: Layout, mark: str, as_numbers: dict[str, bool]) -> Any:
    return csv.read_csv(
        pa.BufferReader(pa.py_buffer(body)),
        csv.ReadOptions(column_names=layout.names, block_size=max(2**22, 4096 * len(layout.names))),
        csv.ParseOptions(delimiter=layout.delimiter, ignore_empty_lines=True),
        csv.ConvertOptions(
            column_types={
                name: pa.float64() if n else pa.string() for name, n in as_numbers.items()
            },
            include_columns=list(as_numbers),
            null_values=_NULLS,
            decimal_point=mark,
        ),
    )
