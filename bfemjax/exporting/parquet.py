"""A Parquet file with more columns. It is written anew, a row group at a time."""

import json
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import parquet, types

from bfemjax.exporting.result import OUR_COLUMNS, Result, require
from bfemjax.tables.formats.arrow import open_parquet
from bfemjax.tables.sheets import Origin
from bfemjax.tables.sources import Source


def write(source: Source, target: Path, origin: Origin, result: Result) -> None:
    """Write the same columns, row groups and compression, with ours in place of earlier ones."""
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
        schema = pa.schema([*(old.field(j) for j in kept), *added.schema], _metadata(old))
        packing = file.metadata.row_group(0).column(0).compression.replace("UNCOMPRESSED", "NONE")
        options = {"compression": packing, "use_deprecated_int96_timestamps": _has_int96(file)}
        with parquet.ParquetWriter(target, schema, **options) as writer:
            first = 0
            for index in range(file.num_row_groups):
                group = file.read_row_group(index)
                columns = [*group.select(kept).columns, *added.slice(first, len(group)).columns]
                writer.write_table(pa.table(columns, schema=schema), max(len(group), 1))
                first += len(group)


def _has_int96(file: Any) -> bool:
    return any(column.physical_type == "INT96" for column in file.schema)


def _as_pandas_names_it(name: str, schema: Any) -> str:
    """Where pandas has several levels of column names, it reads each name as a tuple."""
    depth = len((schema.pandas_metadata or {}).get("column_indexes", ()))
    return str((name, *[""] * (depth - 1))) if depth > 1 else name


def _own_columns(schema: Any) -> list[int]:
    ours = [_as_pandas_names_it(name, schema) for name in OUR_COLUMNS]
    return [j for j, name in enumerate(schema.names) if name not in ours]


def _metadata(schema: Any) -> Any:
    """Return the file's metadata. pandas must not take our column's name for a number or a date."""
    described = schema.pandas_metadata or {}
    levels = described.get("column_indexes", ())
    typed = [level for level in levels if level["numpy_type"] not in ("object", "str", "string")]
    for level in typed:
        level.update(pandas_type="unicode", numpy_type="object", metadata=None)
    return schema.metadata | {b"pandas": json.dumps(described)} if typed else schema.metadata


def check(source: Source, target: Path, origin: Origin) -> None:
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
    for key, value in (before.metadata or {}).items():
        is_kept = key == b"pandas" or (after.metadata or {}).get(key) == value
        require(is_kept, f"its metadata {key.decode(errors='replace')!r}")
    for place, j in enumerate(_own_columns(before)):
        field = before.field(j)
        require(
            place < len(after) and field.equals(after.field(place)), f"the column {field.name!r}"
        )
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
