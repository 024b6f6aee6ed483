"""Speed and memory, as ratios within one run. Run nothing else meanwhile."""

import os
import statistics
import tempfile
import time
from argparse import Namespace
from collections.abc import Callable, Sequence
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd
from sklearn.datasets import load_iris
from sklearn.metrics import adjusted_rand_score
from sklearn.mixture import GaussianMixture

import bfemjax
from bfemjax import core, datasets
from experiments import common
from experiments.jobs import in_new_process, write_spectra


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

    def mixture(form: str) -> float:
        return seconds(
            lambda: GaussianMixture(
                3, covariance_type=form, max_iter=100, tol=0, random_state=0
            ).fit(usps),
            1,
            False,
        )

    def cold(Y: np.ndarray, job: str) -> float:
        np.save(folder / "table.npy", Y)
        return statistics.median(
            in_new_process(job, folder / "table.npy")["wall"] for _ in range(3)
        )

    times = {
        "GaussianMixture, full, 100 iterations": mixture("full"),
        "GaussianMixture, tied, 100 iterations": mixture("tied"),
    }
    if find_spec("gmmx"):
        np.save(folder / "table.npy", usps)
        # With only two threads in XLA's pool, gmmx's batched LAPACK calls can hang.
        result = in_new_process(
            "gmmx", folder / "table.npy", NPROC=str(max(os.cpu_count() or 1, 4))
        )
        times["gmmx, full, float32, 100 iterations, compiled"] = result["fit"]
    times |= {
        "one chain, 100 iterations, compiled": seconds(
            lambda: bfemjax.fit(usps, 3, init=classes, tol=0)
        ),
        "fit(usps358, 3), compiled": seconds(lambda: bfemjax.fit(usps, 3)),
        "fit(satellite, 6), compiled": seconds(lambda: bfemjax.fit(satellite, 6)),
        "fit(iris, 3), compiled": seconds(lambda: bfemjax.fit(iris, 3)),
        "select on the paper's grid, compiled": seconds(
            lambda: bfemjax.select(grid, progress=False), 3
        ),
        "fit(usps358, 3), new process": cold(usps, "fit"),
        "fit(iris, 3), new process": cold(iris, "fit"),
        "select on the paper's grid, new process": cold(grid, "select"),
    }
    np.save(folder / "table.npy", usps)
    for run in ("first", "second"):
        result = in_new_process("command", folder / "table.npy")
        times[f"command line on usps358, {run} run ({result['compiled']} programs compiled)"] = (
            result["wall"]
        )
    frame = pd.Series(times, name="seconds").to_frame()
    frame["Y"] = frame.seconds / frame.seconds.iloc[0]
    common.report(frame, "Speed", flags.out, "speed", 4)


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


def _spectra(folder: Path, n_rows: int, dtype: str) -> Path:
    path = folder / f"{n_rows}-{dtype}.npy"
    if not path.exists():
        write_spectra(path, n_rows, dtype)
    return path


def iteration(flags: Namespace, folder: Path) -> None:
    """One iteration of 25 lanes with K = 15 and p = 1,437, beside NumPy's τY and YU."""
    rows = {}
    for n_rows, dtype in (
        (flags.rows // 10, "float64"),
        (flags.rows, "float64"),
        (flags.rows, "float32"),
    ):
        result = in_new_process("iteration", _spectra(folder, n_rows, dtype))
        rows[n_rows, dtype] = {
            "lanes at once": result["width"],
            "seconds for each lane": result["ours"],
            "over NumPy": result["ours"] / result["numpy"],
            "peak GB": result["peak"] / 1e9,
        }
    common.report(pd.DataFrame(rows).T, "One iteration", flags.out, "iteration", 3)


def scale(flags: Namespace, folder: Path) -> None:
    """The whole job: K = 15 from 25 starts, each variant in a new process."""
    n, rows, reference = flags.rows, {}, None
    for name, job, n_rows, dtype in (
        ("float64", "spectra", n, "float64"),
        ("float32", "spectra", n, "float32"),
        ("memory-mapped", "mapped", n, "float64"),
        ("subsample=0.1", "subsample", n, "float64"),
        ("a tenth of the rows", "spectra", n // 10, "float64"),
    ):
        path = _spectra(folder, n_rows, dtype)
        result = in_new_process(job, path)
        labels = np.array(result["labels"])
        reference = labels if reference is None else reference
        rows[name] = {
            "seconds": result["fit"],
            "iterations in all": result["iterations"],
            "data GB": path.stat().st_size / 1e9,
            "peak GB": result["peak"] / 1e9,
            "own GB": result["own"] / 1e9,
            "ARI, truth": adjusted_rand_score(np.arange(n_rows) % 15, labels),
            "ARI, float64": adjusted_rand_score(reference[:n_rows], labels),
            "bound a row": result["elbo"] / n_rows,
        }
        common.report(pd.DataFrame(rows).T, "The whole job", flags.out, "scale", 4)


def images(flags: Namespace, folder: Path) -> None:
    """Denoising a grey image of 1.2 megapixels, and one of 12."""
    from skimage import data

    rows = {}
    for height, width in ((1000, 1200), (3000, 4000)):
        np.save(folder / "image.npy", np.tile(data.camera(), (6, 8))[:height, :width])
        result, megapixels = in_new_process("denoise", folder / "image.npy"), height * width / 1e6
        rows[megapixels] = {
            "seconds a megapixel": result["fit"] / megapixels,
            "peak GB": result["peak"] / 1e9,
        }
    common.report(pd.DataFrame(rows).T, "Denoising, by megapixels", flags.out, "images", 2)


SECTIONS = {section.__name__: section for section in (speed, gradients, iteration, scale, images)}


def main(argv: Sequence[str] | None = None) -> None:
    """Run the chosen sections."""
    parser = common.parser(__doc__, "a folder with usps358.csv and satellite.csv")
    parser.add_argument(
        "--only", nargs="+", choices=SECTIONS, help="the sections to run (default: all)"
    )
    parser.add_argument(
        "--rows", type=int, default=300_000, help="for the iteration and scale sections"
    )
    flags = parser.parse_args(argv)
    with tempfile.TemporaryDirectory() as folder:
        for name in flags.only or (["gradients"] if flags.quick else SECTIONS):
            SECTIONS[name](flags, Path(folder))


if __name__ == "__main__":
    main()
