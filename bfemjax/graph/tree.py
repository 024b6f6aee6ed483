"""A graph's small communities, the parts, merged two at a time until one group is left."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from bfemjax.basics.blocks import Floats, squared_distances
from bfemjax.basics.partitions import Labels, by_appearance
from bfemjax.graph.moments import Moments, gain, gaps, moments_of, whitened
from bfemjax.graph.neighbours import Graph

# The axes in which gaps are measured, and in which chains and parts are fitted.
AXES = 32
MOST_PARTS = 256
_ROWS_PER_AXIS = 10
# Leiden's resolution rises with the rows, between these. It gives about ten parts for each unit.
_RESOLUTIONS, _ROWS_PER_RESOLUTION = (2, 12), 120
# Groups with less separation are slices of one cloud. A Gaussian's halves have a gap of 2.6.
_SLICES = 3
# The share of a slice's links that lead to the next slice.
_SLICE_LINKS = 0.1
# A group may merge with this many of those that it has most links to, and of those nearest to it.
_LINKED, _NEAREST = 6, 2
# The larger of two groups counts with this power, since only its border can have links.
_LARGER = 0.75
# Added to every pair, since no link at all says little of two small groups.
_UNSEEN_LINKS = 2
# A link between parts that overlap pulls harder: by this in the logarithm, for each deviation.
_PULL, _NO_OVERLAP = 0.4, 5
# Merits past any that links can give, for the merges that must come first or last.
_KNOWN, _FIRST = 1e6, 1e3


class Tree(NamedTuple):
    """Nested partitions of some rows. The arrays have an entry for one group, for two, and so on.

    Attributes:
        parts: Each row's part.
        cuts: Each part's group.
        links: The share of the graph's links for each pair of parts.
        gains: The classification log-likelihood a row, over that of one Gaussian.
        closest: The least separation between two groups.
        borders: How clear the borders between the groups are. `_borders` explains it.
        n_apart: The number of groups once no two are slices of one cloud.
    """

    parts: Labels
    cuts: NDArray[np.int16]
    links: Floats
    gains: Floats
    closest: Floats
    borders: Floats
    n_apart: int

    def cut(self, count: int) -> Labels:
        """Return each row's group, among this many or as many as there are."""
        return self.cuts[min(count, len(self.cuts)) - 1][self.parts]


def cut_finely(x: Floats, graph: Graph, seed: int, least: int = 1) -> Labels:
    """Return a graph's communities: at least `least` if it has them, and `MOST_PARTS` at most."""
    resolution = float(np.clip(len(x) / _ROWS_PER_RESOLUTION, *_RESOLUTIONS))
    parts = graph.communities(resolution, seed)
    while parts.max() + 1 < least and resolution < len(x):
        resolution *= 2
        parts = graph.communities(resolution, seed)
    # A small part with few links to the rest may be a rare group.
    sizes, leaving = np.bincount(parts), parts[graph.sources] != parts[graph.targets]
    exits = np.bincount(parts[graph.sources], leaving, len(sizes))
    return _keep_best(x, parts, sizes / (exits / sizes + 0.1))


def _keep_best(x: Floats, parts: Labels, merits: NDArray[Any]) -> Labels:
    """Give the rows of all but the best parts to the nearest of those."""
    if len(merits) <= MOST_PARTS:
        return parts
    kept = np.argsort(-merits, kind="stable")[:MOST_PARTS]
    centers, lost = np.array([x[parts == part].mean(0) for part in kept]), ~np.isin(parts, kept)
    parts = parts.copy()
    parts[lost] = kept[squared_distances(x[lost], centers).argmin(1)]
    return by_appearance(parts)


def _split_by_class(x: Floats, parts: Labels, known: NDArray[np.int32]) -> tuple[Labels, Labels]:
    """Split each part among the classes known in it. Return the pieces, and the class of each."""
    classes = np.full(len(x), -1)
    for part in np.unique(parts[known >= 0]):
        rows = np.flatnonzero(parts == part)
        present = np.setdiff1d(known[rows], [-1])
        centers = np.array([x[rows[known[rows] == label]].mean(0) for label in present])
        nearest = present[squared_distances(x[rows], centers).argmin(1)]
        classes[rows] = np.where(known[rows] < 0, nearest, known[rows])
    keys, pieces, sizes = np.unique(
        [parts, classes], return_inverse=True, return_counts=True, axis=1
    )
    # Every class keeps its largest piece.
    for label in np.unique(keys[1]):
        sizes[np.argmax(sizes * (keys[1] == label))] = len(x)
    kept = _keep_best(x, pieces, sizes)
    classes = np.empty(kept.max() + 1, int)
    by_size = np.argsort(sizes[pieces], kind="stable")
    classes[kept[by_size]] = keys[1, pieces[by_size]]
    return kept, classes


def grow_tree(
    x: Floats, weights: Floats, graph: Graph, seed: int, least: int = 1, known: Any = None
) -> Tree:
    """Cut a graph into parts, and merge them: slices of one cloud first, then by their links."""
    parts = cut_finely(x, graph, seed, least)
    classes: Labels = np.full(parts.max() + 1, -1)
    if known is not None:
        parts, classes = _split_by_class(x, parts, known)
    leading = x[:, : min(AXES, len(x) // _ROWS_PER_AXIS + 1)]
    leading = leading - np.average(leading, 0, weights)
    moments = whitened(moments_of(leading, weights / weights.mean(), parts))
    links = graph.links(parts)
    apart, (a, b) = np.full_like(links, np.inf), np.nonzero(np.triu(links, 1))
    apart[a, b] = apart[b, a] = gaps(moments, a, b)
    pulls = links * np.exp(_PULL * np.maximum(_NO_OVERLAP - apart, 0))
    groups = _Groups(moments, links, pulls, classes, one_link=1 / (2 * len(graph.shares)))
    homes, n_apart, total = np.arange(len(links)), 1, moments.squares.sum(0)
    cuts = np.zeros_like(links, np.int16)
    gains, closest = np.zeros(len(links)), np.full(len(links), np.inf)
    for level in range(len(links) - 1, 0, -1):
        cuts[level], closest[level] = by_appearance(homes), groups.separations.min()
        gains[level] = gain(groups.moments, groups.left, total)
        kept, gone = divmod(int(groups.merits.argmax()), len(links))
        if groups.merits[kept, gone] < _FIRST / 2:
            n_apart = max(n_apart, level + 1)
        groups.join(kept, gone)
        homes[homes == gone] = kept
    return Tree(parts, cuts, links, gains, closest, _borders(apart, links, cuts), n_apart)


class _Groups:
    """Groups of parts, with the separation of each pair of neighbours and its merit as a merge."""

    def __init__(
        self, moments: Moments, links: Floats, pulls: Floats, classes: Labels, one_link: float
    ) -> None:
        self.moments = Moments(*(array.copy() for array in moments))
        self.links, self.classes, self.one_link = links.copy(), classes.copy(), one_link
        self.pulls = pulls.copy()
        self.ends, self.left = links.sum(1), np.ones(len(links), bool)
        self.separations, self.merits = np.full_like(links, np.inf), np.full_like(links, -np.inf)
        self._measure(np.arange(len(links)))

    def join(self, kept: int, gone: int) -> None:
        """Merge two groups."""
        for array in (*self.moments, self.ends, self.links, self.links.T, self.pulls, self.pulls.T):
            array[kept] += array[gone]
        self.classes[kept], self.left[gone] = self.classes[[kept, gone]].max(), False
        self.separations[[kept, gone]] = self.separations[:, [kept, gone]] = np.inf
        self.merits[[kept, gone]] = self.merits[:, [kept, gone]] = -np.inf
        self._measure(np.array([kept]))

    def _measure(self, groups: NDArray[np.int64]) -> None:
        """Compare some groups with their neighbours.

        The separation is the gap, plus the logarithm of how many times fewer links join two groups
        than would join two slices of one cloud.
        """
        a, b = self._neighbours(groups)
        links, pulls = (
            own[a, b] + self.one_link * _UNSEEN_LINKS for own in (self.links, self.pulls)
        )
        smaller, larger = np.sort([self.ends[a], self.ends[b]], axis=0)
        separations = gaps(self.moments, a, b) + np.log(_SLICE_LINKS * smaller / links)
        merits = np.log(pulls / smaller / larger**_LARGER)
        merits = np.where(separations < _SLICES, _FIRST - separations, merits)
        self.separations[a, b], self.merits[a, b] = separations, merits + self._kinship(a, b)

    def _kinship(self, a: NDArray[np.int64], b: NDArray[np.int64]) -> Floats:
        """Return the merit of two groups being of one known class, or of two."""
        first, second = self.classes[a], self.classes[b]
        return np.where(first == second, _KNOWN, -_KNOWN) * (np.minimum(first, second) >= 0)

    def _neighbours(self, groups: NDArray[np.int64]) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
        """Return pairs of one of these groups and another that it may merge with."""
        others = np.flatnonzero(self.left)
        means = self.moments.sums[others] / self.moments.counts[others, None]
        itself = groups[:, None] == others
        distances = squared_distances(means[np.searchsorted(others, groups)], means)
        distances = np.where(
            itself, np.inf, distances - 1e9 * self._kinship(groups[:, None], others)
        )
        shares = self.links[np.ix_(groups, others)] / self.ends[others] * ~itself
        linked = ((-shares).argsort(1, "stable").argsort(1) < _LINKED) & (shares > 0)
        near = (distances.argsort(1, "stable").argsort(1) < _NEAREST) & ~itself
        rows, columns = np.nonzero(linked | near)
        return groups[rows], others[columns]


def _borders(apart: Floats, links: Floats, cuts: NDArray[np.int16]) -> Floats:
    """Say how clear each cut's borders are, on average over the links that cross them.

    For two parts, that is their gap, plus the logarithm of how many times more links lead to other
    parts. Along a curve or across a sheet, each part runs into the next and has few others.
    The tree parts groups where their border looks clearest, so a sampling error is taken off.
    """
    a, b = np.nonzero(np.triu(links, 1))
    outward, between = links.sum(1) - links.diagonal(), links[a, b]
    clearness = apart[a, b] + np.log(np.minimum(outward[a], outward[b]) / between)
    crossing = (cuts[:, a] != cuts[:, b]) * between
    totals = crossing.sum(1)
    means = np.divide(crossing @ clearness, totals, np.full(len(cuts), np.inf), where=totals > 0)
    return np.asarray(means - np.count_nonzero(crossing, axis=1).clip(1) ** -0.5)
