"""Bayesian Fisher-EM in JAX: clustering in a discriminative subspace.

Names load on first use, so importing the package costs nothing and changes no setting.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

# First, so that it sees the files before any other module is read from them.
from bfemjax.basics import source  # noqa: F401

if TYPE_CHECKING:
    from bfemjax import core, datasets, plot
    from bfemjax.assessment.api import assess
    from bfemjax.assessment.result import Assessment
    from bfemjax.denoising.api import denoise
    from bfemjax.estimator import BayesianFisherEM
    from bfemjax.exporting.anndata import annotate
    from bfemjax.fitting.api import fit, select
    from bfemjax.fitting.bridge import from_core, to_core
    from bfemjax.fitting.subdividing import subdivide
    from bfemjax.model.comparing import compare, renumber
    from bfemjax.model.prediction import (
        impute,
        predict,
        predict_proba,
        score_samples,
        transform,
        unfamiliar,
    )
    from bfemjax.model.results import Fit, Selection
    from bfemjax.model.storage import load, save
    from bfemjax.report.api import write_report

__all__ = [
    "Assessment",
    "BayesianFisherEM",
    "Fit",
    "Selection",
    "annotate",
    "assess",
    "compare",
    "core",
    "datasets",
    "denoise",
    "fit",
    "from_core",
    "impute",
    "load",
    "plot",
    "predict",
    "predict_proba",
    "renumber",
    "save",
    "score_samples",
    "select",
    "subdivide",
    "to_core",
    "transform",
    "unfamiliar",
    "write_report",
]

_HOMES = {
    "assessment.api": ("assess",),
    "assessment.result": ("Assessment",),
    "denoising.api": ("denoise",),
    "estimator": ("BayesianFisherEM",),
    "exporting.anndata": ("annotate",),
    "fitting.bridge": ("from_core", "to_core"),
    "fitting.subdividing": ("subdivide",),
    "report.api": ("write_report",),
    "fitting.api": ("fit", "select"),
    "model.comparing": ("compare", "renumber"),
    "model.prediction": (
        "impute",
        "predict",
        "predict_proba",
        "score_samples",
        "transform",
        "unfamiliar",
    ),
    "model.results": ("Fit", "Selection"),
    "model.storage": ("load", "save"),
}


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return import_module("importlib.metadata").version(__name__)
    for home, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"{__name__}.{home}"), name)
    if name in __all__:
        return import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
