"""One self-contained page with a fit's summary and pictures."""

import base64
import io
import warnings
from collections.abc import Iterator
from importlib.resources import files
from pathlib import Path
from typing import Any

import jinja2
import matplotlib
import numpy as np

from bfemjax import plot
from bfemjax.tables.dataset import Dataset
from bfemjax.results import Selection


def write_report(
    path: Path, title: str, selection: Selection, dataset: Dataset, notes: list[str]
) -> None:
    """Write the page. Every name and cell in it is escaped."""
    fit, table = selection.best, selection.table
    template = jinja2.Environment(autoescape=True, trim_blocks=True).from_string(
        files("bfemjax.report").joinpath("page.html").read_text("utf-8")
    )
    with warnings.catch_warnings():
        # A name in a script that the font lacks is still right in the page's text.
        warnings.filterwarnings("ignore", "Glyph .* missing")
        pictures = [
            (heading, caption, _png(axes))
            for heading, caption, axes in _pictures(selection, dataset)
        ]
    order = np.lexsort((-table[selection.criterion], table.status == "collapsed"))
    page = template.render(
        title=title,
        fit=fit,
        notes=notes,
        sizes=np.bincount(fit.labels, minlength=fit.n_clusters),
        certainty=np.bincount(fit.labels, fit.responsibilities.max(1), fit.n_clusters),
        pictures=pictures,
        candidates=table[order[:20]],
        n_candidates=len(table),
    )
    path.write_text(page, "utf-8")


def _pictures(selection: Selection, dataset: Dataset) -> Iterator[tuple[str, str, Any]]:
    matplotlib.use("agg")
    fit = selection.best
    if fit.latent_dim:
        yield (
            "Subspace",
            "The rows on the axes that best separate the clusters, with each "
            "cluster's fitted Gaussian.",
            plot.subspace(fit, dataset.values),
        )
        yield "Loadings", "The columns that weigh most in the first axes.", plot.loadings(fit)
    yield (
        "Profiles",
        "Each cluster's mean, with a band from the 10th to the 90th percentile.",
        plot.profiles(fit, dataset.values),
    )
    if len(selection.table) > 1:
        yield (
            "Model choice",
            "The ring marks the choice. Collapsed fits are left out.",
            plot.criteria(selection),
        )
    yield "Bound", "A Fisher step does not maximise the bound, so it can fall.", plot.bound(fit)


def _png(axes: Any) -> str:
    from matplotlib import pyplot

    figure, buffer = np.ravel(axes)[0].figure, io.BytesIO()
    figure.savefig(buffer, format="png", dpi=110)
    pyplot.close(figure)
    return base64.b64encode(buffer.getvalue()).decode()
