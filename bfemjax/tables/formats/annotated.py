"""AnnData's and MuData's files. Only the parts that are needed are read."""

import io
import warnings
from typing import Any

from bfemjax.tables.flags import ReadOptions
from bfemjax.tables.sheets import ROW_NAMES, Sheet, library, of_matrix, pick
from bfemjax.tables.sources import Source, reading


def of_file(root: Any, source: Source, options: ReadOptions) -> Sheet:
    """Return X, or the layer, embedding or modality that was asked for."""
    anndata, notes = library("anndata", ".h5ad files"), list[str]()
    with warnings.catch_warnings():
        # Files of earlier versions are read all the same.
        warnings.simplefilter("ignore")
        with reading(source, "an AnnData file"):
            if hasattr(root["obs"], "dtype"):
                root = _upgraded(source, anndata)
            owners = {f"{name}/": group for name, group in root.get("mod", {}).items()} | {"": root}
            places = {
                prefix + key: (group, key)
                for prefix, group in owners.items()
                for key in _keys(group)
            }
            shapes = {name: _shape(group[key]) for name, (group, key) in places.items()}
        name = _choose(
            {n: s for n, s in shapes.items() if len(s) == 2}, options.sheet, source, notes
        )
        with reading(source, "an AnnData file"):
            group, key = places[name]
            matrix, names, annotations = _read(anndata.io.read_elem, root, group, key)
    sheet = of_matrix(matrix, names, annotations, f"{name} in {source}")
    sheet.notes = notes
    return sheet


def _upgraded(source: Source, anndata: Any) -> Any:
    """Return a file from before version 0.7, which anndata reads only whole, in today's layout."""
    with source.open() as file:
        cells = anndata.read_h5ad(file)
    root = library("h5py", ".h5ad files").File(io.BytesIO(), "w")
    anndata.io.write_elem(root, "cells", cells)
    return root["cells"]


def _keys(group: Any) -> list[str]:
    keys = [key for key in ("X", "raw/X") if key in group]
    return keys + [f"{part}/{name}" for part in ("layers", "obsm") for name in group.get(part, ())]


def _shape(item: Any) -> tuple[int, ...]:
    if "column-order" in item.attrs:
        index = item[item.attrs["_index"]]
        rows = index if hasattr(index, "shape") else index["values"]
        return len(rows), len(item.attrs["column-order"])
    return tuple(map(int, getattr(item, "shape", None) or item.attrs.get("shape", ())))


def _choose(
    shapes: dict[str, tuple[int, ...]], wanted: str | None, source: Source, notes: list[str]
) -> str:
    """Take the main X. `wanted` may leave out "layers/", "obsm/" or a last "/X"."""
    if wanted is not None:
        forms = (wanted, f"{wanted}/X", f"layers/{wanted}", f"obsm/{wanted}")
        return pick(shapes, next((f for f in forms if f in shapes), wanted), str(source), notes)
    mains = {n: s for n, s in shapes.items() if n == "X" or (n.endswith("/X") and "raw/" not in n)}
    usual = next((name for name in mains if name.lower() in ("x", "rna/x")), None)
    name = pick(mains or shapes, usual, str(source), [])
    others = [f"{n} ({' × '.join(map(str, shape))})" for n, shape in shapes.items() if n != name]
    notes += [f"Read {name}; --sheet picks another of {', '.join(others)}."] * bool(others)
    return name


def _read(read: Any, root: Any, group: Any, key: str) -> tuple[Any, Any, dict[str, Any]]:
    """Return a matrix, its columns' names, and what is known of its rows."""
    cells, matrix, names = read(group["obs"]), read(group[key]), None
    if group.name != root.name and (shared := read(root["obs"])).index.is_unique:
        cells = cells.join(shared.drop(columns=cells.columns, errors="ignore"))
    annotations = {ROW_NAMES: cells.index} | {str(name): column for name, column in cells.items()}
    if hasattr(matrix, "columns"):
        numbers = matrix.select_dtypes("number")
        annotations |= {str(n): column for n, column in matrix.items() if n not in numbers}
        matrix, names = numbers.to_numpy(float, na_value=float("nan")), numbers.columns
    elif not key.startswith("obsm/"):
        names = read(group["raw/var" if key == "raw/X" else "var"]).index
    return matrix, names, annotations
