"""Folders of spectra: read as their files say, or refused."""

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from numpy.testing import assert_allclose, assert_array_equal

from bfemjax.io.dataset import read_dataset
from bfemjax.io.sources import ReadOptions

WAVES = 4000.0 + 10 * np.arange(40)
FLUX = 5 + np.sin(np.arange(40.0))
LINEAR = {"CRVAL1": 4000.0, "CDELT1": 10.0, "CRPIX1": 1}


def table(name=None, units=None, **columns):
    unit = fits.table_to_hdu(Table({"wavelength": WAVES} | columns, units=units))
    unit.name = name or ""
    return unit


def image(values, name=None, **cards):
    return fits.ImageHDU(values, fits.Header(cards), name)


@pytest.fixture
def read(tmp_path):
    def read_folder(*files, header=None, **flags):
        """Each file is a list of extensions. A single one is written twice."""
        for number, units in enumerate(files if files[1:] else files * 2):
            whole = fits.HDUList([fits.PrimaryHDU(header=fits.Header(header or {})), *units])
            whole.writeto(tmp_path / f"{number}.fits", overwrite=True)
        return read_dataset([tmp_path], ReadOptions(**flags))

    return read_folder


def test_the_flux_is_taken_and_not_its_errors_and_the_run_says_so(read):
    dataset = read([table(flux_density=FLUX, flux_err=FLUX / 10, ivar=FLUX)])
    assert_allclose(dataset.values, [FLUX] * 2, rtol=1e-6)
    assert (
        "The flux is 1/flux_density, along wavelength. It is masked by ivar of 0." in dataset.notes
    )


@pytest.mark.parametrize(
    ("units", "held", "pick"),
    [
        ([table("BLUE", flux=FLUX + 1), table("RED", flux=FLUX)], "BLUE/flux, RED/flux", "RED"),
        ([table(flux_a=FLUX + 1, flux_b=FLUX)], "1/flux_a, 1/flux_b", "1/flux_b"),
        ([table(counts=FLUX, sky=FLUX + 1)], "1/counts, 1/sky", "1/counts"),
        ([image(FLUX + 1, "A", **LINEAR), image(FLUX, "B", **LINEAR)], "A, B", "B"),
        ([image(np.array([FLUX, 0 * FLUX, WAVES]), "S")], "S/1, S/2, S/3", "S/1"),
        ([image(np.tile(FLUX, (6, 1, 1)), "S", BANDID1="spectrum", **LINEAR)], "S/1, S/2", "S/1"),
    ],
    ids=["arms", "two fluxes", "no flux", "two images", "planes", "bands"],
)
def test_any_doubt_is_refused_with_what_the_file_holds_and_the_flag(read, units, held, pick):
    with pytest.raises(ValueError, match=f"0.fits holds {held}.*--sheet"):
        read(units)
    dataset = read(units, sheet=pick)
    assert_allclose(dataset.values, [FLUX] * 2, rtol=1e-6)
    assert_allclose(np.array(dataset.names, float), WAVES)


def test_images_with_a_spectrum_in_each_row_are_still_stacked(read):
    assert read([image(FLUX + np.arange(9)[:, None], **LINEAR)]).values.shape == (18, 40)


@pytest.mark.parametrize("bad", [0, 1])
def test_a_mask_that_marks_the_good_pixels_is_named(read, bad):
    with pytest.raises(ValueError, match="very pixel of these spectra is masked, by mask not 0"):
        read([table(flux=FLUX, mask=1 * (np.arange(40) >= bad))])


@pytest.mark.parametrize("padded", [False, True])
def test_wavelengths_that_a_file_lacks_are_missing(read, padded):
    kept = (np.arange(40) < 10) | (np.arange(40) >= 20)
    own = (
        {"wavelength": WAVES * kept, "flux": FLUX}
        if padded
        else {"wavelength": WAVES[kept], "flux": FLUX[kept]}
    )
    values = read([table(**own)], [table(flux=FLUX)], [table(flux=FLUX)]).values
    assert_allclose(values, [np.where(kept, FLUX, np.nan), FLUX, FLUX], rtol=1e-6)


def test_an_unsigned_mask_and_jwsts_flags_mask_only_the_bad_pixels(read):
    flags = np.zeros(40, "u2")
    flags[[3, 7]] = 1, 4
    values = read([image(FLUX, "SCI", **LINEAR), image(flags, "MASK")]).values
    assert_array_equal(np.flatnonzero(np.isnan(values[0])), [3, 7])
    columns = {"WAVELENGTH": WAVES / 1e4, "FLUX": FLUX, "FLUX_ERROR": FLUX, "DQ": flags}
    units = {"WAVELENGTH": "um", "FLUX": "Jy", "FLUX_ERROR": "Jy"}
    unit = fits.table_to_hdu(
        Table(columns, units=units, meta={"EXTNAME": "EXTRACT1D", "SRCTYPE": "POINT"})
    )
    dataset = read([unit], header={"TELESCOP": "JWST"})
    assert_array_equal(np.flatnonzero(np.isnan(dataset.values[0])), [3])


def test_logarithmic_axes_spelled_units_and_air_are_put_on_one_grid(read):
    from astropy import units
    from specutils.utils.wcs_utils import air_to_vac

    logged = image(FLUX, CTYPE1="LOG-LINEAR", CRVAL1=3.6, CDELT1=0.001, CRPIX1=1)
    assert_allclose(np.log10(np.array(read([logged]).names, float))[[0, -1]], [3.6, 3.639])
    spelled = table(flux=FLUX)
    spelled.columns["wavelength"].unit = "Angstroms"
    in_nm = table(wavelength=WAVES / 10, flux=FLUX, units={"wavelength": "nm"})
    assert_allclose(read([spelled], [in_nm]).values, [FLUX] * 2, rtol=1e-5)
    axis = LINEAR | {"CUNIT1": "Angstrom"}
    in_vacuum = image(WAVES - 4000, CTYPE1="WAVE", **axis)
    in_air = image(air_to_vac(WAVES * units.AA).value - 4000, CTYPE1="AWAV", **axis)
    values = read([in_vacuum], [in_air], [in_vacuum]).values
    assert_allclose(values[1, 1:], values[0, 1:], atol=1e-3)


def test_a_surveys_planes_are_read_by_specutils(tmp_path):
    cards = {"TELESCOP": "SDSS 2.5-M", "FIBERID": 7, "BUNIT": "1e-17 erg/(cm2 s Angstrom)"}
    cards |= {"CRVAL1": 3.6, "CD1_1": 0.001, "CRPIX1": 1, "DC-FLAG": 1}
    planes = np.array([FLUX, 0 * FLUX, 1 + 0 * FLUX, np.arange(40) == 3, FLUX])
    for name in ("a.fit", "b.fit"):
        fits.writeto(tmp_path / name, planes, fits.Header(cards))
    dataset = read_dataset([tmp_path], ReadOptions())
    assert_allclose(dataset.values[0], np.where(np.arange(40) == 3, np.nan, FLUX), rtol=1e-5)
    assert "specutils reads in the layout SDSS-I/II spSpec" in dataset.notes[0]


def test_a_coadded_spectrum_is_taken_without_its_exposures(read):
    dataset = read([table("COADD", flux=FLUX), table("B1-001", flux=FLUX + 1)])
    assert_allclose(dataset.values, [FLUX] * 2, rtol=1e-6)


def write_spectra(folder, *axes, flux=FLUX):
    from astropy import units
    from specutils import Spectrum

    for number, axis in enumerate(axes):
        spectrum = Spectrum(flux=flux * units.Jy, spectral_axis=axis)
        spectrum.write(folder / f"{number}.fits", format="tabular-fits")
    return read_dataset([folder], ReadOptions())


@pytest.mark.parametrize("unit", ["GHz", "keV", "1/cm", "nm"])
def test_what_specutils_writes_is_a_row_whatever_the_unit_of_its_axis(unit, tmp_path):
    from astropy import units

    axis = WAVES * units.Unit(unit)
    dataset = write_spectra(tmp_path, axis, axis, axis.to("um", units.spectral()))
    assert_allclose(dataset.values, [FLUX] * 3, rtol=1e-5)
    assert_allclose(np.array(dataset.names, float), WAVES)


@pytest.mark.parametrize("size", [1e40, 1e-44])
def test_a_flux_that_float32_cannot_hold_is_read(read, size):
    assert_allclose(read([table(flux=size * FLUX)]).values, [size * FLUX] * 2)


def test_catalogues_with_a_column_of_energies_are_still_stacked(read):
    catalogue = Table({"energy": FLUX, "flux": FLUX[::-1]}, units={"energy": "keV"})
    assert read([fits.table_to_hdu(catalogue)]).values.shape == (80, 2)


@pytest.mark.parametrize("n_segments", [1, 2])
def test_hubbles_pixels_are_masked_by_their_serious_flags(read, n_segments):
    flags = np.zeros(40, "i2")
    flags[[3, 7, 30]] = 8, 4, 12
    arrays = {"WAVELENGTH": WAVES, "FLUX": FLUX, "ERROR": FLUX, "DQ": flags}
    columns = {name: own.reshape(n_segments, -1)[::-1] for name, own in arrays.items()}
    unit = fits.table_to_hdu(Table(columns, meta={"EXTNAME": "SCI", "SDQFLAGS": 8346}))
    values = read([unit], header={"TELESCOP": "HST", "INSTRUME": "COS"}).values
    assert_allclose(values[0], np.where(flags >= 8, np.nan, FLUX), rtol=1e-6)


def test_lamosts_and_mask_counts_and_its_or_mask_does_not(read):
    masks = {"ANDMASK": 1.0 * (np.arange(40) == 3), "ORMASK": 1.0 * (np.arange(40) < 9)}
    values = read([table("COADD", FLUX=FLUX, **masks)]).values
    assert_array_equal(np.flatnonzero(np.isnan(values[0])), [3])


def test_irafs_unit_is_read_from_its_wat_card(read):
    cards = {"CRVAL1": 400.0, "CDELT1": 1.0, "WAT1_001": "wtype=linear units=nanometers"}
    in_angstroms = image(FLUX, CUNIT1="Angstrom", **LINEAR)
    assert_allclose(read([in_angstroms], [image(FLUX, **cards)]).values, [FLUX] * 2, rtol=1e-5)


def test_irafs_multispec_is_read_by_specutils_or_refused_by_name(tmp_path):
    cards = {"WCSDIM": 2, "CTYPE1": "MULTISPE", "CTYPE2": "MULTISPE", "CRVAL1": 1, "CD1_1": 1}
    cards["WAT1_001"] = "wtype=multispec label=Wavelength units=angstroms"
    text = 'wtype=multispec spec1 = "1 1 0 4000.000000000 10.00000000000 40 0. 1.00 2.00"'
    cards |= {"WAT2_001": text[:68], "WAT2_002": text[68:]}
    paths = [tmp_path / name for name in ("a.fits", "b.fits")]
    for path in paths:
        fits.writeto(path, FLUX, fits.Header(cards))
    assert_allclose(np.array(read_dataset(paths, ReadOptions()).names, float), WAVES)
    fits.writeto(paths[0], np.tile(FLUX, (9, 1)), fits.Header(cards), overwrite=True)
    for given in (paths, paths[:1]):
        with pytest.raises(ValueError, match="a.fits is in IRAF's multispec format"):
            read_dataset(given, ReadOptions())
