"""Flags, real tables and reports that the studies share."""

import argparse
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from sklearn import datasets
from sklearn.exceptions import ConvergenceWarning
from sklearn.metrics import adjusted_rand_score

# Whether each table in a CSV file is standardised. docs/results.md says where each is published.
TABLES = {
    "iris": False, "wine27": True, "usps358": False, "satellite": False, "olive": True,
    "coffee": True, "crabs": False, "vehicle": True, "nir": False,
}  # fmt: skip
_FAMILIES = {"usps358": "images", "satellite": "images", "nir": "spectra"}
DATA = "a folder of labelled tables, as docs/results.md describes (default: scikit-learn's)"
COLOURS = ("#000000", "#0072B2", "#56B4E9", "#D55E00", "#E69F00", "#009E73", "#CC79A7")

Labelled = tuple[np.ndarray, np.ndarray]


class Table(NamedTuple):
    """A labelled table, standardised if its columns' units differ."""

    name: str
    family: str
    Y: np.ndarray
    labels: np.ndarray

    @property
    def k(self) -> int:
        """The number of classes."""
        return int(self.labels.max()) + 1

    @property
    def group(self) -> str:
        """The line of results that it counts in. mnist70k is far larger than the rest."""
        return self.name if self.name == "mnist70k" else self.family

    def ari(self, found: np.ndarray) -> float:
        """Compare a partition with the classes."""
        return adjusted_rand_score(self.labels, found)


def parser(description: str | None, data: str = "") -> argparse.ArgumentParser:
    """Return a parser with the flags that every study has, and --data if it is described."""
    warnings.filterwarnings("ignore", "The fit with K|The model leaves out|Many columns|These look")
    warnings.filterwarnings("ignore", "One value|Column .* (only rises|determines)")
    warnings.filterwarnings("ignore", category=ConvergenceWarning)
    flags = argparse.ArgumentParser(description=description)
    flags.add_argument("--quick", action="store_true", help="a small run, to check that it works")
    flags.add_argument(
        "--out", type=Path, default=Path("result"), help="the folder for tables and pictures"
    )
    if data:
        flags.add_argument("--data", type=Path, help=data)
    return flags


def read_table(folder: Path, name: str) -> Labelled:
    """Read NAME.csv or NAME.csv.gz, whose last column is the class."""
    paths = sorted(folder.rglob(f"{name}.csv*"))
    if not paths:
        raise SystemExit(f"{folder} has no {name}.csv. docs/results.md says where to get it.")
    frame = pd.read_csv(paths[0])
    Y = frame.iloc[:, :-1].to_numpy(float)
    return standardise(Y) if TABLES[name] else Y, pd.factorize(frame.iloc[:, -1])[0]


def real_tables(folder: Path | None, quick: bool) -> Iterator[tuple[str, Labelled]]:
    """Yield the folder's tables, or without one, those that scikit-learn ships."""
    if folder is not None:
        present = [name for name in TABLES if any(folder.rglob(f"{name}.csv*"))]
        for name in (present or list(TABLES))[: 1 if quick else None]:
            yield name, read_table(folder, name)
        return
    yield "iris", datasets.load_iris(return_X_y=True)
    if not quick:
        yield "digits", datasets.load_digits(return_X_y=True)
        for name, load in (
            ("wine13", datasets.load_wine),
            ("breast_cancer", datasets.load_breast_cancer),
        ):
            Y, labels = load(return_X_y=True)
            yield name, (standardise(Y), labels)


def all_tables(folder: Path | None, quick: bool) -> Iterator[Table]:
    """Yield `real_tables`, and then those of the folder's benchmark/."""
    for name, table in real_tables(folder, quick):
        yield Table(name, _FAMILIES.get(name, "classic"), *table)
    if folder and not quick:
        yield from indexed_tables(folder / "benchmark")


def indexed_tables(folder: Path) -> Iterator[Table]:
    """Yield each NAME.npz that the folder's index.csv lists, if it has one."""
    if not (folder / "index.csv").exists():
        return
    for row in pd.read_csv(folder / "index.csv").itertuples():
        with np.load(folder / f"{row.name}.npz") as arrays:
            Y, labels = arrays["Y"].astype(float), pd.factorize(arrays["y"])[0]
        yield Table(row.name, row.family, standardise(Y) if row.scale == "yes" else Y, labels)


def large_tables(folder: Path | None, quick: bool) -> Iterator[Table]:
    """Yield the tables of large/, more-large/ and embeddings/, or else a simulated table."""
    if folder is None or quick:
        sizes = [120, 60, 30] if quick else 20_000 // np.arange(1, 25) ** 2 + 20
        yield Table("simulated", "simulated", *gaussians(sizes, 30, 0.8, 1000))
        return
    for name in ("large", "more-large", "embeddings"):
        yield from listed_tables(folder / name)


def listed_tables(folder: Path) -> Iterator[Table]:
    """Yield each NAME.npz that the folder's index.csv lists, with counts normalised."""
    if not (folder / "index.csv").exists():
        raise SystemExit(f"{folder} has no index.csv. docs/results.md describes it.")
    for row in pd.read_csv(folder / "index.csv").to_dict("records"):
        with np.load(folder / f"{row['name']}.npz") as arrays:
            Y, labels = arrays["Y"].astype(float), pd.factorize(arrays["y"])[0]
        if row["values"] == "counts":
            totals = np.maximum(Y.sum(1, keepdims=True), 1)
            Y = np.log1p(Y / totals * np.median(totals))
        yield Table(row["name"], folder.name, Y, labels)


def standardise(Y: np.ndarray) -> np.ndarray:
    """Give every column mean 0 and, unless it is constant, variance 1."""
    deviations = np.nanstd(Y, 0)
    return (Y - np.nanmean(Y, 0)) / np.where(deviations > 0, deviations, 1)


def gaussians(sizes: Any, p: int, correlation: float, seed: int) -> Labelled:
    """Draw groups of these sizes, in noise whose correlation is `correlation`^|i − j|.

    Their means are 12 deviations of a column along random orthogonal directions.
    """
    rng, labels = np.random.default_rng(seed), np.repeat(range(len(sizes)), np.int64(sizes))
    root = np.linalg.cholesky(correlation ** np.abs(np.subtract.outer(range(p), range(p))))
    means = 12 * np.linalg.qr(rng.normal(size=(p, len(sizes))))[0].T
    return rng.normal(size=(len(labels), p)) @ root.T + means[labels], labels


def by_family(frame: pd.DataFrame) -> pd.DataFrame:
    """Average rows that are indexed by family and name: for each family, and over all."""
    means = frame.groupby(level=0).mean()
    means.index = [f"{name} ({count})" for name, count in frame.groupby(level=0).size().items()]
    means.loc[f"all ({len(frame)})"] = frame.mean()
    return means


def report(frame: pd.DataFrame, title: str, out: Path, name: str, digits: int = 3) -> None:
    """Print a table, and keep it as NAME.csv."""
    out.mkdir(parents=True, exist_ok=True)
    frame.to_csv(out / f"{name}.csv")
    print(f"\n{title}\n{frame.round(digits).to_string()}", flush=True)


def panels(count: int, size: tuple[float, float], rows: int = 1) -> tuple[Figure, Any]:
    """Return a figure and its axes, `count` in each row."""
    figure = Figure(figsize=size, layout="constrained")
    return figure, figure.subplots(rows, count, squeeze=False).ravel()


def save(figure: Figure, out: Path, name: str) -> None:
    """Keep a picture as NAME.png."""
    out.mkdir(parents=True, exist_ok=True)
    figure.savefig(out / f"{name}.png", dpi=100)
