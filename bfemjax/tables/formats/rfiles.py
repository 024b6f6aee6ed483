"""R's .rds and .rda files."""

import warnings
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from bfemjax.tables.flags import ReadOptions
from bfemjax.tables.formats.arrays import find_cube, flatten, pick_variable, sides, with_vectors
from bfemjax.tables.formats.cubes import of_cube
from bfemjax.tables.sheets import ROW_NAMES, Sheet, as_text, library, unique_names
from bfemjax.tables.sources import Source, reading


class Frame(NamedTuple):
    """A data frame. `row_names` is None where they only count."""

    columns: dict[str, Any]
    row_names: Any

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of rows and columns."""
        return len(next(iter(self.columns.values()), ())), len(self.columns)


def read_r(source: Source, options: ReadOptions) -> Sheet:
    """Read a data frame, a matrix, a dgCMatrix or an array, alone or within a list."""
    rdata, content, notes = library("rdata", "R's files"), source.read(), list[str]()
    several = content.startswith(b"RD")
    with reading(source, "an R file"), warnings.catch_warnings():
        # An object of an unknown class comes back as what it holds, which will do.
        warnings.simplefilter("ignore")
        parsed = rdata.parser.parse_data(content, extension=".rda" if several else ".rds")
        _make_names_unique(parsed.object)
        stored = rdata.conversion.convert(parsed, _CLASSES)
    variables = dict(flatten(stored if isinstance(stored, dict) else {source.path.stem: stored}))
    table = variables[pick_variable(variables, source, options, notes)]
    others = {name: _plain(v) for name, v in variables.items() if sides(v) and v is not table}
    if isinstance(table, Frame):
        sheet = _of_frame(table)
    elif len(sides(table)) == 3:
        arrays = {name: v for name, v in others.items() if not isinstance(v, Frame)}
        sheet = of_cube(find_cube(np.squeeze(_numbers(table)), arrays), options.spectral_axis)
    else:
        rows, names = _dimnames(table)
        annotations = {} if rows is None else {ROW_NAMES: rows}
        sheet = with_vectors(_numbers(table), names, annotations, others, options)
    sheet.notes[:0] = notes
    return sheet


def _make_names_unique(root: Any) -> None:
    """Number repeated names in a parsed file, since rdata keeps one entry for each name."""
    waiting = [root]
    while waiting:
        node = waiting.pop()
        parts = node.value if isinstance(node.value, list | tuple) else ()
        if node.info.type.name != "STR":
            waiting += [part for part in (*parts, node.attributes) if hasattr(part, "info")]
        tag = node.tag and (node.tag.referenced_object or node.tag)
        if tag and getattr(tag.value, "value", None) == b"names":
            if parts[0].info.type.name != "STR":
                continue
            cells = parts[0].value
            names = unique_names([(cell.value or b"").decode("latin-1") for cell in cells])
            cells[:] = [
                replace(c, value=n.encode("latin-1")) for c, n in zip(cells, names, strict=True)
            ]


def _plain(array: Any) -> Any:
    """Return an array without the names that rdata wraps it in."""
    return array.values if hasattr(array, "coords") else array


def _numbers(array: Any) -> Any:
    array = _plain(array)
    if hasattr(array, "tocsr"):
        return array
    return (
        np.ma.filled(array.astype(float), np.nan) if np.ma.is_masked(array) else np.asarray(array)
    )


def _dimnames(matrix: Any) -> list[Any]:
    if not hasattr(matrix, "coords"):
        return list(getattr(matrix, "dimnames", [None, None]))
    named = {name: entry.values for name, entry in matrix.coords.items() if entry.ndim}
    return [named.get(dim) for dim in matrix.dims]


def _sparse(slots: Any, attributes: Any) -> Any:
    from scipy.sparse import csc_array

    matrix = csc_array((slots.x, slots.i, slots.p), tuple(slots.Dim))
    names = slots.Dimnames
    matrix.dimnames = list(names.values() if isinstance(names, dict) else names)
    return matrix


def _factor(codes: Any, attributes: Any) -> Any:
    levels = np.array([None, *attributes["levels"]], object)
    return levels[np.nan_to_num(_numbers(codes)).astype(int)]


def _times(numbers: Any, unit: str) -> Any:
    """Return days or seconds since 1970 as text."""
    numbers = _numbers(numbers).astype(float)
    times = (
        np.floor(np.nan_to_num(numbers, posinf=0, neginf=0)).astype(np.int64).astype(f"M8[{unit}]")
    )
    return np.where(np.isfinite(numbers), np.datetime_as_string(times, timezone="UTC"), "")


def _integer64(bits: Any, attributes: Any) -> Any:
    """Return bit64's integers, which R keeps in the bits of doubles. The least stands for NA."""
    whole = np.ascontiguousarray(_plain(bits), float).view(np.int64)
    return np.ma.masked_equal(whole, np.iinfo(np.int64).min)


def _frame(columns: dict[str, Any], attributes: Any) -> Frame:
    """Spread a column that is a matrix, as spectra often are, or a frame, over several."""
    wide: list[tuple[str, Any]] = []
    for name, column in columns.items():
        if isinstance(column, Frame):
            wide += [(f"{name}.{label}", part) for label, part in column.columns.items()]
        elif getattr(column, "ndim", 1) == 2:
            labels = _dimnames(column)[1]
            labels = range(1, column.shape[1] + 1) if labels is None else labels
            wide += [
                (f"{name}.{n}", part) for n, part in zip(labels, _plain(column).T, strict=True)
            ]
        else:
            wide.append((str(name), _plain(column)))
    rows = attributes["row.names"]
    # R stores row names that only count as NA and their number.
    counted = np.ma.is_masked(rows) or np.array_equal(rows, np.arange(1, len(rows) + 1))
    names = unique_names([name for name, _ in wide])
    return Frame(dict(zip(names, (c for _, c in wide), strict=True)), None if counted else rows)


_CLASSES = {
    "data.frame": _frame,
    "factor": _factor,
    "dgCMatrix": _sparse,
    "integer64": _integer64,
    "Date": lambda days, _: _times(days, "D"),
    "POSIXct": lambda seconds, _: _times(seconds, "s"),
}


def _of_frame(frame: Frame) -> Sheet:
    cells = [] if frame.row_names is None else [(ROW_NAMES, frame.row_names.astype(str))]
    cells += frame.columns.items()
    stored = dict(
        zip(unique_names([name for name, _ in cells]), (c for _, c in cells), strict=True)
    )
    sheet = Sheet({}, True, stored=stored, spelling=lambda name: as_text(stored[name]).to_pylist())
    for name, column in stored.items():
        if isinstance(column, np.ndarray) and column.dtype.kind in "iuf":
            sheet.columns[name] = _numbers(column)
        else:
            sheet.columns[name] = as_text(column)
    if frame.row_names is not None:
        sheet.aside[ROW_NAMES] = "row names"
    return sheet
