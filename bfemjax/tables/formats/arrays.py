"""NumPy's and MATLAB's files: a matrix or a cube, and the arrays that go with it."""

import re
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from bfemjax.tables.flags import ReadOptions
from bfemjax.tables.formats.cubes import Cube, of_cube
from bfemjax.tables.sheets import ROW_NAMES, Sheet, of_matrix, pick
from bfemjax.tables.sources import Source, reading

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
    shape, axes = array.shape, range(3)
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

    A matrix that is to be transposed is turned here, where its columns' vectors are at hand.
    """
    if options.transpose:
        matrix, (names, rows) = matrix.T, (annotations.get(ROW_NAMES), names)
        annotations = {} if rows is None else {ROW_NAMES: rows}
    n_rows, n_columns = matrix.shape
    for name, value in variables.items():
        if hasattr(value, "tocsr") or hasattr(value, "columns") or len(sides(value)) != 1:
            continue
        vector, short = np.ravel(value) if value.ndim != 1 else value, _short(name)
        names_columns = _COLUMN_NAMES.fullmatch(short) or (
            n_rows != n_columns and vector.dtype.kind in "OUS"
        )
        if len(vector) == n_columns and names is None and names_columns:
            names = vector
        elif len(vector) == n_rows:
            annotations[short if short not in annotations else name] = vector
    sheet = of_matrix(matrix, names, annotations, "The matrix")
    sheet.turned = options.transpose
    return sheet
