"""An FCS file with one more channel. The events keep their bytes, and the keywords their text."""

import numpy as np
from numpy.typing import NDArray

from bfemjax.tables import fcs_segments
from bfemjax.tables.sheets import RESULT

_HEADER = 58
# The header has eight digits for an offset. The keywords get room for any.
_LARGEST, _DIGITS = 99_999_999, 20
# The standard's mark of a file with no checksum.
_NO_CHECKSUM = b"00000000"


def with_channel(content: bytes, part: int, labels: NDArray[np.int64]) -> bytes:
    """Return a file in which one data set has each event's cluster after its other channels."""
    sets, start = fcs_segments.data_sets(content), 0
    for text, _ in sets[:part]:
        start += int(text["nextdata"])
    (text, data), old = sets[part], content[start:]
    step = max(int(text.get("nextdata") or 0), 0)
    events, added = _events(text, data, labels)
    spelled, mark = fcs_segments.as_spelled(old)
    keywords = {key: value for key, value in spelled.items() if key.upper() not in added} | added
    return (
        content[:start]
        + _data_set(old, keywords, mark, events, more=step > 0)
        + old[step:] * (step > 0)
    )


def _events(
    text: dict[str, str], data: memoryview, labels: NDArray[np.int64]
) -> tuple[bytes, dict[str, str]]:
    """Return the events with the new channel, and the keywords that describe it."""
    widths, kind = fcs_segments.widths(text), text["datatype"].upper()
    rows = np.frombuffer(data, np.uint8, len(labels) * sum(widths)).reshape(len(labels), -1)
    count, span = len(widths), max(1 << int(labels.max() + 1).bit_length(), 256)
    # Fitting an annotated file again replaces its channel.
    if text[f"p{count}n"] == RESULT:
        rows, count = rows[:, : -widths[-1]], count - 1
    width = {"F": 4, "D": 8}.get(kind, max(*widths, 1 + (span > 256)))
    # Whole numbers have no sign, so the top of the range stands for no cluster.
    values = (labels % span).astype("<u8") if kind == "I" else labels.astype(f"<f{width}")
    channel = values.view(np.uint8).reshape(len(labels), -1)[:, :width]
    channel = channel if text["byteord"].strip().startswith("1") else channel[:, ::-1]
    own = {"N": RESULT, "S": RESULT, "B": str(8 * width), "E": "0,0", "R": str(span)}
    added = {f"$P{count + 1}{key}": value for key, value in own.items()}
    return np.hstack([rows, channel]).tobytes(), added | {"$PAR": str(count + 1)}


def _data_set(old: bytes, keywords: dict[str, str], mark: str, events: bytes, more: bool) -> bytes:
    """Lay out the header, the keywords, the events, and the old set's further segments."""
    analysis, *others = _further_segments(old, keywords)
    moved = [f"${end}{name}" for name in ("DATA", "ANALYSIS", "STEXT") for end in ("BEGIN", "END")]
    moved.append("$NEXTDATA")
    keywords = {key: value for key, value in keywords.items() if key.upper() not in moved}

    first, places = _HEADER + 16 * len(others), []
    for segment in (_text(keywords, mark, dict.fromkeys(moved, 0)), events, analysis, *others):
        places.append((first, first + len(segment) - 1) if segment else (0, 0))
        first += len(segment)
    offsets = *places[1], *places[2], 0, 0, more * (first + len(_NO_CHECKSUM))
    text = _text(keywords, mark, dict(zip(moved, offsets, strict=True)))
    header = "".join(f"{a:8}{b:8}" if b <= _LARGEST else f"{0:8}{0:8}" for a, b in places)
    return b"".join([old[:10], header.encode(), text, events, analysis, *others, _NO_CHECKSUM])


def _further_segments(old: bytes, keywords: dict[str, str]) -> list[bytes]:
    """Return the analysis, which may be empty, and any other segments that the header lists."""
    fields = [old[j : j + 8].strip() for j in range(42, int(old[10:18]) - 7, 8)]
    numbers = [int(field) if field.isdigit() else 0 for field in fields]
    upper = {key.upper(): value.strip() for key, value in keywords.items()}
    if not numbers[0]:
        numbers[:2] = (int(upper.get(f"${end}ANALYSIS") or 0) for end in ("BEGIN", "END"))
    pairs = zip(numbers[::2], numbers[1::2], strict=False)
    analysis, *others = (old[a : b + 1] if 0 < a <= b else b"" for a, b in pairs)
    return [analysis, *filter(None, others)]


def _text(keywords: dict[str, str], mark: str, offsets: dict[str, int]) -> bytes:
    """Write the keywords in the bytes that they had. The standard allows no empty value."""
    pairs = (keywords | {key: f"{offset:0{_DIGITS}}" for key, offset in offsets.items()}).items()
    words = (word.replace(mark, 2 * mark) or " " for pair in pairs for word in pair)
    return (mark + mark.join(words) + mark).encode("latin-1")
