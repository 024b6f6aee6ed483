"""`assess` on single Gaussians, on plain clusters and on real tables."""

from collections.abc import Sequence
from itertools import product

import numpy as np
import pandas as pd
from scipy.optimize import linear_sum_assignment
from sklearn.metrics import confusion_matrix, roc_auc_score, silhouette_score

import bfemjax
from bfemjax import datasets
from experiments import common


def measures(Y: np.ndarray, labels: np.ndarray, k: int, seed: int) -> dict[str, float]:
    """Fit and assess a table. The AUCs say how well doubt marks wrongly placed rows."""
    fit = bfemjax.fit(Y, k, seed=seed, progress=False)
    found = bfemjax.assess(fit, Y, seed=seed, progress=False)
    partners = linear_sum_assignment(confusion_matrix(fit.labels, labels), maximize=True)[1]
    wrong, covariances = partners[fit.labels] != labels, {}
    if labels.any() and wrong.any():
        covariances["AUC of confidence"] = roc_auc_score(wrong, -found.confidence)
        # The sum of the other probabilities, which 1 − max τ would round to zero.
        covariances["AUC of τ"] = roc_auc_score(wrong, np.sort(fit.responsibilities)[:, :-1].sum(1))
    return {
        "p < 0.05": found.p_value < 0.05,
        "stability": found.stability.mean(),
        "confidence": found.confidence.mean(),
        "silhouette, left out": silhouette_score(found.coordinates, fit.labels),
        "silhouette, fitted": silhouette_score(bfemjax.transform(fit, Y), fit.labels),
    } | covariances


def main(argv: Sequence[str] | None = None) -> None:
    """Print the means for each kind of simulation, and for the real tables by family."""
    parser = common.parser(__doc__, common.DATA)
    parser.add_argument("--repeats", type=int, default=25, help="data sets of each kind")
    parser.add_argument("--first-seed", type=int, default=1000, help="tuning used lower seeds")
    flags, records = parser.parse_args(argv), []
    shapes = [(200, 10)] if flags.quick else [(100, 1000), (500, 30), (200, 5)]
    for seed in range(flags.first_seed, flags.first_seed + (1 if flags.quick else flags.repeats)):
        cases = {
            f"one Gaussian, {n} × {p}, correlation {r}": common.gaussians([n], p, r, seed)
            for (n, p), r in product(shapes, [0.8] if flags.quick else [0, 0.8])
        }
        if seed % 5 == 0 and not flags.quick:
            cases["three plain clusters"] = common.gaussians([100, 150, 250], 30, 0.8, seed)
            cases["the paper's simulation, 0 dB"] = datasets.make_noisy_subspace(snr=0, seed=seed)
        records += [{"case": case} | measures(*table, 3, seed) for case, table in cases.items()]
    means = pd.DataFrame(records).groupby("case").mean().iloc[:, :5]
    common.report(means, "Three clusters asked of simulated tables", flags.out, "assessment", 2)
    if flags.data:
        tables = common.all_tables(flags.data, flags.quick)
        rows = {(t.family, t.name): measures(t.Y, t.labels, t.k, 0) for t in tables}
        frame = pd.DataFrame(rows).T.astype(float)
        frame["confidence is better"] = (
            (frame["AUC of confidence"] > frame["AUC of τ"])
            .astype(float)
            .where(frame["AUC of τ"].notna())
        )
        common.report(frame, "Real tables at their true K", flags.out, "assessment-tables", 2)
        common.report(common.by_family(frame), "By family", flags.out, "assessment-real")


if __name__ == "__main__":
    main()
