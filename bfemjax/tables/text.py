"""From a file's bytes to rows of text: compression, encodings, delimiters and workbooks."""

import bz2
import codecs
import csv
import gzip
import io
import lzma
import re
import zlib
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice
from pathlib import Path
from typing import Any

from bfemjax.tables.numbers import is_number

Row = tuple[int, list[str]]

_COMPRESSED: dict[bytes, Any] = {b"\x1f\x8b": gzip, b"BZh9": bz2, b"\xfd7zXZ": lzma}
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_DELIMITERS = "\t;,| "
_SNIFFED_LINES = 60


def workbook_rows(path: Path, sheet: str | None, notes: list[str]) -> Iterator[Row]:
    """Yield the numbered rows of one sheet."""
    from python_calamine import CalamineError, CalamineWorkbook

    try:
        with path.open("rb") as file:
            book = CalamineWorkbook.from_filelike(file)
        names = book.sheet_names
        if sheet is not None and sheet not in names:
            raise ValueError(
                f"{path} has no sheet {sheet!r}. It has {', '.join(map(repr, names))}."
            )
        for name in names if sheet is None else [sheet]:
            if rows := book.get_sheet_by_name(name).to_python(skip_empty_area=False):
                break
    except CalamineError as error:
        raise ValueError(f"{path} is not a workbook that can be read: {error}.") from error
    if len(names) > 1:
        notes.append(f"Read sheet {name!r} of {len(names)}; --sheet picks another.")
    for number, row in enumerate(rows, 1):
        yield number, [_cell_text(cell) for cell in row]


def _cell_text(cell: Any) -> str:
    if not isinstance(cell, float):
        return str(cell)
    text = repr(cell).removesuffix(".0")
    # A fourth decimal keeps a stored 1.234 from being taken for thousands.
    return text + "0" if re.fullmatch(r"-?[1-9]\d{0,2}\.\d{3}", text) else text


def text_rows(path: Path, encoding: str | None, notes: list[str]) -> tuple[Iterator[Row], str]:
    """Return the numbered rows of a delimited text file, and its delimiter."""
    content = path.read_bytes()
    for magic, module in _COMPRESSED.items():
        if content.startswith(magic):
            try:
                content = module.decompress(content)
            except (OSError, EOFError, ValueError, zlib.error, lzma.LZMAError) as error:
                raise ValueError(f"{path} is truncated or damaged: {error}.") from error
    encoding = encoding or _detect_encoding(content, path, notes)

    def lines() -> Iterator[str]:
        try:
            for line in io.TextIOWrapper(io.BytesIO(content), encoding, newline=""):
                yield line.lstrip("\ufeff").replace("\x1a", "")
        except (LookupError, UnicodeError) as error:
            raise ValueError(
                f"Cannot read {path} as {encoding}: {error}. Set --encoding."
            ) from error

    head = list(islice(filter(str.strip, lines()), _SNIFFED_LINES))
    # Excel's way to declare a delimiter.
    declared = re.fullmatch(r'"?sep=(.)"?\s*', head[0]) if head else None
    delimiter = declared[1] if declared else max(_DELIMITERS, key=lambda d: _fitness(head, d))

    def rows() -> Iterator[Row]:
        reader = _reader(lines(), delimiter)
        number = 1
        try:
            for cells in reader:
                if not (declared and number == 1):
                    yield number, cells
                number = reader.line_num + 1
        except csv.Error as error:
            raise ValueError(
                f"Line {number} of {path} has a stray or unclosed quote ({error})."
            ) from error

    return rows(), delimiter


def _reader(lines: Any, delimiter: str) -> Any:
    if delimiter == " ":
        lines = (line.strip().replace("\t", " ") for line in lines)
    # Spaces between a closing quote and the delimiter are harmless, but a strict reader stops.
    loose = re.compile(rf'" +(?={re.escape(delimiter)}|\r|\n|$)')
    lines = (loose.sub('"', line) if delimiter != " " else line for line in lines)
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True)


def _fitness(lines: list[str], delimiter: str) -> float:
    """Score a delimiter by how even the rows come out, and by how cleanly numbers do."""
    rows: list[list[str]] = []
    with suppress(csv.Error):
        rows.extend(_reader(lines, delimiter))
    widths = Counter(len(row) for row in rows if len(row) > 1)
    if not widths:
        return 0
    width, count = widths.most_common(1)[0]
    cells = [cell for row in rows if len(row) == width for cell in row[:50]]
    numbers = sum(map(is_number, cells))
    # Decimal commas split evenly too, but leave the true delimiter inside the cells.
    leftovers = sum(
        not is_number(cell) and bool(re.search(r"[\t;|]|\d +[-\d]", cell)) for cell in cells
    )
    return count / len(lines) * (1 + 2 * (numbers > 0) - 2 * leftovers / len(cells))


def _detect_encoding(content: bytes, path: Path, notes: list[str]) -> str:
    for mark, encoding in _BYTE_ORDER_MARKS:
        if content.startswith(mark):
            return encoding
    wide = content[:4096].count(0) > len(content[:4096]) // 5
    fault = 0 if wide else content.find(0)
    if fault < 0:
        try:
            content.isascii() or content.decode("utf-8")
            return "utf-8"
        except UnicodeDecodeError as error:
            fault = error.start
    from charset_normalizer import from_bytes

    # Rows of digits tell nothing of the encoding, so only the other lines are shown to it.
    sample = (
        content[: 2**16]
        if wide
        else b"\n".join(islice((line for line in io.BytesIO(content) if not line.isascii()), 200))
    )
    guesses = list(from_bytes(sample, cp_isolation=["utf_16_le", "utf_16_be"] if wide else None))
    if not guesses or (not wide and content[fault] == 0):
        line = content.count(b"\n", 0, fault) + 1
        raise ValueError(
            f"{path} is not an xlsx, Parquet or .npy file, and line {line} has a byte that is not "
            f"text, {content[fault]:#04x}. Remove it, or set --encoding."
        )
    # Western text fits many code pages equally well, and this is the one that Excel writes.
    western = any(
        "cp1252" in g.could_be_from_charset and g.chaos <= guesses[0].chaos + 0.05 for g in guesses
    )
    encoding = "cp1252" if western else guesses[0].encoding
    notes.append(f"The text is not UTF-8, and was read as {encoding}; --encoding sets another.")
    return encoding
