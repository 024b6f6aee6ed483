"""A FITS file with the results added: as columns of its table, or else as a unit of their own."""

import io
import warnings
from itertools import zip_longest
from pathlib import Path
from typing import IO, Any

import numpy as np

from bfemjax.basics.blocks import row_blocks
from bfemjax.basics.tiffs import DESCRIPTION
from bfemjax.exporting.fits_tables import BLOCK, kept_cards, pieces, write_widened
from bfemjax.exporting.result import OUR_COLUMNS, Result, require
from bfemjax.tables.sheets import RESULT, Grid, Origin, library
from bfemjax.tables.sources import Source

_KIND = "FITS files"


def write(source: Source, target: Path, origin: Origin, result: Result) -> None:
    """Add columns to the table that was read, or else a table of their own."""
    with source.open() as original, _open(source) as units, target.open("w+b") as copy:
        for index in _own_units(units, origin):
            if _gets_columns(units, index, origin):
                write_widened(original, units[index], copy, result.columns)
            else:
                _copy_unit(original, units[index], copy)
        if not _gets_columns(units, origin.part, origin):
            table = library("astropy.table", _KIND).Table(result.columns)
            _append(copy, library("astropy.io.fits", _KIND).table_to_hdu(table))
        copy.writelines(_trailing(original, units))


def write_cube(source: Source, target: Path, origin: Origin, result: Result, grid: Grid) -> None:
    """Add an image of the clusters, with the cube's place on the sky."""
    fits = library("astropy.io.fits", _KIND)
    cards = next((value.decode() for code, *_, value in grid.tags if code == DESCRIPTION), "")
    image = result.labels.reshape(grid.shape).astype(np.int16)
    with source.open() as original, _open(source) as units, target.open("wb") as copy:
        for index in _own_units(units, origin):
            _copy_unit(original, units[index], copy)
        _append(copy, fits.ImageHDU(image, fits.Header.fromstring(cards)))
        copy.writelines(_trailing(original, units))


def _open(source: Source) -> Any:
    file = source.path if source.content is None else source.open()
    with warnings.catch_warnings(action="ignore"):
        return library("astropy.io.fits", _KIND).open(file, lazy_load_hdus=False)


def _own_units(units: Any, origin: Origin) -> list[int]:
    """Return the positions of all the units but the results of an earlier run."""
    return [j for j, unit in enumerate(units) if unit.name != RESULT.upper() or j == origin.part]


def _gets_columns(units: Any, index: int, origin: Origin) -> bool:
    return index == origin.part and origin.kind != "spectrum" and not units[index].is_image


def _bytes_of(file: IO[bytes], unit: Any) -> Any:
    place = unit.fileinfo()
    return pieces(file, place["hdrLoc"], place["datLoc"] + place["datSpan"])


def _trailing(file: IO[bytes], units: Any) -> Any:
    """Yield whatever follows the last unit."""
    place = units[-1].fileinfo()
    return pieces(file, place["datLoc"] + place["datSpan"], file.seek(0, io.SEEK_END))


def _copy_unit(original: IO[bytes], unit: Any, copy: IO[bytes]) -> None:
    copy.writelines(_bytes_of(original, unit))
    copy.write(b"\0" * (-copy.tell() % BLOCK))


def _append(copy: IO[bytes], unit: Any) -> None:
    fits = library("astropy.io.fits", _KIND)
    buffer = io.BytesIO()
    unit.name = RESULT
    with warnings.catch_warnings(action="ignore"):
        fits.HDUList([fits.PrimaryHDU(), unit]).writeto(buffer, "ignore", checksum=True)
    # The empty primary header is one block.
    copy.write(buffer.getvalue()[BLOCK:])


def check(source: Source, target: Path, origin: Origin) -> None:
    """Have astropy find each unit again. Compare the table by columns, and the others by bytes."""
    with (
        source.open() as original,
        target.open("rb") as copy,
        _open(source) as old,
        _open(Source(target, "fits")) as new,
        warnings.catch_warnings(action="ignore"),
    ):
        for place, index in enumerate(_own_units(old, origin)):
            name = f"the extension {old[index].name or index}"
            require(place < len(new), name)
            if _gets_columns(old, index, origin):
                _compare_tables(old[index], new[place])
                continue
            pairs = zip_longest(_bytes_of(original, old[index]), _bytes_of(copy, new[place]))
            # The original's last unit may lack its padding.
            require(all((a or b"").rstrip(b"\0") == b.rstrip(b"\0") for a, b in pairs), name)


def _compare_tables(old: Any, new: Any) -> None:
    for card, copied in zip_longest(kept_cards(old.header), kept_cards(new.header), fillvalue=""):
        require(card == copied, f"the card {(card or copied).strip()!r}")
    require(len(old.data) == len(new.data), "rows of the table")
    for block in row_blocks(len(old.data), old.header["NAXIS1"]):
        before = old.data[block]
        after = new.data[block]
        for column in old.columns:
            if column.name not in OUR_COLUMNS:
                is_kept = _stored(before, column) == _stored(after, column)
                require(is_kept, f"values in the column {column.name!r}")


def _stored(rows: Any, column: Any) -> list[bytes]:
    """Return a column's bytes, and for arrays of varying length also what they point to."""
    cells = [rows.view(np.ndarray)[column.name].tobytes()]
    if getattr(column.format, "p_format", None):
        cells += [np.asarray(array).tobytes() for array in rows.field(column.name)]
    return cells
