"""Bayesian Fisher-EM in JAX: clustering in a discriminative subspace.

Names load on first use, so importing the package costs nothing and changes no setting.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

# Old pickles need `_compat`. `files` notes the source's state before any other module is read.
from bfemjax import _compat  # noqa: F401
from bfemjax.runtime import files  # noqa: F401

if TYPE_CHECKING:
    from bfemjax import core, datasets, plot
    from bfemjax.denoising.api import denoise
    from bfemjax.estimator import BayesianFisherEM
    from bfemjax.fitting.api import fit, select, subdivide
    from bfemjax.fitting.bridge import from_core, to_core
    from bfemjax.inference.assess import assess
    from bfemjax.inference.assessment import Assessment
    from bfemjax.inference.bootstrap import bootstrap
    from bfemjax.inference.likelihood_ratio import likelihood_ratio_test
    from bfemjax.io.h5ad import annotate
    from bfemjax.model.comparison import compare, renumber
    from bfemjax.model.fit import Fit
    from bfemjax.model.prediction import (
        impute,
        predict,
        predict_proba,
        score_samples,
        transform,
        unfamiliar,
    )
    from bfemjax.model.sampling import sample
    from bfemjax.model.selection import Selection
    from bfemjax.model.storage import load, save
    from bfemjax.report.page import write_report

__all__ = [
    "Assessment",
    "BayesianFisherEM",
    "Fit",
    "Selection",
    "annotate",
    "assess",
    "bootstrap",
    "compare",
    "core",
    "datasets",
    "denoise",
    "fit",
    "from_core",
    "impute",
    "likelihood_ratio_test",
    "load",
    "plot",
    "predict",
    "predict_proba",
    "renumber",
    "sample",
    "save",
    "score_samples",
    "select",
    "subdivide",
    "to_core",
    "transform",
    "unfamiliar",
    "write_report",
]

# The module that defines each name. A name with an underscore is a class that only pickles ask for.
_HOMES = {
    "estimator": ("BayesianFisherEM",),
    "denoising.api": ("denoise",),
    "fitting.api": ("fit", "select", "subdivide"),
    "fitting.bridge": ("from_core", "to_core"),
    "inference.assess": ("assess",),
    "inference.assessment": ("Assessment",),
    "inference.bootstrap": ("bootstrap",),
    "inference.likelihood_ratio": ("likelihood_ratio_test",),
    "inference.results": ("_Bootstrap", "_Estimate", "_LikelihoodRatioTest"),
    "io.h5ad": ("annotate",),
    "model.comparison": ("compare", "renumber", "_Comparison"),
    "model.fit": ("Fit", "_Category", "_Components"),
    "model.novelty": ("_NoveltyDetector",),
    "model.prediction": (
        "impute",
        "predict",
        "predict_proba",
        "score_samples",
        "transform",
        "unfamiliar",
    ),
    "model.sampling": ("sample",),
    "model.selection": ("Selection", "_Cuts", "_Packed", "_PackedFits"),
    "model.storage": ("load", "save"),
    "numerics.noise": ("_NoiseShape",),
    "preprocessing.bad_values": ("_Codes", "_Spikes"),
    "preprocessing.covariates": ("_Covariate", "_Effects"),
    "preprocessing.missing": ("_MissingValueModel",),
    "preprocessing.transforms": ("_Normalization",),
    "report.page": ("write_report",),
}


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return import_module("importlib.metadata").version(__name__)
    for home, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"{__name__}.{home}"), name.removeprefix("_"))
    if name in __all__:
        return import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
