"""The mixture's density in NumPy, for complete rows and for rows with missing values."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from bfemjax.model.fit import Components, Fit, concentrations_of, probabilities_of
from bfemjax.numerics.arrays import Floats, Levels, row_blocks, softmax, squared_distances
from bfemjax.numerics.noise import NoiseShape, isotropic_shape

# Past this, a square could overflow, and the row is far from every cluster whatever its value.
_CEILING = 1e100
# Whitened coordinates for this many rows, clusters and axes stay in a core's cache.
_CACHED_ENTRIES = 2**16
_MANY = 16

# Of a fit's components, only this many of the likeliest have their own Σ for a row with missing
# values.
_LIKELIEST = 8


class Density:
    """log π_k p(y | k), for anything that has a `Fit`'s parameters.

    `n_features` counts the columns that vary. With `predictive`, μ is integrated over q(μ).
    `concentrations` are those of q(θ), if there are categories. `noise` is None if it is isotropic.
    """

    def __init__(
        self,
        model: Any,
        n_features: int,
        predictive: bool = False,
        concentrations: Any = None,
        noise: NoiseShape | None = None,
    ) -> None:
        self._noise = noise or isotropic_shape(len(model.subspace))
        self._concentrations = concentrations
        covariances = model.latent_covariances
        spreads = model.latent_mean_covariances
        roots = np.linalg.inv(np.linalg.cholesky(covariances + predictive * spreads))
        k, d = model.latent_means.shape
        self.model = model
        self.n_features = n_features
        self._precisions = roots.mT @ roots
        # One product with (x, 1) gives a row's whitened offset from every cluster.
        whitening = np.concatenate([roots, -roots @ model.latent_means[..., None]], axis=2)
        self._whitening = whitening.reshape(k * d, d + 1)
        # With many clusters it is quicker to multiply out each row's coordinates, once for all.
        self._pairs = first, second = np.triu_indices(d + 1)
        self._forms = (whitening.mT @ whitening)[:, first, second] * (1 + (first != second))
        with np.errstate(divide="ignore"):
            self._constants = np.log(model.proportions) + np.log(roots.diagonal(0, 1, 2)).sum(1)
        # What the spread of q(μ) takes from each cluster's expected log-density.
        self.mean_uncertainty = (roots @ spreads * roots).sum((1, 2)) / 2

    def evidence(self, levels: Levels | None) -> Floats | float:
        """Return what some rows' categories add to the log-density of each cluster."""
        return 0.0 if levels is None else levels.evidence(self._concentrations)

    def latent(self, x: Floats) -> Floats:
        """Return log π_k N(x | m_k, Σ_k) for latent coordinates, without its term in 2π."""
        k, d = self.model.latent_means.shape
        columns = np.vstack([x.T, np.ones(len(x))])
        distances = np.empty((k, len(x)))
        for block in row_blocks(len(x), min(k * d, 1024), _CACHED_ENTRIES):
            if k > 2 * max(d, _MANY):
                own = columns[:, block].copy()
                first, second = self._pairs
                distances[:, block] = self._forms @ (own[first] * own[second])
                continue
            white = self._whitening @ columns[:, block]
            white = white.reshape(k, d, white.shape[1])
            distances[:, block] = np.einsum("kdi,kdi->ki", white, white)
        return np.asarray(self._constants - distances.T / 2)

    @property
    def has_common_noise(self) -> bool:
        """Whether β is the same in every cluster, so that only x tells them apart."""
        return bool(np.ptp(self.model.noise_variances) == 0)

    def norms(self, rows: Floats) -> Floats:
        """Return yᵀS⁻¹y, which all the models of one table share."""
        return self._noise.norms(rows)

    @cached_property
    def _noise_in_subspace(self) -> tuple[Floats, float]:
        """C⁻¹ and log det S − log det C, where C = UᵀSU."""
        subspace = self.model.subspace
        shape = subspace.T @ self._noise.times(subspace)
        log_det = self._noise.log_det(self.n_features) - np.linalg.slogdet(shape)[1]
        return np.linalg.inv(shape), log_det

    def log_joint(self, rows: Floats, norms: Floats) -> Floats:
        """Return the log-density for each row and cluster, given the rows' `norms`."""
        x = rows @ self.model.subspace
        variances = self.model.noise_variances
        noise_dim = self.n_features - x.shape[1]
        inverse, log_det = self._noise_in_subspace
        residuals = norms - np.einsum("ij,ij->i", x @ inverse, x)
        # Rows stay last in memory, which makes sums over a few clusters several times faster.
        noise = np.outer((noise_dim > 0) / variances, residuals).T
        noise += self.n_features * np.log(2 * np.pi) + noise_dim * np.log(variances) + log_det
        return self.latent(x) - noise / 2

    def log_marginal(self, row: Floats, missing: NDArray[np.bool_]) -> Floats:
        """Return the log-density for each cluster of the values that one row has.

        A cluster's density is N(y; 0, βS) N(x; m, Σ) / N(x; 0, βC). Under the first factor, the
        missing values are Gaussian about their expectation, which leaves x a covariance βV. The
        other two factors are then averaged over that.
        """
        model = self.model
        betas = model.noise_variances[:, None, None]
        filled, spread, log_det = self._noise.conditional(row, missing, model.subspace)
        x = filled @ model.subspace
        inverse = self._noise_in_subspace[0] / betas
        slopes = self._precisions @ (x - model.latent_means)[..., None] - inverse @ x[:, None]
        system = np.eye(len(x)) + betas * spread @ (self._precisions - inverse)
        pushes = np.linalg.solve(system, betas * spread @ slopes)
        averaged = (slopes * pushes).sum((1, 2)) - np.linalg.slogdet(system)[1]
        volume = missing.sum() * np.log(2 * np.pi * betas.ravel()) + log_det
        at_expectation = self.log_joint(filled[None], self.norms(filled[None]))[0]
        return np.asarray(at_expectation + (averaged + volume) / 2)


def density_of(fit: Fit, predictive: bool = False) -> Density:
    """Return a fit's density, for standardised rows."""
    concentrations = concentrations_of(fit.categories)
    return Density(fit, int((~fit.constant).sum()), predictive, concentrations, fit.noise_shape)


def shape_of(fit: Fit) -> NoiseShape:
    """Return the shape S of a fit's noise."""
    return fit.noise_shape or isotropic_shape(len(fit.center))


def in_columns(fit: Fit, x: Floats) -> Floats:
    """Return S U C⁻¹ x: the expected standardised row at each of some latent coordinates."""
    spread = shape_of(fit).times(fit.subspace)
    return np.asarray(x @ np.linalg.solve(fit.subspace.T @ spread, spread.T))


def standardize(fit: Fit, values: NDArray[Any]) -> Floats:
    """Return complete rows centred and scaled, with zeros in the constant columns."""
    # A fixed layout gives the same rounding whatever the input's layout.
    block = np.subtract(values, fit.center, order="C", dtype=float)
    if ((factor := ~fit.constant / fit.scale) != 1).any():
        block[:, fit.constant] = 0
        block *= factor
    return block


def _bounded(rows: Floats) -> Floats:
    """Return rows that are safe to square."""
    is_safe = (np.einsum("ij,ij->i", rows, rows) < _CEILING**2).all()
    return rows if is_safe else rows.clip(-_CEILING, _CEILING)


def memberships(
    densities: Sequence[Density], rows: Floats, levels: Levels | None = None
) -> list[Floats]:
    """Return τ for standardised rows under each of several models, as in the VE-step."""
    rows = _bounded(rows)
    needs_norms = not all(each.has_common_noise for each in densities)
    norms: Any = densities[0].norms(rows) if needs_norms else None
    taus = []
    for each in densities:
        if each.has_common_noise:
            log_joint = each.latent(rows @ each.model.subspace)
        else:
            log_joint = each.log_joint(rows, norms)
        taus.append(softmax(log_joint + (each.evidence(levels) - each.mean_uncertainty)))
    return taus


def log_densities(models: Sequence[Fit], values: NDArray[Any], levels: Levels | None) -> Floats:
    """Return the log-density of prepared rows under each of one table's models.

    Missing values are integrated out.
    """
    rows = standardize(models[0], values)
    missing = np.isnan(rows)
    rows = _bounded(np.where(missing, 0, rows))
    densities = [density_of(model, predictive=True) for model in models]
    norms = densities[0].norms(rows)
    found = np.empty((len(models), len(rows)))
    for index, (model, density) in enumerate(zip(models, densities, strict=True)):
        log_joint = density.log_joint(rows, norms)
        for row in np.flatnonzero(missing.any(1)):
            log_joint[row] = density.log_marginal(rows[row], missing[row])
        if levels is not None:
            log_joint += levels.indicators @ np.log(probabilities_of(model.categories)).T
        highest = log_joint.max(1)
        found[index] = highest + np.log(np.exp(log_joint - highest[:, None]).sum(1))
    return np.asarray(found - ~missing @ np.log(models[0].scale))


class Inference(NamedTuple):
    """For incomplete rows: τ, the filled rows, and the share of the clusters' separation lost."""

    responsibilities: Floats
    filled: Floats
    hidden: Floats


def infer(fit: Fit, values: NDArray[Any], levels: Levels | None = None) -> Inference:
    """Integrate over missing values, with the missing-value model linking a row to its x.

    Under that Gaussian, x has a prior N(x₀, S) and a posterior N(x̂, V). Their ratio is the
    likelihood of the row's values, and it is averaged over each cluster's N(μ, Σ). With V = 0 this
    is the usual τ, and with V = S it is π.
    """
    missing_model: Any = fit.gaps
    directions = fit.subspace * (~fit.constant / fit.scale)[:, None]
    filled, covariances, links = missing_model.condition(values, directions)
    x = (filled - fit.center) @ directions
    prior = np.linalg.inv(missing_model.covariance(directions))
    lean = (x - (missing_model.mean - fit.center) @ directions) @ prior
    tau, push = _over_clusters(fit, _LatentPosterior(x, covariances, prior, lean), levels)
    # The clusters move x by V times the push. Each missing value moves by its covariance with x
    # times the push: a part through the factors that the columns share, and a part of its own.
    factors = np.einsum("ifd,id->if", links, push)
    shift = factors @ missing_model.loadings.T + push @ directions.T * missing_model.noise
    offsets = (fit.latent_means - fit.proportions @ fit.latent_means) @ prior
    between = (offsets.T * fit.proportions) @ offsets
    separation = (missing_model.covariance(directions) * between).sum()
    hidden = (covariances * between).sum((1, 2)) / max(separation, 1e-300)
    return Inference(tau, filled + np.isnan(values) * shift, hidden)


class _LatentPosterior(NamedTuple):
    """For incomplete rows: x̂ and V, with S⁻¹ and S⁻¹(x̂ − x₀)."""

    x: Floats
    covariances: Floats
    prior: Floats
    lean: Floats

    def under(self, means: Floats, precisions: Any) -> tuple[Floats, Any]:
        """Return what missing values add to the log-densities, and how each Gaussian shifts x.

        The Gaussians share a precision, and their means are rows × Gaussians × axes.
        """
        slopes = (means - self.x[:, None]) @ precisions + self.lean[:, None]
        system = np.eye(len(self.prior)) + (precisions - self.prior) @ self.covariances
        pushes = np.linalg.solve(system, slopes.mT).mT
        corrections = (slopes @ self.covariances * pushes).sum(2)
        return (corrections - np.linalg.slogdet(system)[1][:, None]) / 2, pushes


def _over_clusters(
    fit: Fit, latent: _LatentPosterior, levels: Levels | None
) -> tuple[Floats, Floats]:
    """Return τ for incomplete rows, and the clusters' mean shift of each.

    Each Σ costs a solve for each row. So components get their τ from the pooled Σ, and the
    likeliest then share out what they have by their own.
    """
    x = latent.x
    rows = np.arange(len(latent.x))
    density = density_of(fit)
    shape = len(x), fit.n_clusters
    tau = np.full(shape, 1 / fit.n_clusters)
    pushes = np.zeros((*shape, fit.latent_dim))
    chosen = np.broadcast_to(np.arange(fit.n_clusters), shape)
    if isinstance(fit, Components):
        precision = np.linalg.inv(np.tensordot(fit.proportions, fit.latent_covariances, 1))
        root = np.linalg.cholesky(precision)
        corrections, pushes = latent.under(fit.latent_means, precision)
        distances = squared_distances(x @ root, fit.latent_means @ root)
        tau = softmax(np.log(fit.proportions + 1e-300) - distances / 2 + corrections)
        chosen = np.argsort(-tau, axis=1)[:, :_LIKELIEST]
    # Fitted to filled rows, a cluster's own β would follow their missing values, so it has no say.
    seen = 1 - (latent.covariances * latent.prior).sum((1, 2)) / max(fit.latent_dim, 1)
    log_joint = (
        density.latent(x) - np.outer(seen, density.mean_uncertainty) + density.evidence(levels)
    )
    precisions = np.linalg.inv(fit.latent_covariances)
    for k in chosen.T:
        corrections, push = latent.under(fit.latent_means[k, None], precisions[k])
        log_joint[rows, k] += corrections[:, 0]
        pushes[rows, k] = push[:, 0]
    places = rows[:, None], chosen
    tau[places] = softmax(log_joint[places]) * tau[places].sum(1, keepdims=True)
    return tau, (tau[:, None] @ pushes)[:, 0]
