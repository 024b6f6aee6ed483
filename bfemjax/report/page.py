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
from bfemjax.model.results import Selection, criterion_name
from bfemjax.report.payload import payload
from bfemjax.tables.making.dataset import Dataset

_CANDIDATES = 20
_SCRIPTS = ("base", "views", "extras", "answers", "rows", "menus")


@dataclass(frozen=True)
class Run:
    """How a result came about. `findings` belong with the answer, and `notes` with the record.

    `taken` names the answer that was taken, if that is not the search's choice.
    """

    title: str
    command: str
    seed: int
    findings: list[str]
    notes: list[str]
    taken: str | None = None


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
    fit, table, here = clustered.fit, selection.table, files("bfemjax.report")
    environment = jinja2.Environment(autoescape=True, trim_blocks=True)
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":"), "allow_nan": False}
    order = np.lexsort((-table[selection.criterion], table.status == "collapsed", ~table.chosen))
    said = ["This fit was not assessed."] if assessment is None else verdict(assessment)
    sentences = [*said, *selection.notes, *fit.notes, *run.findings]
    opening = _opening(sentences, assessment)
    headline, doubtful = _headline(fit.n_clusters, assessment)
    taken = run.taken or str(fit.n_clusters)
    candidates = table[order[:_CANDIDATES]]
    with serial_blas, progress_bar(None, "Drawing") as bar:
        data = payload(selection, assessment, dataset, clustered, counts, taken, bar)
    page = environment.from_string(here.joinpath("page.html").read_text("utf-8")).render(
        run=run,
        version=version("bfemjax"),
        headline=headline,
        doubtful=doubtful,
        opening=opening,
        further=[sentence for sentence in sentences if sentence not in opening],
        fit=fit,
        nested=selection.best.parts is not None,
        mapped=dataset.grid is not None,
        criterion=criterion_name(selection.criterion),
        scored="score" in (table.dtype.names or ()),
        candidates=candidates,
        alike=len(candidates) > 1 and np.ptp(candidates["icl"]) == 0,
        n_candidates=len(table),
        data=data,
        library=files("plotly").joinpath("package_data/plotly.min.js").read_text("utf-8"),
        scripts=[here.joinpath(f"page.{name}.js").read_text("utf-8") for name in _SCRIPTS],
    )
    # A file's name may hold bytes that are not text.
    with replacing(path) as file:
        file.write(page.encode(errors="replace"))


def _opening(sentences: list[str], assessment: Assessment | None) -> list[str]:
    """Return what a reader must not miss: every warning, and then how the clusters hold."""
    held = sentences[:1] if assessment is None else verdict(assessment)[-2:]
    starts = "Warning", "ARI ", "This answer was taken", "The clusters are numbered"
    return [text for text in sentences if text.startswith(starts) or text in held]


def _headline(k: int, assessment: Assessment | None) -> tuple[str, bool]:
    """Return the answer in a few words, and whether it is in doubt."""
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
