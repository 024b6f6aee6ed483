"""What `fit` and `select` return."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bfemjax.basics.blocks import Floats
from bfemjax.basics.messages import paragraphs
from bfemjax.model import notebook
from bfemjax.model.categories import Category
from bfemjax.model.familiar import Familiar
from bfemjax.preparing.codes import Codes
from bfemjax.preparing.effects import Effects
from bfemjax.preparing.gaps import Gaps
from bfemjax.preparing.normalizing import Normalization
from bfemjax.preparing.spikes import Spikes

_PER_CLUSTER = (
    "proportions",
    "latent_means",
    "latent_mean_covariances",
    "latent_covariances",
    "noise_variances",
    "collapsed",
)


def freeze(record: Any) -> None:
    """Make a frozen dataclass's arrays read-only."""
    for name, value in list(vars(record).items()):
        if isinstance(value, np.ndarray):
            view = value.view()
            view.flags.writeable = False
            object.__setattr__(record, name, view)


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
        latent_mean_covariances: (K, d, d) The covariance of q(μ); zeros for Fisher-EM.
        latent_covariances: (K, d, d) Σ.
        noise_variances: (K,) β.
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
        status: How the chain ended: "converged", "max_iter" or "collapsed". Parts are estimated
            from fixed rows in one step, so they have converged after no iteration.
        collapsed: (K,) Which clusters emptied or lost their variance.
        starts: A record for each start: its name, status, n_iter, elbo, icl, separation,
            kurtosis, and whether it was chosen. With init="auto", the others ran on a sample.
        outliers: (n,) Which rows were wild. They have labels, but had no say in the model.
        notes: What a reader should know about this fit, in sentences.
        gaps: The Gaussian that gaps are filled from, with `missing="model"` or after bad cells.
        log_total: With `transform="log"`, rows are scaled to this sum, unless it is 0, and
            log(1 + x) is taken, before the model sees them.
        cofactors: (p,) With `transform="asinh"`, the model sees asinh(x / cofactor).
        parts: None, or the finer fit that this one's clusters are made of. It then gives every
            label, probability and density, and the criteria and status are its own. The subspace,
            means and covariances above then only describe each cluster. Its responsibilities
            leave out those under 10⁻¹².
        part_clusters: (parts,) Each part's cluster.
        bad_cells: (n,) How many of each row's cells were codes or spikes, and so counted as gaps.
        categories: For each category column, by name, its `levels` and the (K, levels)
            `probabilities` of each cluster. The fields above describe only the columns of numbers.
        children: For each cluster that `subdivide` split, the fit of its rows.
        options: Every option of the call as it was resolved, with the seed and the `version`.
            One that held an array says "given". None for a model from before 0.5.
        method: What gave these labels, in a few sentences for a paper. None before 0.5.
        support: How far the search's candidates agree with these clusters, from 0 to 1, or None if
            there was no vote. Under 0.6 the answer is contested.

    The form of `gaps` is private. So are `codes`, `spikes`, `normalization`, `effects` and
    `familiar`: what marks bad cells, how rows are scaled, the covariates' effects, and what
    `unfamiliar` compares with.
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
    gaps: Gaps | None = None
    log_total: float | None = None
    cofactors: Floats | None = None
    codes: Codes | None = None
    spikes: Spikes | None = None
    effects: Effects | None = None
    familiar: Familiar | None = None
    parts: "Parts | None" = None
    part_clusters: NDArray[np.int64] | None = None
    normalization: Normalization | None = None
    bad_cells: NDArray[np.int64] = field(default_factory=lambda: np.zeros(0, int))
    categories: Mapping[str, Category] = field(default_factory=dict)
    children: Mapping[int, "Fit"] = field(default_factory=dict)
    options: dict[str, Any] | None = None
    method: str | None = None
    support: float | None = None

    def __post_init__(self) -> None:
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
            f"  criteria  ICL {self.icl:.2f}, BIC {self.bic:.2f}, bound {self.elbo:.2f}",
            f"  status    {self.status} after {self.n_iter} iterations",
        ]
        if self.parts is not None:
            counts = np.bincount(self.part_clusters)  # type: ignore[arg-type]
            lines[-1] = (
                f"  parts     {counts.sum()} Gaussians in {self.parts.latent_dim} axes, "
                f"{counts.min()} to {counts.max()} for each cluster"
            )
        if self.support is not None and self.n_clusters > 1:
            lines.append(f"  support   {self.support:.2f}, from 0 to 1")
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
        return notebook.summary(title, header, rows, self.notes)


class Parts(Fit):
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
    """Return the matrix that sums the parts' probabilities into their clusters'."""
    return np.asarray(np.eye(part_clusters.max() + 1)[part_clusters])


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Selection:
    """The result of `select`.

    If a note says that the candidates were compared on a sample, then the criteria in `table`, and
    in each fit that was not run on all the rows, are the sample's. Labels always cover every row.

    Attributes:
        best: The chosen fit. It has not collapsed, unless every candidate did.
        table: A record for each K and submodel (and sparsity, for the sparse step), with
            n_clusters, model, sparsity, icl, bic, aic, elbo, n_parameters, n_iter, status and
            chosen. `criterion="auto"` adds score, the support of that K's partition, and gain.
            "distinct" also adds a column of its own name: K if all of that many groups stand apart,
            and otherwise 0. A K that is made of parts has one record, with the parts' criteria.
        criterion: The column that decided: "icl", "bic", "aic", "score" or "distinct".
        by_k: The best fit for each K that was tried. If `best` is made of parts, these are nested
            cuts of its tree. On a large table their responsibilities are rebuilt when asked for,
            without those under 10⁻¹².
        notes: What decided and how narrowly, in sentences.
        alternatives: Up to three fits that differ, and that the candidates support. The first is
            `best`. Two may have the same K.
    """

    best: Fit
    table: np.recarray
    criterion: str
    by_k: Mapping[int, Fit] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    alternatives: tuple[Fit, ...] = ()

    def __post_init__(self) -> None:
        object.__setattr__(self, "alternatives", (self.best, *self.alternatives[1:]))

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Unpickle. Fields that an earlier release did not have get their defaults."""
        vars(self).update(vars(Selection(**state)))
        if not self.by_k:
            vars(self)["by_k"] = {self.best.n_clusters: self.best}

    def _repr_html_(self) -> str:
        title, name, rows = _leading(self)
        marked = [(*row, "" if place else "chosen") for place, row in enumerate(rows)]
        own = notebook.summary(title, ("K", "Submodel", name, ""), marked, self.notes)
        return own + self.best._repr_html_()

    def __repr__(self) -> str:
        return f"{choice_in_words(self)}\n{self.best!r}"


def _leading(selection: Selection) -> tuple[str, str, list[tuple[Any, ...]]]:
    """Return a title, the name of a measure, and the K, submodel and measure of a few fits."""
    if selection.criterion not in ("icl", "bic", "aic") and selection.best.support is not None:
        rows = [(f.n_clusters, f.model, f"{f.support:.2f}") for f in selection.alternatives]
        title = "The answers that the data supports" if rows[1:] else "The answer"
        return title, "support", rows
    sound = selection.table[selection.table.status != "collapsed"]
    ranked = sound[np.lexsort((-sound[selection.criterion], ~sound.chosen))]
    if len(np.unique(sound.n_clusters)) > 1:
        ranked = ranked[np.sort(np.unique(ranked.n_clusters, return_index=True)[1])]
    rows = []
    for row in ranked[:5]:
        penalty = f", sparsity {row.sparsity:g}" if selection.best.f_step == "sparse" else ""
        rows.append((row.n_clusters, row.model + penalty, f"{row[selection.criterion]:.2f}"))
    name = criterion_name(selection.criterion)
    return f"Best of {len(selection.table)} candidates by {name}", name, rows


def choice_in_words(selection: Selection) -> str:
    """Return the leading answers, and what decided among them."""
    title, name, rows = _leading(selection)
    lines = [f"{title}:"]
    for place, (k, model, value) in enumerate(rows):
        mark = f"  alternative{place}" if name == "support" else ""
        lines.append(f"  K = {k:<4}{model:<5} {name} {value}{mark if place else '  <- chosen'}")
    collapsed = np.count_nonzero(selection.table.status == "collapsed")
    if collapsed and name != "support":
        lines.append(f"  {collapsed} collapsed and were set aside")
    return "\n".join([*lines, *paragraphs(selection.notes)])


def criterion_name(criterion: str) -> str:
    """Write a criterion as it stands in a sentence."""
    return criterion if criterion in ("score", "gain", "distinct") else criterion.upper()


def drawn_criterion(selection: Selection) -> str:
    """Return the column of the table to draw against K. "distinct" only counts the clusters."""
    return "score" if selection.criterion == "distinct" else selection.criterion


def as_records(rows: list[dict[str, Any]]) -> np.recarray:
    """Return rows that share their keys as a record array."""
    dtype = [(name, np.array([row[name] for row in rows]).dtype) for name in rows[0]]
    return np.array([tuple(row.values()) for row in rows], dtype).view(np.recarray)
