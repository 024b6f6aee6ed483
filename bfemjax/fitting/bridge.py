"""`to_core` and `from_core`: a `Fit` as a chain of the core, and a chain as a `Fit`."""

from dataclasses import fields, replace
from importlib.metadata import version
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from bfemjax import core
from bfemjax.core import MODELS, Config, Data, State, Status
from bfemjax.core.categories import PRIOR, owners_of
from bfemjax.core.config import STOPPING_RULES
from bfemjax.core.data import about, correlated_noise, with_noise
from bfemjax.core.linalg import invert
from bfemjax.core.loop import resolve, unstarted
from bfemjax.core.queue import FinishedChain
from bfemjax.core.rows import Block, Table
from bfemjax.core.state import Categories, Mixture, Posterior, Prior
from bfemjax.core.statistics import project
from bfemjax.core.variational import update_memberships
from bfemjax.fitting.assembly import PARAMETERS, fit_of, start_records
from bfemjax.fitting.method import on_model
from bfemjax.model.clustered import ClusteredTable, same_rows
from bfemjax.model.density import standardize
from bfemjax.model.fit import Components, Fit, concentrations_of
from bfemjax.model.novelty import NoveltyDetector, fit_novelty_detector, sample_size
from bfemjax.model.prediction import as_compared, completed
from bfemjax.model.selection import Cuts, sum_components
from bfemjax.numerics.arrays import Floats, Levels, beside, distinct_rows, few_of_each, some
from bfemjax.numerics.noise import NoiseShape
from bfemjax.preprocessing.columns import aligned
from bfemjax.preprocessing.inputs import as_labels
from bfemjax.preprocessing.steps import Steps
from bfemjax.runtime.chains import outcome_of
from bfemjax.runtime.machine import jax_settings
from bfemjax.runtime.messages import name_of
from bfemjax.search.tuning import TUNING


def to_core(
    fit: Fit, Y: Any, *, sample_weight: Any = None, known_labels: Any = None, covariates: Any = None
) -> tuple[Data, State, Config]:
    """Return a fit as a chain that has stopped. `core.restart` sets it running again.

    The data is Y as the model takes it: prepared, with any missing values filled, under the fit's
    own centre and scale, and with no weight for outliers. If the fit has components, the chain is
    the components'. The arrays are float64. Unless JAX is set to that, they are NumPy's, so that
    nothing is rounded.

    Args:
        fit: A `Fit`, such as a selection's `best`.
        Y: The table that was fitted, or other rows like it.
        sample_weight: As for `fit`, which does not keep them.
        known_labels: Likewise. A fit with components takes none.
        covariates: The rows' covariates, if the fit had any.

    Examples:
        >>> Y, classes = bfemjax.datasets.make_subspace(n_samples=120, n_features=6)
        >>> data, state, config = bfemjax.to_core(bfemjax.fit(Y, 3), Y)
        >>> state.responsibilities.shape
        (120, 3)
    """
    table = ClusteredTable.of(fit, Y, covariates, sample_weight)
    if known_labels is not None and fit.parts is not None:
        raise ValueError("known_labels name clusters, and this fit's chain is that of components.")
    known = known_labels_of(table, Y, known_labels)
    config = config_of(fit)
    with jax_settings():
        data = _data_of(table, known)
        if fit.parts is not None and fit.noise_shape is not None:
            # The components' F-step has more shrinkage than their noise.
            data = data._replace(noise=correlated_noise(data, fit.noise_shape.shrinkage))
        state = _state_of(fit.parts or fit, data, config)
    if not jax.config.values["jax_enable_x64"]:
        data, state = jax.tree.map(np.asarray, (data, state))
    return data, state, config


def known_labels_of(table: ClusteredTable, Y: Any, known_labels: Any) -> Any:
    """Return the checked known labels of a table's rows, if there are any."""
    if known_labels is None:
        return None
    shape = len(table.labels), -1, table.fit.n_clusters
    return as_labels(aligned(known_labels, Y), "known_labels", *shape)


def config_of(fit: Fit) -> Config:
    """Return the options of the chain that labels a fit's rows."""
    model = fit.parts or fit
    options = fit.options or {"shrinkage": fit.parts and TUNING.component_shrinkage}
    given = {field.name: options[field.name] for field in fields(Config) if field.name in options}
    if given.get("prior_mean") is not None:
        given["prior_mean"] = np.asarray(given["prior_mean"])
    by_default_search = options.get("init") == "auto" and not options["recipe"]
    # A fit keeps only the name of the user's own iteration.
    given.pop("update", None)
    given.setdefault("covariance_prior", model.latent_dim + 2.0 if by_default_search else 0.0)
    for name in ("model", "noise", "f_step", "sparsity", "bayesian"):
        given[name] = getattr(model, name)
    given["latent_dim"] = model.latent_dim or None
    return Config(**given)


def _data_of(table: ClusteredTable, known: Any) -> Data:
    fit = table.fit
    weights = table.weights
    levels = table.levels
    values = standardize(fit, completed(fit, table.values[:], levels))
    center = fit.center
    scale = fit.scale
    if not len(center):
        # As in `prepare`, a table with no numbers gets a constant column.
        values = np.zeros((len(values), 1))
        center = np.zeros(1)
        scale = np.ones(1)
    rows: Any = Table(values, weights, known)  # type: ignore[arg-type]
    if levels is not None:
        rows = replace(rows, indicators=levels.indicators, owners=owners_of(levels.sizes))
    variances = weights @ values**2 / weights.sum()
    return about(*jax.tree.map(jnp.asarray, (rows, weights.sum(), center, scale, variances)))


@jax.jit
def _with_memberships(data: Data, state: State) -> State:
    return update_memberships(data, project(data, state.subspace, state.live.axes), state)


def _state_of(model: Fit, data: Data, config: Config) -> State:
    k, d = model.latent_means.shape
    state = unstarted(data, jnp.zeros((k, len(data.norms))), jnp.ones(k, bool), config)
    axes = jnp.arange(max(d, 1)) < d

    def padded(array: Floats, *shape: int) -> jax.Array:
        return jnp.zeros(shape).at[tuple(map(slice, array.shape))].set(array)

    covariances = padded(model.latent_covariances, k, len(axes), len(axes))
    spreads = padded(model.latent_mean_covariances, k, len(axes), len(axes))
    spread_log_dets = invert(spreads, axes)[1] if model.bayesian else jnp.zeros(k)
    proportions = jnp.asarray(model.proportions)
    noise_variances = jnp.asarray(model.noise_variances)
    state = state._replace(
        subspace=padded(model.subspace, len(data.center), len(axes)),
        mixture=Mixture(proportions, covariances, noise_variances, *invert(covariances, axes)),
        posterior=Posterior(padded(model.latent_means, k, len(axes)), spreads, spread_log_dets),
        prior=Prior(padded(model.prior_mean, len(axes)), jnp.asarray(model.prior_variance)),
        live=state.live._replace(axes=axes),
        floored=jnp.asarray(model.collapsed),
    )
    if model.categories:
        concentrations = jnp.asarray(concentrations_of(model.categories))
        state = state._replace(categories=Categories(concentrations - PRIOR, concentrations))
    # With its own fixed prior, `restart` would replace what empirical Bayes or the user left.
    state = core.restart(data, state, replace(config, prior_mean=None, prior_variance=None))
    status = Status[model.status.upper()]
    return state._replace(n_iter=jnp.int32(model.n_iter), status=jnp.int32(status))


def from_core(data: Data, state: State, config: Config, like: Fit | None = None) -> Fit:
    """Return one chain as a `Fit`, which can be saved, drawn, assessed and used to predict.

    Clusters and axes keep their order, and padding is dropped. The labels and criteria come from
    one more update of τ on `data`.

    Args:
        data: From `core.prepare` or `to_core`.
        state: One chain on that data, without leading axes.
        config: The chain's options.
        like: The fit that `to_core` took. It lends its columns' names, its preparation of rows and
            its components' clusters. If the parameters and the rows are still its own, it is
            returned.

    Examples:
        >>> Y, classes = bfemjax.datasets.make_subspace(n_samples=120, n_features=6)
        >>> fit = bfemjax.fit(Y, 3)
        >>> data, state, config = bfemjax.to_core(fit, Y)
        >>> state = bfemjax.core.run(data, bfemjax.core.restart(data, state, config), config)
        >>> bfemjax.from_core(data, state, config, like=fit).n_clusters
        3
    """
    _check(data, state, like)
    with jax_settings():
        data = with_noise(data, config)
        levels = _levels_of(data, like)
        model = _model_of(data, state, config, levels, like)
        values = np.asarray(Block(data.table, None, data.table.weights).values(), float)
        rows = values[:, : len(model.center)] * model.scale + model.center
        if like is not None and _is_unchanged(model, like, rows, levels):
            return like
        model = replace(model, familiar=_novelty_detector(model, rows, levels, data))
        if like is not None and like.parts is not None:
            model = _summed(Components(**vars(model)), like)
        options = _options_of(data, config)
    method = (
        f"{on_model(model, options['shrinkage'])} The chain was run by hand in the core of bfemjax "
        f"{options['version']}."
    )
    if config.update is not None:
        method += f" Its iteration was the user's own, {options['update']}."
    return replace(model, options=options, method=method)


def _check(data: Data, state: State, like: Fit | None) -> None:
    if state.memberships.ndim != 2:
        raise ValueError("from_core takes one chain. Pick it with jax.tree.map first.")
    if state.n_iter < 0 or state.memberships.shape[1] != len(data.norms):
        raise ValueError("The chain has not run on these rows. Call core.init or core.restart.")
    if like is None:
        return
    if not isinstance(like, Fit):
        raise TypeError(f"like takes a Fit, not {type(like).__name__}.")
    n_levels = 0 if data.table.owners is None else len(data.table.owners)
    its_levels = sum(len(own.levels) for own in like.categories.values())
    if (len(data.center), n_levels) != (len(like.center) or 1, its_levels):
        raise ValueError(
            f"The data has {len(data.center)} columns and {n_levels} levels of categories, but "
            f"like has {len(like.center)} and {its_levels}."
        )
    if like.parts is not None and state.live.clusters.sum() != like.parts.n_clusters:
        raise ValueError(
            f"like has {like.parts.n_clusters} components, but the chain has "
            f"{state.live.clusters.sum()} Gaussians. Leave out like, or keep all the components."
        )


def _levels_of(data: Data, like: Fit | None) -> Levels | None:
    """Return the data's categories. Without `like`, columns and levels are named by position."""
    if data.table.owners is None:
        return None
    if like is not None:
        columns = {name: own.levels for name, own in like.categories.items()}
    else:
        sizes = np.unique(data.table.owners, return_counts=True)[1]
        first = len(data.center) if np.any(data.column_variances) else 0
        columns = {str(first + j): tuple(map(str, range(size))) for j, size in enumerate(sizes)}
    return Levels(np.asarray(data.table.indicators, bool), columns)


def _model_of(
    data: Data, state: State, config: Config, levels: Levels | None, like: Fit | None
) -> Fit:
    """Return a chain's own Gaussians as a fit."""
    mixture = state.mixture
    # The user may have changed Σ, and left its inverse as it was.
    precisions, log_dets = invert(jnp.asarray(mixture.covariances), state.live.axes)
    state = state._replace(mixture=mixture._replace(precisions=precisions, log_dets=log_dets))
    criteria = core.criteria(data, state, config)
    state = jax.device_get(_with_memberships(data, state))
    tau = np.asarray(state.responsibilities, float)[:, state.live.clusters]
    has_numbers = levels is None or np.any(data.column_variances) or (like and len(like.center))
    columns = slice(None if has_numbers else 0)
    state = state._replace(
        subspace=state.subspace[columns],
        live=state.live._replace(axes=state.live.axes & bool(has_numbers)),
        # A chain that the user stopped has reached the user's own limit.
        status=state.status or jnp.int32(Status.MAX_ITER),
    )
    outcome = outcome_of(FinishedChain(state, tau.argmax(1), criteria, criteria.elbo[None]))
    if like is not None and like.parts is not None:
        # A component may be empty, but a cluster may not.
        outcome = outcome._replace(collapsed=np.zeros_like(outcome.collapsed))
    model = fit_of(
        outcome,
        levels,
        center=np.asarray(data.center, float)[columns],
        scale=np.asarray(data.scale, float)[columns],
        constant=np.asarray(data.column_variances == 0)[columns],
        feature_names=None,
        noise_shape=_noise_shape_of(data) if has_numbers else None,
        model=MODELS[int(config.model)],
        f_step=name_of(config.f_step),
        sparsity=float(config.sparsity) if config.f_step == "sparse" else 0.0,
        bayesian=bool(config.bayesian),
        starts=start_records([("given", outcome)], 0),
    )
    model = replace(model, labels=tau.argmax(1), responsibilities=tau)
    if like is None:
        names = tuple(map(str, range(len(model.center)))) if levels else None
        return replace(model, feature_names=names)
    lent: dict[str, Any] = Steps.of(like)._asdict()
    lent |= {"feature_names": like.feature_names, "gaps": like.gaps}
    lent["column_order"] = like.column_order
    if len(like.labels) == len(tau):
        lent["outliers"] = like.outliers & (np.asarray(data.table.weights) == 0)
    return replace(model, **lent)


def _noise_shape_of(data: Data) -> NoiseShape | None:
    if data.noise is None:
        return None
    variances = np.asarray(data.scatter.variances, float)
    axes = np.asarray(data.scatter.axes, float)[:, variances > 0]
    shrinkage = float(data.noise.shrinkage)
    ridge = shrinkage * float(data.scatter.mean_variance)
    return NoiseShape(axes, variances[variances > 0], shrinkage, ridge)


def _is_unchanged(model: Fit, like: Fit, rows: Floats, levels: Levels | None) -> bool:
    """Tell whether a model has the parameters and the rows of `like`."""
    own = like.parts or like
    pairs = [(getattr(model, name), getattr(own, name)) for name in PARAMETERS]
    pairs += [(model.model, own.model), (model.noise, own.noise)]
    for ours, theirs in zip(model.categories.values(), own.categories.values(), strict=True):
        pairs.append((np.allclose(ours.probabilities, theirs.probabilities, rtol=1e-12), True))
    if not all(np.array_equal(*pair) for pair in pairs):
        return False
    if like.gaps is None:
        return same_rows(like, rows, levels)[0] is like.labels
    # A row that was filled can fall on the other side of a border than it did with its missing
    # values.
    return len(rows) == len(own.labels) and np.mean(model.labels == own.labels) > 0.9


def _novelty_detector(
    model: Fit, rows: Floats, levels: Levels | None, data: Data
) -> NoveltyDetector:
    weights = np.asarray(data.table.weights)
    drawn = np.random.default_rng(0).permutation(np.flatnonzero(weights))
    favoured = np.flatnonzero(few_of_each(model.labels, weights, 0))
    index = np.union1d(drawn[: sample_size(len(model.center))], favoured)
    index = index[distinct_rows(beside(rows[index], some(levels, index)))[0]]
    compared = as_compared(model, rows[index], some(levels, index))
    scale = model.scale if levels is None else np.ones(compared.shape[1])
    return fit_novelty_detector(compared, model.labels[index], scale)


def _summed(components: Components, like: Fit) -> Fit:
    """Sum the components into the clusters of `like`."""
    return Cuts(components, None).with_rows(
        sum_components(components, like.part_clusters, like.latent_dim)
    )


def _options_of(data: Data, config: Config) -> dict[str, Any]:
    values = vars(resolve(config, data)).items()
    options = {name: np.asarray(value).tolist() for name, value in values if name != "update"}
    if config.update is not None:
        options["update"] = name_of(config.update)
    options["model"] = MODELS[options["model"]]
    options["stop"] = STOPPING_RULES[options["stop"]]
    options["f_step"] = name_of(config.f_step)
    return options | {"init": "given", "seed": None, "version": version("bfemjax")}
