"""Files of named arrays, from NumPy, MATLAB and R: a matrix or a cube, and what goes with it."""

import re
import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from bfemjax.io.cubes import Cube, of_cube
from bfemjax.io.sheets import ROW_NAMES, Sheet, as_text, library, of_matrix, pick, unique_names
from bfemjax.io.sources import ReadOptions, Source, reading

SPECTRAL = re.compile(r"wave.*|wl|wvl|lambda|loglam|freq.*|mz|bands?|channels?|energy|shift", re.I)
_COLUMN_NAMES = re.compile(rf"{SPECTRAL.pattern}|axis.*|col.*|feature.*|gene.*|var.*", re.I)


def read_npy(source: Source, options: ReadOptions) -> Sheet:
    """Read an array, in place if it is a file."""
    with reading(source, "an array of numbers"):
        in_place = source.content is None
        array = np.load(source.path, mmap_mode="r") if in_place else np.load(source.open())
    array = np.squeeze(array) if array.ndim > 2 else array
    if array.ndim == 3 and is_numeric(array):
        return of_cube(find_cube(array, {}), options.spectral_axis)
    return of_matrix(array, None, {}, str(source))


def read_npz(source: Source, options: ReadOptions) -> Sheet:
    """Read one of several arrays, or a sparse matrix that SciPy saved."""
    from scipy.sparse import load_npz

    arrays: dict[str, Any] = {}
    with reading(source, "an .npz file"), source.open() as file, np.load(file) as archive:
        if {"format", "shape", "data"} <= set(archive):
            with source.open() as again:
                return of_matrix(load_npz(again), None, {}, str(source))
        for name in archive:
            try:
                arrays[name] = archive[name]
            except ValueError:
                # It holds Python objects, and unpickling those could run code.
                arrays[name] = None
    if str(arrays.get("format")) == "bfemjax-fit":
        raise ValueError(f"{source} is a saved model, not a table.")
    return of_variables(arrays, source, options)


def read_mat(source: Source, options: ReadOptions) -> Sheet:
    """Read a MATLAB file from before version 7.3, which is HDF5."""
    from scipy.io import loadmat

    with reading(source, "a MATLAB file"), source.open() as file:
        stored = loadmat(file, simplify_cells=True)
    named = {name: value for name, value in stored.items() if not name.startswith("__")}
    return of_variables(dict(flatten(named)), source, options)


def flatten(stored: Any, path: str = "") -> Iterator[tuple[str, Any]]:
    """Yield a file's variables, and the parts of its structures and lists as outer/inner.

    A part that is neither an array nor a single value is yielded as None.
    """
    cells = isinstance(stored, np.ndarray) and stored.dtype == object
    if isinstance(stored, list) or (cells and any(np.ndim(cell) > 1 for cell in stored.flat)):
        stored = dict(enumerate(stored.flat if cells else stored, 1))
    if isinstance(stored, dict):
        for name, value in stored.items():
            yield from flatten(value, f"{path}/{name}" if path else str(name))
    elif not (stored is None or np.isscalar(stored)):
        yield path, stored if hasattr(stored, "shape") else None


def is_numeric(value: Any) -> bool:
    """Tell whether an array holds real numbers."""
    return bool(value.dtype.kind in "biuf")


def sides(value: Any) -> tuple[int, ...]:
    """Return a variable's shape without axes of one entry, or () if it is not an array."""
    return () if value is None else tuple(int(side) for side in value.shape if side != 1)


def pick_variable(
    variables: dict[str, Any], source: Source, options: ReadOptions, notes: list[str]
) -> str:
    """Return the name of a file's one obvious table or cube."""
    usable = {
        name: sides(value)
        for name, value in variables.items()
        if hasattr(value, "columns") or (len(sides(value)) in (2, 3) and is_numeric(value))
    }
    others = {name: sides(v) for name, v in variables.items() if v is None or sides(v)}
    return pick(usable, options.sheet, str(source), notes, others)


def of_variables(
    variables: dict[str, Any],
    source: Source,
    options: ReadOptions,
    load: Callable[[Any], Any] = lambda value: value,
) -> Sheet:
    """Return the sheet of a file's one obvious array. `load` reads a variable that is needed."""
    notes: list[str] = []
    chosen = variables[pick_variable(variables, source, options, notes)]
    rank = len(sides(chosen))
    with reading(source, "a file"):
        array = load(chosen)
        smaller = {name: load(v) for name, v in variables.items() if 0 < len(sides(v)) < rank}
    if rank == 3:
        cube = find_cube(np.squeeze(array), smaller, getattr(chosen, "axis_names", ()))
        sheet = of_cube(cube, options.spectral_axis)
    else:
        matrix = array if array.ndim == 2 else np.squeeze(array)
        sheet = with_vectors(matrix, None, {}, smaller, options)
    sheet.notes[:0] = notes
    return sheet


def find_cube(array: Any, variables: dict[str, Any], axis_names: tuple[str, ...] = ()) -> Cube:
    """Tell a cube's spectral axis from its axes' names, the arrays beside it, or else its shape."""
    dense = {
        _short(name): np.squeeze(v) for name, v in variables.items() if not hasattr(v, "tocsr")
    }
    vectors = {name: v for name, v in dense.items() if v.ndim == 1 and SPECTRAL.fullmatch(name)}
    maps = {name: v for name, v in dense.items() if v.ndim == 2}
    shape = array.shape
    axes = range(3)
    rest = [tuple(np.delete(shape, axis)) for axis in axes]
    clues = [
        *((f"it is named {n!r}", [j]) for j, n in enumerate(axis_names) if SPECTRAL.fullmatch(n)),
        *(
            (f"it is as long as {n!r}", [j for j in axes if shape[j] == len(v)])
            for n, v in vectors.items()
        ),
        *(
            (f"{n!r} has the other two", [j for j in axes if rest[j] == v.shape])
            for n, v in maps.items()
        ),
        (
            "the file does not say, and the other two are equal",
            [j for j in (0, 2) if len({*rest[j]}) == 1],
        ),
        ("the file does not say, and it is the last", [2]),
    ]
    reason, (axis,) = next((reason, found) for reason, found in clues if len(found) == 1)
    wavelengths = next((v for v in vectors.values() if len(v) == shape[axis]), None)
    return Cube(array=array, axis=axis, reason=reason, wavelengths=wavelengths, maps=maps)


def _short(name: str) -> str:
    return name.rpartition("/")[2]


def with_vectors(
    matrix: Any,
    names: Any,
    annotations: dict[str, Any],
    variables: dict[str, Any],
    options: ReadOptions,
) -> Sheet:
    """Add the variables that have an entry for each row, or that name the columns.

    A matrix that is to be transposed is transposed here, where its columns' vectors are at hand.
    """
    if options.transpose:
        matrix = matrix.T
        names, rows = (annotations.get(ROW_NAMES), names)
        annotations = {} if rows is None else {ROW_NAMES: rows}
    n_rows, n_columns = matrix.shape
    for name, value in variables.items():
        if hasattr(value, "tocsr") or hasattr(value, "columns") or len(sides(value)) != 1:
            continue
        vector = np.ravel(value) if value.ndim != 1 else value
        short = _short(name)
        names_columns = _COLUMN_NAMES.fullmatch(short) or (
            n_rows != n_columns and vector.dtype.kind in "OUS"
        )
        if len(vector) == n_columns and names is None and names_columns:
            names = vector
        elif len(vector) == n_rows:
            annotations[short if short not in annotations else name] = vector
    sheet = of_matrix(matrix, names, annotations, "The matrix")
    sheet.transposed = options.transpose
    return sheet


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
    rdata = library("rdata", "R's files")
    content = source.read()
    notes = list[str]()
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
