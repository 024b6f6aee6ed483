"""A FITS table with bytes added to each row. Its own cells, heap and cards stay as they are.

astropy can only rebuild a table from its columns, which rounds some types and drops others.
"""

import re
from collections.abc import Iterator
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from bfemjax.basics.blocks import row_blocks
from bfemjax.exporting.result import OUR_COLUMNS

# A file is made of blocks of this many bytes.
BLOCK = 2880
_PIECE = 1024 * BLOCK
_COLUMN_KEY = re.compile(r"(T[A-Z]+)(\d+)")
_CHANGED_KEYS = ("NAXIS1", "TFIELDS", "THEAP", "CHECKSUM", "DATASUM")
_WORD = 2**32 - 1
_PUNCTUATION = b":;<=>?@[\\]^_`"


def pieces(file: IO[bytes], start: int, end: int) -> Iterator[bytes]:
    """Yield a stretch of a file, a few megabytes at a time."""
    for first in range(start, end, _PIECE):
        file.seek(first)
        yield file.read(min(_PIECE, end - first))


def write_widened(original: IO[bytes], unit: Any, copy: IO[bytes], columns: dict[str, Any]) -> None:
    """Write a table with these columns last, in the place of an earlier run's."""
    old = unit.header
    is_text = old["XTENSION"] == "TABLE"
    kept = _kept_bytes(unit, is_text)
    header = _without_our_columns(old)
    width = int(kept.sum())
    added = []
    for name, column in columns.items():
        form, cells = _encoded(column, is_text)
        header["TFIELDS"] += 1
        cards = {"TTYPE": name, "TFORM": form} | ({"TBCOL": width + 1} if is_text else {})
        for key, value in cards.items():
            header.append((f"{key}{header['TFIELDS']}", value), useblanks=False, end=True)
        width += cells.shape[1]
        added.append(cells)
    n_rows = old["NAXIS2"]
    header["NAXIS1"] = width
    if "THEAP" in header:
        header["THEAP"] += (width - len(kept)) * n_rows

    start = copy.tell()
    copy.write(header.tostring().encode("latin-1"))
    data_start = copy.tell()
    original.seek(unit.fileinfo()["datLoc"])
    for block in row_blocks(n_rows, len(kept)):
        own = [cells[block] for cells in added]
        rows = np.frombuffer(original.read(len(own[0]) * len(kept)), np.uint8)
        copy.write(np.hstack([rows.reshape(-1, len(kept))[:, kept], *own]).tobytes())
    heap = original.tell()
    copy.writelines(pieces(original, heap, heap + old["PCOUNT"]))
    copy.write((b" " if is_text else b"\0") * (-copy.tell() % BLOCK))
    _renew_checksums(copy, header, start, data_start)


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


def _without_our_columns(old: Any) -> Any:
    """Return a header without an earlier run's columns, and with those after them renumbered."""
    numbers = range(1, old["TFIELDS"] + 1)
    ours = [number for number in numbers if old.get(f"TTYPE{number}") in OUR_COLUMNS]
    header = type(old)()
    for card in old.copy().cards:
        found = _COLUMN_KEY.fullmatch(card.keyword)
        number = int(found[2]) if found and int(found[2]) in numbers else 0
        if number in ours:
            continue
        if found and (before := sum(own < number for own in ours)):
            card = card.fromstring(f"{found[1]}{number - before}".ljust(8) + card.image[8:])
        header.append(card, useblanks=False, end=True)
    header["TFIELDS"] -= len(ours)
    return header


def kept_cards(header: Any) -> list[str]:
    """Return the cards that a copy must have as they are."""
    cards = _without_our_columns(header).cards
    return [card.image for card in cards if card.keyword not in _CHANGED_KEYS]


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


def _renew_checksums(copy: IO[bytes], header: Any, start: int, data_start: int) -> None:
    """Put right the checksums that the header has, by appendix J of the FITS standard."""
    if "CHECKSUM" not in header and "DATASUM" not in header:
        return
    end = copy.tell()
    total = 0
    for piece in pieces(copy, data_start, end):
        total = _add_words(total, piece)
    if "DATASUM" in header:
        header["DATASUM"] = str(total)
    if "CHECKSUM" in header:
        header["CHECKSUM"] = "0" * 16
        total = _add_words(total, header.tostring().encode("latin-1"))
        header["CHECKSUM"] = _as_letters(_WORD - total)
    copy.seek(start)
    copy.write(header.tostring().encode("latin-1"))
    copy.seek(end)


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
