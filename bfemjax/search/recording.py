"""How a table was recorded: in steps, with copies, or with replicates.

A search that believes in more precision or more rows than the table has finds the lattice or the
replicates, and calls them clusters. So the sketch jitters the first and merges the second.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from bfemjax.basics.blocks import Floats, squared_distances
from bfemjax.basics.partitions import Labels
from bfemjax.engine.summary import Summary
from bfemjax.search.problem import USUAL_CLUSTERS
from bfemjax.search.tuning import TUNING

MOST_CODES = 10
_PROBES = 256
_MOST_REPLICATES = 64


def find_steps(values: NDArray[Any]) -> Floats:
    """Return the step in which each column of some distinct rows was recorded, or 0 if fine."""
    ordered = np.sort(np.asarray(values, float), axis=0)
    rises = np.diff(ordered, axis=0)
    steps = np.zeros(values.shape[1])
    for column in np.flatnonzero((rises == 0).sum(0) > (rises > 0).sum(0)):
        repeated = np.unique(ordered[1:, column][rises[:, column] == 0])
        if len(repeated) < 2:
            continue
        deviation = np.nanstd(ordered[:, column])
        spacings = np.diff(repeated)
        # A few values may be codes, whose spacing means nothing, so the widest space is bridged.
        step = spacings.max() if len(repeated) <= MOST_CODES else np.median(spacings)
        if step > TUNING.coarse_step * deviation:
            # A rare flag must not get more noise than it has variance.
            steps[column] = min(step, deviation * np.sqrt(12))
    return steps


def jitter(n_rows: int, steps: Floats, summary: Summary, basis: Floats) -> Floats | None:
    """Draw the errors that rounding to the steps could have made, in the axes of `basis`.

    Only a column that lies mostly within the leading axes shows its lattice there.
    """
    visible = np.square(basis[:, : TUNING.axes]).sum(1) > 0.5
    columns = np.flatnonzero(visible & (steps > 0))
    if not len(columns):
        return None
    # The draws follow the columns' values, and not their order in the table.
    columns = columns[np.lexsort((summary.variances[columns], summary.center[columns]))]
    errors = np.random.default_rng(0).uniform(-0.5, 0.5, (n_rows, len(columns)))
    return np.asarray(errors * (steps * summary.factor)[columns] @ basis[columns])


def is_crowded(n_distinct: int, steps: Floats, summary: Summary) -> bool:
    """Tell whether the lattice has so few cells that equal rows are no copies, but chance."""
    varies = summary.variances > 0
    widths = (steps * summary.factor)[varies] / np.sqrt(summary.variances[varies])
    chances = np.minimum(widths / (2 * np.sqrt(np.pi)), 1)
    return bool(n_distinct * np.prod(chances) > 0.01)


def replicate_groups(x: Floats) -> Labels | None:
    """Return each distinct row's group of replicates, or None if most rows have none.

    A few tight groups are clusters, so there must be more groups than clusters are expected.
    """
    most = min(_MOST_REPLICATES, len(x) // (2 * USUAL_CLUSTERS))
    if most < 2:
        return None
    probes = x[np.argsort(np.abs(x[:, 0]))[:: len(x) // _PROBES + 1]]
    nearest = np.partition(squared_distances(probes, x), most, axis=1)[:, : most + 1]
    distances = np.sqrt(np.median(np.sort(nearest, axis=1)[:, 1:], axis=0))
    jumps = np.flatnonzero(distances[1:] > TUNING.replicate_jump * distances[:-1])
    if not len(jumps):
        return None

    from scipy.sparse.csgraph import connected_components
    from scipy.spatial import KDTree

    tree = KDTree(x)
    radius = distances[jumps[-1] + 1] / np.sqrt(TUNING.replicate_jump)
    links = tree.sparse_distance_matrix(tree, radius, output_type="coo_matrix")
    return np.asarray(connected_components(links, directed=False)[1])
