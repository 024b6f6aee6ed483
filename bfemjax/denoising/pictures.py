"""`Picture`: what every image file is read into."""

from typing import Any, NamedTuple

from numpy.typing import NDArray

ORIENTATION = 0x0112
# For each EXIF orientation: whether to transpose, then to flip the rows, then the columns.
_TURNS = {
    2: (0, 0, 1),
    3: (0, 1, 1),
    4: (0, 1, 0),
    5: (1, 0, 0),
    6: (1, 0, 1),
    7: (1, 1, 1),
    8: (1, 1, 0),
}


class Picture(NamedTuple):
    """Upright pixels, as slices × height × width × channels, and what goes with them.

    Attributes:
        colour: Whether the first three channels are red, green and blue.
        alpha: The channels that the file calls alpha.
        profile, dpi: The colour profile, and the pixels to an inch across and down.
        table: The 3 × levels colours with which one channel of intensities is shown.
        no_data: The value that marks pixels which were not measured.
        mask: Where the file's own mask says that there are pixels, as 1 × height × width × 1.
        stack: The shape in which a TIFF arranges the slices.
        last_axis: Whether the file gives a lone channel an axis.
        tiff: Arguments with which `tifffile` writes the axes, the pixel size and the like again.
        others: The file's further images, such as other positions or an overview.
        notes: What was passed over or changed in reading.
    """

    pixels: NDArray[Any]
    colour: bool
    alpha: tuple[int, ...]
    profile: bytes | None = None
    dpi: tuple[float, float] | None = None
    table: NDArray[Any] | None = None
    no_data: float | None = None
    stack: tuple[int, ...] = ()
    tiff: dict[str, Any] | None = None
    mask: NDArray[Any] | None = None
    last_axis: bool = False
    others: tuple["Picture", ...] = ()
    notes: tuple[str, ...] = ()

    @property
    def bands(self) -> list[slice]:
        """The channels that are denoised together: the three colours, and each other alone."""
        rest = range(3 * self.colour, self.pixels.shape[-1])
        return [slice(3)] * self.colour + [slice(c, c + 1) for c in rest if c not in self.alpha]


def upright(pixels: NDArray[Any], orientation: int) -> NDArray[Any]:
    """Turn slices as an EXIF or TIFF orientation says."""
    transpose, rows, columns = _TURNS.get(orientation, (0, 0, 0))
    pixels = pixels.swapaxes(1, 2) if transpose else pixels
    return pixels[:, :: 1 - 2 * rows, :: 1 - 2 * columns]
