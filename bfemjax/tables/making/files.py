"""From one file or several to one sheet."""

import os
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from pathlib import Path

import numpy as np

from bfemjax.basics.progress import progress_bar
from bfemjax.preparing.containers import SparseRows
from bfemjax.tables.flags import ReadOptions, split_lists
from bfemjax.tables.formats import arrays, arrow, envi, fcs, fits, hdf5, rfiles, tenx, tiff
from bfemjax.tables.formats.spectra import read_spectra
from bfemjax.tables.formats.spectrum import Reader
from bfemjax.tables.making.columns import Columns
from bfemjax.tables.making.stacking import naming, stack
from bfemjax.tables.sheets import ROW_NAMES, Origin, Sheet, of_matrix
from bfemjax.tables.sources import Source, open_source, reading
from bfemjax.tables.typed import text, workbooks

_READERS: dict[str, Callable[[Source, ReadOptions], Sheet]] = {
    "text": text.read_text,
    "workbook": workbooks.read_workbook,
    "parquet": arrow.read_arrow,
    "feather": arrow.read_arrow,
    "npy": arrays.read_npy,
    "npz": arrays.read_npz,
    "mat": arrays.read_mat,
    "r": rfiles.read_r,
    "fits": fits.read_fits,
    "hdf5": hdf5.read_hdf5,
    "envi": envi.read_envi,
    "tiff": tiff.read_tiff,
    "fcs": fcs.read_fcs,
    "mtx": tenx.read_mtx,
    "folder": tenx.read_folder,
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
    read, origins = [], []
    with progress_bar(None if others else False, "Reading") as bar:
        bar.total = len(files)
        for name, path in files.items():
            source = open_source(path)
            with naming(path) if others else nullcontext():
                columns = _read(source, options)
            kind = "turned" if options.transpose and not columns.sheet.turned else source.kind
            read.append(columns)
            origins.append(
                Origin(path, name, kind, columns.n_rows, columns.sheet.lines, columns.sheet.part)
            )
            bar.update()
    return (stack(read, origins, options) if others else read[0]), origins


def _read(source: Source, options: ReadOptions) -> Columns:
    columns = Columns(_read_sheet(source, options), options.decimal)
    if options.transpose and not columns.sheet.turned:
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
    """Turn a table that has samples in columns, without those that are ignored."""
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
        values, names = values[kept], names and [names[row] for row in kept]
    turned = of_matrix(values.T, names, {ROW_NAMES: samples} if sheet.named else {}, "The table")
    turned.notes = [*sheet.notes, f"Transposed, to {len(samples):,} rows."]
    turned.dropped = set(ignored)
    return Columns(turned, None)
