"""An FCS file with one more channel. The events keep their bytes, and the keywords their text."""

import re
import time
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bfemjax.exporting.result import Result, require
from bfemjax.tables.formats import fcs_segments
from bfemjax.tables.sheets import RESULT, Origin
from bfemjax.tables.sources import Source

_HEADER = 58
# The header has eight digits for an offset. The keywords get room for any.
_LARGEST = 99_999_999
_DIGITS = 20
# The standard's mark of a file with no checksum.
_NO_CHECKSUM = b"00000000"
_MOVED = (
    *(f"${end}{name}" for name in ("DATA", "ANALYSIS", "STEXT") for end in ("BEGIN", "END")),
    "$NEXTDATA",
)
_HISTORY = ("$ORIGINALITY", "$LAST_MODIFIED", "$LAST_MODIFIER")


def write(source: Source, target: Path, origin: Origin, result: Result) -> None:
    """Write the file with the clusters as its last channel."""
    target.write_bytes(with_channel(source.read(), origin.part, result.labels))


def check(source: Source, target: Path, origin: Origin) -> None:
    """Read the copy with our own reader, and compare its keywords, events and further bytes."""
    content = source.read()
    copy = target.read_bytes()
    old_sets = fcs_segments.data_sets(content)
    new_sets = fcs_segments.data_sets(copy)
    require(len(old_sets) == len(new_sets), "a data set")
    for index, ((old, before), (new, after)) in enumerate(zip(old_sets, new_sets, strict=True)):
        if index != origin.part:
            require(old == new and before == after, f"data set {index + 1}")
            continue
        ours = f"p{new['par']}"
        for key, value in old.items():
            is_ours = re.fullmatch(rf"(flowcore_\$)?{ours}\D+", key)
            may_change = is_ours or f"${key.upper()}" in (*_MOVED, "$PAR", *_HISTORY)
            require(may_change or new.get(key) == value, f"the keyword {key}")
        width = sum(fcs_segments.widths(new)[:-1])
        rows = _rows(old, before, origin.n_rows), _rows(new, after, origin.n_rows)
        require(np.array_equal(rows[0][:, :width], rows[1][:, :width]), "its events")
    start = _start_of(old_sets, origin.part)
    for piece in _further_bytes(content[start:], *old_sets[origin.part]):
        require(piece in copy, "a segment beside the events")


def with_channel(content: bytes, part: int, labels: NDArray[np.int64]) -> bytes:
    """Return a file in which one data set has each event's cluster after its other channels."""
    sets = fcs_segments.data_sets(content)
    start = _start_of(sets, part)
    text, data = sets[part]
    old = content[start:]
    step = max(int(text.get("nextdata") or 0), 0)
    events, added = _events(text, data, labels)
    added["$ORIGINALITY"] = "DataModified"
    if "last_modified" in text:
        added["$LAST_MODIFIED"] = time.strftime("%d-%b-%Y %H:%M:%S")
        added["$LAST_MODIFIER"] = RESULT
    spelled, mark = fcs_segments.as_spelled(old, supplement=False)
    replaced = {key.upper() for key in (*added, *_MOVED)}
    keywords = {key: value for key, value in spelled.items() if key.upper() not in replaced} | added
    own = _data_set(old[:10], keywords, mark, events, _further_bytes(old, text, data), step > 0)
    return content[:start] + own + old[step:] * (step > 0)


def _start_of(sets: list[Any], part: int) -> int:
    return sum(int(text["nextdata"]) for text, _ in sets[:part])


def _rows(text: dict[str, str], data: memoryview, count: int) -> NDArray[np.uint8]:
    return np.frombuffer(data, np.uint8, count * sum(fcs_segments.widths(text))).reshape(count, -1)


def _events(
    text: dict[str, str], data: memoryview, labels: NDArray[np.int64]
) -> tuple[bytes, dict[str, str]]:
    """Return the events with the new channel, and the keywords that describe it."""
    widths = fcs_segments.widths(text)
    kind = text["datatype"].upper()
    rows = _rows(text, data, len(labels))
    count = len(widths)
    span = max(1 << int(labels.max() + 1).bit_length(), 256)
    # Fitting an annotated file again replaces its channel.
    if text[f"p{count}n"] == RESULT:
        rows = rows[:, : -widths[-1]]
        count = count - 1
    width = {"F": 4, "D": 8}.get(kind, max(*widths, 1 + (span > 256)))
    # Whole numbers have no sign, so the top of the range stands for no cluster.
    values = (labels % span).astype("<u8") if kind == "I" else labels.astype(f"<f{width}")
    channel = values.view(np.uint8).reshape(len(labels), -1)[:, :width]
    channel = channel if text["byteord"].strip().startswith("1") else channel[:, ::-1]
    own = {"N": RESULT, "S": RESULT, "B": str(8 * width), "E": "0,0", "R": str(span)}
    added = {f"$P{count + 1}{key}": value for key, value in own.items()}
    if any(key.startswith("flowcore_$p") for key in text):
        added[f"flowCore_$P{count + 1}Rmin"] = str(0 if kind == "I" else min(labels.min(), 0))
        added[f"flowCore_$P{count + 1}Rmax"] = str(span - 1)
    return np.hstack([rows, channel]).tobytes(), added | {"$PAR": str(count + 1)}


def _data_set(
    version: bytes,
    keywords: dict[str, str],
    mark: str,
    events: bytes,
    further: list[bytes],
    more: bool,
) -> bytes:
    """Lay out the header, the keywords, the events, and the old set's further bytes."""
    supplement, analysis, *others, loose = further
    segments = [events, analysis, *others, supplement]
    first = _HEADER + 16 * len(others)
    places = []
    for segment in (_text(keywords, mark, dict.fromkeys(_MOVED, 0)), *segments):
        places.append((first, first + len(segment) - 1) if segment else (0, 0))
        first += len(segment)
    tail = _NO_CHECKSUM + loose
    offsets = *places[1], *places[2], *places[-1], more * (first + len(tail))
    text = _text(keywords, mark, dict(zip(_MOVED, offsets, strict=True)))
    header = "".join(f"{a:8}{b:8}" if b <= _LARGEST else f"{0:8}{0:8}" for a, b in places[:-1])
    return b"".join([version, header.encode(), text, *segments, tail])


def _further_bytes(old: bytes, text: dict[str, str], data: memoryview) -> list[bytes]:
    """Return the supplement, the analysis, other segments that the header lists, and all else."""
    fields = [old[j : j + 8].strip() for j in range(10, int(old[10:18]) - 7, 8)]
    numbers = [int(field) if field.isdigit() else 0 for field in fields]
    keywords, events, analysis, *others = zip(numbers[::2], numbers[1::2], strict=False)

    def named(segment: str) -> tuple[int, int]:
        return int(text.get(f"begin{segment}") or 0), int(text.get(f"end{segment}") or 0)

    first_event = events[0] or named("data")[0]
    n_bytes = fcs_segments.shape(text, data)[0] * sum(fcs_segments.widths(text))
    spans = [named("stext"), analysis if analysis[0] else named("analysis")]
    spans += [(a, b) for a, b in others if 0 < a <= b]
    segments = [old[a : b + 1] if 0 < a <= b else b"" for a, b in spans]

    end = max(int(text.get("nextdata") or 0), 0) or len(old)
    covered = [keywords, (first_event, first_event + n_bytes - 1), *spans, (end, end)]
    position = keywords[0]
    loose = []
    for a, b in sorted(span for span in covered if 0 < span[0] <= span[1]):
        loose.append(old[position:a])
        position = max(position, b + 1)
    # The last segment is followed by a checksum of eight digits, which no longer holds.
    loose[-1] = re.sub(rb"\A\d{8}", b"", loose[-1])
    return [*segments, b"".join(piece for piece in loose if piece.strip(b" \0"))]


def _text(keywords: dict[str, str], mark: str, offsets: dict[str, int]) -> bytes:
    """Write the keywords in the bytes that they had. The standard allows no empty value."""
    pairs = (keywords | {key: f"{offset:0{_DIGITS}}" for key, offset in offsets.items()}).items()
    words = (word.replace(mark, 2 * mark) or " " for pair in pairs for word in pair)
    return (mark + mark.join(words) + mark).encode("latin-1")
