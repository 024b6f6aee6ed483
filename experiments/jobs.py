"""The benchmark's work that needs a process of its own, to count start-up or peak memory.

It is run as a script, so that an earlier release can stand in for this one.
"""

import json
import sys
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import bfemjax

N_CLUSTERS = 15
COUNTS = (2, 3, 4, 5, 6)
MODELS = ("DkB", "DB", "AkjB")


def _fit(Y: np.ndarray, k: str) -> dict[str, Any]:
    start = time.perf_counter()
    fit = bfemjax.fit(Y, int(k), dtype=Y.dtype, progress=False)
    return {"fit": time.perf_counter() - start, "labels": fit.labels.tolist()}


def command_line(Y: np.ndarray, page: Path) -> dict[str, Any]:
    """Time what the command line does: `select`, `assess` and the report."""
    from bfemjax.inference.assess import assess_table
    from bfemjax.io.dataset import Dataset
    from bfemjax.model.clustered import ClusteredTable
    from bfemjax.report.page import Run, write_page

    dataset = Dataset(
        values=Y,
        names=list(map(str, range(Y.shape[1]))),
        named=False,
        complete=np.ones(len(Y), bool),
        carried={},
        roles={},
        weights=None,
        notes=[],
    )
    start = time.perf_counter()
    selection = bfemjax.select(Y, progress=False)
    selected = time.perf_counter()
    best = selection.best
    clustered = ClusteredTable(best, Y, best.labels, dataset.weights_without(best.outliers), seed=0)
    assessment = assess_table(clustered, progress=False)
    assessed = time.perf_counter()
    write_page(page, Run("", "", 0, [], []), selection, assessment, dataset, clustered)
    return {
        "fit": selected - start,
        "assess": assessed - selected,
        "report": time.perf_counter() - assessed,
        "labels": selection.best.labels.tolist(),
    }


def _select(Y: np.ndarray) -> dict[str, Any]:
    start = time.perf_counter()
    best = bfemjax.select(Y, progress=False).best
    return {"fit": time.perf_counter() - start, "labels": best.labels.tolist()}


def _frame(path: str) -> dict[str, Any]:
    """Time `select` twice on a data frame, whose text columns are categories."""
    import pandas as pd

    frame, times = pd.read_parquet(path), []
    categories = "all" if len(frame.select_dtypes(exclude="number").columns) else None
    for _ in range(2):
        start = time.perf_counter()
        best = bfemjax.select(frame, categories=categories, progress=False).best
        times.append(time.perf_counter() - start)
    return {"first": times[0], "fit": times[1], "K": best.n_clusters}


def _kmeans(Y: np.ndarray, k: str) -> dict[str, Any]:
    from sklearn.cluster import KMeans
    from sklearn.decomposition import PCA

    start = time.perf_counter()
    labels = KMeans(int(k), random_state=0).fit_predict(PCA(50, random_state=0).fit_transform(Y))
    return {"fit": time.perf_counter() - start, "labels": labels.tolist()}


def _leiden(Y: np.ndarray) -> dict[str, Any]:
    """Time PCA, neighbours and igraph's Leiden."""
    import igraph
    from sklearn.decomposition import PCA
    from sklearn.neighbors import kneighbors_graph

    start = time.perf_counter()
    x = PCA(min(50, Y.shape[1]), random_state=0).fit_transform(Y)
    edges = np.transpose(kneighbors_graph(x, 15).nonzero()).tolist()
    igraph.Graph(len(Y), edges).simplify().community_leiden("modularity")
    return {"fit": time.perf_counter() - start}


def _twice(Y: np.ndarray, page: Path) -> dict[str, Any]:
    """Run `select` and note the clock. Then time the command line's work, with all compiled."""
    selection = bfemjax.select(Y, progress=False)
    answered, programs = time.time(), len(list(page.with_name("cache").iterdir())) // 2
    bfemjax.assess(selection.best, Y, progress=False)
    return command_line(Y, page) | {"answered": answered, "programs": programs}


def _first_and_compiled(work: Callable[[], Any]) -> dict[str, Any]:
    """Time a first call, and take the quicker of two more."""
    import jax

    times = []
    for _ in range(3):
        start = time.perf_counter()
        jax.block_until_ready(work())
        times.append(time.perf_counter() - start)
    return {"first": times[0], "fit": min(times[1:])}


def _grid(path: str, way: str) -> dict[str, Any]:
    """Time each K, submodel and start of a table, or a gradient through one chain."""
    import jax

    jax.config.update("jax_enable_x64", True)
    core = bfemjax.core
    with np.load(path) as saved:
        Y = saved["Y"]
        starts = saved["starts"]

    def run_grid() -> Any:
        return core.run_grid(core.prepare(Y), jax.random.key(0), COUNTS, MODELS, start=starts)

    @partial(jax.jit, static_argnums=2)
    def chain(data: Any, labels: Any, k: int, config: Any) -> Any:
        state = core.run(data, core.init(data, jax.nn.one_hot(labels, k), config), config)
        return core.criteria(data, state, config)

    def loop() -> Any:
        data = core.prepare(Y)
        return [
            chain(data, labels, k, core.Config(model=model))
            for k, partitions in zip(COUNTS, starts, strict=True)
            for model in MODELS
            for labels in partitions
        ]

    def bound(Y: Any) -> Any:
        data = core.prepare(Y)
        config = core.Config()
        start = core.init(data, jax.nn.one_hot(starts[1, 0], COUNTS[1]), config)
        return core.converge(data, start, config).elbo

    ways = {"run_grid": run_grid, "loop": loop, "gradient": partial(jax.jit(jax.grad(bound)), Y)}
    return _first_and_compiled(ways[way])


def _compiled(path: str) -> dict[str, Any]:
    """Time `select` on each table of an .npz file, or `fit` if its name ends in a K.

    A call that adds to the cache of programs has compiled something, so it is made again.
    """
    cache = Path(path).with_name("cache")
    times = {}
    with np.load(path) as tables:
        for name, Y in tables.items():
            k = name.partition(", K = ")[2]
            programs = None
            while programs != sorted(cache.glob("*")):
                programs = sorted(cache.glob("*"))
                times[name] = (_fit(Y, k) if k else _select(Y))["fit"]
    return {"times": times}


def _floor(Y: np.ndarray) -> dict[str, Any]:
    """Time YᵀY, which any method that starts from principal axes pays for."""
    start = time.perf_counter()
    _ = Y.T @ Y
    return {"fit": time.perf_counter() - start}


def _tables(path: str) -> dict[str, Any]:
    """Fit every table in an .npz file, with the K that ends its name."""
    with np.load(path) as tables:
        for name, Y in tables.items():
            bfemjax.fit(Y, int(name.rpartition(" ")[2]), progress=False)
    return {}


def _iteration(Y: np.ndarray) -> dict[str, Any]:
    """Time the chain that finishes a fit on all the rows, in turns with NumPy's two products."""
    from threadpoolctl import threadpool_limits

    from bfemjax.runtime.chains import Chain
    from bfemjax.runtime.machine import cores
    from bfemjax.runtime.session import Runtime
    from bfemjax.runtime.tables import Rows

    tau = np.ones((N_CLUSTERS, len(Y)), Y.dtype)
    U = np.ones((Y.shape[1], N_CLUSTERS - 1), Y.dtype)
    ours, theirs = [], []
    with Runtime(Y.dtype, progress=False) as runtime:
        rows = Rows(Y, None, np.ones(len(Y)))
        table = runtime.place(rows, runtime.summarize(rows, False), [N_CLUSTERS], False, False)

        def seconds(n_iter: int) -> float:
            config = bfemjax.core.Config(tol=0.0, max_iter=n_iter)
            start = time.perf_counter()
            runtime.run([Chain(table, config, N_CLUSTERS, np.arange(len(Y)) % N_CLUSTERS)])
            return time.perf_counter() - start

        seconds(1)
        for _ in range(3):
            ours.append((seconds(6) - seconds(1)) / 5)
            with threadpool_limits(cores()):
                start = time.perf_counter()
                _ = (tau @ Y).shape, (Y @ U).shape
                theirs.append(time.perf_counter() - start)
            # BLAS's idle threads spin for a moment before they sleep.
            time.sleep(0.3)
    return {"ours": np.median(ours), "numpy": np.median(theirs)}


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
    "frame": _frame,
    "gmmx": lambda path: _gmmx(np.load(path)),
    "iteration": lambda path: _iteration(np.load(path)),
    "fit": lambda path, k: _fit(np.load(path), k),
    "mapped": lambda path, k: _fit(np.load(path, mmap_mode="r"), k),
    "select": lambda path, k: _select(np.load(path)),
    "command": lambda path, k: command_line(np.load(path), Path(path).with_suffix(".html")),
    "kmeans": lambda path, k: _kmeans(np.load(path), k),
    "leiden": lambda path: _leiden(np.load(path)),
    "twice": lambda path: _twice(np.load(path), Path(path).with_suffix(".html")),
    "grid": _grid,
    "compiled": _compiled,
    "floor": lambda path: _floor(np.load(path)),
    "denoise": lambda path: _denoise(np.load(path)),
}

if __name__ == "__main__":
    job, *arguments = sys.argv[1].split()
    Path(sys.argv[3]).write_text(json.dumps(JOBS[job](sys.argv[2], *arguments)))
