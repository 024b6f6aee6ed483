"""TIFF files: stacks, bands, colour tables, and the tags that give a pixel its size and place."""

import io
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
from numpy.typing import NDArray
from tifffile import COMPRESSION, EXTRASAMPLE, PHOTOMETRIC, PLANARCONFIG

from bfemjax.basics.tiffs import NO_DATA, check_whole
from bfemjax.denoising.pictures import ORIENTATION, Picture, upright
from bfemjax.denoising.tiff_metadata import carried

# A lone page with at most this share of the image's pixels is its thumbnail.
_THUMBNAIL = 1 / 4
# In a table for showing intensities, an entry is on average this near to the next, out of 1.
_SMOOTH = 0.03


def read(source: Path | io.BytesIO) -> Picture:
    """Read a file's images, largest first. Only with a path does tifffile find its siblings."""
    with tifffile.TiffFile(source) as file:
        if not file.series:
            raise ValueError("it holds no image. It may be truncated.")
        masks = [series for series in file.series if series.keyframe.is_mask]
        images = sorted((s for s in file.series if s not in masks), key=lambda s: -s.size)
        kept = [series for series in images if not _is_thumbnail(series, images[0])]
        notes = tuple(
            f"Passed over a thumbnail of shape {s.shape}." for s in images if s not in kept
        )
        alike = len({(series.shape, series.dtype) for series in kept}) == 1
        # Like pages with no metadata to tell them apart are a stack.
        groups = [kept] if alike and not file.is_ome else [[series] for series in kept]
        first, *others = (_picture(file, group, masks) for group in groups)
        return first._replace(others=tuple(others), notes=notes)


def _is_thumbnail(series: Any, main: Any) -> bool:
    def area(page: Any) -> int:
        return int(page.imagelength * page.imagewidth)

    small = len(series) == 1 and area(series.keyframe) <= _THUMBNAIL * area(main.keyframe)
    return series is not main and bool(series.keyframe.is_reduced or small)


def _picture(file: Any, group: list[Any], masks: list[Any]) -> Picture:
    """Return one series as a picture, or several as a stack."""
    for series in group:
        check_whole(series)
    page, axes, pixels = group[0].keyframe, group[0].axes, group[0].asarray()
    if len(group) > 1:
        axes, pixels = "Q" + axes, np.stack([series.asarray() for series in group])
    kind, extras = page.photometric, tuple(page.extrasamples)
    decoded = kind == PHOTOMETRIC.YCBCR and page.compression == COMPRESSION.JPEG
    colour = decoded or kind == PHOTOMETRIC.RGB
    if not colour and kind not in (0, PHOTOMETRIC.MINISBLACK, PHOTOMETRIC.PALETTE):
        name = getattr(kind, "name", kind).replace("SEPARATED", "CMYK")
        raise ValueError(f"its colours are {name}. Convert it to grey or RGB.")
    planar = page.planarconfig == PLANARCONFIG.SEPARATE and page.samplesperpixel > 1
    last_axis = pixels.shape[-3:] == (*page.shape, 1)
    stack, pixels = _as_slices(pixels[..., 0] if last_axis else pixels, page, planar)
    first_extra = pixels.shape[-1] - len(extras)
    alpha = tuple(first_extra + j for j, extra in enumerate(extras) if extra)
    no_data = float(page.tags.valueof(NO_DATA)) if NO_DATA in page.tags else None
    picture = Picture(
        pixels, colour, alpha, page.iccprofile, no_data=no_data, stack=stack, last_axis=last_axis
    )
    options = carried(file, group[0], axes, picture)
    options |= {"planarconfig": "separate"} if planar else {}
    # Turning the greys would also turn the value that stands for no data.
    if kind == PHOTOMETRIC.MINISWHITE and pixels.dtype.kind == "u" and no_data is None:
        pixels[..., 0] = 2**page.bitspersample - 1 - pixels[..., 0]
    elif kind == PHOTOMETRIC.MINISWHITE:
        options["photometric"] = "miniswhite"
    if kind == PHOTOMETRIC.PALETTE and page.colormap is not None:
        picture = _with_table(picture, page.colormap, options)
    orientation = page.tags.valueof(ORIENTATION, 1)
    for mask in (mask for mask in masks if mask.shape == pixels.shape[1:3]):
        picture = picture._replace(mask=upright(mask.asarray()[None, ..., None] > 0, orientation))
    return picture._replace(pixels=upright(picture.pixels, orientation), tiff=options)


def _as_slices(pixels: NDArray[Any], page: Any, planar: bool) -> tuple[tuple[int, ...], Any]:
    """Return the shape of the stack, and the pixels as slices × height × width × channels."""
    sides, samples = (page.imagelength, page.imagewidth), page.samplesperpixel
    if planar:
        slices = np.moveaxis(pixels.reshape(-1, samples, *sides), 1, -1)
    else:
        slices = pixels.reshape(-1, *sides, samples)
    stack = pixels.shape[: pixels.ndim - len(page.shape)]
    return stack if np.prod(stack) == len(slices) else slices.shape[:1], slices


def _with_table(picture: Picture, table: NDArray[Any], options: dict[str, Any]) -> Picture:
    """Keep a table that shows intensities. In any other, near numbers are not near colours."""
    used = table[:, picture.pixels.min() : int(picture.pixels.max()) + 1] / 65535
    if used.shape[1] < 2 or np.abs(np.diff(used)).mean() < _SMOOTH:
        padded = np.zeros((3, 256**picture.pixels.itemsize), np.uint16)
        padded[:, : table.shape[1]] = table
        return picture._replace(table=padded)
    if "axes" in options["metadata"] and not picture.last_axis:
        options["metadata"]["axes"] += "S"
    colours = (table.T[picture.pixels[..., 0]] >> 8).astype(np.uint8)
    return picture._replace(pixels=colours, colour=True, alpha=(), last_axis=False)


def write(picture: Picture) -> bytes:
    """Return a picture and its others as a TIFF, arranged as they were read."""
    buffer, form = io.BytesIO(), picture.tiff or {}
    # ImageJ's format has one image, and only these types.
    imagej = (
        form.get("imagej", False) and picture.pixels.dtype.char in "BHhf" and not picture.others
    )
    big = sum(each.pixels.nbytes for each in (picture, *picture.others)) > 2**32 - 2**25
    with tifffile.TiffWriter(
        buffer, imagej=imagej, ome=form.get("ome"), bigtiff=big and not imagej
    ) as file:
        for each in (picture, *picture.others):
            _write_image(file, each)
            if each.mask is not None:
                file.write(each.mask[0, ..., 0], photometric="mask", subfiletype=4, metadata=None)
    return buffer.getvalue()


def _write_image(file: Any, picture: Picture) -> None:
    pixels = picture.pixels
    extras = range(3 if picture.colour else 1, pixels.shape[-1])
    options: dict[str, Any] = {
        "photometric": "rgb" if picture.colour else "minisblack",
        "planarconfig": "contig" if pixels.shape[-1] > 1 else None,
        "extrasamples": [EXTRASAMPLE.UNASSALPHA * (c in picture.alpha) for c in extras] or None,
        "iccprofile": picture.profile,
        "compression": "zlib",
    }
    options |= {"resolution": picture.dpi} if picture.dpi else {}
    options |= {k: v for k, v in (picture.tiff or {}).items() if k not in ("imagej", "ome")}
    if picture.mask is not None:
        # tifffile's own description would call for one on the mask's page too.
        options["metadata"] = None
    if picture.table is not None:
        options |= {"photometric": "palette", "colormap": picture.table}
    if options["planarconfig"] == "separate":
        pixels = np.moveaxis(pixels, -1, 1)
    elif pixels.shape[-1] == 1 and not picture.last_axis:
        pixels = pixels[..., 0]
    file.write(pixels.reshape(*picture.stack, *pixels.shape[1:]), **options)
