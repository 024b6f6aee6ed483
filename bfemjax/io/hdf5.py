"""HDF5 files, told apart by their layout, and counts that are stored with genes in rows.

Those are 10x Genomics' files, Loom and Matrix Market. Other HDF5 is read as netCDF or MATLAB would.
"""

import io
import re
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from bfemjax.io.arrays import of_variables
from bfemjax.io.h5ad import read_anndata
from bfemjax.io.sheets import ROW_NAMES, Sheet, as_text, library, of_matrix, pick
from bfemjax.io.sources import ReadOptions, Source, open_source, reading

_PACKING = ("_FillValue", "missing_value", "scale_factor", "add_offset", "_Unsigned")

_TRANSPOSED = "The file has genes in rows, so the table was transposed to have a row for each cell."
_GENES = "Gene Expression"


class Stored(NamedTuple):
    """An array or a sparse matrix that has not been read yet. MATLAB stores columns first."""

    item: Any
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    from_matlab: bool
    axis_names: tuple[str, ...] = ()

    def load(self) -> Any:
        """Read it, with its fill values as missing values and its scale factors applied."""
        from scipy.sparse import csc_array

        item = self.item
        if "MATLAB_sparse" in item.attrs:
            return csc_array(tuple(item[part][()] for part in ("data", "ir", "jc")), self.shape)
        array = item[()].T if self.from_matlab else item[()]
        packing = {name: item.attrs[name] for name in _PACKING if name in item.attrs}
        if array.dtype.kind not in "iuf":
            return array
        invalid = _outside_valid_range(array, item.attrs)
        if packing:
            xarray = library("xarray", "packed netCDF variables")
            variable = [f"axis{j}" for j in range(array.ndim)], array, packing
            array = xarray.decode_cf(xarray.Dataset({"values": variable}))["values"].to_numpy()
        return np.where(invalid, np.nan, array) if np.any(invalid) else array


def _outside_valid_range(stored: Any, attributes: Any) -> Any:
    """Mark the values that CF calls missing. The limits are on the values as they are stored."""
    low, high = attributes.get(
        "valid_range", (attributes.get("valid_min"), attributes.get("valid_max"))
    )
    if "true" in str(attributes.get("_Unsigned")).lower():
        unsigned = f"u{stored.dtype.itemsize}"
        stored, low, high = (
            x if x is None else np.asarray(x).astype(unsigned) for x in (stored, low, high)
        )
    return (low is not None and stored < low) | (high is not None and stored > high)


def read_hdf5(source: Source, options: ReadOptions) -> Sheet:
    """Read AnnData, MuData, 10x's or Loom's layout, or else the one obvious array."""
    h5py = library("h5py", "HDF5 files such as .h5ad")
    with source.open() as file:
        from_matlab = file.read(6) == b"MATLAB"
        with reading(source, "an HDF5 file"):
            root = h5py.File(file)
        with root:
            if not from_matlab and "obs" in root and "var" in root:
                return read_anndata(root, source, options)
            if genomes := [
                name for name in root if f"{name}/barcodes" in root and f"{name}/indptr" in root
            ]:
                return _read_tenx(root, genomes, source, options)
            if {"matrix", "row_attrs", "col_attrs"} <= set(root):
                return _read_loom(root, source)
            with reading(source, "an HDF5 file"):
                variables = dict(_variables(root, h5py, from_matlab))
            return of_variables(variables, source, options, Stored.load)


def _variables(group: Any, h5py: Any, from_matlab: bool) -> Iterator[tuple[str, Stored | None]]:
    """Yield everything in a group and below it, as None if it is not numbers or text."""
    for name, item in group.items():
        if item is None or name.startswith("#"):
            continue
        if "MATLAB_sparse" in item.attrs and "data" in item:
            shape = int(item.attrs["MATLAB_sparse"]), len(item["jc"]) - 1
            yield name, Stored(item, shape, item["data"].dtype, True)
        elif isinstance(item, h5py.Group):
            inner = _variables(item, h5py, from_matlab)
            yield from ((f"{name}/{part}", stored) for part, stored in inner)
        elif not getattr(item, "shape", None) or item.attrs.get("MATLAB_class") == b"char":
            continue
        elif item.dtype.kind not in "biuf" and not h5py.check_string_dtype(item.dtype):
            yield name, None
        elif "This is a netCDF dimension" not in str(item.attrs.get("NAME")):
            order = slice(None, None, -1 if from_matlab else 1)
            names = tuple(
                _axis_name(d) for d, side in zip(item.dims, item.shape, strict=True) if side != 1
            )
            yield name, Stored(item, item.shape[order], item.dtype, from_matlab, names[order])


def _axis_name(dimension: Any) -> str:
    return str(dimension.label or (dimension[0].name.rpartition("/")[2] if len(dimension) else ""))


def _read_tenx(root: Any, genomes: list[str], source: Source, options: ReadOptions) -> Sheet:
    """Read Cell Ranger's .h5. Before version 3, it has a group for each genome."""
    from scipy.sparse import csr_array

    notes = [_TRANSPOSED]
    wanted = options.sheet
    with reading(source, "a 10x file"):
        shapes = {name: tuple(root[name]["shape"][()][::-1].tolist()) for name in genomes}
    name = genomes[0]
    if name != "matrix":
        name = pick(shapes, wanted, str(source), notes)
        wanted = None
    with reading(source, "a 10x file"):
        group = root[name]
        matrix = csr_array(tuple(group[p][()] for p in ("data", "indices", "indptr")), shapes[name])
        names = _texts(group["features/name" if "features" in group else "gene_names"])
        kinds = _texts(group["features/feature_type"]) if "features/feature_type" in group else []
        barcodes = _texts(group["barcodes"])
    return _of_one_kind(matrix, names, kinds, barcodes, wanted, source, notes)


def _read_loom(root: Any, source: Source) -> Sheet:
    """Read a Loom file's main matrix, with its cells' attributes."""
    with reading(source, "a Loom file"):
        genes = root["row_attrs"]
        cells = root["col_attrs"]
        names = next((_texts(genes[n]) for n in ("Gene", "var_names") if n in genes), None)
        annotations = {name: item[()] for name, item in cells.items() if item.ndim == 1}
        matrix = np.ascontiguousarray(root["matrix"][()].T)
        layers = list(root.get("layers", ()))
    sheet = of_matrix(matrix, names, annotations, str(source))
    sheet.notes = [_TRANSPOSED] + [f"Passed over the layers {', '.join(layers)}."] * bool(layers)
    return sheet


def _texts(item: Any) -> list[str]:
    return list(as_text(item[()]).to_pylist())


def read_folder(source: Source, options: ReadOptions) -> Sheet:
    """Read a 10x folder."""
    found = {
        path.name: path for end in ("", ".gz") for path in sorted(source.path.glob(f"*.mtx{end}"))
    }
    if not found:
        raise ValueError(
            f"{source} is a folder without a matrix.mtx, so not a 10x folder, and has no FITS "
            "files. Name a file, or several."
        )
    if options.sheet in found:
        return _read_counts(open_source(found[options.sheet]), None)
    if len(found) > 1:
        raise ValueError(f"{source} holds {', '.join(found)}. Name one, or choose it with --sheet.")
    return _read_counts(open_source(*found.values()), options.sheet)


def read_mtx(source: Source, options: ReadOptions) -> Sheet:
    """Read a Matrix Market file, as 10x's if its barcodes or genes lie beside it."""
    return _read_counts(source, options.sheet)


def _read_counts(source: Source, wanted: str | None) -> Sheet:
    from scipy.io import mmread

    with reading(source, "a Matrix Market file"):
        # R writes 100000 as 1e+05 even among integers, and SciPy would stop at the e.
        content = re.sub(rb"\A(%%[^\n]*?)integer", rb"\1real", source.read(), count=1, flags=re.I)
        matrix = mmread(io.BytesIO(content))
    barcodes = _beside(source.path, "barcodes")
    genes = _beside(source.path, "features|genes|peaks")
    if barcodes is None and genes is None:
        return of_matrix(matrix, None, {}, str(source))

    def matches(n_cells: int, n_genes: int) -> bool:
        listed = (barcodes, n_cells), (genes, n_genes)
        return all(lines is None or len(lines) == count for lines, count in listed)

    transposed = matches(*matrix.shape[::-1])
    if not (transposed or matches(*matrix.shape)):
        raise ValueError(
            f"{source} is {matrix.shape[0]} × {matrix.shape[1]}, but the files beside it list "
            f"{len(genes or ())} genes and {len(barcodes or ())} barcodes."
        )
    return _of_one_kind(
        matrix.T if transposed else matrix,
        None if genes is None else list(map(_feature_name, genes)),
        [fields[2] for fields in genes or () if len(fields) > 2 and not fields[2].isdigit()],
        None if barcodes is None else [fields[0] for fields in barcodes],
        wanted,
        source,
        [_TRANSPOSED] * transposed,
    )


def _feature_name(fields: list[str]) -> str:
    """Return a peak's place, or a gene's symbol, which follows its identifier if it has one."""
    if len(fields) > 2 and fields[1].isdigit() and fields[2].isdigit():
        return f"{fields[0]}:{fields[1]}-{fields[2]}"
    return fields[min(len(fields), 2) - 1]


def _of_one_kind(
    matrix: Any,
    names: Any,
    kinds: list[str],
    barcodes: list[str] | None,
    wanted: str | None,
    source: Source,
    notes: list[str],
) -> Sheet:
    """Keep one type of feature. Hashtags and antibodies have far higher counts than genes."""
    counts = Counter(kinds if len(kinds) == matrix.shape[1] else ())
    if len(counts) > 1 or (counts and wanted):
        usual = _GENES if _GENES in counts else counts.most_common(1)[0][0]
        shapes = {kind: (matrix.shape[0], count) for kind, count in counts.items()}
        kind = pick(shapes, wanted or usual, str(source), [])
        kept = np.flatnonzero(np.array(kinds) == kind)
        matrix = (matrix.tocsc() if hasattr(matrix, "tocsc") else matrix)[:, kept]
        names = [names[j] for j in kept]
        others = ", ".join(f"{other!r} ({n:,})" for other, n in counts.items() if other != kind)
        notes += [f"Read only the {kind} features; --sheet picks another of {others}."] * bool(
            others
        )
    sheet = of_matrix(matrix, names, {} if barcodes is None else {ROW_NAMES: barcodes}, str(source))
    sheet.notes = notes
    return sheet


def _beside(matrix: Path, words: str) -> list[list[str]] | None:
    """Return the fields of each line in the list whose name starts most as the matrix's does."""
    pattern = re.compile(rf"(.*?)({words})\.(tsv|bed|txt)(\.gz)?")
    lists = dict[str, Path]()
    for path in sorted(matrix.parent.iterdir()) if matrix.is_file() else ():
        found = pattern.fullmatch(path.name)
        # s1_barcodes.tsv is not the list of s10_matrix.mtx.
        if found and re.match(rf"{re.escape(found[1].rstrip('._-'))}(?!(?<=\d)\d)", matrix.name):
            lists.setdefault(found[1], path)
    if not lists:
        return None
    lines = open_source(lists[max(lists, key=len)]).read().decode(errors="replace").splitlines()
    return [line.split("\t") for line in lines if line]
