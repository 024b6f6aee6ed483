"""Pictures of a fit. Each function draws on the axes given, or new ones, and returns them.

`palette` gives each cluster its colour and symbol.
"""

from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Ellipse
from matplotlib.ticker import MaxNLocator

from bfemjax.model.clustered import (
    ClusteredTable,
    LeftOut,
    close_up,
    is_overfitted,
    neighbourhoods,
    pooled_covariance,
)
from bfemjax.model.fit import COLOURS, SYMBOLS, Fit, cluster_styles
from bfemjax.model.prediction import completed, coordinates, responsibilities
from bfemjax.model.selection import Selection, criterion_name, drawn_criterion
from bfemjax.numerics.arrays import Floats, some, some_of_each
from bfemjax.numerics.discriminant import canonical_axes, cluster_means

__all__ = ["bound", "criteria", "loadings", "profiles", "subspace"]

_MARKERS = "oDs^PvX"
_DASHES = ("-", "--", ":", "-.", (0, (8, 2)))
_MAX_POINTS = 20_000
_MAX_NAMES = 40
_MAX_OVERLAID = 4
# Above this many clusters, ellipses and numbers shrink so as not to hide each other.
_CROWD = 12
# With this many rows for each column, no one row has a say in the subspace.
_TALL = 50
_LEFT_OUT = ", rows left out"
# The share of a picture that a number covers, each way.
_NUMBER_SIZE = 0.045


class _View(NamedTuple):
    """Points in some axes, with the model's Gaussians there and a label for each axis.

    `owners` and `shares` are each Gaussian's cluster and proportion.
    """

    x: Floats
    labels: Any
    means: Floats
    covariances: Floats
    names: list[str]
    owners: Any
    shares: Floats


def subspace(
    fit: Fit,
    Y: Any,
    ax: Any = None,
    *,
    n_axes: int = 4,
    left_out: bool | None = None,
    canonical: bool = False,
    cluster: int | None = None,
    covariates: Any = None,
) -> Any:
    """Draw the rows in the subspace, with each cluster's 95% ellipse (50% above 12 clusters).

    With d = 1 it draws histograms and densities. With d > 2 it draws every pair of the first
    `n_axes` axes on a square array of axes; given a single `ax`, it draws the first pair.
    Outliers are not drawn. Clusters that are made of components are drawn in the components'
    subspace, with a 50% ellipse for each component. With categories, the axes are those that best
    separate the clusters in the numbers and the levels together.

    Args:
        fit: A `Fit`.
        Y: The rows to draw.
        ax: One matplotlib axes, or a square array of them. By default, new ones.
        n_axes: How many of the subspace's axes to pair.
        left_out: Whether each row is placed by a subspace that did not see it. By default it is,
            wherever the fitted coordinates would make the clusters look tighter than they are.
        canonical: Whether to change to axes on which the rows are uncorrelated and the clusters
            have unit variance. The fit's own axes are orthogonal, but can be strongly correlated.
        cluster: Draw only this cluster and its four nearest, on the two axes that best separate it
            from them. With many clusters, no one picture can show them all apart.
        covariates: The rows' covariates, if the fit had any.
    """
    table = ClusteredTable.of(fit, Y, covariates)
    if fit.n_clusters == 1:
        raise ValueError("A fit with K = 1 has no subspace to draw.")
    view = _view(table.numeric, table.was_fitted, left_out, canonical)
    fit = table.numeric.fit
    if cluster is not None:
        view = _close_up(fit, view, cluster)
    d = view.x.shape[1]
    if ax is None:
        side = max(min(d, n_axes) - 1, 1)
        inches = 6 if side == 1 else 5 if fit.n_clusters > _CROWD else 3.6
        ax = _new_axes(side, side, (inches * side, 0.88 * inches * side))
    if d == 1:
        _histograms(fit, view, np.ravel(ax)[0])
        return ax
    grid = np.atleast_2d(ax)
    if grid.shape[0] != grid.shape[1] or len(grid) >= d:
        raise ValueError(f"ax must be one Axes, or a square array of side below d = {d}.")
    for (row, column), panel in np.ndenumerate(grid):
        if column > row:
            panel.set_axis_off()
        else:
            _scatter(fit, view, [column, row + 1], panel)
    if len(np.unique(view.labels)) > SYMBOLS:
        _legend(grid)
    return ax


def bound(fit: Fit, ax: Axes | None = None) -> Axes:
    """Draw the variational bound after each iteration. Components have only a first value."""
    ax = ax or _new_axes()
    history = fit.elbo_history if fit.n_iter else [fit.elbo]
    ax.plot(np.arange(len(history)) + bool(fit.n_iter), history, ".-", color=_colour(0))
    ax.set(xlabel="Iteration", ylabel="Variational bound" if fit.bayesian else "Log-likelihood")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.ticklabel_format(axis="y", useOffset=False)
    return ax


def criteria(selection: Selection, ax: Axes | None = None) -> Axes:
    """Draw the criterion against K for each submodel, without collapses, and ring the choice."""
    ax = ax or _new_axes()
    table = selection.table
    name = drawn_criterion(selection)
    values = np.where(table.status == "collapsed", np.nan, table[name])
    counts = np.unique(table.n_clusters)
    label = criterion_name(name)
    for index, model in enumerate(dict.fromkeys(table.model)):
        best = [
            np.fmax.reduce(values[(table.model == model) & (table.n_clusters == k)]) for k in counts
        ]
        ax.plot(
            counts, best, color=_colour(index), marker=_MARKERS[index % len(_MARKERS)], label=model
        )
    chosen = table[table.chosen]
    ax.scatter(chosen.n_clusters, chosen[name], s=260, facecolors="none", edgecolors="black")
    ax.set(xlabel="Clusters, K", ylabel=f"{label[0].upper()}{label[1:]} (higher is better)")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    ax.legend(title="Submodel", loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    return ax


def loadings(fit: Fit, ax: Axes | None = None, *, n_axes: int = 3, n_features: int = 20) -> Axes:
    """Draw the first axes' loadings for the `n_features` columns that weigh most in them."""
    if fit.latent_dim == 0:
        raise ValueError(
            "A fit with K = 1 or with no numbers has no loadings to draw. `profiles` draws levels."
        )
    weights = fit.subspace[:, :n_axes]
    top = np.argsort(-(weights**2).sum(1), kind="stable")[:n_features]
    ax = ax or _new_axes(size=(6.5, 1.2 + 0.28 * max(len(top), 6)))
    height = 0.8 / weights.shape[1]
    for axis, column in enumerate(weights[top].T):
        places = np.arange(len(top)) - 0.4 + (axis + 0.5) * height
        ax.barh(places, column, height, color=_colour(axis), label=f"Axis {axis + 1}")
    ax.set_yticks(range(len(top)), [_name(fit, j) for j in top], parse_math=False)
    ax.set(xlabel="Loading", ylim=(len(top) - 0.5, -0.5))
    ax.axvline(0, color="black", linewidth=0.6)
    ax.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    return ax


def profiles(
    fit: Fit,
    Y: Any,
    ax: Any = None,
    *,
    band: tuple[float, float] = (0.1, 0.9),
    covariates: Any = None,
) -> Any:
    """Draw each cluster's mean over the columns, with a band between two quantiles.

    Up to four clusters share one axes; more get a panel each. `ax` is one axes, or at least K.
    Values are as the model sees them: transformed, adjusted for `covariates`, and scaled. Each
    level of a category follows, with its share of the cluster.
    """
    table = ClusteredTable.of(fit, Y, covariates)
    index = _sample(table)
    levels = some(table.levels, index)
    labels = table.labels[index]
    values = completed(fit, table.values[index], levels)
    scaled = bool((fit.scale != 1).any())
    values = (values - fit.center) / fit.scale if scaled else values.astype(float)
    numbers = np.arange(values.shape[1])
    if levels is not None:
        shares = np.where(levels.column_totals(levels.indicators), levels.indicators, np.nan)
        values = np.hstack([values, shares])
        fit = table.numeric.fit
    if ax is None:
        columns = (
            1 if fit.n_clusters <= _MAX_OVERLAID else min(int(np.ceil(fit.n_clusters**0.5)), 5)
        )
        rows = 1 if columns == 1 else -(-fit.n_clusters // columns)
        size = (8, 4.5) if columns == 1 else (max(2.5 * columns, 10), 1.8 * rows + 1)
        ax = _new_axes(rows, columns, size, sharex=True, sharey=True)
    panels = np.ravel(ax)
    if 1 < len(panels) < fit.n_clusters:
        raise ValueError(f"ax must be one Axes, or at least K = {fit.n_clusters} of them.")
    alone = len(panels) == 1
    places = np.arange(values.shape[1])
    for k, (colour, _) in enumerate(cluster_styles(fit)):
        panel = panels[0 if alone else k]
        members = values[labels == k]
        label = f"Cluster {k} ({fit.proportions[k]:.{0 if fit.proportions[k] >= 0.01 else 2}%})"
        if len(members):
            panel.fill_between(
                numbers,
                *np.quantile(members[:, numbers], band, axis=0),
                color=colour,
                alpha=0.2,
                linewidth=0,
            )
            style = _DASHES[k // SYMBOLS % len(_DASHES) if alone else 0]
            panel.plot(
                places,
                np.ma.masked_invalid(members).mean(0),
                linestyle=style,
                color=colour,
                label=label,
                linewidth=1.3,
            )
        if not alone:
            panel.set_title(label, fontsize="medium")
    ticks = places[:: -(-len(places) // (_MAX_NAMES if alone else _MAX_NAMES // 3))]
    for panel in panels:
        panel.set_xticks(
            ticks, [_name(fit, j) for j in ticks], rotation=90, fontsize="small", parse_math=False
        )
    for panel in panels[fit.n_clusters :]:
        panel.set_frame_on(False)
        panel.tick_params(left=False, labelleft=False)
    panels[0].set_ylabel("Standardised value" if scaled else "Value")
    if alone:
        panels[0].legend(
            loc="upper left", bbox_to_anchor=(1, 1), frameon=False, ncols=-(-fit.n_clusters // 15)
        )
    return ax


def _new_axes(
    rows: int = 1, columns: int = 1, size: tuple[float, float] = (6.5, 4), **options: Any
) -> Any:
    from matplotlib import pyplot

    return pyplot.subplots(rows, columns, figsize=size, layout="constrained", **options)[1]


def _colour(index: int) -> str:
    return COLOURS[index % len(COLOURS)]


def _name(fit: Fit, column: int) -> str:
    name = fit.feature_names[column] if fit.feature_names else str(column)
    return name if len(name) <= 28 else name[:27] + "…"


def _sample(table: ClusteredTable) -> Any:
    """Return as many rows as a picture can show, with some of every cluster."""
    return some_of_each(table.usable_labels, _MAX_POINTS, 0)


def _view(table: ClusteredTable, fitted: bool, left_out: bool | None, canonical: bool) -> _View:
    """Place a table's rows. `fitted` says that they are the ones that the fit saw."""
    fit = table.fit
    values = table.values
    clusters = table.labels
    model = fit
    labels = clusters
    owners = np.arange(fit.n_clusters)
    if fit.parts is not None:
        model = fit.parts
        owners = np.asarray(fit.part_clusters)
        labels = model.labels if fitted else responsibilities(model, values).argmax(1)
    # Rows that the fit never saw are left out already, and so in effect is one among very many.
    seen = fitted and len(labels) < _TALL * len(fit.center)
    if left_out or (left_out is None and seen):
        sample = LeftOut(model, values, table.usable_labels)
        index = sample.index
        own = labels[sample.index]
        x = sample.place(model, own)
        left_out = left_out or is_overfitted(sample.fitted(model), x, own)
    if left_out:
        means = cluster_means(x, own, model.n_clusters)
        offsets = [x[own == k] - mean for k, mean in enumerate(means)]
        covariances = np.stack([part.T @ part / max(len(part), 1) for part in offsets])
        ratios = means[own].var(0) / x.var(0)
    else:
        index = _sample(table)
        x = coordinates(model, values[index])
        own = labels[index]
        means = model.latent_means
        covariances = model.latent_covariances
        ratios = model.fisher_ratios
    if canonical:
        mapping, ratios = canonical_axes(x, own)
        x = x @ mapping
        means = means @ mapping
        covariances = mapping.T @ covariances @ mapping
    kind = "Canonical axis" if canonical else "Axis"
    mode = " of the components" * (model is not fit) + _LEFT_OUT * bool(left_out)
    names = [f"{kind} {j + 1}{mode} (Fisher ratio {ratio:.2f})" for j, ratio in enumerate(ratios)]
    return _View(x, clusters[index], means, covariances, names, owners, model.proportions)


def _close_up(fit: Fit, view: _View, cluster: int) -> _View:
    """Return the view of one cluster and its neighbours."""
    near = neighbourhoods(view.x, view.labels)
    if cluster not in near:
        raise ValueError(
            f"cluster={cluster!r} has no rows in Y. The clusters are 0 to {fit.n_clusters - 1}."
        )
    pooled = pooled_covariance(view.x, view.labels)
    mapping = close_up(view.x, view.labels, near[cluster], pooled)
    kept = np.isin(view.labels, near[cluster])
    mode = _LEFT_OUT * (_LEFT_OUT in view.names[0])
    return view._replace(
        x=view.x[kept] @ mapping,
        labels=view.labels[kept],
        means=view.means @ mapping,
        covariances=mapping.T @ view.covariances @ mapping,
        names=[f"Axis {j + 1} about cluster {cluster}{mode}" for j in range(mapping.shape[1])],
    )


def _number(ax: Axes, k: int, x: float, y: float, colour: str, crowded: bool) -> None:
    box = {
        "boxstyle": "round,pad=0.15",
        "facecolor": "white",
        "edgecolor": colour,
        "alpha": 0.9,
    }
    size = "x-small" if crowded else "medium"
    ax.text(x, y, str(k), ha="center", va="center", fontsize=size, fontweight="bold", bbox=box)


def _ellipse(center: Floats, covariance: Floats, outside: float, colour: str) -> Ellipse:
    """Return the ellipse that leaves out this share of a Gaussian."""
    variances, directions = np.linalg.eigh(covariance)
    width, height = 2 * np.sqrt(-2 * np.log(outside) * variances.clip(0))
    angle = np.degrees(np.arctan2(directions[1, 0], directions[0, 0]))
    return Ellipse(
        tuple(center), width, height, angle=angle, fill=False, color=colour, linewidth=0.9
    )


def _scatter(fit: Fit, view: _View, pair: list[int], ax: Axes) -> None:
    x = view.x
    labels = view.labels
    area = np.clip(12_000 / len(x), 1.5, 16)
    styles = cluster_styles(fit)
    present = np.unique(labels)
    crowded = len(present) > _CROWD
    outside = 0.5 if crowded or fit.parts else 0.05
    room = _NUMBER_SIZE * np.ptp(x[:, pair], axis=0)
    numbered: list[Floats] = []
    for k in present:
        colour, symbol = styles[k]
        ax.scatter(
            x[labels == k, pair[0]],
            x[labels == k, pair[1]],
            s=area,
            c=colour,
            marker=_MARKERS[symbol],
            alpha=0.55,
            linewidths=0,
            rasterized=True,
            label=str(k),
        )
        own = np.flatnonzero(view.owners == k)
        for j in own:
            covariance = view.covariances[j][np.ix_(pair, pair)]
            ax.add_patch(_ellipse(view.means[j, pair], covariance, outside, colour))
        place = view.means[own[view.shares[own].argmax()], pair]
        if not (crowded and any((abs(other - place) < room).all() for other in numbered)):
            _number(ax, k, place[0], place[1], colour, crowded)
            numbered.append(place)
    ax.set(xlabel=view.names[pair[0]], ylabel=view.names[pair[1]])


def _legend(grid: Any) -> None:
    """Name each cluster's colour and symbol, since their numbers may cover each other."""
    handles, names = grid[0, 0].get_legend_handles_labels()
    # In a square of several panels, the one at the top right is empty.
    anchor = (0, 1) if len(grid) > 1 else (1, 1)
    place = {"loc": "upper left", "bbox_to_anchor": anchor, "ncols": -(-len(names) // 15)}
    legend = grid[0, -1].legend(handles, names, title="Cluster", frameon=False, **place)
    for handle in legend.legend_handles:
        handle.set(sizes=[30], alpha=1)


def _histograms(fit: Fit, view: _View, ax: Axes) -> None:
    x = view.x[:, 0]
    labels = view.labels
    edges = np.histogram_bin_edges(x, int(np.clip(2 * len(x) ** 0.5, 10, 100)))
    grid = np.linspace(edges[0], edges[-1], 500)
    width = edges[1] - edges[0]
    highest = 1.5 * np.histogram(x, edges)[0].max()
    styles = cluster_styles(fit)
    for k in np.unique(labels):
        colour = styles[k][0]
        ax.hist(x[labels == k], list(edges), color=colour, alpha=0.45)
        own = view.owners == k
        means = view.means[own, 0]
        variances = view.covariances[own, 0, 0].clip(1e-12 * x.var())
        # Capped, so that a collapsed cluster's spike does not flatten the rest.
        peaks = (len(x) * width * view.shares[own] / np.sqrt(2 * np.pi * variances)).clip(
            0, highest
        )
        ax.plot(
            grid, np.exp(-((grid[:, None] - means) ** 2) / (2 * variances)) @ peaks, color=colour
        )
        _number(ax, k, means[peaks.argmax()], peaks.max() / 2, colour, fit.n_clusters > _CROWD)
    ax.set(xlabel=view.names[0], ylabel="Rows")
