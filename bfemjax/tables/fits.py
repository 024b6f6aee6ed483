"""FITS files: a table, perhaps with a column of spectra, or an image with a row for each sample."""

import re
from typing import Any

import numpy as np

from bfemjax.tables.flags import ReadOptions
from bfemjax.tables.sheets import Sheet, as_text, library, of_matrix, pick
from bfemjax.tables.sources import Source

_WAVELENGTHS = re.compile(r"wave.*|wl|lambda|loglam", re.IGNORECASE)


def read_fits(source: Source, options: ReadOptions) -> Sheet:
    """Read one extension, or one vector column as EXTENSION/COLUMN."""
    fits, tables = library("astropy.io.fits", "FITS files"), library("astropy.table", "FITS files")
    images: dict[str, Any] = {}
    catalogues: dict[str, Any] = {}
    try:
        with fits.open(source.path if source.content is None else source.open()) as units:
            for index, unit in enumerate(units):
                name = (
                    unit.name if unit.name and unit.name not in images | catalogues else str(index)
                )
                if unit.data is not None and unit.is_image:
                    images[name] = unit.data, unit.header
                elif unit.data is not None:
                    catalogues[name] = tables.Table.read(unit, unit_parse_strict="silent")
    except (OSError, TypeError, ValueError) as error:
        raise ValueError(f"{source} is not a FITS file that can be read: {error}") from error

    shapes = {name: data.shape for name, (data, _) in images.items() if data.ndim == 2}
    for name, table in catalogues.items():
        if options.sheet is None and _is_one_spectrum(table.colnames) and not _vectors(table):
            raise ValueError(
                f"{source} holds one spectrum, with a row for each wavelength, and not a table of "
                "samples. Stack many spectra into a table with a row for each. To cluster its "
                f"wavelengths all the same, pass --sheet {name}."
            )
        shapes |= _offered(name, table, options.sheet) if len(table) > 1 else {}
    wanted, notes = options.sheet, list[str]()
    if wanted in catalogues and wanted not in shapes:
        shapes, wanted = {key: s for key, s in shapes.items() if key.startswith(f"{wanted}/")}, None
    name, _, column = pick(shapes, wanted, str(source), notes).partition("/")
    if name in images:
        sheet = _of_image(name, images, catalogues)
    elif column:
        sheet = _of_vectors(catalogues[name], column)
    else:
        sheet = _of_table(catalogues[name])
    sheet.notes = notes
    return sheet


def _vectors(table: Any) -> list[Any]:
    return [
        column for column in table.itercols() if column.ndim == 2 and column.dtype.kind in "iuf"
    ]


def _offered(name: str, table: Any, wanted: str | None) -> dict[str, tuple[int, ...]]:
    """Return a table's columns of spectra, or failing those itself, and any column asked for."""
    vectors, width = {f"{name}/{c.name}": c.shape for c in _vectors(table)}, len(table.columns)
    spectra = {
        key: shape for key, shape in vectors.items() if shape[1] > width and not _is_axis(key)
    }
    asked = {key: shape for key, shape in vectors.items() if key == wanted}
    return (spectra or {name: (len(table), width)}) | asked


def _is_axis(name: str) -> bool:
    return bool(_WAVELENGTHS.fullmatch(name.rpartition("/")[2]))


def _is_one_spectrum(names: list[str]) -> bool:
    return any(map(_is_axis, names)) and any(name.lower().startswith("flux") for name in names)


def _numbers(column: Any) -> Any:
    """Return a column in this machine's byte order, with NaN where it is null."""
    if np.ma.is_masked(column):
        return np.ma.filled(np.ma.asarray(column).astype(float), np.nan)
    return np.asarray(column, column.dtype.newbyteorder("="))


def _scalars(table: Any) -> dict[str, Any]:
    return {column.name: column for column in table.itercols() if column.ndim == 1}


def _of_image(name: str, images: dict[str, Any], catalogues: dict[str, Any]) -> Sheet:
    data, header = images[name]
    axes = [
        other
        for key, (other, _) in images.items()
        if _is_axis(key) and other.shape == data.shape[1:]
    ]
    names = axes[0] if axes else None
    step = header.get("CDELT1", header.get("CD1_1"))
    if names is None and step and "CRVAL1" in header:
        names = (
            header["CRVAL1"] + step * (np.arange(data.shape[1]) + 1 - header.get("CRPIX1", 1))
        ).round(10)
    annotations = next(
        (_scalars(table) for table in catalogues.values() if len(table) == len(data)), {}
    )
    return of_matrix(data, names, annotations, name)


def _of_vectors(table: Any, column: str) -> Sheet:
    matrix, names = _numbers(table[column]), None
    for other in table.itercols():
        if _is_axis(other.name) and other.shape == matrix.shape:
            if not np.allclose(other, other[0], rtol=1e-6, atol=0):
                raise ValueError(
                    f"The rows have different wavelengths in {other.name!r}. "
                    "Resample them to one grid."
                )
            names = _numbers(other)[0]
    return of_matrix(matrix, names, _scalars(table), column)


def _of_table(table: Any) -> Sheet:
    columns, texts = {}, {}
    for column in table.itercols():
        if column.ndim == 1:
            texts[column.name] = column
            columns[column.name] = (
                _numbers(column) if column.dtype.kind in "iuf" else as_text(column)
            )
        elif column.ndim == 2 and column.dtype.kind in "iuf":
            columns |= {f"{column.name}_{j + 1}": part for j, part in enumerate(_numbers(column).T)}
    sheet = Sheet(columns, True)
    sheet.spelling = lambda name: as_text(texts[name]).to_pylist() if name in texts else None
    return sheet
