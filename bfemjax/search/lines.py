"""Lines along which clusters may lie although the variance there is modest."""

import numpy as np

from bfemjax.basics.blocks import Floats
from bfemjax.search.leftout import Regression
from bfemjax.search.tuning import TUNING

_PURSUIT_AXES = 24
_PURSUIT_STARTS = 8
_PURSUIT_STEPS = 10
_SHARPENING_STEPS = 20
# The most clusters that are sought along one line.
MOST_LEVELS = 4
_LEVELS = np.arange(2, MOST_LEVELS + 1)


def lines(regression: Regression, variances: Floats, total: float) -> dict[str, Floats]:
    """Return the rows along the most skewed direction and the flattest, as one column each.

    A small cluster skews the direction that sets it apart, and clusters of like sizes flatten
    it. Neither direction needs to have a large variance, which is all that k-means can see.
    """
    used = min(_PURSUIT_AXES, max(int(total / TUNING.rows_per_axis), 1))
    white = regression.x[:, :used] / np.sqrt(variances[:used])
    skewed, flat = _pursue(white, regression.shares) @ white.T
    flat = _sharpen(regression.in_float32(), np.c_[flat, white[:, 0]].astype(np.float32))
    return {"skewed": skewed[:, None], "flat": flat.astype(float)}


def _pursue(white: Floats, shares: Floats) -> Floats:
    """Maximise E[x³] and E[log cosh 2x] over unit directions, by fixed points as in FastICA."""

    def unit(directions: Floats) -> Floats:
        return np.asarray(directions / (np.linalg.norm(directions, axis=1, keepdims=True) + 1e-300))

    weighted = shares[:, None] * white
    columns = np.ascontiguousarray(white.T)
    flat = np.eye(min(_PURSUIT_STARTS, white.shape[1]), white.shape[1])
    skewed = unit(np.vstack([flat, (white**2).sum(1) @ weighted]))
    for _ in range(_PURSUIT_STEPS):
        skewed = unit((skewed @ columns) ** 2 @ weighted)
        slope = np.tanh(2 * flat @ columns)
        # Four fifths of Newton's correction: the whole of it also settles on peaked directions.
        flat = unit(slope @ weighted - 0.8 * (2 * (1 - slope**2) @ shares)[:, None] * flat)
    x = skewed @ columns
    y = 2 * flat @ columns
    return np.array(
        [skewed[((x * x * x) @ shares).argmax()], flat[(np.logaddexp(y, -y) @ shares).argmax()]]
    )


def _sharpen(regression: Regression, trials: Floats) -> Floats:
    """Turn each column's direction towards its clusters, and return the one that parts them best.

    This alternates a one-dimensional mixture with a regression of its fitted means on all the
    axes. Each row's score leaves that row out. Otherwise, when p is large, a wrongly placed row
    pulls the direction its own way and never moves.
    """
    shares = regression.shares

    def standard(x: Floats) -> Floats:
        return np.ascontiguousarray((x / np.sqrt(shares @ x**2)).T)[:, None]

    def softmax(logits: Floats) -> Floats:
        # The floor keeps out subnormal numbers, which are slow.
        odds = np.exp(np.maximum(logits - logits.max(1, keepdims=True), -50))
        return np.asarray(odds / odds.sum(1, keepdims=True))

    # Each direction is tried with each number of levels.
    counts = np.tile(_LEVELS, trials.shape[1])[:, None, None].astype(trials.dtype)
    levels = np.arange(MOST_LEVELS, dtype=trials.dtype)[:, None]
    unused = np.where(levels < counts, 0, -np.inf).astype(trials.dtype)
    with np.errstate(all="ignore"):
        x = standard(trials.repeat(len(_LEVELS), axis=1))
        memberships = softmax(unused - 20 * (x - 1.2 * (2 * levels / (counts - 1) - 1)) ** 2)
        for _ in range(_SHARPENING_STEPS):
            sizes = (memberships @ shares + 1e-9)[..., None]
            means = ((memberships * x) @ shares)[..., None] / sizes
            variances = np.maximum(1 - (sizes * means**2).sum(1, keepdims=True), 1e-6)
            memberships = softmax(unused + np.log(sizes) - (x - means) ** 2 / (2 * variances))
            x = standard(regression.left_out((memberships * means).sum(1).T))
        gains = (sizes * np.log(sizes)).sum(1).ravel() - np.log(variances).ravel() / 2
    best = x[np.nan_to_num(gains, nan=-np.inf).argmax()].T
    return np.asarray(best) if np.isfinite(best).all() else trials[:, :1]
