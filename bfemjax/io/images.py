"""Denoising an image file: PNG, JPEG or a TIFF stack, at its own depth and with its metadata."""

import io
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

import imagecodecs
import numpy as np
import tifffile
from numpy.typing import NDArray
from PIL import Image, ImageOps
from tifffile import COMPRESSION, EXTRASAMPLE, PHOTOMETRIC, PLANARCONFIG

from bfemjax.denoising.api import has_few_values, restore
from bfemjax.io.cubes import GDAL_METADATA, NO_DATA, PLACE_TAGS, check_whole, copied_tags
from bfemjax.runtime.files import replacing
from bfemjax.runtime.messages import progress_bar

ORIENTATION = 0x0112
# For each EXIF orientation: whether to transpose, then to flip the rows, then the columns.
_TURNS = {
    2: (0, 0, 1),
    3: (0, 1, 1),
    4: (0, 1, 0),
    5: (1, 0, 0),
    6: (1, 0, 1),
    7: (1, 1, 1),
    8: (1, 1, 0),
}

# A lone page with at most this share of the image's pixels is its thumbnail.
_THUMBNAIL = 1 / 4
# In a table for showing intensities, an entry is on average this near to the next, out of 1.
_SMOOTH = 0.03

# What ImageJ's description says about the layout, which is written afresh.
_IMAGEJ_LAYOUT = ("ImageJ", "images", "channels", "slices", "frames", "hyperstack")


class Picture(NamedTuple):
    """Upright pixels, as slices × height × width × channels, and what goes with them.

    Attributes:
        colour: Whether the first three channels are red, green and blue.
        alpha: The channels that the file calls alpha.
        profile, dpi: The colour profile, and the pixels to an inch across and down.
        table: The 3 × levels colours with which one channel of intensities is shown.
        no_data: The value that marks pixels which were not measured.
        mask: Where the file's own mask says that there are pixels, as 1 × height × width × 1.
        stack: The shape in which a TIFF arranges the slices.
        last_axis: Whether the file gives a lone channel an axis.
        tiff: Arguments with which `tifffile` writes the axes, the pixel size and the like again.
        others: The file's further images, such as other positions or an overview.
        notes: What was passed over or changed in reading.
    """

    pixels: NDArray[Any]
    colour: bool
    alpha: tuple[int, ...]
    profile: bytes | None = None
    dpi: tuple[float, float] | None = None
    table: NDArray[Any] | None = None
    no_data: float | None = None
    stack: tuple[int, ...] = ()
    tiff: dict[str, Any] | None = None
    mask: NDArray[Any] | None = None
    last_axis: bool = False
    others: tuple["Picture", ...] = ()
    notes: tuple[str, ...] = ()

    @property
    def bands(self) -> list[slice]:
        """The channels that are denoised together: the three colours, and each other alone."""
        rest = range(3 * self.colour, self.pixels.shape[-1])
        return [slice(3)] * self.colour + [slice(c, c + 1) for c in rest if c not in self.alpha]


def upright(pixels: NDArray[Any], orientation: int) -> NDArray[Any]:
    """Turn slices as an EXIF or TIFF orientation says."""
    transpose, rows, columns = _TURNS.get(orientation, (0, 0, 0))
    pixels = pixels.swapaxes(1, 2) if transpose else pixels
    return pixels[:, :: 1 - 2 * rows, :: 1 - 2 * columns]


def read_image(path: Path) -> Picture:
    """Read a PNG, TIFF or JPEG."""
    content = path.read_bytes()
    try:
        if content[:2] in (b"II", b"MM"):
            return _read_tiff(path if path.is_file() else io.BytesIO(content))
        return _read_plain(content)
    except Image.UnidentifiedImageError:
        raise ValueError(f"{path} is not a PNG, TIFF or JPEG image.") from None
    except (OSError, ValueError, Image.DecompressionBombError) as error:
        raise ValueError(f"Cannot read the image {path}: {error}") from error
    except MemoryError:
        raise
    except Exception as error:
        # Decoders raise many kinds of error on a file that is cut short.
        raise ValueError(f"The image {path} is truncated or damaged ({error!r}).") from error


def _read_plain(content: bytes) -> Picture:
    with Image.open(io.BytesIO(content), formats=["PNG", "JPEG"]) as image:
        profile = image.info.get("icc_profile")
        if image.format == "PNG":
            if getattr(image, "n_frames", 1) > 1:
                raise ValueError("it is an animation. Save its frames as a TIFF stack.")
            # Pillow would cut 16-bit colour to 8 bits.
            pixels = np.atleast_3d(imagecodecs.png_decode(content))[None]
            pixels = upright(pixels, image.getexif().get(ORIENTATION, 1))
        else:
            plain = image.mode in ("L", "RGB")
            transposed = ImageOps.exif_transpose(image if plain else image.convert("RGB"))
            pixels = np.atleast_3d(np.asarray(transposed))[None]
            profile = profile if plain else None
        count = pixels.shape[-1]
        alpha = () if count % 2 else (count - 1,)
        return Picture(pixels, count > 2, alpha, profile, image.info.get("dpi"))


def check_format(path: Path, picture: Picture) -> None:
    """Refuse an output that would lose something, or that cannot be written."""
    if path.suffix.lower() not in (".png", ".tif", ".tiff"):
        raise ValueError(f"Cannot write {path}. End its name in .png or .tif, which lose nothing.")
    if path.suffix.lower() == ".png":
        _check_png(picture)
    try:
        _encode(path, picture)
    except MemoryError:
        raise
    except Exception as error:
        raise ValueError(f"This image's layout or metadata cannot be written: {error}") from error


def _check_png(picture: Picture) -> None:
    pixels = picture.pixels
    for lost, what in (
        (pixels.dtype not in (np.uint8, np.uint16), f"{pixels.dtype} pixels"),
        (len(pixels) > 1 or picture.others, "a stack"),
        ((picture.tiff or {}).get("extratags"), "georeferencing or a no-data value"),
        (picture.mask is not None, "a mask"),
        (len(picture.bands) > 1 or len(picture.alpha) > 1, "separate bands"),
        (picture.table is not None and pixels.dtype != np.uint8, "a 16-bit colour table"),
    ):
        if lost:
            raise ValueError(
                " ".join([*picture.notes, f"PNG cannot hold {what}. Write a .tif instead."])
            )


def write_image(path: Path, picture: Picture) -> None:
    """Write a PNG or a TIFF, by the path's ending."""
    content = _encode(path, picture)
    path.parent.mkdir(parents=True, exist_ok=True)
    with replacing(path) as file:
        file.write(content)


def _encode(path: Path, picture: Picture) -> bytes:
    return _as_png(picture) if path.suffix.lower() == ".png" else _as_tiff(picture)


def _as_png(picture: Picture) -> bytes:
    pixels = picture.pixels[0]
    buffer = io.BytesIO()
    pixels = np.ascontiguousarray(pixels[..., 0] if pixels.shape[-1] == 1 else pixels)
    if pixels.dtype != np.uint8:
        return bytes(imagecodecs.png_encode(pixels))
    image = Image.fromarray(pixels)
    if picture.table is not None:
        image.putpalette((picture.table.T >> 8).astype(np.uint8).tobytes())
    image.save(buffer, "PNG", icc_profile=picture.profile, dpi=picture.dpi)
    return buffer.getvalue()


def _read_tiff(source: Path | io.BytesIO) -> Picture:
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
    page = group[0].keyframe
    axes = group[0].axes
    pixels = group[0].asarray()
    if len(group) > 1:
        axes = "Q" + axes
        pixels = np.stack([series.asarray() for series in group])
    kind = page.photometric
    extras = tuple(page.extrasamples)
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
    options = _tiff_metadata(file, group[0], axes, picture)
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
    sides = (page.imagelength, page.imagewidth)
    samples = page.samplesperpixel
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


def _as_tiff(picture: Picture) -> bytes:
    """Return a picture and its others as a TIFF, arranged as they were read."""
    buffer = io.BytesIO()
    form = picture.tiff or {}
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


def _tiff_metadata(file: Any, series: Any, axes: str, picture: Picture) -> dict[str, Any]:
    """Return the arguments that write an image's axes, pixel size and place on the map again."""
    page = series.keyframe
    tags = series.keyframe.tags
    shaped = len(axes) == len(picture.stack) + len(page.shape) + picture.last_axis
    metadata: dict[str, Any] = {"axes": axes} if shaped else {}
    options: dict[str, Any] = {"metadata": metadata}
    if file.is_imagej:
        metadata |= {
            k: _escaped(v) for k, v in file.imagej_metadata.items() if k not in _IMAGEJ_LAYOUT
        }
        options |= {"imagej": True, "compression": None}
    elif file.is_ome:
        metadata |= _ome(file, series)
        options["ome"] = True
    elif file.shaped_metadata:
        metadata |= {k: v for k, v in file.shaped_metadata[0].items() if k not in ("shape", "axes")}
    resolution = [tags.valueof(name) for name in ("XResolution", "YResolution")]
    if all(value and all(value) for value in resolution):
        transposed = tags.valueof(ORIENTATION, 1) > 4
        options |= {"resolution": resolution[:: 1 - 2 * transposed]}
        options |= {"resolutionunit": page.resolutionunit}
    if len(page.extrasamples) == picture.pixels.shape[-1] - (3 if picture.colour else 1) > 0:
        options["extrasamples"] = page.extrasamples
    geo = copied_tags(tags, (*PLACE_TAGS, GDAL_METADATA, NO_DATA))
    return options | {"extratags": [(*tag, True) for tag in geo]}


def _escaped(value: Any) -> Any:
    """Write a short text in ASCII, as ImageJ does: µm as \\u00B5m."""
    if not isinstance(value, str) or "\n" in value:
        return value
    return "".join(letter if letter.isascii() else f"\\u{ord(letter):04X}" for letter in value)


def _ome(file: Any, series: Any) -> dict[str, Any]:
    """Return a series' own name and pixel size, and what is said of its channels and planes."""
    images = _listed(tifffile.xml2dict(file.ome_metadata)["OME"].get("Image"))
    if len(images) != len(file.series):
        return {}
    image = images[file.series.index(series)]
    pixels = image["Pixels"]
    own = {k: v for k, v in pixels.items() if k.startswith(("PhysicalSize", "TimeIncrement"))}
    own |= {key: str(image[key]) for key in ("Name", "Description") if image.get(key)}
    for part, prefixes, count in (
        ("Channel", ("Name", "Color", "Emission", "Excitation"), None),
        ("Plane", ("Position", "DeltaT", "ExposureTime"), len(series)),
    ):
        entries = _listed(pixels.get(part))
        if entries and count in (None, len(entries)):
            keys = [
                k for k in entries[0] if k.startswith(prefixes) and all(k in e for e in entries)
            ]
            own[part] = {key: [entry[key] for entry in entries] for key in keys}
    return own


def _listed(entries: Any) -> list[Any]:
    return entries if isinstance(entries, list) else [entries] if entries else []


def with_room(picture: Picture) -> Picture:
    """Return a picture in float32 if rounding to its whole numbers would undo the denoising."""
    picture = picture._replace(others=tuple(map(with_room, picture.others)))
    masked = np.ma.array(picture.pixels, mask=_absent(picture, picture.pixels))
    if not any(has_few_values(masked[..., band].compressed()) for band in picture.bands):
        return picture
    note = "The image spans only a few levels, so the result is in float32: rounding would undo it."
    pixels = picture.pixels.astype(np.float32)
    return picture._replace(pixels=pixels, table=None, notes=(*picture.notes, note))


def _absent(picture: Picture, pixels: NDArray[Any]) -> NDArray[np.bool_]:
    """Tell which of some of a picture's pixels have no data, or are masked."""
    absent = np.zeros(pixels.shape, bool) if picture.no_data is None else pixels == picture.no_data
    return absent if picture.mask is None else absent | ~picture.mask[0]


def restore_picture(
    picture: Picture, sigma: float | None, noise: str, method: str, seed: int
) -> tuple[Picture, list[str]]:
    """Return the picture denoised, and a line on each part. Each part has its own noise."""
    pixels = picture.pixels.copy()
    bands = picture.bands
    sentences = [*picture.notes]
    parts = list(product(range(len(pixels)), bands))
    alone = len(parts) == 1
    with progress_bar(False if alone else None, "Denoising") as bar:
        bar.total = len(parts)
        for index, band in parts:
            part = pixels[index, ..., band]
            masked = np.ma.array(part, mask=_absent(picture, part))
            clean, report = restore(masked, sigma, noise, method, seed, None if alone else False)
            # A pixel that was measured must not come to read as one that was not.
            part[...] = np.where(clean.data == picture.no_data, part, clean.data)
            place = [f"Slice {index + 1}. "] * (len(pixels) > 1)
            place += [f"Band {band.stop}. " if band.start is not None else "Colours. "] * (
                len(bands) > 1
            )
            sentences.append("".join(place) + report)
            bar.update()
    others = []
    for number, other in enumerate(picture.others, 2):
        restored, lines = restore_picture(other, sigma, noise, method, seed)
        others.append(restored)
        sentences += [f"Image {number}. {line}" for line in lines]
    return picture._replace(pixels=pixels, others=tuple(others)), sentences
