"""Reading Parquet and Feather, and writing a copy of a Parquet file with more columns."""

import json
from itertools import takewhile
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import parquet, types

from bfemjax.io.annotations import OUR_COLUMNS, Result, require
from bfemjax.io.sheets import (
    CATEGORICAL,
    ROW_NAMES,
    Origin,
    Sheet,
    as_text,
    of_matrix,
    pick,
    unique_names,
)
from bfemjax.io.sources import ReadOptions, Source, reading, split_lists
from bfemjax.preprocessing.containers import stacked

# The keys under which programs keep a description of the columns. Spark and Avro read only the
# columns that theirs lists.
_PANDAS = b"pandas"
_SPARK = b"org.apache.spark.sql.parquet.row.metadata"
_AVRO = (b"parquet.avro.schema", b"avro.schema")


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
    sheet.stored = scalars
    sheet.notes = notes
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


def write_copy(source: Source, target: Path, origin: Origin, result: Result) -> None:
    """Write the same columns, row groups and metadata, with ours in place of earlier ones."""
    with source.open() as opened:
        file = open_parquet(opened)
        old = file.schema_arrow
        added = pa.table(
            {
                _as_pandas_names_it(name, old): pa.array(column, mask=result.labels < 0)
                for name, column in result.columns.items()
            }
        )
        kept = _own_columns(old)
        metadata = _updated(_footer(file), added.schema)
        schema = pa.schema([*(old.field(j) for j in kept), *added.schema], metadata or None)
        with parquet.ParquetWriter(target, schema, **_layout(file)) as writer:
            first = 0
            for index in range(file.num_row_groups):
                group = file.read_row_group(index)
                columns = [*group.select(kept).columns, *added.slice(first, len(group)).columns]
                writer.write_table(pa.table(columns, schema=schema), max(len(group), 1))
                first += len(group)


def _layout(file: Any) -> dict[str, Any]:
    """Return the writer's options that store the rows as this file does."""
    first = file.metadata.row_group(0).column(0)
    paths = [column.path for column in file.schema if column.path not in OUR_COLUMNS]
    order = [(paths.index(path), *rest) for path, *rest in _sort_order(file, 0)]
    return {
        "compression": first.compression.replace("UNCOMPRESSED", "NONE"),
        "use_deprecated_int96_timestamps": _has_int96(file),
        "write_page_index": first.has_offset_index,
        "sorting_columns": [parquet.SortingColumn(*column) for column in order] or None,
    }


def _sort_order(file: Any, group: int) -> list[tuple[str, bool, bool]]:
    """Return the columns that a row group is sorted by, up to any that a copy replaces."""
    order = [
        (file.schema.column(own.column_index).path, own.descending, own.nulls_first)
        for own in file.metadata.row_group(group).sorting_columns
    ]
    return list(takewhile(lambda column: column[0] not in OUR_COLUMNS, order))


def _has_int96(file: Any) -> bool:
    return any(column.physical_type == "INT96" for column in file.schema)


def _as_pandas_names_it(name: str, schema: Any) -> str:
    """Where pandas has several levels of column names, it reads each name as a tuple."""
    depth = len((schema.pandas_metadata or {}).get("column_indexes", ()))
    return str((name, *[""] * (depth - 1))) if depth > 1 else name


def _own_columns(schema: Any) -> list[int]:
    ours = [_as_pandas_names_it(name, schema) for name in OUR_COLUMNS]
    return [j for j, name in enumerate(schema.names) if name not in ours]


def _footer(file: Any) -> dict[bytes, bytes]:
    """Return a file's metadata. Arrow's schema has some keys, and the footer may have others."""
    metadata = (file.schema_arrow.metadata or {}) | (file.metadata.metadata or {})
    return {key: value for key, value in metadata.items() if key != b"ARROW:schema"}


def _updated(metadata: dict[bytes, bytes], added: Any) -> dict[bytes, bytes]:
    """Return metadata in which each program's own description of the columns is still true."""
    updated = dict(metadata)
    for key in metadata.keys() & {_SPARK, *_AVRO}:
        described = json.loads(metadata[key])
        fields = [field for field in described["fields"] if field["name"] not in OUR_COLUMNS]
        fields += [_described(field, key) for field in added]
        updated[key] = json.dumps(described | {"fields": fields}).encode()
    # pandas must not take our column's name for a number or a date.
    described = json.loads(metadata.get(_PANDAS, "{}"))
    for level in described.get("column_indexes", ()):
        if level["numpy_type"] not in ("object", "str", "string"):
            level.update(pandas_type="unicode", numpy_type="object", metadata=None)
            updated[_PANDAS] = json.dumps(described).encode()
    return updated


def _described(field: Any, key: bytes) -> dict[str, Any]:
    """Return one of our columns as Spark's or Avro's list of columns has it."""
    is_text = types.is_string(field.type)
    if key == _SPARK:
        kind = "string" if is_text else "integer"
        return {"name": field.name, "type": kind, "nullable": True, "metadata": {}}
    return {"name": field.name, "type": ["null", "string" if is_text else "int"], "default": None}


def check_copy(source: Source, target: Path, origin: Origin) -> None:
    """Compare the metadata, the types and every row group."""
    with source.open() as original, target.open("rb") as copy:
        old = parquet.ParquetFile(original)
        new = parquet.ParquetFile(copy)
        _compare_schemas(old, new)
        # Arrow reads an INT96 time either to the nanosecond, or in any year.
        for unit in ("ns", "ms") if _has_int96(old) else ("ns",):
            old, new = (
                parquet.ParquetFile(file, coerce_int96_timestamp_unit=unit)
                for file in (original, copy)
            )
            for index in range(old.num_row_groups):
                before = old.read_row_group(index).select(_own_columns(old.schema_arrow))
                after = new.read_row_group(index)
                for j, name in enumerate(before.column_names):
                    require(_same(before[j], after[j]), f"values in the column {name!r}")


def _compare_schemas(old: Any, new: Any) -> None:
    before = old.schema_arrow
    after = new.schema_arrow
    require(old.num_row_groups == new.num_row_groups, "its row groups")
    for group in range(old.num_row_groups):
        require(_sort_order(old, group) == _sort_order(new, group), "its sorting columns")
    footer = new.metadata.metadata or {}
    for key, value in (old.metadata.metadata or {}).items():
        describes_columns = key in (b"ARROW:schema", _PANDAS, _SPARK, *_AVRO)
        is_kept = key in footer if describes_columns else footer.get(key) == value
        require(is_kept, f"its metadata {key.decode(errors='replace')!r}")
    for place, j in enumerate(_own_columns(before)):
        field = before.field(j)
        is_kept = place < len(after) and field.equals(after.field(place))
        is_kept = is_kept and (field.metadata or {}) == (after.field(place).metadata or {})
        require(is_kept, f"the column {field.name!r}")
    # Arrow reads some of Parquet's types as plain bytes, and would write them so.
    kinds = {column.path: column.logical_type.type for column in new.schema}
    for column in old.schema:
        kind = column.logical_type.type
        if kind not in ("NONE", "INT") and column.path not in OUR_COLUMNS:
            require(kinds.get(column.path, kind) == kind, f"the type {kind} of {column.path!r}")


def _same(a: Any, b: Any) -> bool:
    """Tell whether two columns are equal. To Arrow, no NaN equals another."""
    if len(a) != len(b) or a.type != b.type:
        return False
    if a.equals(b):
        return True
    a, b = (x.combine_chunks() if isinstance(x, pa.ChunkedArray) else x for x in (a, b))
    if not a.is_valid().equals(b.is_valid()):
        return False
    return (inner := _inner(a)) is not None and all(map(_same, inner, _inner(b)))


def _inner(array: Any) -> Any:
    """Return the arrays that an array is made of, or None if it is of a simple type."""
    kind = array.type
    if types.is_floating(kind):
        return [array.view(pa.type_for_alias(f"int{kind.bit_width}"))]
    if isinstance(kind, pa.BaseExtensionType):
        return [array.storage]
    if types.is_dictionary(kind):
        return [array.dictionary, array.indices]
    if types.is_struct(kind):
        return array.flatten()
    if types.is_map(kind):
        return [array.offsets, array.keys, array.items]
    return [pc.list_value_length(array), array.flatten()] if types.is_nested(kind) else None
