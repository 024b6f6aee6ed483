"""TIFF files that hold a cube: bands as samples, channels or pages."""

import re
from collections import defaultdict
from dataclasses import replace
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
import tifffile

from bfemjax.basics.tiffs import GDAL_METADATA, NO_DATA, PLACE_TAGS, check_whole, copied_tags
from bfemjax.tables.flags import ReadOptions
from bfemjax.tables.formats.cubes import Cube, of_cube
from bfemjax.tables.sheets import Sheet, pick
from bfemjax.tables.sources import Source, reading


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
    axis, tags = next(j for j, name in enumerate(axes) if name not in "YX"), series.keyframe.tags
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
    page, bands = series.keyframe, np.moveaxis(cube.array, cube.axis, 0)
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
