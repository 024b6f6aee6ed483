"""Counts that are stored with genes in rows: 10x Genomics' files, Loom, and Matrix Market."""

import io
import re
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np

from bfemjax.tables.flags import ReadOptions
from bfemjax.tables.sheets import ROW_NAMES, Sheet, as_text, of_matrix, pick
from bfemjax.tables.sources import Source, open_source, reading

_TURNED = "The file has genes in rows, so the table was turned to have a row for each cell."
_GENES = "Gene Expression"


def of_hdf5(root: Any, genomes: list[str], source: Source, options: ReadOptions) -> Sheet:
    """Read Cell Ranger's .h5. Before version 3, it has a group for each genome."""
    from scipy.sparse import csr_array

    notes, wanted = [_TURNED], options.sheet
    with reading(source, "a 10x file"):
        shapes = {name: tuple(root[name]["shape"][()][::-1].tolist()) for name in genomes}
    name = genomes[0]
    if name != "matrix":
        name, wanted = pick(shapes, wanted, str(source), notes), None
    with reading(source, "a 10x file"):
        group = root[name]
        matrix = csr_array(tuple(group[p][()] for p in ("data", "indices", "indptr")), shapes[name])
        names = _texts(group["features/name" if "features" in group else "gene_names"])
        kinds = _texts(group["features/feature_type"]) if "features/feature_type" in group else []
        barcodes = _texts(group["barcodes"])
    return _of_one_kind(matrix, names, kinds, barcodes, wanted, source, notes)


def of_loom(root: Any, source: Source) -> Sheet:
    """Read a Loom file's main matrix, with its cells' attributes."""
    with reading(source, "a Loom file"):
        genes, cells = root["row_attrs"], root["col_attrs"]
        names = next((_texts(genes[n]) for n in ("Gene", "var_names") if n in genes), None)
        annotations = {name: item[()] for name, item in cells.items() if item.ndim == 1}
        matrix, layers = np.ascontiguousarray(root["matrix"][()].T), list(root.get("layers", ()))
    sheet = of_matrix(matrix, names, annotations, str(source))
    sheet.notes = [_TURNED] + [f"Passed over the layers {', '.join(layers)}."] * bool(layers)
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
    barcodes, genes = _beside(source.path, "barcodes"), _beside(source.path, "features|genes|peaks")
    if barcodes is None and genes is None:
        return of_matrix(matrix, None, {}, str(source))

    def matches(n_cells: int, n_genes: int) -> bool:
        listed = (barcodes, n_cells), (genes, n_genes)
        return all(lines is None or len(lines) == count for lines, count in listed)

    turned = matches(*matrix.shape[::-1])
    if not (turned or matches(*matrix.shape)):
        raise ValueError(
            f"{source} is {matrix.shape[0]} × {matrix.shape[1]}, but the files beside it list "
            f"{len(genes or ())} genes and {len(barcodes or ())} barcodes."
        )
    return _of_one_kind(
        matrix.T if turned else matrix,
        None if genes is None else list(map(_feature_name, genes)),
        [fields[2] for fields in genes or () if len(fields) > 2 and not fields[2].isdigit()],
        None if barcodes is None else [fields[0] for fields in barcodes],
        wanted,
        source,
        [_TURNED] * turned,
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
    pattern, lists = re.compile(rf"(.*?)({words})\.(tsv|bed|txt)(\.gz)?"), dict[str, Path]()
    for path in sorted(matrix.parent.iterdir()) if matrix.is_file() else ():
        found = pattern.fullmatch(path.name)
        # s1_barcodes.tsv is not the list of s10_matrix.mtx.
        if found and re.match(rf"{re.escape(found[1].rstrip('._-'))}(?!(?<=\d)\d)", matrix.name):
            lists.setdefault(found[1], path)
    if not lists:
        return None
    lines = open_source(lists[max(lists, key=len)]).read().decode(errors="replace").splitlines()
    return [line.split("\t") for line in lines if line]
