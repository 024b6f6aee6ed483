"""ENVI's cubes and spectral libraries: a text header beside a file of raw numbers."""

import io
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from bfemjax.basics.tiffs import DESCRIPTION, PLACE_TAGS, Tag, copied_tags
from bfemjax.tables.flags import ReadOptions
from bfemjax.tables.formats.cubes import Cube, Pixels, of_cube
from bfemjax.tables.sheets import ROW_NAMES, Sheet, library, of_matrix
from bfemjax.tables.sources import ENVI_ENDINGS, Source, envi_header, reading

_ORDERS = {
    "bsq": ("bands", "lines", "samples"),
    "bil": ("lines", "bands", "samples"),
    "bip": ("lines", "samples", "bands"),
}
_LISTS = ("wavelength", "bbl", "data gain values", "data offset values")


def read_envi(source: Source, options: ReadOptions) -> Sheet:
    """Read a cube, in place if it is stored plainly, given its header or its data."""
    envi = library("spectral.io.envi", "ENVI files")
    header_path, data_path = _files(source)
    with reading(source, "an ENVI file"), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Parameters with non-lowercase")
        header = envi.read_envi_header(str(header_path))
        lists = {name: np.array(header[name], float) for name in _LISTS if name in header}
        no_data = float(header["data ignore value"]) if "data ignore value" in header else None
        factor = float(header.get("reflectance scale factor", 1)) or 1
    if _is_set(header, "minor frame offsets"):
        raise ValueError(f"{header_path} has minor frame offsets, which cannot be read.")
    plain = not (_is_set(header, "file compression") or _is_set(header, "major frame offsets"))
    plain = plain and header.get("file type", "").upper() != "TIFF"
    rasterio = library("rasterio", "ENVI files") if "map info" in header or not plain else None
    with reading(source, "an ENVI file"):
        array, axis = (
            _mapped(header, data_path, envi) if plain else (_by_gdal(rasterio, data_path), 0)
        )
        tags = _georeferencing(rasterio, data_path, header) if "map info" in header else ()
    is_library = "library" in header.get("file type", "").lower()
    n_bands = int(header["samples" if is_library else "bands"])
    for name, entries in lists.items():
        if entries.shape != (n_bands,):
            raise ValueError(
                f"{header_path} has {n_bands} bands, but {entries.size} in its {name}."
            )
    cube = Cube(
        array=array,
        axis=axis,
        reason="the header says so",
        wavelengths=lists.get("wavelength"),
        unit=header.get("wavelength units", ""),
        gain=lists.get("data gain values", 1.0) / factor,
        offset=lists.get("data offset values", 0.0) / factor,
        no_data=no_data,
        good=lists.get("bbl", 1) != 0,
        tags=tags,
    )
    return _of_library(cube, header, source) if is_library else of_cube(cube, options.spectral_axis)


def _is_set(header: dict[str, Any], name: str) -> bool:
    return any(map(int, np.atleast_1d(header.get(name, 0))))


def _mapped(header: dict[str, Any], path: Path, envi: Any) -> tuple[Any, int]:
    """Return the numbers where they lie, and their spectral axis."""
    order = _ORDERS[header.get("interleave", "bsq").lower()]
    dtype = np.dtype(envi.envi_to_dtype[header["data type"]])
    dtype = dtype.newbyteorder(">" if int(header.get("byte order", 0)) else "<")
    shape, offset = tuple(int(header[side]) for side in order), int(header.get("header offset", 0))
    if path.stat().st_size < offset + dtype.itemsize * np.prod(shape):
        raise ValueError(f"{path.name} is shorter than its header says")
    return np.memmap(path, dtype, "r", offset, shape), order.index("bands")


def _by_gdal(rasterio: Any, path: Path) -> Any:
    with warnings.catch_warnings(action="ignore"), rasterio.open(path) as file:
        return file.read()


def _of_library(cube: Cube, header: dict[str, Any], source: Source) -> Sheet:
    """Return a spectral library, whose lines are spectra and whose samples are bands."""
    spectra = cube.array.reshape(1, int(header["lines"]), -1)
    pixels = Pixels(replace(cube, array=spectra, axis=2), *map(np.arange, spectra.shape[1:]))
    names = {ROW_NAMES: header["spectra names"]} if "spectra names" in header else {}
    sheet = of_matrix(pixels[:], cube.wavelengths, names, str(source))
    good = np.broadcast_to(cube.good, pixels.shape[1])
    bad = [name for name, j in sheet.columns.items() if isinstance(j, int) and not good[j]]
    sheet.aside = sheet.aside | (unused := dict.fromkeys(bad, "a bad band, says the header"))
    sheet.unused = unused
    return sheet


def _files(source: Source) -> tuple[Path, Path]:
    """Return the header and the data."""
    if header := envi_header(source.path):
        return header, source.path
    stem = source.path.with_suffix("")
    endings = [form for ending in ENVI_ENDINGS for form in (ending, ending.upper())]
    for path in (stem.with_name(stem.name + ending) for ending in endings):
        if path.is_file() and path != source.path:
            return source.path, path
    raise ValueError(
        f"{source} is an ENVI header, but its data, such as {stem.name}.dat, is absent."
    )


def _georeferencing(rasterio: Any, path: Path, header: dict[str, Any]) -> tuple[Tag, ...]:
    """Return the tags that GDAL would give a GeoTIFF in the cube's place."""
    with warnings.catch_warnings(action="ignore"), rasterio.MemoryFile() as memory:
        with rasterio.open(path) as cube:
            place = {"crs": cube.crs, "transform": cube.transform}
        memory.open(driver="GTiff", width=1, height=1, count=1, dtype="uint8", **place).close()
        with tifffile.TiffFile(io.BytesIO(memory.read())) as written:
            tags = copied_tags(written.pages.first.tags, PLACE_TAGS)
    return (
        *tags,
        (DESCRIPTION, "s", 0, f"map info = {{{', '.join(header['map info'])}}}".encode()),
    )
