"""Pure functions over immutable pytrees. They work under `jit`, `vmap` and `grad`."""

from bfemjax.core.config import Config
from bfemjax.core.data import Data, prepare
from bfemjax.core.evaluation import Criteria, criteria, predict
from bfemjax.core.graph import graph_start
from bfemjax.core.grid import Sweep, run_grid, sweep
from bfemjax.core.implicit import converge
from bfemjax.core.loop import (
    F_STEPS,
    fisher_step,
    init,
    maximization_step,
    restart,
    run,
    step,
    unroll,
    variational_step,
)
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
    "Sweep",
    "converge",
    "criteria",
    "fisher_step",
    "graph_start",
    "init",
    "kmeans_start",
    "maximization_step",
    "predict",
    "prepare",
    "random_start",
    "restart",
    "run",
    "run_grid",
    "step",
    "sweep",
    "unroll",
    "variational_step",
]
