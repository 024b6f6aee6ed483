"""Single-cell files: AnnData, 10x Genomics' folders and .h5 files, and Matrix Market."""

import warnings
from pathlib import Path
from typing import Any

from bfemjax.tables.arrays import hdf5_arrays, of_variables
from bfemjax.tables.flags import ReadOptions
from bfemjax.tables.sheets import ROW_NAMES, Sheet, as_text, library, of_matrix, pick
from bfemjax.tables.sources import Source, open_source

_TURNED = "10x stores genes in rows, so the table was turned to have a row for each cell."


def read_hdf5(source: Source, options: ReadOptions) -> Sheet:
    """Read an .h5ad, a 10x .h5, or the one obvious matrix of any other HDF5 file."""
    h5py = library("h5py", "HDF5 files such as .h5ad")
    try:
        with source.open() as file, h5py.File(file) as root:
            if "obs" in root and "var" in root:
                return _of_anndata(root, source, options)
            if "matrix/indptr" in root:
                return _of_10x_group(root["matrix"], source)
            return of_variables(dict(hdf5_arrays(root, h5py)), source, options)
    except (OSError, KeyError) as error:
        raise ValueError(f"{source} is not an HDF5 file that can be read: {error}") from error


def _of_anndata(root: Any, source: Source, options: ReadOptions) -> Sheet:
    read = library("anndata.io", ".h5ad files").read_elem
    keys = [key for key in ("X", "raw/X") if key in root]
    keys += [f"{group}/{name}" for group in ("layers", "obsm") for name in root.get(group, ())]
    shapes = {
        key: tuple(getattr(root[key], "shape", None) or root[key].attrs.get("shape", ()))
        for key in keys
    }
    shapes = {key: tuple(map(int, shape)) for key, shape in shapes.items() if len(shape) == 2}
    wanted, notes = options.sheet, list[str]()
    wanted = next(
        (key for key in shapes if wanted in (key.rpartition("/")[2], key.partition("/")[0])), wanted
    )
    if wanted is None and "X" in shapes:
        wanted, others = "X", [key for key in shapes if key != "X"]
        notes += [f"Read X; --sheet picks another of {', '.join(others)}."] * bool(others)
    key = pick(shapes, wanted, str(source), notes)
    with warnings.catch_warnings():
        # Files of earlier versions are read all the same.
        warnings.simplefilter("ignore")
        cells, matrix = read(root["obs"]), read(root[key])
        genes = (
            None
            if key.startswith("obsm/")
            else read(root["raw/var" if key == "raw/X" else "var"]).index
        )
    annotations = {ROW_NAMES: cells.index} | {str(name): column for name, column in cells.items()}
    sheet = of_matrix(matrix, genes, annotations, f"{key} in {source}")
    sheet.notes = notes
    return sheet


def _of_10x_group(group: Any, source: Source) -> Sheet:
    from scipy.sparse import csr_array

    parts = tuple(group[name][()] for name in ("data", "indices", "indptr"))
    matrix = csr_array(parts, tuple(group["shape"][()][::-1]))
    sheet = of_matrix(
        matrix, group["features/name"][()], {ROW_NAMES: group["barcodes"][()]}, str(source)
    )
    sheet.notes.append(_TURNED)
    return sheet


def read_folder(source: Source, options: ReadOptions) -> Sheet:
    """Read a 10x folder."""
    found = sorted(source.path.glob("*.mtx")) + sorted(source.path.glob("*.mtx.gz"))
    shapes = {path.name: (1,) for path in found}
    if not found:
        raise ValueError(
            f"{source} is a folder without a matrix.mtx, so not a 10x folder. Name a file."
        )
    return read_mtx(
        open_source(source.path / pick(shapes, options.sheet, str(source), [])), options
    )


def read_mtx(source: Source, options: ReadOptions) -> Sheet:
    """Read a Matrix Market file, as 10x's if its barcodes and genes lie beside it."""
    from scipy.io import mmread

    try:
        with source.open() as file:
            matrix = mmread(file)
    except (ValueError, OverflowError) as error:
        raise ValueError(
            f"{source} is not a Matrix Market file that can be read: {error}"
        ) from error
    barcodes, genes = (
        _beside(source.path, *names) for names in (["barcodes"], ["features", "genes"])
    )
    if barcodes is None or genes is None:
        return of_matrix(matrix, None, {}, str(source))
    turned = matrix.shape == (len(genes), len(barcodes))
    if not turned and matrix.shape != (len(barcodes), len(genes)):
        raise ValueError(
            f"{source} is {matrix.shape[0]} × {matrix.shape[1]}, but the files beside it list "
            f"{len(genes)} genes and {len(barcodes)} barcodes."
        )
    # A gene's symbol follows its identifier, if it has one.
    names = [fields[min(len(fields), 2) - 1] for fields in genes]
    annotations = {ROW_NAMES: as_text([fields[0] for fields in barcodes])}
    sheet = of_matrix(matrix.T if turned else matrix, names, annotations, str(source))
    sheet.notes += [_TURNED] * turned
    return sheet


def _beside(matrix: Path, *names: str) -> list[list[str]] | None:
    """Return the fields of each line in a list that shares the matrix's prefix."""
    prefix = matrix.name.partition("matrix")[0] if "matrix" in matrix.name else ""
    for path in (
        matrix.with_name(f"{prefix}{name}.tsv{end}") for name in names for end in ("", ".gz")
    ):
        if path.is_file():
            return [
                line.split("\t") for line in open_source(path).read().decode().splitlines() if line
            ]
    return None
