"""A fit's category columns."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bfemjax.basics.blocks import Floats
from bfemjax.basics.levels import Levels


class Category(NamedTuple):
    """One category column of a fit.

    Attributes:
        levels: Its levels, as text.
        probabilities: (K, levels) Each cluster's probability for each level.
        strengths: (K,) The rows behind each cluster's probabilities, with the prior's one a level.
    """

    levels: tuple[str, ...]
    probabilities: Floats
    strengths: Floats

    def of_clusters(self, order: NDArray[np.int64]) -> "Category":
        """Return the column with its clusters in another order."""
        return Category(self.levels, self.probabilities[order], self.strengths[order])


Categories = Mapping[str, Category]


def categories_of(levels: Levels | None, concentrations: Floats) -> dict[str, Category]:
    """Return each column's part of the parameters of q(θ)."""
    if levels is None:
        return {}
    pieces = np.split(concentrations, levels.firsts[1:], axis=1)
    return {
        name: Category(names, own / own.sum(1, keepdims=True), own.sum(1))
        for (name, names), own in zip(levels.columns.items(), pieces, strict=True)
    }


def concentrations_of(categories: Categories) -> Floats | None:
    """Return the parameters of q(θ), with all the levels side by side."""
    pieces = [own.probabilities * own.strengths[:, None] for own in categories.values()]
    return np.hstack(pieces) if pieces else None


def probabilities_of(categories: Categories) -> Floats:
    """Return each cluster's probabilities, with all the levels side by side."""
    return np.hstack([own.probabilities for own in categories.values()])


def level_names(categories: Categories) -> list[str]:
    """Name every level, as in "sex=male"."""
    return [f"{name}={level}" for name, own in categories.items() for level in own.levels]


def filled_levels(categories: Categories, levels: Levels, tau: Floats) -> NDArray[np.object_]:
    """Return each row's level in each column. A gap gets the likeliest, given the row's τ."""
    pieces = np.split(levels.indicators, levels.firsts[1:], axis=1)
    columns = []
    for own, seen in zip(categories.values(), pieces, strict=True):
        codes = np.where(seen.any(1), seen.argmax(1), (tau @ own.probabilities).argmax(1))
        columns.append(np.array(own.levels, object)[codes])
    return np.column_stack(columns)
