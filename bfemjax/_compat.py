"""How pickles find their classes, wherever those are defined.

A pickle names each class by its module. Up to 0.5.0 that was a private module, so importing such a
path gives a stand-in that leads to today's class. Later pickles name only `bfemjax` and
`bfemjax.core`, so `_OLD_NAMES` never needs another entry.
"""

import pkgutil
import sys
from collections.abc import Callable
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any, TypeVar

Class = TypeVar("Class", bound=type)

_RESULTS = {"Fit": "Fit", "Selection": "Selection", "Parts": "_Components"}
_MISSING = {"Gaps": "_MissingValueModel"}
_CHAIN = ("Statistics", "Mixture", "Posterior", "Prior", "Categories", "Live", "Progress")
_STEPS = ("svd_step", "odv_step", "trace_ratio_step", "sparse_step")

# For each old module, the names that pickles took from it, and where each is under `bfemjax`.
_OLD_NAMES: dict[str, dict[str, str]] = {
    "results": _RESULTS,
    "gaps": _MISSING,
    "estimator": {"BayesianFisherEM": "BayesianFisherEM"},
    "assessment": {},
    "assessment.result": {"Assessment": "Assessment"},
    "model.results": _RESULTS,
    "model.categories": {"Category": "_Category"},
    "model.comparing": {"Comparison": "_Comparison"},
    "model.cuts": {"Cuts": "_Cuts"},
    "model.familiar": {"Familiar": "_NoveltyDetector"},
    "model.packed": {"Packed": "_Packed", "PackedFits": "_PackedFits"},
    "preparing": {},
    "preparing.codes": {"Codes": "_Codes"},
    "preparing.design": {"Covariate": "_Covariate"},
    "preparing.effects": {"Effects": "_Effects"},
    "preparing.gaps": _MISSING,
    "preparing.normalizing": {"Normalization": "_Normalization"},
    "preparing.spikes": {"Spikes": "_Spikes"},
    "core.config": {"Config": "core.Config"},
    "core.data": {"Data": "core.Data", "Scatter": "core._Scatter"},
    "core.evaluation": {"Criteria": "core.Criteria"},
    "core.fisher": {name: f"core._{name}" for name in _STEPS},
    "core.grid": {"Grid": "core._Grid", "Sweep": "core.Sweep"},
    "core.likelihood": {"likelihood_step": "core._likelihood_step"},
    "core.rows": {"Table": "core._Table"},
    "core.state": {"State": "core.State", "Status": "core.Status"}
    | {name: f"core._{name}" for name in _CHAIN},
}


def pickled_as(name: str) -> Callable[[Class], Class]:
    """Make pickles call a class `bfemjax.<name>`. The package's `_HOMES` must have that name."""

    def rename(cls: Class) -> Class:
        cls.__module__ = "bfemjax"
        cls.__qualname__ = name
        return cls

    return rename


class _OldModules:
    """Finds and loads the stand-ins. Python asks it last, so a module that still exists wins."""

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        package, _, module = name.partition(".")
        if package != "bfemjax" or module not in _OLD_NAMES:
            return None
        loader: Any = self
        return ModuleSpec(name, loader, is_package=True)

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        for old, new in _OLD_NAMES[module.__name__.removeprefix("bfemjax.")].items():
            setattr(module, old, pkgutil.resolve_name(f"bfemjax:{new}"))


sys.meta_path.append(_OldModules())
