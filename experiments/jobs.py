"""The benchmark's work that needs a process of its own, to count start-up or peak memory.

It is run as a script, so that an earlier release can stand in for this one.
"""

import json
import sys
import time
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import bfemjax

N_CLUSTERS = 15


def _fit(Y: np.ndarray, k: str) -> dict[str, Any]:
    start = time.perf_counter()
    fit = bfemjax.fit(Y, int(k), dtype=Y.dtype, progress=False)
    return {"fit": time.perf_counter() - start, "labels": fit.labels.tolist()}


def command_line(Y: np.ndarray, page: Path) -> dict[str, Any]:
    """Time what the command line does: `select`, `assess` and the report."""
    from bfemjax.assessment.api import assess_table
    from bfemjax.assessment.clustered import Clustered
    from bfemjax.report.page import Run, write_page
    from bfemjax.tables.making.dataset import Dataset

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
    clustered = Clustered(best, Y, best.labels, dataset.weights_without(best.outliers), seed=0)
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


def _grid(Y: np.ndarray, way: str) -> dict[str, Any]:
    """Time 32 starts × 5 K × 3 submodels, or a gradient: the first call, and compiled ones."""
    import jax
    from jax.sharding import PartitionSpec

    jax.config.update("jax_enable_x64", True)
    core, counts, models = bfemjax.core, (2, 3, 4, 5, 6), ("DkB", "DB", "AkjB")

    def sweep(Y: Any, keys: Any) -> Any:
        return core.sweep(core.prepare(Y), keys[0], counts, models, 32).criteria.icl

    def run_grid(Y: Any, keys: Any, n_init: int = 32) -> Any:
        return core.run_grid(core.prepare(Y), keys[0], counts, models, n_init).criteria.icl

    def two_devices(Y: Any, keys: Any) -> Any:
        specs = {"in_specs": (PartitionSpec(), PartitionSpec("d")), "out_specs": PartitionSpec("d")}
        mesh = jax.sharding.Mesh(jax.devices(), "d")
        halves = partial(run_grid, n_init=16)
        return jax.shard_map(halves, mesh=mesh, check_vma=False, **specs)(Y, keys)

    def bound(Y: Any, keys: Any) -> Any:
        data, config = core.prepare(Y), core.Config()
        start = core.init(data, np.eye(3)[np.arange(len(Y)) * 3 // len(Y)], config)
        return core.converge(data, start, config).elbo

    @partial(jax.jit, static_argnums=2)
    def chain(data: Any, key: Any, k: int, config: Any) -> Any:
        state = core.run(data, core.init(data, core.kmeans_start(data, key, k), config), config)
        return core.criteria(data, state, config).icl

    def loop(Y: Any, keys: Any) -> Any:
        data, starts = core.prepare(Y), list(jax.random.split(keys[0], 32))
        configs = [core.Config(model=model) for model in models]
        return [chain(data, key, k, config) for k in counts for config in configs for key in starts]

    ways = {
        "sweep": sweep,
        "run_grid": run_grid,
        "two_devices": two_devices,
        "gradient": jax.grad(bound),
    }
    program, keys = jax.jit(ways[way]) if way in ways else loop, jax.random.split(jax.random.key(0))
    times = []
    for _ in range(4):
        start = time.perf_counter()
        jax.block_until_ready(program(Y, keys))
        times.append(time.perf_counter() - start)
    return {"first": times[0], "fit": np.median(times[1:])}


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

    from bfemjax.engine.lanes import Lane
    from bfemjax.engine.limits import cores
    from bfemjax.engine.sampling import Rows
    from bfemjax.engine.schedule import Engine

    tau = np.ones((N_CLUSTERS, len(Y)), Y.dtype)
    U = np.ones((Y.shape[1], N_CLUSTERS - 1), Y.dtype)
    ours, theirs = [], []
    with Engine(Y.dtype, progress=False) as engine:
        rows = Rows(Y, None, np.ones(len(Y)))
        table = engine.place(rows, engine.summarize(rows, False), [N_CLUSTERS], False)

        def seconds(n_iter: int) -> float:
            config = bfemjax.core.Config(tol=0.0, max_iter=n_iter)
            start = time.perf_counter()
            engine.run([Lane(table, config, N_CLUSTERS, np.arange(len(Y)) % N_CLUSTERS)])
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
    "grid": lambda path, way: _grid(np.load(path), way),
    "floor": lambda path: _floor(np.load(path)),
    "denoise": lambda path: _denoise(np.load(path)),
}

if __name__ == "__main__":
    job, *arguments = sys.argv[1].split()
    Path(sys.argv[3]).write_text(json.dumps(JOBS[job](sys.argv[2], *arguments)))
