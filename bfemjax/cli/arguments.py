"""The commands and their flags."""

import argparse
import glob
import os
import re
from importlib.metadata import version
from pathlib import Path
from typing import Any

# Flags that go to `select` under the same name when they are given.
FIT_OPTIONS = (
    "criterion", "f_step", "shrinkage", "sparsity", "latent_dim", "init", "n_init", "max_iter",
    "tol", "seed", "scale", "dtype", "subsample", "checkpoint", "transform", "normalize",
    "recipe", "noise",
)  # fmt: skip


def parser() -> argparse.ArgumentParser:
    """Return the parser of every command."""
    root = argparse.ArgumentParser(
        prog="bfemjax",
        description="Cluster a table in a discriminative subspace with Bayesian Fisher-EM.",
        epilog="Start with 'bfemjax demo'. Each command has its own --help.",
        allow_abbrev=False,
    )
    root.add_argument("--version", action="version", version=f"bfemjax {version('bfemjax')}")
    commands = root.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, summary: str, example: str) -> argparse.ArgumentParser:
        return commands.add_parser(
            name,
            help=summary,
            description=f"{summary.capitalize()}.",
            epilog=f"Example: bfemjax {name} {example}",
            allow_abbrev=False,
        )

    fit = command("fit", "cluster the rows of a table", "wine.csv --scale --out result")
    _table_flags(fit)
    _fit_flags(fit)
    _answer_flags(fit)
    _assess_flags(fit)
    _result_flags(fit)
    _output_flags(fit, folder=True, compiles=True)

    predict = command(
        "predict", "label new rows with a saved model", "result/model.npz new.csv --out new"
    )
    predict.add_argument("model", type=Path, help="a model.npz written by fit")
    _table_flags(predict)
    _result_flags(predict)
    _output_flags(predict, folder=True, compiles=False)

    demo = command("demo", "cluster the handwritten digits that scikit-learn ships", "--out result")
    demo.set_defaults(subdivide=False, annotate=False)
    _answer_flags(demo)
    _assess_flags(demo)
    _output_flags(demo, folder=True, compiles=True)

    denoise = command("denoise", "remove noise from an image or a stack", "noisy.png clean.png")
    denoise.add_argument("input", type=Path, help="a PNG, TIFF or JPEG image, grey or colour")
    denoise.add_argument("output", type=Path, help="the PNG or TIFF file to write")
    denoise.add_argument(
        "--sigma",
        type=float,
        help="the noise's standard deviation in pixel values (default: estimated)",
    )
    denoise.add_argument(
        "--noise",
        choices=("auto", "white", "poisson"),
        default="auto",
        help="whether the noise grows with brightness (default: auto; white with --sigma)",
    )
    denoise.add_argument(
        "--method",
        choices=("auto", "paper"),
        default="auto",
        help="'paper' is the published method (default: auto)",
    )
    denoise.add_argument(
        "--seed", type=int, default=0, help="fixes the sample of patches (default: 0)"
    )
    _output_flags(denoise, folder=False, compiles=True)
    return root


def _answer_flags(command: argparse.ArgumentParser) -> None:
    flag = command.add_argument_group("which answer, and its numbering").add_argument
    flag(
        "--take",
        type=_answer,
        metavar="ANSWER",
        help="run the same search, but give the results of another answer that it offers: a K "
        "such as 7, or alternative1 or alternative2",
    )
    flag(
        "--like",
        type=Path,
        metavar="MODEL",
        help="number the clusters as this earlier model.npz has them",
    )


def _assess_flags(command: argparse.ArgumentParser) -> None:
    command.add_argument(
        "--no-assess",
        action="store_true",
        help="skip the check of how far the clusters can be believed",
    )
    command.add_argument(
        "--bootstrap",
        action="store_true",
        help="give the clusters' proportions and means standard errors and 95%% intervals, from "
        "200 resamples",
    )


def _result_flags(command: argparse.ArgumentParser) -> None:
    flag = command.add_argument_group("further results, with --out").add_argument
    flag(
        "--count-by",
        metavar="COLUMN",
        help="give counts.csv a column for each level of this one (default: for each file)",
    )
    flag(
        "--annotate",
        action="store_true",
        help="write copies of .h5ad, FCS, FITS or Parquet inputs with the clusters added",
    )


def _table_flags(command: argparse.ArgumentParser) -> None:
    command.add_argument(
        "tables",
        type=_paths,
        nargs="+",
        action=_Flattened,
        metavar="table",
        help="CSV or TSV, xlsx, Parquet, Feather, .npy, .npz, .mat, .rds, .rda, FITS, .h5ad, "
        "Matrix Market, a 10x folder or FCS; a cube, also as HDF5, ENVI or TIFF; "
        "- for standard input. Several are stacked by column name. A folder of FITS files with "
        "one spectrum each is a table",
    )
    flag = command.add_argument_group("reading the table").add_argument
    names: dict[str, Any] = {"action": "append", "default": [], "metavar": "COLUMNS"}
    flag(
        "--label-column", metavar="COLUMN", help="true classes: not clustered, but compared by ARI"
    )
    flag(
        "--ignore",
        **names,
        help="leave out these columns: names or ranges of wavelengths, such as id,4000:4100 "
        "(may be repeated)",
    )
    flag("--only", **names, help="cluster just these columns, or ranges such as 4000:7000")
    flag("--use", **names, help="cluster these columns even if they look like row counters")
    flag(
        "--missing",
        choices=("error", "model", "drop", "mean"),
        help="stop at a missing number, let the model allow for it, drop its row, or use the "
        "column's mean (default: error, but model for a cube or a folder of spectra)",
    )
    flag(
        "--header",
        action=argparse.BooleanOptionalAction,
        help="whether the first row holds names (default: detected)",
    )
    flag(
        "--decimal",
        choices=(".", ","),
        metavar="MARK",
        help="the decimal mark, . or , (default: detected)",
    )
    flag("--encoding", help="a text file's encoding, such as cp1252 (default: detected)")
    flag(
        "--sheet",
        metavar="NAME",
        help="which sheet, variable, layer, feature type, extension or flux of the file "
        "(default: the obvious one)",
    )
    flag(
        "--spectral-axis",
        type=int,
        choices=(0, 1, 2, -1),
        help="which axis of a cube holds the bands, as NumPy counts (default: from the file)",
    )
    flag(
        "--no-compensate",
        action="store_true",
        help="do not apply an FCS file's spillover matrix",
    )
    flag(
        "--transpose",
        action="store_true",
        help="the samples are in columns, as in most gene tables",
    )
    preparing = command.add_argument_group("preparing the table (a model remembers these)")
    preparing.add_argument(
        "--adjust-for", **names, help="take out the effect of these columns, such as batch,age"
    )
    preparing.add_argument(
        "--categories",
        **names,
        help="model these columns as categories, or with all, every one of text",
    )
    preparing.add_argument(
        "--normalize",
        choices=("length", "mean", "snv"),
        help="scale each row to unit length, to a mean of one, or to a mean of zero and unit "
        "deviation",
    )
    flag = preparing.add_mutually_exclusive_group().add_argument
    chosen: dict[str, Any] = {"dest": "transform", "action": "store_const"}
    flag("--log", **chosen, const="log", help="scale counts to one total, and take log(1 + x)")
    flag("--asinh", **chosen, const="asinh", help="compress long tails, of either sign")


def _fit_flags(command: argparse.ArgumentParser) -> None:
    flag = command.add_argument_group("the model").add_argument
    flag(
        "-k",
        "--n-clusters",
        type=_counts,
        metavar="K",
        help="3, 2-7 or 2,4,8; of several, the best is chosen (default: 2-15 and more if "
        "need be; 2-7 with icl, bic or aic; 1-7 with cv)",
    )
    flag(
        "--model",
        type=lambda text: text.split(","),
        help="submodels, comma-separated, or all (default: DkB for one K; "
        "DkB,DB,AkjB,AjB,AkB,AB for several)",
    )
    flag(
        "--criterion",
        choices=("auto", "icl", "bic", "aic", "cv", "distinct"),
        help="what chooses K and the submodel; cv is cross-validation, and distinct finds every "
        "group that stands apart (default: auto)",
    )
    flag(
        "--noise",
        choices=("auto", "isotropic", "correlated"),
        help="the noise outside the subspace; isotropic is the paper's (default: correlated, "
        "unless --init is named or the columns outnumber the rows or 2,048)",
    )
    flag(
        "--scale",
        action="store_true",
        help="give every column unit variance; use it when units differ",
    )
    flag(
        "--f-step",
        choices=("svd", "odv", "trace_ratio", "sparse", "likelihood"),
        help="how the subspace is found (default: svd)",
    )
    flag(
        "--shrinkage",
        type=float,
        help="how far the columns' correlations are discounted in finding the subspace, "
        "from 0 to 1 (default: p / (n + p))",
    )
    flag(
        "--sparsity",
        type=_numbers,
        help="penalties for the sparse step, from 0 up to 1, comma-separated "
        "(default: five are tried)",
    )
    flag("--subdivide", action="store_true", help="then look for sub-clusters inside each cluster")
    flag(
        "--latent-dim",
        type=_counts,
        metavar="D",
        help="the subspace's dimension, or several such as 1-3 to choose from (default: K - 1)",
    )
    flag("--weight-column", metavar="COLUMN", help="how many times each row counts")
    flag(
        "--known-column",
        metavar="COLUMN",
        help="classes that some rows must keep; empty or -1 where unknown",
    )
    flag = command.add_argument_group("the search").add_argument
    flag(
        "--recipe",
        choices=("paper",),
        help="run the paper's algorithm alone, in place of the default search",
    )
    flag("--init", choices=("auto", "kmeans", "random", "ward"), help="the starts (default: auto)")
    flag(
        "--n-init",
        type=int,
        metavar="N",
        help="the number of starts (default: 6 for auto, else 10)",
    )
    flag("--max-iter", type=int, metavar="N", help="the limit on iterations (default: 100)")
    flag("--tol", type=float, help="the stopping tolerance, in nats a row (default: 1e-5)")
    flag("--seed", type=int, help="fixes the starts (default: 0)")
    flag(
        "--dtype",
        choices=("float64", "float32"),
        help="float32 is faster on large tables (default: float64)",
    )
    flag(
        "--subsample",
        type=_size,
        metavar="N",
        help="fit on N rows, or a share such as 0.1, and label them all",
    )
    flag(
        "--checkpoint",
        type=Path,
        metavar="FOLDER",
        help="keep finished chains here; the same command resumes",
    )


def _output_flags(command: argparse.ArgumentParser, folder: bool, compiles: bool) -> None:
    flag = command.add_argument_group("output").add_argument
    if folder:
        flag(
            "--out",
            type=Path,
            metavar="FOLDER",
            help="write the results here (default: only print a summary)",
        )
    flag("--overwrite", action="store_true", help="replace earlier results")
    if compiles:
        flag("--no-cache", action="store_true", help="do not keep compiled programs between runs")


def _paths(text: str) -> list[Path]:
    """Expand a pattern such as *.fcs, since the shells of Windows leave that to the program."""
    matches = [] if os.path.lexists(text) else sorted(glob.glob(text))  # noqa: PTH207
    return [Path(name) for name in matches or [text]]


class _Flattened(argparse.Action):
    """Stores the lists that each word gave as one list."""

    def __call__(self, parser: Any, namespace: Any, values: Any, option: Any = None) -> None:
        setattr(namespace, self.dest, [path for paths in values for path in paths])


def _counts(text: str) -> list[int]:
    counts: list[int] = []
    for part in text.split(","):
        match = re.fullmatch(r"\s*(\d{1,5})(?:[-:](\d{1,5}))?\s*", part)
        if not match or not 1 <= int(match[1]) <= int(match[2] or match[1]):
            raise argparse.ArgumentTypeError(f"{text!r} is not a count such as 3, 2-7 or 2,4,8")
        counts += range(int(match[1]), int(match[2] or match[1]) + 1)
    return counts


def _answer(text: str) -> str:
    """Read the name of an answer. A K may also be written as in levels.csv: k7."""
    match = re.fullmatch(r"k?0*(\d+)|(alternative[12])", text)
    if not match:
        raise argparse.ArgumentTypeError(f"{text!r} is not a K, alternative1 or alternative2")
    return match[1] or match[2]


def _numbers(text: str) -> list[float]:
    try:
        return [float(part) for part in text.split(",")]
    except ValueError:
        raise argparse.ArgumentTypeError(
            f"{text!r} is not a number, or several with commas"
        ) from None


def _size(text: str) -> int | float:
    try:
        return int(text) if text.isdecimal() else float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not a number of rows or a share") from None
