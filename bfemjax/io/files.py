"""From one file or several to one sheet. Several are stacked, with columns matched by name."""

import os
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from bfemjax.io import arrays, fcs, fits, hdf5, text
from bfemjax.io.arrays import read_r
from bfemjax.io.columns import Columns
from bfemjax.io.cubes import read_envi, read_tiff
from bfemjax.io.hdf5 import read_folder, read_mtx
from bfemjax.io.parquet import read_arrow
from bfemjax.io.sheets import FILE, ROW_NAMES, TEXT, Origin, Sheet, as_text, of_matrix, unique_names
from bfemjax.io.sources import ReadOptions, Source, open_source, reading, split_lists
from bfemjax.io.spectra import Reader, read_spectra
from bfemjax.io.text import read_workbook
from bfemjax.preprocessing.columns import typed
from bfemjax.preprocessing.containers import SparseRows
from bfemjax.preprocessing.inputs import match_names
from bfemjax.runtime.messages import progress_bar

_READERS: dict[str, Callable[[Source, ReadOptions], Sheet]] = {
    "text": text.read_text,
    "workbook": read_workbook,
    "parquet": read_arrow,
    "feather": read_arrow,
    "npy": arrays.read_npy,
    "npz": arrays.read_npz,
    "mat": arrays.read_mat,
    "r": read_r,
    "fits": fits.read_fits,
    "hdf5": hdf5.read_hdf5,
    "envi": read_envi,
    "tiff": read_tiff,
    "fcs": fcs.read_fcs,
    "mtx": read_mtx,
    "folder": read_folder,
}


_FITS_ENDINGS = tuple(
    name + packing for name in (".fits", ".fit", ".fts") for packing in ("", ".gz")
)


def list_files(paths: Sequence[Path]) -> dict[str, Path]:
    """Name each file by as much of its path as tells it apart. A folder is its FITS files."""
    files = []
    for path in paths:
        inside = sorted(path.iterdir()) if path.is_dir() else []
        spectra = [own for own in inside if own.name.lower().endswith(_FITS_ENDINGS)]
        files += [own for own in spectra if not own.name.startswith(".")] or [path]
    whole = [Path(os.path.abspath(path)) for path in files]  # noqa: PTH100
    if len(set(whole)) < len(whole):
        raise ValueError(f"{next(path for path in whole if whole.count(path) > 1)} is named twice.")
    names = [path.name for path in whole]
    if len(set(names)) < len(names):
        common = os.path.commonpath([path.parent for path in whole])
        names = [path.relative_to(common).as_posix() for path in whole]
    # A file's name may hold bytes that are not text.
    return {
        name.encode(errors="replace").decode(): path
        for name, path in zip(names, files, strict=True)
    }


def read_files(
    paths: Sequence[Path], options: ReadOptions, wanted: tuple[str, ...] | None
) -> tuple[Columns, list[Origin]]:
    """Return the files' columns, and where their rows came from. `wanted` are a model's columns."""
    files = list_files(paths)
    first, *others = files.values()
    reader = Reader(options.sheet, several=bool(others))
    if (others or wanted is not None) and first.is_file() and reader(open_source(first)):
        sheet = read_spectra(files, reader, wanted)
        return Columns(sheet, None), sheet.origins
    read = []
    origins = []
    with progress_bar(None if others else False, "Reading") as bar:
        bar.total = len(files)
        for name, path in files.items():
            source = open_source(path)
            with naming(path) if others else nullcontext():
                columns = _read(source, options)
            kind = "turned" if options.transpose and not columns.sheet.transposed else source.kind
            read.append(columns)
            origins.append(
                Origin(path, name, kind, columns.n_rows, columns.sheet.lines, columns.sheet.part)
            )
            bar.update()
    return (stack(read, origins, options) if others else read[0]), origins


def _read(source: Source, options: ReadOptions) -> Columns:
    columns = Columns(_read_sheet(source, options), options.decimal)
    if options.transpose and not columns.sheet.transposed:
        return _transposed(columns, options)
    return columns


def _read_sheet(source: Source, options: ReadOptions) -> Sheet:
    try:
        sheet = _READERS[source.kind](source, options)
    except (ValueError, MemoryError):
        raise
    except Exception:
        # The readers explain what they foresee. Anything else in a file still gets a sentence.
        with reading(source, "a file"):
            raise
    if sheet.grid and options.transpose:
        raise ValueError(f"{source} is a cube, so pass --spectral-axis and not --transpose.")
    if not sheet.grid and options.spectral_axis is not None:
        raise ValueError(f"{source} is not a cube, so --spectral-axis does not apply.")
    return sheet


def _transposed(columns: Columns, options: ReadOptions) -> Columns:
    """Transpose a table that has samples in columns, without those that are ignored."""
    sheet = columns.sheet
    ignored = [name for name in split_lists(options.ignore, sheet.columns) if name in sheet.columns]
    reasons = dict.fromkeys(ignored, "ignored")
    samples = columns.choose(reasons, [])
    labels = [
        columns.text(name) for name, why in reasons.items() if why not in ("ignored", "empty")
    ]
    names = max(labels, key=lambda cells: len(set(cells))) if labels else None
    values = columns.matrix(samples) if samples else np.zeros((0, 0))
    values = values.matrix if isinstance(values, SparseRows) else values
    if sheet.blank is not None and sheet.blank.any():
        kept = np.flatnonzero(~sheet.blank[: len(values)])
        values = values[kept]
        names = names and [names[row] for row in kept]
    transposed = of_matrix(
        values.T, names, {ROW_NAMES: samples} if sheet.named else {}, "The table"
    )
    transposed.notes = [*sheet.notes, f"Transposed, to {len(samples):,} rows."]
    transposed.dropped = set(ignored)
    return Columns(transposed, None)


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
        self.columns = columns
        self.origin = origin
        own = list(columns.sheet.columns)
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
        """Return a column as a typed file has it, with None for a missing value."""
        _, cells, missing = typed(self.columns.sheet.stored[self.names[name]])
        return [
            None if is_missing else cell
            for cell, is_missing in zip(cells.tolist(), missing, strict=True)
        ]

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
    sentences = []
    for note, name in about.items():
        more = f" and {counts[note] - 1:,} more" * (counts[note] > 1)
        sentences.append(note if counts[note] == len(files) else f"{name}{more}: {note}")
    return sentences
