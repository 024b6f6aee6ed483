"""ENVI's cubes and spectral libraries: a text header beside a file of raw numbers."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np

from bfemjax.basics.tiffs import DESCRIPTION, Tag
from bfemjax.tables.cubes import Cube, of_cube
from bfemjax.tables.flags import ReadOptions
from bfemjax.tables.sheets import ROW_NAMES, Sheet, library, of_matrix
from bfemjax.tables.sources import ENVI_ENDINGS, Source, envi_header, reading

_ORDERS = {
    "bsq": ("bands", "lines", "samples"),
    "bil": ("lines", "bands", "samples"),
    "bip": ("lines", "samples", "bands"),
}
# GeoTIFF's tags, and the keys in its directory.
_SCALE, _TIEPOINT, _MATRIX, _DIRECTORY, _TEXT = 33550, 33922, 34264, 34735, 34737
_MODEL, _RASTER, _GEOGRAPHIC, _PROJECTED, _CITATION, _OTHER = 1024, 1025, 2048, 3072, 3073, 32767


def read_envi(source: Source, options: ReadOptions) -> Sheet:
    """Read a cube in place, given its header or its data."""
    envi = library("spectral.io.envi", "ENVI files")
    header_path, data_path = _files(source)
    with reading(source, "an ENVI file"), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Parameters with non-lowercase")
        header = envi.read_envi_header(str(header_path))
        order = _ORDERS[header.get("interleave", "bsq").lower()]
        dtype = np.dtype(envi.envi_to_dtype[header["data type"]])
        dtype = dtype.newbyteorder(">" if int(header.get("byte order", 0)) else "<")
        shape, offset = (
            tuple(int(header[side]) for side in order),
            int(header.get("header offset", 0)),
        )
        if data_path.stat().st_size < offset + dtype.itemsize * np.prod(shape):
            raise ValueError(f"{data_path.name} is shorter than its header says")
        array = np.memmap(data_path, dtype, "r", offset, shape)
        lists = {
            name: np.array(header[name], float)
            for name in ("wavelength", "bbl", "data gain values", "data offset values")
            if name in header
        }
        no_data = float(header["data ignore value"]) if "data ignore value" in header else None
        tags = _georeferencing(header)
    if "library" in header.get("file type", "").lower():
        names = {ROW_NAMES: header["spectra names"]} if "spectra names" in header else {}
        spectra = np.where(array == no_data, np.nan, array).reshape(int(header["lines"]), -1)
        return of_matrix(spectra, lists.get("wavelength"), names, str(source))
    for name, entries in lists.items():
        if entries.shape != (int(header["bands"]),):
            raise ValueError(
                f"{header_path} has {header['bands']} bands, but {entries.size} in its {name}."
            )
    cube = Cube(
        array=array,
        axis=order.index("bands"),
        reason="the header says so",
        wavelengths=lists.get("wavelength"),
        unit=header.get("wavelength units", ""),
        gain=lists.get("data gain values", 1.0),
        offset=lists.get("data offset values", 0.0),
        no_data=no_data,
        good=lists.get("bbl", 1) != 0,
        tags=tags,
    )
    return of_cube(cube, options.spectral_axis)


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


def _georeferencing(header: dict[str, Any]) -> tuple[Tag, ...]:
    """Return the header's `map info` as GeoTIFF's tags."""
    if not (info := header.get("map info")):
        return ()
    # ENVI counts pixels from 1, at the image's upper left corner.
    column, row, east, north, across, down = map(float, info[1:7])
    words = [word.lower().replace(" ", "") for word in info]
    degrees = next((float(word[9:]) for word in words if word.startswith("rotation=")), 0.0)
    tags: list[Tag] = [
        (_SCALE, "d", 3, (across, down, 0.0)),
        (_TIEPOINT, "d", 6, (column - 1, row - 1, 0.0, east, north, 0.0)),
    ]
    if degrees:
        cos, sin, matrix = np.cos(np.radians(degrees)), np.sin(np.radians(degrees)), np.eye(4)
        matrix[:2, :2] = np.array([[cos, sin], [sin, -cos]]) * (across, down)
        matrix[:2, 3] = (east, north) - matrix[:2, :2] @ (column - 1, row - 1)
        tags = [(_MATRIX, "d", 16, tuple(matrix.ravel().tolist()))]

    wkt = ",".join(header.get("coordinate system string", ()))
    keys = [(_MODEL, 0, 1, _OTHER), (_RASTER, 0, 1, 1)]
    if words[0] == "utm" and "wgs-84" in words:
        code = (32700 if "south" in words else 32600) + int(info[7])
        keys = [(_MODEL, 0, 1, 1), keys[1], (_PROJECTED, 0, 1, code)]
    elif words[0].startswith("geographic") and "wgs-84" in words:
        keys = [(_MODEL, 0, 1, 2), keys[1], (_GEOGRAPHIC, 0, 1, 4326)]
    elif wkt:
        # GDAL reads any other system from this form of citation.
        citation = f"ESRI PE String = {wkt}|".encode()
        keys.append((_CITATION, _TEXT, len(citation), 0))
        tags.append((_TEXT, "s", 0, citation))
    directory = (1, 1, 0, len(keys), *(number for key in keys for number in key))
    described = f"map info = {{{', '.join(info)}}}".encode()
    return (*tags, (_DIRECTORY, "H", len(directory), directory), (DESCRIPTION, "s", 0, described))
