"""What a search is given."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from bfemjax.basics.blocks import Floats
from bfemjax.core import Config
from bfemjax.core.loop import exceeds_fisher
from bfemjax.engine.lanes import Lane
from bfemjax.engine.placement import Placed
from bfemjax.engine.sampling import Rows
from bfemjax.engine.schedule import Engine
from bfemjax.engine.summary import Summary
from bfemjax.engine.turning import Turn
from bfemjax.preparing.views import Changed, settled

# Where the range of K ends, unless the user or the table asks for more.
USUAL_CLUSTERS = 15
# The arithmetic that a chain on all the rows may take: a few seconds of one core.
_FINISH_FLOPS = 1e11
# The partition of a lane that only stands for its program.
NO_START = np.zeros(0, np.int16)


def needs_columns(config: Config) -> bool:
    """Tell whether a fit looks at the columns or the axes' signs, which a rotation changes."""
    return callable(config.f_step) or config.f_step == "sparse" or config.prior_mean is not None


class Cell(NamedTuple):
    """One K, submodel and sparsity."""

    n_clusters: int
    model: str = Config.model
    sparsity: float = 0.0


@dataclass(frozen=True, kw_only=True)
class Problem:
    """Checked rows, and what to try on them. `init` is "given" for the user's partition.

    `open_range` lets the search change `counts`, and `steps` are the columns' coarse steps.
    With a `turn`, the rows and their summary are in its axes, not in the table's own columns.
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
    steps: Floats | None = None
    turn: Turn | None = None

    @property
    def cells(self) -> list[Cell]:
        """Everything to fit, by rising K."""
        return [Cell(*cell) for cell in product(self.counts, self.models, self.sparsities)]

    @property
    def scored(self) -> bool:
        """Whether candidates are compared by the vote."""
        return self.criterion in ("auto", "distinct") and len(self.cells) > 1

    @property
    def judged(self) -> bool:
        """Whether candidates are scored. A lone one needs that to count as distinct."""
        return self.scored or self.criterion == "distinct"

    @property
    def strict(self) -> bool:
        """Whether chains must run to their end: for `tol=0`, or to be compared by a criterion."""
        return self.config.tol == 0 or not (self.judged or len(self.cells) == 1)

    @property
    def may_find_none(self) -> bool:
        """Whether K = 1 can be the answer although it is not in the range."""
        return self.open_range and self.rows.known is None

    @property
    def exact(self) -> bool:
        """Whether the table's columns must stay as they are."""
        return needs_columns(self.config)

    def latent_dim(self, k: int) -> int:
        """Return d for a K."""
        wanted = self.config.latent_dim or k - 1
        return min(
            wanted if exceeds_fisher(self.config) else min(wanted, k - 1), self.summary.max_dim
        )

    @property
    def allows_parts(self) -> bool:
        """Whether the call leaves the algorithm to us, and compares no Gaussians by likelihood."""
        config = self.config
        usual = config.f_step == "svd" and config.bayesian and config.max_iter > 0
        free = config.prior_mean is None and config.prior_variance is None
        return usual and free and not self.strict and self.rows.levels is None

    def affordable(self, k: int) -> int:
        """Return how many iterations on all the rows there is time for, or else one."""
        n_rows, n_columns = self.joint.rows.values.shape
        flops = float(self.engine.total(n_rows)) * k * (4 * n_columns + 3 * self.latent_dim(k) ** 2)
        return max(int(_FINISH_FLOPS // flops), 1)

    @cached_property
    def joint(self) -> "Problem":
        """The problem as starts and graphs see it, with any categories as further numbers."""
        if (levels := self.rows.levels) is None:
            return self
        summary = self.summary
        shares = levels.shares(self.rows.weights)
        unit = np.sqrt(summary.variances.sum() / max(summary.n_features, 1)) or 1

        def jointly(block: NDArray[Any], rows: Any) -> Floats:
            numbers = summary.standardize(block) / unit
            return np.hstack([numbers, levels.take(rows).as_numbers(shares)])

        shape = len(self.rows.weights), len(summary.center) + len(shares)
        values = settled(Changed(self.rows.values, jointly, shape))
        rows = replace(self.rows, values=values, names=None, levels=None)
        return replace(self, rows=rows, summary=self.engine.summarize(rows, False), turn=None)

    @cached_property
    def table(self) -> Placed:
        """All the rows, on the devices."""
        table = self.engine.place(self.rows, self.summary, self.counts, self.exact)
        return self.in_one_size(table) if self.init == "auto" and not table.sizes else table

    def in_one_size(self, table: Placed) -> Placed:
        """Pad every usual K to one size, since short chains run sooner than a program compiles."""
        usual = [k for k in self.counts if k <= USUAL_CLUSTERS]
        sizes = {k: table.size(usual[-1] if k in usual else k) for k in self.counts}
        return replace(table, sizes={1: min(sizes.values())} | sizes)

    def lane(self, table: Placed, cell: Cell, partition: NDArray[Any], **changes: Any) -> Lane:
        """Return a lane that fits a cell. `changes` replace options of the core."""
        if self.init == "auto":
            changes["covariance_prior"] = self.latent_dim(cell.n_clusters) + 2
        if not self.summary.n_features:
            # With no numbers, every axis would be padding.
            changes["latent_dim"] = 1
        config = replace(self.config, model=cell.model, sparsity=cell.sparsity, **changes)
        return Lane(table, config, cell.n_clusters, partition)
