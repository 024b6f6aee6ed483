"""`fit` and `select`."""

from collections.abc import Callable, Iterable, Sequence
from os import PathLike
from typing import Any

import jax
from numpy.typing import ArrayLike

from bfemjax.core import MODELS, Config
from bfemjax.engine.schedule import Engine
from bfemjax.engine.threads import refuse_tracing
from bfemjax.fitting.admission import admit, pose, prepare
from bfemjax.fitting.assembly import assemble, best_model
from bfemjax.fitting.dark import without_dark_rows
from bfemjax.fitting.options import COMMON_NOISE_MODELS, Options, one_of, whole
from bfemjax.model.results import Fit, Selection
from bfemjax.preparing.table import Table
from bfemjax.search.plan import search


def fit(
    Y: Any,
    n_clusters: int,
    *,
    model: str = "DkB",
    f_step: str | Callable[..., jax.Array] = "svd",
    shrinkage: float | None = None,
    sparsity: float | Sequence[float] | None = None,
    latent_dim: int | None = None,
    bayesian: bool = True,
    prior_mean: ArrayLike | None = None,
    prior_variance: float | None = None,
    init: str | ArrayLike = "auto",
    n_init: int | None = None,
    max_iter: int = 100,
    tol: float = 1e-5,
    stop: str = "aitken",
    ve_max_iter: int = 1,
    ve_tol: float = 1e-6,
    seed: int = 0,
    scale: bool = False,
    dtype: Any = "float64",
    sample_weight: ArrayLike | None = None,
    known_labels: ArrayLike | None = None,
    covariates: Any = None,
    transform: str | None = None,
    normalize: str | None = None,
    categories: str | Sequence[str | int] | None = None,
    missing: str = "error",
    subsample: int | float | None = None,
    memory_budget: float | None = None,
    mesh: jax.sharding.Mesh | None = None,
    shard: str = "lanes",
    progress: bool | None = None,
    recipe: str | None = None,
) -> Fit:
    """Cluster the rows of Y with Bayesian Fisher-EM.

    Args:
        Y: An n × p array, memory map, list of rows, data frame (pandas, polars or Arrow), sparse
            matrix or AnnData object, of which `X` is used. If a data frame has a column of vectors,
            those are the table. Y is not changed.
        n_clusters: K.
        model: One of the twelve submodels, by R's name.
        f_step: "svd", "odv", "trace_ratio", "sparse", "likelihood", or your own function.
        shrinkage: How far the correlations between columns are discounted in finding the subspace,
            from 0 to 1: the total scatter is pulled that far towards a multiple of the identity.
            By default p / (n + p).
        sparsity: The sparse step's penalty, from 0 up to 1, or several for ICL to choose from.
            By default 0.05, 0.1, 0.2, 0.3 and 0.5.
        latent_dim: d. By default K − 1, or the data's rank if that is less. With init="auto" it is
            64 at most, and parts have at least 32 if the table does. In `select`, a Fisher step
            caps it at each K − 1.
        bayesian: False runs the frequentist Fisher-EM.
        prior_mean: A fixed ν: one number, or d, which keeps the axes in the F-step's order. By
            default, empirical Bayes.
        prior_variance: A fixed λ. By default, empirical Bayes.
        init: "kmeans", "random" or "ward" keeps the highest bound among such starts, and labels or
            responsibilities run one chain. With "auto", graphs and k-means propose partitions,
            short chains refine them, and they vote.
        n_init: The number of starts: by default 6 for "auto", and otherwise 10. Ward's
            method and a given partition run one.
        max_iter: The limit on iterations.
        tol: The stopping tolerance. 0 runs exactly `max_iter` iterations.
        stop: "aitken" (on the bound, in nats a row) or "fisher" (relative change).
        ve_max_iter: The limit on the VE-step's cycles.
        ve_tol: The VE-step's tolerance, in nats a row.
        seed: Fixes the starts, and the rows of a `subsample`.
        scale: Whether to divide each column by its standard deviation.
        dtype: "float64" or "float32", for the work on rows. Parameters are always float64.
        sample_weight: How many times each row counts: 2 is a repeated row, and 0 a removed one.
            That is exact from a given start. The default search takes weights over their mean, so
            they add no evidence for clusters. Ward's merges ignore the weights' sizes.
        known_labels: Each row's cluster, or −1 where unknown. Known rows keep their cluster.
        covariates: Nuisances whose effect is taken out: a column, array or data frame of numbers
            and categories, with a row for each of Y's. Prediction then needs them too.
        transform: "log" for counts, or "asinh" for skewed values of either sign.
        normalize: Takes out each row's brightness or length: "length" scales it to unit length,
            "mean" to a mean of one, and "snv" to a mean of zero and unit deviation.
        categories: The columns to model as categories: names or positions, or "all" for every
            text, categorical and boolean one. Those of an AnnData object are in its `obs`.
        missing: "error" refuses NaN, nulls and masked cells. "model" integrates over them.
        subsample: Fit on this many rows, or this share of them, and label them all.
        memory_budget: Bytes for the chains that run at once on a device.
        mesh: Devices to spread the work over.
        shard: What the mesh splits: "lanes" (chains) or "rows".
        progress: Whether to show a bar. By default, on a terminal or in a notebook.
        recipe: "paper" runs the paper's algorithm alone, as it reproduces the paper's table: no
            shrinkage, and one chain from the tightest of `n_init` k-means runs. `select` then
            compares DkB models by ICL. Any option that you name beside it wins.

    Raises:
        ValueError: If Y or an option is unusable. The message names the cause. Also under
            `jax.jit`, `vmap` or `grad`, where `core.run_grid` serves.
        MemoryError: If the work cannot fit in memory, before any is allocated.

    Examples:
        >>> Y, classes = bfemjax.datasets.make_subspace(n_samples=120, n_features=6)
        >>> fit = bfemjax.fit(Y, 3)
        >>> fit.labels.shape, fit.subspace.shape
        ((120,), (6, 2))
    """
    options = dict(locals())
    refuse_tracing()
    del options["Y"], options["model"]
    one_of("model", model, MODELS)
    if isinstance(n_clusters, Iterable) and not isinstance(n_clusters, str):
        raise ValueError("fit takes one n_clusters. To choose among several, use select.")
    whole("n_clusters", n_clusters, 1)
    checked = Options(models=(model,), criterion="icl", checkpoint=None, **options)
    return _solve(Y, checked).best


def select(
    Y: Any,
    n_clusters: int | Iterable[int] | None = None,
    *,
    models: str | Iterable[str] | None = None,
    criterion: str = "auto",
    checkpoint: str | PathLike[str] | None = None,
    **options: Any,
) -> Selection:
    """Fit every K and submodel, and keep the best by a criterion.

    Args:
        Y: As for `fit`.
        n_clusters: The values of K to try. By default 2 to 15, as far as clusters average five
            rows, and more if the table has more distinct groups. With categories it starts at 1.
            For "icl", "bic" and "aic", 2 to 7.
        models: Submodel names. None is the six with a common β, and "all" is the twelve.
        criterion: "icl", "bic", "aic", or "auto": ICL where the noise is isotropic, as it
            assumes, and elsewhere a vote among all the partitions that were tried.
            "distinct" gives every group that stands apart from its neighbours, and coarser cuts.
        checkpoint: A folder that keeps finished chains. The same call resumes from it.
        **options: Any option of `fit` but `model`.

    Examples:
        >>> Y, classes = bfemjax.datasets.make_subspace(n_samples=120, n_features=6)
        >>> selection = bfemjax.select(Y, range(2, 5))
        >>> selection.best.n_clusters, sorted(selection.by_k)
        (3, [2, 3, 4])
    """
    refuse_tracing()
    return _solve(Y, selecting(n_clusters, models, criterion, checkpoint, **options))


def selecting(
    n_clusters: Any = None,
    models: Any = None,
    criterion: str = "auto",
    checkpoint: Any = None,
    **options: Any,
) -> Options:
    """Check the options of `select`."""
    defaults = dict(fit.__kwdefaults__ or {})
    del defaults["model"]
    if unknown := sorted(options.keys() - defaults.keys()):
        hint = " It takes models=." if "model" in unknown else ""
        raise TypeError(f"select has no option {unknown[0]!r}.{hint}")
    if options.get("recipe") == "paper":
        models = Config.model if models is None else models
        criterion = "icl" if criterion == "auto" else criterion
    if models is None:
        models = COMMON_NOISE_MODELS
    elif isinstance(models, str) and models == "all":
        models = MODELS
    grid: dict[str, Any] = {"n_clusters": n_clusters, "models": models}
    return Options(criterion=criterion, checkpoint=checkpoint, **grid | defaults | options)


def _solve(Y: Any, options: Options) -> Selection:
    with engine_for(options) as engine:
        return cluster(prepare(admit(Y, options, engine), options, engine), options, engine)


def engine_for(options: Options) -> Engine:
    """Return the share of the machine that the options ask for."""
    return Engine(
        options.dtype, options.mesh, options.shard, options.memory_budget, options.progress
    )


def cluster(table: Table, options: Options, engine: Engine) -> Selection:
    """Search a prepared table, and label its rows."""
    found = search(problem := pose(table, options, engine))
    # Categories are never filled, so they keep a row out of the dark.
    if table.gapped is not None and table.fitted.levels is None:
        model = best_model(found, problem, table, options)
        if lit := without_dark_rows(table, model, engine, options.seed):
            found = search(problem := pose(lit, options, engine, again=True))
    return assemble(found, problem, table, options)
