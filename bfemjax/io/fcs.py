"""Cytometry files, FCS 2.0 to 3.2: reading events, and writing a copy with one more channel.

The parser is our own, because FlowIO misreads empty values, supplemental text, 24-bit and mixed
types, and logarithmic floats. In a copy, the events keep their bytes and so do the keywords.
"""

import re
import time
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import zip_longest
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bfemjax.io.annotations import Result, require
from bfemjax.io.columns import CLOCK
from bfemjax.io.sheets import RESULT, Origin, Sheet, pick, unique_names
from bfemjax.io.sources import ReadOptions, Source, reading
from bfemjax.numerics.arrays import Floats
from bfemjax.runtime.messages import listing

Keywords = dict[str, str]

# What version 3.2 calls the channels that are not measurements.
_UNMEASURED = ("time", "index", "classification")
# A measured channel falls somewhere among this many events.
_LEAST_EVENTS = 20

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


class UnreadError(ValueError):
    """A valid keyword that is not supported."""


def data_sets(content: bytes) -> list[tuple[Keywords, memoryview]]:
    """Return each data set's keywords, in lower case and without $, and the bytes of its events."""
    found = []
    rest = memoryview(content)
    while True:
        start, end = (_offset(rest, place) for place in (26, 34))
        text = _all_keywords(rest)
        # The header has no room for an offset past 99,999,999, and then holds zeros.
        start = start or int(text["begindata"])
        end = max(end, int(text.get("enddata") or 0))
        if int(text.get("begindata") or 0) not in (0, start):
            raise ValueError("its header and $BEGINDATA disagree on where the events start")
        found.append((text, rest[start : end + 1]))
        if (step := int(text.get("nextdata") or 0)) <= 0:
            return found
        rest = rest[step:]


def _offset(data_set: Any, place: int) -> int:
    return int(bytes(data_set[place : place + 8]).strip() or 0)


def _text_segment(data_set: Any) -> str:
    """Return a data set's primary keywords as they stand, with a letter for each byte."""
    return bytes(data_set[_offset(data_set, 10) : _offset(data_set, 18) + 1]).decode("latin-1")


def _all_keywords(data_set: Any) -> Keywords:
    """Return a data set's keywords, with those of its supplement."""
    primary = _text_segment(data_set)
    text = _keywords(primary)
    first, last = (int(text.get(key) or 0) for key in ("beginstext", "endstext"))
    more = bytes(data_set[first : last + 1]).decode("latin-1")
    return _keywords(more) | text if more[:1] == primary[0] else text


def _keywords(segment: str) -> Keywords:
    mark = segment[0]
    return {
        _decoded(key).strip("$ ").lower(): _decoded(value.replace(2 * mark, mark)).strip()
        for key, value in _pair_pattern(mark).findall(segment)
    }


def _decoded(word: str) -> str:
    try:
        return word.encode("latin-1").decode()
    except UnicodeDecodeError:
        return word


def _pair_pattern(mark: str) -> re.Pattern[str]:
    """A doubled delimiter stands for itself within a value, and for an empty one after a key."""
    end = re.escape(mark)
    return re.compile(rf"([^{end}]+){end}((?:[^{end}]|{end}{end})*)(?:{end}|$)")


def events_shape(text: Keywords, data: memoryview) -> tuple[int, int]:
    """Return the numbers of events and channels. Version 2.0 need not count its events."""
    return int(text.get("tot") or len(data) // sum(channel_widths(text))), int(text["par"])


def channel_widths(text: Keywords) -> list[int]:
    """Return each channel's bytes."""
    if text.get("mode", "L").upper() != "L":
        raise UnreadError(f"$MODE is {text['mode']}, for histograms and not events")
    if text["datatype"].upper() == "A":
        raise UnreadError("$DATATYPE is A, for numbers written as text")
    bits = [int(text[f"p{j + 1}b"]) for j in range(int(text["par"]))]
    if odd := [j + 1 for j, count in enumerate(bits) if count % 8 or not 0 < count <= 64]:
        raise UnreadError(f"$P{odd[0]}B is {bits[odd[0] - 1]}, which is not 1 to 8 whole bytes")
    return [count // 8 for count in bits]


def read_events(text: Keywords, data: memoryview) -> Floats:
    """Return the events on a linear scale, a column for each channel."""
    sizes = channel_widths(text)
    count, _ = events_shape(text, data)
    if len(data) < count * sum(sizes):
        raise ValueError(f"it holds {len(data) // sum(sizes):,} of its {count:,} events")
    order = [int(place) for place in text["byteord"].split(",")]
    if order not in (sorted(order), sorted(order, reverse=True)):
        raise UnreadError(f"$BYTEORD is {text['byteord']}")
    rows = np.frombuffer(data, np.uint8, count * sum(sizes)).reshape(count, sum(sizes))
    values = np.empty((len(sizes), count))
    for j, own in enumerate(np.split(rows, np.cumsum(sizes)[:-1], axis=1)):
        values[j] = _channel(text, f"p{j + 1}", own if order == sorted(order) else own[:, ::-1])
    return values.T


def _channel(text: Keywords, key: str, stored: Any) -> Floats:
    """Return one channel from its bytes, the least significant first."""
    whole = text.get(f"{key}datatype", text["datatype"]).upper() == "I"
    decades, lowest = map(float, (text.get(f"{key}e") or "0,0").split(","))
    if whole:
        span = float(text[f"{key}r"])
        integers = np.pad(stored, ((0, 0), (0, 8 - stored.shape[1]))).copy("C").view("<u8")[:, 0]
        # Bits above the range may hold an instrument's flags.
        values = (integers & np.uint64(2 ** min(int(span - 1).bit_length(), 64) - 1)).astype(float)
    else:
        values = stored.copy().view(f"<f{stored.shape[1]}")[:, 0].astype(float)
    # flowCore marks the files whose scales it has already applied.
    if text.get("transformation") in ("applied", "custom"):
        return values
    if text[f"{key}n"].lower() == "time":
        return values * float(text.get("timestep") or 1)
    if decades:
        # Floats are stored on a linear scale, and a logarithmic channel has no gain.
        return (lowest or 1) * 10 ** (decades * values / span) if whole else values
    return values / (float(text.get(f"{key}g") or 0) or 1)


def read_fcs(source: Source, options: ReadOptions) -> Sheet:
    """Read the events on a linear scale, compensated, with each column under its marker's name."""
    notes = list[str]()
    with _reading(source):
        sets = data_sets(source.read())
        shapes = {str(j + 1): events_shape(*each) for j, each in enumerate(sets)}
    chosen = pick(shapes, options.sheet, str(source), notes if len(sets) > 1 else [])
    text, data = sets[int(chosen) - 1]
    with _reading(source), np.errstate(all="ignore"):
        events = read_events(text, data)
        keys = [f"p{j + 1}" for j in range(int(text["par"]))]
        channels = [text[f"{key}n"] for key in keys]
        markers = [text.get(f"{key}s", "") for key in keys]
    # FSC-A and FSC-H, or two detectors of one dye, can share a marker.
    names = unique_names(
        [
            f"{marker} ({channel})" if marker and markers.count(marker) > 1 else marker or channel
            for marker, channel in zip(markers, channels, strict=True)
        ]
    )
    aside = {}
    for name, key, column in zip(names, keys, events.T, strict=True):
        named = any(CLOCK.fullmatch(text.get(key + ending, "")) for ending in "ns")
        rising = (
            len(column) >= _LEAST_EVENTS
            and column[0] < column[-1]
            and (column[1:] >= column[:-1]).all()
        )
        if named or rising or text.get(f"{key}type", "").lower() in _UNMEASURED:
            aside[name] = "time, or an event counter; --use keeps it"
    if options.no_compensate:
        notes.append("No compensation was applied, as --no-compensate asks.")
    else:
        notes.append(_compensate(events, text, channels, names, source))
    columns = dict(zip(names, events.T, strict=True))
    return Sheet(columns, True, aside=aside, notes=notes, part=int(chosen) - 1)


@contextmanager
def _reading(source: Source) -> Iterator[None]:
    """As `reading`, but a valid file is not called damaged."""
    try:
        with reading(source, "an FCS file"):
            yield
    except ValueError as error:
        if not isinstance(error.__cause__, UnreadError):
            raise
        raise ValueError(
            f"{source} cannot be read: {error.__cause__}. Export it as FCS 3.1."
        ) from None


def _compensate(
    events: Floats, text: dict[str, Any], channels: list[str], names: list[str], source: Source
) -> str:
    """Undo the spillover between channels in place, and say what was done."""
    entry = next((text[key] for key in ("spillover", "spill") if text.get(key, "").strip()), None)
    if entry is None:
        passed = " Its $COMP, which names no channels, was not applied." * ("comp" in text)
        return f"The file has no spillover matrix, so no compensation was applied.{passed}"
    try:
        first, *cells = (cell.strip() for cell in entry.split(","))
        count = int(first)
        if len(cells) == count:
            return "The file's spillover names channels but has no matrix, so none was applied."
        if all(
            c not in channels and any(own.endswith(f"Comp-{c}") for own in channels)
            for c in cells[:count]
        ):
            return "The file's channels are already compensated, so its matrix was not applied."
        own = [channels.index(c) if c in channels else int(c) - 1 for c in cells[:count]]
        spill = np.array(cells[count:], float).reshape(count, count)
        events[:, own] = np.linalg.solve(spill.T, events[:, own].T).T
    except (ValueError, IndexError) as error:
        raise ValueError(
            f"The compensation matrix of {source} is singular, or does not match its channels. "
            "--no-compensate reads the file without it."
        ) from error
    if np.array_equal(spill, np.eye(count)):
        return "The file's compensation matrix is the identity, so it changes nothing."
    listed = listing([names[j] for j in own], 30)
    return f"Applied the file's compensation matrix to {count} channels: {listed}."


def write_copy(source: Source, target: Path, origin: Origin, result: Result) -> None:
    """Write the file with the clusters as its last channel."""
    target.write_bytes(with_channel(source.read(), origin.part, result.labels))


def check_copy(source: Source, target: Path, origin: Origin) -> None:
    """Compare the bytes of the keywords, of the events and of all that lies beside them."""
    content = source.read()
    copy = target.read_bytes()
    old_sets = data_sets(content)
    new_sets = data_sets(copy)
    require(len(old_sets) == len(new_sets), "a data set")
    start = _start_of(old_sets, origin.part)
    for index, ((old, before), (new, after)) in enumerate(zip(old_sets, new_sets, strict=True)):
        if index != origin.part:
            require(old == new and before == after, f"data set {index + 1}")
            continue
        words = (_lasting_words(own[start:], new["par"]) for own in (content, copy))
        for word, copied in zip_longest(*words):
            require(word == copied, f"{word or copied!r} among its keywords")
        width = sum(channel_widths(new)[:-1])
        rows = _rows(old, before, origin.n_rows), _rows(new, after, origin.n_rows)
        require(np.array_equal(rows[0][:, :width], rows[1][:, :width]), "its events")
    for piece in _further_bytes(content[start:], *old_sets[origin.part]):
        require(piece in copy, "a segment beside the events")


def _lasting_words(data_set: bytes, our_channel: str) -> Iterator[str]:
    """Yield what lies between a data set's delimiters, but for the keywords that a copy changes.

    Keys are not paired with values here, so that a fault in that pairing cannot hide a loss.
    """
    segment = _text_segment(data_set)
    words = iter(segment.split(segment[0]))
    for word in words:
        is_ours = re.fullmatch(rf"(flowcore_)?\$p{our_channel}([nsber]|rmin|rmax)", word, re.I)
        if is_ours or word.upper() in (*_MOVED, "$PAR", *_HISTORY):
            next(words, None)
        else:
            yield word


def with_channel(content: bytes, part: int, labels: NDArray[np.int64]) -> bytes:
    """Return a file in which one data set has each event's cluster after its other channels."""
    sets = data_sets(content)
    start = _start_of(sets, part)
    text, data = sets[part]
    old = content[start:]
    step = max(int(text.get("nextdata") or 0), 0)
    events, added = _widened_events(text, data, labels)
    added["$ORIGINALITY"] = "DataModified"
    if "last_modified" in text:
        added["$LAST_MODIFIED"] = time.strftime("%d-%b-%Y %H:%M:%S")
        added["$LAST_MODIFIER"] = RESULT
    segment = _text_segment(old)
    replaced = {key.upper() for key in (*added, *_MOVED)}
    kept = _pair_pattern(segment[0]).sub(lambda m: m[0] * (m[1].upper() not in replaced), segment)
    own = _data_set(old[:10], added, kept, events, _further_bytes(old, text, data), step > 0)
    return content[:start] + own + old[step:] * (step > 0)


def _start_of(sets: list[Any], part: int) -> int:
    return sum(int(text["nextdata"]) for text, _ in sets[:part])


def _rows(text: dict[str, str], data: memoryview, count: int) -> NDArray[np.uint8]:
    return np.frombuffer(data, np.uint8, count * sum(channel_widths(text))).reshape(count, -1)


def _widened_events(
    text: dict[str, str], data: memoryview, labels: NDArray[np.int64]
) -> tuple[bytes, dict[str, str]]:
    """Return the events with the new channel, and the keywords that describe it."""
    widths = channel_widths(text)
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
    added: Keywords,
    kept: str,
    events: bytes,
    further: list[bytes],
    more: bool,
) -> bytes:
    """Lay out the header, the added and the kept keywords, the events, and further bytes."""
    supplement, analysis, *others, loose = further
    segments = [events, analysis, *others, supplement]
    first = _HEADER + 16 * len(others)
    places = []
    for segment in (_keyword_bytes(added, kept, dict.fromkeys(_MOVED, 0)), *segments):
        places.append((first, first + len(segment) - 1) if segment else (0, 0))
        first += len(segment)
    tail = _NO_CHECKSUM + loose
    offsets = *places[1], *places[2], *places[-1], more * (first + len(tail))
    text = _keyword_bytes(added, kept, dict(zip(_MOVED, offsets, strict=True)))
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
    n_bytes = events_shape(text, data)[0] * sum(channel_widths(text))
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


def _keyword_bytes(added: Keywords, kept: str, offsets: dict[str, int]) -> bytes:
    """Put our keywords before the kept ones, which start with their delimiter."""
    mark = kept[0]
    pairs = (added | {key: f"{offset:0{_DIGITS}}" for key, offset in offsets.items()}).items()
    words = (word.replace(mark, 2 * mark) for pair in pairs for word in pair)
    return (mark + mark.join(words) + kept).encode("latin-1")
