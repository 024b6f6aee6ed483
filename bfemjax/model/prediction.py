"""Applying a fit to rows.

This is NumPy, a block of rows at a time, so that a loaded model answers without compiling.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bfemjax.model.density import (
    Density,
    density_of,
    infer,
    log_densities,
    memberships,
    standardize,
)
from bfemjax.model.fit import Fit, filled_levels, joined_paths, members, probabilities_of
from bfemjax.model.novelty import NoveltyDetector
from bfemjax.numerics.arrays import Floats, Levels, row_blocks, some
from bfemjax.preprocessing.categories import matching_levels, numbers_of, with_names
from bfemjax.preprocessing.columns import aligned
from bfemjax.preprocessing.containers import column_names, some_rows
from bfemjax.preprocessing.inputs import as_matrix, check_finite
from bfemjax.preprocessing.steps import Steps, replay, shifts_of
from bfemjax.runtime.messages import warn


def predict(fit: Fit, Y: Any, *, covariates: Any = None, paths: bool = False) -> NDArray[Any]:
    """Return each row's most probable cluster.

    Args:
        fit: A `Fit`, such as a selection's `best`.
        Y: Rows like those that were fitted. Named columns are matched by name, in any order.
            Letter case may differ if that is unambiguous.
        covariates: The rows' covariates, if the fit had any.
        paths: Whether to return text such as "1.0", with each row's sub-cluster.

    Examples:
        >>> Y, _ = bfemjax.datasets.make_subspace(n_samples=120, n_features=6)
        >>> fit = bfemjax.fit(Y[:100], 3)
        >>> bfemjax.predict(fit, Y[100:]).shape
        (20,)
    """
    values = prepared(fit, Y, covariates)
    levels = levels_of(fit, Y)
    labels = responsibilities(fit, values, levels).argmax(1)
    return paths_of(fit, values, levels, labels) if paths else labels


def paths_of(
    fit: Fit, values: Any, levels: Levels | None, labels: NDArray[np.int64]
) -> NDArray[np.str_]:
    """Return the paths of prepared rows in these clusters. Children share their parent's steps."""
    below = {}
    for k, child in fit.children.items():
        if len(rows := np.flatnonzero(labels == k)):
            own = some_rows(values, rows)
            their_levels = some(levels, rows)
            found = responsibilities(child, own, their_levels).argmax(1)
            below[k] = paths_of(child, own, their_levels, found)
    return joined_paths(labels, below)


def predict_proba(fit: Fit, Y: Any, *, covariates: Any = None) -> Floats:
    """Return τ, each row's probability for each cluster, as in the VE-step."""
    return responsibilities(fit, prepared(fit, Y, covariates), levels_of(fit, Y))


def transform(fit: Fit, Y: Any, *, covariates: Any = None) -> Floats:
    """Return each row's coordinates in the discriminative subspace, which lies in the numbers."""
    return coordinates(fit, prepared(fit, Y, covariates), levels_of(fit, Y))


def score_samples(fit: Fit, Y: Any, *, covariates: Any = None) -> Floats:
    """Return each row's log-density in Y's own units, with μ integrated over q(μ).

    After a transform, the units are the transform's. A row with missing values gets the density of
    the values that it has, so an empty row gets 0. A spike counts as the value that it is. The
    probability of a row's categories is included.
    """
    given = matching_matrix(fit, Y)
    values = replay(Steps.of(fit)._replace(spikes=None), given, aligned(covariates, Y))
    levels = levels_of(fit, Y)
    densities = np.empty(len(values))
    for rows in blocks_of(fit, len(values)):
        (densities[rows],) = log_densities([fit.parts or fit], values[rows], some(levels, rows))
    return densities


def impute(fit: Fit, Y: Any, *, covariates: Any = None) -> NDArray[Any]:
    """Return Y's columns in the fit's order, with missing and bad values at their expectations.

    The expectation is over the row's clusters, given its covariates and the values that it has.
    The fit must take missing values. They stay in a column that had no values at all. After a
    transform, or `normalize`, the result is on that scale.

    With categories the result is an array of objects: the numbers, and then the columns of
    `fit.categories` as text, with the likeliest level in each missing value.
    """
    given = matching_matrix(fit, Y)
    levels = levels_of(fit, Y)
    values = replay(Steps.of(fit)._replace(effects=None), given)
    shifts = shifts_of(fit.effects, values, aligned(covariates, Y))
    filled = np.empty(values.shape)
    for rows in blocks_of(fit, len(values)):
        block = values[rows]
        shift = 0.0 if shifts is None else shifts.of_rows(rows)
        expected = completed(fit, block - shift, some(levels, rows)) + shift
        if fit.gaps is not None:
            constants = np.where(fit.gaps.empty, np.nan, fit.center) + shift
            expected = np.where(fit.constant, constants, expected)
        filled[rows] = np.where(np.isnan(block), expected, block)
    if levels is None:
        return filled
    tau = responsibilities(fit, values if shifts is None else shifts.remove(values), levels)
    return np.hstack([filled.astype(object), filled_levels(fit.categories, levels, tau)])


def unfamiliar(fit: Fit, Y: Any, *, covariates: Any = None) -> NDArray[np.bool_]:
    """Tell which rows are unlike those that were fitted, so that their labels mean little.

    So is a row with a spike. About one in a hundred fresh rows of the fitted kind is marked too.
    """
    given = matching_matrix(fit, Y)
    values = replay(Steps.of(fit), given, aligned(covariates, Y))
    return unfamiliar_rows(fit, given, values, levels_of(fit, Y))


def unfamiliar_rows(fit: Fit, given: Any, values: Any, levels: Levels | None) -> NDArray[np.bool_]:
    """Do the work of `unfamiliar`, on checked rows before and after their preparation."""
    if fit.familiar is None:
        warn("This model is from an earlier release, so unfamiliar rows are only roughly told.")
    detector = fit.familiar or _rough_detector(fit)
    marks = np.empty(len(values), bool)
    for rows in blocks_of(fit, len(values)):
        own = some(levels, rows)
        marks[rows] = detector.marks(as_compared(fit, completed(fit, values[rows], own), own))
        if fit.spikes is not None:
            # A spike is left out when its row is labelled, but nothing like it was fitted.
            transformed = replay(Steps(fit.codes, fit.log_total, fit.cofactors), given[rows])
            marks[rows] |= fit.spikes.marks(transformed[:]).any(1)
        if fit.log_total:
            # The model was fitted on counts, and scaling to a total hides that these are not.
            marks[rows] |= (given[rows] % 1 > 0).mean(1) > (given[rows] > 0).mean(1) / 2
    return marks


def as_compared(fit: Fit, block: Floats, levels: Levels | None) -> Floats:
    """Return complete rows as `unfamiliar` compares them: centred, and with any categories."""
    return block - fit.center if levels is None else jointly(fit, block, levels)


def jointly(fit: Fit, block: Floats, levels: Levels) -> Floats:
    """Return complete rows' numbers, in the unit of a typical column, beside their categories."""
    shares = fit.proportions
    n_columns = max((~fit.constant).sum(), 1)
    within = shares @ fit.latent_covariances.trace(0, 1, 2)
    between = shares @ np.square(fit.latent_means).sum(1)
    noise = (n_columns - fit.latent_dim) * shares @ fit.noise_variances
    total = within + between + noise if fit.noise_shape is None else fit.noise_shape.variances.sum()
    numbers = standardize(fit, block) / np.sqrt(total / n_columns)
    return np.hstack([numbers, levels.as_numbers(shares @ probabilities_of(fit.categories))])


def _rough_detector(fit: Fit) -> NoveltyDetector:
    """Return wide limits from the model's own parameters."""
    pooled = np.tensordot(fit.proportions, fit.latent_covariances, 1)
    d = fit.latent_dim
    outside = fit.noise_variances * max((~fit.constant).sum() - d, 1)
    limits = np.cbrt(np.c_[np.full(fit.n_clusters, 4 * d + 16), 5 * outside])
    whitening = np.linalg.inv(np.linalg.cholesky(pooled)).T
    return NoveltyDetector(
        fit.scale, fit.latent_means @ fit.subspace.T, fit.subspace, whitening, limits
    )


def prepared(fit: Fit, Y: Any, covariates: Any = None) -> Any:
    """Return Y as the model takes it."""
    values = matching_matrix(fit, Y)
    return replay(Steps.of(fit), values, aligned(covariates, Y))


def levels_of(fit: Fit, Y: Any) -> Levels | None:
    """Return Y's category columns, if the fit has any."""
    columns = {name: own.levels for name, own in fit.categories.items()}
    return matching_levels(with_names(Y, fit.column_order), columns) if columns else None


def check_fit(fit: Any) -> None:
    """Refuse anything but a `Fit`."""
    if not isinstance(fit, Fit):
        raise TypeError(f"Expected a Fit, not {type(fit).__name__}. From select, pass its .best.")


def matching_matrix(fit: Fit, Y: Any) -> Any:
    """Return Y checked, and in the fit's columns: by name when both have names."""
    check_fit(fit)
    wanted = fit.feature_names
    positions = tuple(map(str, range(len(fit.center))))
    if fit.categories:
        Y = numbers_of(with_names(Y, fit.column_order), wanted or (), fit.gaps is not None)
    if wanted is None and set(column_names(Y) or ()) == set(positions):
        wanted = positions
    values, names = as_matrix(Y, wanted, allow_missing=fit.gaps is not None)
    if values.shape[1] != len(fit.center):
        raise ValueError(
            f"Y has {values.shape[1]} columns, but the model was fitted on {len(fit.center)}."
        )
    check_finite(values, names, allow_missing=fit.gaps is not None)
    return values


def coordinates(fit: Fit, values: Any, levels: Levels | None = None) -> Floats:
    """Return x for rows that have been checked."""
    blocks = (completed(fit, values[r], some(levels, r)) for r in blocks_of(fit, len(values)))
    return np.concatenate([standardize(fit, block) @ fit.subspace for block in blocks])


def responsibilities(fit: Fit, values: Any, levels: Levels | None = None) -> Floats:
    """Return τ for rows that have been checked."""
    densities = [density_of(fit.parts or fit)]
    tau = np.empty((len(values), fit.n_clusters))
    for rows in blocks_of(fit, len(values)):
        (own,) = block_responsibilities(densities, values[rows], some(levels, rows))
        tau[rows] = own if fit.parts is None else own @ members(fit.part_clusters)
    return tau


def block_responsibilities(
    densities: Sequence[Density], block: NDArray[Any], levels: Levels | None = None
) -> list[Floats]:
    """Return τ under each of several fits of one table, which share the work on its rows."""
    first = densities[0].model
    if not (incomplete := _incomplete(first, block)).any():
        return memberships(densities, standardize(first, block), levels)
    results = []
    whole = memberships(
        densities, standardize(first, block[~incomplete]), some(levels, ~incomplete)
    )
    for density, part in zip(densities, whole, strict=True):
        inferred = infer(density.model, block[incomplete], some(levels, incomplete))
        tau = np.empty((len(block), part.shape[1]))
        tau[~incomplete] = part
        tau[incomplete] = inferred.responsibilities
        results.append(tau)
    return results


def completed(fit: Fit, values: NDArray[Any], levels: Levels | None = None) -> Floats:
    """Return a block of checked rows with missing values filled, without a copy if it has none."""
    if not (incomplete := _incomplete(fit, values)).any():
        return np.asarray(values, float)
    filled = np.array(values, float)
    inferred = infer(fit.parts or fit, filled[incomplete], some(levels, incomplete))
    filled[incomplete] = inferred.filled
    return filled


def _incomplete(fit: Fit, values: NDArray[Any]) -> NDArray[np.bool_]:
    if fit.gaps is None:
        return np.zeros(len(values), bool)
    return np.asarray((np.isnan(values) & ~fit.constant).any(1))


def blocks_of(fit: Fit, n_rows: int, width: int = 0) -> Iterator[slice]:
    """Cut the rows so that the work on a block, or `width` numbers a row, take a few megabytes."""
    fit = fit.parts or fit
    n_levels = sum(len(own.levels) for own in fit.categories.values())
    width = max(len(fit.center) + n_levels, fit.n_clusters, width)
    if fit.gaps is not None:
        width = max(width, (fit.gaps.rank + fit.latent_dim) ** 2)
    return row_blocks(n_rows, width)
