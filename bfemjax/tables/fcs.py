"""Flow and mass cytometry files."""

import re
from typing import Any

import numpy as np

from bfemjax.basics.blocks import Floats
from bfemjax.basics.messages import listing
from bfemjax.tables.flags import ReadOptions
from bfemjax.tables.sheets import Sheet, library, pick, unique_names
from bfemjax.tables.sources import Source, reading

_COUNTER = re.compile(
    r"(hdr-t|time)\b.*|(event|cell)[ _]?(#|count(er)?|n(o|r|umber)\.?|id|index)?", re.I
)


def read_fcs(source: Source, options: ReadOptions) -> Sheet:
    """Read the events on a linear scale, compensated, with each column under its marker's name."""
    flowio, notes = library("flowio", "FCS files"), list[str]()
    with reading(source, "an FCS file"):
        sets, offset = list[Any](), 0
        while not sets or (step := int(sets[-1].text.get("nextdata", 0))) > 0:
            offset += step if sets else 0
            with source.open() as file:
                # Several instruments write the data's end one byte too far.
                sets.append(flowio.FlowData(file, ignore_offset_error=True, nextdata_offset=offset))
    shapes = {str(j + 1): (each.event_count, each.channel_count) for j, each in enumerate(sets)}
    data = sets[int(pick(shapes, options.sheet, str(source), notes if len(sets) > 1 else [])) - 1]
    with reading(source, "an FCS file"):
        events = data.as_array()
        if len(events) != data.event_count:
            raise ValueError(f"it holds {len(events):,} of its {data.event_count:,} events")
    channels = [name.strip() for name in data.pnn_labels]
    markers = [marker.strip() for marker in data.pns_labels]
    # FSC-A and FSC-H, or two detectors of one dye, can share a marker.
    names = unique_names(
        [
            f"{marker} ({channel})" if marker and markers.count(marker) > 1 else marker or channel
            for marker, channel in zip(markers, channels, strict=True)
        ]
    )
    notes.append(_compensate(events, data.text, channels, names, source))
    aside = {
        name: "time, or an event counter; --use keeps it"
        for name, channel in zip(names, channels, strict=True)
        if _COUNTER.fullmatch(channel)
    }
    return Sheet(dict(zip(names, events.T, strict=True)), True, aside=aside, notes=notes)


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
        own = [channels.index(c) if c in channels else int(c) - 1 for c in cells[:count]]
        spill = np.array(cells[count:], float).reshape(count, count)
        events[:, own] = np.linalg.solve(spill.T, events[:, own].T).T
    except (ValueError, IndexError) as error:
        raise ValueError(
            f"The compensation matrix of {source} is singular, or does not match its channels."
        ) from error
    if np.array_equal(spill, np.eye(count)):
        return "The file's compensation matrix is the identity, so it changes nothing."
    listed = listing([names[j] for j in own], 30)
    return f"Applied the file's compensation matrix to {count} channels: {listed}."
