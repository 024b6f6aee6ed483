"""Reading FITS files: a table, perhaps with a column of spectra; an image; or a cube."""

import re
import warnings
from contextlib import suppress
from functools import cache
from typing import Any

import numpy as np

from bfemjax.io.arrays import sides
from bfemjax.io.cubes import DESCRIPTION, Cube, of_cube
from bfemjax.io.sheets import Sheet, Tag, as_text, library, of_matrix, pick
from bfemjax.io.sources import ReadOptions, Source, reading

# A table's columns by name, each with one axis or two.
Catalogue = dict[str, Any]

_WAVELENGTHS = re.compile(r"wave.*|wl|lambda|loglam", re.IGNORECASE)
_SPECTRAL_TYPES = re.compile(r"WAV|AWAV|FREQ|ENER|VRAD|VOPT|ZOPT|VELO|FELO|BETA|LAMBDA")
_UNITS = {"angstrom": "Angstrom", "ang": "Angstrom", "hz": "Hz", "mhz": "MHz", "ghz": "GHz"}
MULTISPEC = (
    "is in IRAF's multispec format, in which each order or aperture has its own wavelengths. Put "
    "them on one grid first, or write each spectrum to a file of its own."
)


def read_fits(source: Source, options: ReadOptions) -> Sheet:
    """Read one extension, or one vector column as EXTENSION/COLUMN."""
    fits = library("astropy.io.fits", "FITS files")
    notes = list[str]()
    images: dict[str, Any] = {}
    catalogues: dict[str, Catalogue] = {}
    positions: dict[str, int] = {}
    with reading(source, "a FITS file"), warnings.catch_warnings():
        warnings.filterwarnings("error", ".*(truncated|Error validating header)")
        # Scaling would read a cube into memory, so that is left for its blocks.
        file = source.path if source.content is None else source.open()
        units = fits.open(file, do_not_scale_image_data=True, lazy_load_hdus=False)
    with units:
        with reading(source, "a FITS file"):
            for index, unit in enumerate(units):
                name = (
                    unit.name if unit.name and unit.name not in images | catalogues else str(index)
                )
                positions[name] = index
                if unit.is_image and unit.shape:
                    images[name] = unit
                elif not unit.is_image and unit.data is not None and len(unit.data):
                    catalogues[name] = {own.name: column_of(unit, own) for own in unit.columns}
        name, column = _choose(images, catalogues, source, options.sheet, notes)
        if name in images:
            scalars = [_scalars(table) for table in catalogues.values()]
            sheet = of_image(name, images, scalars, units, source, options)
        elif column:
            sheet = _of_vectors(catalogues[name], column)
        else:
            sheet = _of_table(catalogues[name])
    sheet.notes[:0] = notes
    sheet.part = positions[name]
    return sheet


def column_of(unit: Any, column: Any) -> Any:
    """Return a column scaled, with its nulls masked, and its arrays as the rows of a matrix."""
    values = np.asarray(unit.data[column.name])
    stored = unit.data.view(np.ndarray)[column.name]
    if values.dtype == object:
        lengths = {len(row) for row in values}
        values = np.stack(list(values)) if len(lengths) == 1 and lengths != {0} else values
        stored = values
    if values.dtype.kind not in "iuf":
        return values
    values = values.astype(values.dtype.newbyteorder("="), copy=False)
    # A null is a stored value, before any scaling. A table of text may also leave a cell blank.
    if stored.dtype.kind == "S":
        nulls = np.isin(np.char.strip(stored), [b"", str(column.null).strip().encode()])
    else:
        nulls = np.zeros(1, bool) if column.null is None else stored == column.null
    values = np.ma.array(values, mask=nulls) if nulls.any() else values
    return values.reshape(len(values), -1) if values.size > len(values) else values.ravel()


def _choose(
    images: dict[str, Any],
    catalogues: dict[str, Catalogue],
    source: Source,
    wanted: str | None,
    notes: list[str],
) -> tuple[str, str]:
    """Return the extension to read, and its column of spectra or else nothing."""
    everything = {name: sides(unit) for name, unit in images.items()}
    shapes = {name: shape for name, shape in everything.items() if len(shape) in (2, 3)}
    places = {name: (name, "") for name in images | catalogues}
    for name, table in catalogues.items():
        vectors = {f"{name}/{key}": key for key in table if _is_vectors(table[key])}
        if wanted is None and not vectors and _is_one_spectrum(table):
            raise ValueError(
                f"{source} holds one spectrum, with a row for each wavelength, and not a table of "
                "samples. Name a folder of such files, or several. To cluster its wavelengths all "
                f"the same, pass --sheet {name}."
            )
        places |= {key: (name, column) for key, column in vectors.items()}
        own = {key: _shape(table[column]) for key, column in vectors.items()}
        spectra = {k: s for k, s in own.items() if s[1] > len(table) and not is_axis(vectors[k])}
        whole = {name: (len(next(iter(table.values()))), len(table))}
        everything |= own | whole
        if whole[name][0] > 1:
            shapes |= (spectra or whole) | {key: own[key] for key in own if key == wanted}
    if wanted in catalogues and wanted not in shapes:
        shapes = {key: s for key, s in shapes.items() if places[key][0] == wanted}
        wanted = None
    return places[pick(shapes, wanted, str(source), notes, everything)]


def _is_vectors(column: Any) -> bool:
    if column.dtype == object:
        return bool(np.asarray(column[0]).dtype.kind in "iuf")
    return bool(column.ndim == 2 and column.dtype.kind in "iuf")


def _shape(column: Any) -> tuple[int, ...]:
    return (len(column), max(map(len, column))) if column.dtype == object else column.shape


def _is_one_spectrum(table: Catalogue) -> bool:
    return any(map(is_axis, table)) and any(name.lower().startswith("flux") for name in table)


def _numbers(column: Any) -> Any:
    return np.ma.filled(column.astype(float), np.nan) if np.ma.is_masked(column) else column


def _scalars(table: Catalogue) -> Catalogue:
    return {
        name: np.char.strip(column) if column.dtype.kind == "U" else column
        for name, column in table.items()
        if column.ndim == 1 and column.dtype != object
    }


def _of_vectors(table: Catalogue, column: str) -> Sheet:
    matrix = _numbers(table[column])
    names = None
    if matrix.dtype == object:
        raise ValueError(f"The rows of {column!r} differ in length. Resample them to one grid.")
    for name, other in table.items():
        if is_axis(name) and other.shape == matrix.shape:
            if not np.allclose(other, other[0], rtol=1e-6, atol=0):
                raise ValueError(
                    f"The rows have different wavelengths in {name!r}. Resample them to one grid."
                )
            names = _numbers(other)[0]
    return of_matrix(matrix, names, _scalars(table), column)


def _of_table(table: Catalogue) -> Sheet:
    columns = {}
    scalars = _scalars(table)
    for name, column in table.items():
        if name in scalars:
            columns[name] = (
                _numbers(column) if column.dtype.kind in "iuf" else as_text(scalars[name])
            )
        elif column.dtype.kind in "iuf":
            columns |= {f"{name}_{j + 1}": part for j, part in enumerate(_numbers(column).T)}
        else:
            columns[name] = as_text([str(list(row)) for row in column.tolist()])
    sheet = Sheet(columns, True)
    sheet.spelling = lambda name: as_text(scalars[name]).to_pylist() if name in scalars else None
    return sheet


def is_axis(name: str) -> bool:
    """Tell whether an extension or a column is named as wavelengths are."""
    return bool(_WAVELENGTHS.fullmatch(name))


def is_multispec(header: Any) -> bool:
    """Tell whether an image's wavelengths are in IRAF's WAT cards, and not in the usual ones."""
    return str(header.get("CTYPE1", "")).upper().startswith("MULTISPE")


def of_image(
    name: str,
    images: dict[str, Any],
    catalogues: list[dict[str, Any]],
    units: Any,
    source: Source,
    options: ReadOptions,
) -> Sheet:
    """Return the sheet of one of a file's images, with what the others and its tables add."""
    header = images[name].header
    if is_multispec(header):
        raise ValueError(f"{source} {MULTISPEC}")
    notes = list[str]()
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
        wavelengths = scaled(listed[0])
        unit = listed[0].header.get("BUNIT", "")
    else:
        wavelengths = _wavelengths(header, units, numbers[axis], count, notes)
        unit = header.get(f"CUNIT{numbers[axis]}", "")
    if len(numbers) == 2:
        spectra = scaled(images[name]).T if axis == 0 else scaled(images[name])
        own = (table for table in catalogues if {*map(len, table.values())} == {len(spectra)})
        sheet = of_matrix(spectra, wavelengths, next(own, {}), name)
        sheet.transposed = axis == 0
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
    stored = np.squeeze(unit.data)
    header = unit.header
    gain = float(header.get("BSCALE", 1))
    offset = float(header.get("BZERO", 0))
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
    for number in range(1, header["NAXIS"] + 1):
        # IRAF names the unit among other attributes, on cards that are cut after 68 letters.
        attributes = "".join(f"{part:68}" for part in header[f"WAT{number}_*"].values())
        if found := re.search(r"\bunits=(\w+)", attributes):
            header[f"CUNIT{number}"] = header.get(f"CUNIT{number}") or found[1]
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
