"""FITS files that hold one spectrum each, put on a common grid as the rows of a table."""

import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from bfemjax.basics.blocks import Floats
from bfemjax.basics.progress import progress_bar
from bfemjax.tables.arrays import sides
from bfemjax.tables.fits import Catalogue, catalogue_of
from bfemjax.tables.fits_images import is_axis, spectrum_of
from bfemjax.tables.sheets import FILE, Origin, Sheet, library, of_matrix
from bfemjax.tables.sources import Source, open_source, reading

# The spectra from which the grid is chosen.
_SURVEYED = 200
# A masked pixel makes a gap wherever it would have more than this share of a value.
_SHARE = 0.01
# SDSS's or_mask flags a pixel that was bad in any one exposure, which leaves it usable.
_MASKS, _WEIGHTS = ("mask", "and_mask", "dq", "qual", "quality"), ("ivar", "invvar")


class Spectrum(NamedTuple):
    """Rising wavelengths, and the flux with NaN where it is masked."""

    wavelengths: Floats
    flux: Floats
    unit: str


def read_spectrum(source: Source) -> Spectrum | None:
    """Return a file's spectrum, or None if it does not hold exactly one."""
    if source.kind != "fits":
        return None
    fits = library("astropy.io.fits", "FITS files")
    with reading(source, "a FITS file"), warnings.catch_warnings(), source.open() as file:
        warnings.filterwarnings("error", ".*(truncated|Error validating header)")
        units = fits.open(file, do_not_scale_image_data=True)
        for unit in units:
            if unit.is_image and unit.shape:
                return _of_image(unit, units) if len(sides(unit)) == 1 else None
            if not unit.is_image and unit.data is not None and (found := _of_table(unit)):
                return found
    return None


def _of_image(unit: Any, units: Any) -> Spectrum | None:
    wavelengths, flux, measure = spectrum_of(unit, units)
    others = {own.name: np.squeeze(own.data) for own in units if own.is_image and own.shape}
    listed = [np.asarray(values) for name, values in others.items() if is_axis(name)]
    wavelengths = next(iter(listed), wavelengths)
    return None if wavelengths is None else _spectrum(wavelengths, flux, others, measure)


def _of_table(unit: Any) -> Spectrum | None:
    """Read a table with a row for each pixel, or with one row of vectors."""
    axis = next(filter(is_axis, unit.columns.names), None)
    names = [name for name in unit.columns.names if name.lower().startswith("flux")]
    if axis is None or not names:
        return None
    table = {name: np.squeeze(column) for name, column in catalogue_of(unit).items()}
    flux = table[min(names, key=len)]
    if flux.ndim != 1:
        return None
    wavelengths = np.asarray(table[axis], float)
    wavelengths = 10**wavelengths if axis.lower() == "loglam" else wavelengths
    return _spectrum(wavelengths, flux, table, unit.columns[axis].unit or "")


def _spectrum(wavelengths: Any, flux: Any, others: Catalogue, unit: str) -> Spectrum:
    flux = np.ma.filled(np.ma.masked_invalid(flux.astype(float)), np.nan)
    for name, column in others.items():
        if column.shape == flux.shape and name.lower() in _MASKS:
            flux[column != 0] = np.nan
        elif column.shape == flux.shape and name.lower() in _WEIGHTS:
            flux[~(column > 0)] = np.nan
    wavelengths, order = np.unique(np.asarray(wavelengths, float), return_index=True)
    real = np.isfinite(wavelengths)
    return Spectrum(wavelengths[real], flux[order][real], unit)


def read_spectra(files: Mapping[str, Path], wanted: tuple[str, ...] | None) -> Sheet:
    """Read a row from each file: on a grid that suits most, or on the one that a model `wanted`."""
    paths = list(files.values())
    first = _read(paths[0], "")
    if wanted is None:
        surveyed = [_read(path, first.unit) for path in paths[:: len(paths) // _SURVEYED + 1]]
        wanted = tuple(f"{place:.8g}" for place in _common_grid(surveyed))
    try:
        grid = np.array(wanted, float)
    except ValueError:
        raise ValueError(
            "These are spectra, but the model's columns are not wavelengths."
        ) from None
    matrix = np.empty((len(paths), len(grid)), np.float32)
    with progress_bar(None, "Reading") as bar:
        bar.total = len(paths)
        for row, path in enumerate(paths):
            matrix[row] = _resampled(_read(path, first.unit), grid)
            bar.update()
    sheet = of_matrix(matrix, list(wanted), {FILE: list(files)}, "The spectra")
    sheet.origins = [Origin(path, name, "spectrum", 1) for name, path in files.items()]
    sheet.blank = np.all(np.isnan(matrix), axis=1)
    sheet.notes.append(
        f"Put {len(paths):,} spectra on {len(grid):,} wavelengths, from {wanted[0]} to "
        f"{wanted[-1]}. Masked pixels, and those that a spectrum does not reach, are gaps."
    )
    return sheet


def _read(path: Path, unit: str) -> Spectrum:
    """Read a spectrum, with its wavelengths in `unit` if both are known."""
    spectrum = read_spectrum(open_source(path))
    if spectrum is None or len(spectrum.flux) < 2:
        raise ValueError(f"{path} does not hold one spectrum with wavelengths, as the others do.")
    if not (unit and spectrum.unit) or unit == spectrum.unit:
        return spectrum
    try:
        factor = library("astropy.units", "FITS files").Unit(spectrum.unit).to(unit)
    except ValueError:
        raise ValueError(f"{path} has wavelengths in {spectrum.unit}, and not in {unit}.") from None
    return Spectrum(factor * spectrum.wavelengths, spectrum.flux, unit)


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
    """Interpolate linearly, with gaps beside masked pixels and past the ends."""
    wavelengths, flux, _ = spectrum
    margins = _SHARE * np.diff(wavelengths)[[0, -1]]
    outside = (grid < wavelengths[0] - margins[0]) | (grid > wavelengths[-1] + margins[1])
    masked = np.interp(grid, wavelengths, np.isnan(flux))
    values = np.interp(grid, wavelengths, np.nan_to_num(flux)) / np.maximum(1 - masked, _SHARE)
    return np.where(outside | (masked > _SHARE), np.nan, values)
