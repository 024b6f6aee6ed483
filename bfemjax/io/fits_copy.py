"""Writing a copy of a FITS file with the results added, as columns or as an extension.

astropy can only rebuild a table from its columns, which rounds some types and drops others, and it
rewrites any card that departs from the standard. So bytes are added to each row and to the header,
and the table's own cells, heap and cards stay as they are.
"""

import io
import re
import warnings
from collections.abc import Iterable, Iterator
from functools import reduce
from itertools import zip_longest
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from bfemjax.io.annotations import OUR_COLUMNS, Result, require
from bfemjax.io.cubes import DESCRIPTION
from bfemjax.io.sheets import RESULT, ImageGrid, Origin, library
from bfemjax.io.sources import Source
from bfemjax.numerics.arrays import row_blocks

_KIND = "FITS files"

# A file is made of blocks of this many bytes.
BLOCK = 2880
_CHUNK = 1024 * BLOCK
_CARD = 80
_COLUMN_KEY = re.compile(r"(T[A-Z]+)(\d+)")
_SUM_KEYS = ("CHECKSUM", "DATASUM")
_CHANGED_KEYS = ("NAXIS1", "TFIELDS", "THEAP", "VOTMETA", *_SUM_KEYS)
_WORD = 2**32 - 1
_PUNCTUATION = b":;<=>?@[\\]^_`"


def write_copy(source: Source, target: Path, origin: Origin, result: Result) -> None:
    """Add columns to the table that was read, or else a table of their own."""
    with source.open() as original, _open(source) as units, target.open("w+b") as copy:
        for index in _own_units(units, origin):
            if _gets_columns(units, index, origin):
                write_widened(original, units[index], copy, result.columns)
            else:
                _copy_unit(original, units[index], copy)
        if not _gets_columns(units, origin.part, origin):
            table = library("astropy.table", _KIND).Table(result.columns)
            _append(copy, library("astropy.io.fits", _KIND).table_to_hdu(table))
        copy.writelines(_trailing(original, units))


def write_cube(
    source: Source, target: Path, origin: Origin, result: Result, grid: ImageGrid
) -> None:
    """Add an image of the clusters, with the cube's place on the sky."""
    fits = library("astropy.io.fits", _KIND)
    cards = next((value.decode() for code, *_, value in grid.tags if code == DESCRIPTION), "")
    image = result.labels.reshape(grid.shape).astype(np.int16)
    with source.open() as original, _open(source) as units, target.open("w+b") as copy:
        for index in _own_units(units, origin):
            _copy_unit(original, units[index], copy)
        _append(copy, fits.ImageHDU(image, fits.Header.fromstring(cards)))
        copy.writelines(_trailing(original, units))


def _open(source: Source) -> Any:
    file = source.path if source.content is None else source.open()
    with warnings.catch_warnings(action="ignore"):
        return library("astropy.io.fits", _KIND).open(file, lazy_load_hdus=False)


def _own_units(units: Any, origin: Origin) -> list[int]:
    """Return the positions of all the units but the results of an earlier run."""
    return [j for j, unit in enumerate(units) if unit.name != RESULT.upper() or j == origin.part]


def _gets_columns(units: Any, index: int, origin: Origin) -> bool:
    return index == origin.part and origin.kind != "spectrum" and not units[index].is_image


def _cards_of(file: IO[bytes], unit: Any) -> list[str]:
    """Return a unit's cards before END, with a letter for each byte."""
    place = unit.fileinfo()
    text = b"".join(chunks(file, place["hdrLoc"], place["datLoc"])).decode("latin-1")
    cards = [text[first : first + _CARD] for first in range(0, len(text), _CARD)]
    return cards[: [*map(_key, cards)].index("END")]


def _key(card: str) -> str:
    return card[:8].strip()


def _with_value(cards: list[str], key: str, value: str) -> list[str]:
    """Return the cards with another value for a key, if they have it. Its comment stays."""

    def changed(card: str) -> str:
        _, slash, comment = card.partition("/")
        return f"{key:8}= {value:20} {slash}{comment}".ljust(_CARD)[:_CARD]

    return [changed(card) if _key(card) == key else card for card in cards]


def _data_of(file: IO[bytes], unit: Any) -> Iterator[bytes]:
    place = unit.fileinfo()
    return chunks(file, place["datLoc"], place["datLoc"] + place["datSpan"])


def _trailing(file: IO[bytes], units: Any) -> Any:
    """Yield whatever follows the last unit."""
    place = units[-1].fileinfo()
    return chunks(file, place["datLoc"] + place["datSpan"], file.seek(0, io.SEEK_END))


def _copy_unit(original: IO[bytes], unit: Any, copy: IO[bytes]) -> None:
    if unit.header.get("VOTMETA") is True:
        # This unit is TOPCAT's own list of the tables and their columns, which would hide ours.
        cards = _with_value(_cards_of(original, unit), "VOTMETA", f"{'F':>20}")
        _write_unit(copy, cards, _data_of(original, unit), b"\0")
        return
    place = unit.fileinfo()
    copy.writelines(chunks(original, place["hdrLoc"], place["datLoc"] + place["datSpan"]))
    copy.write(b"\0" * (-copy.tell() % BLOCK))


def _append(copy: IO[bytes], unit: Any) -> None:
    fits = library("astropy.io.fits", _KIND)
    buffer = io.BytesIO()
    unit.name = RESULT
    with warnings.catch_warnings(action="ignore"):
        fits.HDUList([fits.PrimaryHDU(), unit]).writeto(buffer, "ignore", checksum=True)
    # The empty primary header is one block.
    copy.write(buffer.getvalue()[BLOCK:])


def check_copy(source: Source, target: Path, origin: Origin) -> None:
    """Have astropy find each unit again, and compare its cards and its data as bytes."""
    with (
        source.open() as original,
        target.open("rb") as copy,
        _open(source) as old,
        _open(Source(target, "fits")) as new,
        warnings.catch_warnings(action="ignore"),
    ):
        for place, index in enumerate(_own_units(old, origin)):
            name = f"the extension {old[index].name or index}"
            require(place < len(new), name)
            before = _lasting_cards(original, old[index])
            after = _lasting_cards(copy, new[place])
            for card, copied in zip_longest(before, after, fillvalue=""):
                require(card == copied, f"the card {(card or copied).strip()!r}")
            if _gets_columns(old, index, origin):
                _compare_tables(old[index], new[place])
                continue
            pairs = zip_longest(_data_of(original, old[index]), _data_of(copy, new[place]))
            # The original's last unit may lack its padding.
            require(all((a or b"").rstrip(b"\0") == b.rstrip(b"\0") for a, b in pairs), name)


def _lasting_cards(file: IO[bytes], unit: Any) -> list[str]:
    """Return the cards that a copy must have as they are."""
    cards = _without_our_columns(_cards_of(file, unit), unit.header)
    return [card for card in cards if _key(card) not in _CHANGED_KEYS]


def _compare_tables(old: Any, new: Any) -> None:
    require(len(old.data) == len(new.data), "rows of the table")
    for block in row_blocks(len(old.data), old.header["NAXIS1"]):
        before = old.data[block]
        after = new.data[block]
        for column in old.columns:
            if column.name not in OUR_COLUMNS:
                is_kept = _stored(before, column) == _stored(after, column)
                require(is_kept, f"values in the column {column.name!r}")


def _stored(rows: Any, column: Any) -> list[bytes]:
    """Return a column's bytes, and for arrays of varying length also what they point to."""
    cells = [rows.view(np.ndarray)[column.name].tobytes()]
    if getattr(column.format, "p_format", None):
        cells += [np.asarray(array).tobytes() for array in rows.field(column.name)]
    return cells


def chunks(file: IO[bytes], start: int, end: int) -> Iterator[bytes]:
    """Yield a stretch of a file, a few megabytes at a time."""
    for first in range(start, end, _CHUNK):
        file.seek(first)
        yield file.read(min(_CHUNK, end - first))


def write_widened(original: IO[bytes], unit: Any, copy: IO[bytes], columns: dict[str, Any]) -> None:
    """Write a table with these columns last, in the place of an earlier run's."""
    header = unit.header
    is_text = header["XTENSION"] == "TABLE"
    kept = _kept_bytes(unit, is_text)
    cards = _without_our_columns(_cards_of(original, unit), header)
    n_fields = header["TFIELDS"] - len(_our_numbers(header))
    width = int(kept.sum())
    added = []
    for name, column in columns.items():
        form, cells = _encoded(column, is_text)
        n_fields += 1
        values = {"TTYPE": name, "TFORM": form} | ({"TBCOL": width + 1} if is_text else {})
        new_card = library("astropy.io.fits", _KIND).Card
        cards += [new_card(f"{key}{n_fields}", value).image for key, value in values.items()]
        width += cells.shape[1]
        added.append(cells)
    n_rows = header["NAXIS2"]
    heap_start = header.get("THEAP", 0) + (width - len(kept)) * n_rows
    for key, value in {"NAXIS1": width, "TFIELDS": n_fields, "THEAP": heap_start}.items():
        cards = _with_value(cards, key, f"{value:20}")

    def data() -> Iterator[bytes]:
        original.seek(unit.fileinfo()["datLoc"])
        for block in row_blocks(n_rows, len(kept)):
            own = [cells[block] for cells in added]
            rows = np.frombuffer(original.read(len(own[0]) * len(kept)), np.uint8)
            yield np.hstack([rows.reshape(-1, len(kept))[:, kept], *own]).tobytes()
        heap = original.tell()
        yield from chunks(original, heap, heap + header["PCOUNT"])

    _write_unit(copy, cards, data(), b" " if is_text else b"\0")


def _kept_bytes(unit: Any, is_text: bool) -> NDArray[np.bool_]:
    """Mark the bytes of a row that are not an earlier run's results."""
    kept = np.ones(unit.header["NAXIS1"], bool)
    fields = unit.data.view(np.ndarray).dtype.fields
    for name in set(OUR_COLUMNS) & set(fields):
        kind, offset = fields[name][:2]
        kept[offset : offset + kind.itemsize] = False
    if is_text and kept.any():
        # A table of text names each column's first byte, so none before the last may move.
        kept[: np.flatnonzero(kept)[-1]] = True
    return kept


def _our_numbers(header: Any) -> list[int]:
    """Return the numbers of an earlier run's columns."""
    numbers = range(1, header.get("TFIELDS", 0) + 1)
    return [number for number in numbers if header.get(f"TTYPE{number}") in OUR_COLUMNS]


def _without_our_columns(cards: list[str], header: Any) -> list[str]:
    """Return cards without an earlier run's columns, and with those after them renumbered."""
    ours = _our_numbers(header)
    kept = []
    for card in cards:
        found = _COLUMN_KEY.fullmatch(_key(card))
        number = int(found[2]) if found and int(found[2]) <= header.get("TFIELDS", 0) else 0
        if found and (n_before := sum(own < number for own in ours)):
            card = f"{found[1]}{number - n_before}".ljust(8) + card[8:]
        if number not in ours:
            kept.append(card)
    return kept


def _encoded(column: NDArray[Any], is_text: bool) -> tuple[str, NDArray[np.uint8]]:
    """Return a column's TFORM, and its bytes in each row."""
    if column.dtype.kind == "U":
        width = max(int(np.char.str_len(column).max()), 1)
        form = f"A{width}" if is_text else f"{width}A"
        cells = (np.char.ljust(column, width) if is_text else column).astype(f"S{width}")
    elif is_text:
        form = "I6"
        cells = np.char.mod("%6d", column).astype("S6")
    else:
        form = "J"
        cells = column.astype(">i4")
    return form, cells.view(np.uint8).reshape(len(column), -1)


def _write_unit(copy: IO[bytes], cards: list[str], data: Iterable[bytes], padding: bytes) -> None:
    start = copy.tell()
    copy.write(_header_bytes(cards))
    copy.writelines(data)
    copy.write(padding * (-copy.tell() % BLOCK))
    if any(_key(card) in _SUM_KEYS for card in cards):
        _update_sums(copy, start, cards)


def _update_sums(copy: IO[bytes], start: int, cards: list[str]) -> None:
    """Put right the checksums of the unit just written, by appendix J of the FITS standard."""
    data_start = start + len(_header_bytes(cards))
    end = copy.tell()
    total = reduce(_add_words, chunks(copy, data_start, end), 0)
    cards = _with_value(cards, "DATASUM", f"'{total}'")
    cards = _with_value(cards, "CHECKSUM", f"'{0:016}'")
    total = _add_words(total, _header_bytes(cards))
    cards = _with_value(cards, "CHECKSUM", f"'{_as_letters(_WORD - total)}'")
    copy.seek(start)
    copy.write(_header_bytes(cards))
    copy.seek(end)


def _header_bytes(cards: list[str]) -> bytes:
    text = "".join(cards) + "END"
    return (text + " " * (-len(text) % BLOCK)).encode("latin-1")


def _add_words(total: int, content: bytes) -> int:
    """Add 32-bit words in ones' complement, where a carry comes round to the lowest bit."""
    total += int(np.frombuffer(content, ">u4").sum(dtype=np.uint64))
    return total and (total - 1) % _WORD + 1


def _as_letters(word: int) -> str:
    """Spread each byte of a word over four letters or digits, which add up to it."""
    spread = []
    for byte in word.to_bytes(4):
        codes = [ord("0") + byte // 4] * 4
        codes[0] += byte % 4
        for j in (0, 2):
            while codes[j] in _PUNCTUATION or codes[j + 1] in _PUNCTUATION:
                codes[j] += 1
                codes[j + 1] -= 1
        spread.append(codes)
    text = bytes(code for codes in zip(*spread, strict=True) for code in codes).decode()
    # The value starts one byte before a word does.
    return text[-1] + text[:-1]
