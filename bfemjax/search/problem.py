"""What a search is given."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from bfemjax.core import Config
from bfemjax.engine.lanes import Lane
from bfemjax.engine.placement import Placed
from bfemjax.engine.sampling import Rows
from bfemjax.engine.schedule import Engine
from bfemjax.engine.summary import Summary

# Where the range of K ends, unless the user or the table asks for more.
USUAL_CLUSTERS = 15
# The partition of a lane that only stands for its program.
NO_START = np.zeros(0, np.int16)


class Cell(NamedTuple):
    """One K, submodel and sparsity."""

    n_clusters: int
    model: str = Config.model
    sparsity: float = 0.0


@dataclass(frozen=True, kw_only=True)
class Problem:
    """Checked rows, and what to try on them. `init` is "given" for the user's partition.

    `open_range` lets the search change `counts`, and `coded` are the columns with few values.
    """

    engine: Engine
    rows: Rows
    summary: Summary
    counts: tuple[int, ...]
    seed: int
    config: Config = field(default_factory=Config)
    models: tuple[str, ...] = (Config.model,)
    sparsities: tuple[float, ...] = (0.0,)
    init: str = "auto"
    n_init: int | None = None
    criterion: str = "auto"
    open_range: bool = False
    coded: NDArray[np.int64] = field(default_factory=lambda: np.zeros(0, int))

    @property
    def cells(self) -> list[Cell]:
        """Everything to fit, by rising K."""
        return [Cell(*cell) for cell in product(self.counts, self.models, self.sparsities)]

    @property
    def scored(self) -> bool:
        """Whether candidates are compared by their standings."""
        return self.criterion in ("auto", "distinct") and len(self.cells) > 1

    @property
    def exact(self) -> bool:
        """Whether the fit looks at the columns or the axes' signs, which a rotation changes."""
        f_step = self.config.f_step
        return callable(f_step) or f_step == "sparse" or self.config.prior_mean is not None

    def added(self, k: int) -> bool:
        """Tell whether a K is tried because the table has that many groups."""
        return self.criterion == "distinct" or (self.open_range and k > USUAL_CLUSTERS)

    @cached_property
    def table(self) -> Placed:
        """All the rows, on the devices."""
        return self.engine.place(self.rows, self.summary, self.counts, self.exact)

    def lane(self, table: Placed, cell: Cell, partition: NDArray[Any], **changes: Any) -> Lane:
        """Return a lane that fits a cell. `changes` replace options of the core."""
        if self.init == "auto":
            d = min(self.config.latent_dim or cell.n_clusters - 1, self.summary.max_dim)
            changes["covariance_prior"] = d + 2
        config = replace(self.config, model=cell.model, sparsity=cell.sparsity, **changes)
        return Lane(table, config, cell.n_clusters, partition)
