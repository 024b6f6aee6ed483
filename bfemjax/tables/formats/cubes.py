"""Spectral cubes, as a table with a row for each pixel."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bfemjax.basics.blocks import row_blocks
from bfemjax.basics.tiffs import Tag
from bfemjax.preparing.views import ByRows
from bfemjax.tables.sheets import Grid, Sheet, of_matrix


@dataclass(frozen=True, kw_only=True)
class Cube:
    """Three axes of numbers, and what their file says of them.

    Attributes:
        axis, reason: The spectral axis, and how it is known, to follow "since".
        gain, offset: A value is the stored one times the gain plus the offset, for each band.
        no_data: The stored value that marks a gap.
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
        part, cube = replace(self, rows=self.rows[rows], bands=self.bands[bands]), self.cube
        whole = part.shape[0] * part.shape[1] == cube.array.size
        plain = cube.no_data is None and cube.hidden is None
        plain = plain and not (np.any(cube.gain != 1) or np.any(cube.offset))
        in_order = cube.axis == 2 and cube.array.flags.c_contiguous and cube.array.dtype.isnative
        in_order = in_order and (np.diff(part.bands) > 0).all()
        return cube.array.reshape(part.shape) if whole and plain and in_order else part


def is_no_data(stored: Any, no_data: float) -> Any:
    """Mark the values that stand for a gap. Headers round the largest float32 to six digits."""
    if np.isclose(abs(no_data), np.finfo(np.float32).max, rtol=1e-5):
        return np.isclose(stored, np.float64(no_data), rtol=1e-5)
    with np.errstate(over="ignore"):
        return stored == no_data


def of_cube(cube: Cube, wanted_axis: int | None) -> Sheet:
    """Return the sheet of a cube's pixels. `wanted_axis` overrules the file."""
    shape, notes = cube.array.shape, []
    if wanted_axis is not None and wanted_axis % 3 != cube.axis:
        if np.ndim(cube.gain) or np.ndim(cube.offset) or cube.hidden is not None:
            raise ValueError(
                "The file scales or masks its bands, so --spectral-axis must be those."
            )
        # What the file says of its bands and of the image's place no longer holds.
        changes: dict[str, Any] = {"wavelengths": None, "unit": "", "good": True, "tags": ()}
        cube = replace(cube, axis=wanted_axis % 3, reason="--spectral-axis says so", **changes)
    n_bands, (height, width) = shape[cube.axis], np.delete(shape, cube.axis).tolist()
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
    sheet.grid = Grid(
        (height, width), dict(zip(names, positions.tolist(), strict=True)), title, cube.tags
    )
    sheet.notes = notes
    return sheet


def _empty_pixels(pixels: Pixels) -> tuple[NDArray[np.bool_], NDArray[np.bool_]]:
    """Return which pixels hold only gaps and zeros, and which bands have a value in the others."""
    blank, filled = np.empty(len(pixels), bool), np.zeros(pixels.shape[1], bool)
    for rows in row_blocks(*pixels.shape):
        seen = ~np.isnan(block := pixels[rows])
        blank[rows] = ~(seen & (block != 0)).any(1)
        filled |= seen[~blank[rows]].any(0)
    return blank, filled
