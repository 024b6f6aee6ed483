"""Pure functions over immutable pytrees. They work under `jit`, `vmap` and `grad`."""

from bfemjax.core.config import Config
from bfemjax.core.data import Data, prepare
from bfemjax.core.evaluation import Criteria, criteria
from bfemjax.core.loop import F_STEPS, init, run, step, unroll
from bfemjax.core.starts import kmeans_start, random_start
from bfemjax.core.state import State, Status
from bfemjax.core.submodels import MODELS

__all__ = [
    "F_STEPS",
    "MODELS",
    "Config",
    "Criteria",
    "Data",
    "State",
    "Status",
    "criteria",
    "init",
    "kmeans_start",
    "prepare",
    "random_start",
    "run",
    "step",
    "unroll",
]
