"""Reading numbers as people and spreadsheets write them."""

import re
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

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


class Survey(NamedTuple):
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


def survey(cells: Any) -> Survey:
    """Look over a column of text."""
    cells = pc.utf8_trim_whitespace(cells)
    return Survey(
        cells,
        _flags(pc.is_in(pc.utf8_lower(cells), pa.array(MISSING))),
        {mark: _flags(pc.match_substring_regex(cells, form)) for mark, form in _PATTERNS.items()},
    )


def _flags(array: Any) -> NDArray[np.bool_]:
    return np.asarray(array.to_numpy(zero_copy_only=False), bool)
