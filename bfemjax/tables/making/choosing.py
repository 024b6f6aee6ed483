"""What each of a sheet's columns is for."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from bfemjax.basics.messages import listing
from bfemjax.model.results import Fit
from bfemjax.preparing.categories import coded, is_identifier
from bfemjax.preparing.inputs import match_names
from bfemjax.tables.flags import ReadOptions, split_lists
from bfemjax.tables.making.columns import Columns
from bfemjax.tables.sheets import ANNOTATION, CATEGORICAL, QUOTED_NUMBERS, TEXT, Sheet

# What stands for a gap among text. "none" and "-" can be answers.
GAPS = ("", "NA", "NaN", "nan", "?")
_EMPTY, _UNWANTED, _CATEGORY = "empty", "not in --only", "a category"
_MOST_CARRIED = 100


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
        said = [f"Using {len(names):,} columns: {listing(names, 30)}"] if names else []
        if self.categories:
            said.append(
                f"Using {len(self.categories):,} categories: {listing(self.categories, 30)}"
            )
        others = [
            f"{n} ({why})" for n, why in self.reasons.items() if why not in (_CATEGORY, _UNWANTED)
        ]
        if unwanted := list(self.reasons.values()).count(_UNWANTED):
            others.insert(0, f"the {unwanted:,} that --only does not name")
        if others:
            said.append(f"Left out: {listing(others, 30)}")
        if self.unasked:
            said.append(f"To cluster on {listing(self.unasked)} too, name them in --categories.")
        return said


def choose(columns: Columns, options: ReadOptions, model: Fit | None, source: str) -> Chosen:
    """Sort the columns by what the flags say, and then by what a model needs or what they hold."""
    sheet, everything = columns.sheet, options.categories == ("all",) and not model
    roles = {flag: columns.find(name) for flag, name in options.roles}
    covariates, reasons = _found(columns, options.adjust_for), _excluded(columns, options)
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
        categories, unasked = unasked, []
        reasons |= dict.fromkeys(categories, _CATEGORY)
    return Chosen(
        numbers, categories, covariates, roles, reasons, _carried(columns, reasons), unasked
    )


def level_cells(columns: Columns, name: str) -> NDArray[Any]:
    """Return a category column's cells as text, with nothing for a gap."""
    cells = np.char.strip(np.array(columns.text(name)))
    typed = name in columns.sheet.stored
    return (cells if typed else np.where(np.isin(cells, GAPS), "", cells)).astype(object)


def _found(columns: Columns, flags: tuple[str, ...]) -> list[str]:
    names = [name for name in columns.listed(flags) if name not in columns.sheet.dropped]
    return [name if name in columns.sheet.columns else columns.find(name) for name in names]


def _forced(columns: Columns, options: ReadOptions) -> list[str]:
    """Return the columns of --use, and those of numbers that --only names one by one."""
    named = set(split_lists(options.only, columns.sheet.columns))
    numeric = (n for n in named if n not in columns.surveys or columns.surveys[n].numeric)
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
    return declared == "category" or not columns.surveys[name].numeric


def _carried(columns: Columns, reasons: dict[str, str]) -> list[str]:
    """Return the columns for the output: all that are left out, unless they are many numbers."""
    sheet = columns.sheet
    bands = sheet.grid.positions if sheet.grid else {}
    left = [n for n in sheet.columns if reasons.get(n, _EMPTY) != _EMPTY and n not in bands]
    texts = {name for name, found in columns.surveys.items() if not found.numeric}
    unwanted = ("ignored", _UNWANTED, "not in the model")
    cut = {n for n in left if reasons[n] in unwanted and n not in texts and n not in sheet.aside}
    return [name for name in left if name not in cut or len(cut) <= _MOST_CARRIED]


def _model_columns(
    sheet: Sheet, model: Fit, reasons: dict[str, str], source: str
) -> list[str | None]:
    """Return the sheet's name for each of a model's columns, or None for one that is a gap."""
    expected, free = model.feature_names or (), [n for n in sheet.columns if n not in reasons]
    found = [free[j] if j >= 0 else None for j in match_names(expected, free)]
    if absent := [repr(name) for name, own in zip(expected, found, strict=True) if own is None]:
        if model.gaps is None or 2 * len(absent) > len(expected):
            raise ValueError(f"{source} lacks columns that the model needs: {listing(absent)}.")
        sheet.notes.append(f"Absent columns count as gaps: {listing(absent)}.")
    used = set(found)
    reasons |= {name: "not in the model" for name in free if name not in used}
    return found
