"""What each rule of the search is worth: the mean ARI without it."""

from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from itertools import chain
from unittest import mock

import numpy as np
import pandas as pd
from sklearn.decomposition import PCA

import bfemjax
from bfemjax import datasets
from bfemjax.engine.placement import Reduced
from bfemjax.graph import levels, metric, tree
from bfemjax.search import candidates, chains, parts, standing, starts
from bfemjax.search.plan import LARGE
from experiments import common

Removal = AbstractContextManager[object]


def _without_start(name: str) -> Removal:
    jobs = starts._jobs
    return mock.patch.object(starts, "_jobs", lambda *a: [j for j in jobs(*a) if j[0] != name])


def removals() -> dict[str, dict[str, Removal]]:
    """Return, for each strategy, a way to switch off each of its rules."""
    patch = mock.patch.object
    by_chains = {f"start {name}": _without_start(name) for name in starts.STARTS} | {
        "lines only if plain": patch(chains, "LINES", ()),
        "plain clusters": patch(standing, "PLAIN_GAP", np.inf),
        "the check for drift": patch(candidates, "has_drifted", lambda *_: False),
    }
    by_parts = {
        "the learnt metric": patch(parts, "fisher_axes", lambda x, *_: x[:, :64]),
        "unit lengths": patch(metric, "_LEAST_SOFTNESS", 1e6),
        "slices first": patch(tree, "_SLICES", -np.inf),
        "the pull of overlap": patch(tree, "_PULL", 0),
        "the gain": patch(levels, "_GAIN", 0),
        "clear borders": patch(tree, "_borders", lambda _, links, __: np.full(len(links), np.inf)),
        "evident levels": patch(levels, "_UNIFORM_GAP", -np.inf),
    }
    nothing: dict[str, Removal] = {"nothing": nullcontext()}
    return {"chains": nothing | by_chains, "parts": nothing | by_parts}


def simulations(repeats: int) -> Iterator[common.Table]:
    """Yield the paper's hard cases, whose clusters lie along directions of little variance."""
    for seed in range(1000, 1000 + repeats):
        yield common.Table("Chang", "hard", *datasets.make_chang(seed=seed))
        yield common.Table("−2 dB", "hard", *datasets.make_noisy_subspace(snr=-2, seed=seed))


def shapes() -> Iterator[common.Table]:
    """Yield two rings in noise, and 60 groups of Zipf sizes."""
    rng, labels = np.random.default_rng(1000), np.arange(3000) % 2
    rings = (1 + labels) * np.exp(2j * np.pi * rng.random(3000))
    Y = np.c_[rings.real, rings.imag, np.zeros((3000, 28))] + 0.1 * rng.normal(size=(3000, 30))
    yield common.Table("", "rings", Y, labels)
    labels = np.repeat(range(60), 1500 // np.arange(1, 61))
    Y = 1.5 * rng.normal(size=(60, 30))[labels] + rng.normal(size=(len(labels), 30))
    yield common.Table("", "Zipf", Y, labels)


def by_chains(tables: list[common.Table]) -> pd.Series:
    """Return each family's mean ARI at the true K."""
    scores = [table.ari(bfemjax.fit(table.Y, table.k, progress=False).labels) for table in tables]
    return pd.Series(scores).groupby([table.family for table in tables]).mean()


def by_parts(tables: list[common.Table]) -> pd.Series:
    """Return the mean ARI of the tree's own cuts, without the fit that then labels the rows."""
    rows = []
    for table in tables:
        x = table.Y
        sample = Reduced(x, np.square(x).sum(1), np.ones(len(x)), None, None)
        found = parts.group(sample, parts.first_parts(sample, 0), 0, table.k).tree
        counts = table.k, levels.scores(found).argmax() + 1
        rows.append([table.ari(found.cut(count)) for count in counts])
    frame = pd.DataFrame(rows, [table.group for table in tables], ["true K", "K chosen"])
    means = frame.groupby(level=0).mean()
    means.loc["all real"] = frame.drop(["rings", "Zipf"], errors="ignore").mean()
    return means.stack()


def _in_leading_axes(table: common.Table) -> common.Table:
    """Return a large table as its survey has it."""
    rows = np.random.default_rng(0).permutation(len(table.Y))[: 2**15]
    x = PCA(min(metric.WIDTH, table.Y.shape[1]), random_state=0).fit_transform(table.Y[rows])
    return table._replace(Y=x, labels=table.labels[rows])


def main(argv: Sequence[str] | None = None) -> None:
    """Print a row for each rule that is taken away."""
    parser = common.parser(__doc__, common.DATA)
    parser.add_argument("--only", choices=removals(), help="the strategy to take apart")
    flags = parser.parse_args(argv)
    for strategy in [flags.only] if flags.only else removals():
        if strategy == "chains":
            real = common.all_tables(flags.data, flags.quick)
            tables = [t._replace(family="real") for t in real if len(t.Y) < LARGE]
            tables += simulations(1 if flags.quick else 4)
        else:
            real = common.large_tables(flags.data, flags.quick)
            tables = [*map(_in_leading_axes, chain(real, () if flags.quick else shapes()))]
        rows = {}
        for name, removal in list(removals()[strategy].items())[: 2 if flags.quick else None]:
            with removal:
                rows[name] = (by_chains if strategy == "chains" else by_parts)(tables)
        title = f"Mean ARI without each rule of the search by {strategy}"
        common.report(pd.DataFrame(rows).T, title, flags.out, f"ablation-{strategy}")


if __name__ == "__main__":
    main()
