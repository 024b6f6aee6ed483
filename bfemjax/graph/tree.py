"""A graph's small communities, the parts, merged two at a time until one group is left."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from bfemjax.basics.blocks import Floats, squared_distances
from bfemjax.basics.partitions import Labels, by_appearance
from bfemjax.graph.moments import Moments, gaps, moments_of, whitened
from bfemjax.graph.neighbours import Graph
from bfemjax.search.tuning import TUNING

MOST_PARTS = 256
_RESOLUTIONS = (2, 12)
# A group may merge with this many of those that it has most links to, and of those nearest to it.
_LINKED = 6
_NEAREST = 2
# Added to every pair, since no link at all says little of two small groups.
_UNSEEN_LINKS = 2
# The gap between the halves of a uniform cloud.
_UNIFORM_GAP = 3.5
# Merits past any that links can give, for the merges that must come first or last.
_KNOWN = 1e6
_FIRST = 1e3


class Tree(NamedTuple):
    """Nested partitions of some rows.

    Attributes:
        parts: Each row's part.
        cuts: Each part's group: among one, among two, and so on.
        n_clear: The most groups that all have clear borders. More would slice a cloud or curve.
        n_pieces: That number if hardly any links join those groups, or else 0.
        n_distinct: The number of groups that stand apart: the pieces, or the clear cut of highest
            modularity, or one if that cut only slices a cloud.
    """

    parts: Labels
    cuts: NDArray[np.int16]
    n_clear: int
    n_pieces: int
    n_distinct: int

    def cut(self, count: int) -> Labels:
        """Return each row's group, among this many or as many as there are."""
        return self.cuts[min(count, len(self.cuts)) - 1][self.parts]

    def among(self, index: NDArray[np.int64]) -> "Tree":
        """Return the tree of some of the rows."""
        return self._replace(parts=self.parts[index])


def cut_finely(x: Floats, graph: Graph, seed: int, least: int = 1) -> Labels:
    """Return a graph's communities: at least `least` if it has them, and `MOST_PARTS` at most."""
    resolution = float(np.clip(len(x) / TUNING.rows_per_resolution, *_RESOLUTIONS))
    parts = graph.communities(resolution, seed)
    while parts.max() + 1 < least and resolution < len(x):
        resolution *= 2
        parts = graph.communities(resolution, seed)
    # A small part with few links to the rest may be a rare group.
    sizes = np.bincount(parts)
    leaving = parts[graph.sources] != parts[graph.targets]
    exits = np.bincount(parts[graph.sources], leaving, len(sizes))
    return _keep_best(x, parts, sizes / (exits / sizes + 0.1))


def _keep_best(x: Floats, parts: Labels, merits: NDArray[Any]) -> Labels:
    """Give the rows of all but the best parts to the nearest of those."""
    if len(merits) <= MOST_PARTS:
        return parts
    kept = np.argsort(-merits, kind="stable")[:MOST_PARTS]
    centers = np.array([x[parts == part].mean(0) for part in kept])
    lost = ~np.isin(parts, kept)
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
    leading = x[:, : min(TUNING.axes, len(x) // TUNING.rows_per_axis + 1)]
    moments = whitened(moments_of(leading - np.average(leading, 0, weights), weights, parts))

    links = graph.links(parts)
    a, b = np.nonzero(np.triu(links, 1))
    apart = np.full_like(links, np.inf)
    apart[a, b] = apart[b, a] = gaps(moments, a, b)
    pulls = links * np.exp(TUNING.pull * np.maximum(5 - apart, 0))
    cuts, n_unsliced = _merge(_Groups(moments, links, pulls, classes, 0.5 / len(graph.shares)))

    is_clear = _borders(apart, links, cuts) > TUNING.clear_border
    n_clear = min(int(np.argmin(np.append(is_clear, False))), n_unsliced)
    return Tree(parts, cuts, n_clear, *_count_groups(cuts[:n_clear], links, moments))


def _count_groups(cuts: NDArray[np.int16], links: Floats, moments: Moments) -> tuple[int, int]:
    """Return the numbers of pieces and of distinct groups, from the cuts that are clear."""
    a, b = np.nonzero(links)
    inside = (cuts[:, a] == cuts[:, b]) @ links[a, b]
    chance = np.array([np.square(np.bincount(cut, links.sum(1))).sum() for cut in cuts])
    if 1 - inside[-1] < TUNING.leak * (1 - chance[-1]) - 1e-9:
        return len(cuts), len(cuts)
    best = int((inside - chance).argmax())
    return 0, best + 1 if moments.gain(cuts[best]) > 0 else 1


def _merge(groups: "_Groups") -> tuple[NDArray[np.int16], int]:
    """Join the best pair until one group is left.

    Return every cut, and the number of groups once no two are slices of one cloud. That is when
    the first other merge is made, or when the last near pair is joined and all the rest are far.
    """
    n_parts = len(groups.links)
    homes = np.arange(n_parts)
    cuts = np.zeros((n_parts, n_parts), np.int16)
    closest = np.full(n_parts + 1, np.inf)
    n_unsliced = 1
    for count in range(n_parts, 1, -1):
        cuts[count - 1] = by_appearance(homes)
        closest[count - 1] = groups.separations.min()
        kept, gone = divmod(int(groups.merits.argmax()), n_parts)
        if groups.merits[kept, gone] < _FIRST / 2:
            n_unsliced = max(n_unsliced, count)
        groups.join(kept, gone)
        homes[homes == gone] = kept
    is_last = (closest[1:-1] > TUNING.clear_border) & (closest[2:] < _UNIFORM_GAP)
    if is_last.any():
        n_unsliced = min(n_unsliced, int(np.flatnonzero(is_last).max()) + 2)
    return cuts, n_unsliced


class _Groups:
    """Groups of parts, with the separation of each pair of neighbours and its merit as a merge."""

    def __init__(
        self, moments: Moments, links: Floats, pulls: Floats, classes: Labels, one_link: float
    ) -> None:
        self.moments = Moments(*(array.copy() for array in moments))
        self.links = links.copy()
        self.classes = classes.copy()
        self.one_link = one_link
        self.pulls = pulls.copy()
        self.ends = links.sum(1)
        self.left = np.ones(len(links), bool)
        self.separations = np.full_like(links, np.inf)
        self.merits = np.full_like(links, -np.inf)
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
        separations = gaps(self.moments, a, b) + np.log(TUNING.slice_links * smaller / links)
        merits = np.log(pulls / smaller / larger**TUNING.larger)
        merits = np.where(separations < TUNING.slices, _FIRST - separations, merits)
        self.separations[a, b] = separations
        self.merits[a, b] = merits + self._kinship(a, b)

    def _kinship(self, a: NDArray[np.int64], b: NDArray[np.int64]) -> Floats:
        """Return the merit of two groups being of one known class, or of two."""
        first = self.classes[a]
        second = self.classes[b]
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
    outward = links.sum(1) - links.diagonal()
    between = links[a, b]
    clearness = apart[a, b] + np.log(np.minimum(outward[a], outward[b]) / between)
    crossing = (cuts[:, a] != cuts[:, b]) * between
    totals = crossing.sum(1)
    means = np.divide(crossing @ clearness, totals, np.full(len(cuts), np.inf), where=totals > 0)
    return np.asarray(means - np.count_nonzero(crossing, axis=1).clip(1) ** -0.5)
