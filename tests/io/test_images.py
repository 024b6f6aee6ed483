import imagecodecs
import numpy as np
import pytest
import tifffile
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image

import bfemjax
from bfemjax.cli import main
from bfemjax.io.images import read_image
from tests.denoising.conftest import one_patch_size  # noqa: F401
from tests.denoising.test_denoise import CLEAN, noisy, psnr
from tests.support import shared

TRUTH = 1000 + CLEAN
LAYERS = noisy(np.stack([TRUTH] * 4)).round().astype(np.uint16)


def run(*arguments):
    return main([str(argument) for argument in arguments])


@pytest.fixture
def through(tmp_path):
    """Write a TIFF, denoise it, and return the result's pixels and its open file."""
    opened = []

    def through(pixels, **options):
        if callable(pixels):
            pixels(tmp_path / "in.tif")
        else:
            tifffile.imwrite(tmp_path / "in.tif", pixels, **options)
        assert run("denoise", tmp_path / "in.tif", tmp_path / "out.tif") == 0
        opened.append(tifffile.TiffFile(tmp_path / "out.tif"))
        return opened[0].asarray(), opened[0]

    yield through
    for file in opened:
        file.close()


def is_denoised(layers):
    return all(psnr(TRUTH, layer) > psnr(TRUTH, LAYERS[0]) + 6 for layer in layers)


def test_intensities_with_a_colour_table_keep_their_depth_and_table(through, capsys):
    table = np.outer([0, 1, 0], np.arange(2**16)).astype(np.uint16)
    pixels, file = through(LAYERS[0], photometric="palette", colormap=table)
    assert (pixels.dtype, is_denoised([pixels])) == (np.uint16, True)
    assert_array_equal(file.pages[0].colormap, table)
    assert float(capsys.readouterr().out.split("sigma = ")[1].split()[0]) == pytest.approx(
        20, rel=0.15
    )


def test_indexed_colours_are_denoised_as_colours(through):
    order, grey = np.random.default_rng(0).permutation(256), noisy(CLEAN).clip(0, 255).astype(int)
    table = np.tile(257 * np.argsort(order), (3, 1)).astype(np.uint16)
    pixels, _ = through(order[grey].astype(np.uint8), photometric="palette", colormap=table)
    assert psnr(CLEAN, pixels[..., 0]) > psnr(CLEAN, grey) + 4


def test_an_imagej_stack_keeps_its_axes_and_pixel_size(through):
    metadata = {"axes": "ZCYX", "spacing": 0.5, "unit": "um"}
    stack = LAYERS.reshape(2, 2, *CLEAN.shape)
    pixels, file = through(stack, imagej=True, resolution=(4, 8), metadata=metadata)
    assert (file.series[0].axes, is_denoised(pixels.reshape(LAYERS.shape))) == ("ZCYX", True)
    assert (file.imagej_metadata["spacing"], file.imagej_metadata["unit"]) == (0.5, "um")
    assert file.pages[0].resolution == (4, 8)


def test_an_ome_stack_keeps_its_axes_and_pixel_size(through):
    pixels, file = through(LAYERS[:2], ome=True, metadata={"axes": "TYX", "PhysicalSizeX": 0.25})
    assert (file.series[0].axes, is_denoised(pixels)) == ("TYX", True)
    assert 'PhysicalSizeX="0.25"' in file.ome_metadata


@pytest.mark.parametrize("flag", [0, 1])
def test_a_thumbnail_is_passed_over_and_separate_pages_are_a_stack(through, flag):
    def write(path):
        with tifffile.TiffWriter(path) as file:
            file.write(LAYERS[0, ::4, ::4], subfiletype=flag)
            for layer in LAYERS[:2]:
                file.write(layer)

    pixels, _ = through(write)
    assert (len(pixels), is_denoised(pixels)) == (2, True)


@pytest.mark.parametrize(
    ("count", "photometric", "planar"),
    [(2, "minisblack", False), (4, "minisblack", True), (4, "rgb", False)],
)
def test_a_band_is_alpha_only_where_the_file_says_so(through, count, photometric, planar):
    extras = (0,) * (count - (3 if photometric == "rgb" else 1))
    options = {"planarconfig": "separate" if planar else "contig", "extrasamples": extras}
    axis = 0 if planar else -1
    pixels, file = through(np.moveaxis(LAYERS[:count], 0, axis), photometric=photometric, **options)
    assert is_denoised(np.moveaxis(pixels, axis, 0))
    assert file.pages[0].extrasamples == extras


def test_white_is_zero_turns_the_grey_and_not_the_alpha(through):
    stored = np.dstack([65535 - LAYERS[0], LAYERS[1]])
    pixels, file = through(stored, photometric="miniswhite", extrasamples=["unassalpha"])
    assert (file.pages[0].photometric.name, is_denoised([pixels[..., 0]])) == ("MINISBLACK", True)
    assert_array_equal(pixels[..., 1], LAYERS[1])


def test_pixels_with_the_no_data_value_and_the_place_on_the_map_are_kept(through):
    holed, scale = LAYERS[0].astype(np.int16), (33550, "d", 3, (30.0, 30.0, 0.0), True)
    holed[:9, :20] = -9999
    pixels, file = through(holed, extratags=[(42113, "s", 0, "-9999", True), scale])
    assert_array_equal(pixels == -9999, holed == -9999)
    assert psnr(TRUTH[9:], pixels[9:]) > psnr(TRUTH, LAYERS[0]) + 6
    assert (file.pages[0].nodata, file.pages[0].tags.valueof(33550)) == (-9999, scale[3])


@pytest.mark.parametrize("name", ["palette-16-bit", "imagej-stack", "two-channels"])
def test_the_shared_files_keep_their_shape_and_get_smoother(through, name):
    source = shared(f"inputs/{name}.tif")
    before, (after, _) = (
        tifffile.imread(source),
        through(lambda path: path.write_bytes(source.read_bytes())),
    )
    assert (after.shape, after.dtype) == (before.shape, before.dtype)
    steps = [np.median(np.abs(np.diff(pixels * 1.0, axis=-2))) for pixels in (before, after)]
    assert steps[1] < steps[0] / 2


@pytest.mark.parametrize(
    ("write", "target", "message"),
    [
        (lambda path: Image.new("CMYK", (32, 32)).save(path, compression="jpeg"), "tif", "CMYK"),
        (lambda path: Image.new("LAB", (32, 32)).save(path, compression="jpeg"), "tif", "LAB"),
        (lambda path: path.write_bytes(b"II*\0\x08\0"), "tif", "in.tif"),
        (lambda path: tifffile.imwrite(path, LAYERS[:2]), "png", "a stack"),
    ],
)
def test_what_cannot_be_done_right_is_refused(write, target, message, tmp_path, capsys):
    write(tmp_path / "in.tif")
    assert run("denoise", tmp_path / "in.tif", tmp_path / f"out.{target}") == 1
    assert message in capsys.readouterr().err


@pytest.mark.parametrize("suffix", [".png", ".tif"])
@pytest.mark.parametrize("dtype", [np.uint8, np.uint16])
def test_denoise_keeps_depth_and_alpha(suffix, dtype, tmp_path):
    unit = np.iinfo(dtype).max // 255
    grey = (noisy(CLEAN).clip(0, 255) * unit).astype(dtype)
    pixels = np.dstack([grey, grey, grey, grey[::-1]])
    (tmp_path / "in.png").write_bytes(imagecodecs.png_encode(pixels))
    assert run("denoise", tmp_path / "in.png", tmp_path / f"out{suffix}", "--sigma", 20 * unit) == 0
    result = read_image(tmp_path / f"out{suffix}").pixels[0]
    assert result.dtype == dtype
    assert_array_equal(result[..., 3], pixels[..., 3])
    assert psnr(CLEAN, result[..., 0] / unit) > psnr(CLEAN, grey / unit) + 5


@pytest.mark.parametrize("orientation", range(1, 9))
def test_every_format_is_turned_upright_alike(orientation, tmp_path):
    exif = Image.Exif()
    exif[0x0112] = orientation
    pixels = CLEAN.astype(np.uint8)
    Image.fromarray(pixels).save(tmp_path / "a.jpg", exif=exif, quality=100)
    Image.fromarray(pixels).save(tmp_path / "a.png", exif=exif)
    tifffile.imwrite(tmp_path / "a.tif", pixels, extratags=[(0x0112, "H", 1, orientation, True)])
    jpeg, png, tiff = (
        read_image(tmp_path / f"a.{kind}").pixels[0, ..., 0].astype(int)
        for kind in ("jpg", "png", "tif")
    )
    assert jpeg.shape == (pixels.shape if orientation < 5 else pixels.shape[::-1])
    assert_allclose(png, jpeg, atol=3)
    assert_array_equal(png, tiff)


def test_denoise_refuses_what_would_lose_something(tmp_path, capsys):
    (table := tmp_path / "table.csv").write_text("a,b")
    Image.fromarray(CLEAN.astype(np.uint8)).save(tmp_path / "in.png")
    for source, target, message in (
        (tmp_path / "in.png", "in.png", "is an input"),
        (tmp_path / "in.png", "out.jpg", ".png or .tif"),
        (table, "out.png", "not a PNG, TIFF or JPEG"),
        (tmp_path / "absent.png", "out.png", "No such file"),
    ):
        assert run("denoise", source, tmp_path / target, "--overwrite") == 1
        assert message in capsys.readouterr().err


def test_under_a_photon_a_pixel_gives_floats_or_a_warning(through, tmp_path, capsys):
    light = 0.4 * CLEAN / CLEAN.max()
    photons = np.random.default_rng(0).poisson(light).astype(np.uint16)
    pixels, _ = through(photons)
    assert (pixels.dtype, np.std(pixels - light) < np.std(photons - light) / 2) == (
        np.float32,
        True,
    )
    assert run("denoise", tmp_path / "in.tif", tmp_path / "out.png") == 1
    assert "only a few levels" in capsys.readouterr().err
    with pytest.warns(UserWarning, match="rounding"):
        bfemjax.denoise(photons)


@pytest.fixture
def untouched(monkeypatch):
    """Only the file's form is tested, so every slice comes back as it was."""
    monkeypatch.setattr("bfemjax.io.images.restore", lambda image, *_: (image, "Done."))


@pytest.mark.usefixtures("untouched")
class TestForm:
    def test_each_ome_image_keeps_its_own_metadata_and_only_a_thumbnail_goes(self, through, capsys):
        def write(path):
            with tifffile.TiffWriter(path, ome=True) as file:
                for pixels, size in (
                    (LAYERS[0, :8, :8], 9),
                    (np.tile(LAYERS[0], 2), 1),
                    (LAYERS, 0.1),
                ):
                    metadata = {
                        "axes": "CYX"[-pixels.ndim :],
                        "PhysicalSizeX": size,
                        "Name": f"µ{size}",
                    }
                    file.write(pixels, photometric="minisblack", metadata=metadata)

        pixels, file = through(write)
        assert_array_equal(pixels, LAYERS)
        images = tifffile.xml2dict(file.ome_metadata)["OME"]["Image"]
        assert [(i["Name"], i["Pixels"]["PhysicalSizeX"]) for i in images] == [
            ("µ0.1", 0.1),
            ("µ1", 1),
        ]
        assert "Passed over a thumbnail of shape (8, 8)" in capsys.readouterr().out

    def test_a_channel_in_another_file_is_read_or_missed(self, tmp_path, capsys):
        height, width = CLEAN.shape
        parts = "".join(
            f'<TiffData FirstC="{c}" IFD="0" PlaneCount="1">'
            f'<UUID FileName="d{c}.tif">u{c}</UUID></TiffData>'
            for c in (0, 1)
        )
        for c in (0, 1):
            xml = (
                f'<OME UUID="u{c}"><Image ID="Image:0">'
                '<Pixels DimensionOrder="XYCZT" Type="uint16" '
                f'SizeX="{width}" SizeY="{height}" SizeC="2" SizeZ="1" SizeT="1">'
                f"{parts}</Pixels></Image></OME>"
            )
            tifffile.imwrite(tmp_path / f"d{c}.tif", LAYERS[c], description=xml, metadata=None)
        assert run("denoise", tmp_path / "d0.tif", tmp_path / "out.tif") == 0
        assert_array_equal(tifffile.imread(tmp_path / "out.tif"), LAYERS[:2])
        (tmp_path / "d1.tif").unlink()
        assert run("denoise", tmp_path / "d0.tif", tmp_path / "other.tif") == 1
        assert "other files" in capsys.readouterr().err

    def test_white_is_zero_keeps_its_no_data_value_and_a_tag_its_degree_sign(
        self, through, tmp_path
    ):
        tags = [(42113, "s", 0, "0", True), (42112, "s", 0, "<Item>°C</Item>".encode(), True)]
        holed = LAYERS[0] * (CLEAN > 50)
        pixels, file = through(holed, photometric="miniswhite", extratags=tags)
        assert_array_equal(pixels, holed)
        assert file.pages[0].tags.valueof(42112) == "<Item>°C</Item>"
        assert run("denoise", tmp_path / "in.tif", tmp_path / "out.png") == 1

    def test_a_type_that_imagej_lacks_is_written(self, through):
        pixels, _ = through(
            LAYERS[0] / 3, description="ImageJ=1.53\nunit=µm\n".encode(), metadata=None
        )
        assert_array_equal(pixels, LAYERS[0] / 3)

    def test_a_mask_is_kept(self, through):
        def write(path):
            with tifffile.TiffWriter(path) as file:
                file.write(LAYERS[0], metadata=None)
                file.write(CLEAN > 50, photometric="mask", subfiletype=4, metadata=None)

        assert_array_equal(through(write)[1].pages[1].asarray(), CLEAN > 50)

    @pytest.mark.parametrize("smooth", [False, True])
    def test_frames_with_a_palette_stay_frames(self, through, smooth):
        levels = np.arange(256) if smooth else np.random.default_rng(0).permutation(256)
        table, frames = np.tile(257 * levels, (3, 1)).astype(np.uint16), LAYERS.astype(np.uint8)
        _, file = through(frames, imagej=True, colormap=table, metadata={"axes": "TYX"})
        assert file.series[0].axes == ("TYX" if smooth else "TYXS")

    def test_a_last_axis_of_one_is_kept(self, through):
        assert_array_equal(through(LAYERS[:2, ..., None])[0], LAYERS[:2, ..., None], strict=True)


def test_a_write_that_would_fail_is_found_before_any_denoising(tmp_path, monkeypatch, capsys):
    tifffile.imwrite(tmp_path / "in.tif", LAYERS[0])
    monkeypatch.setattr("bfemjax.io.images.restore", None)
    monkeypatch.setattr(tifffile.TiffWriter, "write", None)
    assert run("denoise", tmp_path / "in.tif", tmp_path / "out.tif") == 1
    assert "cannot be written" in capsys.readouterr().err
