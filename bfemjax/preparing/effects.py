"""The covariates' effects, as a fit keeps them and takes them out of any rows."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from bfemjax.basics.blocks import Floats, softmax, squared_distances
from bfemjax.basics.messages import listing, warn
from bfemjax.preparing.design import Covariate, Design
from bfemjax.preparing.kinds import as_levels
from bfemjax.preparing.views import Changed, settled

# A new batch's offset comes from up to this many entries of its rows.
_ENTRIES = 2**22
_ITERATIONS = 10
# Nats a row by which a distant offset must beat a near one. A batch of one type fits any cluster.
_MARGIN = 0.2


class Effects(NamedTuple):
    """y = `slopes`ᵀ (a row of the design) + one of the `centers` + noise.

    Attributes:
        covariates: What the design's columns stand for.
        proportions: The share of the rows at each centre.
        axes: A map to a few coordinates in which the noise is white.
    """

    covariates: tuple[Covariate, ...]
    slopes: Floats
    centers: Floats
    proportions: Floats
    axes: Floats

    def on(self, values: Any, columns: Sequence[NDArray[Any]]) -> "Shifts":
        """Return the effects on rows with these cells. A new level gets an offset from its rows."""
        effects = self
        for index, (covariate, cells) in enumerate(zip(self.covariates, columns, strict=True)):
            if not covariate.levels:
                continue
            levels = as_levels(cells)
            if new := np.setdiff1d(levels, covariate.levels).tolist():
                warn(
                    f"Covariate {covariate.name!r} has new values, which the fit did not see: "
                    f"{listing(list(map(repr, new)))}. Each one's offset was estimated from its "
                    "own rows, which is reliable only if they are many and of several clusters."
                )
            for level in new:
                rows = np.flatnonzero(levels == level)
                rows = rows[:: len(rows) * values.shape[1] // _ENTRIES + 1]
                rest = values[rows] - Design(effects.covariates, columns)[rows] @ effects.slopes
                effects = effects._with_level(index, level, self._offset(rest))
        return Shifts(Design(effects.covariates, columns), effects.slopes)

    def _with_level(self, index: int, level: str, offset: Floats) -> "Effects":
        covariates, old = list(self.covariates), self.covariates[index]
        covariates[index] = old._replace(levels=(*old.levels, level), center=(*old.center, 0.0))
        end = sum(len(covariate.center) for covariate in self.covariates[: index + 1])
        average = np.array(old.center) @ self.slopes[end - len(old.center) : end]
        slopes = np.insert(self.slopes, end, average + offset, axis=0)
        return self._replace(covariates=tuple(covariates), slopes=slopes)

    def _offset(self, rows: Floats) -> Floats:
        """Return the shift that best lays some rows on the centres, in any proportions."""
        middle, seen = self.proportions @ self.centers, ~np.isnan(rows)
        means = np.nansum(rows - middle, 0) / np.maximum(seen.sum(0), 1)
        z = np.where(seen, rows - middle, means) @ self.axes
        centers = (self.centers - middle) @ self.axes
        (near, tau), (far, other) = (_align(z, centers, start) for start in (0 * z[0], z.mean(0)))
        residuals = rows - (other if far > near + _MARGIN else tau) @ self.centers
        # As if one more row had no offset, so that a lone row is not laid exactly on a centre.
        return np.asarray(np.nansum(residuals, 0) / (seen.sum(0) + 1))


class Shifts(NamedTuple):
    """The effects on one table's rows."""

    design: Design
    slopes: Floats

    def of_rows(self, rows: Any) -> Floats:
        """Return what the covariates add to some rows."""
        return self.design[rows] @ self.slopes

    def remove(self, values: Any) -> Any:
        """Return the table without them."""

        def from_rows(block: NDArray[Any], rows: Any) -> Floats:
            return np.asarray(block - self.of_rows(rows))

        def from_columns(block: NDArray[Any], part: slice) -> Floats:
            return np.asarray(block - self.design[:] @ self.slopes[:, part])

        return settled(Changed(values, from_rows, values.shape, from_columns))


def _align(z: Floats, centers: Floats, shift: Floats) -> tuple[float, Floats]:
    """Run EM on a shift and the proportions. Return the log-likelihood a row, and τ."""
    proportions = np.full(len(centers), 1 / len(centers))
    for _ in range(_ITERATIONS):
        log_joint = np.log(proportions + 1e-12) - squared_distances(z - shift, centers) / 2
        tau = softmax(log_joint)
        shift, proportions = (z - tau @ centers).mean(0), tau.mean(0)
    return float(np.logaddexp.reduce(log_joint, 1).mean()), tau
