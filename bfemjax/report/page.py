"""Writing the page: the answer in words, and the data that its script draws."""

from dataclasses import dataclass
from importlib.metadata import version
from importlib.resources import files
from pathlib import Path

import jinja2
import numpy as np

from bfemjax.assessment.clustered import Clustered
from bfemjax.assessment.result import LEVEL, SHAKY, Assessment, verdict
from bfemjax.basics.files import replacing
from bfemjax.basics.progress import progress_bar
from bfemjax.engine.threads import serial_blas
from bfemjax.exporting.summaries import Counts
from bfemjax.model.cuts import Cuts
from bfemjax.model.results import Selection, criterion_name
from bfemjax.report.payload import payload
from bfemjax.tables.dataset import Dataset

_CANDIDATES = 20


@dataclass(frozen=True)
class Run:
    """How a result came about. `findings` belong with the answer, and `notes` with the record."""

    title: str
    command: str
    seed: int
    findings: list[str]
    notes: list[str]


def write_page(
    path: Path,
    run: Run,
    selection: Selection,
    assessment: Assessment | None,
    dataset: Dataset,
    clustered: Clustered,
    counts: Counts | None = None,
) -> None:
    """Write the page. Every name and cell in it is escaped."""
    fit, table, here = selection.best, selection.table, files("bfemjax.report")
    environment = jinja2.Environment(autoescape=True, trim_blocks=True)
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":"), "allow_nan": False}
    order = np.lexsort((-table[selection.criterion], table.status == "collapsed", ~table.chosen))
    said = ["This fit was not assessed."] if assessment is None else verdict(assessment)
    sentences = [*said, *selection.notes, *fit.notes, *run.findings]
    opening = _opening(sentences, assessment)
    headline, doubtful = _headline(selection, assessment)
    with serial_blas, progress_bar(None, "Drawing") as bar:
        data = payload(selection, assessment, dataset, clustered, counts, bar)
    page = environment.from_string(here.joinpath("page.html").read_text("utf-8")).render(
        run=run,
        version=version("bfemjax"),
        headline=headline,
        doubtful=doubtful,
        opening=opening,
        further=[sentence for sentence in sentences if sentence not in opening],
        fit=fit,
        nested=isinstance(selection.by_k, Cuts),
        mapped=dataset.grid is not None,
        criterion=criterion_name(selection.criterion),
        scored="score" in (table.dtype.names or ()),
        candidates=table[order[:_CANDIDATES]],
        n_candidates=len(table),
        data=data,
        library=files("plotly").joinpath("package_data/plotly.min.js").read_text("utf-8"),
        scripts=[here.joinpath(name).read_text("utf-8") for name in ("page.js", "page.extras.js")],
    )
    # A file's name may hold bytes that are not text.
    with replacing(path) as file:
        file.write(page.encode(errors="replace"))


def _opening(sentences: list[str], assessment: Assessment | None) -> list[str]:
    """Return what a reader must not miss: every warning, and then how the clusters hold."""
    held = sentences[:1] if assessment is None else verdict(assessment)[-2:]
    return [text for text in sentences if text.startswith(("Warning", "ARI ")) or text in held]


def _headline(selection: Selection, assessment: Assessment | None) -> tuple[str, bool]:
    """Return the answer in a few words, and whether it is in doubt."""
    k = selection.best.n_clusters
    if k == 1:
        return "One cluster: no partition was found", False
    if assessment is None:
        return f"{k} clusters", False
    if assessment.p_value >= LEVEL:
        return f"No evidence of clusters: these {k} may be chance", True
    if not assessment.has_gap:
        return f"These {k} clusters are slices of one cloud", True
    shaky = int((assessment.stability < SHAKY).sum())
    if not shaky:
        return f"{k} clusters, all stable", False
    return f"{k} clusters, {'all' if shaky == k else shaky} of them shaky", True
