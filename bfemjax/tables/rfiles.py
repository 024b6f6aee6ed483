"""R's .rds and .rda files."""

import warnings
from typing import Any

import numpy as np

from bfemjax.tables.arrays import flatten, is_matrix, with_vectors
from bfemjax.tables.flags import ReadOptions
from bfemjax.tables.sheets import ROW_NAMES, Sheet, as_text, library, pick, unique_names
from bfemjax.tables.sources import Source


def read_r(source: Source, options: ReadOptions) -> Sheet:
    """Read a data frame, a matrix or a dgCMatrix, alone or within a list."""
    rdata, content = library("rdata", "R's files"), source.read()
    several = content.startswith(b"RD")
    constructors = dict(rdata.conversion.DEFAULT_CLASS_MAP) | {
        "dgCMatrix": _sparse,
        "AsIs": lambda x, _: x,
    }
    plain_frame = constructors["data.frame"]
    constructors["data.frame"] = lambda columns, attributes: plain_frame(
        _widened(columns), attributes
    )
    try:
        with warnings.catch_warnings():
            # An object of an unknown class comes back as what it holds, which will do.
            warnings.simplefilter("ignore")
            parsed = rdata.parser.parse_data(content, extension=".rda" if several else ".rds")
            stored = rdata.conversion.convert(parsed, constructors)
    except Exception as error:
        raise ValueError(f"{source} is not an R file that can be read: {error!r}.") from error
    variables = dict(flatten(stored if isinstance(stored, dict) else {source.path.stem: stored}))
    tables = {
        name: v.shape for name, v in variables.items() if hasattr(v, "columns") or is_matrix(v)
    }
    notes: list[str] = []
    table = variables[pick(tables, options.sheet, str(source), notes)]
    if hasattr(table, "columns"):
        sheet = _of_frame(table)
    else:
        rows, names = _dimnames(table)
        matrix = table if hasattr(table, "tocsr") else _numbers(getattr(table, "values", table))
        sheet = with_vectors(
            matrix, names, {} if rows is None else {ROW_NAMES: rows}, variables, options
        )
    sheet.notes = notes
    return sheet


def _numbers(array: Any) -> Any:
    return (
        np.ma.filled(array.astype(float), np.nan) if np.ma.is_masked(array) else np.asarray(array)
    )


def _dimnames(matrix: Any) -> list[Any]:
    if hasattr(matrix, "coords"):
        return [matrix.coords[dim].values if dim in matrix.coords else None for dim in matrix.dims]
    return list(getattr(matrix, "dimnames", [None, None]))


def _sparse(slots: Any, attributes: Any) -> Any:
    from scipy.sparse import csc_array

    matrix = csc_array((slots.x, slots.i, slots.p), tuple(slots.Dim))
    matrix.dimnames = list(
        slots.Dimnames.values() if isinstance(slots.Dimnames, dict) else slots.Dimnames
    )
    return matrix


def _widened(columns: dict[str, Any]) -> dict[str, Any]:
    """Spread a matrix that is one column of a data frame, as spectra often are, over several."""
    wide: dict[str, Any] = {}
    for name, column in columns.items():
        if getattr(column, "ndim", 1) == 2:
            labels = _dimnames(column)[1]
            labels = range(1, column.shape[1] + 1) if labels is None else labels
            matrix = _numbers(getattr(column, "values", column))
            wide |= {f"{name}.{label}": part for label, part in zip(labels, matrix.T, strict=True)}
        else:
            wide[name] = column
    return wide


def _of_frame(frame: Any) -> Sheet:
    counted = frame.index.dtype.kind in "iu" and (frame.index == np.arange(1, len(frame) + 1)).all()
    cells = [] if counted else [(ROW_NAMES, frame.index.astype(str))]
    cells += [(str(name), column) for name, column in frame.items()]
    sheet = Sheet({}, True)
    for name, (given, column) in zip(unique_names([name for name, _ in cells]), cells, strict=True):
        if column.dtype.kind in "iuf":
            sheet.columns[name] = column.to_numpy(float, na_value=np.nan)
        else:
            sheet.columns[name] = as_text(column)
            sheet.aside[name] = "row names" if given == ROW_NAMES else "a factor, or text"
    return sheet
