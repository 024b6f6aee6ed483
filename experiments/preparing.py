"""Covariates on tables with batches, and false alarms on the real tables."""

import time
import warnings
from argparse import Namespace
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
import pandas as pd

import bfemjax
from experiments import common


def batched_tables(folder: Path | None) -> Iterator[tuple[common.Table, np.ndarray]]:
    """Yield the tables of the folder's batches/ with their batches, or else a simulated one."""
    if folder is None:
        (Y, labels), batches = common.gaussians([80] * 3, 30, 0.8, 1000), np.arange(240) % 2
        yield common.Table("simulated", "", Y + 8 * batches[:, None], labels), batches
        return
    for table in common.listed_tables(folder / "batches"):
        with np.load(folder / "batches" / f"{table.name}.npz") as arrays:
            yield table, arrays["batch"]


def _seconds(table: common.Table, covariates: np.ndarray | None) -> float:
    times = []
    for _ in range(3):
        start = time.perf_counter()
        bfemjax.fit(table.Y, table.k, covariates=covariates)
        times.append(time.perf_counter() - start)
    return min(times)


def batches(flags: Namespace) -> pd.DataFrame:
    """ARI with and without the batches, and the time that they take."""
    rows = {}
    for table, batch in batched_tables(flags.data):
        counts = [table.k] if flags.quick else None
        rows[table.name] = {
            f"{way}, {name}": table.ari(fit.labels)
            for name, given in (("not told", None), ("adjusted", batch))
            for way, fit in (
                ("true K", bfemjax.fit(table.Y, table.k, covariates=given)),
                ("K chosen", bfemjax.select(table.Y, counts, covariates=given).best),
            )
        } | {"time ratio": _seconds(table, batch) / _seconds(table, None)}
    return pd.DataFrame(rows).T


def checks(flags: Namespace) -> pd.DataFrame:
    """A covariate of noise, bad cells and fresh rows, on tables that are clean."""
    rows = {}
    for table in common.all_tables(flags.data, flags.quick):
        Y, rng = table.Y, np.random.default_rng(0)
        noise = {"batch": rng.integers(3, size=len(Y)), "age": rng.normal(size=len(Y))}
        fit, fresh = bfemjax.fit(Y, table.k), rng.random(len(Y)) < 1 / 3
        noisy = bfemjax.fit(Y, table.k, covariates=noise)
        rows[table.name] = {
            "ARI lost to noise": table.ari(fit.labels) - table.ari(noisy.labels),
            "has bad cells": float(fit.gaps is not None),
            "unfamiliar": bfemjax.unfamiliar(bfemjax.fit(Y[~fresh], table.k), Y[fresh]).mean(),
        }
    return pd.DataFrame(rows).T


def main(argv: Sequence[str] | None = None) -> None:
    """Print each table's figures, and the means."""
    flags = common.parser(__doc__, common.DATA).parse_args(argv)
    warnings.filterwarnings("ignore", "Covariate")
    for study in (batches, checks):
        frame = study(flags)
        frame.loc["mean"] = frame.mean()
        common.report(frame, str(study.__doc__), flags.out, study.__name__)


if __name__ == "__main__":
    main()
