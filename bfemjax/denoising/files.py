"""Reading and writing image files at their own depth."""

import io
from pathlib import Path
from typing import Any, NamedTuple

import imagecodecs
import numpy as np
import tifffile
from numpy.typing import NDArray
from PIL import Image, ImageOps

from bfemjax.files import replacing

_ORIENTATION = 0x0112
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


class Picture(NamedTuple):
    """Upright pixels, and the colour profile that goes with them."""

    pixels: NDArray[Any]
    profile: bytes | None


def read_image(path: Path) -> Picture:
    """Read a PNG, TIFF or JPEG."""
    content = path.read_bytes()
    try:
        if content[:2] in (b"II", b"MM"):
            return _read_tiff(content)
        with Image.open(io.BytesIO(content), formats=["PNG", "JPEG"]) as image:
            if image.format == "PNG":
                # Pillow would cut 16-bit colour to 8 bits.
                pixels = _upright(
                    imagecodecs.png_decode(content), image.getexif().get(_ORIENTATION, 1)
                )
                return Picture(pixels, image.info.get("icc_profile"))
            plain = image.mode in ("L", "RGB")
            upright = ImageOps.exif_transpose(image if plain else image.convert("RGB"))
            return Picture(np.asarray(upright), image.info.get("icc_profile") if plain else None)
    except Image.UnidentifiedImageError:
        raise ValueError(f"{path} is not a PNG, TIFF or JPEG image.") from None
    except (OSError, ValueError, RuntimeError, IndexError, Image.DecompressionBombError) as error:
        raise ValueError(f"Cannot read the image {path}: {error}") from error


def _read_tiff(content: bytes) -> Picture:
    kinds = tifffile.PHOTOMETRIC
    with tifffile.TiffFile(io.BytesIO(content)) as file:
        if sum(not getattr(page, "is_reduced", False) for page in file.pages) > 1:
            raise ValueError("it has several pages. Save each one as its own file.")
        page = file.pages.first
        pixels = page.asarray()
        if page.axes.startswith("S"):
            pixels = np.moveaxis(pixels, 0, -1)
        if page.photometric == kinds.PALETTE and page.colormap is not None:
            pixels = (page.colormap.T[pixels] >> 8).astype(np.uint8)
        elif page.photometric == kinds.MINISWHITE and pixels.dtype.kind == "u":
            pixels = 2**page.bitspersample - 1 - pixels
        elif (
            page.photometric not in (kinds.MINISBLACK, kinds.RGB)
            and page.compression != tifffile.COMPRESSION.JPEG
        ):
            raise ValueError("its colours are neither grey nor RGB. Convert it to one of those.")
        return Picture(_upright(pixels, page.tags.valueof(_ORIENTATION, 1)), page.iccprofile)


def _upright(pixels: NDArray[Any], orientation: int) -> NDArray[Any]:
    transpose, rows, columns = _TURNS.get(orientation, (0, 0, 0))
    return (pixels.swapaxes(0, 1) if transpose else pixels)[:: 1 - 2 * rows, :: 1 - 2 * columns]


def check_format(path: Path, picture: Picture) -> None:
    """Refuse an output format that would lose something."""
    if path.suffix.lower() not in (".png", ".tif", ".tiff"):
        raise ValueError(f"Cannot write {path}. End its name in .png or .tif, which lose nothing.")
    if path.suffix.lower() == ".png" and picture.pixels.dtype not in (np.uint8, np.uint16):
        raise ValueError(f"PNG cannot hold {picture.pixels.dtype} pixels. Write a .tif instead.")


def write_image(path: Path, picture: Picture) -> None:
    """Write a PNG or a TIFF, by the path's ending."""
    pixels, buffer = np.ascontiguousarray(picture.pixels), io.BytesIO()
    channels = np.atleast_3d(pixels).shape[2]
    if path.suffix.lower() != ".png":
        tifffile.imwrite(
            buffer,
            pixels,
            photometric="rgb" if channels > 2 else "minisblack",
            extrasamples=None if channels % 2 else ["unassalpha"],
            iccprofile=picture.profile,
            compression="zlib",
        )
    elif pixels.dtype == np.uint8:
        Image.fromarray(pixels).save(buffer, "PNG", icc_profile=picture.profile)
    else:
        buffer.write(imagecodecs.png_encode(pixels))
    path.parent.mkdir(parents=True, exist_ok=True)
    with replacing(path) as file:
        file.write(buffer.getvalue())
