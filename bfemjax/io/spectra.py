"""FITS files that hold one spectrum each, put on a common grid as the rows of a table.

A file with a simple layout is read here, and any other by specutils if that knows it.
"""

import re
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from bfemjax.io.arrays import sides
from bfemjax.io.fits import (
    MULTISPEC,
    column_of,
    is_axis,
    is_multispec,
    respelled,
    scaled,
    wavelengths_of,
)
from bfemjax.io.sheets import FILE, Origin, Sheet, library, of_matrix
from bfemjax.io.sources import Source, open_source, reading
from bfemjax.numerics.arrays import Floats
from bfemjax.runtime.messages import listing, progress_bar

_KIND = "FITS spectra"
# The or_mask of SDSS and LAMOST flags a pixel that was bad in one exposure, and is still usable.
_MASKS = ("mask", "and_mask", "andmask", "dq", "qual", "quality")
_WEIGHTS = ("ivar", "invvar")
_NO_FLUX = re.compile(r"err|var|sig|unc|std|stat|noise|mask|flag|dq|qual|sky|model|cont|disp", re.I)
# These readers of specutils guess which array is which.
_GUESSERS = ("tabular-fits", "wcs1d-fits", "iraf")
# An image with no more rows than this may be one spectrum with its errors, its mask and its sky.
_PLANES = 4

# The spectra from which the grid is chosen.
_SAMPLED = 200
# A masked pixel makes a missing value wherever it would have more than this share of a value.
_SHARE = 0.01
# Pixels are missing where a step is this many times the steps on both sides of it.
_LEAP = 2.5
# A mask that takes more than this share of all the pixels has surely been misread.
_MOST_MASKED = 0.9


class Spectrum(NamedTuple):
    """Rising wavelengths, in "air" or "vacuum" if the file says, and flux with NaN where masked.

    `source` says which arrays these are, and `mask` what masked the flux.
    """

    wavelengths: Floats
    flux: Floats
    unit: str
    medium: str
    source: str
    mask: str


class _Array(NamedTuple):
    """An array that lies along wavelengths, under its name for --sheet."""

    name: str
    is_flux: bool
    read: Callable[[], Spectrum]


class Reader:
    """Reads the spectra of several files. specutils is asked once about each layout."""

    def __init__(self, wanted: str | None, several: bool) -> None:
        self._wanted = wanted
        self._several = several
        self._formats: dict[Any, str | None] = {}

    def __call__(self, source: Source) -> Spectrum | None:
        """Return a file's spectrum, or None if it is a table of samples. Refuse any doubt."""
        if source.kind != "fits":
            return None
        with source.open() as file, warnings.catch_warnings(action="ignore"):
            warnings.filterwarnings("error", ".*(truncated|Error validating header)")
            with reading(source, "a FITS file"):
                units = library("astropy.io.fits", _KIND).open(file, do_not_scale_image_data=True)
            if is_multispec(units[0].header):
                return _of_multispec(source, units[0])
            with reading(source, "a FITS file"):
                arrays = list(_arrays(units, self._several))
            # specutils takes seconds to load and is slow on each file, so it gets only the others.
            is_plain = self._wanted is not None or sum(array.is_flux for array in arrays) == 1
            if not is_plain and (known := self._by_specutils(source, units)):
                return known
            chosen = self._choose(arrays, source)
            with reading(source, "a FITS file"):
                return None if chosen is None else chosen.read()

    def _choose(self, arrays: list[_Array], source: Source) -> _Array | None:
        fluxes = [array for array in arrays if array.is_flux]
        if self._wanted is not None:
            named = [array for array in arrays if array.name.lower() == self._wanted.lower()]
            # An extension's name picks among spectra. With only one, it asks for the bare table.
            inside = [array for array in fluxes if array.name.startswith(f"{self._wanted}/")]
            return next(iter(named or inside * (len(inside) == 1 < len(fluxes))), None)
        if len(fluxes) == 1 or not (fluxes or (arrays and self._several)):
            return next(iter(fluxes), None)
        names = [array.name for array in fluxes or arrays]
        whole = "" if fluxes else " If each row is a sample, name only the extension."
        raise ValueError(
            f"{source} holds {listing(names, 20)}, and does not say which one is its spectrum. "
            f"Pick it with --sheet, as in --sheet {names[0]}.{whole}"
        )

    def _by_specutils(self, source: Source, units: Any) -> Spectrum | None:
        header = units[0].header
        if not any(key in header for key in ("TELESCOP", "INSTRUME", "OBSERVAT", "SURVEY")):
            return None
        kind = library("specutils", _KIND).Spectrum
        layout = header.get("TELESCOP"), header.get("INSTRUME"), *(unit.name for unit in units[:3])
        if layout not in self._formats:
            identify = library("astropy.io.registry", _KIND).identify_format
            with source.open() as file:
                found = identify("read", kind, str(source.path), file, [file], {})
            self._formats[layout] = next((own for own in found if own not in _GUESSERS), None)
        # What specutils cannot read as one spectrum is refused, or is a table of samples.
        with suppress(Exception), source.open() as file:
            if name := self._formats[layout]:
                return _of_specutils(kind.read(file, format=name), name)
        return None


def _of_multispec(source: Source, image: Any) -> Spectrum:
    """Read a spectrum whose wavelengths are in IRAF's WAT cards."""
    if len(sides(image)) > 1:
        raise ValueError(f"{source} {MULTISPEC}")
    with reading(source, "an IRAF multispec file"), source.open() as file:
        return _of_specutils(library("specutils", _KIND).Spectrum.read(file, format="iraf"), "iraf")


def _of_specutils(found: Any, name: str) -> Spectrum:
    flux = found.flux.value.reshape(found.spectral_axis.shape)
    masks = {} if found.mask is None else {"the mask that it reads": found.mask.ravel() != 0}
    if getattr(found.uncertainty, "uncertainty_type", "") == "ivar":
        masks["an inverse variance of 0"] = ~(found.uncertainty.array.ravel() > 0)
    axis = found.spectral_axis
    source = f"what specutils reads in the layout {name}"
    return _spectrum(axis.value, flux, str(axis.unit), "", source, masks)


def _arrays(units: Any, several: bool) -> Iterator[_Array]:
    """Yield every array that could be a spectrum's flux."""
    names = [unit.name for unit in units]
    named = {
        name if name and names.count(name) == 1 else str(index): unit
        for index, (name, unit) in enumerate(zip(names, units, strict=True))
    }
    images = {name: unit for name, unit in named.items() if unit.is_image and unit.shape}
    lines = {name: unit for name, unit in images.items() if len(sides(unit)) == 1}
    if lines and next(iter(images)) in lines:
        yield from _of_images(lines, units)
    elif images and several:
        yield from _of_planes(*next(iter(images.items())), units)
    for name, unit in named.items():
        if not unit.is_image and unit.header["NAXIS2"]:
            yield from _of_table(name, unit, units)
        if name == "COADD":
            # What follows in SDSS's files are the exposures that this is the sum of.
            return


def _of_table(extension: str, unit: Any, units: Any) -> Iterator[_Array]:
    """Yield the columns of a table with a row for each pixel, or with one row of vectors."""
    keys = [unit.header.get(f"TTYPE{j + 1}", "") for j in range(unit.header["TFIELDS"])]
    named = [key for key in keys if is_axis(key) and not _NO_FLUX.search(key)]
    axes = named or [key for j, key in enumerate(keys, 1) if _is_spectral(unit.header, j)]
    if not axes:
        return
    axis = min(axes, key=lambda key: "air" in key.lower())
    # Hubble's files have a row for each segment or order of one spectrum.
    flatten = np.ravel if units[0].header.get("TELESCOP") == "HST" else np.squeeze
    table = {column.name: flatten(column_of(unit, column)) for column in unit.columns}
    places = 10.0 ** table[axis].astype(float) if axis.lower() == "loglam" else table[axis]
    medium = next((word for word in ("air", "vacuum") if word[:3] in axis.lower()), "")
    others = [key for key in table if key != axis and not is_axis(key)]
    others = [key for key in others if table[key].shape == places.shape]
    fluxes = [key for key in others if key.lower() == "flux"]
    fluxes = fluxes or [
        k for k in others if k.lower().startswith("flux") and not _NO_FLUX.search(k)
    ]

    def read(key: str) -> Spectrum:
        source = f"{extension}/{key}, along {axis}"
        masks = _masks(table, table[key], units, unit.header)
        return _spectrum(places, table[key], unit.columns[axis].unit or "", medium, source, masks)

    # Two of these three signs tell a spectrum from a table of samples.
    if places.ndim == 1 and bool(named) + bool(fluxes) + _is_monotonic(places) >= 2:
        yield from (_Array(f"{extension}/{k}", k in fluxes, partial(read, k)) for k in others)


def _is_spectral(header: Any, number: int) -> bool:
    """Tell whether a column's unit is one of wavelength, frequency, energy or wavenumber."""
    units = library("astropy.units", _KIND)
    unit = units.Unit(respelled(header.get(f"TUNIT{number}", "")), parse_strict="silent")
    return bool(unit.is_equivalent("m", units.spectral()))


def _of_images(lines: dict[str, Any], units: Any) -> Iterator[_Array]:
    """Yield the images of one axis. An image or the header gives their wavelengths."""
    axis = next(filter(is_axis, lines), None)
    others = [name for name in lines if not is_axis(name)]
    fluxes = [name for name in others if name.lower() in ("flux", "sci", "data")]
    fluxes = fluxes or [name for name in others if not _NO_FLUX.search(name)]

    def read(name: str) -> Spectrum:
        values = {key: scaled(unit) for key, unit in lines.items()}
        if axis:
            along = values[axis], lines[axis].header.get("BUNIT", ""), ""
        else:
            along = wavelengths_of(lines[name], units)
        source = f"{name}, along {axis or 'the wavelengths in its header'}"
        masks = _masks(values, values[name], units, lines[name].header)
        return _spectrum(along[0], values[name], *along[1:], source, masks)

    for name in others:
        if axis or "CRVAL1" in lines[name].header:
            yield _Array(name, name in fluxes, partial(read, name))


def _of_planes(name: str, unit: Any, units: Any) -> Iterator[_Array]:
    """Yield the rows of an image that seem to be one spectrum's flux, errors and so on."""
    if len(sides(unit)) != 2:
        return
    keys = ("ROW", "BANDID", "ARRAY")
    is_described = any(f"{key}1" in unit.header for key in keys)
    if not is_described and sides(unit)[0] > _PLANES:
        return
    planes = scaled(unit)
    rising = [plane for plane in planes if _is_monotonic(plane)]
    along = (rising[0], "", "") if rising else wavelengths_of(unit, units)
    for number, plane in enumerate(planes, 1):
        read = partial(_spectrum, along[0], plane, *along[1:], f"row {number} of {name}", {})
        yield _Array(f"{name}/{number}", False, read)


def _is_monotonic(places: Any) -> bool:
    return places.dtype.kind in "iuf" and abs(np.sign(np.diff(places)).sum()) == len(places) - 1


def _masks(arrays: dict[str, Any], flux: Any, units: Any, header: Any) -> dict[str, Any]:
    """Return the pixels that each array beside the flux marks as bad, by a few words for it."""
    found = {}
    serious = header.get("SDQFLAGS", units[0].header.get("SDQFLAGS"))
    for name, array in arrays.items():
        if array.shape != flux.shape:
            continue
        if name == "DQ" and units[0].header.get("TELESCOP") == "JWST":
            found["the bit DO_NOT_USE of DQ"] = array % 2 == 1
        elif name == "DQ" and serious is not None:
            found["the bits of DQ that SDQFLAGS calls serious"] = array.astype(int) & serious != 0
        elif name.lower() in _MASKS:
            found[f"{name} not 0"] = array != 0
        elif name.lower() in _WEIGHTS:
            found[f"{name} of 0"] = ~(array > 0)
    return found


def _spectrum(places: Any, flux: Any, unit: str, medium: str, source: str, masks: Any) -> Spectrum:
    if places is None:
        raise ValueError("its header gives no wavelengths")
    flux = np.ma.filled(np.ma.masked_invalid(flux.astype(float)), np.nan)
    for bad in masks.values():
        flux[bad] = np.nan
    wavelengths, order = np.unique(np.asarray(places, float), return_index=True)
    # Arrays are padded with wavelengths of zero.
    real = np.isfinite(wavelengths) & (wavelengths != 0)
    mask = ", or ".join(masks) or "NaN alone"
    return Spectrum(wavelengths[real], flux[order][real], respelled(unit), medium, source, mask)


def read_spectra(
    files: Mapping[str, Path], reader: Reader, wanted: tuple[str, ...] | None
) -> Sheet:
    """Read a row from each file: on a grid that suits most, or on the one that a model `wanted`."""
    paths = list(files.values())
    first = _read(reader, paths[0], None)
    sampled = {path: _read(reader, path, first) for path in paths[:: len(paths) // _SAMPLED + 1]}
    if (masked := np.mean([np.isnan(own.flux).mean() for own in sampled.values()])) > _MOST_MASKED:
        raise ValueError(
            f"{'Every' if masked == 1 else 'Nearly every'} pixel of these spectra is masked, by "
            f"{first.mask}. A mask must be 0 where a pixel is good. Invert it, or rename it."
        )
    wanted = wanted or tuple(f"{place:.8g}" for place in _common_grid(list(sampled.values())))
    try:
        grid = np.array(wanted, float)
    except ValueError:
        raise ValueError(
            "These are spectra, but the model's columns are not wavelengths."
        ) from None
    matrix: Any = np.zeros((len(paths), len(grid)), np.float32)
    layouts: dict[str, None] = {}
    with progress_bar(None, "Reading") as bar:
        bar.total = len(paths)
        for row, path in enumerate(paths):
            spectrum = sampled.get(path) or _read(reader, path, first)
            layouts[f"The flux is {spectrum.source}. It is masked by {spectrum.mask}."] = None
            flux = _resampled(spectrum, grid)
            if not _fits_float32(flux):
                matrix = matrix.astype(float, copy=False)
            matrix[row] = flux
            bar.update()
    sheet = of_matrix(matrix, list(wanted), {FILE: list(files)}, "The spectra")
    sheet.origins = [Origin(path, name, "spectrum", 1) for name, path in files.items()]
    sheet.blank = np.all(np.isnan(matrix), axis=1)
    sheet.notes += [
        *layouts,
        f"Put {len(paths):,} spectra on {len(grid):,} wavelengths, from {wanted[0]} to "
        f"{wanted[-1]}. Masked pixels, and those that a spectrum does not reach, are missing.",
    ]
    return sheet


def _fits_float32(flux: Floats) -> bool:
    """Tell whether float32, which takes half the memory, keeps the digits of these values."""
    limits = np.finfo(np.float32)
    largest = np.abs(np.nan_to_num(flux)).max()
    return bool(largest == 0 or float(limits.tiny / limits.eps) < largest < float(limits.max))


def _read(reader: Reader, path: Path, first: Spectrum | None) -> Spectrum:
    """Read a spectrum, in the first one's unit and medium where both files name theirs."""
    own = reader(open_source(path))
    if own is None or len(own.flux) < 2:
        raise ValueError(f"{path} does not hold one spectrum with wavelengths, as the others do.")
    first = first or own
    units = library("astropy.units", "FITS files")
    places = own.wavelengths
    unit = first.unit or own.unit
    try:
        if own.unit and own.unit != unit:
            places = units.Unit(own.unit).to(unit, places, units.spectral())
        if own.medium and first.medium and own.medium != first.medium:
            media = library("specutils.utils.wcs_utils", "FITS spectra")
            convert = media.air_to_vac if own.medium == "air" else media.vac_to_air
            places = convert(places * units.Unit(unit)).to_value(unit)
    except ValueError:
        raise ValueError(
            f"{path} has wavelengths in {own.unit} {own.medium}, and not in {unit} {first.medium}."
        ) from None
    # Frequencies fall as wavelengths rise.
    order = np.argsort(places)
    return own._replace(wavelengths=places[order], flux=own.flux[order])


def _common_grid(spectra: list[Spectrum]) -> Floats:
    """Return wavelengths that half of the spectra reach: those of one, or else an even grid."""
    starts, ends = np.array([own.wavelengths[[0, -1]] for own in spectra]).T
    low = np.quantile(starts, 0.5, method="lower")
    high = np.quantile(ends, 0.5, method="higher")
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
    """Interpolate linearly, with NaN beside masked pixels, at missing ones and past the ends."""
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
