"""The keywords and the events of an FCS file, by the rules of versions 2.0 to 3.2.

FlowIO misreads empty values, supplemental text, 24-bit and mixed types, and logarithmic floats.
"""

import re
from typing import Any

import numpy as np

from bfemjax.basics.blocks import Floats

Keywords = dict[str, str]


class UnreadError(ValueError):
    """A valid keyword that is not supported."""


def data_sets(content: bytes) -> list[tuple[Keywords, memoryview]]:
    """Return each data set's keywords, in lower case and without $, and the bytes of its events."""
    found, rest = [], memoryview(content)
    while True:
        start, end = (_offset(rest, place) for place in (26, 34))
        text = _keywords(as_spelled(rest)[0])
        # The header has no room for an offset past 99,999,999, and then holds zeros.
        start, end = start or int(text["begindata"]), max(end, int(text.get("enddata") or 0))
        if int(text.get("begindata") or 0) not in (0, start):
            raise ValueError("its header and $BEGINDATA disagree on where the events start")
        found.append((text, rest[start : end + 1]))
        if (step := int(text.get("nextdata") or 0)) <= 0:
            return found
        rest = rest[step:]


def _offset(data_set: Any, place: int) -> int:
    return int(bytes(data_set[place : place + 8]).strip() or 0)


def as_spelled(data_set: Any, supplement: bool = True) -> tuple[Keywords, str]:
    """Return a data set's keywords and supplement, a letter for each byte, and the delimiter."""
    primary = bytes(data_set[_offset(data_set, 10) : _offset(data_set, 18) + 1]).decode("latin-1")
    text = _keywords(spelled := _pairs(primary))
    first, last = (int(text.get(key) or 0) for key in ("beginstext", "endstext"))
    more = bytes(data_set[first : last + 1]).decode("latin-1")
    return (_pairs(more) | spelled if supplement and more[:1] == primary[0] else spelled), primary[
        0
    ]


def _keywords(spelled: Keywords) -> Keywords:
    return {_decoded(key).strip("$ ").lower(): _decoded(v).strip() for key, v in spelled.items()}


def _decoded(word: str) -> str:
    try:
        return word.encode("latin-1").decode()
    except UnicodeDecodeError:
        return word


def _pairs(text: str) -> Keywords:
    """A doubled delimiter stands for itself within a value, and for an empty one after a key."""
    mark, end = text[0], re.escape(text[0])
    pairs = re.findall(rf"([^{end}]+){end}((?:[^{end}]|{end}{end})*)(?:{end}|$)", text)
    return {key: value.replace(2 * mark, mark) for key, value in pairs}


def shape(text: Keywords, data: memoryview) -> tuple[int, int]:
    """Return the numbers of events and channels. Version 2.0 need not count its events."""
    return int(text.get("tot") or len(data) // sum(widths(text))), int(text["par"])


def widths(text: Keywords) -> list[int]:
    """Return each channel's bytes."""
    if text.get("mode", "L").upper() != "L":
        raise UnreadError(f"$MODE is {text['mode']}, for histograms and not events")
    if text["datatype"].upper() == "A":
        raise UnreadError("$DATATYPE is A, for numbers written as text")
    bits = [int(text[f"p{j + 1}b"]) for j in range(int(text["par"]))]
    if odd := [j + 1 for j, count in enumerate(bits) if count % 8 or not 0 < count <= 64]:
        raise UnreadError(f"$P{odd[0]}B is {bits[odd[0] - 1]}, which is not 1 to 8 whole bytes")
    return [count // 8 for count in bits]


def events(text: Keywords, data: memoryview) -> Floats:
    """Return the events on a linear scale, a column for each channel."""
    sizes, (count, _) = widths(text), shape(text, data)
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
