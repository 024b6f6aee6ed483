"""Saving and loading a `Fit`: one versioned `.npz` without pickles.

docs/model-file.md has the format.
"""

import json
import zipfile
import zlib
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from bfemjax.model.fit import Category, Components, Fit
from bfemjax.model.novelty import NoveltyDetector
from bfemjax.numerics.noise import NoiseShape
from bfemjax.preprocessing.bad_values import Codes, Spikes
from bfemjax.preprocessing.covariates import Covariate, Effects
from bfemjax.preprocessing.missing import MissingValueModel
from bfemjax.preprocessing.transforms import Normalization
from bfemjax.runtime.files import replacing

_FORMAT = "bfemjax-fit"
_VERSION = 6

# Axes: n rows, p columns, k clusters, d latent axes, t iterations, s starts. A capital
# is an axis of one record alone.
_SHAPES = {
    "labels": "n",
    "responsibilities": "nk",
    "center": "p",
    "scale": "p",
    "constant": "p",
    "subspace": "pd",
    "fisher_ratios": "d",
    "proportions": "k",
    "latent_means": "kd",
    "latent_mean_covariances": "kdd",
    "latent_covariances": "kdd",
    "noise_variances": "k",
    "prior_mean": "d",
    "elbo_history": "t",
    "collapsed": "k",
    "starts": "s",
}
# Since version 2.
_ROW_SHAPES = {"outliers": "n"}
# The fields of records that are not arrays, and so are stored in the metadata.
_DESCRIBED = ("covariates", "kind")
# The records that a fit may lack. Each array is stored as record_field.
_RECORDS: dict[str, tuple[Any, tuple[str | None, ...]]] = {
    "gaps": (MissingValueModel, ("p", "pQ", "p", "p")),
    "codes": (Codes, ("C", "Cp")),
    "spikes": (Spikes, ("p", "p", "pS", "p", "p", "")),
    "noise_shape": (NoiseShape, ("pR", "R", "", "")),
    "normalization": (Normalization, (None, "p", "p", "", "")),
    "effects": (Effects, (None, "Mp", "Ep", "E", "pD")),
    "familiar": (NoveltyDetector, ("J", "FJ", "JA", "AA", "FL")),
}


# What a fit's components have in common with it, and is stored once.
_SHARED = (
    *("center", "scale", "constant", "feature_names", "outliers", "log_total", "cofactors"),
    *("bad_cells", "categories", "children", "column_order"),
    *_RECORDS,
)
_SPARSE = ("data", "indices", "indptr")


def save(path: str | PathLike[str], fit: Fit) -> None:
    """Write a fit to exactly `path`. An earlier file there stays until the new one is whole.

    Examples:
        >>> Y, classes = bfemjax.datasets.make_subspace(n_samples=120, n_features=6)
        >>> bfemjax.save("model.npz", bfemjax.fit(Y, 3))
        >>> bfemjax.load("model.npz").n_clusters
        3
    """
    if not isinstance(fit, Fit):
        raise TypeError(f"save(path, fit) takes a Fit second, not {type(fit).__name__}.")
    values, arrays = _split(vars(fit))
    with replacing(Path(path)) as file:
        np.savez(file, format=_FORMAT, version=_VERSION, metadata=json.dumps(values), **arrays)


def _split(fields: dict[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return a fit's fields as values for JSON, and as arrays."""
    values = dict(fields)
    components = values.pop("parts")
    part_clusters = values.pop("part_clusters")
    arrays = {name: values.pop(name) for name in _SHAPES | _ROW_SHAPES}
    if not isinstance(tau := arrays["responsibilities"], np.ndarray):
        arrays["responsibilities"] = tau.toarray()
    if (cofactors := values.pop("cofactors")) is not None:
        arrays["cofactors"] = cofactors
    values["has_cofactors"] = cofactors is not None
    for kind in _RECORDS:
        record = values.pop(kind)
        values[f"has_{kind}"] = record is not None
        for name, value in ({} if record is None else record._asdict()).items():
            (values if name in _DESCRIBED else arrays)[f"{kind}_{name}"] = value
    if (bad_cells := values.pop("bad_cells")).any():
        arrays["bad_cells"] = bad_cells
    values["has_bad_cells"] = "bad_cells" in arrays
    categories = values["categories"]
    children = values["children"]
    values |= {"categories": {}, "children": {}}
    for j, (name, category) in enumerate(categories.items()):
        values["categories"][name] = category.levels
        arrays[f"category_{j}_probabilities"] = category.probabilities
        arrays[f"category_{j}_strengths"] = category.strengths
    for k, child in children.items():
        values["children"][k], theirs = _split(vars(child))
        arrays |= {f"child_{k}_{name}": array for name, array in theirs.items()}
    if components is not None:
        own = {name: value for name, value in vars(components).items() if name not in _SHARED}
        tau = own.pop("responsibilities")
        arrays["part_clusters"] = part_clusters
        arrays |= {f"parts_{name}": own.pop(name) for name in _SHAPES if name in own}
        arrays |= {f"parts_responsibilities_{name}": getattr(tau, name) for name in _SPARSE}
        values["parts"] = own
    return values, arrays


def load(path: str | PathLike[str]) -> Fit:
    """Read a fit written by this or any earlier release."""
    with Path(path).open("rb") as file:
        if file.read(2) != b"PK":
            raise ValueError(f"{path} is not a bfemjax model: it is empty or not an .npz file.")
        file.seek(0)
        try:
            with np.load(file, allow_pickle=False) as archive:
                ours = "format" in archive and str(archive["format"]) == _FORMAT
                version = int(archive["version"]) if ours else 0
                if 1 <= version <= _VERSION:
                    return _read(archive, json.loads(str(archive["metadata"])), version)
        except (
            zipfile.BadZipFile,
            zlib.error,
            OSError,
            EOFError,
            KeyError,
            TypeError,
            ValueError,
        ) as error:
            raise ValueError(f"{path} is truncated or damaged ({error}). Save it again.") from error
    if version > _VERSION:
        raise ValueError(
            f"{path} has format version {version}, from a newer bfemjax. This one reads up to "
            f"version {_VERSION}. Upgrade bfemjax to open it."
        )
    raise ValueError(f"{path} is not a bfemjax model: bfemjax.save did not write it.")


def _read(archive: Any, metadata: Any, version: int) -> Fit:
    values = dict(metadata)
    sizes: dict[str, int] = {}
    if values["feature_names"] is not None:
        values["feature_names"] = tuple(values["feature_names"])
        sizes["p"] = len(values["feature_names"])
    array = partial(_array, archive, sizes)

    # What an earlier version lacks keeps its default.
    shapes = _SHAPES | (_ROW_SHAPES if version > 1 else {})
    shapes |= {"cofactors": "p"} if values.pop("has_cofactors", False) else {}
    shapes |= {"bad_cells": "n"} if values.pop("has_bad_cells", False) else {}
    values |= {name: array(name, axes) for name, axes in shapes.items()}
    values |= {name: tuple(values.get(name, ())) for name in ("notes", "column_order")}
    for kind, (record, layout) in _RECORDS.items():
        if values.pop(f"has_{kind}", False):
            fields = [f for f in record._fields if version > 5 or f not in record._field_defaults]
            names = [f"{kind}_{name}" for name in fields]
            entries = (
                _described(name, values.pop(name)) if axes is None else array(name, axes)
                for name, axes in zip(names, layout, strict=False)
            )
            values[kind] = record(*entries)
    values["categories"] = {
        name: _read_category(archive, f"category_{j}", levels, sizes["k"])
        for j, (name, levels) in enumerate(values.get("categories", {}).items())
    }
    values["children"] = {
        int(k): _read_child(archive, int(k), own, values["labels"], version)
        for k, own in values.get("children", {}).items()
    }
    if "parts" in values:
        values |= _read_components(archive, values, {axis: sizes[axis] for axis in "np"})
    return Fit(**values)


def _read_category(archive: Any, prefix: str, levels: list[str], n_clusters: int) -> Category:
    array = partial(_array, archive, {"k": n_clusters, "l": len(levels)})
    probabilities = array(f"{prefix}_probabilities", "kl")
    return Category(tuple(levels), probabilities, array(f"{prefix}_strengths", "k"))


def _read_child(archive: Any, k: int, metadata: Any, labels: Any, version: int) -> Fit:
    prefix = f"child_{k}_"
    own = {name.removeprefix(prefix): archive[name] for name in archive if name.startswith(prefix)}
    child = _read(own, metadata, version)
    if len(child.labels) != np.count_nonzero(labels == k):
        raise ValueError(f"the sub-clusters of cluster {k} do not match its rows")
    return child


def _read_components(archive: Any, whole: dict[str, Any], sizes: dict[str, int]) -> dict[str, Any]:
    from scipy.sparse import csr_array

    own = whole["parts"] | {name: whole[name] for name in _SHARED if name in whole}
    own["children"] = {}
    for name in _SHAPES.keys() - {"responsibilities", *_SHARED}:
        own[name] = _array(archive, sizes, f"parts_{name}", _SHAPES[name])
    clusters = _array(archive, sizes, "part_clusters", "k")
    if set(clusters.tolist()) != set(range(len(whole["proportions"]))):
        raise ValueError("part_clusters does not match the clusters")
    blocks = tuple(archive[f"parts_responsibilities_{name}"] for name in _SPARSE)
    tau = csr_array(blocks, (sizes["n"], sizes["k"]))
    tau.check_format()
    components = Components(**own | {"responsibilities": tau, "notes": tuple(own["notes"])})
    return {"parts": components, "part_clusters": clusters}


def _array(archive: Any, sizes: dict[str, int], name: str, axes: str) -> Any:
    """Read an array, and check its shape against the `sizes` of the axes that were met before."""
    found = archive[name]
    expected = tuple(map(sizes.setdefault, axes, found.shape))
    if found.ndim != len(axes) or found.shape != expected:
        raise ValueError(f"{name} has shape {found.shape}")
    return found.view(np.recarray) if found.dtype.names else found


def _described(name: str, stored: Any) -> Any:
    """Return a record's field from the metadata."""
    if name != "effects_covariates":
        return stored
    return tuple(
        Covariate(name, tuple(levels), tuple(center), deviation)
        for name, levels, center, deviation in stored
    )
