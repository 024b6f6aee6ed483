"""Keywords that change what a file's numbers mean, in files that GDAL and astropy wrote or read."""

import gzip

import h5py
import numpy as np
import pytest
import rasterio
import tifffile
from astropy.io import fits
from astropy.wcs import WCS
from numpy.testing import assert_allclose, assert_array_equal
from scipy import io

from bfemjax.io.outputs import _write_map
from tests.support import shared

pytestmark = pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")

CUBE = np.arange(1, 61).reshape(4, 5, 3)
PIXELS = CUBE.reshape(20, 3)
LOWEST = np.finfo(np.float32).min


def envi(more, data=None, kind=2):
    def write(path):
        path.write_text(
            f"ENVI\nsamples = 5\nlines = 4\nbands = 3\ndata type = {kind}\ninterleave = bip\n"
            f"byte order = 0\n{more}\n"
        )
        path.with_suffix(".dat").write_bytes(data or CUBE.astype("<i2").tobytes())

    return write


def geotiff(cube, change=lambda file: None, **options):
    def write(path):
        shape = {"width": 5, "height": 4, "count": cube.shape[2], "dtype": cube.dtype}
        with rasterio.open(path, "w", "GTiff", **shape, **options) as file:
            file.write(cube.transpose(2, 0, 1))
            change(file)

    return write


FRAMED = b"".join(b"head" + line.astype("<i2").tobytes() + b"to" for line in CUBE)


@pytest.mark.parametrize(
    ("more", "data", "factor"),
    [
        ("major frame offsets = {4, 2}", FRAMED, 1),
        ("file compression = 1", gzip.compress(CUBE.astype("<i2").tobytes()), 1),
        ("reflectance scale factor = 10000", None, 1e-4),
    ],
    ids=["frames", "gzip", "reflectance"],
)
def test_an_envi_headers_keywords_are_applied(read, more, data, factor):
    assert_allclose(read(envi(more, data), name="a.hdr").values[:], factor * PIXELS, rtol=1e-6)


def test_minor_frame_offsets_are_refused(read):
    with pytest.raises(ValueError, match="minor frame offsets"):
        read(envi("minor frame offsets = {2, 0}"), name="a.hdr")


@pytest.mark.parametrize(
    "info",
    [
        "UTM, 1, 1, 500000, 4000000, 30, 30, 13, North, WGS-84, rotation=180",
        "UTM, 1, 1, 500000, 4000000, 30, 10, 13, North, WGS-84, rotation=20",
        "UTM, 1, 1, 500000, 4000000, 30, 30, 13, North, WGS-84, units=Feet",
        "UTM, 1, 1, 500000, 4000000, 30, 30, 13, North, North America 1983",
        "Geographic Lat/Lon, 1, 1, 36000, 72000, 1, 1, WGS-84, units=Seconds",
    ],
)
def test_the_map_lies_on_the_cube_in_gdal(read, info, tmp_path):
    grid = read(envi(f"map info = {{{info}}}"), name="a.hdr").grid
    _write_map(tmp_path / "map.tif", np.zeros(grid.shape, np.int16), grid.tags)
    with rasterio.open(tmp_path / "a.dat") as cube, rasterio.open(tmp_path / "map.tif") as labels:
        assert_allclose(labels.transform, cube.transform)
        assert labels.crs.to_proj4() == cube.crs.to_proj4() != ""


FLOATS = np.where(CUBE <= 3, LOWEST, CUBE).astype("<f4")
SHOWN = np.where(CUBE[..., 0] == 1, 0, 255).astype("u1")
HIDING = {
    "rounded.hdr": envi("data ignore value = -3.40282e+38", FLOATS.tobytes(), 4),
    "rounded.tif": geotiff(FLOATS, nodata=-3.40282e38),
    "alpha.tif": geotiff(np.dstack([CUBE, SHOWN]).astype("u1"), photometric="RGB", alpha="YES"),
    "masked.tif": geotiff(CUBE.astype("i2"), lambda file: file.write_mask(SHOWN)),
}


@pytest.mark.parametrize("name", HIDING)
def test_a_hidden_pixel_gets_no_cluster(read, name):
    dataset = read(HIDING[name], name=name)
    assert not dataset.complete[0]
    assert_array_equal(dataset.values[:], PIXELS[1:])


def test_a_scale_that_only_some_bands_have_is_applied(read):
    write = geotiff(CUBE.astype("i2"), lambda file: setattr(file, "scales", (1e-4, 1e-4, 1)))
    assert_allclose(read(write, name="a.tif").values[:][0], [1e-4, 2e-4, 3], rtol=1e-6)


def test_an_item_that_is_only_named_scale_or_offset_is_ignored(read):
    write = geotiff(CUBE.astype("i2"), lambda file: file.update_tags(1, scale="1:500", offset="7"))
    assert_array_equal(read(write, name="a.tif").values[:], PIXELS)


def test_a_scale_beside_the_file_is_refused(read, tmp_path):
    (tmp_path / "a.tif.aux.xml").write_text("<PAMDataset><Scale>2</Scale></PAMDataset>")
    with pytest.raises(ValueError, match="sets Scale"):
        read(lambda path: tifffile.imwrite(path, CUBE.astype("u1")), name="a.tif")


def spectra(array, **cards):
    return lambda path: fits.writeto(path, array.astype("f4"), fits.Header(cards))


SKY = {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CRVAL1": 10.0, "CRVAL2": 20.0}
SKY |= {"CRPIX1": 2.0, "CRPIX2": 3.0}
SIP = {"CTYPE1": "RA---TAN-SIP", "CTYPE2": "DEC--TAN-SIP", "A_ORDER": 2, "B_ORDER": 2, "A_2_0": 0.1}
AXIS = {"CTYPE3": "WAVE", "CRVAL3": 5000.0, "CDELT3": 2.0, "CRPIX3": 1.0}


@pytest.mark.parametrize(
    "cards",
    [{"CUNIT3": "Angstroms"}, {"CUNIT3": "MICRONS"}, {"CTYPE3": "VRAD", "CUNIT3": "KM/S"}, SIP],
    ids=["angstroms", "microns", "km/s", "distortion"],
)
def test_an_odd_axis_keeps_its_own_numbers_and_the_place_on_the_sky(read, cards):
    dataset = read(spectra(CUBE.transpose(2, 0, 1), **SKY | AXIS | cards), name="a.fits")
    assert dataset.names == ["5000", "5002", "5004"]
    world = WCS(fits.Header.fromstring(dataset.grid.tags[0][3].decode()))
    assert (world.wcs.crval.tolist(), world.sip is not None) == ([10, 20], cards is SIP)


def test_wavelengths_in_rows_are_turned_and_logarithms_are_undone(read):
    cards = {"DISPAXIS": 2, "CRVAL2": 3.0, "CDELT2": 1.0, "CRPIX2": 1.0, "DC-FLAG": 1}
    dataset = read(spectra(PIXELS.T, **cards), name="a.fits")
    assert dataset.names == ["1000", "10000", "100000"]
    assert_array_equal(dataset.values, PIXELS)


def test_a_value_outside_the_valid_range_is_missing_whatever_the_variables_name(read):
    def write(path):
        with h5py.File(path, "w") as file:
            file["x"] = PIXELS
            file["x"].attrs.update(valid_range=[2, 99], scale_factor=0.5, NAME="spectra")

    values = read(write, "--missing", "model", name="a.nc").values
    assert_array_equal(values, np.where(PIXELS < 2, np.nan, PIXELS / 2))


def test_a_matrix_takes_only_its_own_barcodes(read, tmp_path):
    (tmp_path / "s1_barcodes.tsv").write_text("a\nb\nc\n")
    dataset = read(lambda path: io.mmwrite(path, PIXELS**2), name="s10_matrix.mtx")
    assert (dataset.values.shape, dataset.carried) == ((20, 3), {})


def test_the_shared_files_are_read_right(read):
    def opened(name):
        return read(None, name=shared(f"inputs/instruments/{name}"))

    assert opened("scene.tif.hdr").values[:][0].tolist() == [1, 2, 3]
    assert opened("lib.hdr").names == ["400", "600"]
    assert opened("manga.fits").grid.title == "Wavelength (Angstrom)"
    assert opened("native.rds").values.ndim == 2
