"""What the stages of the search hand to each other."""

from typing import NamedTuple

from bfemjax.engine.lanes import Outcome
from bfemjax.search.problem import Cell


class Standing(NamedTuple):
    """How one partition compares with others of the same table, whatever their K.

    Attributes:
        sound: Whether no cluster has collapsed.
        score: Cohesion in the neighbour graphs, gain for each axis, and agreement with rivals.
        gain: Left-out nats a row over one Gaussian, less a penalty.
        pooled_gain: The same with one shared covariance, and no penalty.
        error: The sampling error of a gain.
        plain: Whether the clusters are Gaussian and well apart, so that gains can be believed.
    """

    sound: bool
    score: float = 0.0
    gain: float = 0.0
    pooled_gain: float = 0.0
    error: float = 0.0
    plain: bool = False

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
    """A cell, with a chain for each start. The `chosen` one stands for it."""

    cell: Cell
    chains: list[Chain]
    chosen: int

    @property
    def outcome(self) -> Outcome:
        """Where the chosen chain led."""
        return self.chains[self.chosen].outcome

    @property
    def standing(self) -> Standing:
        """The standing of the chosen chain."""
        return self.chains[self.chosen].standing

    def continued(self, outcome: Outcome, standing: Standing) -> "Candidate":
        """Return the candidate with its chosen chain replaced by one that went on from it."""
        chains = list(self.chains)
        chains[self.chosen] = Chain(chains[self.chosen].name, outcome, standing)
        return self._replace(chains=chains)


class Choice(NamedTuple):
    """The candidates as they were compared, and which of them won.

    Attributes:
        criterion: The column of the selection's table that decided.
        by_k: The position of the best candidate for each K.
        best: The best of all, as it was finished on all the rows.
        sampled: Whether the comparison was on a sample of the rows.
    """

    candidates: list[Candidate]
    criterion: str
    by_k: dict[int, int]
    best: Candidate
    sampled: bool = False
