"""Denoising everything that a file holds, a slice and a band at a time."""

from itertools import product
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bfemjax.basics.progress import progress_bar
from bfemjax.denoising.api import has_few_levels, restore
from bfemjax.denoising.pictures import Picture


def with_room(picture: Picture) -> Picture:
    """Return a picture in float32 if rounding to its whole numbers would undo the denoising."""
    picture = picture._replace(others=tuple(map(with_room, picture.others)))
    masked = np.ma.array(picture.pixels, mask=_absent(picture, picture.pixels))
    if not any(has_few_levels(masked[..., band].compressed()) for band in picture.bands):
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
    pixels, bands, said = picture.pixels.copy(), picture.bands, [*picture.notes]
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
            said.append("".join(place) + report)
            bar.update()
    others = []
    for number, other in enumerate(picture.others, 2):
        restored, lines = restore_picture(other, sigma, noise, method, seed)
        others.append(restored)
        said += [f"Image {number}. {line}" for line in lines]
    return picture._replace(pixels=pixels, others=tuple(others)), said
