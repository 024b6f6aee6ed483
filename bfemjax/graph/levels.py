"""Which level of a tree to take."""

import numpy as np

from bfemjax.basics.blocks import Floats
from bfemjax.graph.tree import AXES, Tree

# Borders and separations past this leave no doubt. The slices of a curve have 4 to 6.
_CLEAR = 6.5
# The nats that naming a cluster costs, beside the entropy of the clusters' sizes.
_OVERHEAD = 0.5
# The weight of the gain, beside what the graph tells.
_GAIN = 0.15
# The gap between the halves of a uniform cloud.
_UNIFORM_GAP = 3.5
# Curved groups gain nothing as Gaussians, but lose under this share of the links that chance would.
_LEAK = 0.02


def span(tree: Tree) -> tuple[int, int]:
    """Return the fewest and the most groups that are worth taking.

    With more, a cloud is sliced. If the groups of some level are all far apart, and the next level
    only slices one of them, then nothing is won by merging any.
    """
    most = min(tree.n_apart, int(np.argmin(np.append(tree.borders > _CLEAR, False))))
    evident = (tree.closest > _CLEAR) & np.append(tree.closest[1:] < _UNIFORM_GAP, True)
    return int(np.flatnonzero(evident[:most]).max(initial=0)) + 1, most


def scores(tree: Tree) -> Floats:
    """Return, for each level, how much its clusters tell of the graph, over what they cost to name.

    With e the share of links inside clusters and c that share by chance, they tell KL(e ‖ c). The
    gain for each axis is added. A level outside the span scores under zero, by how far out it is.
    """
    inside, chance, entropy = _cohesion(tree)
    told = inside * np.log(inside / chance) + (1 - inside) * np.log((1 - inside) / (1 - chance))
    (fewest, most), counts = span(tree), np.arange(1, len(told) + 1)
    gains = (tree.gains / (counts - 1).clip(1, AXES)).clip(0, 1)
    nearness = np.minimum(counts / fewest, most / counts)
    return np.where(nearness < 1, nearness - 1, told / (entropy + _OVERHEAD) + _GAIN * gains)


def n_distinct(tree: Tree) -> int:
    """Return the number of groups that have fewer links to each other than chance would give.

    That is the level of highest modularity, e − c, but it is no coarser than the best score's.
    It is one if that level only cuts through a cloud.
    """
    best, (inside, chance, _) = int(scores(tree).argmax()), _cohesion(tree)
    tight = 1 - inside[best] < _LEAK * (1 - chance[best])
    if best == 0 or not (tree.gains[best] > 0 or tight):
        return 1
    return best + int((inside - chance)[best : span(tree)[1]].argmax()) + 1


def _cohesion(tree: Tree) -> tuple[Floats, Floats, Floats]:
    """Return, for each level, e, c and the entropy of its clusters' shares of the links."""
    a, b = np.nonzero(tree.links)
    inside = (tree.cuts[:, a] == tree.cuts[:, b]) @ tree.links[a, b]
    sizes = [np.bincount(cut, tree.links.sum(1)) for cut in tree.cuts]
    chance = np.array([own @ own for own in sizes])
    entropy = np.array([-own @ np.log(own) for own in sizes], float)
    return inside.clip(1e-12, 1 - 1e-12), chance.clip(1e-12, 1 - 1e-12), entropy
