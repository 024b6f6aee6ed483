"""The benchmark's work that needs a process of its own, to count start-up or peak memory.

It is run as a script, so that an earlier release can stand in for this one.
"""

import json
import sys
import threading
import time
from pathlib import Path
from typing import Any

import numpy as np

import bfemjax

N_FEATURES, N_CLUSTERS, N_STARTS = 1437, 15, 25


def write_spectra(path: Path, n_rows: int, dtype: str) -> None:
    """Write simulated spectra: row i is template i mod 15, a varying continuum, and noise."""
    rng, grid = np.random.default_rng(0), np.linspace(0, 1, N_FEATURES)
    lines = np.exp(-(((grid - rng.random((60, 1))) / 0.004) ** 2))
    templates = 0.3 * rng.normal(size=(N_CLUSTERS, 60)) @ lines
    continua = 0.1 * np.cos(np.pi * np.arange(3)[:, None] * grid)
    table = np.lib.format.open_memmap(path, "w+", dtype, (n_rows, N_FEATURES))
    for first in range(0, n_rows, 3000):
        rows = np.arange(first, min(first + 3000, n_rows))
        noise = rng.standard_normal((len(rows), N_FEATURES), np.float32)
        table[rows] = (
            5 + templates[rows % N_CLUSTERS] + rng.normal(size=(len(rows), 3)) @ continua + noise
        )
    table.flush()


def _spectra(Y: np.ndarray, k: int = N_CLUSTERS, **options: Any) -> dict[str, Any]:
    start = time.perf_counter()
    fit = bfemjax.fit(Y, k, dtype=Y.dtype, progress=False, **{"n_init": N_STARTS} | options)
    return {"fit": time.perf_counter() - start, "k": k, "labels": fit.labels.tolist()}


def _choice(Y: np.ndarray) -> dict[str, Any]:
    start = time.perf_counter()
    fit = bfemjax.select(Y, range(2, 31), progress=False).best
    return {"fit": time.perf_counter() - start, "k": fit.n_clusters, "labels": fit.labels.tolist()}


def _tables(path: str) -> dict[str, Any]:
    """Fit every table in an .npz file, with the K that ends its name."""
    with np.load(path) as tables:
        for name, Y in tables.items():
            bfemjax.fit(Y, int(name.rpartition(" ")[2]), progress=False)
    return {}


def _iteration(Y: np.ndarray) -> dict[str, Any]:
    """Time the chain that finishes a fit on all the rows, in turns with NumPy's two products."""
    from threadpoolctl import threadpool_limits

    from bfemjax.engine.batches import Batch
    from bfemjax.engine.lanes import Lane
    from bfemjax.engine.limits import cores
    from bfemjax.engine.sampling import Rows
    from bfemjax.engine.schedule import Engine

    tau, U = np.ones((N_CLUSTERS, len(Y)), Y.dtype), np.ones((N_FEATURES, N_CLUSTERS - 1), Y.dtype)
    ours, theirs, enough, started = [], [], threading.Event(), [0.0]

    def tick(count: int) -> None:
        ours.append((time.perf_counter() - started[0]) / count)
        with threadpool_limits(cores()):
            start = time.perf_counter()
            _ = (tau @ Y).shape, (Y @ U).shape
            theirs.append(time.perf_counter() - start)
        # BLAS's idle threads spin for a moment before they sleep.
        time.sleep(0.3)
        if len(ours) > 7:
            enough.set()
        started[0] = time.perf_counter()

    with Engine(Y.dtype, progress=False) as engine:
        rows, config = Rows(Y, None, np.ones(len(Y))), bfemjax.core.Config(tol=0.0, max_iter=999)
        table = engine.place(rows, engine.summarize(rows, False), [N_CLUSTERS], False)
        lane = Lane(table, config, N_CLUSTERS, np.arange(len(Y)) % N_CLUSTERS)
        engine.warm([lane])
        Batch(lane, 1).run([lane], lambda *_: None, tick, enough)
    return {"ours": np.median(ours[1:]), "numpy": np.median(theirs[1:])}


def _gmmx(Y: np.ndarray) -> dict[str, Any]:
    """Time gmmx, which takes only float32 and then needs more regularisation than its default."""
    from gmmx import EMFitter, GaussianMixtureModelJax
    from jax.numpy import asarray

    x, parts = asarray(Y, "float32"), asarray(np.eye(3)[np.arange(len(Y)) % 3], "float32")
    model = GaussianMixtureModelJax.from_responsibilities(
        x[:, None, :, None], parts[:, :, None, None], 1e-3
    )
    fitter = EMFitter(max_iter=100, tol=0, reg_covar=1e-3)
    for _ in range(2):
        start = time.perf_counter()
        if (count := int(fitter.fit(x=x, gmm=model).n_iter)) != 100:
            raise SystemExit(f"gmmx stopped after {count} iterations, so the times do not compare.")
    return {"fit": time.perf_counter() - start}


def _denoise(clean: np.ndarray) -> dict[str, Any]:
    noisy = clean + 20 * np.random.default_rng(0).normal(size=clean.shape)
    start = time.perf_counter()
    bfemjax.denoise(noisy, 20, progress=False)
    return {"fit": time.perf_counter() - start}


JOBS = {
    "tables": _tables,
    "gmmx": lambda path: _gmmx(np.load(path)),
    "iteration": lambda path: _iteration(np.load(path)),
    "spectra": lambda path: _spectra(np.load(path)),
    "many": lambda path: _spectra(np.load(path), 86, n_init=None),
    "choice": lambda path: _choice(np.load(path)),
    "mapped": lambda path: _spectra(np.load(path, mmap_mode="r")),
    "denoise": lambda path: _denoise(np.load(path)),
}

if __name__ == "__main__":
    Path(sys.argv[3]).write_text(json.dumps(JOBS[sys.argv[1]](sys.argv[2])))
