"""A FITS image or cube, with its wavelengths from astropy's world coordinates."""

import re
import warnings
from contextlib import suppress
from functools import cache
from typing import Any

import numpy as np

from bfemjax.basics.tiffs import DESCRIPTION, Tag
from bfemjax.tables.flags import ReadOptions
from bfemjax.tables.formats.arrays import sides
from bfemjax.tables.formats.cubes import Cube, of_cube
from bfemjax.tables.sheets import Sheet, library, of_matrix
from bfemjax.tables.sources import Source, reading

_WAVELENGTHS = re.compile(r"wave.*|wl|lambda|loglam", re.IGNORECASE)
_SPECTRAL_TYPES = re.compile(r"WAV|AWAV|FREQ|ENER|VRAD|VOPT|ZOPT|VELO|FELO|BETA|LAMBDA")
_UNITS = {"angstrom": "Angstrom", "ang": "Angstrom", "hz": "Hz", "mhz": "MHz", "ghz": "GHz"}


def is_axis(name: str) -> bool:
    """Tell whether an extension or a column is named as wavelengths are."""
    return bool(_WAVELENGTHS.fullmatch(name))


def of_image(
    name: str,
    images: dict[str, Any],
    catalogues: list[dict[str, Any]],
    units: Any,
    source: Source,
    options: ReadOptions,
) -> Sheet:
    """Return the sheet of one of a file's images, with what the others and its tables add."""
    header, notes = images[name].header, list[str]()
    # FITS numbers its axes from the last of NumPy's.
    numbers = [header["NAXIS"] - j for j, side in enumerate(images[name].shape) if side != 1]
    axis, reason = _spectral_axis(header, numbers)
    _respell_units(header)
    with reading(source, "a FITS file"):
        array = np.squeeze(images[name].data)
        count = array.shape[axis]
        listed = [u for key, u in images.items() if is_axis(key) and sides(u) == (count,)]
        maps = {k: scaled(u) for k, u in images.items() if len(sides(u)) == 2 < len(numbers)}
    if listed:
        wavelengths, unit = scaled(listed[0]), listed[0].header.get("BUNIT", "")
    else:
        wavelengths = _wavelengths(header, units, numbers[axis], count, notes)
        unit = header.get(f"CUNIT{numbers[axis]}", "")
    if len(numbers) == 2:
        spectra = scaled(images[name]).T if axis == 0 else scaled(images[name])
        own = (table for table in catalogues if {*map(len, table.values())} == {len(spectra)})
        sheet = of_matrix(spectra, wavelengths, next(own, {}), name)
        sheet.turned = axis == 0
    else:
        cube = Cube(
            array=array,
            axis=axis,
            reason=reason,
            wavelengths=wavelengths,
            unit=str(unit),
            gain=header.get("BSCALE", 1),
            offset=header.get("BZERO", 0),
            no_data=_blank(header),
            maps=maps,
            tags=_sky(header, units, np.delete(numbers, axis)[::-1].tolist(), notes),
        )
        sheet = of_cube(cube, options.spectral_axis)
    sheet.notes += notes
    return sheet


def wavelengths_of(unit: Any, units: Any) -> tuple[Any, str, str]:
    """Return the wavelengths along an image's first axis, their unit, and "air" or "vacuum"."""
    _respell_units(header := unit.header)
    medium = {"AWAV": "air", "WAVE": "vacuum"}.get(str(header.get("CTYPE1")).partition("-")[0], "")
    return _wavelengths(header, units, 1, header["NAXIS1"], []), header.get("CUNIT1", ""), medium


def _blank(header: Any) -> int | None:
    return header.get("BLANK") if header["BITPIX"] > 0 else None


def scaled(unit: Any) -> Any:
    """Return an image's values, which stay where they lie unless they are scaled or blanked."""
    stored, header = np.squeeze(unit.data), unit.header
    gain, offset = float(header.get("BSCALE", 1)), float(header.get("BZERO", 0))
    values = stored if (gain, offset) == (1, 0) else stored * gain + offset
    return values if _blank(header) is None else np.where(stored == _blank(header), np.nan, values)


def _spectral_axis(header: Any, numbers: list[int]) -> tuple[int, str]:
    for axis, number in enumerate(numbers):
        if _SPECTRAL_TYPES.match(kind := str(header.get(f"CTYPE{number}", "")).upper()):
            return axis, f"CTYPE{number} is {kind}"
    if (number := header.get("DISPAXIS")) in numbers:
        return numbers.index(number), f"DISPAXIS is {number}"
    usual = 0 if len(numbers) == 3 else 1
    return usual, f"the header does not say, and FITS usually has it as NAXIS{numbers[usual]}"


def _respell_units(header: Any) -> None:
    """Write each axis's unit as the standard has it, since one odd unit spoils all the axes."""
    for key in list(header["CUNIT?*"]):
        header[key] = respelled(str(header[key]).strip())


@cache
def respelled(given: str) -> str:
    """Return a unit as the standard spells it, if it can be made out."""
    singular = given.lower().removesuffix("s")
    for spelling in (_UNITS.get(singular, given), given.lower(), singular):
        with suppress(ValueError), warnings.catch_warnings(action="ignore"):
            return str(library("astropy.units", "FITS files").Unit(spelling).to_string("fits"))
    return given


def _world(header: Any, units: Any, numbers: list[int]) -> Any:
    """Return the world coordinates of some axes, or None if the header's are unusable."""
    with warnings.catch_warnings():
        # astropy warns of each old keyword that it puts right.
        warnings.simplefilter("ignore")
        try:
            return library("astropy.wcs", "FITS files").WCS(header, units, naxis=numbers)
        except (ValueError, KeyError, MemoryError):
            return None


def _wavelengths(header: Any, units: Any, number: int, count: int, notes: list[str]) -> Any:
    """Return the places along an axis, in the header's own unit."""
    steps = f"CDELT{number}", f"CD{number}_{number}", f"PC{number}_{number}", f"PS{number}_0"
    if f"CRVAL{number}" not in header or not any(header.get(key) for key in steps):
        return None
    # Files that leave this out mean the first pixel, though the standard says the one before.
    header.setdefault(f"CRPIX{number}", 1.0)
    # The sky's distortion has no bearing on this axis, and astropy would refuse it for one.
    header = header.copy()
    for key in ("A_ORDER", "B_ORDER", "AP_ORDER", "BP_ORDER"):
        header.remove(key, ignore_missing=True)
    # This, and DC-FLAG below, are IRAF's and SDSS's marks of an axis that holds logarithms.
    if is_logarithm := str(header.get(f"CTYPE{number}")).upper() in ("LOG-LINEAR", "LOG10"):
        header[f"CTYPE{number}"] = "LINEAR"
    if (world := _world(header, units, [number])) is None:
        notes.append("The header's wavelengths cannot be worked out, so the bands are numbered.")
        return None
    (places,) = world.wcs_pix2world(np.arange(count), 0)
    # astropy turns a spectral axis to SI units.
    unit = library("astropy.units", "FITS files").Unit
    given = unit(header.get(f"CUNIT{number}", ""), parse_strict="silent")
    if world.wcs.cunit[0].is_equivalent(given):
        places = world.wcs.cunit[0].to(given, places)
    if is_logarithm or (header.get("DC-FLAG") == 1 and "LOG" not in world.wcs.ctype[0]):
        places = 10**places
    return np.array([float(f"{place:.13g}") for place in places])


def _sky(header: Any, units: Any, numbers: list[int], notes: list[str]) -> tuple[Tag, ...]:
    """Return the image's place on the sky, as FITS cards in a TIFF's description."""
    world = _world(header, units, numbers)
    if world is None:
        notes.append("The header's place on the sky cannot be worked out, so the map has none.")
    if world is None or not world.has_celestial:
        return ()
    return ((DESCRIPTION, "s", 0, world.to_header_string(relax=world.sip is not None).encode()),)
