"""Reading and writing image files at their own depth."""

import io
from pathlib import Path

import imagecodecs
import numpy as np
from PIL import Image, ImageOps

from bfemjax.basics.files import replacing
from bfemjax.denoising import tiffs
from bfemjax.denoising.pictures import ORIENTATION, Picture, upright


def read_image(path: Path) -> Picture:
    """Read a PNG, TIFF or JPEG."""
    content = path.read_bytes()
    try:
        if content[:2] in (b"II", b"MM"):
            return tiffs.read(path if path.is_file() else io.BytesIO(content))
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
            turned = ImageOps.exif_transpose(image if plain else image.convert("RGB"))
            pixels, profile = np.atleast_3d(np.asarray(turned))[None], profile if plain else None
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
    return _as_png(picture) if path.suffix.lower() == ".png" else tiffs.write(picture)


def _as_png(picture: Picture) -> bytes:
    pixels, buffer = picture.pixels[0], io.BytesIO()
    pixels = np.ascontiguousarray(pixels[..., 0] if pixels.shape[-1] == 1 else pixels)
    if pixels.dtype != np.uint8:
        return bytes(imagecodecs.png_encode(pixels))
    image = Image.fromarray(pixels)
    if picture.table is not None:
        image.putpalette((picture.table.T >> 8).astype(np.uint8).tobytes())
    image.save(buffer, "PNG", icc_profile=picture.profile, dpi=picture.dpi)
    return buffer.getvalue()
