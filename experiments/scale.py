"""The benchmark's sections on large simulated tables. Each job is a new process with no cache."""

import shutil
from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import tifffile
from astropy.io import fits
from sklearn.metrics import adjusted_rand_score

from experiments import common
from experiments.jobs import N_CLUSTERS
from experiments.processes import in_new_process, python

_BANDS, _MANY = 1437, 86


def write_spectra(path: Path, n_rows: int, k: int, dtype: str = "float64") -> np.ndarray:
    """Write spectra, each one of K templates with a varying continuum and noise. Return which."""
    rng, grid = np.random.default_rng(0), np.linspace(0, 1, _BANDS)
    lines = np.exp(-(((grid - rng.random((60, 1))) / 0.004) ** 2))
    templates, labels = 0.3 * rng.normal(size=(k, 60)) @ lines, np.arange(n_rows) % k
    continua = 0.1 * np.cos(np.pi * np.arange(3)[:, None] * grid)
    table = np.lib.format.open_memmap(path, "w+", dtype, (n_rows, _BANDS))
    for first in range(0, n_rows, 3000):
        means = 5 + templates[labels[first : first + 3000]]
        noise = rng.standard_normal(means.shape, np.float32)
        table[first : first + 3000] = means + rng.normal(size=(len(means), 3)) @ continua + noise
    table.flush()
    return labels


def write_groups(path: Path, sizes: Any, n_columns: int, n_axes: int) -> np.ndarray:
    """Write groups whose means have a deviation of 1.5 along some axes, in unit noise."""
    rng = np.random.default_rng(0)
    labels = rng.permutation(np.repeat(range(len(sizes)), np.int64(sizes)))
    axes = np.linalg.qr(rng.normal(size=(n_columns, n_axes)))[0]
    means = 1.5 * rng.normal(size=(len(sizes), n_axes)) @ axes.T
    np.save(path, means[labels] + rng.normal(size=(len(labels), n_columns)))
    return labels


class Log:
    """Runs jobs on one file at a time, and prints the table so far after each."""

    def __init__(self, flags: Namespace, folder: Path, title: str) -> None:
        self.flags, self.path, self.title = flags, folder / "table.npy", title
        self.rows: dict[str, dict[str, float]] = {}

    def run(
        self,
        name: str,
        job: str,
        labels: np.ndarray,
        source: Path | None = None,
        limit: float = np.inf,
    ) -> None:
        """Time a job. Its floor is the time of YᵀY in NumPy."""
        shutil.rmtree(self.path.with_name("cache"), ignore_errors=True)
        result = in_new_process(f"{job} {labels.max() + 1}", self.path, source, limit)
        if result.get("stopped"):
            print(
                f"\n{name}: stopped after {limit:.0f} s, at a peak of {result['peak'] / 1e9:.2f} GB"
            )
            return
        floor = in_new_process("floor", self.path)["fit"]
        self.rows[name] = {
            "seconds": result["fit"],
            "over YᵀY": result["fit"] / floor,
            "peak GB": result["peak"] / 1e9,
            "own GB": result["own"] / 1e9,
            "K": len(set(result["labels"])),
            "ARI": adjusted_rand_score(labels, result["labels"]),
        } | {part: result[part] for part in ("assess", "report") if part in result}
        name = self.title.lower().replace(" ", "-")
        common.report(pd.DataFrame(self.rows).T, self.title, self.flags.out, name)

    def compare(self, name: str, job: str, labels: np.ndarray) -> None:
        """Time a job, and the same with the release that the flags name."""
        self.run(name, job, labels)
        if self.flags.release:
            limit = self.flags.patience * self.rows[name]["seconds"]
            # The report has no public function, so a release's cannot be timed.
            job = "select" if job == "command" else job
            self.run(f"{name}, release", job, labels, self.flags.release, limit)


def iteration(flags: Namespace, folder: Path) -> None:
    """One iteration with K = 15 and p = 1,437, beside NumPy's τY and YU."""
    rows, path = {}, folder / "table.npy"
    for share, dtype in ((10, "float64"), (1, "float64"), (1, "float32")):
        write_spectra(path, flags.rows // share, N_CLUSTERS, dtype)
        result = in_new_process("iteration", path)
        rows[flags.rows // share, dtype] = {
            "seconds": result["ours"],
            "over NumPy": result["ours"] / result["numpy"],
        }
    common.report(pd.DataFrame(rows).T, "One iteration", flags.out, "iteration", 3)


def spectra(flags: Namespace, folder: Path) -> None:
    """Spectra from 15 templates, held in each way."""
    log = Log(flags, folder, "Spectra")
    labels = write_spectra(log.path, flags.rows, N_CLUSTERS)
    log.compare("fit", "fit", labels)
    log.run("from a memory map", "mapped", labels)
    log.run("in float32", "fit", write_spectra(log.path, flags.rows, N_CLUSTERS, "float32"))


def many(flags: Namespace, folder: Path) -> None:
    """Spectra from 86 templates."""
    log = Log(flags, folder, "Many templates")
    labels = write_spectra(log.path, flags.rows, _MANY)
    log.compare("select", "command", labels)
    log.run("PCA and k-means", "kmeans", labels)


def zipf(flags: Namespace, folder: Path) -> None:
    """Groups of sizes 1, 1/2, 1/3 and so on, in 30 of 700 axes."""
    log = Log(flags, folder, "Zipf sizes")
    shares = 1 / np.arange(1, _MANY + 1)
    labels = write_groups(log.path, flags.rows // 3 * shares / shares.sum(), 700, 30)
    log.compare("select", "command", labels)
    log.run("PCA and k-means", "kmeans", labels)


def million(flags: Namespace, folder: Path) -> None:
    """Ten large groups and one of 100 rows, in 50 columns."""
    log = Log(flags, folder, "A million rows")
    for n_rows in (100_000, 1_000_000):
        labels = write_groups(log.path, [(n_rows - 100) // 10] * 10 + [100], 50, 30)
        log.compare(f"select, {n_rows:,} rows", "command", labels)


def classes(flags: Namespace, folder: Path) -> None:
    """4,500 rows of 384 columns, in 15 groups and in 150."""
    log = Log(flags, folder, "Many classes")
    for k in (15, 150):
        log.run(f"select, K = {k}", "select", write_groups(log.path, [4500 // k] * k, 384, 40))


def cube(flags: Namespace, folder: Path) -> None:
    """The whole command on a 2 GB cube of 8 kinds of pixel, whose first rows are empty."""
    rng, shape, rows = np.random.default_rng(0), (500, 1000, 1000), {}
    kinds = np.add.outer(np.arange(1000) // 250, np.arange(1000) // 500 * 4)
    cards = {"SIMPLE": True, "BITPIX": -32, "NAXIS": 3}
    cards |= {f"NAXIS{number}": side for number, side in enumerate(shape[::-1], 1)}
    header = fits.Header(cards).tostring().encode()
    with (folder / "cube.fits").open("wb") as file:
        file.write(header)
        for _ in range(shape[0]):
            band = 5 + 0.4 * rng.normal(size=8)[kinds] + rng.standard_normal(kinds.shape, "f4")
            band[:10] = np.nan
            file.write(band.astype(">f4").tobytes())
        file.write(bytes(-file.tell() % 2880))
    (folder / "cube.dat").symlink_to("cube.fits")
    (folder / "cube.hdr").write_text(
        f"ENVI\nsamples = 1000\nlines = 1000\nbands = 500\nheader offset = {len(header)}\n"
        "data type = 4\ninterleave = bsq\nbyte order = 1\n"
    )
    for name in ("cube.fits", "cube.hdr"):
        result = python(["-m", "bfemjax", "fit", name, "--out", "out", "--overwrite"], folder)
        labels = tifffile.imread(folder / "out" / "labels.tif")
        rows[name] = {
            "seconds": result["wall"],
            "own GB": result["own"] / 1e9,
            "ARI": adjusted_rand_score(kinds[10:].ravel(), labels[10:].ravel()),
        }
        common.report(pd.DataFrame(rows).T, "A cube", flags.out, "cube", 2)


SECTIONS = (iteration, spectra, many, zipf, million, classes, cube)
