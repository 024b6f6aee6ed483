"""TIFF files that hold a cube: bands as samples, channels or pages."""

from typing import Any
from xml.etree import ElementTree

import numpy as np
import tifffile

from bfemjax.basics.tiffs import GDAL_METADATA, NO_DATA, PLACE_TAGS, check_whole, copied_tags
from bfemjax.tables.cubes import Cube, of_cube
from bfemjax.tables.flags import ReadOptions
from bfemjax.tables.sheets import Sheet, pick
from bfemjax.tables.sources import Source, reading


def read_tiff(source: Source, options: ReadOptions) -> Sheet:
    """Read one of the file's images, in place if it is not compressed."""
    notes: list[str] = []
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
            cube = _cube(chosen, source.content is None)
    sheet = of_cube(cube, options.spectral_axis)
    sheet.notes[:0] = notes * (len(series) > 1)
    return sheet


def _cube(series: Any, on_disk: bool) -> Cube:
    check_whole(series)
    axes = "".join(axis for axis, side in zip(series.axes, series.shape, strict=True) if side > 1)
    array = np.squeeze(series.asarray(out="memmap" if on_disk else None))
    axis, tags = next(j for j, name in enumerate(axes) if name not in "YX"), series.keyframe.tags
    items = _band_items(tags.valueof(GDAL_METADATA), array.shape[axis])
    return Cube(
        array=array,
        axis=axis,
        reason=f"the file's axes are {axes}",
        wavelengths=np.array(items["wavelength"], float) if "wavelength" in items else None,
        unit=items.get("wavelength_units", [""])[0],
        gain=np.array(items.get("scale", 1), float),
        offset=np.array(items.get("offset", 0), float),
        no_data=float(tags.valueof(NO_DATA)) if NO_DATA in tags else None,
        tags=copied_tags(tags, PLACE_TAGS),
    )


def _band_items(metadata: str | None, n_bands: int) -> dict[str, list[str]]:
    """Return the entries of GDAL's metadata that every band has."""
    found: dict[str, dict[int, str]] = {}
    for item in ElementTree.fromstring(metadata).iter("Item") if metadata else ():
        if "sample" in item.attrib:
            name = item.get("name", "").lower()
            found.setdefault(name, {})[int(item.attrib["sample"])] = item.text or ""
    return {
        name: [own[j] for j in sorted(own)] for name, own in found.items() if len(own) == n_bands
    }
