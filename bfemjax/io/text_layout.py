"""The structure of a table that people typed: its numbers, its header, and any totals below."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from bfemjax.io.sheets import ROW_NAMES, Sheet, unique_names
from bfemjax.io.sources import ReadOptions
from bfemjax.numerics.arrays import Floats

MISSING = (
    "",
    "na",
    "n/a",
    "n.a.",
    "#n/a",
    "<na>",
    "nan",
    "-nan",
    "+nan",
    "nan(ind)",
    "-nan(ind)",
    "null",
    "none",
    "?",
    "-",
    "--",
    "–",
    "—",
    ".",
    "#ref!",
    "#div/0!",
    "#value!",
    "#num!",
    "#name?",
    "#null!",
)

_SPACES = " '’\u00a0\u202f\u2009"
_UNITS = "$€£¥%"

HEAD_ROWS = 200

_CHUNK_CELLS = 2**19

_DASHES = re.compile(r"[\[(]?[-–—_=]+[\])]?")
# Wavelengths may repeat or overlap where two detectors meet, but most steps go one way.
_STEADY = 0.75

_SURE = (
    r"(grand |sub)?totals?|sums?|means?|averages?|avg|median|std|st\.? ?dev(iation)?|s\.?d"
    r"|standard (deviation|error)|variance"
)
SURE_LABEL = re.compile(rf"({_SURE})\.?:?", re.IGNORECASE)
# These could also name a sample, so they count only beside other evidence.
SUMMARY_LABEL = re.compile(
    rf"({_SURE}|min(imum)?|max(imum)?|count|n|var|sem?|cv|rsd|range|mode|iqr|q[1-3])\.?:?",
    re.IGNORECASE,
)

_MAX_ROWS = 15
_MIN_BODY = 10
# How near a summary must be, in the column's deviations, since it is usually rounded.
_ROUNDING = 0.02


def _pattern(mark: str) -> str:
    point, group = (r"\.", ",") if mark == "." else (",", r"\.")
    whole = rf"(?:[0-9]+|[1-9][0-9]{{0,2}}(?:[{group}{_SPACES}][0-9]{{3}})+)"
    number = rf"(?:{whole}(?:{point}[0-9]*)?|{point}[0-9]+)(?:[eE][-+−]?[0-9]+)?"
    unit = rf"(?:[{_SPACES}]?[{_UNITS}][{_SPACES}]?)?"
    amount = f"{unit}{number}{unit}"
    # Accountants write −5 as (5) or 5-.
    return rf"^(?:[-+−]?{amount}|{unit}[-+−]{number}{unit}|\({amount}\)|{amount}-)$"


_PATTERNS = {mark: _pattern(mark) for mark in ".,"}

_EITHER = re.compile("|".join(_PATTERNS.values()))


def is_number(cell: str) -> bool:
    """Tell whether a cell is a number with either decimal mark."""
    return bool(_EITHER.match(cell.strip()))


def is_missing(cell: str) -> bool:
    """Tell whether a cell is empty, or says that it is."""
    return cell.strip().lower() in MISSING


class ColumnScan(NamedTuple):
    """Which of a column's cells are missing, and which are numbers with each decimal mark."""

    cells: Any
    missing: NDArray[np.bool_]
    valid: dict[str, NDArray[np.bool_]]

    @property
    def numeric(self) -> bool:
        """Whether at least half of the cells that are there are numbers."""
        count = (self.valid["."] | self.valid[","]).sum()
        return bool(count and 2 * count >= (~self.missing).sum())

    def votes(self, mark: str) -> int:
        """Count the cells that are numbers with this decimal mark alone."""
        return int((self.valid[mark] & ~self.valid["," if mark == "." else "."]).sum())

    def first_with(self, character: str) -> int | None:
        """Return the first row whose number contains the character."""
        found = _flags(pc.match_substring(self.cells, character)) & (
            self.valid["."] | self.valid[","]
        )
        return int(found.argmax()) if found.any() else None

    def odd_unit(self) -> int | None:
        """Return the first row that differs from most in having a per cent sign, or lacking one."""
        signed = _flags(pc.match_substring(self.cells, "%"))
        odd = ~self.missing & (signed != (2 * signed.sum() > (~self.missing).sum()))
        return int(odd.argmax()) if odd.any() else None

    def parse(self, mark: str) -> NDArray[np.float64]:
        """Return the numbers, with NaN in every other cell. Units and separators are dropped."""
        cells = pc.if_else(pa.array(self.valid[mark]), self.cells, None)
        cells = pc.replace_substring_regex(
            cells, f"[{_SPACES}{_UNITS}+{',' if mark == '.' else '.'}]", ""
        )
        cells = pc.replace_substring(pc.replace_substring(cells, ",", "."), "−", "-")
        cells = pc.replace_substring_regex(cells, r"^\(?(.*)[-)]$", r"-\1")
        return np.array(pc.cast(cells, pa.float64()).to_numpy(zero_copy_only=False))


def scan_column(cells: Any) -> ColumnScan:
    """Look over a column of text."""
    cells = pc.utf8_trim_whitespace(cells)
    return ColumnScan(
        cells,
        _flags(pc.is_in(pc.utf8_lower(cells), pa.array(MISSING))),
        {mark: _flags(pc.match_substring_regex(cells, form)) for mark, form in _PATTERNS.items()},
    )


def _flags(array: Any) -> NDArray[np.bool_]:
    return np.asarray(array.to_numpy(zero_copy_only=False), bool)


class Row(NamedTuple):
    """A row's line in the file, and its cells."""

    line: int
    cells: list[str]

    @property
    def filled(self) -> int:
        """How many cells are not empty."""
        return sum(bool(cell.strip()) for cell in self.cells)


@dataclass(frozen=True)
class TextLayout:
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
) -> TextLayout:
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
    cells = [""] * short + cells
    header = options.header
    if header is None:
        known = any(cell.strip() in options.expected for cell in cells)
        header = short or known or is_header(cells, numeric, below, line)
    commented = _commented_header(head[start - 1], width) if start and not header else None
    if commented and options.header is None and is_header(commented, numeric, below, None):
        start = start - 1
        header = True
        line = head[start].line
        cells = commented
    if start:
        notes.append(f"Skipped the title or comments above line {line}.")

    aside = {}
    last = line if header else line - 1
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
    return TextLayout(source, names, header, numeric, aside, first, delimiter, notes)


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


def body_rows(layout: TextLayout, rows: Iterable[Row]) -> Iterator[Row]:
    """Drop comments, and the empty rows, totals and remarks after the last row of data."""
    held: list[Row] = []
    numeric = layout.numeric
    comments = []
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


def gather(layout: TextLayout, rows: Iterable[Row]) -> Sheet:
    """Return the body's rows as columns of text."""
    kept = body_rows(layout, rows)
    width = len(layout.names)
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


def is_header(top: list[str], numeric: list[bool], body: list[list[str]], line: int | None) -> bool:
    """Tell whether `top` names the columns. With `line`, a doubtful case is an error."""
    above = [cell for cell, is_numeric in zip(top, numeric, strict=False) if is_numeric]
    words = [cell for cell in above if not is_number(cell) and not is_missing(cell)]
    if not above or 2 * len(words) >= len(above):
        return True
    doubt = f"mixes numbers with text such as {words[0]!r}" if words else ""
    first = _numbers(above)
    rows = np.array(
        [_numbers([c for c, n in zip(cells, numeric, strict=True) if n]) for cells in body[:50]]
    )
    if len(rows) and np.isfinite(first).sum() >= 3:
        low = np.fmin.reduce(rows)
        high = np.fmax.reduce(rows)
        apart = (
            (np.maximum(low - first, first - high) > high - low).mean() if len(rows) >= 10 else 0
        )
        if _is_scale(first, rows) or (apart > 0.5 and _steadiness(first) >= _STEADY):
            return True
        if apart > 0.8 and len(set(above)) == len(above) and not doubt:
            # Nothing names the first column where the rows below have names.
            if not numeric[0] and not top[0].strip():
                return True
            doubt = "has numbers far from those in every other line"
    if doubt and line is not None:
        raise ValueError(
            f"Line {line} {doubt}. Pass --header if it holds the column names, or --no-header if "
            "it is data."
        )
    return False


def is_units(cells: list[str], numeric: list[bool]) -> bool:
    """Tell whether the row under the header gives units, or only rules a line."""
    above = [cell for cell, is_numeric in zip(cells, numeric, strict=False) if is_numeric]
    if any(map(is_number, cells)):
        return False
    ruled = all(_DASHES.fullmatch(cell.strip()) for cell in cells if cell.strip())
    return ruled or not all(map(is_missing, above))


def _numbers(cells: list[str]) -> Floats:
    def number(cell: str) -> float:
        try:
            return float(cell.replace(",", ".")) if is_number(cell) else np.nan
        except ValueError:
            return np.nan

    return np.array([number(cell) for cell in cells])


def _steadiness(values: Floats) -> float:
    """Return the share of steps that go the usual way."""
    steps = np.diff(values[np.isfinite(values)])
    return float(max((steps > 0).mean(), (steps < 0).mean())) if len(steps) else 0.0


def _is_scale(first: Floats, rows: Floats) -> bool:
    """Wavelengths or positions as names run steadily one way, as no row of data does."""

    def strict(values: Floats) -> bool:
        steps = np.diff(values[np.isfinite(values)])
        return (
            _steadiness(values) == 1
            and len(steps) > 1
            and (len(steps) >= 7 or np.allclose(steps, steps[0]))
        )

    if strict(first):
        return not any(map(strict, rows[:20]))
    steady = _steadiness(first)
    return len(first) >= 12 and steady >= 0.85 and max(map(_steadiness, rows)) < steady - 0.15


def first_summary_row(values: Floats, labels: list[str]) -> int:
    """Return where the run of summary rows at the end starts, or the number of rows.

    `labels` holds the first text of each of the last rows.
    """
    n = len(values)
    first = max(n - _MAX_ROWS, _MIN_BODY)
    if first >= n:
        return n
    seen = np.isfinite(values)
    shift = np.where(seen, values, 0)[:first].sum(0) / np.maximum(seen[:first].sum(0), 1)
    x = np.where(seen, values - shift, 0)
    counts = seen[:first].sum(0)
    sums = x[:first].sum(0)
    squares = (x[:first] ** 2).sum(0)
    for row in range(first, n):
        with np.errstate(all="ignore"):
            mean = sums / counts
            variance = (squares - sums**2 / counts) / (counts - 1)
            spread = np.sqrt(variance)
            plain = variance * (counts - 1) / counts
            sure = [mean + shift, sums + counts * shift, spread, np.sqrt(plain), variance, plain]
        if SUMMARY_LABEL.fullmatch(labels[row - n].strip()):
            sure += [counts, np.fmin.reduce(values[:row]), np.fmax.reduce(values[:row])]
        told = seen[row] & (spread > 0)
        # With few columns, or few that vary, a row of data could match by chance.
        if told.sum() >= 3 or (told.sum() == 2 and labels[row - n]):
            misses = np.abs(np.array(sure) - values[row])[:, told] / spread[told]
            if ((misses < _ROUNDING).mean(1) >= 0.8).any() and _is_unusual(
                values, row, told, spread
            ):
                return row
        counts = counts + seen[row]
        sums = sums + x[row]
        squares = squares + x[row] ** 2
    return n


def _is_unusual(values: Floats, row: int, told: NDArray[np.bool_], spread: Floats) -> bool:
    """Tell whether no row above is like this one. Beside an outlier, all are near the mean."""
    body = values[: min(row, 2000)][:, told]
    alike = np.abs(body - values[row, told]) < _ROUNDING * spread[told]
    return bool((alike.mean(1) >= 0.8).sum() == 0)
