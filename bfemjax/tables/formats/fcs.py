"""Flow and mass cytometry files."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from bfemjax.basics.blocks import Floats
from bfemjax.basics.messages import listing
from bfemjax.tables.flags import ReadOptions
from bfemjax.tables.formats import fcs_segments
from bfemjax.tables.making.columns import CLOCK
from bfemjax.tables.sheets import Sheet, pick, unique_names
from bfemjax.tables.sources import Source, reading

# What version 3.2 calls the channels that are not measurements.
_UNMEASURED = ("time", "index", "classification")
# A measured channel falls somewhere among this many events.
_LEAST_EVENTS = 20


def read_fcs(source: Source, options: ReadOptions) -> Sheet:
    """Read the events on a linear scale, compensated, with each column under its marker's name."""
    notes = list[str]()
    with _reading(source):
        sets = fcs_segments.data_sets(source.read())
        shapes = {str(j + 1): fcs_segments.shape(*each) for j, each in enumerate(sets)}
    chosen = pick(shapes, options.sheet, str(source), notes if len(sets) > 1 else [])
    text, data = sets[int(chosen) - 1]
    with _reading(source), np.errstate(all="ignore"):
        events, keys = (
            fcs_segments.events(text, data),
            [f"p{j + 1}" for j in range(int(text["par"]))],
        )
        channels, markers = (
            [text[f"{key}n"] for key in keys],
            [text.get(f"{key}s", "") for key in keys],
        )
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
        if not isinstance(error.__cause__, fcs_segments.UnreadError):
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
