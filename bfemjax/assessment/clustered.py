"""A table with its clusters: what the assessment and the report both start from."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bfemjax.assessment import joint
from bfemjax.assessment.placing import LeftOut, same_rows
from bfemjax.basics.blocks import Floats, leading_axes, some_of_each
from bfemjax.basics.levels import Levels, some
from bfemjax.model.prediction import levels_of, prepared, standardize
from bfemjax.model.results import Fit
from bfemjax.preparing.inputs import as_weights
from bfemjax.preparing.kinds import aligned
from bfemjax.preparing.views import some_rows

_AXES, _AXIS_ROWS = 160, 4096
_LARGE = 1400


@dataclass(frozen=True, eq=False)
class Clustered:
    """A prepared table with its fit and its rows' clusters. Wild rows have no weight."""

    fit: Fit
    values: Any
    labels: NDArray[np.int64]
    weights: Floats
    seed: int
    levels: Levels | None = None

    @classmethod
    def of(
        cls, fit: Fit, Y: Any, covariates: Any = None, sample_weight: Any = None, seed: int = 0
    ) -> "Clustered":
        """Prepare a user's table, and label its rows unless they are the fit's own."""
        values, levels = prepared(fit, Y, covariates), levels_of(fit, Y)
        labels, wild = same_rows(fit, values, levels)
        weights = as_weights(aligned(sample_weight, Y), len(labels)) * ~wild
        return cls(fit, values, labels, weights, seed, levels)

    @property
    def was_fitted(self) -> bool:
        """Whether these are the fit's own rows, in its order. Only those share its labels."""
        return self.labels is self.fit.labels

    @cached_property
    def pictured(self) -> "Clustered":
        """The table as pictures and markers see it, with any categories as further numbers."""
        if self.levels is None:
            return self
        values = joint.joint_values(self.fit, self.values, self.levels)
        fit = joint.likeness(self.fit, values, self.usable_labels)
        return Clustered(fit, values, self.labels, self.weights, self.seed)

    def child(self, k: int) -> "Clustered":
        """Return the rows of a cluster that was split, with their sub-clusters."""
        fit, rows = self.fit.children[k], np.flatnonzero(self.labels == k)
        values, weights = some_rows(self.values, rows), self.weights[rows] * ~fit.outliers
        return Clustered(fit, values, fit.labels, weights, self.seed, some(self.levels, rows))

    @property
    def usable_labels(self) -> NDArray[np.int64]:
        """The clusters, with −1 for a row that has no weight."""
        return np.where(self.weights > 0, self.labels, -1)

    @property
    def is_large(self) -> bool:
        """Whether the table has the rows for a few large refits, in place of many small ones."""
        return bool(np.count_nonzero(self.weights) >= _LARGE)

    def filled(self, block: NDArray[Any]) -> Floats:
        """Return standardised rows, filled without a look at the clusters."""
        return standardize(self.fit, block if self.fit.gaps is None else self.fit.gaps.fill(block))

    @cached_property
    def axes(self) -> Floats | None:
        """For a wide table, its leading axes if it is large too."""
        from bfemjax.engine.threads import serial_blas

        if not self.is_large or len(self.fit.center) <= 2 * _AXES:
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
