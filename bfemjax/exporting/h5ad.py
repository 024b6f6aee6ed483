"""An .h5ad file with the results added. All else in it keeps its bytes."""

import shutil
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from bfemjax.basics.blocks import row_blocks
from bfemjax.exporting.anndata import obs_columns
from bfemjax.exporting.result import OUR_COLUMNS, Result, require
from bfemjax.tables.sheets import RESULT, Origin, library
from bfemjax.tables.sources import Source

_KIND = ".h5ad files"
# Where results go, also those of `bfemjax.annotate`.
_OURS = (
    *(f"obs/{name}" for name in OUR_COLUMNS),
    f"obsm/X_{RESULT}",
    f"varm/{RESULT}",
    f"uns/{RESULT}",
)


def write(source: Source, target: Path, origin: Origin, result: Result) -> None:
    """Copy the file, and put the results in the place of any earlier ones."""
    anndata = library("anndata", _KIND)
    h5py = library("h5py", _KIND)
    with source.open() as original, target.open("wb") as copy:
        shutil.copyfileobj(original, copy)
    renewed = _outdated_elements(source)
    with h5py.File(target, "r+") as file:
        for name, element in renewed.items():
            anndata.io.write_elem(file, name, element)
        for path in _OURS:
            if path in file:
                del file[path]
        obs = file["obs"]
        columns = obs_columns(result, RESULT)
        for name, column in columns.items():
            anndata.io.write_elem(obs, name, column)
        obs.attrs["column-order"] = [*_own_columns(obs), *columns]
        if "obsm" not in file:
            anndata.io.write_elem(file, "obsm", {})
        anndata.io.write_elem(file["obsm"], f"X_{RESULT}", result.coordinates)


def _own_columns(obs: Any) -> list[str]:
    return [name for name in map(str, obs.attrs["column-order"]) if name not in OUR_COLUMNS]


def _outdated_elements(source: Source) -> dict[str, Any]:
    """Return what must be written anew in a file from before anndata 0.8, to take a column."""
    with source.open() as opened:
        with library("h5py", _KIND).File(opened) as file:
            if file["obs"].attrs.get("encoding-version") == "0.2.0":
                return {}
        with warnings.catch_warnings(action="ignore"):
            adata = library("anndata", _KIND).read_h5ad(opened)
    return {"obs": adata.obs, "var": adata.var, "obsm": dict(adata.obsm)}


def check(source: Source, target: Path, origin: Origin) -> None:
    """Compare every group, array and attribute, and have anndata read the table that changed."""
    anndata = library("anndata", _KIND)
    h5py = library("h5py", _KIND)
    renewed = _outdated_elements(source)
    with source.open() as opened, h5py.File(opened) as old, h5py.File(target) as new:
        require(len(anndata.io.read_elem(new["obs"])) == origin.n_rows, "the rows of obs")
        for name, element in renewed.items():
            copied = anndata.io.read_elem(new[name])
            for key in (key for key in element if f"{name}/{key}" not in _OURS):
                require(key in copied and _same(element[key], copied[key]), f"{name}/{key}")
        if not renewed:
            require(_own_columns(old["obs"]) == _own_columns(new["obs"]), "the columns of obs")
        _compare(old, new, {*_OURS, *renewed})


def _compare(old: Any, new: Any, skipped: set[str]) -> None:
    path = old.name.lstrip("/")
    for key, value in old.attrs.items():
        if (path, key) != ("obs", "column-order"):
            is_kept = key in new.attrs and _same(value, new.attrs[key])
            require(is_kept, f"the attribute {key} of /{path}")
    if hasattr(old, "keys"):
        for key in old:
            inner = f"{path}/{key}".lstrip("/")
            if inner not in skipped:
                require(key in new, inner)
                _compare(old[key], new[key], skipped)
        return
    require((old.shape, old.dtype) == (new.shape, new.dtype), path)
    blocks = row_blocks(len(old), old.size // len(old)) if old.shape and old.size else [()]
    require(all(_same(old[block], new[block]) for block in blocks), path)


def _same(a: Any, b: Any) -> bool:
    if hasattr(a, "equals"):
        return bool(a.equals(b))
    a = np.asarray(a)
    b = np.asarray(b)
    if a.dtype.hasobject:
        return repr(a.tolist()) == repr(b.tolist())
    return bool(a.dtype == b.dtype and a.shape == b.shape and a.tobytes() == b.tobytes())
