"""Readers for tables that people typed: delimited text in any encoding, and spreadsheets.

Arrow parses the body of a large text file if that is regular. Otherwise the reader that goes line
by line takes over, so that both give the same numbers and only one has to explain what is wrong.
"""

import codecs
import io
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from decimal import Decimal
from itertools import chain, islice
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

from bfemjax.io.sheets import Sheet
from bfemjax.io.sources import ReadOptions, Source
from bfemjax.io.text_layout import (
    HEAD_ROWS,
    MISSING,
    Row,
    TextLayout,
    body_rows,
    find_layout,
    gather,
    is_missing,
    is_number,
    scan_column,
)
from bfemjax.runtime.messages import listing

_DELIMITERS = "\t;,| "
_SNIFFED_LINES = 60
# From this size on, Arrow parses the body.
_BULK_BYTES = 2**20

_TAIL_LINES = 40
_NULLS = sorted({form for cell in MISSING for form in (cell, cell.upper(), cell.title())} | {"NaN"})

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# In cp1252 these bytes are undefined, or signs such as ƒ, ‡, ¦ and ¸ that tables hardly hold.
_UNWESTERN = re.compile(
    rb"[\x81-\x83\x87\x88\x8b\x8d\x8f\x90\x98\x9b\x9d\xa4\xa6\xa8\xac\xaf\xb6\xb8]"
)


def read_text(source: Source, options: ReadOptions) -> Sheet:
    """Read a delimited text file."""
    notes: list[str] = []
    content = to_utf8(source.read(), options.encoding, str(source), notes)

    def lines(part: bytes = content) -> Iterator[str]:
        return io.TextIOWrapper(io.BytesIO(part), "utf-8", newline="")

    filled = list(islice(filter(str.strip, lines()), 20 * _SNIFFED_LINES))
    head = ([line for line in filled if not line.startswith("#")] or filled)[:_SNIFFED_LINES]
    # Excel's way to declare a delimiter.
    declared = re.fullmatch(r'"?sep=(.)"?\s*', head[0]) if head else None
    delimiter = declared[1] if declared else max(_DELIMITERS, key=lambda d: _fitness(head, d))

    def split(part: bytes = content, first: int = 1) -> Iterator[Row]:
        return split_rows(lines(part), delimiter, str(source), first)

    rows = islice(split(), bool(declared), None)
    top = list(islice(rows, HEAD_ROWS))
    while top and not any(
        row.cells[0][:1] != "#" and any(row.cells) for row in top[-HEAD_ROWS // 2 :]
    ):
        if not (more := list(islice(rows, HEAD_ROWS))):
            break
        top += more
    layout = find_layout(top, str(source), options, notes, delimiter)
    sheet = None
    if len(content) > _BULK_BYTES:
        sheet = read_bulk(content, layout, top, split, options.decimal)
    return sheet or gather(layout, chain(top[layout.first :], rows))


def split_rows(lines: Iterable[str], delimiter: str, name: str, first: int = 1) -> Iterator[Row]:
    """Yield the rows of cells, without blank lines.

    Quotes count only around a whole cell. Anywhere else they are text, and stay as they are.
    """
    spaced = delimiter == " "
    separator = r"[ \t]+" if spaced else re.escape(delimiter)
    quoted = re.compile(rf' *"([^"]*(?:""[^"]*)*)"(?:{separator}|( *)$| +{separator})')
    unclosed = re.compile(r' *"[^"]*(?:""[^"]*)*')
    bare = re.compile(rf" *(.*?)(?:{separator}|()$)", re.S)
    numbered = enumerate(lines, first)
    for number, whole in numbered:
        line = whole.strip() if spaced else whole.rstrip("\r\n")
        if not line.strip(" " if delimiter == "\t" else None):
            continue
        if '"' not in line or line.startswith("# "):
            cells = line.split(None if spaced else delimiter)
            yield Row(number, [cell.lstrip(" ") for cell in cells] if " " in line else cells)
            continue
        cells = []
        at = 0
        ended = False
        while not ended:
            opened = unclosed.fullmatch(line, at)
            if opened:
                # The cell goes on to the line on which its quotes pair up.
                parts = [line, whole[len(whole.rstrip("\r\n")) :]]
                odd = True
                while odd and (whole := next(numbered, (0, ""))[1]):
                    parts.append(whole)
                    odd = bool(unclosed.fullmatch('"' + whole))
                line = "".join(parts).rstrip("\r\n")
            found = quoted.match(line, at)
            if opened and not found:
                raise ValueError(f"Line {number} of {name} has a stray or unclosed quote.")
            match = found or bare.match(line, at)
            assert match
            cells.append(match[1].replace('""', '"') if found else match[1])
            at = match.end()
            ended = match[2] is not None
        yield Row(number, cells)


def _fitness(lines: list[str], delimiter: str) -> float:
    """Score a delimiter by how even the rows come out, and by how cleanly numbers do."""
    rows: list[list[str]] = []
    with suppress(ValueError):
        rows.extend(row.cells for row in split_rows(lines, delimiter, ""))
    widths = Counter(len(row) for row in rows if len(row) > 1)
    if not widths:
        return 0
    width, count = widths.most_common(1)[0]
    cells = [cell for row in rows if len(row) == width for cell in row[:50]]
    numbers = sum(map(is_number, cells))
    # Decimal commas split evenly too, but leave the true delimiter inside the cells.
    leftovers = sum(
        not is_number(cell) and bool(re.search(r'[\t;|]|\d +[-\d]|^"[^"]*$|^[^"]+"$', cell))
        for cell in cells
    )
    score = count / len(lines) * (1 + 2 * (numbers > 0) - 2 * leftovers / len(cells))
    # Splitting on spaces also splits on tabs, so it must do better than they do, not just as well.
    return score * (0.9 if delimiter == " " else 1)


def read_bulk(
    content: bytes,
    layout: TextLayout,
    top: list[Row],
    split: Callable[[bytes, int], Iterator[Row]],
    decimal: str | None,
) -> Sheet | None:
    """Return the sheet, with its plain numbers already parsed, or None if it is irregular."""
    head = top[layout.first :]
    delimiter = layout.delimiter
    ends = np.flatnonzero(np.frombuffer(content, np.uint8) == ord("\n"))
    starts = np.r_[0, ends + 1, len(content)]
    if not head or len(ends) < head[0].line + _TAIL_LINES or not delimiter.isascii():
        return None
    separator = re.escape(delimiter).encode()
    notes = list(layout.notes)
    try:
        cut = len(ends) - _TAIL_LINES
        *_, last = body_rows(layout, split(content[starts[cut] :], cut + 1))
        first = head[0].line
        lines = np.arange(head[0].line, last.line + 1)
        body = memoryview(content)[starts[first - 1] : starts[last.line]]
        # Comments, lone carriage returns and quotes within a cell are for the other reader.
        odd = (
            content.count(b"\r") != content.count(b"\r\n")
            or content.find(b"\n#", starts[first - 1]) >= 0
        )
        if odd or (
            b'"' in content
            and re.search(rb'"(?<=[^%s\n"]")(?![%s\r\n"]|$)' % (separator, separator), body)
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


def _plain_columns(
    layout: TextLayout, head: list[Row], decimal: str | None
) -> tuple[str, set[str]]:
    """Return the decimal mark, and the columns whose first cells are bare numbers."""
    rows = [row.cells for row in head[:50] if len(row.cells) == len(layout.names)]
    cells = np.array(rows, object).reshape(-1, len(layout.names))[:, layout.numeric]
    found = scan_column(pa.array(cells.ravel(), pa.string()))
    marks = [decimal] if decimal else [mark for mark in ".," if found.votes(mark)]
    if len(marks) > 1 or (not marks and layout.delimiter == ";"):
        return ".", set()
    mark = marks[0] if marks else "."
    form = rf"^[-+]?[0-9]{{0,15}}(\{mark}[0-9]*)?([eE][-+]?[0-9]+)?$"
    plain = np.asarray(pc.match_substring_regex(found.cells, form)) | found.missing
    names = np.array(layout.names)[layout.numeric]
    return mark, set(names[plain.reshape(cells.shape).all(0)].tolist())


def _parse(body: memoryview, layout: TextLayout, mark: str, as_numbers: dict[str, bool]) -> Any:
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


def to_utf8(content: bytes, encoding: str | None, name: str, notes: list[str]) -> bytes:
    """Return the text as UTF-8, without byte-order marks or DOS's end mark."""
    if encoding or not (content.isascii() and b"\0" not in content):
        encoding = encoding or _detect(content, name, notes)
        try:
            content = content.decode(encoding).replace("\ufeff", "").encode()
        except (LookupError, UnicodeError) as error:
            raise ValueError(
                f"Cannot read {name} as {encoding}: {error}. Set --encoding."
            ) from error
    return content.replace(b"\x1a", b"")


def _detect(content: bytes, name: str, notes: list[str]) -> str:
    for mark, encoding in _BYTE_ORDER_MARKS:
        if content.startswith(mark):
            return encoding
    wide = content[:4096].count(0) > len(content[:4096]) // 5
    fault = 0 if wide else content.find(0)
    if fault < 0:
        try:
            content.decode("utf-8")
            return "utf-8"
        except UnicodeDecodeError as error:
            fault = error.start
    if wide:
        guess = _guess(content[: 2**16], ["utf_16_le", "utf_16_be"])
    elif content[fault]:
        # Rows of digits tell nothing of the encoding, so only the other lines are looked at.
        sample = b"".join(islice((line for line in io.BytesIO(content) if not line.isascii()), 200))
        guess = "cp1252" if _is_western(sample) else _guess(sample, None)
    else:
        guess = None
    if guess is None:
        line = content.count(b"\n", 0, fault) + 1
        raise ValueError(
            f"{name} is in no format that is known, and line {line} has a byte that is not text, "
            f"{content[fault]:#04x}. Remove it, or set --encoding."
        )
    notes.append(f"The text is not UTF-8, and was read as {guess}; --encoding sets another.")
    return guess


def _is_western(sample: bytes) -> bool:
    """Western text has a few accents and signs among plain letters. Other scripts have runs."""
    runs = [len(run) for run in re.findall(rb"[\x80-\xff]+", sample)]
    return 2 * sum(n for n in runs if n > 2) < sum(runs) and 10 * len(
        _UNWESTERN.findall(sample)
    ) <= sum(runs)


def _guess(sample: bytes, among: list[str] | None) -> str | None:
    from charset_normalizer import from_bytes

    guesses = list(from_bytes(sample, cp_isolation=among))
    return guesses[0].encoding if guesses else None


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
