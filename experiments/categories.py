"""Tables with category columns, beside k-means on dummies and StepMix."""

import warnings
from collections.abc import Iterator, Sequence
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.metrics import adjusted_rand_score

import bfemjax
from experiments import common, peers

_COUNTS = range(2, 11)


def survey(n_rows: int, n_columns: int, k: int, seed: int) -> tuple[pd.DataFrame, np.ndarray]:
    """Draw answers with four levels, whose probabilities differ among k classes."""
    rng = np.random.default_rng(seed)
    labels, chances = rng.integers(k, size=n_rows), rng.dirichlet([1] * 4, (k, n_columns))
    codes = (rng.random((n_rows, n_columns, 1)) > chances[labels].cumsum(2)[..., :-1]).sum(2)
    return pd.DataFrame(np.array([*"abcd"])[codes]).add_prefix("q"), labels


def mixed_tables(folder: Path | None) -> Iterator[tuple[str, pd.DataFrame, np.ndarray]]:
    """Yield the tables of the folder's mixed/, or else a simulated one."""
    if folder is None:
        yield "simulated", *survey(200, 15, 3, 0)
        return
    for name in pd.read_csv(folder / "mixed" / "index.csv").name:
        frame = pd.read_csv(folder / "mixed" / f"{name}.csv")
        yield name, frame.iloc[:, :-1], pd.factorize(frame.iloc[:, -1])[0]


def on_dummies(frame: pd.DataFrame, k: int) -> tuple[np.ndarray, np.ndarray]:
    """k-means on scaled numbers and 0/1 dummies, with K given and by the silhouette."""
    numbers = np.nan_to_num(common.standardise(frame.select_dtypes("number").to_numpy(float)))
    dummies = pd.get_dummies(frame.select_dtypes(exclude="number")).to_numpy(float)
    return peers.kmeans(np.hstack([numbers, dummies]), k, _COUNTS)


def stepmix(frame: pd.DataFrame, k: int) -> tuple[np.ndarray, np.ndarray]:
    """Latent classes with diagonal Gaussians and three short starts, with K given and by BIC."""
    from stepmix import StepMix

    numbers, text = frame.select_dtypes("number"), frame.select_dtypes(exclude="number")
    codes = np.column_stack([pd.factorize(text[name])[0] for name in text])
    x = np.hstack([np.where(codes < 0, np.nan, codes), common.standardise(numbers.to_numpy(float))])
    kinds = {"categorical_nan": text.shape[1], "gaussian_diag_nan": numbers.shape[1]}
    parts = {kind: {"model": kind, "n_columns": n} for kind, n in kinds.items() if n}
    options = {"measurement": parts, "n_init": 3, "max_iter": 60, "random_state": 0}
    fits = {count: StepMix(count, progress_bar=0, **options).fit(x) for count in _COUNTS}
    return fits[k].predict(x), min(fits.values(), key=lambda fit: fit.bic(x)).predict(x)


def scores(method: str, partitions: Sequence[np.ndarray], classes: np.ndarray) -> dict[str, float]:
    """Return the ARI of a method's partition with the true K, and of that with K chosen."""
    pairs = zip(("true K", "K chosen"), partitions, strict=True)
    return {f"{method}, {way}": adjusted_rand_score(classes, found) for way, found in pairs}


def main(argv: Sequence[str] | None = None) -> None:
    """Print each table's ARI, and the means."""
    parser = common.parser(__doc__, common.DATA)
    parser.add_argument("--seeds", type=int, default=1, help="how many of ours to average")
    parser.add_argument("--no-peers", action="store_true", help="run only bfemjax")
    flags, rows = parser.parse_args(argv), {}
    warnings.simplefilter("ignore")
    rivals = {"k-means": on_dummies} | ({"StepMix": stepmix} if find_spec("stepmix") else {})
    options = {"categories": "all", "scale": True, "missing": "model"}
    for name, frame, labels in mixed_tables(flags.data):
        k = labels.max() + 1
        counts = range(1, 5) if flags.quick else None
        runs = []
        for seed in range(flags.seeds):
            given = bfemjax.fit(frame, k, seed=seed, **options)
            chosen = bfemjax.select(frame, counts, seed=seed, **options).best
            runs.append(scores("bfemjax", (given.labels, chosen.labels), labels))
        rows[name] = {"classes": k} | dict(pd.DataFrame(runs).mean())
        for peer, cluster in () if flags.no_peers or flags.quick else rivals.items():
            rows[name] |= scores(peer, cluster(frame, k), labels)
    frame = pd.DataFrame(rows).T
    frame.loc["mean"] = frame.mean()
    common.report(frame, "ARI with categories", flags.out, "categories")


if __name__ == "__main__":
    main()
