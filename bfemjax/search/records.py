"""What the stages of the search hand to each other."""

from typing import NamedTuple

from bfemjax.basics.partitions import Labels
from bfemjax.engine.lanes import Outcome
from bfemjax.search.problem import Cell


class Standing(NamedTuple):
    """How one partition compares with others of the same table, whatever their K.

    Attributes:
        sound: Whether no cluster has collapsed.
        score: Mostly cohesion in the neighbour graphs. docs/search.md has its parts.
        gain: Left-out nats a row over one Gaussian, less a penalty.
        pooled_gain: The same with one shared covariance, and no penalty.
        error: The sampling error of a gain.
        plain: Whether the clusters are Gaussian and well apart, so that gains can be believed.
        cohesion: The graphs' part of the score.
    """

    sound: bool
    score: float = 0.0
    gain: float = 0.0
    pooled_gain: float = 0.0
    error: float = 0.0
    plain: bool = False
    cohesion: float = 0.0

    @property
    def clustered(self) -> bool:
        """Whether the gain exceeds its sampling error, so that there are clusters."""
        return self.gain > self.error


# The standing of a chain that nothing compares by its standing.
UNJUDGED = Standing(sound=True)


class Chain(NamedTuple):
    """A start's name, where it led, and the standing of that partition."""

    name: str
    outcome: Outcome
    standing: Standing = UNJUDGED


class Candidate(NamedTuple):
    """A cell, with a chain for each start. The `chosen` one stands for it.

    Attributes:
        sampled: Whether that chain ran on a sample that stands for the table.
        held: Whether it was stopped early, because it drifted when it ran longer.
        cut_short: Whether it was stopped early, because the table is very large.
        part_clusters: If its clusters are made of parts, each part's cluster.
    """

    cell: Cell
    chains: list[Chain]
    chosen: int
    sampled: bool = False
    held: bool = False
    cut_short: bool = False
    part_clusters: Labels | None = None

    @property
    def chain(self) -> Chain:
        """The chosen chain."""
        return self.chains[self.chosen]

    @property
    def outcome(self) -> Outcome:
        """Where the chosen chain led."""
        return self.chain.outcome

    @property
    def standing(self) -> Standing:
        """The standing of the chosen chain."""
        return self.chain.standing

    def continued(self, outcome: Outcome, standing: Standing) -> "Candidate":
        """Return the candidate with its chosen chain replaced by one that went on from it."""
        chains = list(self.chains)
        chains[self.chosen] = self.chain._replace(outcome=outcome, standing=standing)
        return self._replace(chains=chains)


class Choice(NamedTuple):
    """The candidates as they were compared, and which of them won.

    Attributes:
        criterion: The column of the selection's table that decided.
        by_k: The position of the best candidate for each K.
        best: The best of all, as it was finished on all the rows.
        n_distinct: How many groups stand apart, or 0 if they were not counted.
        parts: The fit with many parts, if the candidates are cuts of its tree.
    """

    candidates: list[Candidate]
    criterion: str
    by_k: dict[int, int]
    best: Candidate
    n_distinct: int = 0
    parts: Candidate | None = None
