"""The colour and the symbol of each cluster, the same in the plots and in the report."""

import numpy as np

from bfemjax.model.results import Fit

# Okabe and Ito's seven, which colour-blind readers can tell apart, then seven more.
COLOURS = (
    "#0072B2", "#E69F00", "#009E73", "#D55E00", "#CC79A7", "#56B4E9", "#333333",
    "#882255", "#999933", "#332288", "#44AA99", "#AA4499", "#663300", "#888888",
)  # fmt: skip
SYMBOLS = 7
# Each colour's symbol. Those that share one are far apart in hue, such as blue and olive.
_FIRST_SYMBOLS = (0, 1, 2, 3, 4, 5, 6, 5, 0, 1, 6, 2, 4, 3)


def styles(fit: Fit) -> list[tuple[str, int]]:
    """Return each cluster's colour and the number of its symbol. Up to 98, no two share both.

    The colours are dealt in rounds, and each round shifts their symbols by one. A cluster takes the
    colour whose other users are furthest from it, so that neighbours differ.
    """
    pooled = np.tensordot(fit.proportions, fit.latent_covariances, 1)
    means = np.linalg.solve(np.linalg.cholesky(pooled), fit.latent_means.T).T
    dealt = list(range(min(fit.n_clusters, len(COLOURS))))
    for k in range(len(dealt), fit.n_clusters):
        nearest = np.full(len(COLOURS), np.inf)
        np.minimum.at(nearest, dealt, np.linalg.norm(means[:k] - means[k], axis=1))
        nearest[dealt[k - k % len(COLOURS) :]] = -1
        dealt.append(int(nearest.argmax()))
    return [
        (COLOURS[colour], (_FIRST_SYMBOLS[colour] + k // len(COLOURS)) % SYMBOLS)
        for k, colour in enumerate(dealt)
    ]
