"""The benchmark's work that needs a process of its own, to count start-up or peak memory."""

import json
import os
import subprocess
import sys
import threading
import time
from pathlib import Path
from typing import Any

import numpy as np
import psutil

import bfemjax

N_FEATURES, N_CLUSTERS, N_STARTS = 1437, 15, 25


def in_new_process(job: str, path: Path, **variables: str) -> dict[str, Any]:
    """Run a job on an .npy file with no cache of programs but the one in the file's folder.

    The result gains "wall", the process's whole time; "peak", its greatest resident memory; and
    "own", the same without pages that belong to files.
    """
    environment = {name: value for name, value in os.environ.items() if not name.startswith("JAX_")}
    environment |= variables | {"XDG_CACHE_HOME": str(path.parent)}
    answer, peak, own, start = path.with_suffix(".json"), 0, 0, time.perf_counter()
    command = [sys.executable, "-m", "experiments.jobs", job, str(path), str(answer)]
    with psutil.Popen(command, env=environment, stdout=subprocess.DEVNULL) as process:
        while process.poll() is None:
            memory = process.memory_info()
            peak, own = max(peak, memory.rss), max(own, memory.rss - getattr(memory, "shared", 0))
            time.sleep(0.02)
    if not answer.exists():
        raise SystemExit(f"The job {job!r} failed.")
    result = json.loads(answer.read_text()) | {
        "wall": time.perf_counter() - start,
        "peak": peak,
        "own": own,
    }
    answer.unlink()
    return result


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


def _spectra(Y: np.ndarray, **options: Any) -> dict[str, Any]:
    start = time.perf_counter()
    fit = bfemjax.fit(Y, N_CLUSTERS, n_init=N_STARTS, dtype=Y.dtype, progress=False, **options)
    # Starts that turned out equal share a bound, and ran once.
    distinct = np.unique(fit.starts.elbo, return_index=True)[1]
    return {
        "fit": time.perf_counter() - start,
        "iterations": int(fit.starts.n_iter[distinct].sum()),
        "elbo": fit.elbo * (1 / options.get("subsample", 1)),
        "labels": fit.labels.tolist(),
    }


def _iteration(Y: np.ndarray) -> dict[str, Any]:
    """Time the batch that a fit from 25 starts would use, and NumPy's products for its lanes."""
    import jax

    from bfemjax.engine import devices, lanes, schedule, threads
    from bfemjax.fitting import options, problem

    settings = bfemjax.fit.__kwdefaults__ | {"dtype": Y.dtype, "tol": 0, "progress": False}
    request = options.Options(
        n_clusters=N_CLUSTERS,
        models=settings.pop("model"),
        criterion="icl",
        checkpoint=None,
        **settings,
    )
    layout, stamps, enough = devices.Layout(), [], threading.Event()
    labels = np.arange(len(Y)) % N_CLUSTERS

    def tick(_: int) -> None:
        stamps.append(time.perf_counter())
        if len(stamps) >= 4 * batch.width:
            enough.set()

    with jax.enable_x64(True), threads.serial_blas:
        prepared = problem.prepare(problem.check_rows(Y, request, layout)[1], request, layout)
        batch = schedule.Scheduler(prepared, N_STARTS).batches[N_CLUSTERS]
        chains = [lanes.Lane(N_CLUSTERS, "DkB", 0.0, 0, 100)] * batch.width
        batch.run(chains, lambda _: prepared.pad(labels), lambda *_: None, tick, enough)
    ours = np.median(np.diff(stamps[:: batch.width])) / batch.limit

    tau = np.ones((batch.width * N_CLUSTERS, len(Y)), Y.dtype)
    U, times = np.ones((N_FEATURES, batch.width * (N_CLUSTERS - 1)), Y.dtype), []
    for _ in range(3):
        start = time.perf_counter()
        _ = (tau @ Y).shape, (Y @ U).shape
        times.append(time.perf_counter() - start)
    return {
        "width": batch.width,
        "ours": ours / batch.width,
        "numpy": np.median(times) / batch.width,
    }


def _command(path: str) -> dict[str, Any]:
    from bfemjax.cli import main

    def kept() -> int:
        return len(list(Path(path).parent.glob("bfemjax/*-cache")))

    before = kept()
    main(["fit", path, "-k", "3"])
    return {"compiled": kept() - before}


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
    "fit": lambda path: {"elbo": bfemjax.fit(np.load(path), 3, progress=False).elbo},
    "select": lambda path: {"elbo": bfemjax.select(np.load(path), progress=False).best.elbo},
    "command": _command,
    "gmmx": lambda path: _gmmx(np.load(path)),
    "iteration": lambda path: _iteration(np.load(path)),
    "spectra": lambda path: _spectra(np.load(path)),
    "mapped": lambda path: _spectra(np.load(path, mmap_mode="r")),
    "subsample": lambda path: _spectra(np.load(path, mmap_mode="r"), subsample=0.1),
    "denoise": lambda path: _denoise(np.load(path)),
}

if __name__ == "__main__":
    Path(sys.argv[3]).write_text(json.dumps(JOBS[sys.argv[1]](sys.argv[2])))
