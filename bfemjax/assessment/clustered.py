"""A table with its clusters: what the assessment and the report both start from."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bfemjax.assessment.placing import LeftOut
from bfemjax.basics.blocks import Floats, leading_axes, some_of_each
from bfemjax.model.prediction import standardize
from bfemjax.model.results import Fit

_AXES, _AXIS_ROWS = 160, 4096


@dataclass(frozen=True, eq=False)
class Clustered:
    """A prepared table with its fit and its rows' clusters. Wild rows have no weight."""

    fit: Fit
    values: Any
    labels: NDArray[np.int64]
    weights: Floats
    seed: int

    @property
    def usable_labels(self) -> NDArray[np.int64]:
        """The clusters, with −1 for a row that has no weight."""
        return np.where(self.weights > 0, self.labels, -1)

    @property
    def by_tree(self) -> bool:
        """Whether the clusters are a cut of a large table's tree."""
        from bfemjax.search.plan import LARGE

        return bool(self.fit.starts.name[0] == "tree" and np.count_nonzero(self.weights) >= LARGE)

    def filled(self, block: NDArray[Any]) -> Floats:
        """Return standardised rows, filled without a look at the clusters."""
        return standardize(self.fit, block if self.fit.gaps is None else self.fit.gaps.fill(block))

    @cached_property
    def axes(self) -> Floats | None:
        """For a wide table, its leading axes if the search saw no others."""
        from bfemjax.engine.threads import serial_blas

        if not self.by_tree or len(self.fit.center) <= 2 * _AXES:
            return None
        rows = self.filled(self.values[some_of_each(self.usable_labels, _AXIS_ROWS, self.seed)])
        with serial_blas.lifted():
            return leading_axes(rows, _AXES)

    @cached_property
    def sample(self) -> LeftOut:
        """Some rows, ready to be left out."""
        # Imported here, so that `bfemjax predict` starts without JAX.
        from bfemjax.engine.threads import serial_blas

        axes = self.axes
        with serial_blas.lifted():
            return LeftOut(self.fit, self.values, self.usable_labels, self.seed, axes)
