"""How to read a table."""

from dataclasses import dataclass


@dataclass(frozen=True, kw_only=True)
class ReadOptions:
    """The command line's flags for a table. None leaves a choice to detection.

    Attributes:
        sheet: Which of a file's several tables: a sheet, variable, array, layer or extension.
        missing: "error", "drop", "mean" or "model". By default an error, but for a cube.
        ignore, use, adjust_for: Column names, each of which may be a list with commas.
        roles: For "label_column", "weight_column" or "known_column", the column that plays it.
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
    ignore: tuple[str, ...] = ()
    use: tuple[str, ...] = ()
    adjust_for: tuple[str, ...] = ()
    roles: tuple[tuple[str, str], ...] = ()
    expected: tuple[str, ...] = ()
