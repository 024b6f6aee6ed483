"""What each command does. Each imports only what it needs, to start quickly."""

import warnings
from argparse import Namespace
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

import bfemjax
from bfemjax.cli import outputs
from bfemjax.cli.arguments import FIT_OPTIONS
from bfemjax.tables.numbers import is_missing
from bfemjax.tables.dataset import Dataset, read_dataset
from bfemjax.inputs import Named, listing

# Columns whose standard deviations differ by more than this are probably in different units.
_SPREAD_RATIO = 20


def fit(arguments: Namespace) -> None:
    """Cluster a table."""
    _check_folder(arguments, outputs.FIT_FILES, [arguments.table])
    dataset = read_dataset(arguments)
    options = {
        name: value for name in FIT_OPTIONS if (value := getattr(arguments, name)) is not None
    }
    models = arguments.model or (["DkB"] if len(arguments.n_clusters) == 1 else None)
    options |= {
        "n_clusters": arguments.n_clusters,
        "models": "all" if models == ["all"] else models,
        "sample_weight": dataset.weights,
        "known_labels": _known_labels(dataset, min(arguments.n_clusters)),
    }
    if not arguments.scale:
        _warn_of_spreads(dataset)
    _cluster(dataset, arguments.table.name, options, arguments)


def demo(arguments: Namespace) -> None:
    """Cluster the UCI optical digits (Alpaydin and Kaynak) that scikit-learn ships."""
    from sklearn.datasets import load_digits

    _check_folder(arguments, outputs.FIT_FILES, [])
    digits = load_digits()
    inked = digits.data.std(0) > 0
    dataset = Dataset(
        values=digits.data[:, inked],
        names=np.array(digits.feature_names)[inked].tolist(),
        named=True,
        complete=np.ones(len(digits.data), bool),
        carried={"digit": [str(digit) for digit in digits.target]},
        roles={"label_column": "digit"},
        weights=None,
        notes=[
            f"Handwritten digits from scikit-learn: the {inked.sum()} of 8 × 8 pixels "
            "that have ink."
        ],
    )
    _cluster(dataset, "handwritten digits", {"n_clusters": 10, "models": "DkB"}, arguments)


def predict(arguments: Namespace) -> None:
    """Label a table's rows with a saved model."""
    _check_folder(arguments, outputs.ROW_FILES, [arguments.table, arguments.model])
    model = bfemjax.load(arguments.model)
    dataset = read_dataset(arguments, model)
    responsibilities = bfemjax.predict_proba(model, dataset.values)
    labels = responsibilities.argmax(1)
    sizes = ", ".join(map(str, np.bincount(labels, minlength=model.n_clusters)))
    print(
        *dataset.notes,
        f"Labelled {len(labels):,} rows. Sizes: {sizes}",
        *_agreement(dataset, labels),
        sep="\n",
    )
    if arguments.out:
        with outputs.staging(arguments.out) as folder:
            outputs.write_rows(folder, model, dataset, responsibilities)
        print(f"Wrote {', '.join(outputs.ROW_FILES)} to {arguments.out}")


def denoise(arguments: Namespace) -> None:
    """Denoise an image file."""
    from bfemjax.denoising import files as images
    from bfemjax.denoising.api import restore

    outputs.check_targets([arguments.output], arguments.overwrite, [arguments.input])
    picture = images.read_image(arguments.input)
    images.check_format(arguments.output, picture)
    _start_jax(arguments)
    pixels, sigma = restore(picture.pixels, arguments.sigma, arguments.method, arguments.seed, None)
    images.write_image(arguments.output, picture._replace(pixels=pixels))
    origin = "estimated" if arguments.sigma is None else "given"
    print(f"Removed noise of sigma = {sigma:.4g} ({origin}). Wrote {arguments.output}")


def _cluster(dataset: Dataset, title: str, options: dict[str, Any], arguments: Namespace) -> None:
    print(*dataset.notes, sep="\n", flush=True)
    _start_jax(arguments)
    selection = bfemjax.select(Named(dataset.values, tuple(dataset.names)), **options)
    best = selection.best
    agreement = _agreement(dataset, best.labels)
    print(selection if len(selection.table) > 1 else best, *agreement, sep="\n", flush=True)
    if not arguments.out:
        print("Pass --out FOLDER to keep the labels, the model and a report with pictures.")
        return
    from bfemjax.report.page import write_report

    with outputs.staging(arguments.out) as folder:
        outputs.write_rows(folder, best, dataset, best.responsibilities)
        outputs.write_model(folder, selection, dataset)
        bfemjax.save(
            folder / "model.npz", best if dataset.named else replace(best, feature_names=None)
        )
        write_report(
            folder / "report.html", title, selection, dataset, [*agreement, *dataset.notes]
        )
    print(f"Wrote {', '.join(outputs.FIT_FILES)} to {arguments.out}")


def _start_jax(arguments: Namespace) -> None:
    if not arguments.no_cache:
        from bfemjax.cli.cache import enable_cache

        enable_cache()


def _check_folder(arguments: Namespace, names: Sequence[str], sources: list[Path]) -> None:
    if arguments.out:
        outputs.check_targets(
            [arguments.out / name for name in names], arguments.overwrite, sources
        )


def _known_labels(dataset: Dataset, n_clusters: int) -> NDArray[np.int64] | None:
    """Number the known classes: as they are if they are cluster numbers, or else in order."""
    cells = dataset.role("known_column")
    if cells is None:
        return None
    classes = sorted({cell for cell in cells if not is_missing(cell) and cell != "-1"})
    if len(classes) > n_clusters:
        raise ValueError(f"--known-column has {len(classes)} classes, more than K = {n_clusters}.")
    numbered = set(classes) <= set(map(str, range(n_clusters)))
    codes = {name: int(name) if numbered else index for index, name in enumerate(classes)}
    dataset.notes.append(
        f"Known classes: {listing([f'{name} is cluster {k}' for name, k in codes.items()], 100)}"
    )
    return np.array([codes.get(cell, -1) for cell in cells])


def _agreement(dataset: Dataset, labels: NDArray[np.int64]) -> list[str]:
    cells = dataset.role("label_column") or []
    rows = [row for row, cell in enumerate(cells) if not is_missing(cell)]
    if not rows:
        return []
    from sklearn.metrics import adjusted_rand_score

    ari = adjusted_rand_score([cells[row] for row in rows], labels[rows])
    return [f"ARI {ari:.3f} against {dataset.roles['label_column']!r}"]


def _warn_of_spreads(dataset: Dataset) -> None:
    spreads = dataset.values[:: max(len(dataset.values) // 5000, 1)].std(0, dtype=float)
    varying = np.flatnonzero(spreads > 0)
    if len(varying) < 2:
        return
    # The lower quartile, since images and spectra have a few quiet columns in the same unit.
    order = varying[np.argsort(spreads[varying])]
    narrow, wide = order[(len(order) - 1) // 4], order[-1]
    if spreads[wide] > _SPREAD_RATIO * spreads[narrow]:
        warnings.warn(
            f"Column {dataset.names[wide]!r} has "
            f"{spreads[wide] / spreads[narrow]:,.0f} times the spread "
            f"of {dataset.names[narrow]!r}, and will dominate. If their units differ, "
            "pass --scale.",
            stacklevel=1,
        )
