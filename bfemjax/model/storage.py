"""Saving and loading a `Fit`: one versioned `.npz` without pickles. docs/api.md has the format."""

import json
import zipfile
import zlib
from dataclasses import fields
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from bfemjax.files import replacing
from bfemjax.model.results import Fit
from bfemjax.preparing.gaps import Gaps

_FORMAT = "bfemjax-fit"
_VERSION = 2

# Axes: n rows, p columns, k clusters, d latent axes, t iterations, s starts, q factors.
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
_GAP_SHAPES = {"gaps_mean": "p", "gaps_loadings": "pq", "gaps_noise": "p", "gaps_empty": "p"}


def save(path: str | PathLike[str], fit: Fit) -> None:
    """Write a fit to exactly `path`. An earlier file there stays until the new one is whole."""
    if not isinstance(fit, Fit):
        raise TypeError(f"save(path, fit) takes a Fit second, not {type(fit).__name__}.")
    values = {field.name: getattr(fit, field.name) for field in fields(fit)}
    arrays = {name: values.pop(name) for name in _SHAPES | _ROW_SHAPES}
    gaps = values.pop("gaps")
    arrays |= {} if gaps is None else dict(zip(_GAP_SHAPES, gaps, strict=True))
    values["has_gaps"] = gaps is not None
    with replacing(Path(path)) as file:
        np.savez(file, format=_FORMAT, version=_VERSION, metadata=json.dumps(values), **arrays)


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
                    return _read(archive, version)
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


def _read(archive: Any, version: int) -> Fit:
    values = dict(json.loads(str(archive["metadata"])))
    sizes: dict[str, int] = {}
    if values["feature_names"] is not None:
        values["feature_names"] = tuple(values["feature_names"])
        sizes["p"] = len(values["feature_names"])
    # What version 1 lacks keeps its default: no wild rows, notes, gaps or logarithm.
    shapes, has_gaps = _SHAPES | (_ROW_SHAPES if version > 1 else {}), values.pop("has_gaps", False)
    for name, axes in (shapes | (_GAP_SHAPES if has_gaps else {})).items():
        array = values[name] = archive[name]
        expected = tuple(map(sizes.setdefault, axes, array.shape))
        if array.ndim != len(axes) or array.shape != expected:
            raise ValueError(f"{name} has shape {array.shape}")
    values["starts"] = values["starts"].view(np.recarray)
    values["notes"] = tuple(values.get("notes", ()))
    if has_gaps:
        values["gaps"] = Gaps(*(values.pop(name) for name in _GAP_SHAPES))
    return Fit(**values)
