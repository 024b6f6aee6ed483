"""Several files' rows, one under another, with their columns matched by name."""

from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from bfemjax.preparing.containers import SparseRows
from bfemjax.preparing.inputs import match_names
from bfemjax.preparing.kinds import typed
from bfemjax.tables.flags import ReadOptions, split_lists
from bfemjax.tables.making.columns import Columns
from bfemjax.tables.sheets import FILE, TEXT, Origin, Sheet, as_text, unique_names


@contextmanager
def naming(path: Path) -> Iterator[None]:
    """Make sure that an error says which of the files it is about."""
    try:
        yield
    except ValueError as error:
        if str(path) in str(error):
            raise
        raise ValueError(f"In {path}: {error}") from error


class _File:
    """One file's columns, under the names that the first file has for them.

    `numbers` are those that would be clustered, and `reasons` says why each other is not.
    """

    def __init__(
        self, columns: Columns, origin: Origin, first: list[str], options: ReadOptions
    ) -> None:
        if columns.sheet.grid:
            raise ValueError(f"{origin.path} is a cube, and cubes are clustered one at a time.")
        self.columns, self.origin, own = columns, origin, list(columns.sheet.columns)
        spellings = (first[j] if j >= 0 else None for j in match_names(own, first))
        self.names = {other or name: name for name, other in zip(own, spellings, strict=True)}
        roles = (*dict(options.roles).values(), *options.adjust_for, *options.categories)
        reasons = dict.fromkeys(self._flagged((*roles, *options.ignore)), "named by a flag")
        if options.only:
            kept = self._flagged(options.only)
            reasons |= {name: "not in --only" for name in own if name not in kept}
        with naming(origin.path):
            columns.choose(reasons, [*self._flagged(options.use)], keep_empty=True)
        self.reasons = {
            name: reasons[theirs] for name, theirs in self.names.items() if theirs in reasons
        }
        self.numbers = [name for name in self.names if name not in self.reasons]
        self.texts = [name for name, why in self.reasons.items() if why == TEXT]

    def _flagged(self, flags: tuple[str, ...]) -> set[str]:
        own = list(self.columns.sheet.columns)
        return {own[j] for j in match_names(self.columns.listed(flags), own) if j >= 0}

    def matrix(self, names: list[str]) -> Any:
        """Return some columns of numbers."""
        with naming(self.origin.path):
            return self.columns.matrix([self.names[name] for name in names])

    def text(self, name: str) -> list[str]:
        """Return a column's cells, which are empty if this file lacks it."""
        return (
            self.columns.text(self.names[name]) if name in self.names else [""] * self.origin.n_rows
        )

    def typed_cells(self, name: str) -> list[Any]:
        """Return a column as a typed file has it, with None for a gap."""
        _, cells, gaps = typed(self.columns.sheet.stored[self.names[name]])
        return [None if gap else cell for cell, gap in zip(cells.tolist(), gaps, strict=True)]

    def is_typed(self, name: str) -> bool:
        """Tell whether the file says what kind of column this is."""
        return self.names.get(name) in self.columns.sheet.stored


def stack(read: list[Columns], origins: list[Origin], options: ReadOptions) -> Columns:
    """Return the rows of all the files, with a column that names each row's file."""
    first = list(read[0].sheet.columns)
    files = [_File(*pair, first, options) for pair in zip(read, origins, strict=True)]
    reasons = {name: why for file in files for name, why in file.reasons.items()}
    names = list(dict.fromkeys(chain.from_iterable(file.names for file in files)))
    # A column with text in any file is text in all, whatever its cells look like there.
    reasons |= {name: TEXT for file in files for name in file.texts}
    every_category = options.categories == ("all",)
    _check_alike(files, every_category)
    numbers = [name for name in names if name not in reasons]
    columns: dict[str, Any] = {
        name: as_text([cell for file in files for cell in file.text(name)]) for name in reasons
    }
    columns |= {name: place for place, name in enumerate(numbers)}
    own_name = unique_names([*names, FILE])[-1]
    sources = as_text([origin.name for origin in origins for _ in range(origin.n_rows)])
    typed_names = split_lists((*options.adjust_for, *options.categories), names)
    typed_names += list(reasons) * every_category
    blanks = [file.columns.sheet.blank for file in files]
    sheet = Sheet(
        columns={own_name: sources} | {name: columns[name] for name in names},
        named=all(own.sheet.named for own in read),
        matrix=_one_under_another([file.matrix(numbers) for file in files]),
        aside=reasons | {own_name: "each row's file"},
        stored={
            name: [cell for file in files for cell in file.typed_cells(name)]
            for name in typed_names
            if all(file.is_typed(name) for file in files)
        },
        blank=np.concatenate(
            [
                np.zeros(origin.n_rows, bool) if blank is None else blank[: origin.n_rows]
                for origin, blank in zip(origins, blanks, strict=True)
            ]
        ),
        dropped=set().union(*(own.sheet.dropped for own in read)),
        origins=origins,
        notes=[f"Stacked {len(files):,} files by column name.", *_notes(files)],
    )
    return Columns(sheet, options.decimal)


def _check_alike(files: list[_File], every_category: bool) -> None:
    """Refuse a column of numbers that some file lacks, or has as text that is no category."""
    owners = {name: file.origin.path for file in reversed(files) for name in file.numbers}
    for file in files:
        for name, owner in owners.items():
            if name not in file.names:
                fault = f"lacks the column {name!r}, which {owner} has"
            elif name in file.texts and not every_category:
                fault = f"has text in the column {name!r}, where {owner} has numbers"
            else:
                continue
            raise ValueError(f"{file.origin.path} {fault}. Make the files alike, or --ignore it.")


def _one_under_another(matrices: list[Any]) -> Any:
    """Join matrices. If some are sparse, so is the result."""
    from scipy.sparse import csr_array, vstack

    if not any(isinstance(matrix, SparseRows) for matrix in matrices):
        return np.concatenate([matrix[:] for matrix in matrices])
    return vstack([csr_array(getattr(matrix, "matrix", matrix)) for matrix in matrices], "csr")


def _notes(files: list[_File]) -> list[str]:
    """Return each note once, with the first file that it is about unless it is about all."""
    about = {n: file.origin.name for file in reversed(files) for n in file.columns.sheet.notes}
    counts = Counter(note for file in files for note in set(file.columns.sheet.notes))
    said = []
    for note, name in about.items():
        more = f" and {counts[note] - 1:,} more" * (counts[note] > 1)
        said.append(note if counts[note] == len(files) else f"{name}{more}: {note}")
    return said
