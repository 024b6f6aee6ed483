"""Applying a fit to rows.

This is NumPy, a block of rows at a time, so that a loaded model answers without compiling.
"""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from bfemjax.basics.blocks import Floats, row_blocks, softmax, squared_distances
from bfemjax.basics.messages import warn
from bfemjax.model.density import Density, bounded, memberships
from bfemjax.model.familiar import Familiar
from bfemjax.model.results import Fit, Parts, members
from bfemjax.preparing.containers import column_names
from bfemjax.preparing.inputs import as_matrix, check_finite
from bfemjax.preparing.kinds import aligned
from bfemjax.preparing.steps import Steps, replay, shifts_of

# Of a fit's parts, only this many of the likeliest have their own Σ for a row with gaps.
_LIKELIEST = 8


def predict(fit: Fit, Y: Any, *, covariates: Any = None) -> NDArray[np.int64]:
    """Return each row's most probable cluster. A fit that had `covariates` needs Y's too."""
    return predict_proba(fit, Y, covariates=covariates).argmax(1)


def predict_proba(fit: Fit, Y: Any, *, covariates: Any = None) -> Floats:
    """Return τ, each row's probability for each cluster, as in the VE-step."""
    return responsibilities(fit, prepared(fit, Y, covariates))


def transform(fit: Fit, Y: Any, *, covariates: Any = None) -> Floats:
    """Return each row's coordinates in the discriminative subspace."""
    return coordinates(fit, prepared(fit, Y, covariates))


def score_samples(fit: Fit, Y: Any, *, covariates: Any = None) -> Floats:
    """Return each row's log-density in Y's own units, with μ integrated over q(μ).

    After a transform, the units are the transform's. A row with gaps gets the density of the row
    that `impute` makes of it.
    """
    values, fit = prepared(fit, Y, covariates), fit.parts or fit
    density, densities = density_of(fit, predictive=True), []
    for block in _blocks(fit, values):
        log_joint = density.log_joint(*bounded(standardize(fit, completed(fit, block))))
        highest = log_joint.max(1)
        densities.append(highest + np.log(np.exp(log_joint - highest[:, None]).sum(1)))
    return np.concatenate(densities) - np.log(fit.scale).sum()


def impute(fit: Fit, Y: Any, *, covariates: Any = None) -> Floats:
    """Return Y's columns in the fit's order, with each gap and bad cell at its expected value.

    The expectation is over the row's clusters, given its covariates and the values that it has.
    The fit must take gaps. They stay in a column that had no values at all. After a transform,
    the result is on the transform's scale.
    """
    given = matching_matrix(fit, Y)
    values = replay(Steps.of(fit)._replace(effects=None), given)
    shifts = shifts_of(fit.effects, values, aligned(covariates, Y))
    filled = np.empty(values.shape)
    for rows in blocks_of(fit, len(values)):
        block, shift = values[rows], 0.0 if shifts is None else shifts.of_rows(rows)
        expected = completed(fit, block - shift) + shift
        if fit.gaps is not None:
            constants = np.where(fit.gaps.empty, np.nan, fit.center) + shift
            expected = np.where(fit.constant, constants, expected)
        filled[rows] = np.where(np.isnan(block), expected, block)
    return filled


def unfamiliar(fit: Fit, Y: Any, *, covariates: Any = None) -> NDArray[np.bool_]:
    """Tell which rows are unlike those that were fitted, so that their labels mean little.

    About one in a hundred fresh rows of the fitted kind is marked too.
    """
    given = matching_matrix(fit, Y)
    return unfamiliar_rows(fit, given, replay(Steps.of(fit), given, aligned(covariates, Y)))


def unfamiliar_rows(fit: Fit, given: Any, values: Any) -> NDArray[np.bool_]:
    """Do the work of `unfamiliar`, on checked rows before and after their preparation."""
    if fit.familiar is None:
        warn("This model is from an earlier release, so unfamiliar rows are only roughly told.")
    familiar, marks = fit.familiar or _roughly_familiar(fit), np.empty(len(values), bool)
    for rows in blocks_of(fit, len(values)):
        marks[rows] = familiar.marks(completed(fit, values[rows]) - fit.center)
        if fit.log_total:
            # The model was fitted on counts, and scaling to a total hides that these are not.
            marks[rows] |= (given[rows] % 1 > 0).mean(1) > (given[rows] > 0).mean(1) / 2
    return marks


def _roughly_familiar(fit: Fit) -> Familiar:
    """Return wide limits from the model's own parameters."""
    pooled, d = np.tensordot(fit.proportions, fit.latent_covariances, 1), fit.latent_dim
    outside = fit.noise_variances * max((~fit.constant).sum() - d, 1)
    limits = np.cbrt(np.c_[np.full(fit.n_clusters, 4 * d + 16), 5 * outside])
    whitening = np.linalg.inv(np.linalg.cholesky(pooled)).T
    return Familiar(fit.scale, fit.latent_means @ fit.subspace.T, fit.subspace, whitening, limits)


def prepared(fit: Fit, Y: Any, covariates: Any = None) -> Any:
    """Return Y as the model takes it."""
    values = matching_matrix(fit, Y)
    return replay(Steps.of(fit), values, aligned(covariates, Y))


def matching_matrix(fit: Fit, Y: Any) -> Any:
    """Return Y checked, and in the fit's columns: by name when both have names."""
    if not isinstance(fit, Fit):
        raise TypeError(f"Expected a Fit, not {type(fit).__name__}. From select, pass its .best.")
    wanted, positions = fit.feature_names, tuple(map(str, range(len(fit.center))))
    if wanted is None and set(column_names(Y) or ()) == set(positions):
        wanted = positions
    values, names = as_matrix(Y, wanted, gaps=fit.gaps is not None)
    if values.shape[1] != len(fit.center):
        raise ValueError(
            f"Y has {values.shape[1]} columns, but the model was fitted on {len(fit.center)}."
        )
    check_finite(values, names, gaps=fit.gaps is not None)
    return values


def coordinates(fit: Fit, values: Any) -> Floats:
    """Return x for rows that have been checked."""
    blocks = _blocks(fit, values)
    return np.concatenate([standardize(fit, completed(fit, b)) @ fit.subspace for b in blocks])


def responsibilities(fit: Fit, values: Any) -> Floats:
    """Return τ for rows that have been checked."""
    densities = [density_of(fit.parts or fit)]
    tau = np.empty((len(values), fit.n_clusters))
    for rows in blocks_of(fit, len(values)):
        (own,) = block_responsibilities(densities, values[rows])
        tau[rows] = own if fit.parts is None else own @ members(fit.part_clusters)
    return tau


def density_of(fit: Fit, predictive: bool = False) -> Density:
    """Return a fit's density, for standardised rows."""
    return Density(fit, int((~fit.constant).sum()), predictive)


def block_responsibilities(densities: Sequence[Density], block: NDArray[Any]) -> list[Floats]:
    """Return τ under each of several fits of one table, which share the work on its rows."""
    first = densities[0].model
    if not (gapped := _gapped(first, block)).any():
        return memberships(densities, standardize(first, block))
    results, whole = [], memberships(densities, standardize(first, block[~gapped]))
    for density, part in zip(densities, whole, strict=True):
        results.append(tau := np.empty((len(block), part.shape[1])))
        tau[~gapped], tau[gapped] = part, infer(density.model, block[gapped]).responsibilities
    return results


def standardize(fit: Fit, values: NDArray[Any]) -> Floats:
    """Return complete rows centred and scaled, with zeros in the constant columns."""
    # A fixed layout gives the same rounding whatever the input's layout.
    block = np.subtract(values, fit.center, order="C", dtype=float)
    if ((factor := ~fit.constant / fit.scale) != 1).any():
        block[:, fit.constant] = 0
        block *= factor
    return block


def completed(fit: Fit, values: NDArray[Any]) -> Floats:
    """Return a block of checked rows with their gaps filled, without a copy if they have none."""
    if not (gapped := _gapped(fit, values)).any():
        return np.asarray(values, float)
    filled = np.array(values, float)
    filled[gapped] = infer(fit.parts or fit, filled[gapped]).filled
    return filled


class Inference(NamedTuple):
    """For rows with gaps: τ, the rows filled, and the share that the gaps hide of what separates
    the clusters."""

    responsibilities: Floats
    filled: Floats
    hidden: Floats


def infer(fit: Fit, values: NDArray[Any]) -> Inference:
    """Integrate over the gaps, taking a row's link to its coordinates x to be the gaps' Gaussian.

    Under that Gaussian, x has a prior N(x₀, S) and a posterior N(x̂, V). Their ratio is the
    likelihood of the row's values, and it is averaged over each cluster's N(μ, Σ). With V = 0 this
    is the usual τ, and with V = S it is π.
    """
    gaps: Any = fit.gaps
    directions = fit.subspace * (~fit.constant / fit.scale)[:, None]
    filled, doubts, links = gaps.condition(values, directions)
    x, prior = (filled - fit.center) @ directions, np.linalg.inv(gaps.covariance(directions))
    lean = (x - (gaps.mean - fit.center) @ directions) @ prior
    tau, push = _over_clusters(fit, _Doubt(x, doubts, prior, lean))
    # The clusters move x by V times the push, and each gap by its covariance with x times it.
    shift = (links @ push[..., None])[..., 0] @ gaps.loadings.T + push @ directions.T * gaps.noise
    offsets = (fit.latent_means - fit.proportions @ fit.latent_means) @ prior
    between = (offsets.T * fit.proportions) @ offsets
    hidden = (doubts * between).sum((1, 2)) / max(
        (gaps.covariance(directions) * between).sum(), 1e-300
    )
    return Inference(tau, filled + np.isnan(values) * shift, hidden)


class _Doubt(NamedTuple):
    """For rows with gaps: x̂ and V, with S⁻¹ and S⁻¹(x̂ − x₀)."""

    x: Floats
    covariances: Floats
    prior: Floats
    lean: Floats

    def under(self, means: Floats, precisions: Any) -> tuple[Floats, Any]:
        """Return what the gaps add to the log-density of Gaussians that share a precision, and how
        each pushes x. The means are rows × Gaussians × axes."""
        slopes = (means - self.x[:, None]) @ precisions + self.lean[:, None]
        system = np.eye(len(self.prior)) + (precisions - self.prior) @ self.covariances
        pushes = np.linalg.solve(system, slopes.mT).mT
        gains = (slopes @ self.covariances * pushes).sum(2)
        return (gains - np.linalg.slogdet(system)[1][:, None]) / 2, pushes


def _over_clusters(fit: Fit, doubt: _Doubt) -> tuple[Floats, Floats]:
    """Return τ for rows with gaps, and the clusters' mean push on each.

    Each Σ costs a solve for each row. So parts get their τ from the pooled Σ, and the likeliest
    then share out what they have by their own.
    """
    x, everyone, density = doubt.x, np.arange(len(doubt.x)), density_of(fit)
    shape = len(x), fit.n_clusters
    tau, pushes = np.full(shape, 1 / fit.n_clusters), np.zeros((*shape, fit.latent_dim))
    chosen = np.broadcast_to(np.arange(fit.n_clusters), shape)
    if isinstance(fit, Parts):
        precision = np.linalg.inv(np.tensordot(fit.proportions, fit.latent_covariances, 1))
        root, (gains, pushes) = (
            np.linalg.cholesky(precision),
            doubt.under(fit.latent_means, precision),
        )
        distances = squared_distances(x @ root, fit.latent_means @ root)
        tau = softmax(np.log(fit.proportions + 1e-300) - distances / 2 + gains)
        chosen = np.argsort(-tau, axis=1)[:, :_LIKELIEST]
    # Fitted to filled rows, a cluster's own β would follow their gaps, so β has no say here.
    seen = 1 - (doubt.covariances * doubt.prior).sum((1, 2)) / max(fit.latent_dim, 1)
    log_joint = density.latent(x) - np.outer(seen, density.unsureness)
    precisions = np.linalg.inv(fit.latent_covariances)
    for k in chosen.T:
        gains, push = doubt.under(fit.latent_means[k, None], precisions[k])
        log_joint[everyone, k] += gains[:, 0]
        pushes[everyone, k] = push[:, 0]
    places = everyone[:, None], chosen
    tau[places] = softmax(log_joint[places]) * tau[places].sum(1, keepdims=True)
    return tau, (tau[:, None] @ pushes)[:, 0]


def _gapped(fit: Fit, values: NDArray[Any]) -> NDArray[np.bool_]:
    return (
        np.zeros(len(values), bool)
        if fit.gaps is None
        else (np.isnan(values) & ~fit.constant).any(1)
    )


def _blocks(fit: Fit, values: Any) -> Iterator[NDArray[Any]]:
    return (values[rows] for rows in blocks_of(fit, len(values)))


def blocks_of(fit: Fit, n_rows: int, width: int = 0) -> Iterator[slice]:
    """Cut the rows so that the work on a block, or `width` numbers a row, take a few megabytes."""
    fit = fit.parts or fit
    width = max(len(fit.center), fit.n_clusters, width)
    if fit.gaps is not None:
        width = max(width, (fit.gaps.rank + fit.latent_dim) ** 2)
    return row_blocks(n_rows, width)
