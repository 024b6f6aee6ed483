"""What the stages of the search hand to each other."""

from typing import NamedTuple

from bfemjax.basics.blocks import Floats
from bfemjax.basics.partitions import Labels
from bfemjax.engine.lanes import Outcome
from bfemjax.graph.tree import Tree
from bfemjax.search.problem import Cell


class Candidate(NamedTuple):
    """A partition of the sample: where a chain led from the named start, or a cut of a tree."""

    name: str
    n_clusters: int
    labels: Labels
    outcome: Outcome | None = None
    tree: Tree | None = None


class Verdict(NamedTuple):
    """The result of the vote. Candidates are given by their positions.

    Attributes:
        reason: What decided: "vote", or the evident "pieces", "gaussian" clusters or "none".
        answers: The winner, and then its alternatives.
        ranks: How each candidate does in a vote among those of its own K.
        supports: Each candidate's weighted mean ARI with all the candidates.
        gains: Each candidate's log-likelihood a row, over one Gaussian's.
    """

    reason: str
    answers: list[int]
    ranks: Floats
    supports: Floats
    gains: Floats


class Fitted(NamedTuple):
    """A cell with its model.

    Attributes:
        outcome: The model. For clusters that are made of parts, it is that of the parts.
        starts: The name and the outcome of each start for its K.
        chosen: Which of those it comes from.
        support: The support of the candidate that it comes from, if there was a vote.
        gain: That candidate's gain.
        sampled: Whether it was fitted on a sample that stands for the table.
        stopped: Why its chain was ended early, if it was: "drift" or "time".
        part_clusters: If its clusters are made of parts, each part's cluster.
    """

    cell: Cell
    outcome: Outcome
    starts: list[tuple[str, Outcome]]
    chosen: int
    support: float | None = None
    gain: float = 0.0
    sampled: bool = False
    stopped: str = ""
    part_clusters: Labels | None = None


class Choice(NamedTuple):
    """What a search found.

    Attributes:
        table: Every cell as it was compared.
        criterion: The column of the selection's table that decided.
        by_k: The best model for each K.
        answers: The best of all, and then its alternatives.
        reason: As in `Verdict`, or empty if there was no vote.
        n_distinct: How many groups stand apart, or 0 if they were not counted.
        n_replicated: The number of observations, if most rows were replicates of others, or 0.
    """

    table: list[Fitted]
    criterion: str
    by_k: dict[int, Fitted]
    answers: list[Fitted]
    reason: str = ""
    n_distinct: int = 0
    n_replicated: int = 0
