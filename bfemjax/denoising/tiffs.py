"""TIFF files: stacks, bands, colour tables, and the tags that give a pixel its size and place."""

import io
from typing import Any

import numpy as np
import tifffile
from numpy.typing import NDArray
from tifffile import COMPRESSION, EXTRASAMPLE, PHOTOMETRIC, PLANARCONFIG

from bfemjax.denoising.pictures import ORIENTATION, Picture, upright

_NO_DATA = 42113
_GEO_TAGS = (33550, 33922, 34264, 34735, 34736, 34737, 42112, _NO_DATA)
# What ImageJ's description says about the layout, which is written afresh.
_IMAGEJ_LAYOUT = ("ImageJ", "images", "channels", "slices", "frames", "hyperstack")
# A lone page with at most this share of the image's pixels is its thumbnail.
_THUMBNAIL = 1 / 4
# In a table for showing intensities, an entry is on average this near to the next, out of 1.
_SMOOTH = 0.03


def read(content: bytes) -> Picture:
    """Read the image or stack that a file holds, without its thumbnails."""
    with tifffile.TiffFile(io.BytesIO(content)) as file:
        pixels, axes, page = _largest(file)
        kind, extras = page.photometric, tuple(page.extrasamples)
        decoded = kind == PHOTOMETRIC.YCBCR and page.compression == COMPRESSION.JPEG
        colour = decoded or kind == PHOTOMETRIC.RGB
        if not colour and kind not in (0, PHOTOMETRIC.MINISBLACK, PHOTOMETRIC.PALETTE):
            name = getattr(kind, "name", kind).replace("SEPARATED", "CMYK")
            raise ValueError(f"its colours are {name}. Convert it to grey or RGB.")
        planar = page.planarconfig == PLANARCONFIG.SEPARATE and page.samplesperpixel > 1
        stack, pixels = _as_slices(pixels, page, planar)
        first_extra = pixels.shape[-1] - len(extras)
        alpha = tuple(first_extra + j for j, extra in enumerate(extras) if extra)
        picture = Picture(pixels, colour, alpha, page.iccprofile, stack=stack)
        options = _carried(file, page, axes, picture)
        options |= {"planarconfig": "separate"} if planar else {}
        if kind == PHOTOMETRIC.MINISWHITE and pixels.dtype.kind == "u":
            pixels[..., 0] = 2**page.bitspersample - 1 - pixels[..., 0]
        elif kind == PHOTOMETRIC.MINISWHITE:
            options["photometric"] = "miniswhite"
        if _NO_DATA in page.tags:
            picture = picture._replace(no_data=float(page.tags.valueof(_NO_DATA)))
        if kind == PHOTOMETRIC.PALETTE and page.colormap is not None:
            picture = _with_table(picture, page.colormap, options)
        pixels = upright(picture.pixels, page.tags.valueof(ORIENTATION, 1))
        return picture._replace(pixels=pixels, tiff=options)


def _largest(file: Any) -> tuple[NDArray[Any], str, Any]:
    """Return the pixels of the largest image, their axes and their first page."""

    def area(series: Any) -> int:
        return int(series.keyframe.imagelength * series.keyframe.imagewidth)

    if not file.series:
        raise ValueError("it holds no image. It may be truncated.")
    main = max(file.series, key=area)
    kept = [
        series
        for series in file.series
        if series is main
        or not (series.keyframe.is_reduced or area(series) <= _THUMBNAIL * area(main))
    ]
    if len({(series.shape, series.dtype) for series in kept}) > 1:
        raise ValueError("it holds images of different sizes. Save each one as its own file.")
    if len(kept) == 1:
        return main.asarray(), main.axes, main.keyframe
    return np.stack([series.asarray() for series in kept]), "Q" + main.axes, main.keyframe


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
    options["metadata"].pop("axes", None)
    colours = (table.T[picture.pixels[..., 0]] >> 8).astype(np.uint8)
    return picture._replace(pixels=colours, colour=True, alpha=())


def _carried(file: Any, page: Any, axes: str, picture: Picture) -> dict[str, Any]:
    """Return the arguments that write a file's axes, pixel size and place on the map again."""
    shaped = len(axes) == len(picture.stack) + len(page.shape)
    options: dict[str, Any] = {"metadata": {"axes": axes} if shaped else {}}
    if file.is_imagej:
        own = {k: v for k, v in file.imagej_metadata.items() if k not in _IMAGEJ_LAYOUT}
        options = {"imagej": True, "metadata": options["metadata"] | own, "compression": None}
    elif file.is_ome:
        image = tifffile.xml2dict(file.ome_metadata)["OME"]["Image"]
        sizes = (image[0] if isinstance(image, list) else image)["Pixels"]
        own = {k: v for k, v in sizes.items() if k.startswith(("PhysicalSize", "TimeIncrement"))}
        options = {"ome": "Q" not in axes, "metadata": options["metadata"] | own}
    elif file.shaped_metadata:
        own = {k: v for k, v in file.shaped_metadata[0].items() if k not in ("shape", "axes")}
        options["metadata"] |= own
    tags = page.tags
    resolution = [tags.valueof(name) for name in ("XResolution", "YResolution")]
    if all(value and all(value) for value in resolution):
        turned = tags.valueof(ORIENTATION, 1) > 4
        options |= {"resolution": resolution[:: 1 - 2 * turned]}
        options |= {"resolutionunit": page.resolutionunit}
    if len(page.extrasamples) == picture.pixels.shape[-1] - (3 if picture.colour else 1) > 0:
        options["extrasamples"] = page.extrasamples
    geo = [tags[code] for code in _GEO_TAGS if code in tags]
    return options | {"extratags": [(t.code, t.dtype, t.count, t.value, True) for t in geo]}


def write(picture: Picture) -> bytes:
    """Return a picture as a TIFF, arranged as it was read."""
    pixels, buffer = picture.pixels, io.BytesIO()
    extras = range(3 if picture.colour else 1, pixels.shape[-1])
    options: dict[str, Any] = {
        "photometric": "rgb" if picture.colour else "minisblack",
        "planarconfig": "contig" if pixels.shape[-1] > 1 else None,
        "extrasamples": [EXTRASAMPLE.UNASSALPHA * (c in picture.alpha) for c in extras] or None,
        "iccprofile": picture.profile,
        "compression": "zlib",
    }
    options |= {"resolution": picture.dpi} if picture.dpi else {}
    options |= picture.tiff or {}
    if picture.table is not None:
        options |= {"photometric": "palette", "colormap": picture.table}
    if options["planarconfig"] == "separate":
        pixels = np.moveaxis(pixels, -1, 1)
    elif pixels.shape[-1] == 1:
        pixels = pixels[..., 0]
    tifffile.imwrite(buffer, pixels.reshape(*picture.stack, *pixels.shape[1:]), **options)
    return buffer.getvalue()
