"""Parquet and Feather."""

from typing import Any

import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import types

from bfemjax.preparing.containers import stacked
from bfemjax.tables.flags import ReadOptions, split_lists
from bfemjax.tables.sheets import (
    CATEGORICAL,
    ROW_NAMES,
    Sheet,
    as_text,
    of_matrix,
    pick,
    unique_names,
)
from bfemjax.tables.sources import Source, reading


def read_arrow(source: Source, options: ReadOptions) -> Sheet:
    """Read a table, and set aside what pandas stored as its index."""
    from pyarrow import feather

    with reading(source, f"a {source.kind.title()} file"), source.open() as file:
        if source.kind == "parquet":
            table = open_parquet(file).read()
        else:
            streamed = file.read(1) == b"\xff"
            file.seek(0)
            table = pa.ipc.open_stream(file).read_all() if streamed else feather.read_table(file)
    described = table.schema.pandas_metadata or {}
    index = described.get("index_columns", [])
    # An index that counts is stored as its description alone.
    for counted in (entry for entry in index if isinstance(entry, dict)):
        steps = range(counted["start"], counted["stop"], counted["step"])
        if len(steps) == len(table) and (counted["name"] or steps != range(len(table))):
            index = [*index, str(counted["name"] or ROW_NAMES)]
            table = table.append_column(index[-1], pa.array(steps))
    given = table.column_names
    names = unique_names(
        [ROW_NAMES if name.startswith("__index_level_") else name for name in given]
    )
    stored = dict(zip(names, table.columns, strict=True))
    # Parquet keeps categories of numbers as plain numbers, and only pandas' record tells.
    categories = [
        c["field_name"] for c in described.get("columns", ()) if c["pandas_type"] == "categorical"
    ]
    aside = {}
    for name, old in zip(names, given, strict=True):
        if old in index:
            aside[name] = "the index"
        elif old in categories or types.is_dictionary(stored[name].type):
            aside[name] = CATEGORICAL
            stored[name] = stored[name].dictionary_encode()
    ignored = split_lists(options.ignore, names)
    vectors = {n: stored[n] for n in names if _is_vectors(stored[n].type) and n not in ignored}
    if vectors:
        return _of_vectors(vectors, stored, source, options)
    columns = dict(zip(names, map(_column, table.columns), strict=True))
    sheet = Sheet(columns, True, aside=aside, stored=stored)
    sheet.spelling = lambda name: _text(stored[name]).to_pylist() if name in stored else None
    return sheet


def open_parquet(opened: Any) -> Any:
    """Open a Parquet file. INT96 times are read in microseconds if any is past 2262."""
    from pyarrow import parquet

    fine, coarse = (
        parquet.ParquetFile(opened, coerce_int96_timestamp_unit=u) for u in ("ns", "us")
    )
    times = [column.path for column in fine.schema if column.physical_type == "INT96"]
    try:
        coarse.read(times).cast(fine.read(times).schema)
    except pa.ArrowInvalid:
        return coarse
    return fine


def _is_vectors(kind: Any) -> bool:
    listed = types.is_list(kind) or types.is_large_list(kind) or types.is_fixed_size_list(kind)
    return listed and (types.is_floating(kind.value_type) or types.is_integer(kind.value_type))


def _of_vectors(
    vectors: dict[str, Any], stored: dict[str, Any], source: Source, options: ReadOptions
) -> Sheet:
    """Return a column of vectors as the table, with the other columns as annotations."""
    notes = list[str]()
    widths = {name: pc.max(pc.list_value_length(own)).as_py() for name, own in vectors.items()}
    shapes = {name: (len(vectors[name]), width or 0) for name, width in widths.items()}
    name = pick(shapes, options.sheet, str(source), notes)
    scalars = {key: column for key, column in stored.items() if key not in vectors}
    texts = {key: _text(column) for key, column in scalars.items()}
    sheet = of_matrix(stacked(vectors[name], f"Column {name!r}"), None, texts, str(source))
    sheet.stored, sheet.notes = scalars, notes
    return sheet


def _column(column: Any) -> Any:
    kind = column.type
    if types.is_integer(kind) and not column.null_count:
        return column.to_numpy()
    if types.is_integer(kind) or types.is_floating(kind) or types.is_decimal(kind):
        return column.cast(pa.float64(), safe=False).to_numpy()
    return _text(column)


def _text(column: Any) -> Any:
    """Write a column exactly. Python's own times stop at microseconds."""
    kind = column.type
    if types.is_temporal(kind):
        text = pc.replace_substring_regex(column.cast(pa.string()), r"\.0+($|[-+Z])", r"\1")
        if types.is_duration(kind):
            text = pc.binary_join_element_wise(text, kind.unit, " ")
        return text.fill_null("")
    return as_text(column.to_pylist())
