"""Wild rows: a few rows so far from the rest that they would take a cluster or bend the axes."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from bfemjax.basics.blocks import (
    Floats,
    column_quantiles,
    distinct_rows,
    row_blocks,
    squared_distances,
)
from bfemjax.basics.messages import column_label, listing
from bfemjax.engine.sampling import Rows
from bfemjax.engine.schedule import Engine
from bfemjax.engine.threads import in_parallel

_REFERENCE_ROWS = 256
_LANDMARKS = 48
_MIN_ROWS = 20
# Far is this many times the distance within which nine rows in ten find a tenth of the table.
_FAR = 3
# Far rows are a cluster if this share of the table is together, within these bounds in rows.
_COMPANY_SHARE, _COMPANY, _MOST_COMPANY = 1e-3, 5, 10
# Copies of one whole row are a cluster above this share, and a filler below it.
FILLER_SHARE = 0.05
_COMPARED = 2048
_SPARSE_ENTRIES = 2**20
# Past this, squares could overflow, and the row is far whatever its exact value.
_CEILING = 1e12


class Wild(NamedTuple):
    """Which rows are wild, and the same in words."""

    rows: NDArray[np.bool_]
    note: str = ""


class _Ruler(NamedTuple):
    """Units that wild rows cannot stretch, ordinary rows to measure from, and what is far."""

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

    def gaps(self, values: NDArray[Any]) -> Floats:
        """Return each row's distance from the ordinary ones, or a bound on it if that is small."""
        z = self.measure(values)
        gaps = np.sqrt(np.einsum("ij,ij->i", z, z))
        if (outer := gaps > self.far).any():
            gaps[outer] = _distances(z[outer], self.landmarks).min(1)
        return np.asarray(gaps)


def find_wild(engine: Engine, rows: Rows, scale: bool, seed: int) -> Wild:
    """Mark the rows that are far from the rest, and either alone or far by one repeated value."""
    wild = np.zeros(len(rows.weights), bool)
    reference = engine.draw(replace(rows, known=None), _room(rows, _REFERENCE_ROWS), seed)
    ruler = _ruler(reference.rows.values, scale)
    if ruler is None:
        return Wild(wild)
    blocks = row_blocks(*rows.values.shape)
    gaps = np.concatenate(list(in_parallel(lambda block: ruler.gaps(rows.values[block]), blocks)))
    suspect = (gaps > ruler.far) & (rows.weights > 0)
    copies = np.where(rows.weights > 0, np.maximum(rows.weights, 1), 0)
    total, suspected = engine.total([copies.sum(), copies[suspect].sum()])
    if not suspected:
        return Wild(wild)

    others = engine.draw(
        Rows(rows.values, None, copies * suspect), _room(rows, _COMPARED), seed
    ).rows
    theirs, weights = (
        ruler.measure(others.values),
        others.weights * suspected / others.weights.sum(),
    )
    fillers = _fillers(others.values, theirs, ruler, weights / total)
    for block in row_blocks(int(suspect.sum()), max(theirs.shape)):
        index = np.flatnonzero(suspect)[block]
        values = np.asarray(rows.values[index])
        near = _distances(ruler.measure(values), theirs) < 0.75 * gaps[index, None]
        wild[index] = near @ weights < np.clip(_COMPANY_SHARE * total, _COMPANY, _MOST_COMPANY)
        for column, value in fillers:
            wild[index] |= values[:, column] == value
    if rows.known is not None:
        wild &= rows.known < 0
    return Wild(wild, _describe(rows, np.flatnonzero(wild), ruler, fillers))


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
    width, deviations = high - low, np.nan_to_num(values - center)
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
    apart, nearest, chosen = _distances(ordinary, ordinary), np.linalg.norm(ordinary, axis=1), []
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
    far, found = (np.abs(z) > ruler.far) & ruler.varies, []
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
    """Say what makes the rows wild: a filler, or else one cell if it does most of the harm."""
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
