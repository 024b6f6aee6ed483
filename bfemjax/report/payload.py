"""The data in the page. Points are a sample; counts, means and markers are of all the rows."""

import json
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bfemjax.inference.assessment import SHAKY, SIGNIFICANCE, Assessment, Profile, cluster_profiles
from bfemjax.io.dataset import Dataset
from bfemjax.io.outputs import Counts
from bfemjax.io.text_layout import is_missing
from bfemjax.model.clustered import ClusteredTable, LeftOut, as_gaussian_fit
from bfemjax.model.comparison import compare
from bfemjax.model.fit import COLOURS, Category, Fit, cluster_styles
from bfemjax.model.prediction import coordinates
from bfemjax.model.selection import (
    Selection,
    alternatives_of,
    criterion_name,
    drawn_criterion,
    solutions_of,
)
from bfemjax.numerics.arrays import Floats, row_blocks, some_of_each, squared_distances
from bfemjax.numerics.discriminant import cluster_means
from bfemjax.numerics.partitions import contingency
from bfemjax.report import pictures
from bfemjax.report.pictures import (
    Grouping,
    are_counted,
    as_bytes,
    commonest,
    deflated,
    grouping,
    lay_out,
    packed,
    positions,
    short,
)
from bfemjax.runtime.machine import in_parallel
from bfemjax.runtime.messages import listing

_CARRIED = 100
# Past this K, only the answers show each cluster beside its neighbours.
_CLOSE_CLUSTERS = 15
# From this K, two axes seldom show all the clusters apart, so the page has an overview too.
_OVERVIEW = 5
_CHILD_POINTS = 1500
_CATEGORIES = 200
_SAMPLES = 1000
# The other K show only their most telling category columns.
_FEW_CATEGORIES = 24
# Points, pixels and curve values over all K, which bound the size of the page.
_POINTS = 6000
_ALL_POINTS = 180_000
_PIXELS = 250_000
_ALL_PIXELS = 1_500_000
_CURVE_POINTS = 1500
_ALL_CURVE_POINTS = 300_000

# Rows that pass from one cluster to another count if they are this share of the larger of the two,
# or most of the smaller.
_SHARE = 0.25
_SENTENCES = 6


@dataclass(frozen=True)
class _Common:
    """What the views of all K have in common. `shown` are the sample's rows that are drawn.

    The cuts of a tree all share the picture `of_components`, which shows curved clusters as they
    are.
    """

    dataset: Dataset
    names: list[str]
    sample: LeftOut
    shown: NDArray[np.int64]
    groupings: dict[str, Grouping]
    places: Floats | None
    curve_points: int
    n_views: int
    answers: list[str]
    classes: Floats | None
    of_components: tuple[Floats, dict[str, Any]] | None

    def view(self, job: tuple[str, Fit, Profile, Fit | None]) -> dict[str, Any]:
        """Return the view of one solution, from its name, fit and profile, and the previous fit."""
        name, fit, profile, before = job
        k = fit.n_clusters
        dataset = self.dataset
        shown = self.shown
        sizes = np.bincount(fit.labels, minlength=k).tolist()
        view = {"k": k, "model": fit.model, "sizes": sizes, "name": name, "support": fit.support}
        view["collapsed"] = fit.status == "collapsed" or 0 in sizes
        view["ari"] = None if self.classes is None else compare(self.classes, fit.labels).ari
        labels = fit.labels[self.sample.index]
        x, points = self.of_components or pictures.placed(fit, self.sample, shown)
        view |= points | pictures.heat_map(profile.effects, self.names)
        view["labels"] = as_bytes(labels[shown], "<u2")
        view["styles"] = cluster_styles(fit)
        view["near"] = {}
        if k > 2 and (k <= _CLOSE_CLUSTERS or name in self.answers):
            view["near"] = pictures.close_ups(x[shown], labels[shown], profile, self.names)
        view["tables"] = [
            _counts(g.codes, fit.labels, len(g.levels), k) for g in self.groupings.values()
        ]
        view["parents"] = before and _counts(before.labels, fit.labels, before.n_clusters, k)
        view["curves"] = self.curves(profile)
        view["map"] = dataset.grid and _map(dataset.as_image(fit.labels), self.n_views)
        view["bound"] = fit.elbo_history[:500].tolist()
        return view

    def curves(self, profile: Profile) -> dict[str, Any] | None:
        """Return the clusters' mean curves, if the columns lie along a line."""
        if self.places is None:
            return None
        return packed(_binned(profile.means, self.places, self.curve_points))


def payload(
    selection: Selection,
    assessment: Assessment | None,
    dataset: Dataset,
    table: ClusteredTable,
    counts: Counts | None,
    taken: str,
    bar: Any,
) -> dict[str, Any]:
    """Return everything that the script draws, and move the progress bar meanwhile.

    `taken` names the solution that `table` and the assessment are of.
    """
    best = table.fit
    solutions = solutions_of(selection) | {taken: best}
    answers = [str(selection.best.n_clusters), *alternatives_of(selection)]
    bar.total = len(solutions) + 2
    fits = list(solutions.values())
    numeric = table.numeric
    if numeric is not table:
        usable = [np.where(table.weights > 0, fit.labels, -1) for fit in fits]
        fits = [
            as_gaussian_fit(fit, numeric.values, own) for fit, own in zip(fits, usable, strict=True)
        ]
    sample = numeric.sample
    names = list(numeric.fit.feature_names or dataset.names)
    bar.update()
    room = min(_POINTS, _ALL_POINTS // len(fits))
    shown = some_of_each(best.labels[sample.index], room, table.seed)
    rows = sample.index[shown]
    places = None
    title = ""
    if numeric is table:
        places, title = _places(dataset, sample.values[:500].astype(float))
    profiles = cluster_profiles(fits, [fit.labels for fit in fits], numeric.values, table.weights)
    groupings = _groupings(dataset)
    curve_points = min(_CURVE_POINTS, _ALL_CURVE_POINTS // sum(fit.n_clusters for fit in fits))
    bar.update()

    of_components = None if best.parts is None else pictures.placed(best.parts, sample, shown)
    common = _Common(
        dataset,
        names,
        sample,
        shown,
        groupings,
        places,
        curve_points,
        len(fits),
        [*answers, taken],
        _true_classes(dataset),
        of_components,
    )
    views = []
    befores = [
        fit if name.isdecimal() else None
        for name, fit in zip(solutions, [None, *fits], strict=False)
    ]
    for view in in_parallel(common.view, zip(solutions, fits, profiles, befores, strict=True)):
        most = _CATEGORIES if view["name"] in common.answers else _FEW_CATEGORIES
        views.append(view | {"categories": _categories(solutions[view["name"]], most)})
        bar.update()
    return {
        "chosen": answers[0],
        "taken": taken,
        "answers": side_by_side(solutions, answers),
        "rowData": _row_data(dataset, numeric, fits, rows, best),
        "rows": len(best.labels),
        "outliers": int(best.outliers.sum()),
        "names": [short(name) for name in dataset.row_names(rows)],
        "carried": [
            {
                "name": short(name),
                "levels": g.levels,
                "ordered": g.ordered,
                "codes": as_bytes(g.codes[rows], "u1"),
            }
            for name, g in groupings.items()
        ],
        "places": None
        if places is None
        else _binned(places[None], places, curve_points)[0].tolist(),
        "spectral": bool(dataset.grid) or not are_counted(dataset.names),
        "place_title": short(title),
        "views": views,
        "colours": COLOURS,
        "assessment": assessment and _assessed(assessment, best, rows),
        "criteria": _criteria(selection),
        "overview": _overview(numeric, of_components, shown),
        "children": [_child(table, k, common) for k in best.children],
        "counts": counts and _samples(counts),
    }


def _overview(
    table: ClusteredTable, of_components: Any, shown: NDArray[np.int64]
) -> dict[str, Any] | None:
    """Return the map of the rows that are shown, if there are many clusters."""
    fit = table.fit
    sample = table.sample
    if fit.n_clusters < _OVERVIEW or (fit.parts or fit).latent_dim < 2:
        return None
    groups, labels = (own.labels[sample.index] for own in (fit.parts or fit, fit))
    x = sample.place(fit, labels) if of_components is None else of_components[0]
    return packed(lay_out(x[shown], groups[shown], labels[shown], table.seed).T)


def _child(table: ClusteredTable, k: int, common: _Common) -> dict[str, Any]:
    """Return the picture of one cluster's sub-clusters, in their own subspace."""
    child = table.child(k).numeric
    fit = child.fit
    sample = child.sample
    shown = some_of_each(fit.labels[sample.index], _CHILD_POINTS, table.seed)
    (profile,) = cluster_profiles([fit], [fit.labels], child.values, child.weights)
    return {
        "parent": k,
        "sizes": np.bincount(fit.labels, minlength=fit.n_clusters).tolist(),
        "labels": as_bytes(fit.labels[sample.index[shown]], "<u2"),
        "styles": cluster_styles(fit),
        "curves": common.curves(profile),
        **pictures.placed(fit.parts or fit, sample, shown)[1],
        **pictures.heat_map(profile.effects, common.names),
    }


def _categories(fit: Fit, most: int) -> list[dict[str, Any]]:
    """Return each cluster's levels, first for the columns that tell the clusters apart most."""

    def information(own: Category) -> float:
        ratios = own.probabilities / (fit.proportions @ own.probabilities)
        return float(fit.proportions @ (own.probabilities * np.log(ratios)).sum(1))

    ranked = sorted(fit.categories.items(), key=lambda item: -information(item[1]))
    return [{"name": short(name)} | commonest(own, fit.proportions) for name, own in ranked[:most]]


def _samples(counts: Counts) -> dict[str, Any] | None:
    """Return the clusters' counts in each sample, if there are several."""
    if len(counts.samples) < 2:
        return None
    whole = ["." not in path for path in counts.clusters]
    return {
        "name": short(counts.column),
        "samples": [short(name) for name in counts.samples[:_SAMPLES]],
        "counts": counts.counts[whole, :_SAMPLES].tolist(),
    }


def _places(dataset: Dataset, rows: Floats) -> tuple[Floats | None, str]:
    """Return where the columns lie along a curve, if they do, and the title of that axis."""
    if grid := dataset.grid:
        return np.array([grid.positions[name] for name in dataset.names]), grid.title
    return positions(dataset.names, rows), "Wavelength or position, from the columns' names"


def _groupings(dataset: Dataset) -> dict[str, Grouping]:
    """Group the carried columns. The true classes come first, and keep nearly all their levels."""
    classes = dataset.roles.get("label_column")
    names = sorted(dataset.carried, key=lambda name: name != classes)[:_CARRIED]
    return {name: grouping(dataset.cells(name), name == classes) for name in names}


def _true_classes(dataset: Dataset) -> Floats | None:
    """Number the classes of the label column, with NaN for a row that has none."""
    if (cells := dataset.role("label_column")) is None:
        return None
    names, codes = np.unique(cells, return_inverse=True)
    known = np.array([not is_missing(name) for name in names])[codes]
    return np.where(known, codes, np.nan) if known.any() else None


def _map(image: Any, n_views: int) -> dict[str, Any]:
    """Return every so many pixels of an image of clusters, with 0 for none and the rest from 1."""
    step = int(np.ceil((image.size / min(_PIXELS, _ALL_PIXELS // n_views)) ** 0.5))
    shown = image[::step, ::step] + 1
    return {"width": shown.shape[1], "step": step, "codes": as_bytes(shown, "<u2")}


def _counts(first: Any, second: Any, height: int, width: int) -> Any:
    return contingency(first, second, shape=(height, width)).astype(int).tolist()


def _binned(rows: Floats, places: Floats, count: int) -> Floats:
    """Put columns in order of place, and average neighbours until there are at most `count`."""
    order = np.argsort(places, kind="stable")
    firsts = np.arange(0, len(order), -(-len(order) // count))
    sums = np.add.reduceat(
        np.nan_to_num(rows[:, order], nan=float(np.nanmean(rows))), firsts, axis=1
    )
    return np.asarray(sums / np.diff(firsts, append=len(order)))


def _assessed(assessment: Assessment, fit: Fit, rows: Any) -> dict[str, Any]:
    means = cluster_means(assessment.confidence[:, None], fit.labels, fit.n_clusters)
    return {
        "stability": assessment.stability.round(2).tolist(),
        "shaky": (assessment.stability < SHAKY).tolist(),
        "doubtful": bool(assessment.p_value >= SIGNIFICANCE or not assessment.has_gap),
        "mean": means.ravel().round(2).tolist(),
        "confidence": as_bytes(np.rint(100 * assessment.confidence[rows]), "u1"),
    }


def _criteria(selection: Selection) -> dict[str, Any]:
    """Return the criterion against K for each submodel. The submodels of a K share its support."""
    table = selection.table
    name = drawn_criterion(selection)
    sound = table[(table.status != "collapsed") & np.isfinite(table[name])]
    if name == "score":
        lines = {"support": sound[np.unique(sound.n_clusters, return_index=True)[1]]}
    else:
        lines = {model: sound[sound.model == model] for model in sound.model.tolist()}
    return {
        "name": "Support" if name == "score" else criterion_name(name),
        "lines": [
            {"model": model, "k": own.n_clusters.tolist(), "values": own[name].tolist()}
            for model, own in lines.items()
        ],
    }


def side_by_side(fits: dict[str, Fit], names: list[str]) -> list[dict[str, Any]]:
    """Describe the named answers, if there are several. The first is the search's choice."""
    first, *others = names
    described: list[dict[str, Any]] = [{"name": first, "changes": [], "counts": None}]
    for name in others:
        found = compare(fits[first], fits[name])
        changes = [f"Its ARI with the chosen answer is {found.ari:.2f}.", *changes_in(found.counts)]
        described.append({"name": name, "changes": changes, "counts": found.counts.tolist()})
    return described if others else []


def changes_in(counts: Any) -> list[str]:
    """Say which clusters split and which merge, the largest first, from a table of counts."""
    before = counts.sum(1, keepdims=True)
    after = counts.sum(0)
    is_large = counts > _SHARE * np.maximum(before, after)
    flows = is_large | (2 * counts > np.minimum(before, after))
    sentences = {}
    for k in np.flatnonzero(flows.sum(1) > 1):
        blocks = listing(np.flatnonzero(flows[k]).tolist())
        sentences[f"Chosen cluster {k} splits into {blocks}."] = before[k, 0]
    for k in np.flatnonzero(flows.sum(0) > 1):
        blocks = listing(np.flatnonzero(flows[:, k]).tolist())
        sentences[f"Chosen clusters {blocks} merge into {k}."] = after[k]
    ranked = sorted(sentences, key=lambda sentence: -sentences[sentence])
    if len(ranked) > _SENTENCES:
        return [
            *ranked[:_SENTENCES],
            f"The table has {len(ranked) - _SENTENCES} more such changes.",
        ]
    return ranked or ["No cluster splits or merges, but their borders move."]


def _row_data(
    dataset: Dataset, table: ClusteredTable, fits: list[Fit], drawn: Any, taken: Fit
) -> dict[str, Any]:
    """Return each row's place, name, sub-cluster, cluster in each fit, and nearest drawn row."""
    column = dataset.name_column
    names = {
        "places": dataset.places(np.arange(len(table.labels))),
        "names": None if column is None else dataset.cells(column),
        "paths": taken.paths.tolist() if taken.children else None,
    }
    # With a row's labels side by side, the few patterns that occur compress well.
    labels = np.stack([fit.labels.astype("<u2") for fit in fits], axis=1)
    return {
        "column": column,
        "names": deflated(json.dumps(names).encode()),
        "labels": deflated(labels.tobytes()),
        "nearest": deflated(_nearest_drawn(table, drawn).tobytes()),
        "drawn": deflated(drawn.astype("<u4").tobytes()),
    }


def _nearest_drawn(table: ClusteredTable, drawn: NDArray[np.int64]) -> NDArray[np.uint16]:
    """Return, for each row, the nearest of its cluster's drawn rows in the model's subspace."""
    nearest = np.zeros(len(table.labels), "<u2")
    if len(drawn) < len(nearest):
        x: Any = coordinates(table.fit.parts or table.fit, table.values).astype(np.float32)
        for cluster in np.unique(table.labels[drawn]):
            rows = np.flatnonzero(table.labels == cluster)
            pool = np.flatnonzero(table.labels[drawn] == cluster)
            for block in row_blocks(len(rows), len(pool)):
                distances = squared_distances(x[rows[block]], x[drawn[pool]])
                nearest[rows[block]] = pool[distances.argmin(1)]
    nearest[drawn] = np.arange(len(drawn))
    return nearest
