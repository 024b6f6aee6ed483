"""Large tables and embeddings: the true K, K chosen and the distinct groups, beside the peers."""

from collections.abc import Sequence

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


def ours(table: common.Table, seed: int) -> dict[str, float]:
    """Score the defaults in each way."""
    options = {"seed": seed, "progress": False}
    selection = bfemjax.select(table.Y, **options)
    distinct = bfemjax.select(table.Y, criterion="distinct", **options).best
    return {
        "true K": table.ari(bfemjax.fit(table.Y, table.k, **options).labels),
        "K chosen": table.ari(selection.best.labels),
        "K": selection.best.n_clusters,
        "best in by_k": max(table.ari(fit.labels) for fit in selection.by_k.values()),
        "distinct": table.ari(distinct.labels),
        "its K": distinct.n_clusters,
        "its F1": class_f1(table.labels, distinct.labels),
    }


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
    parser.add_argument("--seed", type=int, default=0)
    names = ["bfemjax", *LARGE_PEERS]
    parser.add_argument("--only", nargs="+", choices=names, help="the methods to run")
    flags, rows = parser.parse_args(argv), {}
    for table in common.large_tables(flags.data, flags.quick):
        for name in flags.only or names[: 2 if flags.quick else None]:
            found = ours(table, flags.seed) if name == "bfemjax" else theirs(table, name)
            rows[table.group, name, table.name] = found
    frame = pd.DataFrame(rows).T
    common.report(frame.sort_index(), "Each table", flags.out, "large-tables")
    common.report(frame.groupby(level=[0, 1], sort=False).mean(), "Means", flags.out, "large")


if __name__ == "__main__":
    main()
