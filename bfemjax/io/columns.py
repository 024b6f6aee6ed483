"""Interpreting a sheet's columns: as numbers or text, and what each one is for."""

import difflib
import re
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from bfemjax.io.sheets import (
    ANNOTATION,
    CATEGORICAL,
    QUOTED_NUMBERS,
    RESULT,
    ROW_NAMES,
    TEXT,
    Sheet,
    as_text,
)
from bfemjax.io.sources import ReadOptions, split_lists
from bfemjax.io.text_layout import ColumnScan, first_summary_row, is_number, scan_column
from bfemjax.model.fit import Fit
from bfemjax.numerics.arrays import only_rise
from bfemjax.preprocessing.categories import coded, is_identifier
from bfemjax.preprocessing.containers import unwrap
from bfemjax.preprocessing.inputs import match_names
from bfemjax.runtime.messages import listing

_IDENTIFIER = re.compile(
    rf"(?i:|#|x|n[or]?\.?|id|idx|index|row|rownames|{ROW_NAMES}|case|obs|sample"
    r"|.*[ _.](?:id|no|nr|number)|id[ _.].*)|.*[a-z](?:Id|ID)"
)
# What pandas calls an index that has been written and read again.
_INDEX = re.compile(r"Unnamed: \d+(\.\d+)?|level_\d+|__index_level_\d+__")
_DATE = re.compile(r"(^|[ _.])(date|datetime|timestamp)$", re.IGNORECASE)
CLOCK = re.compile(
    r"(hdr-(t|ce|se|v)|time)([\W_].*)?|(event|cell)[ _]?(#|count(er)?|n(o|r|umber)\.?|id|index)?",
    re.I,
)
_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_RANGE = re.compile(rf"\s*({_NUMBER})?\s*:\s*({_NUMBER})?\s*")
# A wavelength may have letters about it, as in X4000 or 4000 nm.
_WAVELENGTH = re.compile(rf"[^\d]*?({_NUMBER})\D*")
_SUMMARISED_COLUMNS = 30

# What stands for a missing value among text. "none" and "-" can be answers.
MISSING_WORDS = ("", "NA", "NaN", "nan", "?")
_EMPTY = "empty"
_UNWANTED = "not in --only"
_CATEGORY = "a category"
_MOST_CARRIED = 100


class Columns:
    """Reads the columns of a sheet, down to its last row of data."""

    def __init__(self, sheet: Sheet, decimal: str | None) -> None:
        self.sheet = sheet
        self.decimal = decimal
        self.scans: dict[str, ColumnScan] = {
            name: scan_column(cells)
            for name, cells in sheet.columns.items()
            if not isinstance(cells, np.ndarray | int)
        }
        self.end: int | None = None
        self._parsed: dict[str, NDArray[np.float64]] = {}
        if sheet.lines is not None:
            self._refuse_second_header()
            self._drop_summaries(sheet.lines)

    def _drop_summaries(self, lines: NDArray[np.int64]) -> None:
        texts = [n for n, found in self.scans.items() if not found.numeric]
        names = [n for n in self.sheet.columns if n not in texts and n not in self.sheet.aside]
        if not (names := names[-_SUMMARISED_COLUMNS:]):
            return
        values = np.column_stack([self._lenient(name) for name in names]).astype(float)
        tails = [self.scans[name].cells[-20:].to_pylist() for name in texts]
        labels = [next(filter(None, cells), "") for cells in zip(*tails, strict=True)] or [""] * 20
        if (end := first_summary_row(values, labels)) < len(lines):
            self.sheet.notes.append(
                f"Skipped the rows from line {lines[end]} on, which summarise the rest."
            )
            self.end = end
            self.scans = {
                name: scan_column(found.cells[:end]) for name, found in self.scans.items()
            }

    def _lenient(self, name: str) -> NDArray[Any]:
        found = self.scans.get(name)
        return (
            found.parse(self.decimal or max(".,", key=found.votes)) if found else self.numbers(name)
        )

    @property
    def n_rows(self) -> int:
        """The number of rows."""
        if self.sheet.matrix is not None:
            return int(self.sheet.matrix.shape[0])
        return self.end or len(next(iter(self.sheet.columns.values())))

    def _refuse_second_header(self) -> None:
        """Find where two files were joined end to end: at a row that names the same columns."""

        names = pa.array([name for name in self.sheet.columns if not is_number(name)], pa.string())
        named = sum(np.asarray(pc.is_in(found.cells, names)) for found in self.scans.values())
        if np.any(repeats := np.asarray(named) >= max(len(names), 2)):
            raise ValueError(
                f"The table has a second header, at {self.sheet.row(int(repeats.argmax()))}. If it "
                "was joined from several files, name them all, and they are stacked by name."
            )

    def find(self, name: str) -> str:
        """Return a column's name as the sheet has it."""
        names = list(self.sheet.columns)
        if (place := match_names([name], names)[0]) >= 0:
            return names[place]
        close = difflib.get_close_matches(name, names, 1)
        hint = f"Did you mean {close[0]!r}?" if close else f"The columns are {listing(names, 20)}."
        raise ValueError(f"The table has no column {name!r}. {hint}")

    def listed(self, lists: tuple[str, ...]) -> list[str]:
        """Return the names in flags, each of which may be a list with commas, or a range."""
        items = split_lists(lists, {*self.sheet.columns, *self.sheet.dropped})
        return [name for item in items for name in self._within(item)]

    def _within(self, item: str) -> list[str]:
        """Return the columns in a range of wavelengths, with its ends. A name stands for itself."""
        if item in self.sheet.columns or not (ends := _RANGE.fullmatch(item)):
            return [item]
        low, high = sorted((float(ends[1] or "-inf"), float(ends[2] or "inf")))
        found = (
            (name, _WAVELENGTH.fullmatch(name.replace(",", "."))) for name in self.sheet.columns
        )
        places = {name: float(match[1]) for name, match in found if match}
        places = self.sheet.grid.positions if self.sheet.grid else places
        if inside := [name for name, place in places.items() if low <= place <= high]:
            return inside
        span = (
            f"run from {min(places.values()):g} to {max(places.values()):g}"
            if places
            else "are none"
        )
        raise ValueError(f"No column lies in the range {item}. The columns' wavelengths {span}.")

    def text(self, name: str) -> list[str]:
        """Return a column's cells as the file has them."""
        cells = self.sheet.spelling(name)
        if cells is None:
            cells = as_text(
                self.sheet.columns[name] if name in self.scans else self.numbers(name)
            ).to_pylist()
        return list(cells[: self.end])

    def choose(
        self, reasons: dict[str, str], forced: list[str], keep_empty: bool = False
    ) -> list[str]:
        """Return the columns to cluster, and add the reason for each other one to `reasons`."""
        for name in self.sheet.columns:
            if name not in reasons and name not in forced and (reason := self._reason(name)):
                reasons |= {} if keep_empty and reason == "empty" else {name: reason}
        return [name for name in self.sheet.columns if name not in reasons]

    def _reason(self, name: str) -> str | None:
        found = self.scans.get(name)
        matrix = self.sheet.matrix
        if name in (RESULT, f"{RESULT}_subcluster"):
            return "an earlier result; --use keeps it"
        if isinstance(self.sheet.columns[name], int) and (
            hasattr(matrix, "tocsr") or self.sheet.named or self.sheet.grid
        ):
            return self.sheet.unused.get(name)
        if (
            found.missing.all()
            if found
            else np.isnan((x := self.numbers(name))[:1]).all() and np.isnan(x).all()
        ):
            return "empty"
        if name in self.sheet.aside or _INDEX.fullmatch(name):
            return self.sheet.aside.get(name, "row names")
        if found and (not found.numeric or name in self.sheet.stored):
            return QUOTED_NUMBERS if found.numeric else TEXT
        if _DATE.search(name):
            return "a date; --use keeps it"
        if CLOCK.fullmatch(name) and only_rise(self.numbers(name)[:, None]).all():
            return "a clock, which only rises; --use keeps it"
        return (
            "a row counter or identifier; --use keeps it"
            if _is_counter(name, self.numbers(name))
            else None
        )

    def matrix(self, names: list[str]) -> Any:
        """Return columns side by side. A sheet's own matrix stays sparse, or if whole on disk."""
        places = [self.sheet.columns[name] for name in names]
        matrix = self.sheet.matrix
        if not names:
            return np.zeros((self.n_rows, 0))
        if not all(isinstance(place, int) for place in places):
            return np.array([self.numbers(name) for name in names]).T.copy()
        if self.sheet.grid:
            return matrix.part(bands=places)
        return unwrap(matrix, None if places == list(range(matrix.shape[1])) else places)

    def numbers(self, name: str) -> NDArray[Any]:
        """Return a column's numbers, with NaN where they are missing."""
        cells = self.sheet.columns[name]
        matrix = self.sheet.matrix
        if isinstance(cells, int) and self.sheet.grid:
            return np.asarray(matrix.part(bands=[cells])[:][:, 0])
        if isinstance(cells, int):
            return (
                matrix[:, [cells]].toarray()[:, 0] if hasattr(matrix, "tocsr") else matrix[:, cells]
            )  # type: ignore[no-any-return]
        if name not in self.scans:
            return np.asarray(cells[: self.end])
        if name not in self._parsed:
            self._parsed[name] = self._parse(name, self.scans[name])
        return self._parsed[name]

    def _parse(self, name: str, found: ColumnScan) -> NDArray[np.float64]:
        mark = self._mark(name, found)
        bad = ~found.valid[mark] & ~found.missing
        row = int(bad.argmax()) if bad.any() else found.odd_unit()
        if row is not None:
            raise ValueError(
                f"The cell at {self.sheet.place(row, name)} is {self.text(name)[row].strip()!r}, "
                "which is not a number like the others. Correct or empty it, or --ignore the "
                "column."
            )
        return found.parse(mark)

    @cached_property
    def _marks_seen(self) -> list[str]:
        numeric = [found for found in self.scans.values() if found.numeric]
        return [
            mark
            for mark in ".,"
            if mark == self.sheet.decimal or any(found.votes(mark) for found in numeric)
        ]

    def _mark(self, name: str, found: ColumnScan) -> str:
        """Return the decimal mark: by the column's own cells, or else the rest of the file's."""
        if self.decimal:
            return self.decimal
        if found.votes(".") or found.votes(","):
            return max(".,", key=found.votes)
        if len(self._marks_seen) == 1:
            return self._marks_seen[0]
        row = found.first_with(",")
        if row is None and self.sheet.delimiter == ";":
            row = found.first_with(".")
        if row is not None:
            raise ValueError(
                f"The cell at {self.sheet.place(row, name)} is {found.cells[row].as_py()!r}, which "
                "may have decimals or thousands. Give the decimal mark with "
                "--decimal . or --decimal ,"
            )
        return "."


def _is_counter(name: str, values: NDArray[Any]) -> bool:
    """Tell whether whole numbers count the rows, or are distinct and named or sized as an ID."""
    if len(values) < 4 or values.dtype.kind == "b" or (np.nan_to_num(values[:50]) % 1).any():
        return False
    head = values[:50][np.isfinite(values[:50])]
    # Counters from which rows were deleted, or which start again, still mostly rise by one.
    counting = len(head) >= 20 and (np.diff(head.astype(float)) == 1).mean() > 0.5
    # No measurement has sixteen digits and no decimals.
    if len(head) and (np.abs(head.astype(float)) >= 1e15).all() and (np.abs(head) < 2e19).all():
        return True
    if not counting and len(set(head)) < len(head):
        return False
    numbers = values[np.isfinite(values)].astype(float)
    if len(numbers) < 4 or (numbers % 1).any():
        return False
    steps = np.diff(np.sort(numbers))
    rises = np.diff(numbers)
    if counting and ((rises == 1).mean() >= 0.8 or ((rises > 0).all() and np.median(rises) == 1)):
        return True
    return bool(steps.all() and ((steps == 1).all() or _IDENTIFIER.fullmatch(name)))


class Chosen(NamedTuple):
    """A sheet's columns by their use.

    Attributes:
        numbers: Those to cluster. None stands for one that a model has and the sheet lacks.
        roles: For a flag such as "label_column", its column.
        reasons: Why each column is not among the numbers.
        carried: Those that go into the output.
        unasked: Those that could be categories, but are left out.
    """

    numbers: list[str | None]
    categories: list[str]
    covariates: list[str]
    roles: dict[str, str]
    reasons: dict[str, str]
    carried: list[str]
    unasked: list[str]

    def account(self) -> list[str]:
        """Say which columns are used, and why the others are not."""
        names = [name for name in self.numbers if name is not None]
        sentences = [f"Using {len(names):,} columns: {listing(names, 30)}"] if names else []
        if self.categories:
            sentences.append(
                f"Using {len(self.categories):,} categories: {listing(self.categories, 30)}"
            )
        others = [
            f"{n} ({why})" for n, why in self.reasons.items() if why not in (_CATEGORY, _UNWANTED)
        ]
        if unwanted := list(self.reasons.values()).count(_UNWANTED):
            others.insert(0, f"the {unwanted:,} that --only does not name")
        if others:
            sentences.append(f"Left out: {listing(others, 30)}")
        if self.unasked:
            sentences.append(
                f"To cluster on {listing(self.unasked)} too, name them in --categories."
            )
        return sentences


def choose_columns(
    columns: Columns, options: ReadOptions, model: Fit | None, source: str
) -> Chosen:
    """Sort the columns by what the flags say, and then by what a model needs or what they hold."""
    sheet = columns.sheet
    everything = options.categories == ("all",) and not model
    roles = {flag: columns.find(name) for flag, name in options.roles}
    covariates = _found(columns, options.adjust_for)
    reasons = _excluded(columns, options)
    reasons |= {name: flag.replace("_", " ") for flag, name in roles.items()}
    reasons |= dict.fromkeys(covariates, "a covariate")
    categories = [] if everything else _found(columns, options.categories)
    reasons |= dict.fromkeys(categories, _CATEGORY)

    numbers: list[str | None]
    expected = model.feature_names if model else None
    if model and expected is not None and (sheet.named or set(expected) <= set(sheet.columns)):
        numbers = _model_columns(sheet, model, reasons, source)
    else:
        keep_empty = bool(model and model.gaps and sheet.matrix is not None)
        numbers = [*columns.choose(reasons, _forced(columns, options), keep_empty)]
        if expected:
            sheet.notes.append("The table has no names, so its columns were matched by position.")

    unasked = []
    for name in [name for name, why in reasons.items() if _holds_levels(columns, name, why)]:
        if not is_identifier(coded(name, level_cells(columns, name))):
            unasked.append(name)
        elif everything:
            reasons[name] = "a name or identifier"
    if everything:
        categories = unasked
        unasked = []
        reasons |= dict.fromkeys(categories, _CATEGORY)
    return Chosen(
        numbers, categories, covariates, roles, reasons, _carried(columns, reasons), unasked
    )


def level_cells(columns: Columns, name: str) -> NDArray[Any]:
    """Return a category column's cells as text, with nothing for a missing value."""
    cells = np.char.strip(np.array(columns.text(name)))
    typed = name in columns.sheet.stored
    return (cells if typed else np.where(np.isin(cells, MISSING_WORDS), "", cells)).astype(object)


def _found(columns: Columns, flags: tuple[str, ...]) -> list[str]:
    names = [name for name in columns.listed(flags) if name not in columns.sheet.dropped]
    return [name if name in columns.sheet.columns else columns.find(name) for name in names]


def _forced(columns: Columns, options: ReadOptions) -> list[str]:
    """Return the columns of --use, and those of numbers that --only names one by one."""
    named = set(split_lists(options.only, columns.sheet.columns))
    numeric = (n for n in named if n not in columns.scans or columns.scans[n].numeric)
    return [*_found(columns, options.use), *numeric]


def _excluded(columns: Columns, options: ReadOptions) -> dict[str, str]:
    """Return the reason for each column that --only or --ignore leaves out."""
    wanted = set(_found(columns, options.only) or columns.sheet.columns)
    reasons = {name: _UNWANTED for name in columns.sheet.columns if name not in wanted}
    return reasons | dict.fromkeys(_found(columns, options.ignore), "ignored")


def _holds_levels(columns: Columns, name: str, reason: str) -> bool:
    """Tell whether a column was left out only for being text, categorical or boolean."""
    if reason != ANNOTATION:
        return reason in (TEXT, QUOTED_NUMBERS, CATEGORICAL)
    declared = str(getattr(columns.sheet.stored.get(name), "dtype", ""))
    return declared == "category" or not columns.scans[name].numeric


def _carried(columns: Columns, reasons: dict[str, str]) -> list[str]:
    """Return the columns for the output: all that are left out, unless they are many numbers."""
    sheet = columns.sheet
    bands = sheet.grid.positions if sheet.grid else {}
    left = [n for n in sheet.columns if reasons.get(n, _EMPTY) != _EMPTY and n not in bands]
    texts = {name for name, found in columns.scans.items() if not found.numeric}
    unwanted = ("ignored", _UNWANTED, "not in the model")
    cut = {n for n in left if reasons[n] in unwanted and n not in texts and n not in sheet.aside}
    return [name for name in left if name not in cut or len(cut) <= _MOST_CARRIED]


def _model_columns(
    sheet: Sheet, model: Fit, reasons: dict[str, str], source: str
) -> list[str | None]:
    """Return the sheet's name for each of a model's columns, or None for one that is absent."""
    expected = model.feature_names or ()
    free = [n for n in sheet.columns if n not in reasons]
    found = [free[j] if j >= 0 else None for j in match_names(expected, free)]
    if absent := [repr(name) for name, own in zip(expected, found, strict=True) if own is None]:
        if model.gaps is None or 2 * len(absent) > len(expected):
            raise ValueError(f"{source} lacks columns that the model needs: {listing(absent)}.")
        sheet.notes.append(f"Absent columns count as missing: {listing(absent)}.")
    used = set(found)
    reasons |= {name: "not in the model" for name in free if name not in used}
    return found
