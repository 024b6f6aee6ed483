"""`Selection`: what `select` returns, and the compact forms in which it keeps its fits."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from bfemjax._compat import pickled_as
from bfemjax.model.density import shape_of
from bfemjax.model.fit import (
    Components,
    Fit,
    html_summary,
    members,
)
from bfemjax.numerics.arrays import Floats
from bfemjax.numerics.discriminant import axis_signs, fisher_subspace
from bfemjax.runtime.messages import listing, paragraphs

# A probability under this is dropped.
NEGLIGIBLE = 1e-12
LIKELIHOOD_CRITERIA = ("icl", "bic", "aic", "cv")


@pickled_as("Selection")
@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Selection:
    """The result of `select`.

    If a note says that the candidates were compared on a sample, then the criteria in `table`, and
    in each fit that was not run on all the rows, are the sample's. If the vote chose the only
    record of its K, that record has `best`'s own criteria. Labels always cover every row.

    Attributes:
        best: The chosen fit. It has not collapsed, unless every candidate did.
        table: A record for each K and submodel (and sparsity, for the sparse step), with
            n_clusters, model, sparsity, icl, bic, aic, elbo, n_parameters, n_iter, status and
            chosen. Several values of d add latent_dim, and `criterion="cv"` adds cv, the held-out
            log-likelihood. `criterion="auto"` adds score, the support of that K's fit, or 0, and
            gain, its log-likelihood ratio a row against one Gaussian.
            "distinct" also adds a column of its own name: K if all of that many groups stand apart,
            and otherwise 0. A K that is made of components has one record, with the components'
            criteria.
        criterion: The column that decided: "icl", "bic", "aic", "cv", "score" or "distinct".
        by_k: The best fit for each K that was tried. If `best` is made of components, these are
            nested cuts of its tree. On a large table their responsibilities are rebuilt when asked
            for, without those under 10⁻¹².
        notes: What decided and how narrowly, in sentences.
        alternatives: Up to three fits that differ, and that the candidates support. The first is
            `best`. Two may have the same K. After K = 1, the second is the best split.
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
        own = html_summary(title, ("K", "Submodel", name, ""), marked, self.notes)
        return own + self.best._repr_html_()

    def __repr__(self) -> str:
        return f"{choice_in_words(self)}\n{self.best!r}"


def _leading(selection: Selection) -> tuple[str, str, list[tuple[Any, ...]]]:
    """Return a title, the name of a measure, and the K, submodel and measure of a few fits."""
    fits = selection.alternatives
    is_voted = fits[0].support is not None or fits[0].n_clusters == 1
    if selection.criterion not in LIKELIHOOD_CRITERIA and is_voted:
        supports = ["none" if fit.support is None else f"{fit.support:.2f}" for fit in fits]
        rows = [(fit.n_clusters, fit.model, own) for fit, own in zip(fits, supports, strict=True)]
        return "The answer" + ", and its alternatives" * (len(rows) > 1), "support", rows
    sound = selection.table[selection.table.status != "collapsed"]
    ranked = sound[np.lexsort((-sound[selection.criterion], ~sound.chosen))]
    has_dims = "latent_dim" in (sound.dtype.names or ())
    if len(np.unique(sound.n_clusters)) > 1:
        ranked = ranked[np.sort(np.unique(ranked.n_clusters, return_index=True)[1])]
    rows = []
    for row in ranked[:5]:
        details = f", sparsity {row.sparsity:g}" if selection.best.f_step == "sparse" else ""
        details += f", d = {row.latent_dim}" if has_dims else ""
        rows.append((row.n_clusters, row.model + details, f"{row[selection.criterion]:.2f}"))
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


@pickled_as("_Packed")
class Packed(NamedTuple):
    """Some rows of τ: each row's cluster, and its probabilities for any others that it may be in.

    `marks` has a bit for each cluster and row, which is set where `others` has an entry.
    """

    n_clusters: int
    labels: NDArray[np.int16]
    marks: NDArray[np.uint8]
    others: Floats


def pack(tau: Floats) -> Packed:
    """Pack some rows of τ."""
    labels = tau.argmax(1)
    kept = tau.T > NEGLIGIBLE
    kept[labels, np.arange(len(tau))] = False
    return Packed(tau.shape[1], labels.astype(np.int16), np.packbits(kept), tau.T[kept])


def unpack(components: Sequence[Packed]) -> Floats:
    """Return τ for consecutive runs of rows."""
    tau = np.empty((sum(len(part.labels) for part in components), components[0].n_clusters))
    first = 0
    for k, labels, marks, others in components:
        block = np.zeros((k, len(labels)))
        block.ravel()[np.unpackbits(marks, count=block.size).view(bool)] = others
        block[labels, np.arange(len(labels))] = 1 - block.sum(0)
        tau[first : first + len(labels)] = block.T
        first += len(labels)
    return tau


@pickled_as("_PackedFits")
class PackedFits(Mapping[int, Fit]):
    """`Selection.by_k` for a large table. Each fit but the best is rebuilt when it is asked for."""

    def __init__(self) -> None:
        self._fits: dict[int, Fit] = {}
        self._rows: dict[int, tuple[Packed, NDArray[np.bool_]]] = {}

    def add(self, fit: Fit, packed: bool) -> None:
        """Keep a fit, packed or as it is."""
        k = fit.n_clusters
        if packed:
            self._rows[k] = pack(fit.responsibilities), fit.outliers
            fit = replace(fit, labels=np.zeros(0, int), responsibilities=np.zeros((0, k)))
        self._fits[k] = fit

    def __getitem__(self, k: int) -> Fit:
        if k not in self._rows:
            return self._fits[k]
        rows, outliers = self._rows[k]
        labels = rows.labels.astype(int)
        tau = unpack([rows])
        return replace(self._fits[k], labels=labels, responsibilities=tau, outliers=outliers)

    def labelled(self, k: int) -> Fit:
        """Return a fit with its labels, but without rebuilding its responsibilities."""
        if k not in self._rows:
            return self._fits[k]
        labels: Any = self._rows[k][0].labels  # int16, a quarter of the usual size
        return replace(self._fits[k], labels=labels)

    def __contains__(self, k: object) -> bool:
        return k in self._fits

    def __iter__(self) -> Iterator[int]:
        return iter(sorted(self._fits))

    def __len__(self) -> int:
        return len(self._fits)


@pickled_as("_Cuts")
class Cuts(PackedFits):
    """`Selection.by_k` with cuts of one tree, which share its components and get rows on demand."""

    def __init__(self, components: Components, known: NDArray[np.int32] | None) -> None:
        super().__init__()
        self._parts = components
        self._known = known

    @property
    def components(self) -> Components:
        """The components that the cuts share."""
        return self._parts

    def labels(self, part_clusters: Any) -> NDArray[np.int64]:
        """Return each row's cluster. Only a row that several components share needs their sum."""
        tau = self._parts.sparse
        labels = part_clusters[self._parts.labels]
        shared = np.flatnonzero(np.maximum.reduceat(tau.data, tau.indptr[:-1]) <= 0.5)
        labels[shared] = (tau[shared] @ members(part_clusters)).argmax(1)
        return labels if self._known is None else np.where(self._known < 0, labels, self._known)

    def with_rows(self, model: Fit) -> Fit:
        """Return a cut with its labels and responsibilities."""
        tau = self._parts.sparse @ members(model.part_clusters)
        if self._known is not None:
            known = self._known >= 0
            tau[known] = self._known[known, None] == np.arange(model.n_clusters)
        rows = {"labels": tau.argmax(1), "responsibilities": tau, "outliers": self._parts.outliers}
        return replace(model, **rows)

    def __getitem__(self, k: int) -> Fit:
        fit = super().__getitem__(k)
        return fit if len(fit.labels) else self.with_rows(fit)

    def labelled(self, k: int) -> Fit:
        """Return a fit with its labels, but without summing its responsibilities."""
        fit = super().labelled(k)
        return fit if len(fit.labels) else replace(fit, labels=self.labels(fit.part_clusters))


def sum_components(components: Components, part_clusters: Any, latent_dim: int) -> Fit:
    """Return, without rows, the fit whose clusters are sums of components.

    Its criteria and status are the components'. Its subspace, means and covariances only describe
    each cluster as a whole: they are its components' moments, in Fisher's axes for the clusters.
    """
    shares = members(part_clusters).T * components.proportions
    proportions = shares.sum(1)
    shares = np.divide(shares, proportions[:, None], out=np.zeros_like(shares), where=shares > 0)
    means = shares @ components.latent_means
    offsets = components.latent_means - means[part_clusters]
    scatters = components.latent_covariances + offsets[:, :, None] * offsets[:, None]
    covariances = np.tensordot(shares, scatters, 1)
    covariances[proportions == 0] = np.tensordot(proportions, covariances, 1)
    spreads = np.tensordot(shares**2, components.latent_mean_covariances, 1)

    between = (means.T * proportions) @ means
    total = between + np.tensordot(proportions, covariances, 1)
    rotation = fisher_subspace(between, total, latent_dim)
    ratios = (rotation * (between @ rotation)).sum(0) / (rotation * (total @ rotation)).sum(0)
    rotation = rotation[:, np.argsort(-ratios, kind="stable")]
    rotation = rotation * axis_signs(components.subspace @ rotation)
    kept = rotation.T @ covariances @ rotation

    # The components' other axes join the noise.
    n_features = np.count_nonzero(~components.constant)
    noise = (n_features - components.latent_dim) * (
        components.proportions @ components.noise_variances
    )
    shape = components.subspace.T @ shape_of(components).times(components.subspace)
    noise += np.linalg.solve(shape, np.tensordot(proportions, covariances, 1)).trace()
    noise -= np.linalg.solve(
        rotation.T @ shape @ rotation, np.tensordot(proportions, kept, 1)
    ).trace()
    noise_dim = n_features - rotation.shape[1]
    noise_variance = noise / noise_dim if noise_dim else components.noise_variances[0]
    described = {
        "labels": np.zeros(0, int),
        "responsibilities": np.zeros((0, len(means))),
        "parts": components,
        "part_clusters": np.asarray(part_clusters, int),
        "subspace": components.subspace @ rotation,
        "fisher_ratios": np.sort(ratios)[::-1],
        "proportions": proportions,
        "latent_means": means @ rotation,
        "latent_mean_covariances": rotation.T @ spreads @ rotation,
        "latent_covariances": kept,
        "noise_variances": np.full(len(means), noise_variance),
        "prior_mean": components.prior_mean @ rotation,
        "collapsed": np.bincount(part_clusters[components.labels], minlength=len(means)) == 0,
    }
    return Fit(**vars(components) | described)


def solutions_of(selection: Selection) -> dict[str, Fit]:
    """Return the fit of each K and then the alternatives, by their names for `--take`.

    Each has labels, but may lack τ.
    """
    by_k = selection.by_k
    fit_of = by_k.labelled if isinstance(by_k, PackedFits) else by_k.__getitem__
    return {str(k): fit_of(k) for k in by_k} | alternatives_of(selection)


def alternatives_of(selection: Selection) -> dict[str, Fit]:
    """Return the alternatives to the best fit."""
    others = selection.alternatives[1:]
    return {f"alternative{number}": fit for number, fit in enumerate(others, 1)}


def take(selection: Selection, name: str) -> Fit:
    """Return one of the solutions, by its name for `--take`, with its responsibilities."""
    alternatives = alternatives_of(selection)
    if name in alternatives:
        return alternatives[name]
    if name.isdecimal() and int(name) in selection.by_k:
        return selection.by_k[int(name)]
    names = listing([*selection.by_k, *alternatives], 60)
    raise ValueError(f"--take {name} is not among this search's answers, which are {names}.")
