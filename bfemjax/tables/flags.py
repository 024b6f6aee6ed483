"""How to read a table."""

from collections.abc import Container, Iterable
from dataclasses import dataclass


@dataclass(frozen=True, kw_only=True)
class ReadOptions:
    """The command line's flags for a table. None leaves a choice to detection.

    Attributes:
        sheet: Which of a file's several tables: a sheet, variable, array, layer or extension.
        missing: "error", "drop", "mean" or "model". By default an error, but for a cube.
        only, ignore, use, adjust_for, categories: Column names, each of which may be a list with
            commas or a range of wavelengths.
        roles: For "label_column", "weight_column", "known_column" or "count_by", its column.
        expected: Names that the caller expects to find, which help to tell a header.
    """

    header: bool | None = None
    encoding: str | None = None
    decimal: str | None = None
    sheet: str | None = None
    transpose: bool = False
    no_compensate: bool = False
    spectral_axis: int | None = None
    missing: str | None = None
    only: tuple[str, ...] = ()
    categories: tuple[str, ...] = ()
    ignore: tuple[str, ...] = ()
    use: tuple[str, ...] = ()
    adjust_for: tuple[str, ...] = ()
    roles: tuple[tuple[str, str], ...] = ()
    expected: tuple[str, ...] = ()


def split_lists(lists: Iterable[str], names: Container[str]) -> list[str]:
    """Split flags at their commas, unless a flag is one of the names as it stands."""
    return [
        item.strip() for text in lists for item in ([text] if text in names else text.split(","))
    ]
