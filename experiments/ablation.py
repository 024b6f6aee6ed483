"""What each rule of the vote is worth: the winning candidate's mean ARI without it."""

from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext, suppress
from itertools import chain
from typing import Any
from unittest import mock

import numpy as np
import pandas as pd
from sklearn.datasets import make_circles

import bfemjax
from bfemjax import datasets
from bfemjax.search import score, stages, vote
from bfemjax.search.candidates import STARTS
from bfemjax.search.context import SearchContext
from bfemjax.search.tuning import TUNING
from experiments import common

Removal = AbstractContextManager[object]


def removals() -> dict[str, Removal]:
    """Return a way to switch off each rule of the score and of the vote."""
    terms = {
        "cohesion": {"cohesion": 0},
        "the likelihood ratio": {"log_ratio": 0, "log_ratio_per_axis": 0},
        "agreement": {"agreement": 0},
        "the KL term": {"trusted_rows": np.inf},
        "evident Gaussians": {"tails": 0},
    }
    found = {name: mock.patch.dict(vars(TUNING), changes) for name, changes in terms.items()}
    connected = mock.patch.object(SearchContext, "n_connected", 0)
    return {"nothing": nullcontext()} | found | {"connected groups": connected}


def simulations() -> Iterator[common.Table]:
    """Yield clusters along directions of little variance, as in the paper, and two rings."""
    for seed in range(1000, 1003):
        yield common.Table("Chang", "hard", *datasets.make_chang(seed=seed))
        yield common.Table("−2 dB", "hard", *datasets.make_noisy_subspace(snr=-2, seed=seed))
    yield common.Table("", "rings", *make_circles(1000, noise=0.05, factor=0.5, random_state=0))


def ablated(table: common.Table) -> dict[str, float]:
    """Propose candidates once, and let them vote without each rule, and without each proposer."""
    with mock.patch.object(stages, "fit_answers", side_effect=StopIteration) as stop:
        with suppress(StopIteration):
            bfemjax.select(table.Y, progress=False)
        problem, context, candidates, _ = stop.call_args.args
    classes = context.subsample.gather(table.labels)
    gains, known_gains = score._log_ratios, {}

    def remembered(pcs: Any, labels: np.ndarray) -> Any:
        if labels.tobytes() not in known_gains:
            known_gains[labels.tobytes()] = gains(pcs, labels)
        return known_gains[labels.tobytes()]

    def winner(among: list[Any]) -> float:
        with mock.patch.object(score, "_log_ratios", remembered):
            verdict = vote.vote(problem, context, among, score.score(context, among))
        return bfemjax.compare(classes, score.on_subsample(context, among[verdict.answers[0]])).ari

    found = {}
    for name, removal in removals().items():
        with removal:
            found[name] = winner(candidates)
    found["the cuts"] = winner([c for c in candidates if c.tree is None])
    found["the chains"] = winner([c for c in candidates if c.tree is not None])
    for start in STARTS:
        found[f"the start {start}"] = winner([c for c in candidates if c.tree or c.name != start])
    return found


def main(argv: Sequence[str] | None = None) -> None:
    """Print a row for each rule that is taken away."""
    flags = common.parser(__doc__, common.DATA).parse_args(argv)
    tables = chain(
        (table._replace(family="real") for table in common.all_tables(flags.data, flags.quick)),
        ()
        if flags.quick
        else (t._replace(family="large") for t in common.large_tables(flags.data, False)),
        () if flags.quick else simulations(),
    )
    rows = [ablated(table) | {"family": table.family} for table in tables]
    means = pd.DataFrame(rows).groupby("family", sort=False).mean().T
    common.report(means, "Mean ARI with K chosen, without each rule", flags.out, "ablation")


if __name__ == "__main__":
    main()
