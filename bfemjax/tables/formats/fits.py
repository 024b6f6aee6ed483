"""FITS files: a table, perhaps with a column of spectra; an image with a row each; or a cube."""

import warnings
from typing import Any

import numpy as np

from bfemjax.tables.flags import ReadOptions
from bfemjax.tables.formats.arrays import sides
from bfemjax.tables.formats.fits_images import is_axis, of_image
from bfemjax.tables.sheets import Sheet, as_text, library, of_matrix, pick
from bfemjax.tables.sources import Source, reading

# A table's columns by name, each with one axis or two.
Catalogue = dict[str, Any]


def read_fits(source: Source, options: ReadOptions) -> Sheet:
    """Read one extension, or one vector column as EXTENSION/COLUMN."""
    fits, notes = library("astropy.io.fits", "FITS files"), list[str]()
    images: dict[str, Any] = {}
    catalogues: dict[str, Catalogue] = {}
    positions: dict[str, int] = {}
    with reading(source, "a FITS file"), warnings.catch_warnings():
        warnings.filterwarnings("error", ".*(truncated|Error validating header)")
        # Scaling would read a cube into memory, so that is left for its blocks.
        file = source.path if source.content is None else source.open()
        units = fits.open(file, do_not_scale_image_data=True, lazy_load_hdus=False)
    with units:
        with reading(source, "a FITS file"):
            for index, unit in enumerate(units):
                name = (
                    unit.name if unit.name and unit.name not in images | catalogues else str(index)
                )
                positions[name] = index
                if unit.is_image and unit.shape:
                    images[name] = unit
                elif not unit.is_image and unit.data is not None and len(unit.data):
                    catalogues[name] = {own.name: column_of(unit, own) for own in unit.columns}
        name, column = _choose(images, catalogues, source, options.sheet, notes)
        if name in images:
            scalars = [_scalars(table) for table in catalogues.values()]
            sheet = of_image(name, images, scalars, units, source, options)
        elif column:
            sheet = _of_vectors(catalogues[name], column)
        else:
            sheet = _of_table(catalogues[name])
    sheet.notes[:0], sheet.part = notes, positions[name]
    return sheet


def column_of(unit: Any, column: Any) -> Any:
    """Return a column scaled, with its nulls masked, and its arrays as the rows of a matrix."""
    values, stored = np.asarray(unit.data[column.name]), unit.data.view(np.ndarray)[column.name]
    if values.dtype == object:
        lengths = {len(row) for row in values}
        values = np.stack(list(values)) if len(lengths) == 1 and lengths != {0} else values
        stored = values
    if values.dtype.kind not in "iuf":
        return values
    values = values.astype(values.dtype.newbyteorder("="), copy=False)
    # A null is a stored value, before any scaling. A table of text may also leave a cell blank.
    if stored.dtype.kind == "S":
        nulls = np.isin(np.char.strip(stored), [b"", str(column.null).strip().encode()])
    else:
        nulls = np.zeros(1, bool) if column.null is None else stored == column.null
    values = np.ma.array(values, mask=nulls) if nulls.any() else values
    return values.reshape(len(values), -1) if values.size > len(values) else values.ravel()


def _choose(
    images: dict[str, Any],
    catalogues: dict[str, Catalogue],
    source: Source,
    wanted: str | None,
    notes: list[str],
) -> tuple[str, str]:
    """Return the extension to read, and its column of spectra or else nothing."""
    everything = {name: sides(unit) for name, unit in images.items()}
    shapes = {name: shape for name, shape in everything.items() if len(shape) in (2, 3)}
    places = {name: (name, "") for name in images | catalogues}
    for name, table in catalogues.items():
        vectors = {f"{name}/{key}": key for key in table if _is_vectors(table[key])}
        if wanted is None and not vectors and _is_one_spectrum(table):
            raise ValueError(
                f"{source} holds one spectrum, with a row for each wavelength, and not a table of "
                "samples. Name a folder of such files, or several. To cluster its wavelengths all "
                f"the same, pass --sheet {name}."
            )
        places |= {key: (name, column) for key, column in vectors.items()}
        own = {key: _shape(table[column]) for key, column in vectors.items()}
        spectra = {k: s for k, s in own.items() if s[1] > len(table) and not is_axis(vectors[k])}
        whole = {name: (len(next(iter(table.values()))), len(table))}
        everything |= own | whole
        if whole[name][0] > 1:
            shapes |= (spectra or whole) | {key: own[key] for key in own if key == wanted}
    if wanted in catalogues and wanted not in shapes:
        shapes, wanted = {key: s for key, s in shapes.items() if places[key][0] == wanted}, None
    return places[pick(shapes, wanted, str(source), notes, everything)]


def _is_vectors(column: Any) -> bool:
    if column.dtype == object:
        return bool(np.asarray(column[0]).dtype.kind in "iuf")
    return bool(column.ndim == 2 and column.dtype.kind in "iuf")


def _shape(column: Any) -> tuple[int, ...]:
    return (len(column), max(map(len, column))) if column.dtype == object else column.shape


def _is_one_spectrum(table: Catalogue) -> bool:
    return any(map(is_axis, table)) and any(name.lower().startswith("flux") for name in table)


def _numbers(column: Any) -> Any:
    return np.ma.filled(column.astype(float), np.nan) if np.ma.is_masked(column) else column


def _scalars(table: Catalogue) -> Catalogue:
    return {
        name: np.char.strip(column) if column.dtype.kind == "U" else column
        for name, column in table.items()
        if column.ndim == 1 and column.dtype != object
    }


def _of_vectors(table: Catalogue, column: str) -> Sheet:
    matrix, names = _numbers(table[column]), None
    if matrix.dtype == object:
        raise ValueError(f"The rows of {column!r} differ in length. Resample them to one grid.")
    for name, other in table.items():
        if is_axis(name) and other.shape == matrix.shape:
            if not np.allclose(other, other[0], rtol=1e-6, atol=0):
                raise ValueError(
                    f"The rows have different wavelengths in {name!r}. Resample them to one grid."
                )
            names = _numbers(other)[0]
    return of_matrix(matrix, names, _scalars(table), column)


def _of_table(table: Catalogue) -> Sheet:
    columns, scalars = {}, _scalars(table)
    for name, column in table.items():
        if name in scalars:
            columns[name] = (
                _numbers(column) if column.dtype.kind in "iuf" else as_text(scalars[name])
            )
        elif column.dtype.kind in "iuf":
            columns |= {f"{name}_{j + 1}": part for j, part in enumerate(_numbers(column).T)}
        else:
            columns[name] = as_text([str(list(row)) for row in column.tolist()])
    sheet = Sheet(columns, True)
    sheet.spelling = lambda name: as_text(scalars[name]).to_pylist() if name in scalars else None
    return sheet
