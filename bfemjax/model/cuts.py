"""A large selection's fits, which all share one set of parts and so hold no rows of their own."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bfemjax.model.packed import PackedFits
from bfemjax.model.results import Fit, Parts, members


class Cuts(PackedFits):
    """`Selection.by_k` for the cuts of a tree. A fit gets its rows when it is asked for."""

    def __init__(self, parts: Parts, known: NDArray[np.int32] | None) -> None:
        super().__init__()
        self._parts, self._known = parts, known

    def labels(self, part_clusters: Any) -> NDArray[np.int64]:
        """Return each row's cluster. Only a row that is shared among parts needs their sum."""
        tau, labels = self._parts.sparse, part_clusters[self._parts.labels]
        shared = np.flatnonzero(np.maximum.reduceat(tau.data, tau.indptr[:-1]) <= 0.5)
        labels[shared] = (tau[shared] @ members(part_clusters)).argmax(1)
        return labels if self._known is None else np.where(self._known < 0, labels, self._known)

    def with_rows(self, model: Fit) -> Fit:
        """Return a cut with its labels and responsibilities."""
        tau = self._parts.sparse @ members(model.part_clusters)
        if self._known is not None:
            known = self._known >= 0
            tau[known] = self._known[known, None] == np.arange(model.n_clusters)
        rows = {"labels": tau.argmax(1), "responsibilities": tau, "outliers": self._parts.outliers}
        return replace(model, **rows)

    def __getitem__(self, k: int) -> Fit:
        fit = self._fits[k]
        return fit if len(fit.labels) else self.with_rows(fit)

    def labelled(self, k: int) -> Fit:
        """Return a fit with its labels, but without summing its responsibilities."""
        fit = self._fits[k]
        return fit if len(fit.labels) else replace(fit, labels=self.labels(fit.part_clusters))
