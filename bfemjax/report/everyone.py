"""What the page holds of every row, drawn or not, for its search and its download."""

import json
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bfemjax.assessment.clustered import Clustered
from bfemjax.basics.blocks import row_blocks, squared_distances
from bfemjax.model.prediction import coordinates
from bfemjax.model.results import Fit
from bfemjax.report.encoding import deflated
from bfemjax.tables.making.dataset import Dataset


def everyone(dataset: Dataset, table: Clustered, fits: list[Fit], drawn: Any) -> dict[str, Any]:
    """Return each row's place, name, cluster in each of the fits, and nearest drawn row."""
    column = dataset.name_column
    names = {
        "places": dataset.places(np.arange(len(table.labels))),
        "names": None if column is None else dataset.cells(column),
    }
    # With a row's labels side by side, the few patterns that occur compress well.
    labels = np.stack([fit.labels.astype("<u2") for fit in fits], axis=1)
    return {
        "column": column,
        "names": deflated(json.dumps(names).encode()),
        "labels": deflated(labels.tobytes()),
        "nearest": deflated(_nearest_drawn(table, drawn).tobytes()),
        "drawn": deflated(drawn.astype("<u4").tobytes()),
    }


def _nearest_drawn(table: Clustered, drawn: NDArray[np.int64]) -> NDArray[np.uint16]:
    """Return, for each row, the nearest of its cluster's drawn rows in the model's subspace."""
    nearest = np.zeros(len(table.labels), "<u2")
    if len(drawn) < len(nearest):
        x: Any = coordinates(table.fit.parts or table.fit, table.values).astype(np.float32)
        for cluster in np.unique(table.labels[drawn]):
            rows = np.flatnonzero(table.labels == cluster)
            pool = np.flatnonzero(table.labels[drawn] == cluster)
            for block in row_blocks(len(rows), len(pool)):
                distances = squared_distances(x[rows[block]], x[drawn[pool]])
                nearest[rows[block]] = pool[distances.argmin(1)]
    nearest[drawn] = np.arange(len(drawn))
    return nearest
