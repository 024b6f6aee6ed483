"""AnnData and MuData: reading their files, and adding results to an object or to a copy."""

import io
import shutil
import warnings
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from bfemjax.io.annotations import OUR_COLUMNS, Result, require, result_of
from bfemjax.io.sheets import RESULT, ROW_NAMES, Origin, Sheet, library, of_matrix, pick
from bfemjax.io.sources import ReadOptions, Source, reading
from bfemjax.model.clustered import ClusteredTable
from bfemjax.model.fit import Fit
from bfemjax.model.prediction import paths_of
from bfemjax.numerics.arrays import row_blocks
from bfemjax.preprocessing.containers import Named, columns_beside
from bfemjax.preprocessing.inputs import match_names

_KIND = ".h5ad files"
# Where results go, also those of `bfemjax.annotate`.
_OURS = (
    *(f"obs/{name}" for name in OUR_COLUMNS),
    f"obsm/X_{RESULT}",
    f"varm/{RESULT}",
    f"uns/{RESULT}",
)


def read_anndata(root: Any, source: Source, options: ReadOptions) -> Sheet:
    """Return X, or the layer, embedding or modality that was asked for."""
    anndata = library("anndata", ".h5ad files")
    notes = list[str]()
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
    cells = read(group["obs"])
    matrix = read(group[key])
    names = None
    if group.name != root.name and (shared := read(root["obs"])).index.is_unique:
        cells = cells.join(shared.drop(columns=cells.columns, errors="ignore"))
    annotations = {ROW_NAMES: cells.index} | {str(name): column for name, column in cells.items()}
    if hasattr(matrix, "columns"):
        numbers = matrix.select_dtypes("number")
        annotations |= {str(n): column for n, column in matrix.items() if n not in numbers}
        matrix = numbers.to_numpy(float, na_value=float("nan"))
        names = numbers.columns
    elif not key.startswith("obsm/"):
        names = read(group["raw/var" if key == "raw/X" else "var"]).index
    return matrix, names, annotations


def annotate(adata: Any, fit: Fit, key: str = "bfemjax", *, covariates: Any = None) -> None:
    """Put a fit's results into an AnnData object, in place, as scanpy's tools do.

    | Where | What |
    |---|---|
    | `obs[key]` | Each cell's cluster, as a categorical |
    | `obs[key + "_subcluster"]` | Its path, if the fit was subdivided |
    | `obsm["X_" + key]` | Its coordinates in the subspace, with at least two axes |
    | `varm[key]` | The loadings, if the fit is of the object's variables |
    | `uns[key]` | K, the submodel and the criteria |

    Args:
        adata: The cells that were fitted, or new ones. The fit may be of `X`, a layer or an
            embedding in `obsm`; the one that gives its labels is used.
        fit: A `Fit`, such as a selection's `best`.
        key: The name for the results.
        covariates: The cells' covariates, if the fit had any. By default, `obs` has them.
    """
    if not hasattr(adata, "obsm"):
        raise TypeError(f"annotate takes an AnnData object first, not {type(adata).__name__}.")
    if covariates is None and getattr(fit, "effects", None):
        covariates = adata.obs[[c.name for c in fit.effects.covariates if c.name in adata.obs]]  # type: ignore[union-attr]
    table = _fitted_table(adata, fit, covariates)
    result = result_of(table, paths_of(fit, table.values, table.levels, table.labels))
    if f"{key}_subcluster" in adata.obs:
        del adata.obs[f"{key}_subcluster"]
    for name, column in obs_columns(result, key).items():
        adata.obs[name] = column
    adata.obsm[f"X_{key}"] = result.coordinates
    places = np.array(match_names(fit.feature_names or (), list(map(str, adata.var_names))), int)
    if fit.feature_names is None and len(fit.center) == adata.n_vars:
        places = np.arange(adata.n_vars)
    if (places >= 0).any():
        adata.varm[key] = loadings = np.zeros((adata.n_vars, fit.latent_dim))
        loadings[places[places >= 0]] = fit.subspace[places >= 0]
    names = "n_clusters", "model", "f_step", "latent_dim", "elbo", "icl", "bic"
    adata.uns[key] = {name: getattr(fit, name) for name in names}


def _fitted_table(adata: Any, fit: Fit, covariates: Any) -> ClusteredTable:
    """Return the matrix that has the fit's own rows, or else X, or else the first that suits."""
    suited = []
    for matrix in _matrices(adata, fit):
        with suppress(ValueError):
            suited.append(ClusteredTable.of(fit, matrix, covariates))
            if suited[-1].was_fitted:
                return suited[-1]
    return suited[0] if suited else ClusteredTable.of(fit, adata, covariates)


def _matrices(adata: Any, fit: Fit) -> Iterator[Any]:
    yield adata
    if len(fit.labels) == adata.n_obs:
        for layer in adata.layers.values():
            yield Named(layer, tuple(adata.var_names), columns_beside(adata))
    yield from adata.obsm.values()


def obs_columns(result: Result, key: str) -> dict[str, Any]:
    """Return the columns for obs, as categoricals of text."""
    pandas = library("pandas", "AnnData objects")
    names = list(map(str, range(result.n_clusters)))
    columns = {key: pandas.Categorical.from_codes(result.labels, names)}
    if result.paths is not None:
        paths = sorted({*result.paths.tolist()} - {""}, key=lambda p: [*map(int, p.split("."))])
        codes = pandas.Index(paths).get_indexer(result.paths)
        columns[f"{key}_subcluster"] = pandas.Categorical.from_codes(codes, paths)
    return columns


def write_copy(source: Source, target: Path, origin: Origin, result: Result) -> None:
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
    # Names of a fixed length are read as bytes.
    names = [n.decode() if isinstance(n, bytes) else str(n) for n in obs.attrs["column-order"]]
    return [name for name in names if name not in OUR_COLUMNS]


def _outdated_elements(source: Source) -> dict[str, Any]:
    """Return what must be written anew in a file from before anndata 0.8, to take a column."""
    with source.open() as opened:
        with library("h5py", _KIND).File(opened) as file:
            if file["obs"].attrs.get("encoding-version") == "0.2.0":
                return {}
        with warnings.catch_warnings(action="ignore"):
            adata = library("anndata", _KIND).read_h5ad(opened)
    return {"obs": adata.obs, "var": adata.var, "obsm": dict(adata.obsm)}


def check_copy(source: Source, target: Path, origin: Origin) -> None:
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
