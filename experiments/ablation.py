"""What each part of the search is worth: the mean ARI without it."""

from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from unittest import mock

import numpy as np
import pandas as pd

import bfemjax
from bfemjax import datasets
from bfemjax.search import candidates, sketch, standing, starts
from bfemjax.search.problem import Problem
from experiments import common

# Sizes of groups that are all far apart, which a graph cannot count.
_FAR_APART = ([120, 60, 30, 15, 8], [100, 50, 40, 20, 10, 10, 6], [200, 20, 10])
Removal = AbstractContextManager[object]


def _without_start(name: str) -> Removal:
    names = starts._names

    def others(problem: Problem, own: sketch.Sketch, k: int) -> list[str]:
        return [other for other in names(problem, own, k) if other != name]

    return mock.patch.object(starts, "_names", others)


def _without_graph(name: str) -> Removal:
    def cohesion(self: sketch.Sketch, labels: np.ndarray) -> float:
        return np.mean([self.graph(g).cohesion(labels) for g in sketch.GRAPHS if g != name])

    return mock.patch.object(sketch.Sketch, "cohesion", cohesion)


def removals() -> dict[str, Removal]:
    """Return a way to switch off each part."""
    found: dict[str, Removal] = {"nothing": nullcontext()}
    found |= {f"start {name}": _without_start(name) for name in starts.STARTS}
    found |= {f"graph {name}, in the score": _without_graph(name) for name in sketch.GRAPHS}
    found["plain clusters"] = mock.patch.object(standing, "PLAIN_GAP", np.inf)
    found["the check for drift"] = mock.patch.object(candidates, "has_drifted", lambda *_: False)
    return found


def simulations(repeats: int) -> Iterator[common.Table]:
    """Yield the paper's hard cases, whose clusters lie along directions of little variance."""
    for seed in range(1000, 1000 + repeats):
        yield common.Table("Chang", "", *datasets.make_chang(seed=seed))
        yield common.Table("−2 dB", "", *datasets.make_noisy_subspace(snr=-2, seed=seed))


def main(argv: Sequence[str] | None = None) -> None:
    """Print a row for each part that is taken away."""
    parser = common.parser(__doc__, common.DATA)
    parser.add_argument("--only", nargs="+", choices=removals(), help="take away only these")
    parser.add_argument("--chosen", action="store_true", help="also choose K on the real tables")
    flags, rows = parser.parse_args(argv), {}
    suites = {
        "real": list(common.all_tables(flags.data, flags.quick)),
        "large": list(common.large_tables(flags.data, flags.quick)),
        "simulated": list(simulations(1 if flags.quick else 8)),
    }
    far = [common.Table("", "", *common.gaussians(sizes, 30, 0.8, 1000)) for sizes in _FAR_APART]
    for name in flags.only or list(removals())[: 2 if flags.quick else None]:
        with removals()[name]:
            rows[name] = {
                suite: np.mean([t.ari(bfemjax.fit(t.Y, t.k, progress=False).labels) for t in own])
                for suite, own in suites.items()
            }
            chosen = [t.ari(bfemjax.select(t.Y, range(2, 9)).best.labels) for t in far]
            rows[name]["far apart, K chosen"] = np.mean(chosen)
            if flags.chosen:
                chosen = [t.ari(bfemjax.select(t.Y).best.labels) for t in suites["real"]]
                rows[name]["real, K chosen"] = np.mean(chosen)
        print(name, *(f"{value:.3f}" for value in rows[name].values()), flush=True)
    common.report(pd.DataFrame(rows).T, "Mean ARI without each part", flags.out, "ablation")


if __name__ == "__main__":
    main()
