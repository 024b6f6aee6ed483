"""How much of the ARI that column means lose is won back by `missing="model"`."""

import time
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

import bfemjax
from experiments import common

KINDS = ("cells", "ends")


def hide(Y: np.ndarray, kind: str, seed: int) -> np.ndarray:
    """Hide a quarter of the cells, or the first or last 40% of the columns in 60% of the rows."""
    rng, holed, width = np.random.default_rng(seed), Y.copy(), round(0.4 * Y.shape[1])
    if kind == "cells":
        holed[rng.random(Y.shape) < 0.25] = np.nan
    else:
        part = rng.random(len(Y))
        holed[part < 0.3, :width] = holed[part > 0.7, -width:] = np.nan
    return holed


def scores(table: common.Table, holed: np.ndarray, seed: int) -> dict[str, float]:
    """Return the ARI with column means and with the model, and the latter's seconds."""
    means = np.where(np.isnan(holed), np.nanmean(holed, 0), holed)
    plain, (model, seconds) = (
        _timed(table, means, seed)[0],
        _timed(table, holed, seed, missing="model"),
    )
    return {"means": plain, "model": model, "seconds": seconds}


def _timed(table: common.Table, Y: np.ndarray, seed: int, **options: Any) -> tuple[float, float]:
    start = time.perf_counter()
    fit = bfemjax.fit(Y, table.k, seed=seed, progress=False, **options)
    return table.ari(fit.labels), time.perf_counter() - start


def main(argv: Sequence[str] | None = None) -> None:
    """Print the means by family, the share won back, the cost, and the tables with real gaps."""
    parser = common.parser(__doc__, common.DATA)
    parser.add_argument(
        "--repeats", type=int, default=3, help="patterns of missing values for each table"
    )
    parser.add_argument("--first-seed", type=int, default=1000, help="tuning used lower seeds")
    flags, rows, costs = parser.parse_args(argv), {}, {}
    for table in common.all_tables(flags.data, flags.quick):
        runs, times = [], []
        for seed in range(
            flags.first_seed, flags.first_seed + (1 if flags.quick else flags.repeats)
        ):
            found = {kind: scores(table, hide(table.Y, kind, seed), seed) for kind in KINDS}
            complete, seconds = _timed(table, table.Y, seed)
            times.append({kind: found[kind].pop("seconds") / seconds for kind in KINDS})
            parts = {f"{kind}: {name}": ari for kind in KINDS for name, ari in found[kind].items()}
            runs.append({"complete": complete} | parts)
        rows[table.family, table.name] = pd.DataFrame(runs).mean()
        costs[table.name] = pd.DataFrame(times).median()
    means = common.by_family(pd.DataFrame(rows).T)
    for kind in KINDS:
        plain = means[f"{kind}: means"]
        means[f"{kind}: won back"] = (means[f"{kind}: model"] - plain) / (means.complete - plain)
    common.report(means, "Mean ARI with the true K", flags.out, "missing")
    cost = pd.DataFrame(costs).T.agg(["median", "max", "idxmax"])
    common.report(cost, "Time over that of the complete table", flags.out, "missing-cost", 2)
    if flags.data:
        holed = common.indexed_tables(flags.data / "benchmark" / "missing")
        frame = pd.DataFrame({table.name: scores(table, table.Y, 0) for table in holed}).T
        common.report(
            frame.filter(["means", "model"]), "Real missing values", flags.out, "missing-real"
        )


if __name__ == "__main__":
    main()
