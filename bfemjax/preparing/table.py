"""The table as it goes to the search."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from bfemjax.engine.sampling import Rows
from bfemjax.preparing.covariates import Adjustment
from bfemjax.preparing.gaps import Gaps
from bfemjax.preparing.steps import Steps
from bfemjax.preparing.wild import Wild


@dataclass(frozen=True)
class Table:
    """All of the user's rows, and those to fit: without gaps, and with no weight on wild ones.

    `gapped` are the rows to fit as they were before filling, if they had gaps. All have been
    through the `steps`, which the `notes` and the `adjustment` describe.
    """

    everything: Rows
    fitted: Rows
    wild: Wild
    steps: Steps
    notes: tuple[str, ...]
    adjustment: Adjustment | None
    bad_cells: NDArray[np.int64]
    gaps: Gaps | None = None
    gapped: Rows | None = None
