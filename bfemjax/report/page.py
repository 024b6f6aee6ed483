"""`write_report`, and the page itself: the result in words, beside the data that it draws."""

from dataclasses import dataclass
from importlib.metadata import version
from importlib.resources import files
from os import PathLike
from pathlib import Path
from typing import Any

import jinja2
import numpy as np

from bfemjax.fitting.notes import COMPARED_ON_A_SAMPLE, ON_A_SAMPLE
from bfemjax.inference.assess import assess_table
from bfemjax.inference.assessment import SHAKY, SIGNIFICANCE, Assessment, verdict
from bfemjax.inference.results import Bootstrap
from bfemjax.io.dataset import Dataset
from bfemjax.io.outputs import Counts
from bfemjax.io.sheets import ROW_NAMES, as_text
from bfemjax.model.clustered import ClusteredTable
from bfemjax.model.fit import Fit, as_records
from bfemjax.model.selection import Selection, criterion_name
from bfemjax.preprocessing.columns import items_of
from bfemjax.preprocessing.containers import as_frame, column_names, columns_beside, of_vectors
from bfemjax.report.payload import payload
from bfemjax.runtime.files import replacing
from bfemjax.runtime.machine import serial_blas
from bfemjax.runtime.messages import progress_bar, whole

_CANDIDATES = 20
_SCRIPTS = ("base", "views", "extras", "answers", "rows", "menus")


@dataclass(frozen=True)
class Run:
    """How a result came about. `findings` belong with the answer, and `notes` with the record.

    `taken` names the answer that was taken, if that is not the search's choice. `intervals` are
    that answer's, if it was bootstrapped.
    """

    title: str
    command: str
    seed: int
    findings: list[str]
    notes: list[str]
    taken: str | None = None
    intervals: Bootstrap | None = None


def write_page(
    path: Path,
    run: Run,
    selection: Selection,
    assessment: Assessment | None,
    dataset: Dataset,
    clustered: ClusteredTable,
    counts: Counts | None = None,
) -> None:
    """Write the page. Every name and cell in it is escaped."""
    fit = clustered.fit
    table = selection.table
    here = files("bfemjax.report")
    environment = jinja2.Environment(autoescape=True, trim_blocks=True)
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":"), "allow_nan": False}
    order = np.lexsort((-table[selection.criterion], table.status == "collapsed", ~table.chosen))
    assessed = ["This fit was not assessed."] if assessment is None else verdict(assessment)
    sentences = [*assessed, *selection.notes, *fit.notes, *run.findings]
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
        columns=table.dtype.names,
        candidates=candidates,
        alike=len(candidates) > 1 and np.ptp(candidates["icl"]) == 0,
        sampled=COMPARED_ON_A_SAMPLE in selection.notes,
        chosen_is_whole=selection.best.icl in table.icl and ON_A_SAMPLE not in selection.best.notes,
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
        return "One cluster", False
    if assessment is None:
        return f"{k} clusters", False
    if assessment.p_value >= SIGNIFICANCE:
        return f"No evidence of clusters that are apart: these {k} may be chance", True
    if not assessment.has_gap:
        return f"These {k} clusters may be slices of one cloud", True
    shaky = int((assessment.stability < SHAKY).sum())
    if not shaky:
        return f"{k} clusters, all stable", False
    return f"{k} clusters, {'all' if shaky == k else shaky} of them shaky", True


def write_report(
    path: str | PathLike[str],
    result: Fit | Selection,
    Y: Any,
    *,
    covariates: Any = None,
    sample_weight: Any = None,
    assess: bool = True,
    seed: int = 0,
) -> None:
    """Write the page that `bfemjax fit --out` writes. It is one file, and needs no network.

    An earlier file at `path` stays until the new one is whole.

    Args:
        path: Where to write it.
        result: A `Selection`, whose page can switch among its K, or one `Fit`.
        Y: The table that it was fitted on. A data frame may have further columns, and those, or an
            AnnData object's `obs`, can colour the rows.
        covariates: The covariates that it was fitted with.
        sample_weight: The weights that it was fitted with.
        assess: Whether to run `assess`, and give its verdict.
        seed: Fixes the assessment and the rows that are drawn.
    """
    if not isinstance(result, Fit | Selection):
        raise TypeError(
            f"write_report takes a Fit or a Selection second, not {type(result).__name__}."
        )
    if not Path(path).absolute().parent.is_dir():
        raise FileNotFoundError(f"Cannot write {path}: its folder does not exist.")
    selection = result if isinstance(result, Selection) else _alone(result)
    fit = selection.best
    table = ClusteredTable.of(fit, Y, covariates, sample_weight, whole("seed", seed, 0))
    if not table.was_fitted:
        raise ValueError("write_report needs the rows that were fitted, in the same order.")
    dataset = Dataset(
        values=table.values,
        names=list(fit.feature_names or map(str, range(len(fit.center)))),
        named=fit.feature_names is not None,
        complete=np.ones(len(fit.labels), bool),
        carried=_carried(Y, fit),
        roles={},
        weights=None,
        notes=[],
    )
    run = Run(Path(path).stem, "bfemjax.write_report", seed, [], [])
    write_page(Path(path), run, selection, assess_table(table) if assess else None, dataset, table)


def _alone(fit: Fit) -> Selection:
    """Return the selection in which a fit was the only candidate."""
    names = "n_clusters", "model", "sparsity", "icl", "bic", "aic", "n_parameters", "status"
    table = as_records([{name: getattr(fit, name) for name in names} | {"chosen": True}])
    return Selection(best=fit, table=table, criterion="icl", by_k={fit.n_clusters: fit})


def _carried(Y: Any, fit: Fit) -> dict[str, list[str]]:
    """Return, as text, the rows' names and the columns that are not the fit's numbers."""
    index: Any = getattr(Y, "obs_names", getattr(Y, "index", None))
    columns = {ROW_NAMES: index} if hasattr(index, "is_unique") else {}
    columns |= columns_beside(table := of_vectors(Y))
    if (frame := as_frame(table)) is not None and fit.feature_names is not None:
        names = column_names(table) or ()
        numbers = set(fit.feature_names)
        columns |= {
            name: frame[:, j].to_native() for j, name in enumerate(names) if name not in numbers
        }
    return {name: as_text(items_of(column)).to_pylist() for name, column in columns.items()}
