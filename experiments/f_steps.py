"""The five F-steps on real and simulated tables, and variable selection by the sparse one."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from sklearn.metrics import adjusted_rand_score

import bfemjax
from bfemjax import core, datasets
from experiments import common, methods


def few_informative(seed: int) -> common.Labelled:
    """Draw 600 rows in 3 clusters whose means differ, by 1.7 deviations, in 5 of 100 columns."""
    rng = np.random.default_rng(seed)
    labels = rng.integers(3, size=600)
    Y = rng.normal(size=(600, 100))
    Y[:, :5] += 1.7 * np.array([[1, 1, 0, 0, -1], [-1, 0, 1, -1, 0], [0, -1, -1, 1, 1]])[labels]
    return Y, labels


def variable_selection(repeats: int) -> pd.DataFrame:
    """Return, for each data set, what the sparse step kept and both fits' ARI."""
    records = []
    for seed in range(repeats):
        Y, labels = few_informative(seed)
        sparse, dense = bfemjax.fit(Y, 3, f_step="sparse"), bfemjax.fit(Y, 3)
        kept = np.array(sparse.kept_features)
        records.append(
            {
                "informative kept": (kept < 5).sum(),
                "others kept": (kept >= 5).sum(),
                "sparse ARI": adjusted_rand_score(labels, sparse.labels),
                "dense ARI": adjusted_rand_score(labels, dense.labels),
            }
        )
    return pd.DataFrame(records)


def main(argv: Sequence[str] | None = None) -> None:
    """Print both tables."""
    parser = common.parser(__doc__, "a folder of tables (default: those that scikit-learn ships)")
    parser.add_argument("--skip", nargs="*", default=[], help="tables to leave out")
    flags = parser.parse_args(argv)
    groups = {
        name: [table]
        for name, table in common.real_tables(flags.data, flags.quick)
        if name not in flags.skip
    }
    if not flags.quick:
        groups["simulation, 0 dB"] = [
            datasets.make_noisy_subspace(seed=seed) for seed in range(1000, 1005)
        ]
    f_steps = ["svd", "trace_ratio"] if flags.quick else core.F_STEPS
    rows = {
        name: {
            f_step: methods.score(methods.ours(f_step=f_step), sets)[0].mean() for f_step in f_steps
        }
        for name, sets in groups.items()
    }
    common.report(
        pd.DataFrame(rows).T,
        "ARI by F-step, other options at their defaults",
        flags.out,
        "f-steps",
        2,
    )
    common.report(
        variable_selection(1 if flags.quick else 10),
        "5 informative columns among 100",
        flags.out,
        "sparse",
    )


if __name__ == "__main__":
    main()
