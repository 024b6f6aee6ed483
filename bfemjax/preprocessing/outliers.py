"""Outliers: a few rows so far from the rest that they would take a cluster or bend the axes."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from bfemjax.numerics.arrays import (
    Floats,
    column_quantiles,
    distinct_rows,
    row_blocks,
    squared_distances,
)
from bfemjax.numerics.discriminant import FILLER_SHARE
from bfemjax.runtime.machine import in_parallel
from bfemjax.runtime.messages import column_label, listing
from bfemjax.runtime.session import Runtime
from bfemjax.runtime.tables import Rows

_REFERENCE_ROWS = 256
_LANDMARKS = 48
_MIN_ROWS = 20
# Far is this many times the distance within which nine rows in ten find a tenth of the table.
_FAR = 3
# Far rows are a cluster if this share of the table is together, within these bounds in rows.
_COMPANY_SHARE = 1e-3
_COMPANY = 5
_MOST_COMPANY = 10
_COMPARED = 2048
_SPARSE_ENTRIES = 2**20
# Past this, squares could overflow, and the row is far whatever its exact value.
_CEILING = 1e12


class Outliers(NamedTuple):
    """Which rows are outliers, and the cause in words."""

    rows: NDArray[np.bool_]
    note: str = ""


class _Ruler(NamedTuple):
    """A robust centre and scale, ordinary rows to measure from, and how far is far."""

    center: Floats
    unit: Floats
    varies: NDArray[np.bool_]
    landmarks: Floats
    far: float

    def measure(self, values: NDArray[Any]) -> Floats:
        with np.errstate(over="ignore"):
            z = np.subtract(values, self.center, dtype=float) / self.unit
        z[np.isnan(z)] = 0
        return np.asarray(np.clip(z, -_CEILING, _CEILING, out=z))

    def distances(self, values: NDArray[Any]) -> Floats:
        """Return each row's distance from the ordinary ones, or a bound on it if that is small."""
        z = self.measure(values)
        distances = np.sqrt(np.einsum("ij,ij->i", z, z))
        if (outer := distances > self.far).any():
            distances[outer] = _distances(z[outer], self.landmarks).min(1)
        return np.asarray(distances)


def find_outliers(runtime: Runtime, rows: Rows, scale: bool, seed: int) -> Outliers:
    """Mark the rows that are far from the rest, and either alone or far by one repeated value."""
    outliers = np.zeros(len(rows.weights), bool)
    reference = runtime.draw(replace(rows, known=None), _room(rows, _REFERENCE_ROWS), seed)
    ruler = _ruler(reference.rows.values, scale)
    if ruler is None:
        return Outliers(outliers)
    blocks = row_blocks(*rows.values.shape)
    distances = np.concatenate(
        list(in_parallel(lambda block: ruler.distances(rows.values[block]), blocks))
    )
    suspect = (distances > ruler.far) & (rows.weights > 0)
    copies = np.where(rows.weights > 0, np.maximum(rows.weights, 1), 0)
    total, suspected = runtime.total([copies.sum(), copies[suspect].sum()])
    if not suspected:
        return Outliers(outliers)

    others = runtime.draw(
        Rows(rows.values, None, copies * suspect), _room(rows, _COMPARED), seed
    ).rows
    theirs = ruler.measure(others.values)
    weights = others.weights * suspected / others.weights.sum()
    fillers = _fillers(others.values, theirs, ruler, weights / total)
    for block in row_blocks(int(suspect.sum()), max(theirs.shape)):
        index = np.flatnonzero(suspect)[block]
        values = np.asarray(rows.values[index])
        near = _distances(ruler.measure(values), theirs) < 0.75 * distances[index, None]
        outliers[index] = near @ weights < np.clip(_COMPANY_SHARE * total, _COMPANY, _MOST_COMPANY)
        for column, value in fillers:
            outliers[index] |= values[:, column] == value
    if rows.known is not None:
        outliers &= rows.known < 0
    return Outliers(outliers, _describe(rows, np.flatnonzero(outliers), ruler, fillers))


def _room(rows: Rows, wanted: int) -> int:
    """Return how many rows to sample: fewer of a wide sparse table, since they are made dense."""
    if not getattr(rows.values, "sparse", False):
        return wanted
    return min(wanted, max(_SPARSE_ENTRIES // rows.values.shape[1], 2 * _MIN_ROWS))


def _ruler(values: NDArray[Any], scale: bool) -> _Ruler | None:
    values = values[distinct_rows(values)[0]].astype(float)
    if len(values) < _MIN_ROWS:
        return None
    low, center, high = np.nan_to_num(column_quantiles(values, [0.1, 0.5, 0.9]))
    width = high - low
    deviations = np.nan_to_num(values - center)
    tame = np.where(np.abs(deviations) <= _FAR * width, deviations, 0)
    with np.errstate(over="ignore"):
        # A column that is mostly one value has no robust spread, and keeps its plain one.
        spreads = np.where(width > 0, tame, deviations * scale).std(0)
    unit = np.where(spreads > 0, spreads, np.inf) if scale else np.full(len(width), spreads.max())
    if not (unit > 0).all():
        return None
    ruler = _Ruler(center, unit, width > 0, values[:0], 0.0)
    z = ruler.measure(values)
    rank = max(len(z) // 10, _COMPANY - 1)
    reaches = np.partition(_distances(z, z), rank, axis=1)[:, rank]
    reach = np.sort(reaches)[int(0.9 * (len(z) - 1))]
    ordinary = z[reaches <= reach]
    # Each landmark is the ordinary row farthest from those before, so that no cluster is missed.
    apart = _distances(ordinary, ordinary)
    nearest = np.linalg.norm(ordinary, axis=1)
    chosen = []
    for _ in range(min(_LANDMARKS, len(ordinary))):
        chosen.append(nearest.argmax())
        nearest = np.minimum(nearest, apart[chosen[-1]])
    landmarks = np.vstack([0 * z[0], ordinary[chosen]])
    return ruler._replace(landmarks=landmarks, far=_FAR * reach) if reach else None


def _distances(a: Floats, b: Floats) -> Floats:
    return np.sqrt(squared_distances(a, b))


def _fillers(
    values: NDArray[Any], z: Floats, ruler: _Ruler, shares: Floats
) -> list[tuple[int, Any]]:
    """Return far values that repeat exactly but are no codes, as in a few rows of zeros."""
    far = (np.abs(z) > ruler.far) & ruler.varies
    found = []
    for column in np.flatnonzero(far.sum(0) > 1):
        levels, counts = np.unique(values[far[:, column], column], return_counts=True)
        # Among many far values, rounding alone makes some repeat.
        for level in levels[(counts > 1) & (2 * counts >= counts.sum())]:
            holders = values[:, column] == level
            if far[holders].mean() < 0.5 or shares[holders].sum() < FILLER_SHARE:
                found.append((int(column), level))
    return found


def _describe(
    rows: Rows, index: NDArray[np.int64], ruler: _Ruler, fillers: list[tuple[int, Any]]
) -> str:
    """Say what makes the rows outliers: a filler, or else one cell if it does most of the harm."""
    if not len(index):
        return ""
    causes = [
        f"column {column_label(rows.names, column)} repeats {value:g}, which may stand for a "
        "missing value"
        for column, value in fillers[:2]
    ]
    for values in np.asarray(rows.values[index[:2]]) if not causes else ():
        squares = ruler.measure(values[None])[0] ** 2
        if 2 * squares[column := int(squares.argmax())] > squares.sum():
            causes.append(f"column {column_label(rows.names, column)} holds {values[column]:g}")
    return listing(causes)
