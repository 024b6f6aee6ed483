"""The model of a tree's parts: a Gaussian for each, so that a cluster can have any shape."""

from dataclasses import replace

import numpy as np

from bfemjax.core import MODELS, Config, Status
from bfemjax.engine.lanes import Lane, Outcome
from bfemjax.graph.metric import WIDTH
from bfemjax.graph.tree import MOST_PARTS, Tree
from bfemjax.search.problem import USUAL_CLUSTERS, Problem
from bfemjax.search.scene import Scene
from bfemjax.search.tuning import TUNING

# The few shapes to which the fit is padded, so that most tables share one program.
_LEAST_ROWS = 4096
_WIDTHS = (8, 16, WIDTH)
_SIZES = (128, 192, MOST_PARTS)


def fullest_model(problem: Problem) -> str:
    """Return DkB if it was asked for, or else the freest submodel that was."""
    return min(problem.models, key=lambda name: (name != Config.model, MODELS.index(name)))


def _parts_lane(problem: Problem, scene: Scene, tree: Tree) -> Lane:
    """Return a lane that estimates each part's Gaussian from its own rows, and does not iterate.

    Iterations would draw the parts away from the graph's borders.
    """
    rows = scene.survey.given.leading(WIDTH)._replace(known=None)
    n_parts = len(tree.cuts)
    n_rows, n_axes = rows.coordinates.shape
    height = max(1 << (n_rows - 1).bit_length(), _LEAST_ROWS)
    width = next(width for width in _WIDTHS if n_axes <= width)
    table = problem.engine.place_reduced("parts", rows, problem.summary, (height, width))
    table = replace(table, sizes={n_parts: next(size for size in _SIZES if n_parts <= size)})
    d = max(TUNING.axes, problem.config.latent_dim or 0)
    shrinkage = problem.config.shrinkage
    config = Config(
        model=fullest_model(problem),
        shrinkage=TUNING.parts_shrinkage if shrinkage is None else shrinkage,
        latent_dim=d,
        covariance_prior=min(d, n_parts - 1, problem.summary.max_dim) + 2,
        max_iter=0,
    )
    return Lane(table, config, n_parts, tree.parts)


def warm_parts(problem: Problem, scene: Scene) -> None:
    """Start to compile the parts' program, if some K is sure to need it."""
    if problem.allows_parts and problem.counts[-1] > USUAL_CLUSTERS:
        problem.engine.warm([_parts_lane(problem, scene, scene.trees[0])])


def fit_parts(problem: Problem, scene: Scene, tree: Tree) -> Outcome:
    """Fit the parts. Their rows are fixed, so the estimates are final, and a part may be spare."""
    (parts,) = problem.engine.run([_parts_lane(problem, scene, tree)])
    return parts._replace(code=Status.CONVERGED, collapsed=np.zeros(len(tree.cuts), bool))
