"""Pure functions over immutable pytrees. They work under `jit`, `vmap` and `grad`."""

from typing import Any

from bfemjax.core.config import MODELS, Config
from bfemjax.core.data import Data, Noise, Scatter, prepare
from bfemjax.core.evaluation import Criteria, criteria, log_prob, predict, sample
from bfemjax.core.grid import Grid, Sweep, run_grid, sweep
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
from bfemjax.core.rows import Table
from bfemjax.core.starts import graph_start, kmeans_start, random_start
from bfemjax.core.state import (
    Categories,
    Live,
    Mixture,
    Posterior,
    Prior,
    Progress,
    State,
    Statistics,
    Status,
)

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
    "log_prob",
    "maximization_step",
    "predict",
    "prepare",
    "random_start",
    "restart",
    "run",
    "run_grid",
    "sample",
    "step",
    "sweep",
    "unroll",
    "variational_step",
]


def _pickle_from_here(*definitions: Any) -> None:
    """Make pickles name this package, and not the private module that defines each of these."""
    for definition in definitions:
        name = definition.__name__
        name = name if name in __all__ else f"_{name}"
        definition.__module__ = __name__
        definition.__qualname__ = name
        globals()[name] = definition


_pickle_from_here(Config, Criteria, Data, Grid, Scatter, State, Status, Sweep, Table)
_pickle_from_here(Categories, Live, Mixture, Noise, Posterior, Prior, Progress, Statistics)
_pickle_from_here(*F_STEPS.values())
