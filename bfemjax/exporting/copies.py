"""`--annotate`: copies of the input files, with the results added."""

import io
import shutil
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from bfemjax.basics.tiffs import DESCRIPTION
from bfemjax.exporting import anndata, fcs
from bfemjax.exporting.result import Result
from bfemjax.tables.dataset import Dataset
from bfemjax.tables.sheets import RESULT, Grid, Origin, library
from bfemjax.tables.sources import Source, open_source

FOLDER = "annotated"
_PACKINGS = (".gz", ".bz2", ".xz", ".zip")
# A FITS file is made of blocks of this many bytes, and an empty primary header is one.
_BLOCK = 2880


def copy_names(dataset: Dataset) -> list[str]:
    """Return each copy's path in the output folder. Refuse a file that cannot take results."""
    for origin in dataset.origins:
        writable = origin.kind in _WRITERS and origin.path.is_file()
        if not writable or (origin.kind == "hdf5" and not _is_anndata(origin.path)):
            raise ValueError(
                "--annotate writes into .h5ad, FCS, FITS and Parquet files that are not "
                f"transposed, and {origin.path} is not one. labels.csv has the clusters anyway."
            )
    names = [Path(FOLDER, origin.name) for origin in dataset.origins]
    names = [name.with_suffix("") if name.suffix in _PACKINGS else name for name in names]
    if len(set(names)) < len(names):
        raise ValueError("Two of the files would have one name once unpacked. Rename one.")
    return [name.as_posix() for name in names]


def _is_anndata(path: Path) -> bool:
    with open_source(path).open() as file, library("h5py", ".h5ad files").File(file) as root:
        return "obs" in root and "mod" not in root


def write_copies(folder: Path, dataset: Dataset, result: Result) -> None:
    """Write a copy of each file, given the result for the table's complete rows."""
    result, first = result.among(dataset.complete), 0
    for origin, name in zip(dataset.origins, copy_names(dataset), strict=True):
        (target := folder / name).parent.mkdir(parents=True, exist_ok=True)
        own = result.take(slice(first, first + origin.n_rows))
        first += origin.n_rows
        if dataset.grid:
            _cube(open_source(origin.path), target, dataset.grid, own)
        else:
            _WRITERS[origin.kind](open_source(origin.path), target, origin, own)


def _copy(source: Source, target: Path) -> None:
    with source.open() as original, target.open("wb") as copy:
        shutil.copyfileobj(original, copy)


def _h5ad(source: Source, target: Path, origin: Origin, result: Result) -> None:
    _copy(source, target)
    anndata.add_to_file(target, result)


def _fcs(source: Source, target: Path, origin: Origin, result: Result) -> None:
    target.write_bytes(fcs.with_channel(source.read(), origin.part, result.labels))


def _new_columns(result: Result) -> dict[str, Any]:
    paths = {} if result.paths is None else {f"{RESULT}_subcluster": result.paths}
    return {RESULT: result.labels.astype(np.int32)} | paths


def _parquet(source: Source, target: Path, origin: Origin, result: Result) -> None:
    import pyarrow as pa
    from pyarrow import parquet

    with source.open() as opened:
        file = parquet.ParquetFile(opened)
        table, packing = file.read(), file.metadata.row_group(0).column(0).compression
    for name, column in _new_columns(result).items():
        table = table.drop_columns([name] * (name in table.column_names))
        table = table.append_column(name, pa.array(column, mask=result.labels < 0))
    parquet.write_table(table, target, compression=packing.replace("UNCOMPRESSED", "NONE"))


def _fits(source: Source, target: Path, origin: Origin, result: Result) -> None:
    """Add columns to the table that was read, or else a table of their own."""
    fits = library("astropy.io.fits", "FITS files")
    columns = _new_columns(result)
    added = fits.table_to_hdu(library("astropy.table", "FITS files").Table(columns))
    with source.open() as file, fits.open(file) as units:
        old = units[origin.part]
        if old.is_image or origin.kind == "spectrum":
            return _append(source, target, added)
        kept = [own for own in old.columns if own.name not in columns]
        new = type(old).from_columns([*kept, *added.columns], old.header)
        return _replace(source, target, units.fileinfo(origin.part), new)


def _cube(source: Source, target: Path, grid: Grid, result: Result) -> None:
    """Add an image of the clusters, with the cube's place on the sky."""
    fits = library("astropy.io.fits", "FITS files")
    cards = next((value.decode() for code, *_, value in grid.tags if code == DESCRIPTION), "")
    image = result.labels.reshape(grid.shape).astype(np.int16)
    _append(source, target, fits.ImageHDU(image, fits.Header.fromstring(cards)))


def _append(source: Source, target: Path, unit: Any) -> None:
    unit.name = RESULT
    _copy(source, target)
    with target.open("ab") as file:
        file.write(b"\0" * (-file.tell() % _BLOCK) + _as_bytes(unit))


def _replace(source: Source, target: Path, place: dict[str, int], unit: Any) -> None:
    """Write a file with one unit replaced. The others keep their bytes."""
    with source.open() as original, target.open("wb") as copy:
        copy.write(original.read(place["hdrLoc"]))
        copy.write(_as_bytes(unit))
        original.seek(place["datLoc"] + place["datSpan"])
        shutil.copyfileobj(original, copy)


def _as_bytes(unit: Any) -> bytes:
    fits, buffer = library("astropy.io.fits", "FITS files"), io.BytesIO()
    with warnings.catch_warnings(action="ignore"):
        fits.HDUList([fits.PrimaryHDU(), unit]).writeto(buffer, "ignore", checksum=True)
    return buffer.getvalue()[_BLOCK:]


_WRITERS: dict[str, Callable[[Source, Path, Origin, Result], None]] = {
    "hdf5": _h5ad,
    "fcs": _fcs,
    "parquet": _parquet,
    "fits": _fits,
    "spectrum": _fits,
}
