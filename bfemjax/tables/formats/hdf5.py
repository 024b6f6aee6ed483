"""HDF5 files: told apart by their layout, and otherwise read as netCDF or MATLAB would."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from bfemjax.tables.flags import ReadOptions
from bfemjax.tables.formats import annotated, tenx
from bfemjax.tables.formats.arrays import of_variables
from bfemjax.tables.sheets import Sheet, library
from bfemjax.tables.sources import Source, reading

_PACKING = ("_FillValue", "missing_value", "scale_factor", "add_offset", "_Unsigned")


class Stored(NamedTuple):
    """An array or a sparse matrix that has not been read yet. MATLAB stores columns first."""

    item: Any
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    from_matlab: bool
    axis_names: tuple[str, ...] = ()

    def load(self) -> Any:
        """Read it, with its fill values as gaps and its scale factors applied."""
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
    """Mark the values that CF calls gaps. The limits are on the values as they are stored."""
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
                return annotated.of_file(root, source, options)
            if genomes := [
                name for name in root if f"{name}/barcodes" in root and f"{name}/indptr" in root
            ]:
                return tenx.of_hdf5(root, genomes, source, options)
            if {"matrix", "row_attrs", "col_attrs"} <= set(root):
                return tenx.of_loom(root, source)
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
