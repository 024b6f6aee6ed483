"""Groups from the bottom up: a graph's small communities, merged until the rest stand apart."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bfemjax.basics.blocks import GROUP_ROWS, Floats
from bfemjax.engine.kmeans import Labels, Points, best_kmeans, renumber
from bfemjax.engine.threads import serial_blas
from bfemjax.search.evidence import PLAIN_GAP, fisher_line, gap_along
from bfemjax.search.neighbours import Graph

# The gap between the halves of a uniform cloud. Groups that are further apart are distinct.
_DISTINCT = 3.5
# Twice that: no row is in doubt between two such groups.
_ISLAND_GAP = 2 * _DISTINCT
# Fine enough that a community seldom holds two groups.
_RESOLUTION = 4.0
# A group may merge with this many others: those to which it has most links for their size.
_PARTNERS = 3
# A border that was drawn to avoid links has about this share of those that a blind cut has.
_BORDER = 0.7
_KMEANS_RUNS = 2

Pair = tuple[int, int]


class Apart(NamedTuple):
    """How far apart two groups are. `_measure` explains the separation."""

    separation: float
    gap: float


class Group(NamedTuple):
    """A group's rows, the edges among them, and its share of the ends of all links."""

    rows: NDArray[np.int64]
    sources: NDArray[np.int64]
    targets: NDArray[np.int64]
    shares: Floats
    ends: float


class Tree(NamedTuple):
    """Nested partitions of some rows.

    Attributes:
        cuts: Each row's group, for one group, for two, and so on up to every community.
        n_distinct: The most groups that all stand apart from their neighbours.
        n_islands: The most groups that are all far apart.
    """

    cuts: list[Labels]
    n_distinct: int
    n_islands: int

    def cut(self, count: int) -> Labels:
        """Return the partition into this many groups, or into as many as there are."""
        return self.cuts[min(count, len(self.cuts)) - 1]


def grow_tree(x: Floats, weights: Floats, graph: Graph, seed: int) -> Tree:
    """Merge a graph's communities into distinct groups, those into islands, and those into one."""
    from scipy.sparse.csgraph import connected_components

    serial_blas.cover_lapack()
    finer, neighbours = _merge_until_distinct(x, weights, graph, seed)
    distinct = finer[-1]
    count = int(distinct.max()) + 1
    near = np.zeros((count, count))
    for pair, apart in neighbours.items():
        near[pair] = apart.gap < _ISLAND_GAP
    n_islands, islands = connected_components(near, directed=False)
    coarser = _merge_by_links(graph, distinct, islands)
    return Tree((finer + coarser)[::-1], count, n_islands)


def _split_plain_pairs(x: Floats, weights: Floats, communities: Labels, seed: int) -> Labels:
    """Split each community that has two plain halves. Modularity joins groups that are small."""
    labels, waiting = communities.astype(int), list(range(communities.max() + 1))
    while waiting:
        rows = np.flatnonzero(labels == (community := waiting.pop()))
        if len(rows) < GROUP_ROWS:
            continue
        own, shares = x[rows], weights[rows]
        half = best_kmeans(Points(own, shares), 2, seed, _KMEANS_RUNS) > 0
        if min(half.sum(), (~half).sum()) < GROUP_ROWS / 2:
            continue
        if gap_along(fisher_line(own, shares, half), shares, half) > PLAIN_GAP:
            labels[rows[half]] = labels.max() + 1
            waiting += [community, labels.max()]
    return labels


def _merge_until_distinct(
    x: Floats, weights: Floats, graph: Graph, seed: int
) -> tuple[list[Labels], dict[Pair, Apart]]:
    """Merge the least separated neighbours in turn. Return each step, and the pairs of the last."""
    labels = _split_plain_pairs(x, weights, graph.communities(_RESOLUTION, seed), seed)
    links, steps = graph.links(labels), [renumber(labels)]
    groups = [_group(graph, labels == label, links[label]) for label in range(len(links))]
    measured: dict[Pair, Apart] = {}
    while len(steps) < len(links):
        pairs = sorted(_linked_pairs(links) | _nearest_to_unlinked(x, labels, links))
        for a, b in pairs:
            if (a, b) not in measured:
                measured[a, b] = _measure(x, weights, graph, groups[a], groups[b], links[a, b])
        kept, gone = min(pairs, key=measured.__getitem__)
        if measured[kept, gone].separation > _DISTINCT:
            numbers = dict(zip(labels.tolist(), steps[-1].tolist(), strict=True))
            return steps, {(numbers[a], numbers[b]): measured[a, b] for a, b in pairs}
        labels[labels == gone] = kept
        _join(links, kept, gone)
        groups[kept] = _group(graph, labels == kept, links[kept])
        measured = {pair: apart for pair, apart in measured.items() if not {kept, gone} & {*pair}}
        steps.append(renumber(labels))
    return steps, {}


def _merge_by_links(graph: Graph, labels: Labels, islands: Labels) -> list[Labels]:
    """Merge in turn the groups that have most links for their sizes, within each island first."""
    labels, links, steps = labels.astype(int), graph.links(labels), []
    for _ in range(len(links) - 1):
        ends = links.sum(1)
        chance = np.triu(np.outer(ends, ends), 1)
        if (within := chance * (islands[:, None] == islands)).any():
            chance = within
        # Where no links are left, the smallest groups go together.
        merits = np.divide(links + 1e-12, chance, out=np.zeros_like(links), where=chance > 0)
        kept, gone = divmod(int(merits.argmax()), len(links))
        labels[labels == gone] = kept
        _join(links, kept, gone)
        steps.append(renumber(labels))
    return steps


def _join(links: Floats, kept: int, gone: int) -> None:
    """Give one group's links to another, in place."""
    links[kept] += links[gone]
    links[:, kept] += links[:, gone]
    links[gone] = links[:, gone] = 0


def _linked_pairs(links: Floats) -> set[Pair]:
    shares = links / np.maximum(links.sum(1), 1e-300)
    np.fill_diagonal(shares, 0)
    partners = np.argsort(-shares, axis=1, kind="stable")[:, :_PARTNERS].tolist()
    return {
        (min(a, b), max(a, b)) for a, own in enumerate(partners) for b in own if shares[a, b] > 0
    }


def _nearest_to_unlinked(x: Floats, labels: Labels, links: Floats) -> set[Pair]:
    """Pair each group that has no link with the group of the row that is nearest to its mean."""
    pairs, norms = set(), np.einsum("ij,ij->i", x, x)
    for a in np.flatnonzero((links.diagonal() > 0) & (np.count_nonzero(links, axis=1) == 1)):
        own = labels == a
        distances = norms - x @ (2 * x[own].mean(0))
        b = labels[np.where(own, np.inf, distances).argmin()]
        pairs.add((int(min(a, b)), int(max(a, b))))
    return pairs


def _group(graph: Graph, members: NDArray[np.bool_], links: Floats) -> Group:
    inner = np.flatnonzero(members[graph.sources] & members[graph.targets])
    places = np.cumsum(members) - 1
    sources, targets = places[graph.sources[inner]], places[graph.targets[inner]]
    return Group(np.flatnonzero(members), sources, targets, graph.shares[inner], links.sum())


def _measure(x: Floats, weights: Floats, graph: Graph, a: Group, b: Group, links: float) -> Apart:
    """Return two groups' separation and their gap.

    The separation is the gap, plus the logarithm of how many times fewer links join the groups
    than would join two parts of one. In many dimensions, parts have as many as chance gives. In
    few, only the rows along a border have any, so the measure is a cut through each group itself.
    """
    rows = np.concatenate([a.rows, b.rows])
    first = np.arange(len(rows)) < len(a.rows)
    places = fisher_line(x[rows], weights[rows], first)
    gap = gap_along(places, weights[rows], first)
    through = min(_links_through(a, places[first]), _links_through(b, places[~first]))
    expected = min(a.ends * b.ends, _BORDER * through)
    one_link = 1 / (2 * len(graph.shares))
    sparseness = np.log(max(expected, one_link) / max(links, one_link))
    return Apart(gap + float(sparseness), gap)


def _links_through(group: Group, places: Floats) -> float:
    """Return the share of all links that join a group's two halves along a line."""
    middle = (len(places) - 1) // 2
    upper = places > np.partition(places, middle)[middle]
    return float(group.shares @ (upper[group.sources] != upper[group.targets])) / 2
