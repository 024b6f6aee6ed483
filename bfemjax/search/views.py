"""Directions in which k-means looks for starting partitions.

This is NumPy: it runs once, on a sample, in far less time than it would take to compile.
"""

import numpy as np

from bfemjax.core.data import Scatter
from bfemjax.results import Floats

# The views that come before the principal axes.
LINES = ("skewed", "flat", "first_pc")

_PURSUIT_AXES = 24
# With fewer rows than this for each axis, pursuit finds structure in pure noise.
_ROWS_PER_AXIS = 12
_PURSUIT_STARTS = 8
_STEPS = 20
_SHARPENING_LEVELS = 4


def views(rows: Floats, weights: Floats, scatter: Scatter, n_axes: int) -> tuple[Floats, Floats]:
    """Return the directions in `LINES` and the leading principal axes, and the rows along them.

    A small cluster skews the direction that sets it apart, and clusters of like sizes flatten
    it. Neither direction needs to have a large variance, which is all that k-means can see.
    """
    axes, variances = np.asarray(scatter.axes), np.asarray(scatter.variances)
    shares, scores = weights / weights.sum(), rows @ axes
    # Signs that follow the data make the starts independent of the order of the columns.
    signs = np.where((scores * scores * scores).T @ shares < 0, -1, 1)
    scores *= signs

    room = max(int(weights.sum() / _ROWS_PER_AXIS), 1)
    used = min(_PURSUIT_AXES, room, np.count_nonzero(variances))
    deviations = np.sqrt(variances[:used])
    lines = np.zeros((len(LINES), len(variances)))
    lines[:2, :used] = _pursue(scores[:, :used] / deviations, shares) / deviations
    lines[2, 0] = 1
    # The default shrinkage of the F-step: p / (n + p) of the mean variance.
    ridge = variances.sum() / weights.sum()
    lines[1:] = _sharpen(scores, weights, 1 / (variances + ridge), lines[1:])
    directions = np.c_[axes @ (signs * lines).T, (axes * signs)[:, :n_axes]]
    return directions, np.r_[lines @ scores.T, scores[:, :n_axes].T]


def _pursue(white: Floats, shares: Floats) -> Floats:
    """Maximise E[x³] and E[log cosh 2x] over unit directions, by fixed points as in FastICA."""

    def unit(directions: Floats) -> Floats:
        return np.asarray(directions / (np.linalg.norm(directions, axis=1, keepdims=True) + 1e-300))

    weighted, columns = shares[:, None] * white, np.ascontiguousarray(white.T)
    flat = np.eye(min(_PURSUIT_STARTS, white.shape[1]), white.shape[1])
    skewed = unit(np.vstack([flat, (white**2).sum(1) @ weighted]))
    for _ in range(_STEPS):
        skewed = unit((skewed @ columns) ** 2 @ weighted)
        slope = np.tanh(2 * flat @ columns)
        # Four fifths of Newton's correction: the whole of it also settles on peaked directions.
        flat = unit(slope @ weighted - 0.8 * (2 * (1 - slope**2) @ shares)[:, None] * flat)
    x, y = skewed @ columns, 2 * flat @ columns
    return np.array(
        [skewed[((x * x * x) @ shares).argmax()], flat[(np.logaddexp(y, -y) @ shares).argmax()]]
    )


def _sharpen(scores: Floats, weights: Floats, precisions: Floats, directions: Floats) -> Floats:
    """Turn each direction towards its clusters, using all the principal axes.

    This alternates a one-dimensional mixture with a ridge regression of its fitted means on the
    rows. Each row's score leaves that row out. Otherwise, when p is large, a wrongly placed row
    pulls the direction its own way and never moves.
    """
    shares = weights / weights.sum()
    leverages = np.minimum(scores**2 @ precisions / weights.sum(), 0.9)

    def standard(x: Floats) -> Floats:
        return np.asarray(x / np.sqrt(x**2 @ shares)[:, None])[:, None]

    def softmax(logits: Floats) -> Floats:
        odds = np.exp(logits - logits.max(1, keepdims=True))
        return np.asarray(odds / odds.sum(1, keepdims=True))

    with np.errstate(all="ignore"):
        x = standard(directions @ scores.T)
        memberships = softmax(-20 * (x - np.linspace(-1.2, 1.2, _SHARPENING_LEVELS)[:, None]) ** 2)
        for _ in range(_STEPS):
            sizes = (memberships @ shares + 1e-9)[..., None]
            means = ((memberships * x) @ shares)[..., None] / sizes
            variances = np.maximum(1 - (sizes * means**2).sum(1, keepdims=True), 1e-6)
            memberships = softmax(np.log(sizes) - (x - means) ** 2 / (2 * variances))
            targets = (memberships * means).sum(1)
            sharp = (targets * shares) @ scores * precisions
            x = standard((sharp @ scores.T - leverages * targets) / (1 - leverages))
    return np.where(np.isfinite(sharp).all(1, keepdims=True), sharp, directions)
