"""Denoising everything that a file holds, a slice and a band at a time."""

from itertools import product

import numpy as np

from bfemjax.denoising.api import restore
from bfemjax.denoising.pictures import Picture
from bfemjax.progress import progress_bar


def restore_picture(
    picture: Picture, sigma: float | None, noise: str, method: str, seed: int
) -> tuple[Picture, list[str]]:
    """Return the picture denoised, and a line on each part. Each part has its own noise."""
    pixels, bands, said = picture.pixels.copy(), picture.bands, []
    parts = list(product(range(len(pixels)), bands))
    alone = len(parts) == 1
    with progress_bar(False if alone else None, "Denoising") as bar:
        bar.total = len(parts)
        for index, band in parts:
            part = pixels[index, ..., band]
            mask = np.ma.nomask if picture.no_data is None else part == picture.no_data
            masked = np.ma.array(part, mask=mask)
            clean, report = restore(masked, sigma, noise, method, seed, None if alone else False)
            # A pixel that was measured must not come to read as one that was not.
            part[...] = np.where(clean.data == picture.no_data, part, clean.data)
            place = [f"Slice {index + 1}. "] * (len(pixels) > 1)
            place += [f"Band {band.stop}. " if band.start is not None else "Colours. "] * (
                len(bands) > 1
            )
            said.append("".join(place) + report)
            bar.update()
    return picture._replace(pixels=pixels), said
