"""Spreadsheets, as their user sees them."""

from decimal import Decimal
from typing import Any

import numpy as np
import pyarrow as pa

from bfemjax.basics.messages import listing
from bfemjax.tables.flags import ReadOptions
from bfemjax.tables.sheets import Sheet
from bfemjax.tables.sources import Source
from bfemjax.tables.typed.layout import HEAD_ROWS, Row, find_layout, gather
from bfemjax.tables.typed.numbers import is_missing, is_number


def read_workbook(source: Source, options: ReadOptions) -> Sheet:
    """Read one sheet: the one asked for, or the first visible one that holds a table."""
    from python_calamine import CalamineError, CalamineWorkbook, SheetVisibleEnum

    try:
        with source.open() as file:
            book = CalamineWorkbook.from_filelike(file)
        names = book.sheet_names
        if options.sheet is not None and options.sheet not in names:
            raise ValueError(
                f"{source} has no sheet {options.sheet!r}. It has {', '.join(map(repr, names))}."
            )
        visible = [s.name for s in book.sheets_metadata if s.visible == SheetVisibleEnum.Visible]
        best: tuple[int, str, list[list[Any]]] = (-1, "", [])
        for name in (visible or names) if options.sheet is None else [options.sheet]:
            cells = _cells(book.get_sheet_by_name(name))
            numbers = [
                sum(is_number(_text(cell)) for cell in row[:50]) for row in cells[:HEAD_ROWS]
            ]
            best = max(best, (sum(count > 1 for count in numbers), name, cells), key=lambda b: b[0])
            # A page of notes can hold a few numbers too.
            if best[0] >= 10:
                break
    except CalamineError as error:
        raise ValueError(f"{source} is not a workbook that can be read: {error}.") from error
    _, name, cells = best
    others = listing([repr(other) for other in names if other != name], 20)
    notes = [f"Read sheet {name!r} of {len(names)}; --sheet picks another: {others}."] * bool(
        others
    )
    # A table need not start in the first column.
    margin = min(
        (
            next(j for j, c in enumerate(row) if c != "")
            for row in cells
            if any(c != "" for c in row)
        ),
        default=0,
    )
    rows = [Row(line, [_text(cell) for cell in row[margin:]]) for line, row in enumerate(cells, 1)]
    layout = find_layout(rows[:HEAD_ROWS], str(source), options, notes)
    sheet = gather(layout, rows[layout.first :])

    # Stored numbers owe nothing to a decimal mark, so they are not read back from their text.
    texts = dict(sheet.columns)
    for j, column in enumerate(layout.names):
        stored = [cells[line - 1][margin + j] for line in np.asarray(sheet.lines)]
        if any(map(_is_stored, stored)):
            if all(_is_stored(cell) or is_missing(_text(cell)) for cell in stored):
                sheet.columns[column] = np.array(
                    [c if _is_stored(c) else np.nan for c in stored], float
                )
            else:
                sheet.columns[column] = pa.array([_markless(cell) for cell in stored], pa.string())
    sheet.spelling = lambda name: list(texts[name].to_pylist())
    return sheet


def _cells(sheet: Any) -> list[list[Any]]:
    """Return a sheet's cells, with a cell that is merged over several rows in each of them."""
    cells = sheet.to_python(skip_empty_area=False)
    for (top, left), (bottom, _) in getattr(sheet, "merged_cell_ranges", None) or ():
        for row in cells[top + 1 : bottom + 1]:
            if left < len(row) and any(is_number(_text(cell)) for cell in row):
                row[left] = cells[top][left]
    return list(cells)


def _is_stored(cell: Any) -> bool:
    return isinstance(cell, int | float) and not isinstance(cell, bool)


def _text(cell: Any) -> str:
    return repr(cell).removesuffix(".0") if isinstance(cell, float) else str(cell)


def _markless(cell: Any) -> str:
    """Write a stored number so that it reads the same with either decimal mark: 1.25 as 125e-2."""
    if not _is_stored(cell):
        return _text(cell)
    sign, digits, exponent = Decimal(repr(cell)).as_tuple()
    return f"{'-' * sign}{''.join(map(str, digits))}e{exponent}"
