"""Opening a table's file: the flags for reading it, unpacking it, and telling its format."""

import bz2
import gzip
import io
import lzma
import re
import sys
import zipfile
import zlib
from collections.abc import Container, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

from bfemjax.runtime.messages import listing

_HEAD = 1024
_COMPRESSED: dict[bytes, Any] = {
    rb"\x1f\x8b": gzip,
    rb"BZh[1-9](1AY&SY|\x17rE8P)": bz2,
    rb"\xfd7zXZ": lzma,
}
_KINDS = {
    rb"\x93NUMPY": "npy",
    rb"PAR1": "parquet",
    rb"ARROW1|FEA1|\xff\xff\xff\xff": "feather",
    rb"\xd0\xcf\x11\xe0": "workbook",
    rb"PK(\x03\x04|\x05\x06)": "zip",
    rb"MATLAB 7\.3|(.{512})?\x89HDF\r\n": "hdf5",
    rb"MATLAB \d\.\d MAT-file": "mat",
    rb"II[*+]\x00|MM\x00[*+]": "tiff",
    rb"FCS[23]\.\d {4}": "fcs",
    rb"ENVI\s*\n": "envi",
    rb"SIMPLE  = ": "fits",
    rb"RD[XAB][23]\r?\n|[XB]\n(\0{3}[\2\3]|[\2\3]\0{3})|A\r?\n[23]\r?\n\d{6}\r?\n": "r",
    rb"%%MatrixMarket": "mtx",
}
_FOREIGN = {
    rb"\x89PNG|\xff\xd8\xff|GIF8[79]a": "an image (see bfemjax denoise)",
    rb"%PDF-": "a PDF document",
    rb"SQLite format 3": "an SQLite database",
    rb"\x80[\x02-\x05]": "a Python pickle, which is not opened because it can run code",
    rb"\$FL[23]@": "an SPSS file",
    rb"<stata_dta>|[\x71-\x73][\x01\x02]\x01\x00": "a Stata file",
    rb"\x00{12}\xc2\xea\x81\x60|HEADER RECORD\*{7}": "a SAS file",
    rb"CDF[\x01\x02\x05]": "a classic netCDF file, which must be saved as netCDF-4 first",
    rb"ORC[\x00-\x1f]|Obj\x01": "an ORC or Avro file",
    rb"\x28\xb5\x2f\xfd|\x04\x22\x4d\x18": "compressed by zstd or LZ4, and must be unpacked first",
    rb"7z\xbc\xaf|Rar!\x1a|.{257}ustar": "an archive that must be unpacked first",
}
FORMATS = (
    "CSV, xlsx, Parquet, Feather, NumPy, MATLAB, R, FITS, HDF5, .h5ad, Matrix Market, FCS, ENVI "
    "or TIFF"
)
ENVI_ENDINGS = ("", ".dat", ".img", ".raw", ".bin", ".bsq", ".bil", ".bip", ".sli", ".hyspex")


@dataclass(frozen=True, kw_only=True)
class ReadOptions:
    """The command line's flags for a table. None leaves a choice to detection.

    Attributes:
        sheet: Which of a file's several tables: a sheet, variable, array, layer or extension.
        missing: "error", "drop", "mean" or "model". By default an error, but for a cube.
        only, ignore, use, adjust_for, categories: Column names, each of which may be a list with
            commas or a range of wavelengths.
        roles: For "label_column", "weight_column", "known_column" or "count_by", its column.
        expected: Names that the caller expects to find, which help to tell a header.
    """

    header: bool | None = None
    encoding: str | None = None
    decimal: str | None = None
    sheet: str | None = None
    transpose: bool = False
    no_compensate: bool = False
    spectral_axis: int | None = None
    missing: str | None = None
    only: tuple[str, ...] = ()
    categories: tuple[str, ...] = ()
    ignore: tuple[str, ...] = ()
    use: tuple[str, ...] = ()
    adjust_for: tuple[str, ...] = ()
    roles: tuple[tuple[str, str], ...] = ()
    expected: tuple[str, ...] = ()


def split_lists(lists: Iterable[str], names: Container[str]) -> list[str]:
    """Split flags at their commas, unless a flag is one of the names as it stands."""
    return [
        item.strip() for text in lists for item in ([text] if text in names else text.split(","))
    ]


@dataclass(frozen=True)
class Source:
    """A table's bytes. `content` is None for a plain file, which is then read where it lies."""

    path: Path
    kind: str
    content: bytes | None = None

    def open(self) -> IO[bytes]:
        """Return the bytes as a file."""
        return self.path.open("rb") if self.content is None else io.BytesIO(self.content)

    def read(self) -> bytes:
        """Return the bytes."""
        return self.path.read_bytes() if self.content is None else self.content

    def __str__(self) -> str:
        return "Standard input" if str(self.path) == "-" else str(self.path)


@contextmanager
def reading(source: Source, kind: str) -> Iterator[None]:
    """Turn whatever a library raises into one sentence. A damaged file can cause any error."""
    try:
        yield
    except Exception as error:
        reason = (str(error).strip().splitlines() or [type(error).__name__])[0].rstrip(".")
        reason = f"it lacks {reason}" if isinstance(error, KeyError) else reason
        raise ValueError(
            f"{source} is truncated, damaged or not {kind} that can be read: {reason}."
        ) from error


def envi_header(data: Path) -> Path | None:
    """Return the ENVI header that lies beside a file of raw numbers, if there is one."""
    if data.suffix.lower() not in ENVI_ENDINGS:
        return None
    names = (stem + ending for stem in (data.name, data.stem) for ending in (".hdr", ".HDR"))
    headers = (path for path in map(data.with_name, names) if path.is_file())
    return next((path for path in headers if path.read_bytes().startswith(b"ENVI")), None)


def open_source(path: Path) -> Source:
    """Open a file, a folder, a pipe, or standard input as "-"."""
    if str(path) == "-":
        return _identify(path, sys.stdin.buffer.read())
    if path.is_dir():
        return Source(path, "folder")
    if path.is_file() and envi_header(path):
        return Source(path, "envi")
    # What is read from a pipe is gone, so all of it is read at once.
    return _identify(path, None if path.is_file() else path.read_bytes())


def _identify(path: Path, content: bytes | None) -> Source:
    source = Source(path, "text", content)
    with source.open() as file:
        head = file.read(_HEAD)

    def match(patterns: dict[bytes, Any]) -> Any:
        return next((kind for magic, kind in patterns.items() if re.match(magic, head, re.S)), None)

    if module := match(_COMPRESSED):
        try:
            content = module.decompress(source.read())
        except (OSError, EOFError, ValueError, zlib.error, lzma.LZMAError) as error:
            raise ValueError(f"{source} is truncated or damaged: {error}.") from error
        return _identify(path, content)
    if foreign := match(_FOREIGN):
        raise ValueError(f"{source} is {foreign}. Tables are read from {FORMATS}.")
    kind = match(_KINDS) or "text"
    if kind == "text" and b"\0" in head and path.suffix.lower() == ".mat":
        # MATLAB's version 4 has no signature.
        kind = "mat"
    return _unzip(source) if kind == "zip" else Source(path, kind, content)


def _unzip(source: Source) -> Source:
    try:
        with source.open() as file, zipfile.ZipFile(file) as archive:
            names = archive.namelist()
            if "mimetype" in names or any(name.startswith("xl/") for name in names):
                return Source(source.path, "workbook", source.content)
            if names and all(name.endswith(".npy") for name in names):
                return Source(source.path, "npz", source.content)
            names = [n for n in names if not re.search(r"/$|^__MACOSX/|(^|/)\.[^/]*$", n)]
            tables = [n for n in names if not re.search(r"(?i)(^|/)(readme|licen[cs]e)[^/]*$", n)]
            if len(tables) != 1:
                held = listing([repr(name) for name in names]) or "nothing"
                raise ValueError(
                    f"{source} is a zip file that holds {held}, not one table. Unpack it."
                )
            return _identify(source.path, archive.read(tables[0]))
    except (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError) as error:
        raise ValueError(
            f"{source} is not a workbook or zip file that can be read: {error}."
        ) from error
