"""Training through a converged fit with optax: column weights, and a small encoder."""

from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
from jax import Array
from sklearn.metrics import adjusted_rand_score

import bfemjax
from bfemjax import core
from bfemjax.core.backend import jit
from bfemjax.numerics.discriminant import canonical_axes
from experiments import common

CONFIG = core.Config(model="DB", shrinkage=0.5, max_iter=30)
N_STEPS = 200


def held_out_loss(Y: Array, classes: Array, key: Array) -> Array:
    """Fit Y without half of its labelled rows, and return their cross-entropy under that fit.

    `classes` has a row of indicators for each of Y's first rows. The other half keep their
    classes, and weigh as much as all the unlabelled rows, so that cluster k stands for class k.
    """
    n_labelled, k = classes.shape
    Y = (Y - Y.mean(0)) / jnp.sqrt(Y.var(0).sum())
    held, kept = jnp.array_split(jax.random.permutation(key, n_labelled), 2)
    weights = jnp.ones(len(Y)).at[held].set(0).at[kept].set(len(Y) / len(kept))
    known = jnp.full(len(Y), -1).at[kept].set(classes[kept].argmax(1))
    data = core.prepare(Y, sample_weight=weights, known_labels=known)
    state = core.converge(data, core.init(data, jnp.full((len(Y), k), 1 / k), CONFIG), CONFIG)
    predicted = core.predict(data, state, CONFIG, Y[held])
    return -jnp.log((predicted * classes[held]).sum(1) + 1e-3).mean()


def weighted_loss(logits: Array, Y: Array, classes: Array, key: Array) -> Array:
    """The loss of column weights. Their entropy keeps a few labels from being memorised."""
    weights = jax.nn.softmax(logits)
    return held_out_loss(Y * weights, classes, key) - 0.1 * weights @ jnp.log(weights)


def encode(layers: tuple[Array, ...], Y: Array) -> Array:
    """Apply a network with one hidden layer."""
    return jax.nn.softplus(Y @ layers[0] + layers[1]) @ layers[2]


def encoded_loss(layers: tuple[Array, ...], Y: Array, classes: Array, key: Array) -> Array:
    """The loss of an encoder."""
    return held_out_loss(encode(layers, Y), classes, key)


@partial(jit, static_argnums=0)
def train(
    loss: Callable[..., Array], parameters: Any, Y: Array, classes: Array, rate: float
) -> tuple[Any, Array]:
    """Minimise a loss with Adam, and return the parameters and the loss at each step."""
    optimizer = optax.chain(optax.clip_by_global_norm(1.0), optax.adam(rate))

    def update(carry: tuple, key: Array) -> tuple[tuple, Array]:
        parameters, state = carry
        value, gradient = jax.value_and_grad(loss)(parameters, Y, classes, key)
        updates, state = optimizer.update(gradient, state)
        return (optax.apply_updates(parameters, updates), state), value

    keys = jax.random.split(jax.random.key(0), N_STEPS)
    (parameters, _), losses = jax.lax.scan(update, (parameters, optimizer.init(parameters)), keys)
    return parameters, losses


def learn_weights(Y: np.ndarray, classes: np.ndarray) -> tuple[np.ndarray, Array]:
    """Return Y with its columns weighted, and the losses."""
    logits, losses = train(weighted_loss, jnp.zeros(Y.shape[1]), Y, classes, 0.05)
    return Y * np.asarray(jax.nn.softmax(logits)), losses


def feature_weights(seed: int) -> dict[str, Any]:
    """Three classes in 2 of 12 columns, and a stronger, unrelated grouping in 4 others."""
    rng = np.random.default_rng(seed)
    labels, Y = np.arange(360) % 3, rng.normal(size=(360, 12))
    Y[:, :2] += 2.8 * np.array([[1, 0], [-0.5, 0.87], [-0.5, -0.87]])[labels]
    Y[:, 2:6] += (
        4 * np.array([[1, 1, 0, 0], [-1, 0, 1, 0], [0, -1, -1, 1]])[rng.integers(3, size=360)]
    )
    Y, n_labelled = common.standardise(Y), 30
    return _outcome(Y, *learn_weights(Y, np.eye(3)[labels[:n_labelled]]), labels, n_labelled)


def encoder(seed: int) -> dict[str, Any]:
    """Three concentric rings, which no Gaussian mixture of three clusters separates."""
    rng = np.random.default_rng(seed)
    labels, angles, n_labelled = np.arange(360) % 3, rng.uniform(0, 2 * np.pi, 360), 90
    radii = 0.3 + 0.8 * labels + 0.08 * rng.normal(size=360)
    Y = radii[:, None] * np.c_[np.cos(angles), np.sin(angles)]
    start = rng.normal(size=(2, 32)) * 2, rng.normal(size=32), rng.normal(size=(32, 3)) / 32**0.5
    layers, losses = train(encoded_loss, start, Y, np.eye(3)[labels[:n_labelled]], 0.01)
    return _outcome(Y, np.asarray(encode(layers, Y)), losses, labels, n_labelled)


def real_table(Y: np.ndarray, labels: np.ndarray, seed: int) -> dict[str, float]:
    """Learn column weights from a tenth of the labels, and return each ARI on the other rows."""
    order = np.random.default_rng(seed).permutation(len(Y))
    Y, labels, k, n_labelled = Y[order], labels[order], int(labels.max()) + 1, len(Y) // 10
    known = np.where(np.arange(len(Y)) < n_labelled, labels, -1)
    weighted, _ = learn_weights(Y, np.eye(k)[labels[:n_labelled]])
    fits = {
        "no labels": bfemjax.fit(Y, k),
        "known_labels": bfemjax.fit(Y, k, known_labels=known),
        "weights": bfemjax.fit(weighted, k),
        "both": bfemjax.fit(weighted, k, known_labels=known),
    }
    return {
        name: adjusted_rand_score(labels[n_labelled:], fit.labels[n_labelled:])
        for name, fit in fits.items()
    }


def _outcome(
    before: np.ndarray, after: np.ndarray, losses: Array, labels: np.ndarray, n_labelled: int
) -> dict[str, Any]:
    """Judge by a fresh, unsupervised default fit, on the rows that had no label."""
    result: dict[str, Any] = {"losses": np.asarray(losses), "labels": labels}
    for stage, Y in (("before", before), ("after", after)):
        fit = bfemjax.fit(Y, 3)
        result[stage] = adjusted_rand_score(labels[n_labelled:], fit.labels[n_labelled:])
        # The fit's own axes can be so correlated that the rows make one streak.
        x = bfemjax.transform(fit, Y)
        result[f"{stage} view"] = (x - x.mean(0)) @ canonical_axes(x, fit.labels)[0]
    return result


def _draw(result: dict[str, Any], out: Path, name: str) -> None:
    figure, (left, middle, right) = common.panels(3, (11, 3.6))
    for ax, stage in ((left, "before"), (right, "after")):
        for k, marker in enumerate("os^"):
            ax.scatter(
                *result[f"{stage} view"][result["labels"] == k].T,
                s=9,
                marker=marker,
                color=common.COLOURS[1 + 2 * k],
                label=f"Class {k}",
            )
        title = f"{stage.capitalize()}: ARI {result[stage]:z.2f}"
        ax.set(title=title, xlabel="Canonical axis 1", ylabel="Canonical axis 2")
    right.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    middle.plot(result["losses"], color="black")
    middle.set(title="Training", xlabel="Step", ylabel="Loss")
    common.save(figure, out, name)


def main(argv: Sequence[str] | None = None) -> pd.DataFrame:
    """Run both simulated examples and draw the first seed of each. With --data, add vehicle."""
    flags = common.parser(__doc__, "a folder with vehicle.csv").parse_args(argv)
    rows, seeds = {}, range(1 if flags.quick else 10)
    for name, example in (("feature-weights", feature_weights), ("encoder", encoder)):
        for seed in seeds:
            with jax.enable_x64(True):
                result = example(seed)
            rows[name, seed] = {stage: result[stage] for stage in ("before", "after")}
            if seed == 0:
                _draw(result, flags.out, name)
    frame = pd.DataFrame(rows).T.rename_axis(["example", "seed"])
    common.report(frame, "ARI on the unlabelled rows", flags.out, "gradients", 2)
    if flags.data:
        with jax.enable_x64(True):
            table = common.read_table(flags.data, "vehicle")
            real = pd.DataFrame([real_table(*table, seed) for seed in seeds])
        common.report(real.agg(["mean", "std"]), "ARI on vehicle", flags.out, "gradients-real", 2)
    return frame


if __name__ == "__main__":
    main()
