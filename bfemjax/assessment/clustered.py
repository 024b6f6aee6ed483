"""A table with its clusters: what the assessment and the report both start from."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bfemjax.assessment.placing import LeftOut
from bfemjax.basics.blocks import Floats
from bfemjax.model.results import Fit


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

    @cached_property
    def sample(self) -> LeftOut:
        """Some rows, ready to be left out."""
        # Imported here, so that `bfemjax predict` starts without JAX.
        from bfemjax.engine.threads import serial_blas

        with serial_blas.lifted():
            return LeftOut(self.fit, self.values, self.usable_labels, self.seed)
