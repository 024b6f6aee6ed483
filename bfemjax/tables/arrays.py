"""NumPy's and MATLAB's files: a matrix, and the vectors that go with its rows or columns."""

import re
import zipfile
from collections.abc import Iterator
from typing import Any

import numpy as np

from bfemjax.tables.flags import ReadOptions
from bfemjax.tables.sheets import ROW_NAMES, Sheet, library, of_matrix, pick
from bfemjax.tables.sources import Source

_COLUMN_NAMES = re.compile(
    r"wave.*|wl|lambda|loglam|freq.*|mz|axis.*|col.*|feature.*|gene.*|var.*", re.I
)


def read_npy(source: Source, options: ReadOptions) -> Sheet:
    """Read an array, in place if it is a file."""
    try:
        matrix = (
            np.load(source.path, mmap_mode="r")
            if source.content is None
            else np.load(source.open())
        )
    except (ValueError, EOFError) as error:
        raise ValueError(
            f"{source} is truncated, or is not an array of numbers: {error}"
        ) from error
    return of_matrix(matrix, None, {}, str(source))


def read_npz(source: Source, options: ReadOptions) -> Sheet:
    """Read one of several arrays, or a sparse matrix that SciPy saved."""
    arrays = {}
    try:
        with source.open() as file, np.load(file) as archive:
            if {"format", "shape", "data"} <= set(archive):
                from scipy.sparse import load_npz

                with source.open() as again:
                    return of_matrix(load_npz(again), None, {}, str(source))
            if "format" in archive and str(archive["format"]) == "bfemjax-fit":
                raise ValueError(f"{source} is a saved model, not a table.")
            for name in archive:
                try:
                    arrays[name] = archive[name]
                except ValueError:
                    # It holds Python objects, and unpickling those could run code.
                    continue
    except (zipfile.BadZipFile, EOFError, OSError) as error:
        raise ValueError(f"{source} is truncated or damaged: {error}.") from error
    return of_variables(arrays, source, options)


def read_mat(source: Source, options: ReadOptions) -> Sheet:
    """Read a MATLAB file of any version."""
    from scipy.io import loadmat, matlab

    with source.open() as file:
        hdf5 = file.read(10) == b"MATLAB 7.3" and library("h5py", "MATLAB 7.3 files")
        file.seek(0)
        try:
            stored = (
                dict(_hdf5_variables(file, hdf5)) if hdf5 else loadmat(file, simplify_cells=True)
            )
        except (matlab.MatReadError, OSError, ValueError, TypeError, IndexError) as error:
            raise ValueError(f"{source} is not a MATLAB file that can be read: {error}.") from error
    return of_variables(dict(flatten(stored)), source, options)


def _hdf5_variables(file: Any, h5py: Any) -> Iterator[tuple[str, Any]]:
    with h5py.File(file) as root:
        # MATLAB stores columns first.
        yield from ((name, np.squeeze(array.T)) for name, array in hdf5_arrays(root, h5py))


def hdf5_arrays(group: Any, h5py: Any) -> Iterator[tuple[str, Any]]:
    """Yield the arrays of numbers or text in an HDF5 group and those below it."""
    for name, item in group.items():
        if isinstance(item, h5py.Group) and not name.startswith("#"):
            yield from ((f"{name}/{inner}", array) for inner, array in hdf5_arrays(item, h5py))
        elif isinstance(item, h5py.Dataset) and item.ndim in (1, 2):
            readable = item.dtype.kind in "biuf" or h5py.check_string_dtype(item.dtype)
            if readable and item.attrs.get("MATLAB_class") != b"char":
                yield name, item[()]


def flatten(stored: dict[Any, Any]) -> Iterator[tuple[str, Any]]:
    """Yield the variables of a file, and the fields of its structures as outer/inner."""
    for name, value in stored.items():
        if isinstance(value, dict):
            yield from ((f"{name}/{inner}", part) for inner, part in flatten(value))
        elif hasattr(value, "shape"):
            yield str(name), value


def is_matrix(value: Any) -> bool:
    """Tell whether a variable is a table of numbers."""
    return len(value.shape) == 2 and min(value.shape) > 1 and value.dtype.kind in "biuf"


def of_variables(variables: dict[str, Any], source: Source, options: ReadOptions) -> Sheet:
    """Return the sheet of a file's one obvious matrix, with the vectors that match its sides."""
    notes: list[str] = []
    shapes = {name: value.shape for name, value in variables.items() if is_matrix(value)}
    sheet = with_vectors(
        variables[pick(shapes, options.sheet, str(source), notes)], None, {}, variables, options
    )
    sheet.notes = notes
    return sheet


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
        if (
            hasattr(value, "tocsr")
            or hasattr(value, "columns")
            or sorted(value.shape)[:-1] not in ([], [1])
        ):
            continue
        vector, short = np.ravel(value) if value.ndim != 1 else value, name.rpartition("/")[2]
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
