"""The pictures of one partition: its rows, each cluster beside its neighbours, and its markers."""

from typing import Any

import numpy as np

from bfemjax.assessment import markers, placing
from bfemjax.basics.blocks import Floats
from bfemjax.model.results import Fit, Parts
from bfemjax.report import columns
from bfemjax.report.encoding import as_bytes, packed

_AXES = 4
_HEAT_COLUMNS = 45
# The rows of each cluster, and the columns, in the picture of one beside its neighbours.
_CLOSE_POINTS = 150
_CLOSE_COLUMNS = 20


def placed(fit: Fit, sample: placing.LeftOut, shown: Any) -> tuple[Floats, dict[str, Any]]:
    """Return the sample's left-out coordinates, and the picture of the rows that are shown."""
    labels = fit.labels[sample.index]
    x = sample.place(fit, labels)
    return x, _points(x, labels, sample, shown, "parts" if isinstance(fit, Parts) else "clusters")


def _points(
    x: Floats, labels: Any, sample: placing.LeftOut, shown: Any, kind: str
) -> dict[str, Any]:
    """Return canonical left-out coordinates, and principal components if there are not two."""
    names = []
    if x.shape[1]:
        mapping, ratios = placing.canonical(x, labels)
        x = (x - x.mean(0)) @ mapping[:, :_AXES]
        names = [
            f"Canonical axis {j + 1}, rows left out ({ratio:.0%} between {kind})"
            for j, ratio in enumerate(ratios[:_AXES])
        ]
    if len(names) < 2:
        rest = sample.components - x @ np.linalg.lstsq(x, sample.components)[0]
        spare = np.linalg.svd(np.c_[rest, 0 * rest], full_matrices=False)[0][:, : 2 - len(names)]
        x = np.c_[x, spare * len(x) ** 0.5]
        names += (
            ["Principal component 1", "Principal component 2"]
            if not names
            else ["Largest other variation"]
        )
    return {"axes": names, "x": packed(x[shown].T)}


def close_ups(x: Floats, labels: Any, profile: markers.Profile, names: list[str]) -> Any:
    """Return each cluster beside its neighbours: some of their rows, and what sets it apart."""
    if x.shape[1] < 2:
        return {}
    found = {}
    pooled = placing.pooled_covariance(x, labels)
    for k, clusters in placing.neighbourhoods(x, labels).items():
        # Evenly spaced, since a table may be in order of time or of batch.
        parts = [np.flatnonzero(labels == cluster) for cluster in clusters]
        rows = np.concatenate([part[:: len(part) // _CLOSE_POINTS + 1] for part in parts])
        places = (x[rows] - x[parts[0]].mean(0)) @ placing.close_up(x, labels, clusters, pooled)
        effects = profile.effects[clusters]
        contrast = np.abs(effects[0] - effects.mean(0))
        chosen = np.argsort(-contrast, kind="stable")[:_CLOSE_COLUMNS]
        found[k] = {
            "clusters": clusters,
            "rows": as_bytes(rows, "<u2"),
            "x": packed(places.T),
            "markers": [columns.short(names[j]) for j in chosen],
            "effects": effects[:, chosen].round(2).tolist(),
        }
    return found


def heat_map(effects: Floats, names: list[str]) -> dict[str, Any]:
    """Return a few markers of each cluster in turn, with their effects in every cluster."""
    each = max(_HEAT_COLUMNS // len(effects), 1)
    owners = effects.argmax(0)
    strengths = np.abs(effects).max(0)
    chosen = np.unique(markers.strongest(effects, each))
    chosen = chosen[np.lexsort((-strengths[chosen], owners[chosen]))]
    return {
        "markers": [columns.short(names[j]) for j in chosen],
        "effects": effects[:, chosen].round(2).tolist(),
    }
