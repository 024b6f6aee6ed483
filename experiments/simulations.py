"""The paper's simulations, and the choice of K in correlated noise."""

from argparse import Namespace
from collections.abc import Callable, Sequence
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from sklearn.metrics import adjusted_rand_score

import bfemjax
from bfemjax import datasets
from experiments import common, methods


def compare(
    levels: Sequence[Any],
    draw: Callable[[Any, int], common.Labelled],
    flags: Namespace,
    timed: bool = False,
) -> pd.DataFrame:
    """Score the defaults at every level, and the other methods at every `--peer-step`-th."""
    # The simulations' clusters share a covariance, so the recipes get the true submodel.
    peers = methods.recipes("DB", ["svd"] if flags.quick else ["odv", "svd"]) | methods.BASELINES
    records = []
    for index, level in enumerate(levels):
        sets = [
            draw(level, seed) for seed in range(flags.first_seed, flags.first_seed + flags.repeats)
        ]
        runs = {"defaults": (methods.ours(), sets)}
        if index % flags.peer_step == 0:
            runs |= {name: (method, sets[: flags.peer_repeats]) for name, method in peers.items()}
        for name, (method, chosen) in runs.items():
            ari, seconds = methods.score(method, chosen, timed)
            records.append(
                {
                    "level": level,
                    "method": name,
                    "mean": ari.mean(),
                    "sd": ari.std(),
                    "seconds": seconds,
                }
            )
    return pd.DataFrame(records)


def by_level(frame: pd.DataFrame, value: str) -> pd.DataFrame:
    """Return a row for each level and a column for each method."""
    return frame.pivot_table(value, "level", "method", sort=False)


def draw_curves(ax: Any, table: pd.DataFrame, xlabel: str, ylabel: str) -> None:
    """Draw a line for each method."""
    for colour, marker, name in zip(common.COLOURS, "osD^vPX", table, strict=False):
        ax.plot(
            table[name].dropna(),
            color=colour,
            marker=marker,
            markersize=4,
            label=name,
            zorder=2 + (name == "defaults"),
        )
    ax.set(xlabel=xlabel, ylabel=ylabel)


def chang(flags: Namespace) -> None:
    """Two clusters that principal components miss."""
    frame = compare(
        [0.2] if flags.quick else [0.2, 0.5],
        lambda share, seed: datasets.make_chang(proportion=share, seed=seed),
        flags,
    )
    table = frame.pivot_table(["mean", "sd"], "method", "level", sort=False)
    common.report(
        table, "ARI in Chang's setting, by the share of the second cluster", flags.out, "chang"
    )


def dimension(flags: Namespace) -> None:
    """ARI and time as p grows."""
    levels = [15] if flags.quick else range(5, 156, 10)
    # The quick run keeps Chang's size, so that some programs are shared.
    n = 300 if flags.quick else 900
    frame = compare(
        levels, lambda p, seed: datasets.make_subspace(n, p, seed=seed), flags, timed=True
    )
    ari, seconds = by_level(frame, "mean"), by_level(frame, "seconds")
    ratios = seconds.div(seconds["GaussianMixture"], axis=0).dropna()
    common.report(ari, "Mean ARI by p", flags.out, "dimension")
    common.report(
        ratios, "Time for a data set, over GaussianMixture's", flags.out, "dimension-time", 2
    )
    figure, (left, right) = common.panels(2, (10, 3.6))
    draw_curves(left, ari, "Dimension, p", "Mean ARI")
    draw_curves(right, ratios, "Dimension, p", "Time over GaussianMixture's")
    right.set_yscale("log")
    right.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    common.save(figure, flags.out, "dimension")


def _noisy(flags: Namespace, snr: float, seed: int) -> common.Labelled:
    return datasets.make_noisy_subspace(
        *((300, 15) if flags.quick else (900, 150)), snr=snr, seed=seed
    )


def noise(flags: Namespace) -> None:
    """ARI as the noise falls, at p = 150."""
    levels = [3] if flags.quick else [-6, -5, -4, -3, -2, -1, 0, 1, 3, 5, 7, 11, 15]
    ari = by_level(compare(levels, lambda snr, seed: _noisy(flags, snr, seed), flags), "mean")
    common.report(ari, "Mean ARI by signal-to-noise ratio in dB", flags.out, "noise")
    figure, (ax,) = common.panels(1, (7.5, 3.6))
    draw_curves(ax, ari, "Signal-to-noise ratio (dB)", "Mean ARI")
    ax.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    common.save(figure, flags.out, "noise")


def selection(flags: Namespace) -> None:
    """How often `select` picks each K and submodel. The truth is (3, DB)."""
    grid = (
        {"n_clusters": 3, "models": ["DB", "AjB"]} if flags.quick else {"n_clusters": range(2, 8)}
    )
    records = []
    for snr in (3, -2):
        for seed in range(flags.first_seed, flags.first_seed + flags.repeats):
            found = bfemjax.select(_noisy(flags, snr, seed)[0], seed=seed, progress=False, **grid)
            table = pd.DataFrame(found.table).query("status != 'collapsed'")
            for rule, row in (
                ("select", table[table.chosen].iloc[0]),
                ("highest ICL", table.loc[table.icl.idxmax()]),
            ):
                records.append(
                    {"dB": snr, "rule": rule, "choice": f"({row.n_clusters}, {row.model})"}
                )
    frame = pd.DataFrame(records)
    shares = pd.crosstab([frame.dB, frame.rule], frame.choice, normalize="index")
    common.report(shares, "Share of data sets for each choice", flags.out, "selection", 2)


def counts(flags: Namespace) -> None:
    """How often `select` finds K = 1 in one Gaussian, and 2 to 8 clusters that are well apart."""
    shapes = [(200, 10)] if flags.quick else [(500, 30), (200, 5), (100, 1000), (60, 200)]
    records, seeds = [], range(flags.first_seed, flags.first_seed + flags.repeats)
    for seed, correlation in product(seeds, (0, 0.8)):
        n, p = shapes[seed % len(shapes)]
        Y = common.gaussians([n], p, correlation, seed)[0]
        found = bfemjax.select(Y, range(1, 5 if flags.quick else 9), seed=seed, progress=False)
        case = f"one Gaussian, {n} × {p}, correlation {correlation}"
        records.append({"case": case, "right": found.best.n_clusters == 1})
    for seed, sizes in product(seeds, ("equal", "unequal")):
        k = 2 + seed % (2 if flags.quick else 7)
        shares = np.geomspace(1, 1 if sizes == "equal" else 5, k)
        Y, labels = common.gaussians((500 * shares / shares.sum()).round(), 30, 0.8, seed)
        found = bfemjax.select(Y, range(1, 5 if flags.quick else 16), seed=seed, progress=False)
        right = found.best.n_clusters == k and adjusted_rand_score(labels, found.best.labels) > 0.95
        records.append({"case": f"2 to 8 clusters of {sizes} sizes", "right": right})
    table = pd.DataFrame(records).groupby("case").right.agg(["mean", "size"])
    common.report(table, "Share of data sets in which K is right", flags.out, "counts", 2)


STUDIES = {study.__name__: study for study in (chang, dimension, noise, selection, counts)}


def main(argv: Sequence[str] | None = None) -> None:
    """Run one study."""
    parser = common.parser(__doc__)
    parser.add_argument("study", choices=STUDIES)
    parser.add_argument("--repeats", type=int, default=100, help="data sets for each level")
    parser.add_argument("--peer-repeats", type=int, help="fewer of them for the other methods")
    parser.add_argument(
        "--peer-step", type=int, default=1, help="run the other methods at every n-th level"
    )
    parser.add_argument(
        "--first-seed", type=int, default=1000, help="the defaults were tuned on seeds below 1000"
    )
    flags = parser.parse_args(argv)
    if flags.quick:
        flags.repeats = 2
    STUDIES[flags.study](flags)


if __name__ == "__main__":
    main()
