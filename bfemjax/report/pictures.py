"""How rows and columns are shown, and the compact encoding in which page.base.js gets them."""

import base64
import re
import zlib
from collections import Counter
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from bfemjax.inference.assessment import Profile, strongest
from bfemjax.io.text_layout import is_missing
from bfemjax.model.clustered import LeftOut, close_up, neighbourhoods, pooled_covariance
from bfemjax.model.fit import Category, Components, Fit
from bfemjax.numerics.arrays import Floats
from bfemjax.numerics.discriminant import canonical_axes, cluster_means
from bfemjax.search.graph import link

_AXES = 4
_HEAT_COLUMNS = 45
# The rows of each cluster, and the columns, in the picture of one beside its neighbours.
_CLOSE_POINTS = 150
_CLOSE_COLUMNS = 20

# In each round, a row is pushed by this many others: three for each of its links.
_ROUNDS = 200
_PUSHES = 30
# The first map's width, the first round's step for a force of one, and the most force on a row.
_WIDTH = 10.0
_STEP = 0.2
_MOST = 20.0
# A link between two clusters pulls with this share of the strength of one inside a cluster.
_ACROSS = 0.2
# A cluster's first size, as a share of what it has on the straight axes.
_FIRST_SIZE = 0.05

_MIN_CURVE = 8
# Numbered columns such as V1, V2, … are a curve only if neighbours correlate this strongly.
_SMOOTH = 0.8
_LAGS = 66
_LEVELS = 24
_CLASSES = 250
_BINS = 5
_LENGTH = 60
_NUMBERED = re.compile(r"(\D*?)(-?\d+(?:[.,]\d+)?(?:e[-+]?\d+)?)(\D*?)(?:_\d+)?")


def placed(fit: Fit, sample: LeftOut, shown: Any) -> tuple[Floats, dict[str, Any]]:
    """Return the sample's left-out coordinates, and the picture of the rows that are shown."""
    labels = fit.labels[sample.index]
    x = sample.place(fit, labels)
    kind = "components" if isinstance(fit, Components) else "clusters"
    return x, _points(x, labels, sample, shown, kind)


def _points(x: Floats, labels: Any, sample: LeftOut, shown: Any, kind: str) -> dict[str, Any]:
    """Return canonical left-out coordinates, and principal components if there are not two."""
    names = []
    if x.shape[1]:
        mapping, ratios = canonical_axes(x, labels)
        x = (x - x.mean(0)) @ mapping[:, :_AXES]
        names = [
            f"Canonical axis {j + 1}, rows left out ({ratio:.0%} between {kind})"
            for j, ratio in enumerate(ratios[:_AXES])
        ]
    if len(names) < 2:
        rest = sample.principal - x @ np.linalg.lstsq(x, sample.principal)[0]
        spare = np.linalg.svd(np.c_[rest, 0 * rest], full_matrices=False)[0][:, : 2 - len(names)]
        x = np.c_[x, spare * len(x) ** 0.5]
        names += (
            ["Principal component 1", "Principal component 2"]
            if not names
            else ["Largest other variation"]
        )
    return {"axes": names, "x": packed(x[shown].T)}


def close_ups(x: Floats, labels: Any, profile: Profile, names: list[str]) -> Any:
    """Return each cluster beside its neighbours: some of their rows, and what sets it apart."""
    if x.shape[1] < 2:
        return {}
    found = {}
    pooled = pooled_covariance(x, labels)
    for k, clusters in neighbourhoods(x, labels).items():
        # Evenly spaced, since a table may be in order of time or of batch.
        parts = [np.flatnonzero(labels == cluster) for cluster in clusters]
        rows = np.concatenate([part[:: len(part) // _CLOSE_POINTS + 1] for part in parts])
        places = (x[rows] - x[parts[0]].mean(0)) @ close_up(x, labels, clusters, pooled)
        effects = profile.effects[clusters]
        contrast = np.abs(effects[0] - effects.mean(0))
        chosen = np.argsort(-contrast, kind="stable")[:_CLOSE_COLUMNS]
        found[k] = {
            "clusters": clusters,
            "rows": as_bytes(rows, "<u2"),
            "x": packed(places.T),
            "markers": [short(names[j]) for j in chosen],
            "effects": effects[:, chosen].round(2).tolist(),
        }
    return found


def heat_map(effects: Floats, names: list[str]) -> dict[str, Any]:
    """Return a few markers of each cluster in turn, with their effects in every cluster."""
    each = max(_HEAT_COLUMNS // len(effects), 1)
    owners = effects.argmax(0)
    strengths = np.abs(effects).max(0)
    chosen = np.unique(strongest(effects, each))
    chosen = chosen[np.lexsort((-strengths[chosen], owners[chosen]))]
    return {
        "markers": [short(names[j]) for j in chosen],
        "effects": effects[:, chosen].round(2).tolist(),
    }


def lay_out(x: Floats, groups: NDArray[np.int64], labels: NDArray[np.int64], seed: int) -> Floats:
    """Return a place for each row in two dimensions, from their neighbour graph, as UMAP does.

    Neighbours are sought in the axes that separate the `groups`. Linked rows attract each other,
    and rows drawn at random repel. Places are complex numbers, which halves the arithmetic to
    write.
    """
    mapping, ratios = canonical_axes(x, groups)
    x = (x - x.mean(0)) @ mapping * np.sqrt(ratios + 1e-3)
    graph = link(x, np.ones(len(x)))
    rng = np.random.default_rng(seed)
    first = graph.sources
    second = graph.targets
    strengths = np.where(labels[first] == labels[second], 1, _ACROSS).astype(np.float32)
    places = _first_places(x[:, :2], labels)
    for pace in np.linspace(_STEP, 0, _ROUNDS, endpoint=False, dtype=np.float32):
        steps = places[second] - places[first]
        pulls = strengths * steps / (1 + _squares(steps))
        moves = _sums(first, pulls, len(x)) - _sums(second, pulls, len(x))
        away = places - places[rng.integers(len(x), size=(_PUSHES, len(x)))]
        squares = _squares(away)
        moves += (away / ((0.01 + squares) * (1 + squares))).sum(0)
        places += pace * moves / np.maximum(np.abs(moves) / _MOST, 1)
    return np.c_[places.real, places.imag].astype(float)


def _first_places(x: Floats, labels: NDArray[np.int64]) -> Any:
    """Draw each cluster small and apart from the others, since two that start crossed stay so."""
    centres = cluster_means(x, labels, labels.max() + 1)
    # By rank, clusters keep their order on both axes, and none shares another's place.
    spaced = centres.argsort(0).argsort(0) / len(centres) - 0.5
    start = spaced[labels] + _FIRST_SIZE * (x - centres[labels]) / np.abs(x).max()
    return (_WIDTH * (start[:, 0] + 1j * start[:, 1]) / np.abs(start).max()).astype(np.complex64)


def _squares(steps: Any) -> Any:
    return steps.real**2 + steps.imag**2


def _sums(rows: NDArray[np.int64], forces: Any, count: int) -> Any:
    return np.bincount(rows, forces.real, count) + 1j * np.bincount(rows, forces.imag, count)


def short(text: str) -> str:
    """Cut a name or a cell to what a chart has room for."""
    return text if len(text) <= _LENGTH else text[: _LENGTH - 1] + "…"


def positions(names: list[str], rows: Floats) -> Floats | None:
    """Return the columns' wavelengths or places if they lie along a line, and otherwise None."""
    places = _places_in(names)
    return None if places is None or (are_counted(names) and not _is_smooth(rows)) else places


def are_counted(names: list[str]) -> bool:
    """Tell whether names only count the columns, as V1, V2, … do, and so give no order."""
    places = _places_in(names)
    if places is None or abs(np.median(np.diff(places))) != 1:
        return False
    first: Any = _NUMBERED.fullmatch(names[0])
    return bool(places.min() <= 1 or first[1].strip() not in ("", "X"))


def _places_in(names: list[str]) -> Floats | None:
    matches: list[Any] = [_NUMBERED.fullmatch(name) for name in names]
    if len(names) < _MIN_CURVE or not all(matches) or len({(m[1], m[3]) for m in matches}) > 1:
        return None
    places = np.array([float(m[2].replace(",", ".")) for m in matches])
    steps = np.diff(places)
    step = np.median(steps)
    # Numeric identifiers, even in order, have uneven steps.
    if not step or ((steps / step > 1 / 3) & (steps / step < 3)).mean() < 0.8:
        return None
    return places


def _is_smooth(rows: Floats) -> bool:
    """Tell whether columns are like their neighbours, and less so with every few steps.

    The pixels of an image, or the bands of several, are alike again further on.
    """
    x = np.nan_to_num(rows - np.nan_to_num(rows).mean(0))
    x = x / np.maximum(np.linalg.norm(x, axis=0), 1e-300)
    if x.shape[1] < 2 * _MIN_CURVE:
        return False
    lags = range(1, min(x.shape[1] // 2, _LAGS))
    alike = np.array([np.median((x[:, lag:] * x[:, :-lag]).sum(0)) for lag in lags])
    rebounds = (alike > np.minimum.accumulate(alike) + 1 - _SMOOTH) & (alike > _SMOOTH**2)
    return bool(alike[0] > _SMOOTH and not rebounds.any())


class Grouping(NamedTuple):
    """A carried column as a few groups. One of many numbers is cut into ranges."""

    levels: list[str]
    codes: NDArray[np.int64]
    ordered: bool


def grouping(cells: list[str], are_classes: bool = False) -> Grouping:
    """Group a column's cells: by value, or by quantile, with the rarest values together."""
    counts = Counter(cells)
    most = _CLASSES if are_classes else _LEVELS
    numbers = _numbers(counts)
    if numbers is not None and len(counts) > most:
        values = np.array([numbers[cell] for cell in cells])
        known = np.isfinite(values)
        edges = np.unique(
            np.quantile(values[known], np.linspace(0, 1, _BINS + 1), method="nearest")
        )
        edges = edges if len(edges) > 1 else edges.repeat(2)
        levels = [f"{low} to {high}" for low, high in pairwise(_distinct_labels(edges))]
        codes = np.where(known, np.searchsorted(edges[1:-1], values, "right"), len(levels))
        return Grouping(levels + ["(empty)"] * (not known.all()), codes, True)
    common = [cell for cell, _ in counts.most_common(most)]
    common.sort(key=lambda cell: (np.nan_to_num(numbers[cell], nan=np.inf) if numbers else 0, cell))
    code = {cell: index for index, cell in enumerate(common)}
    levels = [short(cell) or "(empty)" for cell in common]
    levels += [f"({len(counts) - most:,} others)"] * (len(counts) > most)
    return Grouping(levels, np.array([code.get(cell, most) for cell in cells]), False)


def _distinct_labels(numbers: Floats) -> list[str]:
    """Write numbers with enough digits to differ. Whole ones, such as dates, are written whole."""
    least = 16 if not (numbers % 1).any() else 5
    forms = ([f"{number:.{digits}g}" for number in numbers] for digits in range(least, 18))
    return next(labels for labels in forms if len(set(labels)) == len(set(numbers)))


def _numbers(counts: Counter[str]) -> dict[str, float] | None:
    try:
        numbers = {cell: np.nan if is_missing(cell) else float(cell) for cell in counts}
    except ValueError:
        return None
    return numbers if np.isfinite(list(numbers.values())).any() else None


def commonest(category: Category, proportions: Floats) -> dict[str, Any]:
    """Return a category's levels and each one's probabilities, with the rarest together."""
    kept = np.sort(np.argsort(-proportions @ category.probabilities, kind="stable")[:_LEVELS])
    levels = [short(category.levels[j]) for j in kept]
    shares = category.probabilities[:, kept].T
    if others := len(category.levels) - len(kept):
        levels = [*levels, f"({others:,} others)"]
        shares = np.vstack([shares, 1 - shares.sum(0)])
    return {"levels": levels, "shares": shares.round(3).tolist()}


def as_bytes(array: Any, dtype: str) -> str:
    """Write an array's entries in this type."""
    return base64.b64encode(np.ascontiguousarray(array, dtype).tobytes()).decode()


def deflated(content: bytes) -> str:
    """Write bytes compressed, as a browser's DecompressionStream reads them."""
    return base64.b64encode(zlib.compress(content)).decode()


def packed(rows: Floats) -> dict[str, Any]:
    """Round a matrix to 16 bits, which is finer than any screen."""
    low = float(rows.min())
    step = float(np.ptp(rows)) / 65535 or 1.0
    codes = as_bytes(np.rint((rows - low) / step), "<u2")
    return {"rows": len(rows), "low": low, "step": step, "codes": codes}
