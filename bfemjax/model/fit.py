"""`Fit`: a fitted model, with its category columns, its summaries and its clusters' colours."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from html import escape
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from bfemjax._compat import pickled_as
from bfemjax.model.novelty import NoveltyDetector
from bfemjax.numerics.arrays import Floats, Levels
from bfemjax.numerics.noise import NoiseShape
from bfemjax.preprocessing.bad_values import Codes, Spikes
from bfemjax.preprocessing.covariates import Effects
from bfemjax.preprocessing.missing import MissingValueModel
from bfemjax.preprocessing.transforms import Normalization
from bfemjax.runtime.messages import paragraphs

# Under this support, the answer has seldom been near the known classes.
CONTESTED = 0.6
_PER_CLUSTER = (
    "proportions",
    "latent_means",
    "latent_mean_covariances",
    "latent_covariances",
    "noise_variances",
    "collapsed",
)

_ROWS = 12

# Okabe and Ito's seven, which colour-blind readers can tell apart, then seven more.
COLOURS = (
    "#0072B2", "#E69F00", "#009E73", "#D55E00", "#CC79A7", "#56B4E9", "#333333",
    "#882255", "#999933", "#332288", "#44AA99", "#AA4499", "#663300", "#888888",
)  # fmt: skip
SYMBOLS = 7
# Each colour's symbol. Those that share one are far apart in hue, such as blue and olive.
_FIRST_SYMBOLS = (0, 1, 2, 3, 4, 5, 6, 5, 0, 1, 6, 2, 4, 3)


@pickled_as("_Category")
class Category(NamedTuple):
    """One category column of a fit.

    Attributes:
        levels: Its levels, as text.
        probabilities: (K, levels) Each cluster's probability for each level.
        strengths: (K,) The rows behind each cluster's probabilities, with the prior's one a level.
    """

    levels: tuple[str, ...]
    probabilities: Floats
    strengths: Floats

    def of_clusters(self, order: NDArray[np.int64]) -> "Category":
        """Return the column with its clusters in another order."""
        return Category(self.levels, self.probabilities[order], self.strengths[order])


Categories = Mapping[str, Category]


def categories_of(levels: Levels | None, concentrations: Floats) -> dict[str, Category]:
    """Return each column's part of the parameters of q(θ)."""
    if levels is None:
        return {}
    blocks = np.split(concentrations, levels.firsts[1:], axis=1)
    return {
        name: Category(names, own / own.sum(1, keepdims=True), own.sum(1))
        for (name, names), own in zip(levels.columns.items(), blocks, strict=True)
    }


def concentrations_of(categories: Categories) -> Floats | None:
    """Return the parameters of q(θ), with all the levels side by side."""
    blocks = [own.probabilities * own.strengths[:, None] for own in categories.values()]
    return np.hstack(blocks) if blocks else None


def probabilities_of(categories: Categories) -> Floats:
    """Return each cluster's probabilities, with all the levels side by side."""
    return np.hstack([own.probabilities for own in categories.values()])


def level_names(categories: Categories) -> list[str]:
    """Name every level, as in "sex=male"."""
    return [f"{name}={level}" for name, own in categories.items() for level in own.levels]


def filled_levels(categories: Categories, levels: Levels, tau: Floats) -> NDArray[np.object_]:
    """Return each row's level in each column, or where that is missing the likeliest one."""
    blocks = np.split(levels.indicators, levels.firsts[1:], axis=1)
    columns = []
    for own, seen in zip(categories.values(), blocks, strict=True):
        codes = np.where(seen.any(1), seen.argmax(1), (tau @ own.probabilities).argmax(1))
        columns.append(np.array(own.levels, object)[codes])
    return np.column_stack(columns)


def freeze(record: Any) -> None:
    """Make a frozen dataclass's arrays read-only."""
    for name, value in list(vars(record).items()):
        if isinstance(value, np.ndarray):
            view = value.view()
            view.flags.writeable = False
            object.__setattr__(record, name, view)


@pickled_as("Fit")
@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Fit:
    """A fitted model of (Y − `center`) / `scale`, once Y is prepared. Its arrays are read-only.

    Clusters are numbered by decreasing size, unless `known_labels` numbered them, and axes by
    decreasing Fisher ratio, with each one's largest loading positive. Criteria are on the paper's
    scale: higher is better. A fit that has collapsed is still finite and usable.

    Attributes:
        labels: (n,) Each row's most probable cluster. It equals `predict`, but for known rows.
        responsibilities: (n, K) τ, each row's probability for each cluster.
        center: (p,) The column means.
        scale: (p,) The columns' standard deviations with `scale=True`, and otherwise ones.
        constant: (p,) Which columns were constant. The model leaves them out.
        feature_names: The column names, if Y had any.
        subspace: (p, d) U, with orthonormal columns.
        fisher_ratios: (d,) The share of each axis's variance that lies between clusters.
        proportions: (K,) π.
        latent_means: (K, d) The mean of q(μ).
        latent_mean_covariances: (K, d, d) The covariance of q(μ); zeros for Fisher-EM. It takes U,
            the centre and the clusters as known, so intervals from it are far too narrow.
            `bootstrap` gives ones that are not.
        latent_covariances: (K, d, d) Σ.
        noise_variances: (K,) β. With correlated noise it multiplies the shrunk scatter.
        prior_mean: (d,) ν.
        prior_variance: λ.
        elbo: The variational bound at exactly these fields.
        elbo_history: (n_iter,) The bound after each iteration.
        icl: The integrated classification likelihood.
        bic: The bound, less half of log n for each parameter.
        aic: The bound, less one for each parameter.
        n_parameters: The count in those penalties.
        model: The submodel.
        f_step: The F-step's name.
        sparsity: The sparse step's penalty, or 0.
        bayesian: False for Fisher-EM.
        n_iter: The number of iterations.
        status: How the chain ended: "converged", "max_iter" or "collapsed". Components are
            estimated from fixed rows in one step, so they have converged after no iteration.
        collapsed: (K,) Which clusters emptied or lost their variance.
        starts: A record for each start: its name, status, n_iter, elbo, icl, separation,
            kurtosis, and whether it was chosen. With init="auto", the others ran on a sample.
        outliers: (n,) Which rows were outliers. They have labels, but had no say in the model.
        notes: What a reader should know about this fit, in sentences.
        gaps: The Gaussian from which missing values are filled, with `missing="model"` or after bad
            cells.
        log_total: With `transform="log"`, rows are scaled to this sum, unless it is 0, and
            log(1 + x) is taken, before the model sees them.
        cofactors: (p,) With `transform="asinh"`, the model sees asinh(x / cofactor).
        parts: None, or the mixture of components that this fit's clusters are sums of. It then
            gives every label, probability and density, and the criteria and status are its own. The
            subspace, means and covariances above then only describe each cluster. Its
            responsibilities leave out those under 10⁻¹².
        part_clusters: (components,) Each component's cluster.
        bad_cells: (n,) How many of each row's cells were codes or spikes, and so counted as
            missing.
        categories: For each category column, by name, its `levels` and the (K, levels)
            `probabilities` of each cluster. The fields above describe only the columns of numbers.
        children: For each cluster that `subdivide` split, the fit of its rows.
        options: Every option of the call as it was resolved, with the seed and the `version`.
            One that held an array says "given". None for a model from before 0.5.
        method: What gave these labels, in a few sentences for a paper. None before 0.5.
        support: How far the search's other candidates agree with these labels, from 0 to 1. It is
            None for K = 1, or if there was no vote. Under 0.6 the answer is contested.

    The form of `gaps` is private. So are `codes`, `spikes`, `normalization`, `effects`,
    `familiar`, `noise_shape` and `column_order`: what marks bad cells, how rows are scaled, the
    covariates' effects, what `unfamiliar` compares with, the correlations of the noise, and where
    the categories stood among the numbers.
    """

    labels: NDArray[np.int64]
    responsibilities: Floats
    center: Floats
    scale: Floats
    constant: NDArray[np.bool_]
    feature_names: tuple[str, ...] | None
    subspace: Floats
    fisher_ratios: Floats
    proportions: Floats
    latent_means: Floats
    latent_mean_covariances: Floats
    latent_covariances: Floats
    noise_variances: Floats
    prior_mean: Floats
    prior_variance: float
    elbo: float
    elbo_history: Floats
    icl: float
    bic: float
    aic: float
    n_parameters: int
    model: str
    f_step: str
    sparsity: float
    bayesian: bool
    n_iter: int
    status: str
    collapsed: NDArray[np.bool_]
    starts: np.recarray
    outliers: NDArray[np.bool_] = field(default_factory=lambda: np.zeros(0, bool))
    notes: tuple[str, ...] = ()
    gaps: MissingValueModel | None = None
    log_total: float | None = None
    cofactors: Floats | None = None
    codes: Codes | None = None
    spikes: Spikes | None = None
    effects: Effects | None = None
    familiar: NoveltyDetector | None = None
    parts: "Components | None" = None
    part_clusters: NDArray[np.int64] | None = None
    normalization: Normalization | None = None
    bad_cells: NDArray[np.int64] = field(default_factory=lambda: np.zeros(0, int))
    categories: Mapping[str, Category] = field(default_factory=dict)
    children: Mapping[int, "Fit"] = field(default_factory=dict)
    options: dict[str, Any] | None = None
    method: str | None = None
    support: float | None = None
    noise_shape: NoiseShape | None = None
    column_order: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        if self.categories and not self.column_order:
            object.__setattr__(self, "column_order", _usual_order(self))
        if len(self.outliers) != len(self.labels):
            object.__setattr__(self, "outliers", np.zeros(len(self.labels), bool))
        if len(self.labels) and len(self.bad_cells) != len(self.labels):
            object.__setattr__(self, "bad_cells", np.zeros(len(self.labels), int))
        freeze(self)
        for category in self.categories.values():
            category.probabilities.flags.writeable = category.strengths.flags.writeable = False

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Unpickle. Fields that an earlier release did not have get their defaults."""
        vars(self).update(vars(type(self)(**state)))

    @property
    def n_clusters(self) -> int:
        """K."""
        return len(self.proportions)

    @property
    def latent_dim(self) -> int:
        """d."""
        return int(self.subspace.shape[1])

    @property
    def noise(self) -> str:
        """The kind of noise outside the subspace: "isotropic" or "correlated"."""
        return "isotropic" if self.noise_shape is None else "correlated"

    @property
    def kept_features(self) -> tuple[str, ...] | tuple[int, ...]:
        """The columns that the subspace loads on: their names, or else their positions."""
        kept = tuple(int(j) for j in np.flatnonzero(self.subspace.any(1)))
        return kept if self.feature_names is None else tuple(self.feature_names[j] for j in kept)

    @property
    def paths(self) -> NDArray[np.str_]:
        """(n,) Each row's cluster as text, and then any sub-cluster: "0", "1.0", "1.1"."""
        return joined_paths(self.labels, {k: child.paths for k, child in self.children.items()})

    def __repr__(self) -> str:
        sizes = np.bincount(self.labels, minlength=self.n_clusters)
        lines = [
            f"{'Bayesian ' if self.bayesian else ''}Fisher-EM: K = {self.n_clusters}, "
            f"model {self.model}, {self.f_step} step, d = {(self.parts or self).latent_dim}",
            f"  data      {len(self.labels):,} rows, {len(self.center):,} columns"
            + f" of numbers, {len(self.categories):,} of categories" * bool(self.categories),
            f"  sizes     {', '.join(map(str, sizes))}",
            f"  criteria  ICL {self.icl:.2f}, BIC {self.bic:.2f}, bound {self.elbo:.2f}, "
            f"under {self.noise} noise",
            f"  status    {self.status} after {self.n_iter} iteration" + "s" * (self.n_iter != 1),
        ]
        if self.parts is not None:
            counts = np.bincount(self.part_clusters)  # type: ignore[arg-type]
            lines[-1] = (
                f"  mixture   {counts.sum()} Gaussians in {self.parts.latent_dim} axes, "
                f"{counts.min()} to {counts.max()} for each cluster"
            )
        if self.support is not None and self.n_clusters > 1:
            verdict = ": contested" * (self.support < CONTESTED)
            lines.append(f"  support   {self.support:.2f}, from 0 to 1{verdict}")
        for k, child in self.children.items():
            own = np.bincount(child.labels, minlength=child.n_clusters)
            lines.append(f"  cluster {k} splits into {', '.join(map(str, own))}")
        if self.f_step == "sparse":
            kept = [str(name) for name in self.kept_features]
            names = ", ".join(kept[:12] + ["…"] * (len(kept) > 12))
            lines.append(f"  kept      {len(kept)} columns at sparsity {self.sparsity:g}: {names}")
        return "\n".join(lines + paragraphs(self.notes))

    def _repr_html_(self) -> str:
        sizes = np.bincount(self.labels, minlength=self.n_clusters)
        splits = {k: child.n_clusters for k, child in self.children.items()}
        rows = [
            (k, f"{size:,}", f"{size / sizes.sum():.1%}", *[splits.get(k, "")] * bool(splits))
            for k, size in enumerate(sizes)
        ]
        header = "Cluster", "Rows", "Share", *["Sub-clusters"] * bool(splits)
        shape = f"{sizes.sum():,} rows and {len(self.center) + len(self.categories):,} columns"
        title = f"{self.n_clusters} clusters in {shape}: {self.model}, d = {self.latent_dim}"
        return html_summary(title, header, rows, self.notes)


@pickled_as("_Components")
class Components(Fit):
    """A fit with many small clusters, in no order. A row is in few of them, so τ is kept sparse."""

    @property
    def sparse(self) -> Any:
        """τ as a sparse array."""
        return vars(self)["responsibilities"]

    @property
    def responsibilities(self) -> Floats:
        """τ, without the probabilities under 10⁻¹²."""
        return np.asarray(self.sparse.toarray())

    @responsibilities.setter
    def responsibilities(self, tau: Any) -> None:
        from scipy.sparse import csr_array

        vars(self)["responsibilities"] = csr_array(tau)


def _usual_order(fit: Fit) -> tuple[str, ...]:
    """Return the numbers and then the categories, unless their names are their positions."""
    names = [*(fit.feature_names or ()), *fit.categories]
    return tuple(sorted(names, key=int) if all(map(str.isdecimal, names)) else names)


def in_order(fit: Fit, order: NDArray[np.int64]) -> Fit:
    """Return the same model, with the cluster that was `order[k]` as its cluster k."""
    numbers = np.argsort(order)
    return replace(
        fit,
        labels=numbers[fit.labels],
        responsibilities=fit.responsibilities[:, order],
        part_clusters=None if fit.part_clusters is None else numbers[fit.part_clusters],
        categories={name: own.of_clusters(order) for name, own in fit.categories.items()},
        children=dict(sorted((int(numbers[k]), child) for k, child in fit.children.items())),
        **{name: getattr(fit, name)[order] for name in _PER_CLUSTER},
    )


def joined_paths(labels: NDArray[np.int64], below: Mapping[int, Any]) -> NDArray[np.str_]:
    """Return labels as text, followed by the paths `below` of some clusters' rows."""
    paths = labels.astype(str).astype(object)
    for k, own in below.items():
        paths[labels == k] = np.char.add(f"{k}.", own)
    return paths.astype(str)


def members(part_clusters: Any) -> Floats:
    """Return the matrix that sums the components' probabilities into their clusters'."""
    return np.asarray(np.eye(part_clusters.max() + 1)[part_clusters])


def as_records(rows: list[dict[str, Any]]) -> np.recarray:
    """Return rows that share their keys as a record array."""
    dtype = [(name, np.array([row[name] for row in rows]).dtype) for name in rows[0]]
    return np.array([tuple(row.values()) for row in rows], dtype).view(np.recarray)


def html_summary(
    title: str, header: Sequence[str], rows: Sequence[Sequence[Any]], notes: Iterable[str]
) -> str:
    """Return a title, the first rows of a table, and some sentences. All of it stays text."""
    lines = [_line("th", header), *(_line("td", row) for row in rows[:_ROWS])]
    if len(rows) > _ROWS:
        lines.append(_line("td", [f"and {len(rows) - _ROWS:,} more"]))
    sentences = "".join(f"<p>{escape(note)}</p>" for note in notes)
    # The class keeps a notebook from typesetting what lies between two dollar signs.
    opening = f'<div class="tex2jax_ignore mathjax_ignore"><b>{escape(title)}</b>'
    return f"{opening}<table>{''.join(lines)}</table>{sentences}</div>"


def _line(tag: str, cells: Sequence[Any]) -> str:
    return "<tr>" + "".join(f"<{tag}>{escape(str(cell))}</{tag}>" for cell in cells) + "</tr>"


def cluster_styles(fit: Fit) -> list[tuple[str, int]]:
    """Return each cluster's colour and the number of its symbol. Up to 98, no two share both.

    The colours are dealt in rounds, and each round shifts their symbols by one. A cluster takes the
    colour whose other users are furthest from it, so that neighbours differ.
    """
    pooled = np.tensordot(fit.proportions, fit.latent_covariances, 1)
    means = np.linalg.solve(np.linalg.cholesky(pooled), fit.latent_means.T).T
    dealt = list(range(min(fit.n_clusters, len(COLOURS))))
    for k in range(len(dealt), fit.n_clusters):
        nearest = np.full(len(COLOURS), np.inf)
        np.minimum.at(nearest, dealt, np.linalg.norm(means[:k] - means[k], axis=1))
        nearest[dealt[k - k % len(COLOURS) :]] = -1
        dealt.append(int(nearest.argmax()))
    return [
        (COLOURS[colour], (_FIRST_SYMBOLS[colour] + k // len(COLOURS)) % SYMBOLS)
        for k, colour in enumerate(dealt)
    ]
