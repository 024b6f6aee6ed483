"""The shape of correlated noise in NumPy. It follows `core.data.correlated_noise`."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bfemjax._compat import pickled_as
from bfemjax.numerics.arrays import Floats


@pickled_as("_NoiseShape")
class NoiseShape(NamedTuple):
    """S = (1 − `shrinkage`) S_T + `ridge` I, where S_T has these principal axes and variances."""

    axes: Floats
    variances: Floats
    shrinkage: float
    ridge: float

    @property
    def spectrum(self) -> Floats:
        """The eigenvalues of S along the axes. In every other direction they are the ridge."""
        return (1 - self.shrinkage) * self.variances + self.ridge

    @property
    def mean_norm(self) -> float:
        """The mean of yᵀS⁻¹y over the rows that gave S_T."""
        return float((self.variances / self.spectrum).sum())

    def log_det(self, n_features: int) -> float:
        """Return log det S, over the columns that vary."""
        return float(np.log(self.spectrum / self.ridge).sum() + n_features * np.log(self.ridge))

    def times(self, x: Floats) -> Floats:
        """Return S x."""
        scores = (1 - self.shrinkage) * self.variances[:, None] * (self.axes.T @ x)
        return np.asarray(self.axes @ scores + self.ridge * x)

    def norms(self, rows: Floats) -> Floats:
        """Return yᵀS⁻¹y for each row."""
        scores = rows @ self.axes
        norms = np.square(scores) @ (1 / self.spectrum)
        if len(self.variances) < len(self.axes):
            # A difference of squared lengths would lose all its digits under a tiny ridge.
            norms += np.square(rows - scores @ self.axes.T).sum(1) / self.ridge
        return np.asarray(norms)

    def conditional(
        self, row: Floats, missing: NDArray[np.bool_], subspace: Floats
    ) -> tuple[Floats, Floats, float]:
        """Condition N(0, S) on the values of a row, which has zeros where it has none.

        Return the expected row, the covariance of its coordinates in a subspace, and the
        log-determinant of the covariance of its missing values.
        """
        loadings = subspace[missing]
        if not len(self.variances):
            return row, self.ridge * loadings.T @ loadings, missing.sum() * np.log(self.ridge)
        # S⁻¹ is this multiple of the identity, and the rest along the axes.
        outside = (len(self.variances) < len(self.axes)) / self.ridge
        weighted = self.axes[missing] * (1 / self.spectrum - outside)
        precision = weighted @ self.axes[missing].T + outside * np.eye(len(loadings))
        solved = np.linalg.solve(precision, np.c_[weighted @ (row @ self.axes), loadings])
        expected = row.copy()
        expected[missing] = -solved[:, 0]
        return expected, loadings.T @ solved[:, 1:], -np.linalg.slogdet(precision)[1]

    def draw(self, n_rows: int, rng: np.random.Generator) -> Floats:
        """Draw rows from N(0, S)."""
        scores = rng.normal(size=(n_rows, len(self.variances)))
        shared = (scores * np.sqrt((1 - self.shrinkage) * self.variances)) @ self.axes.T
        return np.asarray(shared + np.sqrt(self.ridge) * rng.normal(size=shared.shape))


def isotropic_shape(n_columns: int) -> NoiseShape:
    """Return S = I, which makes the model the paper's."""
    return NoiseShape(np.zeros((n_columns, 0)), np.zeros(0), 1.0, 1.0)
