"""Every number of the search that was tuned on data, with its reason.

The other constants in `search/` bound time, memory or rounding error.
"""

from dataclasses import dataclass

from bfemjax.numerics.discriminant import LEADING_AXES


@dataclass(frozen=True)
class Tuning:
    """The tuned numbers, in the order of the stages. docs/search.md explains the terms."""

    # The subsample.
    axes: int = LEADING_AXES
    """The leading axes in which chains run and components are fitted."""
    coarse_step: float = 0.1
    """A column whose steps pass this share of its deviation is a lattice, and is jittered."""
    replicate_jump: float = 10.0
    """Rows are replicates if every other row is this many times further away."""

    # The graphs and their trees.
    neighbours: int = 10
    """The links of each row. More would reach out of a group of twenty."""
    few_axes: float = 4.0
    """Rows that spread over fewer axes keep their lengths, as one ring inside another needs."""
    softness: float = 0.3
    """The share of the mean squared length under which a row's direction counts for little."""
    rows_per_resolution: int = 120
    """Leiden's resolution rises by one for this many rows, for components of a few dozen."""
    slices: float = 3.0
    """Groups with less separation are slices of one cloud. A Gaussian's halves have 2.6."""
    slice_links: float = 0.1
    """The share of a slice's links that lead to the next slice."""
    larger: float = 0.75
    """The larger of two groups counts with this power, since only its border can have links."""
    pull: float = 0.4
    """Each deviation of overlap adds this to the log weight of two components' links."""
    clear_border: float = 6.5
    """Borders past this leave no doubt. Those between the slices of a curve have 4 to 6."""

    # The candidates.
    trees: int = 3
    """One tree follows its seed. Three outvote that."""
    iterations: int = 20
    """A chain has made most of its progress by then, and has seldom begun to drift."""
    rows_per_axis: int = 12
    """With fewer rows for each axis, noise looks like structure."""

    # The score, which is the logarithm of a candidate's weight in the vote.
    cohesion: float = 12.0
    """The weight of keeping neighbours together."""
    log_ratio_per_axis: float = 4.0
    """The weight of the log-likelihood ratio for each axis, which prefers few clusters."""
    log_ratio: float = 2.0
    """The weight of the logarithm of the whole ratio, which prefers many."""
    agreement: float = 4.0
    """The weight of being found again by the other candidates of the same K."""
    trusted_rows: int = 3000
    """With fewer rows the KL term counts for less, since the graph's axes were fitted to them."""

    # The evident answers, and the vote.
    leak: float = 0.01
    """Connected groups lose under this share of the links that chance would."""
    apart: float = 4.5
    """Gaussian clusters this many deviations apart overlap by about one row in a hundred."""
    tails: float = 1.3
    """The most variance of rows' squared distances from their cluster, over a Gaussian's."""
    same_answer: float = 0.9
    """A partition whose ARI with an answer passes this is no alternative to it."""
    worth_showing: float = 0.01
    """An alternative must raise the candidates' mean agreement with some answer by this."""

    # The fit.
    component_shrinkage: float = 0.5
    """Half of the F-step's scatter is isotropic, or fine components would draw it to minor axes."""
    held: float = 0.99
    """A model holds a partition if their ARI passes this, or if its own scores no lower."""
    same_merit: float = 0.12
    """Partitions that score this close differ by a few rows, and ICL picks their submodel."""


TUNING = Tuning()
