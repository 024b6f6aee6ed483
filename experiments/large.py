"""Large tables with many classes: the true K, K chosen and the distinct groups, beside Leiden."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy.optimize import linear_sum_assignment
from sklearn.metrics import adjusted_mutual_info_score

import bfemjax
from experiments import common
from experiments.peers import PEERS

_LEAST_ROWS = 10


def class_f1(classes: np.ndarray, found: np.ndarray) -> float:
    """Return the mean F1 of the classes that have ten rows, each matched to its own cluster."""
    counts = pd.crosstab(classes, found).to_numpy()
    scores = 2 * counts / (counts.sum(1, keepdims=True) + counts.sum(0))
    scores = scores[counts.sum(1) >= _LEAST_ROWS]
    return scores[linear_sum_assignment(scores, maximize=True)].sum() / len(scores)


def partitions(table: common.Table, seed: int) -> dict[str, np.ndarray]:
    """Cluster a table in each way."""
    options = {"seed": seed, "progress": False}
    found = {
        "true K": bfemjax.fit(table.Y, table.k, **options).labels,
        "select": bfemjax.select(table.Y, **options).best.labels,
        "distinct": bfemjax.select(table.Y, criterion="distinct", **options).best.labels,
    }
    leiden = {name: peer for name, peer in PEERS.items() if name.startswith("Leiden")}
    return found | {name: peer(table.Y, table.k, [])[1] for name, peer in leiden.items()}


def main(argv: Sequence[str] | None = None) -> None:
    """Print each table's ARI, and the means."""
    parser = common.parser(__doc__, common.DATA)
    parser.add_argument("--seed", type=int, default=0)
    flags, rows = parser.parse_args(argv), {}
    for table in common.large_tables(flags.data, flags.quick):
        for method, labels in partitions(table, flags.seed).items():
            rows[method, table.name] = {
                "K": len(np.unique(labels)),
                "ARI": table.ari(labels),
                "AMI": adjusted_mutual_info_score(table.labels, labels),
                "F1": class_f1(table.labels, labels),
            }
    frame = pd.DataFrame(rows).T
    common.report(frame.sort_index(), "Each table", flags.out, "large-tables")
    common.report(frame.groupby(level=0, sort=False).mean(), "Means", flags.out, "large")


if __name__ == "__main__":
    main()
