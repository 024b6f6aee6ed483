"""A graph's small communities, called components, merged in pairs until one group is left."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from bfemjax.numerics.arrays import Floats, row_blocks, squared_distances
from bfemjax.numerics.partitions import Labels, by_appearance
from bfemjax.search.graph import Graph
from bfemjax.search.tuning import TUNING

MAX_COMPONENTS = 256
_RESOLUTIONS = (2, 12)
# A group may merge with this many of those that it has most links to, and of those nearest to it.
_LINKED = 6
_NEAREST = 2
# Added to every pair, since no link at all says little of two small groups.
_UNSEEN_LINKS = 2
# The separation of the halves of a uniform cloud.
_UNIFORM_SEPARATION = 3.5
# Merits past any that links can give, for the merges that must come first or last.
_KNOWN = 1e6
_FIRST = 1e3


class Moments(NamedTuple):
    """For each group, the weighted sums of 1, x and xxᵀ. Those of merged groups add up."""

    counts: Floats
    sums: Floats
    squares: Floats

    def rotated(self, axes: Floats) -> "Moments":
        """Return the moments of x @ axes."""
        return Moments(self.counts, self.sums @ axes, axes.T @ self.squares @ axes)

    def scatters(self, index: NDArray[np.int64] | slice = slice(None)) -> Floats:
        """Return some groups' sums of squares about their own means."""
        sums = self.sums[index]
        counts = self.counts[index, None, None]
        return np.asarray(self.squares[index] - sums[:, :, None] * sums[:, None] / counts)

    def log_ratio(self, clusters: Labels) -> float:
        """Return the log-likelihood ratio a row of these clusters, with a shared covariance."""
        members = np.eye(clusters.max() + 1)[clusters].T
        counts = members @ self.counts
        sums = members @ self.sums
        total = self.squares.sum(0) + 1e-6 * np.eye(sums.shape[1])
        within = total - (sums.T / counts) @ sums
        shares = counts / counts.sum()
        tightening = np.linalg.slogdet(total)[1] - np.linalg.slogdet(within)[1]
        return float(tightening / 2 + shares @ np.log(shares))

    def linear_rule(self) -> tuple[Floats, Floats]:
        """Return W and b. If the groups are Gaussians of one shape, xW + b are a row's log-odds."""
        means = self.sums / self.counts[:, None]
        pooled = self.scatters().sum(0) / self.counts.sum()
        ridge = 1e-9 * self.squares.sum(0).trace() / self.counts.sum()
        pulls = np.linalg.solve(pooled + ridge * np.eye(len(pooled)), means.T)
        return pulls, np.log(self.counts) - (means.T * pulls).sum(0) / 2


def moments_of(x: Floats, weights: Floats, labels: Labels) -> Moments:
    """Return the moments of groups that all have rows."""
    order = np.argsort(labels, kind="stable")
    ends = np.cumsum(np.bincount(labels))[:-1]
    groups = list(zip(np.split(x[order], ends), np.split(weights[order], ends), strict=True))
    return Moments(
        np.bincount(labels, weights).astype(float),
        np.array([own @ rows for rows, own in groups]),
        np.array([(rows.T * own) @ rows for rows, own in groups]),
    )


def whitened(moments: Moments) -> Moments:
    """Return moments in units of the pooled covariance, without inflating its smallest axes."""
    variances, axes = np.linalg.eigh(moments.scatters().sum(0) / moments.counts.sum())
    floor = 1e-10 * moments.squares.sum(0).trace() / moments.counts.sum()
    return moments.rotated(axes / np.sqrt(np.maximum(variances, variances.mean() + floor)))


def separations_of(white: Moments, first: NDArray[np.int64], second: NDArray[np.int64]) -> Floats:
    """Return the distance between pairs of groups, in deviations along their discriminant axis.

    Each covariance is shrunk towards the pooled one by a row for each axis. The sampling error of
    the two means, which inflates the distance, is subtracted.
    """
    counts = white.counts
    d = white.sums.shape[1]
    found = np.empty(len(first))
    for block in row_blocks(len(first), 16 * d * d):
        a = first[block]
        b = second[block]
        one, other = (
            (white.scatters(k) + d * np.eye(d)) / (counts[k, None, None] + d) for k in (a, b)
        )
        offsets = (white.sums[a] / counts[a, None] - white.sums[b] / counts[b, None])[..., None]
        lines = np.linalg.solve(one + other, offsets)
        deviations = np.sqrt(lines.mT @ one @ lines) + np.sqrt(lines.mT @ other @ lines)
        seen = (2 * lines.mT @ offsets / np.maximum(deviations, 1e-300)).ravel()
        found[block] = np.sqrt(np.maximum(seen**2 - d / counts[a] - d / counts[b], 1))
    return found


class Tree(NamedTuple):
    """Nested partitions of some rows.

    Attributes:
        components: Each row's component.
        cuts: Each component's group: among one, among two, and so on.
        n_clear: The most groups that all have clear borders. More would slice a cloud or curve.
        n_connected: That number if hardly any links join those groups, or else 0.
        n_distinct: The number of groups that stand apart: the connected groups, or the clear cut of
            highest modularity, or one if that cut only slices a cloud.
    """

    components: Labels
    cuts: NDArray[np.int16]
    n_clear: int
    n_connected: int
    n_distinct: int

    def cut(self, count: int) -> Labels:
        """Return each row's group, among this many or as many as there are."""
        return self.cuts[min(count, len(self.cuts)) - 1][self.components]

    def among(self, index: NDArray[np.int64]) -> "Tree":
        """Return the tree of some of the rows."""
        return self._replace(components=self.components[index])


def find_components(x: Floats, graph: Graph, seed: int, least: int = 1) -> Labels:
    """Return a graph's communities: at least `least` if it can, and `MAX_COMPONENTS` at most."""
    resolution = float(np.clip(len(x) / TUNING.rows_per_resolution, *_RESOLUTIONS))
    components = graph.communities(resolution, seed)
    while components.max() + 1 < least and resolution < len(x):
        resolution *= 2
        components = graph.communities(resolution, seed)
    # A small component with few links to the rest may be a rare group.
    sizes = np.bincount(components)
    leaving = components[graph.sources] != components[graph.targets]
    exits = np.bincount(components[graph.sources], leaving, len(sizes))
    return _keep_best(x, components, sizes / (exits / sizes + 0.1))


def _keep_best(x: Floats, components: Labels, merits: NDArray[Any]) -> Labels:
    """Keep the `MAX_COMPONENTS` best components, and give other rows to the nearest of those."""
    if len(merits) <= MAX_COMPONENTS:
        return components
    kept = np.argsort(-merits, kind="stable")[:MAX_COMPONENTS]
    centers = np.array([x[components == component].mean(0) for component in kept])
    lost = ~np.isin(components, kept)
    components = components.copy()
    components[lost] = kept[squared_distances(x[lost], centers).argmin(1)]
    return by_appearance(components)


def _split_by_class(
    x: Floats, components: Labels, known: NDArray[np.int32]
) -> tuple[Labels, Labels]:
    """Split each component among the classes known in it. Return the result, and its classes."""
    classes = np.full(len(x), -1)
    for component in np.unique(components[known >= 0]):
        rows = np.flatnonzero(components == component)
        present = np.setdiff1d(known[rows], [-1])
        centers = np.array([x[rows[known[rows] == label]].mean(0) for label in present])
        nearest = present[squared_distances(x[rows], centers).argmin(1)]
        classes[rows] = np.where(known[rows] < 0, nearest, known[rows])
    keys, groups, sizes = np.unique(
        [components, classes], return_inverse=True, return_counts=True, axis=1
    )
    # Every class keeps its largest component.
    for label in np.unique(keys[1]):
        sizes[np.argmax(sizes * (keys[1] == label))] = len(x)
    kept = _keep_best(x, groups, sizes)
    classes = np.empty(kept.max() + 1, int)
    by_size = np.argsort(sizes[groups], kind="stable")
    classes[kept[by_size]] = keys[1, groups[by_size]]
    return kept, classes


def grow_tree(
    x: Floats, weights: Floats, graph: Graph, seed: int, least: int = 1, known: Any = None
) -> Tree:
    """Find a graph's components, and merge them: slices of one cloud first, then by their links."""
    components = find_components(x, graph, seed, least)
    classes: Labels = np.full(components.max() + 1, -1)
    if known is not None:
        components, classes = _split_by_class(x, components, known)
    leading = x[:, : min(TUNING.axes, len(x) // TUNING.rows_per_axis + 1)]
    moments = whitened(moments_of(leading - np.average(leading, 0, weights), weights, components))

    links = graph.links(components)
    a, b = np.nonzero(np.triu(links, 1))
    apart = np.full_like(links, np.inf)
    apart[a, b] = apart[b, a] = separations_of(moments, a, b)
    pulls = links * np.exp(TUNING.pull * np.maximum(5 - apart, 0))
    cuts, n_unsliced = _merge(_Groups(moments, links, pulls, classes, 0.5 / len(graph.shares)))

    is_clear = _borders(apart, links, cuts) > TUNING.clear_border
    n_clear = min(int(np.argmin(np.append(is_clear, False))), n_unsliced)
    return Tree(components, cuts, n_clear, *_count_groups(cuts[:n_clear], links, moments))


def _count_groups(cuts: NDArray[np.int16], links: Floats, moments: Moments) -> tuple[int, int]:
    """Return the numbers of connected and of distinct groups, from the cuts that are clear."""
    a, b = np.nonzero(links)
    inside = (cuts[:, a] == cuts[:, b]) @ links[a, b]
    chance = np.array([np.square(np.bincount(cut, links.sum(1))).sum() for cut in cuts])
    if 1 - inside[-1] < TUNING.leak * (1 - chance[-1]) - 1e-9:
        return len(cuts), len(cuts)
    best = int((inside - chance).argmax())
    return 0, best + 1 if moments.log_ratio(cuts[best]) > 0 else 1


def _merge(groups: "_Groups") -> tuple[NDArray[np.int16], int]:
    """Join the best pair until one group is left.

    Return every cut, and the number of groups once no two are slices of one cloud. That is when
    the first other merge is made, or when the last near pair is joined and all the rest are far.
    """
    n_components = len(groups.links)
    homes = np.arange(n_components)
    cuts = np.zeros((n_components, n_components), np.int16)
    closest = np.full(n_components + 1, np.inf)
    n_unsliced = 1
    for count in range(n_components, 1, -1):
        cuts[count - 1] = by_appearance(homes)
        closest[count - 1] = groups.separations.min()
        kept, gone = divmod(int(groups.merits.argmax()), n_components)
        if groups.merits[kept, gone] < _FIRST / 2:
            n_unsliced = max(n_unsliced, count)
        groups.join(kept, gone)
        homes[homes == gone] = kept
    is_last = (closest[1:-1] > TUNING.clear_border) & (closest[2:] < _UNIFORM_SEPARATION)
    if is_last.any():
        n_unsliced = min(n_unsliced, int(np.flatnonzero(is_last).max()) + 2)
    return cuts, n_unsliced


class _Groups:
    """Groups of components, with each neighbouring pair's separation and its merit as a merge."""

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
        self.classes[kept] = self.classes[[kept, gone]].max()
        self.left[gone] = False
        self.separations[[kept, gone]] = self.separations[:, [kept, gone]] = np.inf
        self.merits[[kept, gone]] = self.merits[:, [kept, gone]] = -np.inf
        self._measure(np.array([kept]))

    def _measure(self, groups: NDArray[np.int64]) -> None:
        """Compute the separations and merits between some groups and their neighbours.

        The separation is the distance between two groups, plus the logarithm of how many times
        fewer links join them than would join two slices of one cloud.
        """
        a, b = self._neighbours(groups)
        links, pulls = (
            own[a, b] + self.one_link * _UNSEEN_LINKS for own in (self.links, self.pulls)
        )
        smaller, larger = np.sort([self.ends[a], self.ends[b]], axis=0)
        separations = separations_of(self.moments, a, b) + np.log(
            TUNING.slice_links * smaller / links
        )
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

    For two components, that is their distance, plus the logarithm of how many times more links lead
    to other components. Along a curve or a surface, each component runs into the next and has few
    other links. The tree cuts where a border looks clearest, so a sampling error is subtracted.
    """
    a, b = np.nonzero(np.triu(links, 1))
    outward = links.sum(1) - links.diagonal()
    between = links[a, b]
    clearness = apart[a, b] + np.log(np.minimum(outward[a], outward[b]) / between)
    crossing = (cuts[:, a] != cuts[:, b]) * between
    totals = crossing.sum(1)
    means = np.divide(crossing @ clearness, totals, np.full(len(cuts), np.inf), where=totals > 0)
    return np.asarray(means - np.count_nonzero(crossing, axis=1).clip(1) ** -0.5)
