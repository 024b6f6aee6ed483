"""The table as it goes to the search."""

from dataclasses import dataclass

from bfemjax.engine.sampling import Rows
from bfemjax.preparing.gaps import Gaps
from bfemjax.preparing.wild import Wild


@dataclass(frozen=True)
class Table:
    """All of the user's rows, and those to fit: without gaps, and with no weight on wild ones.

    `gapped` are the rows to fit as they were before filling, if they had gaps.
    """

    everything: Rows
    fitted: Rows
    wild: Wild
    gaps: Gaps | None = None
    gapped: Rows | None = None
