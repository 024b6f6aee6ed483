"""The usual ways to cluster a table, each with K given and with its usual way to choose K."""

import warnings
from collections.abc import Callable, Sequence
from importlib.util import find_spec

import numpy as np
from sklearn.cluster import HDBSCAN, KMeans
from sklearn.decomposition import PCA
from sklearn.manifold import spectral_embedding
from sklearn.metrics import silhouette_score
from sklearn.mixture import GaussianMixture
from sklearn.neighbors import KNeighborsClassifier, kneighbors_graph

# From a table, its true K and the K to choose among, to labels with K known and with K chosen.
Peer = Callable[[np.ndarray, int, Sequence[int]], tuple[np.ndarray | None, np.ndarray | None]]


def _components(Y: np.ndarray, count: int) -> np.ndarray:
    return PCA(min(count, *Y.shape), random_state=0).fit_transform(Y)


def _kmeans(x: np.ndarray, k: int) -> np.ndarray:
    return KMeans(k, n_init=10, random_state=0).fit_predict(x)


def _by_silhouette(x: np.ndarray, found: list[np.ndarray]) -> np.ndarray:
    return max(
        found, key=lambda labels: silhouette_score(x, labels, sample_size=2000, random_state=0)
    )


def kmeans(Y: np.ndarray, k: int, counts: Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
    """Ten starts. K is chosen by the silhouette."""
    # Turning a wide table to its principal axes keeps its distances.
    x = _components(Y, len(Y)) if len(Y) < Y.shape[1] else Y
    return _kmeans(x, k), _by_silhouette(x, [_kmeans(x, count) for count in counts])


def spectral(Y: np.ndarray, k: int, counts: Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
    """scikit-learn's steps, on the graph of ten neighbours. K is chosen by the silhouette."""
    graph = kneighbors_graph(Y, 10, include_self=True)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Graph is not fully connected")
        x = spectral_embedding(
            (graph + graph.T) / 2, n_components=max(k, *counts), drop_first=False, random_state=0
        )
    return _kmeans(x[:, :k], k), _by_silhouette(Y, [_kmeans(x[:, :c], c) for c in counts])


def mixture(Y: np.ndarray, k: int, counts: Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
    """`GaussianMixture` on ten principal components. K is chosen by BIC."""
    x = _components(Y, 10)
    x /= x[:, 0].std()
    fits = {count: GaussianMixture(count, random_state=0).fit(x) for count in {k, *counts}}
    return fits[k].predict(x), min(map(fits.get, counts), key=lambda fit: fit.bic(x)).predict(x)


def leiden(resolution: float) -> Peer:
    """Leiden on the graph of 15 neighbours in 50 principal components. It takes no K."""

    def cluster(Y: np.ndarray, k: int, counts: Sequence[int]) -> tuple[None, np.ndarray]:
        import igraph
        import leidenalg

        edges = np.transpose(kneighbors_graph(_components(Y, 50), min(15, len(Y) - 1)).nonzero())
        found = leidenalg.find_partition(
            igraph.Graph(len(Y), edges.tolist()).simplify(),
            leidenalg.RBConfigurationVertexPartition,
            resolution_parameter=resolution,
            seed=0,
        )
        return None, np.array(found.membership)

    return cluster


def _nearest_labelled(x: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """Give each row that was called noise the cluster of its nearest labelled row."""
    noise = labels < 0
    if noise.any() and not noise.all():
        labels[noise] = KNeighborsClassifier(1).fit(x[~noise], labels[~noise]).predict(x[noise])
    return labels


def components_kmeans(Y: np.ndarray, k: int, counts: Sequence[int]) -> tuple[np.ndarray, None]:
    """Three starts on 50 principal components, with K given."""
    return KMeans(k, n_init=3, random_state=0).fit_predict(_components(Y, 50)), None


def umap(Y: np.ndarray, k: int, counts: Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
    """UMAP from 50 components to 8 axes. Then `GaussianMixture`, or without K, HDBSCAN."""
    from umap import UMAP

    x = UMAP(n_components=8, min_dist=0, random_state=0, n_jobs=1).fit_transform(_components(Y, 50))
    x = x.astype(float)
    found = HDBSCAN(max(len(x) // 200, 15), 15, copy=True).fit_predict(x)
    return GaussianMixture(k, random_state=0).fit_predict(x), _nearest_labelled(x, found)


def evoc(Y: np.ndarray, k: int, counts: Sequence[int]) -> tuple[None, np.ndarray]:
    """EVoC with its defaults. It takes no K."""
    from evoc import EVoC

    found = EVoC(random_state=0).fit_predict(Y.astype(np.float32))
    return None, _nearest_labelled(_components(Y, 50), found)


PEERS: dict[str, Peer] = {"k-means": kmeans, "spectral": spectral, "GMM on PCs": mixture}
if find_spec("leidenalg"):
    PEERS |= {f"Leiden {resolution}": leiden(resolution) for resolution in (1, 0.5)}
LARGE_PEERS: dict[str, Peer] = {"k-means": components_kmeans}
for name, module, peer in (
    ("Leiden 0.5", "leidenalg", leiden(0.5)),
    ("UMAP", "umap", umap),
    ("EVoC", "evoc", evoc),
):
    LARGE_PEERS |= {name: peer} if find_spec(module) else {}
