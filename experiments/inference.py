"""Standard errors, tests and criteria under correlated noise: where they hold, and where they fail.

Tables have three clusters of shares 0.4, 0.35 and 0.25, every two of which are five deviations
apart in Mahalanobis distance. The noise is white, AR(0.6), or that of three common factors.
"""

import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.optimize import linear_sum_assignment
from sklearn.mixture import GaussianMixture

import bfemjax
from experiments import common
from experiments.common import report

SHARES = np.array([0.4, 0.35, 0.25])
SHAPES = ((300, 20), (900, 50))
NOISES = ("white", "AR(0.6)", "factor")
# With 39 drawn tables, p ≤ 0.05 is an event of exactly that probability under the null.
DRAWN_TABLES = 39
COUNTS = range(1, 7)


class Design(NamedTuple):
    """A kind of table. `tails` is the law of the noise before it is correlated."""

    n: int
    p: int
    noise: str
    tails: str = "Gaussian"
    distance: float = 5.0
    missing: float = 0.0

    @property
    def name(self) -> str:
        """The design in a few words."""
        changes = [f"{self.tails} tails"] * (self.tails != "Gaussian")
        changes += [f"{self.distance:g} apart"] * (self.distance != 5)
        changes += [f"{self.missing:.0%} missing"] * bool(self.missing)
        return ", ".join([f"{self.n} × {self.p}", self.noise, *changes])

    def draw(self, k: int, seed: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return a table with one cluster or three, its labels, and the clusters' true means."""
        rng = np.random.default_rng([seed, self.n, NOISES.index(self.noise), k])
        root = np.linalg.cholesky(self._covariance(rng))
        directions = np.linalg.qr(rng.normal(size=(self.p, 3)))[0].T
        means = self.distance / 2**0.5 * directions @ root.T
        labels = rng.choice(3, self.n, p=SHARES) * (k > 1)
        Y = means[labels] + self._errors(rng) @ root.T
        return np.where(rng.random(Y.shape) < self.missing, np.nan, Y), labels, means

    def _covariance(self, rng: np.random.Generator) -> np.ndarray:
        if self.noise == "factor":
            loadings = rng.normal(size=(self.p, 3))
            return loadings @ loadings.T + np.eye(self.p)
        lags = np.abs(np.subtract.outer(range(self.p), range(self.p)))
        return (0.6 if self.noise == "AR(0.6)" else 0.0) ** lags

    def _errors(self, rng: np.random.Generator) -> np.ndarray:
        """Draw uncorrelated errors of unit variance."""
        shape = self.n, self.p
        if self.tails == "skewed":
            return rng.exponential(size=shape) - 1
        if self.tails == "t₅":
            return rng.normal(size=shape) * np.sqrt(3 / rng.chisquare(5, (self.n, 1)))
        return rng.normal(size=shape)


DESIGNS = [Design(n, p, noise) for (n, p), noise in product(SHAPES, NOISES)]
HARD_DESIGNS = [
    Design(300, 20, "AR(0.6)", tails="skewed"),
    Design(300, 20, "AR(0.6)", tails="t₅"),
    Design(300, 20, "AR(0.6)", distance=3.0),
    Design(100, 200, "AR(0.6)", distance=12.0),
]


def coverage(design: Design, seed: int) -> dict[str, float]:
    """Return the shares of the default fit's 95% intervals that hold the truth."""
    Y, labels, means = design.draw(3, seed)
    fit = bfemjax.fit(Y, 3, seed=seed, missing="model" if design.missing else "error")
    found = bfemjax.bootstrap(fit, Y, seed=seed)
    classes = linear_sum_assignment(fit.responsibilities.T @ np.eye(3)[labels], maximize=True)[1]

    def covered(interval: Any, truth: np.ndarray) -> float:
        return float(np.mean((interval.low <= truth) & (truth <= interval.high)))

    return {
        "proportions": covered(found.proportions, SHARES[classes]),
        "means": covered(found.means, means[classes]),
        "conditional": any("conditional" in note for note in found.notes),
    }


def rejections(design: Design, seed: int) -> dict[str, float]:
    """Tell whether the test rejects the true K, with one cluster and with three."""
    found = {}
    for name, k in (("one cluster", 1), ("three clusters", 3)):
        Y = design.draw(k, seed)[0]
        test = bfemjax.likelihood_ratio_test(Y, k, n_resamples=DRAWN_TABLES, seed=seed)
        found[name] = test.n_clusters > k
    return found


def choices(design: Design, seed: int) -> dict[str, float]:
    """Tell whether the test, cross-validation and ICL find K = 3."""
    Y = design.draw(3, seed)[0]
    test = bfemjax.likelihood_ratio_test(Y, COUNTS[:3], n_resamples=DRAWN_TABLES, seed=seed)
    found = {"test": test.n_clusters == 3}
    for name, criterion, noise in (
        ("cv", "cv", "correlated"),
        ("ICL", "icl", "correlated"),
        ("ICL, isotropic", "icl", "isotropic"),
    ):
        options = {"models": "DB", "criterion": criterion, "noise": noise, "seed": seed}
        found[name] = bfemjax.select(Y, COUNTS, **options).best.n_clusters == 3
    return found


def simulate(
    measure: Callable[[Design, int], dict[str, float]], designs: Sequence[Design], seeds: range
) -> pd.DataFrame:
    """Average a measure over the tables of each design."""
    means = {
        design.name: pd.DataFrame([measure(design, seed) for seed in seeds]).mean()
        for design in designs
    }
    return pd.DataFrame(means).T


def with_mean(frame: pd.DataFrame) -> pd.DataFrame:
    """Add a last row with the mean of the others."""
    return pd.concat([frame, frame.mean().to_frame("all").T])


def real_choices(tables: Iterator[common.Table]) -> pd.DataFrame:
    """Return the ARI on the tables with n ≥ 3p, with K chosen in several ways from k-means."""
    rows = {}
    for table in (table for table in tables if len(table.Y) >= 3 * table.Y.shape[1]):
        rows[table.name] = row = {"classes": table.k}
        for name, criterion, noise in (
            ("ICL, isotropic", "icl", "isotropic"),
            ("ICL", "icl", "correlated"),
            ("cv", "cv", "correlated"),
        ):
            options = {"models": "DB", "init": "kmeans", "criterion": criterion, "noise": noise}
            best = bfemjax.select(table.Y, range(1, 11), **options).best
            row |= {name: table.ari(best.labels), f"K by {name}": best.n_clusters}
    return with_mean(pd.DataFrame(rows).T)


def tied_refits(fit: bfemjax.Fit, Y: np.ndarray, n_resamples: int) -> None:
    """Refit scikit-learn's tied mixture to resamples, each from its fit to the whole table."""
    means = fit.responsibilities.T @ Y / fit.responsibilities.sum(0)[:, None]
    whole = GaussianMixture(fit.n_clusters, covariance_type="tied", means_init=means).fit(Y)
    start = {"weights_init": whole.weights_, "means_init": whole.means_}
    start["precisions_init"] = whole.precisions_
    rng = np.random.default_rng(0)
    for _ in range(n_resamples):
        refit = GaussianMixture(fit.n_clusters, covariance_type="tied", **start)
        refit.fit(Y[rng.integers(len(Y), size=len(Y))])


def timings(tables: dict[str, np.ndarray], n_resamples: int) -> pd.DataFrame:
    """Time the bootstrap of a fit from k-means beside a loop of scikit-learn's refits."""

    def seconds(function: Callable[..., Any], *arguments: Any) -> float:
        start = time.perf_counter()
        function(*arguments, n_resamples)
        return time.perf_counter() - start

    rows = {}
    for name, Y in tables.items():
        fit = bfemjax.fit(Y, 3, model="DB", noise="correlated", init="kmeans")
        first = seconds(bfemjax.bootstrap, fit, Y)
        ours = min(seconds(bfemjax.bootstrap, fit, Y) for _ in range(3))
        theirs = seconds(tied_refits, fit, Y)
        rows[name] = {"first": first, "compiled": ours, "loop": theirs, "ratio": theirs / ours}
    return pd.DataFrame(rows).T


def main(argv: Sequence[str] | None = None) -> None:
    """Run the studies."""
    studies = ("coverage", "rejections", "choices", "failures", "real", "speed")
    flags = common.parser(__doc__, common.DATA)
    flags.add_argument("--only", nargs="+", choices=studies, default=studies)
    flags.add_argument("--first-seed", type=int, default=1000)
    flags.add_argument("--tables", type=int, default=15, help="for each design; some get more")
    given = flags.parse_args(argv)
    warnings.filterwarnings("ignore", "These intervals|The fit had not|.* collapsed")
    designs = [Design(120, 6, "AR(0.6)")] if given.quick else DESIGNS

    def seeds(factor: float) -> range:
        count = 1 if given.quick else round(factor * given.tables)
        return range(given.first_seed, given.first_seed + count)

    for name, measure, factor, title in (
        ("coverage", coverage, 3, "Coverage of 95% intervals"),
        ("rejections", rejections, 2, "False rejections at level 0.05"),
        ("choices", choices, 1, "Tables on which K = 3 is found"),
    ):
        if name in given.only:
            report(with_mean(simulate(measure, designs, seeds(factor))), title, given.out, name)
    if "failures" in given.only and not given.quick:
        frames = [simulate(one, HARD_DESIGNS, seeds(0.5)) for one in (rejections, choices)]
        incomplete = Design(300, 20, "AR(0.6)", missing=0.1)
        frames.append(simulate(coverage, [*HARD_DESIGNS, incomplete], seeds(1)))
        report(pd.concat(frames, axis=1), "Where the model is wrong", given.out, "failures", 2)
    if "real" in given.only and given.data:
        frame = real_choices(common.indexed_tables(given.data / "benchmark"))
        report(frame, "ARI on real tables, from k-means", given.out, "real-criteria", 2)
    if "speed" in given.only and given.data:
        tables = {name: common.read_table(given.data, name)[0] for name in ("wine27", "usps358")}
        report(timings(tables, 200), "Seconds for 200 resamples", given.out, "bootstrap-speed")


if __name__ == "__main__":
    main()
