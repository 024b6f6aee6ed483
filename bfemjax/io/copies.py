"""Annotated copies of the input files: their names, and which writer makes and checks each."""

from pathlib import Path

from bfemjax.io import fcs, fits_copy, h5ad, parquet
from bfemjax.io.annotations import Loss, Result
from bfemjax.io.dataset import Dataset
from bfemjax.io.sheets import library
from bfemjax.io.sources import open_source

FOLDER = "annotated"
_PACKINGS = (".gz", ".bz2", ".xz", ".zip")
_FORMATS = {"hdf5": h5ad, "fcs": fcs, "parquet": parquet, "fits": fits_copy, "spectrum": fits_copy}


def copy_names(dataset: Dataset) -> list[str]:
    """Return each copy's path in the output folder. Refuse a file that cannot take results."""
    for origin in dataset.origins:
        writable = origin.kind in _FORMATS and origin.path.is_file()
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
        module = _FORMATS[origin.kind]
        try:
            if dataset.grid:
                fits_copy.write_cube(source, target, origin, own, grid=dataset.grid)
            else:
                module.write_copy(source, target, origin, own)
            module.check_copy(source, target, origin)
        except Loss as loss:
            failures[name] = f"the copy would have lost or changed {loss}."
        except OSError:
            raise
        except Exception as error:
            failures[name] = f"the copy could not be made and read back ({error})."
        if name in failures:
            target.unlink(missing_ok=True)
    return failures
