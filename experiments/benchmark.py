"""Speed and memory, as ratios within one run. Run nothing else meanwhile."""

import os
import shutil
import statistics
import tempfile
import time
from argparse import Namespace
from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd
from sklearn.cluster import KMeans
from sklearn.datasets import load_iris
from sklearn.mixture import GaussianMixture

import bfemjax
from bfemjax import core, datasets
from experiments import common, jobs, missing, scale
from experiments.categories import survey
from experiments.processes import in_new_process, python


def seconds(work: Callable[[], Any], repeats: int = 5, warm: bool = True) -> float:
    """Return the median time, after one untimed call if `warm`."""
    times = []
    for _ in range(repeats + warm):
        start = time.perf_counter()
        jax.block_until_ready(work())
        times.append(time.perf_counter() - start)
    return statistics.median(times[warm:])


def speed(flags: Namespace, folder: Path) -> None:
    """Default fits and peers, in units of Y: 100 iterations of GaussianMixture on usps358."""
    if flags.data is None:
        raise SystemExit("The speed section needs --data, with usps358.csv and satellite.csv.")
    (usps, classes), (satellite, _) = (
        common.read_table(flags.data, name) for name in ("usps358", "satellite")
    )
    grid, iris = datasets.make_noisy_subspace(snr=3)[0], load_iris().data
    fit, holed = bfemjax.fit(usps, 3), missing.hide(usps, "cells", 0)

    def mixture(form: str) -> Callable[[], Any]:
        peer = GaussianMixture(3, covariance_type=form, max_iter=100, tol=0, random_state=0)
        return lambda: peer.fit(usps)

    # Each work, and how often it runs in a round.
    works: dict[str, tuple[Callable[[], Any], int]] = {
        "GaussianMixture, full, 100 iterations": (mixture("full"), 1),
        "fit(usps358, 3)": (lambda: bfemjax.fit(usps, 3), 5),
        "the same with a quarter hidden": (lambda: bfemjax.fit(holed, 3, missing="model"), 3),
        "assess on usps358": (lambda: bfemjax.assess(fit, usps, progress=False), 1),
        "select(usps358)": (lambda: bfemjax.select(usps, progress=False), 1),
        "one chain, 100 iterations": (lambda: bfemjax.fit(usps, 3, init=classes, tol=0), 5),
        "fit(satellite, 6)": (lambda: bfemjax.fit(satellite, 6), 1),
        "fit(iris, 3)": (lambda: bfemjax.fit(iris, 3), 5),
        "the paper's grid": (lambda: bfemjax.select(grid, range(2, 8), progress=False), 1),
        "GaussianMixture, tied, 100 iterations": (mixture("tied"), 1),
    }
    # They take turns, so that a slow minute weighs on all alike. The first round compiles.
    rounds = pd.DataFrame(
        [{name: seconds(*work, warm=False) for name, work in works.items()} for _ in range(6)][1:]
    )
    ratios = rounds.div(rounds.iloc[:, 0], axis=0)
    frame = pd.DataFrame(
        {
            "seconds": rounds.median(),
            "Y": ratios.median(),
            "least": ratios.min(),
            "most": ratios.max(),
        }
    )
    if find_spec("gmmx"):
        np.save(path := folder / "table.npy", usps)
        # With only two threads in XLA's pool, gmmx's batched LAPACK calls can hang.
        taken = in_new_process("gmmx", path, NPROC=str(max(os.cpu_count() or 1, 4)))["fit"]
        name = "gmmx, full, float32, 100 iterations"
        frame.loc[name, ["seconds", "Y"]] = taken, taken / frame.seconds.iloc[0]
    common.report(frame, "Speed, compiled", flags.out, "speed", 4)


def first(flags: Namespace, folder: Path) -> None:
    """Whole scripts, with the cache of programs empty and filled. They take turns."""
    np.save(folder / "iris.npy", load_iris().data)
    np.save(folder / "other.npy", datasets.make_subspace(180, 7)[0])
    cache, records = folder / "cache", []

    def script(name: str, k: int, source: Path | None = None) -> float:
        code = f"import numpy, bfemjax; bfemjax.fit(numpy.load('{name}.npy'), {k})"
        return python(["-c", code], folder, source)["wall"]

    for _ in range(5):
        shutil.rmtree(cache, ignore_errors=True)
        times = {"iris, empty cache": script("iris", 3)}
        times["import jax"] = python(["-c", "import jax"], folder)["wall"]
        times["iris again"], times["180 × 7 with K = 4"] = script("iris", 3), script("other", 4)
        records.append(
            times | ({"release": script("iris", 3, flags.release)} if flags.release else {})
        )
    frame = pd.DataFrame(records)
    floors = {f"over {name}": frame[name] for name in ("import jax", "release") if name in frame}
    ratios = {title: frame.div(floor, axis=0).median() for title, floor in floors.items()}
    common.report(
        pd.DataFrame({"seconds": frame.median()} | ratios), "First answers", flags.out, "first", 2
    )


def tables(flags: Namespace, folder: Path) -> None:
    """Every real table at its true K, in one process."""
    found = {f"{table.name} {table.k}": table.Y for table in common.all_tables(flags.data, False)}
    np.savez(path := folder / "tables.npz", **found)
    shutil.rmtree(folder / "cache", ignore_errors=True)
    times = {
        f"{state} cache": in_new_process("tables", path)["wall"] for state in ("empty", "filled")
    }
    frame = pd.Series(times, name="seconds").to_frame()
    if flags.release:
        frame.loc["release"] = in_new_process("tables", path, flags.release)["wall"]
        frame["over release"] = frame.seconds / frame.seconds["release"]
    common.report(frame, f"{len(found)} tables", flags.out, "tables", 2)


def gradients(flags: Namespace, folder: Path) -> None:
    """The cost of the gradient of the bound with respect to Y, and its growth with the steps."""
    Y, labels = datasets.make_subspace(*((120, 6) if flags.quick else (2000, 100)))
    start, rows = np.eye(3)[labels], {}
    for f_step in ["svd"] if flags.quick else ["svd", "odv"]:
        config = core.Config(f_step=f_step)

        def final(Y: jax.Array, n_steps: int, config: core.Config = config) -> core.State:
            data = core.prepare(Y)
            return core.unroll(data, core.init(data, start, config), config, n_steps)

        def bound(Y: jax.Array, n_steps: int, final: Any = final) -> jax.Array:
            return final(Y, n_steps).elbo

        with jax.enable_x64(True):
            forward = jax.jit(bound, static_argnums=1).lower(Y, 20).compile()
            short, long = (
                jax.jit(jax.grad(bound), static_argnums=1).lower(Y, n).compile() for n in (20, 60)
            )
            state = jax.eval_shape(lambda Y, final=final: final(Y, 1), Y)
            ratio = seconds(lambda f=short: f(Y), 25) / seconds(lambda f=forward: f(Y), 25)
        growth = (
            long.memory_analysis().temp_size_in_bytes - short.memory_analysis().temp_size_in_bytes
        ) / 40
        size = sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(state))
        rows[f_step] = {
            "gradient over forward time": ratio,
            "states stored for each step": growth / size,
        }
    common.report(pd.DataFrame(rows).T, "Gradients through 20 steps", flags.out, "gradient-cost", 2)


def implicit(flags: Namespace, folder: Path) -> None:
    """The bound after 100 iterations and its gradient in Y, by `converge` and by `unroll`."""
    Y, labels = datasets.make_subspace(2000, 100)
    start, rows = np.eye(3)[labels], {}
    for f_step in ("svd", "odv"):
        config = core.Config(f_step=f_step, tol=0.0, max_iter=100)
        loops = {"converge": core.converge, "unroll": partial(core.unroll, n_steps=100)}
        for name, loop in loops.items():

            def bound(Y: jax.Array, loop: Any = loop, config: core.Config = config) -> jax.Array:
                data = core.prepare(Y)
                return loop(data, core.init(data, start, config), config).elbo

            with jax.enable_x64(True):
                program = jax.jit(jax.value_and_grad(bound)).lower(Y).compile()
                rows[f_step, name] = {
                    "seconds": seconds(partial(program, Y), 15),
                    "scratch MB": program.memory_analysis().temp_size_in_bytes / 1e6,
                }
    frame = pd.DataFrame(rows).T
    frame["over unroll"] = frame.seconds / frame.seconds.groupby(level=0).transform("last")
    common.report(frame, "Gradients after 100 iterations", flags.out, "implicit")


def grid(flags: Namespace, folder: Path) -> None:
    """The core's grid beside a Python loop, from the same k-means starts, in new processes."""
    names = "wine27", "usps358", "satellite"
    found = {name: common.read_table(flags.data, name)[0] for name in names}
    found["simulation"] = datasets.make_noisy_subspace(snr=3)[0]
    path = folder / "table.npz"
    rows = {}
    for name, Y in found.items():
        seeds = range(32 if name == "wine27" else 8)
        starts = [[KMeans(k, random_state=s).fit_predict(Y) for s in seeds] for k in jobs.COUNTS]
        np.savez(path, Y=Y, starts=starts)
        for way in ("run_grid", "loop", "gradient") if name == "wine27" else ("run_grid", "loop"):
            rows[name, way] = in_new_process(f"grid {way}", path)
            if flags.release and way != "loop":
                rows[name, f"{way}, release"] = in_new_process(f"grid {way}", path, flags.release)
    common.report(pd.DataFrame(rows).T[["first", "fit"]], "Seconds", flags.out, "grid", 2)


def searches(flags: Namespace, folder: Path) -> None:
    """`select` on the large tables and on every sixth small one, compiled."""
    small = {table.name: table.Y for table in common.all_tables(flags.data, False)}
    groups = {
        "large": {table.name: table.Y for table in common.large_tables(flags.data, False)},
        "small": dict(list(small.items())[::6]),
        "fit": {"usps358, K = 3": small["usps358"]},
    }
    sources = {"ours": None} | ({"release": flags.release} if flags.release else {})
    rows: dict[tuple[str, str], dict[str, float]] = defaultdict(dict)
    for group, found in groups.items():
        np.savez(folder / "tables.npz", **found)
        for side, source in sources.items():
            times = in_new_process("compiled", folder / "tables.npz", source)["times"]
            for name, taken in times.items():
                rows[group, name][side] = taken
    frame = pd.DataFrame(rows).T
    if flags.release:
        frame["over release"] = frame.ours / frame.release
    common.report(frame, "Seconds", flags.out, "searches-by-table", 2)
    means = np.exp(np.log(frame).groupby(level=0).mean())
    common.report(means, "Geometric means", flags.out, "searches", 2)


def uncached(flags: Namespace, folder: Path) -> None:
    """A whole process that runs `select` with an empty cache."""
    sources = {"ours": None} | ({"release": flags.release} if flags.release else {})
    rows: dict[str, dict[str, float]] = defaultdict(dict)
    for name in ("wine27", "usps358", "satellite"):
        np.save(path := folder / "table.npy", common.read_table(flags.data, name)[0])
        for side, source in sources.items():
            shutil.rmtree(folder / "cache", ignore_errors=True)
            rows[name][side] = in_new_process("select 0", path, source)["wall"]
    common.report(pd.DataFrame(rows).T, "Seconds", flags.out, "uncached", 1)


def seventy(flags: Namespace, folder: Path) -> None:
    """A first `fit` with K = 70 on 80,000 × 500."""
    scale.write_groups(path := folder / "table.npy", [80_000 // 70] * 70, 500, 30)
    rows = {}
    for name, source in (
        {"ours": None} | ({"release": flags.release} if flags.release else {})
    ).items():
        shutil.rmtree(folder / "cache", ignore_errors=True)
        rows[name] = in_new_process("fit 70", path, source)["fit"]
    common.report(pd.Series(rows, name="seconds").to_frame(), "K = 70", flags.out, "seventy", 1)


def leiden(flags: Namespace, folder: Path) -> None:
    """`select` on the large tables beside Leiden's pipeline: in new processes, and compiled."""
    rows, path = {}, folder / "table.npy"
    for table in common.large_tables(flags.data, flags.quick):
        np.save(path, table.Y)
        peer = in_new_process("leiden", path)
        shutil.rmtree(folder / "cache", ignore_errors=True)
        start, ours = time.time(), in_new_process("twice", path)
        rows[table.name] = {
            "first seconds": ours["answered"] - start,
            "over Leiden's process": (ours["answered"] - start) / peer["wall"],
            "programs": ours["programs"],
            "compiled seconds": ours["fit"],
            "over Leiden's calls": ours["fit"] / peer["fit"],
            "assess and report, seconds": ours["assess"] + ours["report"],
            "over select": (ours["assess"] + ours["report"]) / ours["fit"],
        }
    frame = pd.DataFrame(rows).T
    frame.loc["geometric mean"] = np.exp(np.log(frame).mean())
    common.report(frame, "select on large tables", flags.out, "leiden", 2)


def categories(flags: Namespace, folder: Path) -> None:
    """`select` on 100,000 × 40 categories beside as many numbers: first, and compiled."""
    n_rows, rows = min(flags.rows, 100_000), {}
    survey(n_rows, 40, 8, 0)[0].to_parquet(folder / "categories.parquet")
    Y = common.gaussians([n_rows // 8] * 8, 40, 0.8, 0)[0]
    pd.DataFrame(Y).add_prefix("x").to_parquet(folder / "numbers.parquet")
    for name in ("numbers", "categories"):
        shutil.rmtree(folder / "cache", ignore_errors=True)
        rows[name] = in_new_process("frame", folder / f"{name}.parquet")
    frame = pd.DataFrame(rows).T[["first", "fit", "K"]].astype(float)
    frame.loc["ratio"] = frame.loc["categories"] / frame.loc["numbers"]
    common.report(frame, "Seconds for the first select, and a compiled one", flags.out, "mixed", 2)


def images(flags: Namespace, folder: Path) -> None:
    """Denoising a grey image of 1.2 megapixels, and one of 4.8."""
    from skimage import data

    rows = {}
    for height, width in ((1000, 1200), (2000, 2400)):
        np.save(folder / "image.npy", np.tile(data.camera(), (6, 8))[:height, :width])
        result, megapixels = in_new_process("denoise", folder / "image.npy"), height * width / 1e6
        rows[megapixels] = {
            "seconds a megapixel": result["fit"] / megapixels,
            "peak GB": result["peak"] / 1e9,
        }
    common.report(pd.DataFrame(rows).T, "Denoising, by megapixels", flags.out, "images", 2)


SECTIONS = {
    section.__name__: section
    for section in (
        speed,
        grid,
        searches,
        uncached,
        seventy,
        leiden,
        categories,
        first,
        tables,
        gradients,
        implicit,
        images,
        *scale.SECTIONS,
    )
}


def main(argv: Sequence[str] | None = None) -> None:
    """Run the chosen sections."""
    parser = common.parser(__doc__, common.DATA)
    parser.add_argument(
        "--release", type=Path, help="a checkout of an earlier release, to time too"
    )
    parser.add_argument(
        "--only", nargs="+", choices=SECTIONS, help="the sections to run (default: all)"
    )
    parser.add_argument(
        "--patience",
        type=float,
        default=np.inf,
        help="stop a release that takes this many times as long",
    )
    parser.add_argument("--rows", type=int, default=300_000, help="for the sections on spectra")
    flags = parser.parse_args(argv)
    with tempfile.TemporaryDirectory() as folder:
        for name in flags.only or (["gradients"] if flags.quick else SECTIONS):
            SECTIONS[name](flags, Path(folder))


if __name__ == "__main__":
    main()
