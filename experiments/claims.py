"""What the default claims: no clusters in noise, and those that are weak, curved or rare."""

import warnings
from collections.abc import Callable, Sequence
from itertools import product

import numpy as np
import pandas as pd
from sklearn.datasets import make_circles

import bfemjax
from bfemjax import datasets
from experiments import common

SHAPES = (
    (100, 10), (200, 5), (300, 20), (100, 1000), (500, 200), (2000, 50), (2000, 500), (500, 2000),
)  # fmt: skip
NOISES = ("white", "AR(0.6)", "uniform", "t₃")


def noise(kind: str, shape: tuple[int, int], seed: int) -> np.ndarray:
    """Draw a table that has no clusters."""
    rng = np.random.default_rng([seed, *shape, NOISES.index(kind)])
    if kind == "uniform":
        return rng.random(shape)
    if kind == "t₃":
        return rng.standard_t(3, shape)
    Y = rng.normal(size=shape)
    if kind == "AR(0.6)":
        for column in range(1, shape[1]):
            Y[:, column] = 0.6 * Y[:, column - 1] + 0.8 * Y[:, column]
    return Y


def overlapping(seed: int) -> common.Labelled:
    """Draw three clusters in 2,000 × 50, every two of which are 3 deviations apart."""
    rng = np.random.default_rng(seed)
    labels = rng.integers(3, size=2000)
    means = 3 / 2**0.5 * np.linalg.qr(rng.normal(size=(50, 3)))[0].T
    return means[labels] + rng.normal(size=(2000, 50)), labels


def groups(sizes: Sequence[int], p: int, seed: int) -> common.Labelled:
    """Draw groups of these sizes, 14 deviations from the origin in random directions."""
    rng = np.random.default_rng(seed)
    labels = np.repeat(range(len(sizes)), sizes)
    means = rng.normal(size=(len(sizes), p))
    means *= 14 / np.linalg.norm(means, axis=1, keepdims=True)
    return means[labels] + rng.normal(size=(len(labels), p)), labels


def latent_classes(seed: int) -> tuple[pd.DataFrame, np.ndarray]:
    """Draw 600 rows of six answers, each of which follows its class with probability 0.8."""
    rng = np.random.default_rng(seed)
    labels = rng.integers(3, size=600)
    patterns = np.array([[1, 1, 1, 1, 0, 0], [0, 0, 1, 1, 1, 1], [0, 0, 0, 0, 0, 0]], bool)
    return pd.DataFrame(patterns[labels] ^ (rng.random((600, 6)) > 0.8)).add_prefix("q"), labels


# Each design, and how many tables of it are drawn for each of `--tables`.
DESIGNS: dict[str, tuple[Callable[[int], common.Labelled], float]] = {
    "three clusters, 3 deviations apart": (overlapping, 2.5),
    "latent classes": (latent_classes, 2.5),
    "Chang's setting": (lambda seed: datasets.make_chang(seed=seed), 1),
    "the paper's simulation, p = 155": (lambda s: datasets.make_subspace(900, 155, seed=s), 1),
    "the same at −2 dB": (lambda seed: datasets.make_noisy_subspace(snr=-2, seed=seed), 1),
    "two rings": (lambda seed: make_circles(1000, noise=0.05, factor=0.5, random_state=seed), 1),
    "86 groups of Zipf sizes": (lambda seed: groups(2000 // np.arange(1, 87), 50, seed), 0.5),
    "a group of 0.1%": (lambda seed: groups([12_000, 7980, 20], 20, seed), 0.5),
}


def in_noise(shapes: Sequence[tuple[int, int]], seeds: range) -> pd.DataFrame:
    """Return the share of tables of noise that get one cluster."""
    records = []
    for shape, kind, seed in product(shapes, NOISES, seeds):
        best = bfemjax.select(noise(kind, shape, seed), seed=seed, progress=False).best
        records.append(
            {"shape": "{} × {}".format(*shape), "noise": kind, "one": best.n_clusters == 1}
        )
    return pd.DataFrame(records).pivot_table("one", "shape", "noise", margins=True, sort=False)


def in_clusters(first_seed: int, n_tables: int) -> pd.DataFrame:
    """Return how often K is right in each design, and the mean ARI."""
    records = []
    for name, (draw, factor) in DESIGNS.items():
        for seed in range(first_seed, first_seed + max(round(factor * n_tables), 1)):
            Y, labels = draw(seed)
            categories = "all" if isinstance(Y, pd.DataFrame) else None
            best = bfemjax.select(Y, categories=categories, seed=seed, progress=False).best
            found = {"K is right": best.n_clusters == labels.max() + 1}
            records.append(found | {"design": name, "ARI": bfemjax.compare(labels, best).ari})
    designs = pd.DataFrame(records).groupby("design", sort=False)
    return designs.mean().assign(tables=designs.size())


def main(argv: Sequence[str] | None = None) -> None:
    """Print both tables."""
    parser = common.parser(__doc__)
    parser.add_argument("--tables", type=int, default=4, help="of each kind and shape of noise")
    parser.add_argument("--first-seed", type=int, default=2000, help="tuning used lower seeds")
    flags = parser.parse_args(argv)
    warnings.filterwarnings("ignore", "Many columns")
    seeds = range(flags.first_seed, flags.first_seed + (1 if flags.quick else flags.tables))
    frame = in_noise([(120, 6)] if flags.quick else SHAPES, seeds)
    common.report(frame, "Share of tables of noise that get K = 1", flags.out, "no-clusters", 2)
    if not flags.quick:
        frame = in_clusters(flags.first_seed, flags.tables)
        common.report(frame, "Clusters that are there", flags.out, "found", 2)


if __name__ == "__main__":
    main()
