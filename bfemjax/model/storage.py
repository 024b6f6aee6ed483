"""Saving and loading a `Fit`: one versioned `.npz` without pickles. docs/api.md has the format."""

import json
import zipfile
import zlib
from dataclasses import fields
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from bfemjax.basics.files import replacing
from bfemjax.model.familiar import Familiar
from bfemjax.model.results import Fit
from bfemjax.preparing.codes import Codes
from bfemjax.preparing.design import Covariate
from bfemjax.preparing.effects import Effects
from bfemjax.preparing.gaps import Gaps
from bfemjax.preparing.spikes import Spikes

_FORMAT = "bfemjax-fit"
_VERSION = 3

# Axes: n rows, p columns, k clusters, d latent axes, t iterations, s starts. A capital
# is an axis of one part alone.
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
# The parts that a fit may lack. Each array is stored as part_field.
_PARTS: dict[str, tuple[Any, tuple[str | None, ...]]] = {
    "gaps": (Gaps, ("p", "pQ", "p", "p")),
    "codes": (Codes, ("C", "Cp")),
    "spikes": (Spikes, ("p", "p", "pS", "p", "p", "")),
    "effects": (Effects, (None, "Mp", "Ep", "E", "pD")),
    "familiar": (Familiar, ("p", "Fp", "pA", "AA", "FL")),
}


def save(path: str | PathLike[str], fit: Fit) -> None:
    """Write a fit to exactly `path`. An earlier file there stays until the new one is whole."""
    if not isinstance(fit, Fit):
        raise TypeError(f"save(path, fit) takes a Fit second, not {type(fit).__name__}.")
    values = {field.name: getattr(fit, field.name) for field in fields(fit)}
    arrays = {name: values.pop(name) for name in _SHAPES | _ROW_SHAPES}
    if (cofactors := values.pop("cofactors")) is not None:
        arrays["cofactors"] = cofactors
    values["has_cofactors"] = cofactors is not None
    for part in _PARTS:
        record = values.pop(part)
        values[f"has_{part}"] = record is not None
        for name, value in ({} if record is None else record._asdict()).items():
            (values if name == "covariates" else arrays)[f"{part}_{name}"] = value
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

    def array(name: str, axes: str) -> Any:
        found = archive[name]
        expected = tuple(map(sizes.setdefault, axes, found.shape))
        if found.ndim != len(axes) or found.shape != expected:
            raise ValueError(f"{name} has shape {found.shape}")
        return found

    # What an earlier version lacks keeps its default.
    shapes = _SHAPES | (_ROW_SHAPES if version > 1 else {})
    shapes |= {"cofactors": "p"} if values.pop("has_cofactors", False) else {}
    values |= {name: array(name, axes) for name, axes in shapes.items()}
    values["starts"] = values["starts"].view(np.recarray)
    values["notes"] = tuple(values.get("notes", ()))
    for part, (kind, layout) in _PARTS.items():
        if values.pop(f"has_{part}", False):
            names = [f"{part}_{name}" for name in kind._fields]
            entries = (
                _covariates(values.pop(name)) if axes is None else array(name, axes)
                for name, axes in zip(names, layout, strict=True)
            )
            values[part] = kind(*entries)
    return Fit(**values)


def _covariates(stored: list[Any]) -> tuple[Covariate, ...]:
    return tuple(
        Covariate(name, tuple(levels), tuple(center), deviation)
        for name, levels, center, deviation in stored
    )
