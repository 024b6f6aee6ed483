"""What a search is given, and the records that its stages pass to each other."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from bfemjax.core import Config
from bfemjax.core.config import flags_of
from bfemjax.core.loop import exceeds_fisher
from bfemjax.numerics.arrays import Floats
from bfemjax.numerics.noise import NoiseShape
from bfemjax.numerics.partitions import Labels
from bfemjax.preprocessing.containers import Changed, settled
from bfemjax.runtime.chains import Chain, Outcome
from bfemjax.runtime.placement import DeviceTable
from bfemjax.runtime.session import Runtime
from bfemjax.runtime.tables import Rotation, Rows, Summary
from bfemjax.search.tree import Tree

# Where the range of K ends, unless the user or the table asks for more.
USUAL_CLUSTERS = 15
# The arithmetic that a chain on all the rows may take: a few seconds of one core.
_FINISH_FLOPS = 1e11
# The partition of a chain that only stands for its program.
NO_START = np.zeros(0, np.int16)


def needs_columns(config: Config) -> bool:
    """Tell whether a fit looks at the columns or the axes' signs, which a rotation changes."""
    return callable(config.f_step) or config.f_step == "sparse" or config.prior_mean is not None


class ModelSpec(NamedTuple):
    """One K, submodel and sparsity, and one d if there are several to choose from."""

    n_clusters: int
    model: str = Config.model
    sparsity: float = 0.0
    latent_dim: int | None = None


@dataclass(frozen=True, kw_only=True)
class Problem:
    """Validated rows, and what to try on them. `init` is "given" for the user's partition.

    `open_range` lets the search change `counts`, the values of K. `steps` are the steps in which
    coarse columns were recorded. With a `rotation`, the rows and their summary are in its axes.
    `latent_dims` are the values of d to choose from, of which `config` has the largest. `held_out`
    has each specification's cross-validated log-likelihood, if that is the criterion.
    """

    runtime: Runtime
    rows: Rows
    summary: Summary
    counts: tuple[int, ...]
    seed: int
    config: Config = field(default_factory=Config)
    models: tuple[str, ...] = (Config.model,)
    sparsities: tuple[float, ...] = (0.0,)
    latent_dims: tuple[int, ...] = ()
    init: str = "auto"
    n_init: int | None = None
    criterion: str = "auto"
    open_range: bool = False
    steps: Floats | None = None
    rotation: Rotation | None = None
    held_out: Mapping[ModelSpec, float] = field(default_factory=dict)

    @property
    def specs(self) -> list[ModelSpec]:
        """Every model specification to fit, by rising K."""
        return [spec for k in self.counts for spec in self.specs_of(k, self.models)]

    def specs_of(self, k: int, models: tuple[str, ...]) -> list[ModelSpec]:
        """Return the specifications for one K. Values of d that it caps alike count once."""
        dims: Any = dict.fromkeys(self.latent_dim(k, d) for d in self.latent_dims) or [None]
        return [ModelSpec(k, *rest) for rest in product(models, self.sparsities, dims)]

    @property
    def scored(self) -> bool:
        """Whether candidates are compared by the vote."""
        return self.criterion in ("auto", "distinct") and len(self.specs) > 1

    @property
    def judged(self) -> bool:
        """Whether candidates are scored, which "distinct" needs even if there is only one."""
        return self.scored or self.criterion == "distinct"

    @property
    def deciding_column(self) -> str:
        """The column of the selection's table that is said to decide, unless a criterion does."""
        if self.criterion == "distinct":
            return "distinct"
        return "score" if self.scored else "icl"

    @property
    def strict(self) -> bool:
        """Whether chains must run to their end: for `tol=0`, or to be compared by a criterion."""
        return self.config.tol == 0 or not (self.judged or len(self.specs) == 1)

    @property
    def may_find_none(self) -> bool:
        """Whether K = 1 can be the answer although it is not in the range."""
        return self.open_range and self.rows.known is None

    @property
    def exact(self) -> bool:
        """Whether the table's columns must stay as they are."""
        return needs_columns(self.config)

    def latent_dim(self, k: int, wanted: int | None = None) -> int:
        """Return d for a K. By default, the one that is wanted is that of `config`."""
        wanted = wanted or self.config.latent_dim or k - 1
        return min(
            wanted if exceeds_fisher(self.config) else min(wanted, k - 1), self.summary.max_dim
        )

    @property
    def is_literal(self) -> bool:
        """Whether the search only supplies the start of a chain, which then runs to its end.

        That is so if the call names an algorithm of its own, or if chains are `strict`.
        """
        config = self.config
        numbers = config.latent_dim, config.shrinkage, config.prior_mean, config.prior_variance
        is_usual = config.f_step == "svd" and config.bayesian and Config.model in self.models
        return self.strict or not is_usual or any(number is not None for number in numbers)

    @property
    def allows_components(self) -> bool:
        """Whether a cluster may be a sum of components."""
        return not self.is_literal and self.config.max_iter > 0 and self.rows.levels is None

    def affordable(self, k: int) -> int:
        """Return how many iterations on all the rows the budget of arithmetic allows, or 1."""
        n_rows, n_columns = self.joint.rows.values.shape
        flops = (
            float(self.runtime.total(n_rows)) * k * (4 * n_columns + 3 * self.latent_dim(k) ** 2)
        )
        return max(int(_FINISH_FLOPS // flops), 1)

    @cached_property
    def joint(self) -> "Problem":
        """The problem as starts and graphs see it, with any categories as further numbers."""
        if (levels := self.rows.levels) is None:
            return self
        summary = self.summary
        shares = levels.shares(self.rows.weights)
        unit = np.sqrt(summary.mean_variance)

        def jointly(block: NDArray[Any], rows: Any) -> Floats:
            numbers = summary.standardize(block) / unit
            return np.hstack([numbers, levels.take(rows).as_numbers(shares)])

        shape = len(self.rows.weights), len(summary.center) + len(shares)
        values = settled(Changed(self.rows.values, jointly, shape))
        rows = replace(self.rows, values=values, names=None, levels=None)
        return replace(self, rows=rows, summary=self.runtime.summarize(rows, False), rotation=None)

    @cached_property
    def noise_shape(self) -> NoiseShape | None:
        """The shape of correlated noise, in the table's own columns."""
        shape = self.summary.noise
        if shape is None or self.rotation is None:
            return shape
        return shape._replace(axes=self.rotation.back(shape.axes))

    @cached_property
    def table(self) -> DeviceTable:
        """All the rows, on the devices."""
        own_noise = any(flags_of(model).own_noise for model in self.models)
        table = self.runtime.place(self.rows, self.summary, self.counts, self.exact, own_noise)
        return self.in_one_size(table) if self.init == "auto" and not table.sizes else table

    def in_one_size(self, table: DeviceTable) -> DeviceTable:
        """Pad every usual K to one size, since short chains run sooner than a program compiles."""
        usual = [k for k in self.counts if k <= USUAL_CLUSTERS]
        sizes = {k: table.size(usual[-1] if k in usual else k) for k in self.counts}
        return replace(table, sizes={1: min(sizes.values())} | sizes)

    def chain(
        self, table: DeviceTable, spec: ModelSpec, partition: NDArray[Any], **changes: Any
    ) -> Chain:
        """Return a chain that fits a specification. `changes` replace options of the core."""
        if self.init == "auto":
            changes["covariance_prior"] = self.latent_dim(spec.n_clusters, spec.latent_dim) + 2
        if spec.latent_dim:
            changes["latent_dim"] = spec.latent_dim
        if not self.summary.n_features:
            # With no numbers, every axis would be padding.
            changes["latent_dim"] = 1
        config = replace(self.config, model=spec.model, sparsity=spec.sparsity, **changes)
        return Chain(table, config, spec.n_clusters, partition)


class Candidate(NamedTuple):
    """A partition of the sample: where a chain led from the named start, or a cut of a tree."""

    name: str
    n_clusters: int
    labels: Labels
    outcome: Outcome | None = None
    tree: Tree | None = None


class VoteResult(NamedTuple):
    """The result of the vote. Candidates are given by their positions.

    Attributes:
        reason: What decided: "vote", or the evident "connected" or "gaussian" clusters, or "none".
        decided: The K of the candidate that it took.
        answers: The answer, and then its alternatives. "distinct" may have another K.
        n_distinct: How many groups stand apart.
        ranks: How each candidate does among those of its own K.
        scores: The logarithm of each candidate's weight in the vote.
        log_ratios: Each candidate's log-likelihood a row, over one Gaussian's.
    """

    reason: str
    decided: int
    answers: list[int]
    n_distinct: int
    ranks: Floats
    scores: Floats
    log_ratios: Floats


NO_VOTE = VoteResult("", 0, [], 0, *np.zeros((3, 0)))


class FittedModel(NamedTuple):
    """A model specification with its estimates.

    Attributes:
        outcome: The model. For clusters that are made of components, it is that of the components.
        starts: The name and the outcome of each start for its K.
        chosen: Which of those it comes from.
        support: The support of its own labels, if there was a vote and K is above 1.
        log_ratio: The log-likelihood ratio of the candidate that it comes from.
        sampled: Whether it was fitted on a sample that stands for the table.
        stopped: Why its chain was ended early, if it was: "drift" or "time".
        part_clusters: If its clusters are made of components, each component's cluster.
    """

    spec: ModelSpec
    outcome: Outcome
    starts: list[tuple[str, Outcome]]
    chosen: int
    support: float | None = None
    log_ratio: float = 0.0
    sampled: bool = False
    stopped: str = ""
    part_clusters: Labels | None = None


class SearchResult(NamedTuple):
    """What a search found.

    Attributes:
        table: Every model specification as it was compared.
        criterion: The column of the selection's table that decided.
        by_k: The best model for each K.
        answers: The best of all, and then its alternatives.
        verdict: The result of the vote, if there was one.
        n_replicated: The number of observations, if most rows were replicates of others, or 0.
    """

    table: list[FittedModel]
    criterion: str
    by_k: dict[int, FittedModel]
    answers: list[FittedModel]
    verdict: VoteResult = NO_VOTE
    n_replicated: int = 0
