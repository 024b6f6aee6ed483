"""Spectral cubes as a table with a row for each pixel, and the readers of ENVI and TIFF cubes."""

import io
import re
import warnings
from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
import tifffile
from numpy.typing import NDArray

from bfemjax.io.sheets import ROW_NAMES, ImageGrid, Sheet, Tag, library, of_matrix, pick
from bfemjax.io.sources import ENVI_ENDINGS, ReadOptions, Source, envi_header, reading
from bfemjax.numerics.arrays import row_blocks
from bfemjax.preprocessing.containers import ByRows

DESCRIPTION = 270
GDAL_METADATA = 42112
NO_DATA = 42113
# GeoTIFF's tags, and the rational polynomials of a satellite's view.
PLACE_TAGS = (33550, 33922, 34264, 34735, 34736, 34737, 50844)

_ORDERS = {
    "bsq": ("bands", "lines", "samples"),
    "bil": ("lines", "bands", "samples"),
    "bip": ("lines", "samples", "bands"),
}
_LISTS = ("wavelength", "bbl", "data gain values", "data offset values")


def copied_tags(tags: Any, codes: Iterable[int]) -> tuple[Tag, ...]:
    """Return some of a page's tags, ready to be written. tifffile takes other text as bytes."""
    found = [tags[code] for code in codes if code in tags]
    return tuple(
        (t.code, t.dtype, t.count, t.value.encode() if isinstance(t.value, str) else t.value)
        for t in found
    )


def check_whole(series: Any) -> None:
    """Refuse an image whose absent planes tifffile would fill with zeros."""
    if absent := sum(page is None for page in series):
        raise ValueError(
            f"{absent} of its planes are absent, or in other files that must lie beside it"
        )


@dataclass(frozen=True, kw_only=True)
class Cube:
    """Three axes of numbers, and what their file says of them.

    Attributes:
        axis, reason: The spectral axis, and how it is known, to follow "since".
        gain, offset: A value is the stored one times the gain plus the offset, for each band.
        no_data: The stored value that marks a missing value.
        hidden: Which pixels a mask hides, in the image's shape.
        good: Which bands the file calls usable.
        maps: Arrays with a value for each pixel, which are carried.
        tags: TIFF tags that put the image in its place on the ground or the sky.
    """

    array: Any
    axis: int
    reason: str
    wavelengths: Any = None
    unit: str = ""
    gain: Any = 1.0
    offset: Any = 0.0
    no_data: float | None = None
    hidden: Any = None
    good: Any = True
    maps: Mapping[str, Any] | None = None
    tags: tuple[Tag, ...] = ()


@dataclass(frozen=True)
class Pixels(ByRows):
    """Some pixels and bands of a cube, read from where it lies when indexed by rows."""

    cube: Cube
    rows: NDArray[np.int64]
    bands: NDArray[np.int64]

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of pixels and bands."""
        return len(self.rows), len(self.bands)

    @property
    def dtype(self) -> np.dtype[Any]:
        """The narrowest float that holds the values."""
        return np.result_type(self.cube.array.dtype.newbyteorder("="), np.float32)

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, rows: Any) -> NDArray[Any]:
        cube = self.cube
        image = np.moveaxis(np.asarray(cube.array), cube.axis, 2)
        stored = image[places := np.divmod(self.rows[rows], image.shape[1])]
        values = stored.astype(self.dtype, copy=False)
        if cube.no_data is not None:
            values[is_no_data(stored, cube.no_data)] = np.nan
        if cube.hidden is not None:
            values[cube.hidden[places]] = np.nan
        if np.any(cube.gain != 1) or np.any(cube.offset):
            values = (values * cube.gain + cube.offset).astype(self.dtype)
        return values if len(self.bands) == image.shape[2] else values[:, self.bands]

    def part(self, rows: Any = slice(None), bands: Any = slice(None)) -> Any:
        """Return some of these pixels and bands: as an array, if the cube's memory is one."""
        part = replace(self, rows=self.rows[rows], bands=self.bands[bands])
        cube = self.cube
        whole = part.shape[0] * part.shape[1] == cube.array.size
        plain = cube.no_data is None and cube.hidden is None
        plain = plain and not (np.any(cube.gain != 1) or np.any(cube.offset))
        in_order = cube.axis == 2 and cube.array.flags.c_contiguous and cube.array.dtype.isnative
        in_order = in_order and (np.diff(part.bands) > 0).all()
        return cube.array.reshape(part.shape) if whole and plain and in_order else part


def is_no_data(stored: Any, no_data: float) -> Any:
    """Mark the values that mean no data. Headers round the largest float32 to six digits."""
    if np.isclose(abs(no_data), np.finfo(np.float32).max, rtol=1e-5):
        return np.isclose(stored, np.float64(no_data), rtol=1e-5)
    with np.errstate(over="ignore"):
        return stored == no_data


def of_cube(cube: Cube, wanted_axis: int | None) -> Sheet:
    """Return the sheet of a cube's pixels. `wanted_axis` overrules the file."""
    shape = cube.array.shape
    notes = []
    if wanted_axis is not None and wanted_axis % 3 != cube.axis:
        if np.ndim(cube.gain) or np.ndim(cube.offset) or cube.hidden is not None:
            raise ValueError(
                "The file scales or masks its bands, so --spectral-axis must be those."
            )
        # What the file says of its bands and of the image's place no longer holds.
        changes: dict[str, Any] = {"wavelengths": None, "unit": "", "good": True, "tags": ()}
        cube = replace(cube, axis=wanted_axis % 3, reason="--spectral-axis says so", **changes)
    n_bands = shape[cube.axis]
    height, width = np.delete(shape, cube.axis).tolist()
    notes.append(
        f"Read a cube of {height:,} × {width:,} pixels and {n_bands:,} bands. The spectral axis is "
        f"axis {cube.axis} of {' × '.join(map(str, shape))}, since {cube.reason}; "
        "--spectral-axis picks another."
    )
    pixels = Pixels(cube, np.arange(height * width), np.arange(n_bands))
    maps = {name: m.ravel() for name, m in (cube.maps or {}).items() if m.shape == (height, width)}
    # Each number's text is made once, and shared by its pixels.
    numbers = np.array([str(number) for number in range(max(height, width))], object)
    places = {"row": numbers[:height].repeat(width), "column": np.tile(numbers[:width], height)}
    sheet = of_matrix(pixels, cube.wavelengths, places | maps, "The cube")
    sheet.spelling = lambda name: places[name].tolist() if name in places else None
    sheet.aside |= dict.fromkeys(places, "the pixel's place")

    sheet.blank, filled = _empty_pixels(pixels)
    if sheet.blank.all():
        raise ValueError("Every pixel of the cube is empty: zero, or without data.")
    names = [name for name, column in sheet.columns.items() if isinstance(column, int)]
    for name, has_values, good in zip(
        names, filled, np.broadcast_to(cube.good, n_bands), strict=True
    ):
        if not (has_values and good):
            sheet.unused[name] = "empty" if good else "a bad band, says the header"
    try:
        positions = np.array(
            np.arange(n_bands) + 1 if cube.wavelengths is None else cube.wavelengths, float
        )
    except ValueError:
        positions = np.arange(n_bands) + 1.0
    title = (
        "Band" if cube.wavelengths is None else "Wavelength" + f" ({cube.unit})" * bool(cube.unit)
    )
    sheet.grid = ImageGrid(
        (height, width), dict(zip(names, positions.tolist(), strict=True)), title, cube.tags
    )
    sheet.notes = notes
    return sheet


def _empty_pixels(pixels: Pixels) -> tuple[NDArray[np.bool_], NDArray[np.bool_]]:
    """Return which pixels hold only NaN and zeros, and which bands have a value in the others."""
    blank = np.empty(len(pixels), bool)
    filled = np.zeros(pixels.shape[1], bool)
    for rows in row_blocks(*pixels.shape):
        seen = ~np.isnan(block := pixels[rows])
        blank[rows] = ~(seen & (block != 0)).any(1)
        filled |= seen[~blank[rows]].any(0)
    return blank, filled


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
    shape = tuple(int(header[side]) for side in order)
    offset = int(header.get("header offset", 0))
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


def read_tiff(source: Source, options: ReadOptions) -> Sheet:
    """Read one of the file's images, in place if it is not compressed."""
    notes: list[str] = []
    _refuse_sidecar(source.path.with_name(f"{source.path.name}.aux.xml"))
    with reading(source, "a TIFF file"):
        file = tifffile.TiffFile(source.path if source.content is None else source.open())
    with file:
        with reading(source, "a TIFF file"):
            series = {str(number): each for number, each in enumerate(file.series)}
        shapes = {name: tuple(side for side in s.shape if side > 1) for name, s in series.items()}
        cubes = {name: shape for name, shape in shapes.items() if len(shape) == 3}
        if not cubes:
            held = ", ".join(" × ".join(map(str, shape)) for shape in shapes.values())
            raise ValueError(
                f"{source} is an image of shape {held or 'nothing'}, not a cube of height, width "
                "and bands. To remove its noise, see bfemjax denoise."
            )
        chosen = series[pick(cubes, options.sheet, str(source), notes, shapes)]
        with reading(source, "a TIFF file"):
            cube = _masked(_cube(chosen, source.content is None), chosen, file, source.path)
    sheet = of_cube(cube, options.spectral_axis)
    sheet.notes[:0] = notes * (len(series) > 1)
    return sheet


def _cube(series: Any, on_disk: bool) -> Cube:
    check_whole(series)
    axes = "".join(axis for axis, side in zip(series.axes, series.shape, strict=True) if side > 1)
    array = np.squeeze(series.asarray(out="memmap" if on_disk else None))
    axis = next(j for j, name in enumerate(axes) if name not in "YX")
    tags = series.keyframe.tags
    items = _band_items(tags.valueof(GDAL_METADATA), array.shape[axis])
    return Cube(
        array=array,
        axis=axis,
        reason=f"the file's axes are {axes}",
        wavelengths=np.array(items["wavelength"], float) if all(items["wavelength"]) else None,
        unit=items["wavelength_units"][0],
        gain=_numbers(items["scale"], 1),
        offset=_numbers(items["offset"], 0),
        no_data=float(tags.valueof(NO_DATA)) if NO_DATA in tags else None,
        tags=copied_tags(tags, PLACE_TAGS),
    )


def _band_items(metadata: str | None, n_bands: int) -> dict[str, list[str]]:
    """Return the entries of GDAL's metadata for each band, empty where a band has none."""
    found: dict[str, list[str]] = defaultdict(lambda: [""] * n_bands)
    for item in ElementTree.fromstring(metadata).iter("Item") if metadata else ():
        if int(item.get("sample", n_bands)) < n_bands:
            name = item.get("role") or item.get("name", "").lower()
            # Without its role, an item named scale or offset is only a remark.
            if "role" in item.attrib or name not in ("scale", "offset"):
                found[name][int(item.attrib["sample"])] = item.text or ""
    return found


def _numbers(entries: list[str], usual: float) -> Any:
    return np.array([entry or usual for entry in entries], float) if any(entries) else usual


def _masked(cube: Cube, series: Any, file: Any, path: Path) -> Cube:
    """Hide the pixels that an alpha band, a mask in the file or one beside it says to."""
    page = series.keyframe
    bands = np.moveaxis(cube.array, cube.axis, 0)
    alpha = np.zeros(len(bands), bool)
    if len(bands) == page.samplesperpixel and page.extrasamples:
        alpha[-len(page.extrasamples) :] = np.array(page.extrasamples) > 0
    masks = [bands[j] for j in np.flatnonzero(alpha)]
    masks += [
        p.asarray()
        for p in file.pages
        if getattr(p, "is_mask", False) and p.shape == bands[0].shape
    ]
    if (beside := path.with_name(f"{path.name}.msk")).is_file():
        masks.append(tifffile.imread(beside))
    if not masks:
        return cube
    return replace(cube, hidden=np.any([mask == 0 for mask in masks], axis=0), good=~alpha)


def _refuse_sidecar(path: Path) -> None:
    """GDAL keeps there what it could not write into the file."""
    if path.is_file() and (
        found := re.search(rb"<(NoDataValue|Scale|Offset)\b", path.read_bytes())
    ):
        raise ValueError(
            f"{path} sets {found[1].decode()}, which is not read from there. Write it into the "
            "file with gdal_translate."
        )
