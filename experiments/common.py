"""Flags, real tables and reports that the studies share."""

import argparse
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from sklearn import datasets
from sklearn.exceptions import ConvergenceWarning

# Whether each table is standardised. docs/results.md says where each is published.
TABLES = {
    "iris": False, "wine27": True, "usps358": False, "satellite": False, "olive": True,
    "coffee": True, "crabs": False, "vehicle": True, "nir": False,
}  # fmt: skip
COLOURS = ("#000000", "#0072B2", "#56B4E9", "#D55E00", "#E69F00", "#009E73", "#CC79A7")

Labelled = tuple[np.ndarray, np.ndarray]


def parser(description: str | None, data: str = "") -> argparse.ArgumentParser:
    """Return a parser with the flags that every study has, and --data if it is described."""
    warnings.filterwarnings("ignore", "The fit with K|The model leaves out")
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
    paths = sorted(folder.glob(f"{name}.csv*"))
    if not paths:
        raise SystemExit(f"{folder} has no {name}.csv. docs/results.md says where to get it.")
    frame = pd.read_csv(paths[0])
    Y = frame.iloc[:, :-1].to_numpy(float)
    return standardise(Y) if TABLES[name] else Y, pd.factorize(frame.iloc[:, -1])[0]


def real_tables(folder: Path | None, quick: bool) -> Iterator[tuple[str, Labelled]]:
    """Yield the folder's tables, or without one, those that scikit-learn ships."""
    if folder is not None:
        present = [name for name in TABLES if any(folder.glob(f"{name}.csv*"))]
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


def standardise(Y: np.ndarray) -> np.ndarray:
    """Give every column mean 0 and variance 1."""
    return (Y - Y.mean(0)) / Y.std(0)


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
