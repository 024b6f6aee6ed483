"""Two examples of training through a fit with optax: feature weights, and a small encoder."""

from collections.abc import Callable, Sequence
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
from experiments import common

CONFIG = core.Config(model="DB", shrinkage=0.5)


def label_loss(Y: Array, labelled: Array) -> Array:
    """Cluster Y without labels, and return the cross-entropy on its first rows' classes.

    The chain starts from each row's nearest labelled class mean, softly, so that cluster k
    stands for class k. The labels play no part after that.
    """
    Y = (Y - Y.mean(0)) / jnp.sqrt(Y.var(0).sum())
    means = labelled.T @ Y[: len(labelled)] / labelled.sum(0)[:, None]
    start = jax.nn.softmax(-2 * ((Y[:, None] - means) ** 2).sum(2))
    data = core.prepare(Y)
    state = core.unroll(data, core.init(data, start, CONFIG), CONFIG, n_steps=5)
    return -jnp.log((state.responsibilities[: len(labelled)] * labelled).sum(1) + 1e-3).mean()


def train(
    loss: Callable[[Any], Array], parameters: Any, rate: float, n_steps: int
) -> tuple[Any, Array]:
    """Minimise a loss with Adam, and return the parameters and the loss at each step."""
    optimizer = optax.chain(optax.clip_by_global_norm(1.0), optax.adam(rate))

    def update(carry: tuple, _: None) -> tuple[tuple, Array]:
        parameters, state = carry
        value, gradient = jax.value_and_grad(loss)(parameters)
        updates, state = optimizer.update(gradient, state)
        return (optax.apply_updates(parameters, updates), state), value

    (parameters, _), losses = jax.lax.scan(
        update, (parameters, optimizer.init(parameters)), length=n_steps
    )
    return parameters, losses


def feature_weights(seed: int, n_steps: int) -> dict[str, Any]:
    """Three classes in 2 of 12 columns, and a stronger, unrelated grouping in 4 others."""
    rng = np.random.default_rng(seed)
    labels, Y = np.arange(360) % 3, rng.normal(size=(360, 12))
    Y[:, :2] += 2.8 * np.array([[1, 0], [-0.5, 0.87], [-0.5, -0.87]])[labels]
    Y[:, 2:6] += (
        4 * np.array([[1, 1, 0, 0], [-1, 0, 1, 0], [0, -1, -1, 1]])[rng.integers(3, size=360)]
    )
    Y, n_labelled = common.standardise(Y), 30
    labelled = np.eye(3)[labels[:n_labelled]]

    def loss(logits: Array) -> Array:
        weights = jax.nn.softmax(logits)
        # The entropy term prefers few columns, which keeps thirty labels from being memorised.
        return label_loss(Y * weights, labelled) - 0.1 * weights @ jnp.log(weights)

    logits, losses = train(loss, jnp.zeros(12), 0.05, n_steps)
    return _outcome(Y, Y * np.asarray(jax.nn.softmax(logits)), labels, n_labelled, losses)


def encoder(seed: int, n_steps: int) -> dict[str, Any]:
    """Three concentric rings, which no Gaussian mixture of three clusters separates."""
    rng = np.random.default_rng(seed)
    labels, angles, n_labelled = np.arange(360) % 3, rng.uniform(0, 2 * np.pi, 360), 90
    radii = 0.3 + 0.8 * labels + 0.08 * rng.normal(size=360)
    Y = radii[:, None] * np.c_[np.cos(angles), np.sin(angles)]
    labelled = np.eye(3)[labels[:n_labelled]]

    def encode(layers: tuple[Array, ...]) -> Array:
        return jax.nn.softplus(Y @ layers[0] + layers[1]) @ layers[2]

    start = rng.normal(size=(2, 32)) * 2, rng.normal(size=32), rng.normal(size=(32, 3)) / 32**0.5
    layers, losses = train(
        lambda layers: label_loss(encode(layers), labelled), start, 0.01, n_steps
    )
    return _outcome(Y, np.asarray(encode(layers)), labels, n_labelled, losses)


def _outcome(
    before: np.ndarray, after: np.ndarray, labels: np.ndarray, n_labelled: int, losses: Array
) -> dict[str, Any]:
    """Judge by a fresh, unsupervised default fit, on the rows that had no label."""
    result: dict[str, Any] = {"losses": np.asarray(losses), "labels": labels}
    for stage, Y in (("before", before), ("after", after)):
        fit = bfemjax.fit(Y, 3)
        result[stage] = adjusted_rand_score(labels[n_labelled:], fit.labels[n_labelled:])
        result[f"{stage} view"] = bfemjax.transform(fit, Y)
    return result


def _draw(result: dict[str, Any], out: Path, name: str) -> None:
    figure, (left, middle, right) = common.panels(3, (10, 3.2))
    for ax, stage in ((left, "before"), (right, "after")):
        for k, marker in enumerate("os^"):
            ax.scatter(
                *result[f"{stage} view"][result["labels"] == k].T,
                s=9,
                marker=marker,
                color=common.COLOURS[1 + 2 * k],
                label=f"Class {k}",
            )
        ax.set(
            title=f"{stage.capitalize()}: ARI {result[stage]:.2f}", xlabel="Axis 1", ylabel="Axis 2"
        )
    right.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    middle.plot(result["losses"], color="black")
    middle.set(title="Training", xlabel="Step", ylabel="Loss")
    common.save(figure, out, name)


def main(argv: Sequence[str] | None = None) -> pd.DataFrame:
    """Run both examples, and draw the first seed of each."""
    flags = common.parser(__doc__).parse_args(argv)
    rows = {}
    for name, example in (("feature-weights", feature_weights), ("encoder", encoder)):
        for seed in range(1 if flags.quick else 3):
            with jax.enable_x64(True):
                result = example(seed, n_steps=200)
            rows[name, seed] = {stage: result[stage] for stage in ("before", "after")}
            if seed == 0:
                _draw(result, flags.out, name)
    frame = pd.DataFrame(rows).T.rename_axis(["example", "seed"])
    common.report(frame, "ARI on the unlabelled rows", flags.out, "gradients", 2)
    return frame


if __name__ == "__main__":
    main()
