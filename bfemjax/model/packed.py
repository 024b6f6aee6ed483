"""A large selection's fits, kept without the n × K responsibilities of each."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from bfemjax.basics.blocks import Floats
from bfemjax.model.results import Fit

# A probability under this is dropped.
NEGLIGIBLE = 1e-12


class Packed(NamedTuple):
    """Some rows of τ: each row's cluster, and its probabilities for any others that it may be in.

    `marks` has a bit for each cluster and row, which is set where `others` has an entry.
    """

    n_clusters: int
    labels: NDArray[np.int16]
    marks: NDArray[np.uint8]
    others: Floats


def pack(tau: Floats) -> Packed:
    """Pack some rows of τ."""
    labels, kept = tau.argmax(1), tau.T > NEGLIGIBLE
    kept[labels, np.arange(len(tau))] = False
    return Packed(tau.shape[1], labels.astype(np.int16), np.packbits(kept), tau.T[kept])


def unpack(parts: Sequence[Packed]) -> Floats:
    """Return τ for consecutive runs of rows."""
    tau, first = np.empty((sum(len(part.labels) for part in parts), parts[0].n_clusters)), 0
    for k, labels, marks, others in parts:
        block = np.zeros((k, len(labels)))
        block.ravel()[np.unpackbits(marks, count=block.size).view(bool)] = others
        block[labels, np.arange(len(labels))] = 1 - block.sum(0)
        tau[first : first + len(labels)] = block.T
        first += len(labels)
    return tau


class PackedFits(Mapping[int, Fit]):
    """`Selection.by_k` for a large table. Each fit but the best is rebuilt when it is asked for."""

    def __init__(self) -> None:
        self._fits: dict[int, Fit] = {}
        self._rows: dict[int, tuple[Packed, NDArray[np.bool_]]] = {}

    def add(self, fit: Fit, packed: bool) -> None:
        """Keep a fit, packed or as it is."""
        k = fit.n_clusters
        if packed:
            self._rows[k] = pack(fit.responsibilities), fit.outliers
            fit = replace(fit, labels=np.zeros(0, int), responsibilities=np.zeros((0, k)))
        self._fits[k] = fit

    def __getitem__(self, k: int) -> Fit:
        if k not in self._rows:
            return self._fits[k]
        rows, outliers = self._rows[k]
        labels, tau = rows.labels.astype(int), unpack([rows])
        return replace(self._fits[k], labels=labels, responsibilities=tau, outliers=outliers)

    def labelled(self, k: int) -> Fit:
        """Return a fit with its labels, but without rebuilding its responsibilities."""
        if k not in self._rows:
            return self._fits[k]
        labels: Any = self._rows[k][0].labels  # int16, a quarter of the usual size
        return replace(self._fits[k], labels=labels)

    def __contains__(self, k: object) -> bool:
        return k in self._fits

    def __iter__(self) -> Iterator[int]:
        return iter(sorted(self._fits))

    def __len__(self) -> int:
        return len(self._fits)
