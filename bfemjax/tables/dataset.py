"""From named columns to the numbers to cluster, with an account of what was left out."""

import difflib
import re
from argparse import Namespace
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bfemjax.tables.numbers import Survey, survey
from bfemjax.tables.sheets import ROW_NAMES, Sheet, read_sheet
from bfemjax.inputs import listing, row_blocks
from bfemjax.results import Fit

_IDENTIFIER = re.compile(
    rf"(?i:|#|x|n[or]?\.?|id|idx|index|row|rownames|{ROW_NAMES}|case|obs|sample|unnamed: 0"
    r"|.*[ _.](?:id|no|nr|number)|id[ _.].*)|.*[a-z](?:Id|ID)"
)
_DATE = re.compile(r"(^|[ _.])(date|datetime|timestamp)$", re.IGNORECASE)


@dataclass
class Dataset:
    """The numbers to cluster, and what goes with them.

    `values` has only the rows marked in `complete`. `carried` are the other columns, as text,
    for every row of the file. `roles` maps a flag's name, such as "label_column", to its column.
    """

    values: NDArray[Any]
    names: list[str]
    named: bool
    complete: NDArray[np.bool_]
    carried: dict[str, list[str]]
    roles: dict[str, str]
    weights: NDArray[np.float64] | None
    notes: list[str]

    def role(self, flag: str) -> list[str] | None:
        """Return the complete rows' cells in the column that a flag named."""
        if flag not in self.roles:
            return None
        cells = self.carried[self.roles[flag]]
        return [cells[row].strip() for row in np.flatnonzero(self.complete)]


def read_dataset(arguments: Namespace, model: Fit | None = None) -> Dataset:
    """Read the table that the flags describe. For a model, read exactly its columns."""
    roles = {
        flag: name
        for flag in ("label_column", "weight_column", "known_column")
        if (name := getattr(arguments, flag, None)) is not None
    }
    expected = list(model.feature_names or ()) if model else []
    wanted = [
        name for name in [*roles.values(), *arguments.ignore, *expected] if name.isidentifier()
    ]
    sheet = read_sheet(
        arguments.table, arguments.header, arguments.encoding, arguments.sheet, wanted
    )
    reader = _Reader(sheet, arguments.decimal)
    roles = {flag: reader.find(name) for flag, name in roles.items()}
    reasons = dict.fromkeys(reader.find_all(arguments.ignore), "ignored")
    reasons |= {name: flag.replace("_", " ") for flag, name in roles.items()}

    if expected and sheet.named:
        if absent := [
            repr(name) for name in expected if name not in sheet.columns or name in reasons
        ]:
            raise ValueError(
                f"{arguments.table} lacks columns that the model needs: {listing(absent)}."
            )
        numbers = {name: reader.numbers(name) for name in expected}
        reasons = {
            name: reasons.get(name, "not in the model")
            for name in sheet.columns
            if name not in numbers
        }
    else:
        numbers = reader.choose(reasons, reader.find_all(arguments.use))
        if expected:
            sheet.notes.append("The table has no names, so its columns were matched by position.")
    notes = [*sheet.notes, f"Using {len(numbers):,} columns: {listing(list(numbers), 30)}"]
    if reasons:
        notes.append(
            f"Left out: {listing([f'{name} ({why})' for name, why in reasons.items()], 100)}"
        )
    if len(numbers) < 2 or (model and len(numbers) != len(model.center)):
        need = f"the model needs {len(model.center)}" if model else "at least two are needed"
        raise ValueError(
            f"{arguments.table} has {len(numbers)} columns of numbers to use, but "
            f"{need}. {' '.join(notes)}"
        )

    whole = sheet.matrix is not None and len(numbers) == len(sheet.columns)
    values: Any = sheet.matrix if whole else np.column_stack(list(numbers.values()))
    values, complete = _treat_missing(values, list(numbers), sheet, arguments.missing, model, notes)
    weights = reader.weights(roles["weight_column"])[complete] if "weight_column" in roles else None
    carried = {
        name: reader.text(name) for name in sheet.columns if reasons.get(name, "empty") != "empty"
    }
    return Dataset(values, list(numbers), sheet.named, complete, carried, roles, weights, notes)


class _Reader:
    """Interprets a sheet's columns."""

    def __init__(self, sheet: Sheet, decimal: str | None) -> None:
        self.sheet, self.decimal = sheet, decimal
        self.surveys: dict[str, Survey] = {
            name: survey(cells)
            for name, cells in sheet.columns.items()
            if not isinstance(cells, np.ndarray)
        }

    def find(self, name: str) -> str:
        names = list(self.sheet.columns)
        if name in names:
            return name
        close = difflib.get_close_matches(name, names, 1)
        hint = f"Did you mean {close[0]!r}?" if close else f"The columns are {listing(names, 20)}."
        raise ValueError(f"The table has no column {name!r}. {hint}")

    def find_all(self, lists: list[str]) -> list[str]:
        parts = ([text] if text in self.sheet.columns else text.split(",") for text in lists)
        return [self.find(name.strip()) for names in parts for name in names]

    def text(self, name: str) -> list[str]:
        cells = self.sheet.columns[name]
        if isinstance(cells, np.ndarray):
            return ["" if cell != cell else str(cell).removesuffix(".0") for cell in cells.tolist()]
        return list(cells.to_pylist())

    def choose(self, reasons: dict[str, str], forced: list[str]) -> dict[str, NDArray[Any]]:
        """Return the columns to cluster, and add the reason for each other one to `reasons`."""
        numbers = {}
        for name, cells in self.sheet.columns.items():
            found = self.surveys.get(name)
            if name in reasons:
                continue
            if name in forced:
                numbers[name] = self.numbers(name)
            elif (
                found.missing.all()
                if found
                else np.isnan(cells[:1]).all() and np.isnan(cells).all()
            ):
                reasons[name] = "empty"
            elif found and not found.numeric:
                reasons[name] = "text"
            elif name == ROW_NAMES and len(set(self.text(name))) == len(cells):
                reasons[name] = "row names"
            elif _DATE.search(name):
                reasons[name] = "a date; --use keeps it"
            elif _is_counter(name, values := self.numbers(name)):
                reasons[name] = "a row counter or identifier; --use keeps it"
            else:
                numbers[name] = values
        return numbers

    def numbers(self, name: str) -> NDArray[Any]:
        """Return a column's numbers, with NaN where they are missing."""
        if name not in self.surveys:
            return np.asarray(self.sheet.columns[name])
        found = self.surveys[name]
        mark = self._mark(name, found)
        bad = ~found.valid[mark] & ~found.missing
        row = int(bad.argmax()) if bad.any() else found.odd_unit()
        if row is not None:
            raise ValueError(
                f"The cell at {self.sheet.place(row, name)} is "
                f"{found.cells[row].as_py()!r}, which is "
                "not a number like the others. Correct or empty it, or --ignore the column."
            )
        return found.parse(mark)

    def weights(self, name: str) -> NDArray[np.float64]:
        values = self.numbers(name).astype(float)
        if (bad := ~(values >= 0) | np.isinf(values)).any():
            raise ValueError(
                f"The weight at {self.sheet.place(int(bad.argmax()), name)} is "
                "missing, infinite or negative."
            )
        return values

    @cached_property
    def _marks_seen(self) -> list[str]:
        numeric = [found for found in self.surveys.values() if found.numeric]
        return [mark for mark in ".," if any(found.votes(mark) for found in numeric)]

    def _mark(self, name: str, found: Survey) -> str:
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
    """Tell whether distinct whole numbers count the rows, in any order, or are named as an ID."""
    if (
        len(values) < 4
        or values.dtype.kind == "b"
        or (values[:50] % 1).any()
        or len(set(values[:50])) < len(values[:50])
    ):
        return False
    ordered = np.sort(values.astype(float))
    steps = np.diff(ordered)
    if (ordered % 1).any() or not steps.all():
        return False
    # Rising with a few gaps is a counter from which some rows were deleted.
    rising = len(values) >= 20 and (ordered == values).all() and np.median(steps) == 1
    return bool((steps == 1).all() or rising or _IDENTIFIER.fullmatch(name))


def _treat_missing(
    values: NDArray[Any],
    names: list[str],
    sheet: Sheet,
    policy: str,
    model: Fit | None,
    notes: list[str],
) -> tuple[NDArray[Any], NDArray[np.bool_]]:
    complete = np.concatenate(
        [np.isfinite(values[rows]).all(1) for rows in row_blocks(*values.shape)]
        or [np.ones(0, bool)]
    )
    if complete.all():
        return values, complete
    rows = np.flatnonzero(~complete)
    partial = values[rows]
    if len(infinite := np.argwhere(np.isinf(partial))):
        raise ValueError(
            f"The number at {sheet.place(rows[infinite[0, 0]], names[infinite[0, 1]])} is infinite."
        )
    gaps = np.isnan(partial)
    if policy == "error":
        raise ValueError(
            f"The table has {gaps.sum():,} missing value{'s' * bool(gaps.sum() > 1)}, the first at "
            f"{sheet.place(rows[0], names[gaps[0].argmax()])}. Fill them in, or pass "
            "--missing drop or --missing mean."
        )
    if policy == "drop":
        if not complete.any():
            raise ValueError(
                "Every row has a missing value. Use --missing mean, or --ignore the "
                "emptiest columns."
            )
        notes.append(f"Rows with missing values get no cluster: {len(rows):,} of {len(values):,}.")
        return values[complete], complete
    notes.append(f"Missing values replaced by the column's mean: {gaps.sum():,}.")
    means = model.center if model else np.nanmean(values, axis=0)
    return np.where(np.isnan(values), means, values), np.ones(len(values), bool)
