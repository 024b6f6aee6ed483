"""Large tables and embeddings: the true K, K chosen and the distinct groups, beside the peers."""

from collections.abc import Sequence
from itertools import combinations

import numpy as np
import pandas as pd
from scipy.optimize import linear_sum_assignment

import bfemjax
from experiments import common
from experiments.peers import LARGE_PEERS

_LEAST_ROWS = 10


def class_f1(classes: np.ndarray, found: np.ndarray) -> float:
    """Return the mean F1 of the classes that have ten rows, each matched to its own cluster."""
    counts = pd.crosstab(classes, found).to_numpy()
    scores = 2 * counts / (counts.sum(1, keepdims=True) + counts.sum(0))
    scores = scores[counts.sum(1) >= _LEAST_ROWS]
    return scores[linear_sum_assignment(scores, maximize=True)].sum() / len(scores)


def ours(table: common.Table, n_seeds: int, counts: range | None) -> dict[str, float]:
    """Score the defaults in each way, and say how far their answer follows the seed or the size."""
    rows, answers = [], []
    for seed in range(n_seeds):
        selection = bfemjax.select(table.Y, counts, seed=seed, progress=False)
        answers.append(selection.best.labels)
        rows.append(
            {
                "true K": table.ari(
                    bfemjax.fit(table.Y, table.k, seed=seed, progress=False).labels
                ),
                "K chosen": table.ari(selection.best.labels),
                "K": selection.best.n_clusters,
                "best alternative": max(table.ari(fit.labels) for fit in selection.alternatives),
                "best in by_k": max(table.ari(fit.labels) for fit in selection.by_k.values()),
            }
        )
    distinct = bfemjax.select(table.Y, criterion="distinct", progress=False).best
    pairs = [bfemjax.compare(*pair).ari for pair in combinations(answers, 2)]
    return dict(pd.DataFrame(rows).mean()) | {
        "distinct": table.ari(distinct.labels),
        "its F1": class_f1(table.labels, distinct.labels),
        "two seeds": np.mean(pairs) if pairs else np.nan,
        "two sizes": two_sizes(table),
    }


def two_sizes(table: common.Table) -> float:
    """Return the ARI of the answers for 1,350 random rows, and for those with 100 more."""
    if len(table.Y) <= 1350:
        return np.nan
    Y = table.Y[np.random.default_rng(0).permutation(len(table.Y))]
    fewer, more = (bfemjax.select(Y[:n], progress=False).best.labels for n in (1350, 1450))
    return bfemjax.compare(fewer, more[:1350]).ari


def theirs(table: common.Table, name: str) -> dict[str, float]:
    """Score a peer with the true K, with its own choice of K, or both."""
    given, chosen = LARGE_PEERS[name](table.Y, table.k, [])
    scores = {} if given is None else {"true K": table.ari(given)}
    if chosen is not None:
        scores |= {"K chosen": table.ari(chosen), "K": len(np.unique(chosen))}
        scores["its F1"] = class_f1(table.labels, chosen)
    return scores


def main(argv: Sequence[str] | None = None) -> None:
    """Print each table's ARI, and each folder's means."""
    parser = common.parser(__doc__, common.DATA)
    parser.add_argument("--seeds", type=int, default=1, help="how many of ours to average")
    names = ["bfemjax", *LARGE_PEERS]
    parser.add_argument("--only", nargs="+", choices=names, help="the methods to run")
    flags, rows = parser.parse_args(argv), {}
    counts = range(2, 5) if flags.quick else None
    for table in common.large_tables(flags.data, flags.quick):
        for name in flags.only or names[: 2 if flags.quick else None]:
            found = ours(table, flags.seeds, counts) if name == "bfemjax" else theirs(table, name)
            rows[table.group, name, table.name] = found
    frame = pd.DataFrame(rows).T
    common.report(frame.sort_index(), "Each table", flags.out, "large-tables")
    common.report(frame.groupby(level=[0, 1], sort=False).mean(), "Means", flags.out, "large")


if __name__ == "__main__":
    main()
