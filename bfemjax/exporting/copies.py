"""`--annotate`: copies of the input files, with the results added."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

from bfemjax.exporting import fcs, fits, h5ad, parquet
from bfemjax.exporting.result import Loss, Result
from bfemjax.tables.making.dataset import Dataset
from bfemjax.tables.sheets import Origin, library
from bfemjax.tables.sources import Source, open_source

FOLDER = "annotated"
_PACKINGS = (".gz", ".bz2", ".xz", ".zip")
_FORMATS = {"hdf5": h5ad, "fcs": fcs, "parquet": parquet, "fits": fits, "spectrum": fits}
_WRITERS: dict[str, Callable[[Source, Path, Origin, Result], None]] = {
    kind: module.write for kind, module in _FORMATS.items()
}
_CHECKS: dict[str, Callable[[Source, Path, Origin], None]] = {
    kind: module.check for kind, module in _FORMATS.items()
}


def copy_names(dataset: Dataset) -> list[str]:
    """Return each copy's path in the output folder. Refuse a file that cannot take results."""
    for origin in dataset.origins:
        writable = origin.kind in _WRITERS and origin.path.is_file()
        if not writable or (origin.kind == "hdf5" and not _is_anndata(origin.path)):
            raise ValueError(
                "--annotate writes into .h5ad, FCS, FITS and Parquet files that are not "
                f"transposed, and {origin.path} is not one. labels.csv has the clusters anyway."
            )
    names = [Path(FOLDER, origin.name) for origin in dataset.origins]
    names = [name.with_suffix("") if name.suffix in _PACKINGS else name for name in names]
    if len(set(names)) < len(names):
        raise ValueError("Two of the files would have one name once unpacked. Rename one.")
    return [name.as_posix() for name in names]


def _is_anndata(path: Path) -> bool:
    with open_source(path).open() as file, library("h5py", ".h5ad files").File(file) as root:
        return "obs" in root and "mod" not in root


def write_copies(folder: Path, dataset: Dataset, result: Result) -> dict[str, str]:
    """Write a copy of each file, given the result for the table's complete rows.

    Each is read back and compared with its original. Return why each that failed was deleted.
    """
    result = result.among(dataset.complete)
    first = 0
    failures = {}
    for origin, name in zip(dataset.origins, copy_names(dataset), strict=True):
        own = result.take(slice(first, first + origin.n_rows))
        first += origin.n_rows
        target = folder / name
        target.parent.mkdir(parents=True, exist_ok=True)
        source = open_source(origin.path)
        write = (
            partial(fits.write_cube, grid=dataset.grid) if dataset.grid else _WRITERS[origin.kind]
        )
        try:
            write(source, target, origin, own)
            _CHECKS[origin.kind](source, target, origin)
        except Loss as loss:
            failures[name] = f"the copy would have lost or changed {loss}."
        except OSError:
            raise
        except Exception as error:
            failures[name] = f"the copy could not be made and read back ({error})."
        if name in failures:
            target.unlink(missing_ok=True)
    return failures
