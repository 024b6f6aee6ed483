"""What a search is given, and what it returns."""

from dataclasses import dataclass, replace
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from bfemjax.core import Config
from bfemjax.engine.lanes import Lane, Outcome
from bfemjax.engine.placement import Placed
from bfemjax.engine.rows import Rows
from bfemjax.engine.schedule import Engine
from bfemjax.engine.summary import Summary


class Cell(NamedTuple):
    """One K, submodel and sparsity."""

    n_clusters: int
    model: str
    sparsity: float


@dataclass(frozen=True, kw_only=True)
class Request:
    """What chains need, whichever rows they run on. `init` is "given" for the user's partition."""

    engine: Engine
    summary: Summary
    config: Config
    counts: tuple[int, ...]
    init: str = "auto"
    n_init: int | None = None
    seed: int

    def lane(self, table: Placed, cell: Cell, partition: NDArray[Any], **changes: Any) -> Lane:
        """Return a chain for a candidate. `changes` replace options of the core."""
        if self.init == "auto":
            d = min(self.config.latent_dim or cell.n_clusters - 1, self.summary.max_dim)
            changes["covariance_prior"] = d + 2
        config = replace(self.config, model=cell.model, sparsity=cell.sparsity, **changes)
        return Lane(table, config, cell.n_clusters, partition)


@dataclass(frozen=True, kw_only=True)
class Problem(Request):
    """A prepared table, and what to try on it. `exact` says that its columns cannot be rotated."""

    rows: Rows
    table: Placed
    exact: bool
    models: tuple[str, ...]
    sparsities: tuple[float, ...]
    criterion: str

    @property
    def cells(self) -> list[Cell]:
        """Every candidate, by rising K."""
        return [Cell(*cell) for cell in product(self.counts, self.models, self.sparsities)]


class Candidate(NamedTuple):
    """A cell, with the name and outcome of each of its starts."""

    cell: Cell
    names: list[str]
    outcomes: list[Outcome]
    chosen: int

    @property
    def outcome(self) -> Outcome:
        """The chain that stands for this candidate."""
        return self.outcomes[self.chosen]

    def continued(self, outcome: Outcome) -> "Candidate":
        """Return the candidate with its chosen chain replaced by one that went on from it."""
        outcomes = [outcome if i == self.chosen else old for i, old in enumerate(self.outcomes)]
        return self._replace(outcomes=outcomes)


NO_START = np.zeros(0, np.int16)
