"""`compare` and `renumber`: two partitions of the same rows."""

import warnings
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from bfemjax._compat import pickled_as
from bfemjax.model.fit import Fit, freeze, in_order
from bfemjax.model.prediction import predict, unfamiliar
from bfemjax.model.selection import Selection
from bfemjax.numerics.arrays import Floats
from bfemjax.numerics.partitions import Labels, contingency, jaccard_indices
from bfemjax.preprocessing.columns import aligned, is_text, typed
from bfemjax.runtime.messages import listing

_MOST_COUNTS = 10**8
_SHOWN_MATCHES = 20


@pickled_as("_Comparison")
@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Comparison:
    """How two partitions agree. Its arrays are read-only, and it prints as a summary.

    Attributes:
        ari: The adjusted Rand index: 1 for equal partitions, and about 0 for unrelated ones.
        counts: The number of rows in each cluster of `a` (down) and of `b` (across). Labels are in
            sorted order.
        matches: A record for each cluster of `a`: the cluster, its best match in `b`, and their
            overlap, which is the rows in both over the rows in either (Jaccard's index).
    """

    ari: float
    counts: NDArray[np.int64]
    matches: np.recarray

    def __post_init__(self) -> None:
        freeze(self)

    def __repr__(self) -> str:
        height, width = self.counts.shape
        lines = [
            f"ARI {self.ari:.3f} on {self.counts.sum():,} rows, {height} clusters against {width}"
        ]
        for cluster, match, overlap in self.matches[:_SHOWN_MATCHES].tolist():
            lines.append(f"  cluster {cluster} is most like {match}, with overlap {overlap:.2f}")
        if height > _SHOWN_MATCHES:
            lines.append(f"  and {height - _SHOWN_MATCHES:,} more in matches")
        return "\n".join(lines)


def compare(a: Any, b: Any) -> Comparison:
    """Compare two partitions of the same rows.

    Args:
        a: A `Fit`, or a label for each row: numbers or text, in a list, an array or a series.
        b: The same. A row whose label is missing in either is left out.

    Returns:
        A record of `ari`, the table of `counts`, and the `matches`: for each `cluster` of `a`, its
        best `match` in `b` and their `overlap`, which is the rows in both over the rows in either.

    Examples:
        >>> found = bfemjax.compare([0, 0, 1, 1], ["b", "b", "a", "a"])
        >>> found.ari, found.matches.match.tolist()
        (1.0, ['b', 'a'])
    """
    names_a, first = _coded("a", a)
    names_b, second = _coded("b", aligned(b, a))
    if len(first) != len(second):
        raise ValueError(
            f"compare needs labels of the same rows, but a has {len(first):,} and b has "
            f"{len(second):,}. To label other rows with a fit, use predict."
        )
    both = (first >= 0) & (second >= 0)
    if not both.any():
        raise ValueError("No row has a label in both a and b, so there is nothing to compare.")
    if len(names_a) * len(names_b) > _MOST_COUNTS:
        raise ValueError(
            f"a has {len(names_a):,} distinct labels and b has {len(names_b):,}, too many for a "
            "table of counts. Are they measurements or identifiers?"
        )
    counts = contingency(first[both], second[both], shape=(len(names_a), len(names_b)))
    overlaps = jaccard_indices(counts)
    columns = [names_a, names_b[overlaps.argmax(1)], overlaps.max(1)]
    matches = np.rec.fromarrays(columns, names="cluster,match,overlap")  # type: ignore[call-overload]
    return Comparison(ari=_ari(counts), counts=counts.astype(int), matches=matches)


def _coded(name: str, partition: Any) -> tuple[NDArray[Any], Labels]:
    """Return a partition's labels in order, and each row's place among them, or −1 for none."""
    if isinstance(partition, Fit):
        return np.arange(partition.n_clusters), partition.labels
    if isinstance(partition, Selection):
        raise TypeError(f"{name} is a Selection. Pass its .best, or another of its fits.")
    if np.ndim(partition) != 1:
        raise ValueError(
            f"{name} must be a Fit, or one label for each row, not of shape {np.shape(partition)}."
        )
    _, cells, missing = typed(partition)
    names, places = np.unique(cells[~missing], return_inverse=True)
    codes = np.full(len(cells), -1)
    codes[~missing] = places
    if not is_text(names) and names.dtype != object and (names % 1 == 0).all():
        names = names.astype(int)
    return names, codes


def _ari(counts: Floats) -> float:
    def pairs(sizes: Any) -> float:
        return float(np.sum(sizes * (sizes - 1)) / 2)

    in_a = pairs(counts.sum(1))
    in_b = pairs(counts.sum(0))
    chance = in_a * in_b / max(pairs(counts.sum()), 1)
    room = (in_a + in_b) / 2 - chance
    return (pairs(counts) - chance) / room if room else 1.0


def renumber(fit: Fit, Y: Any, *, like: Fit, covariates: Any = None) -> Fit:
    """Return a fit with its clusters numbered as an earlier model has them.

    Both models label Y, and their clusters are paired so that they overlap most. A pair must hold
    most of the rows of one of its two clusters, and a cluster whose rows are mostly `unfamiliar` to
    the earlier model has no match. The fit's `notes` name every cluster that is new, and every
    earlier one that is gone. Numbers always run from 0 to K − 1, so if K has fallen, a cluster
    whose earlier number is too high takes a free one, and a note says so.

    Args:
        fit: The fit to renumber. Its model and its partition stay as they are.
        Y: Rows that both models can label, such as those that `fit` was fitted on.
        like: The earlier model. It may have had other rows, and another K.
        covariates: The rows' covariates, if either model had any.
    """
    labels = predict(fit, Y, covariates=covariates if getattr(fit, "effects", None) else None)
    return numbered_like(fit, labels, as_seen_by(like, Y, covariates))


class Earlier(NamedTuple):
    """An earlier model's K, its labels for some rows, and which of those are unfamiliar to it."""

    n_clusters: int
    labels: Labels
    unfamiliar: NDArray[np.bool_]


def as_seen_by(model: Fit, Y: Any, covariates: Any) -> Earlier:
    """Return what an earlier model makes of some rows."""
    covariates = covariates if getattr(model, "effects", None) else None
    labels = predict(model, Y, covariates=covariates)
    # Any warning about the rows has just been given.
    with warnings.catch_warnings(action="ignore"):
        return Earlier(model.n_clusters, labels, unfamiliar(model, Y, covariates=covariates))


def _overlaps_with(earlier: Earlier, labels: Labels, k: int) -> Floats:
    """Return the overlap of each pair of clusters that shares most of the rows of one of them."""
    counts = contingency(labels, earlier.labels, shape=(k, earlier.n_clusters))
    # A model labels even rows of a kind that it never saw. If all are so, the table has shifted.
    is_new = 2 * np.bincount(labels, earlier.unfamiliar, k) >= counts.sum(1)
    if not is_new.all():
        counts[is_new] = 0
    smaller = np.minimum(counts.sum(1, keepdims=True), counts.sum(0))
    return np.asarray(jaccard_indices(counts) * (2 * counts > smaller))


def numbered_like(fit: Fit, labels: Labels, earlier: Earlier) -> Fit:
    """Renumber a fit, from its labels and an earlier model's for the same rows."""
    from scipy.optimize import linear_sum_assignment

    k = fit.n_clusters
    overlaps = _overlaps_with(earlier, labels, k)
    pairs = zip(*linear_sum_assignment(overlaps, maximize=True), strict=True)
    partners = {int(own): int(other) for own, other in pairs if overlaps[own, other] > 0}

    numbers = {own: other for own, other in partners.items() if other < k}
    free = sorted(set(range(k)) - set(numbers.values()))
    numbers |= zip([own for own in range(k) if own not in numbers], free, strict=True)

    sentences = ["The clusters are numbered as an earlier model has them."]
    for own in sorted(numbers, key=numbers.__getitem__):
        if own not in partners:
            sentences.append(f"Cluster {numbers[own]} is new.")
        elif partners[own] >= k:
            sentences.append(
                f"Cluster {numbers[own]} is the earlier {partners[own]}, since K is now {k}."
            )
    if gone := sorted(set(range(earlier.n_clusters)) - set(partners.values())):
        sentences.append(f"Of the earlier clusters, no match was found for {listing(gone, 30)}.")

    renumbered = in_order(fit, np.argsort([numbers[own] for own in range(k)]))
    return replace(renumbered, notes=(*fit.notes, " ".join(sentences)))
