"""FITS files that hold one spectrum each, put on a common grid as the rows of a table."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np

from bfemjax.basics.blocks import Floats
from bfemjax.basics.progress import progress_bar
from bfemjax.tables.formats.spectrum import Reader, Spectrum
from bfemjax.tables.sheets import FILE, Origin, Sheet, library, of_matrix
from bfemjax.tables.sources import open_source

# The spectra from which the grid is chosen.
_SURVEYED = 200
# A masked pixel makes a gap wherever it would have more than this share of a value.
_SHARE = 0.01
# Pixels are missing where a step is this many times the steps on both sides of it.
_LEAP = 2.5
# A mask that takes more than this share of all the pixels has surely been misread.
_MOST_MASKED = 0.9


def read_spectra(
    files: Mapping[str, Path], reader: Reader, wanted: tuple[str, ...] | None
) -> Sheet:
    """Read a row from each file: on a grid that suits most, or on the one that a model `wanted`."""
    paths = list(files.values())
    first = _read(reader, paths[0], None)
    surveyed = {path: _read(reader, path, first) for path in paths[:: len(paths) // _SURVEYED + 1]}
    if (masked := np.mean([np.isnan(own.flux).mean() for own in surveyed.values()])) > _MOST_MASKED:
        raise ValueError(
            f"{'Every' if masked == 1 else 'Nearly every'} pixel of these spectra is masked, by "
            f"{first.mask}. A mask must be 0 where a pixel is good. Invert it, or rename it."
        )
    wanted = wanted or tuple(f"{place:.8g}" for place in _common_grid(list(surveyed.values())))
    try:
        grid = np.array(wanted, float)
    except ValueError:
        raise ValueError(
            "These are spectra, but the model's columns are not wavelengths."
        ) from None
    matrix = np.empty((len(paths), len(grid)), np.float32)
    layouts: dict[str, None] = {}
    with progress_bar(None, "Reading") as bar:
        bar.total = len(paths)
        for row, path in enumerate(paths):
            spectrum = surveyed.get(path) or _read(reader, path, first)
            layouts[f"The flux is {spectrum.source}. It is masked by {spectrum.mask}."] = None
            matrix[row] = _resampled(spectrum, grid)
            bar.update()
    sheet = of_matrix(matrix, list(wanted), {FILE: list(files)}, "The spectra")
    sheet.origins = [Origin(path, name, "spectrum", 1) for name, path in files.items()]
    sheet.blank = np.all(np.isnan(matrix), axis=1)
    sheet.notes += [
        *layouts,
        f"Put {len(paths):,} spectra on {len(grid):,} wavelengths, from {wanted[0]} to "
        f"{wanted[-1]}. Masked pixels, and those that a spectrum does not reach, are gaps.",
    ]
    return sheet


def _read(reader: Reader, path: Path, first: Spectrum | None) -> Spectrum:
    """Read a spectrum, in the first one's unit and medium where both files name theirs."""
    own = reader(open_source(path))
    if own is None or len(own.flux) < 2:
        raise ValueError(f"{path} does not hold one spectrum with wavelengths, as the others do.")
    first = first or own
    as_unit = library("astropy.units", "FITS files").Unit
    places = own.wavelengths
    unit = first.unit or own.unit
    try:
        if own.unit and own.unit != unit:
            places = places * as_unit(own.unit).to(unit)
        if own.medium and first.medium and own.medium != first.medium:
            media = library("specutils.utils.wcs_utils", "FITS spectra")
            convert = media.air_to_vac if own.medium == "air" else media.vac_to_air
            places = convert(places * as_unit(unit)).to_value(unit)
    except ValueError:
        raise ValueError(
            f"{path} has wavelengths in {own.unit} {own.medium}, and not in {unit} {first.medium}."
        ) from None
    return own._replace(wavelengths=places)


def _common_grid(spectra: list[Spectrum]) -> Floats:
    """Return wavelengths that half of the spectra reach: those of one, or else an even grid."""
    starts, ends = np.array([own.wavelengths[[0, -1]] for own in spectra]).T
    low, high = np.quantile(starts, 0.5, method="lower"), np.quantile(ends, 0.5, method="higher")
    step = np.median([np.median(np.diff(own.wavelengths)) for own in spectra])
    # A survey's spectra share their pixels but for rounding, so those need no interpolation.
    slack = _SHARE * step
    covering = [
        s.wavelengths
        for s in spectra
        if s.wavelengths[0] <= low + slack and high - slack <= s.wavelengths[-1]
    ]
    if covering:
        own = sorted(covering, key=len)[len(covering) // 2]
        return own[(low - slack <= own) & (own <= high + slack)]
    return np.linspace(low, high, round((high - low) / step) + 1)


def _resampled(spectrum: Spectrum, grid: Floats) -> Floats:
    """Interpolate linearly, with gaps beside masked pixels, at missing ones and past the ends."""
    wavelengths, flux, *_ = spectrum
    steps = np.diff(wavelengths)
    margins = _SHARE * steps[[0, -1]]
    outside = (grid < wavelengths[0] - margins[0]) | (grid > wavelengths[-1] + margins[1])
    beside = np.pad(steps, 1, "reflect")
    for j in np.flatnonzero(steps > _LEAP * np.maximum(beside[:-2], beside[2:])):
        outside |= abs(grid - wavelengths[j : j + 2].mean()) < steps[j] / 2 - _SHARE * beside[j]
    masked = np.interp(grid, wavelengths, np.isnan(flux))
    values = np.interp(grid, wavelengths, np.nan_to_num(flux)) / np.maximum(1 - masked, _SHARE)
    return np.where(outside | (masked > _SHARE), np.nan, values)
