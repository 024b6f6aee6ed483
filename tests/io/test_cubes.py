import h5py
import numpy as np
import pandas as pd
import pytest
import tifffile
from astropy.io import fits
from astropy.wcs import WCS
from numpy.testing import assert_allclose, assert_array_equal
from scipy import io

from bfemjax.cli import main
from tests.support import ari, blobs, shared

Y, LABELS = blobs(gap=9)
CUBE, WAVES = Y.reshape(10, 12, 6).astype(np.float32), 4000 + 2.5 * np.arange(6)
BANDS_FIRST = np.moveaxis(CUBE, 2, 0)
SKY = {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CRVAL1": 150.0, "CRVAL2": 2.0, "CDELT1": -1e-4}
SPECTRUM = {"CTYPE3": "AWAV", "CUNIT3": "Angstrom", "CRVAL3": 4000, "CDELT3": 2.5, "CRPIX3": 1}
PLACE = [(33550, "d", 3, (30.0, 30.0, 0.0), True), (33922, "d", 6, (0, 0, 0, 5e5, 4e6, 0), True)]


def envi(interleave, cube=CUBE, more=""):
    def write(path):
        order = {"bsq": (2, 0, 1), "bil": (0, 2, 1), "bip": (0, 1, 2)}[interleave]
        path.with_suffix(".img").write_bytes(
            b"skip" + cube.transpose(order).astype(">f4").tobytes()
        )
        path.with_suffix(".hdr").write_text(
            "ENVI\nsamples = 12\nlines = 10\nbands = 6\nheader offset = 4\ndata type = 4\n"
            f"interleave = {interleave}\nbyte order = 1\n"
            f"wavelength = {{{', '.join(map(str, WAVES))}}}\n{more}"
        )

    return write


def fits_cube(path):
    data = fits.ImageHDU(BANDS_FIRST[None], fits.Header(SKY | SPECTRUM), "DATA")
    white, variance = (
        fits.ImageHDU(CUBE[..., 0], name="WHITE"),
        fits.ImageHDU(BANDS_FIRST, name="STAT"),
    )
    fits.HDUList([fits.PrimaryHDU(), white, data, variance]).writeto(path)


def fits_turned(path):
    fits.writeto(path, CUBE, fits.Header({key[:-1] + "1": v for key, v in SPECTRUM.items()}))


def hdf5(path):
    with h5py.File(path, "w") as file:
        file["scene"], file["wavelength"] = np.moveaxis(CUBE, 2, 1), WAVES
        file["scene"].dims[1].label = "wavelength"


FILES = {
    "bsq.img": (envi("bsq"), True, "the header says so"),
    "bil.hdr": (envi("bil"), True, "axis 1 of 10 × 6 × 12"),
    "bip.img": (envi("bip"), True, "axis 2"),
    "cube.fits": (fits_cube, True, "CTYPE3 is AWAV"),
    "turned.fits": (fits_turned, True, "CTYPE1 is AWAV"),
    "cube.h5": (hdf5, True, "it is named 'wavelength'"),
    "cube.npy": (lambda path: np.save(path, CUBE), False, "does not say"),
    "cube.npz": (lambda path: np.savez(path, cube=BANDS_FIRST, wl=WAVES), True, "as long as 'wl'"),
    "cube.mat": (
        lambda path: io.savemat(path, {"scene": BANDS_FIRST, "data": LABELS.reshape(10, 12)}),
        False,
        "'data' has the other two",
    ),
    "pages.tif": (lambda path: tifffile.imwrite(path, BANDS_FIRST, imagej=True), False, "CYX"),
    "samples.tif": (
        lambda path: tifffile.imwrite(path, CUBE, planarconfig="contig", compression="zlib"),
        False,
        "YXS",
    ),
}


@pytest.mark.parametrize("name", FILES)
def test_a_cube_is_its_pixels_and_the_axis_that_was_taken_is_named(read, name):
    write, has_wavelengths, reason = FILES[name]
    dataset = read(write, name=name)
    assert_array_equal(dataset.values[:], CUBE.reshape(120, 6))
    assert list(dataset.grid.positions.values()) == list(WAVES if has_wavelengths else range(1, 7))
    assert reason in " ".join(dataset.notes)
    assert (dataset.carried["row"][25], dataset.carried["column"][25]) == ("2", "1")


def test_the_flag_says_which_axis_is_spectral(read):
    dataset = read(lambda path: np.save(path, BANDS_FIRST), "--spectral-axis", "0", name="c.npy")
    assert_array_equal(dataset.values[:], CUBE.reshape(120, 6))
    with pytest.raises(ValueError, match="not a cube"):
        read("a,b\n1.5,2\n3,4.5", "--spectral-axis", "0")


def test_a_scaled_fits_cube_has_missing_values_for_its_blanks(read):
    def write(path):
        unit = fits.PrimaryHDU(stored)
        unit.header.update(BSCALE=0.01, BZERO=5.0, BLANK=-32768)
        unit.writeto(path)

    stored = np.round(100 * BANDS_FIRST).astype(np.int16)
    stored[:, 0, 0] = stored[2, 0, 1] = -32768
    dataset = read(write, name="cube.fits")
    expected = np.where(stored == -32768, np.nan, stored / 100 + 5).reshape(6, -1).T[1:]
    assert_allclose(dataset.values[:], expected, atol=1e-5)
    assert (dataset.has_missing, dataset.complete.sum()) == (True, 119)


def labelled(path, folder, *flags):
    assert main(["fit", str(path), "-k", "3", "--out", str(folder), *flags]) == 0
    with tifffile.TiffFile(folder / "labels.tif") as file:
        return file.asarray(), {code: tag.value for code, tag in file.pages[0].tags.items()}


def test_fit_and_predict_write_the_map_in_its_place_without_the_empty_pixels(tmp_path):
    cube = CUBE.copy()
    cube[0, 0], cube[0, 1], cube[0, 2], cube[5, 5, 3] = -9999, 0, np.nan, -9999
    more = (
        "data ignore value = -9999\nbbl = {1, 1, 1, 1, 1, 0}\n"
        "map info = {UTM, 1, 1, 500000, 4000000, 30, 30, 13, North, WGS-84}"
    )
    envi("bil", cube, more)(path := tmp_path / "scene.hdr")
    image, tags = labelled(path, tmp_path / "fit")
    assert (image.shape, image[0, :3].tolist(), tags[42113]) == ((10, 12), [-1] * 3, "-1")
    assert ari(LABELS[3:], image.ravel()[3:]) == 1
    assert (tags[33550], tags[33922]) == (PLACE[0][3], PLACE[1][3])
    assert 32613 in tags[34735]
    table = pd.read_csv(tmp_path / "fit" / "labels.csv")
    assert_array_equal(image[table.row, table.column], table.cluster.fillna(-1))
    assert len(pd.read_csv(tmp_path / "fit" / "loadings.csv")) == 5

    model, new = tmp_path / "fit" / "model.npz", tmp_path / "new"
    assert main(["predict", str(model), str(path), "--out", str(new)]) == 0
    assert_array_equal(tifffile.imread(new / "labels.tif"), image)
    for name in ("labels.csv", "projection.csv"):
        (new / name).unlink()
    assert main(["predict", str(model), str(path), "--out", str(new)]) == 1


def test_the_place_of_a_geotiff_and_of_a_fits_cube_is_kept(tmp_path):
    tifffile.imwrite(tmp_path / "in.tif", CUBE, planarconfig="contig", extratags=PLACE)
    assert labelled(tmp_path / "in.tif", tmp_path / "a", "--no-assess")[1][33922] == PLACE[1][3]
    fits_cube(tmp_path / "in.fits")
    cards = labelled(tmp_path / "in.fits", tmp_path / "b", "--no-assess")[1][270]
    assert WCS(fits.Header.fromstring(cards)).wcs.crval.tolist() == [150, 2]


def test_a_short_envi_file_and_a_header_without_data_are_refused(read, tmp_path):
    envi("bsq")(header := tmp_path / "scene.hdr")
    header.with_suffix(".img").write_bytes(b"\0" * 100)
    with pytest.raises(ValueError, match="shorter than its header says"):
        read(None, name=header)
    header.with_suffix(".img").unlink()
    with pytest.raises(ValueError, match="its data, such as scene.dat, is absent"):
        read(None, name=header)


def test_a_real_envi_cube_is_read_in_place(read):
    dataset = read(None, name=shared("formats/envi/CA small UF.hdr"))
    assert (dataset.values.shape, dataset.grid.shape) == ((208, 427), (13, 16))
    assert (dataset.names[0], type(dataset.values)) == ("717.42", np.memmap)
