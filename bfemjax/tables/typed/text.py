"""Delimited text: the delimiter, comments, and cells with their quotes."""

import io
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import chain, islice

from bfemjax.tables.flags import ReadOptions
from bfemjax.tables.sheets import Sheet
from bfemjax.tables.sources import Source
from bfemjax.tables.typed.bulk import read_bulk
from bfemjax.tables.typed.encodings import to_utf8
from bfemjax.tables.typed.layout import HEAD_ROWS, Row, find_layout, gather
from bfemjax.tables.typed.numbers import is_number

_DELIMITERS = "\t;,| "
_SNIFFED_LINES = 60
# From this size on, Arrow parses the body.
_BULK_BYTES = 2**20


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
    gap = r"[ \t]+" if spaced else re.escape(delimiter)
    quoted = re.compile(rf' *"([^"]*(?:""[^"]*)*)"(?:{gap}|( *)$| +{gap})')
    unclosed, bare = re.compile(r' *"[^"]*(?:""[^"]*)*'), re.compile(rf" *(.*?)(?:{gap}|()$)", re.S)
    numbered = enumerate(lines, first)
    for number, whole in numbered:
        line = whole.strip() if spaced else whole.rstrip("\r\n")
        if not line.strip(" " if delimiter == "\t" else None):
            continue
        if '"' not in line or line.startswith("# "):
            cells = line.split(None if spaced else delimiter)
            yield Row(number, [cell.lstrip(" ") for cell in cells] if " " in line else cells)
            continue
        cells, at, ended = [], 0, False
        while not ended:
            opened = unclosed.fullmatch(line, at)
            if opened:
                # The cell goes on to the line on which its quotes pair up.
                parts, odd = [line, whole[len(whole.rstrip("\r\n")) :]], True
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
            at, ended = match.end(), match[2] is not None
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
