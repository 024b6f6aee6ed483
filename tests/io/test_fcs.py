"""FCS files, against the format's own rules."""

import flowio
import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests.support import shared

EVENTS = np.array([[100, 50, 7], [20, 60, 3], [512, 1, 9], [3, 900, 4], [40, 8, 1]])
SPILL = "2,A,B,1,0.5,0.1,1"


def fcs(data=None, more="", **keywords):
    """Return a file of three channels. `more` is its supplemental text."""
    text = {"BYTEORD": "1,2,3,4", "DATATYPE": "F", "PAR": 3, "TOT": 5}
    for j, name in enumerate("ABC", 1):
        text |= {f"P{j}N": name, f"P{j}B": 32, f"P{j}E": "0,0", f"P{j}R": 1024}
    text |= keywords | ({"BEGINSTEXT": 600, "ENDSTEXT": 599 + len(more)} if more else {})
    text = "/" + "".join(f"${key}/{value}/" for key, value in text.items() if value is not None)
    data = EVENTS.astype("<f4").tobytes() if data is None else data
    header = f"FCS3.1    {58:8}{57 + len(text):8}{800:8}{799 + len(data):8}{0:8}{0:8}"
    return ((header + text).ljust(600) + more).ljust(800).encode() + data


def bits(count):
    return {"DATATYPE": "I"} | {f"P{j}B": count for j in (1, 2, 3)}


THREE_BYTES = b"".join(int(x).to_bytes(3, "little") for x in EVENTS.ravel())
MIXED = np.rec.fromarrays(EVENTS.T, formats="<f4,<f4,<u4").tobytes()
PLAIN = {
    "24 bits": fcs(THREE_BYTES, **bits(24)),
    "flags above the range": fcs((EVENTS + 2**14).astype("<u2").tobytes(), **bits(16)),
    "mixed types": fcs(MIXED, P3DATATYPE="I"),
    "padded byte order": fcs(EVENTS.astype(">f4").tobytes(), BYTEORD="4,3,2,1 "),
    "doubles": fcs(EVENTS.astype("<f8").tobytes(), **bits(64) | {"DATATYPE": "D"}),
    "no count": fcs(TOT=None),
    "logarithmic floats": fcs(P1E="4,1", P1G=3),
    "already scaled": fcs(P1G=3, transformation="applied"),
    "no matrix": fcs(SPILLOVER="2,A,B"),
    "already compensated": fcs(P1N="FJComp-A", P2N="FJComp-B", SPILL=SPILL),
}


@pytest.mark.parametrize("case", PLAIN)
def test_the_events_are_read_as_they_were_written(read, case):
    assert_allclose(read(PLAIN[case], name="a.fcs").values, EVENTS)


def test_only_integers_are_raised_to_a_power_and_only_linear_channels_have_a_gain(read):
    content = fcs(EVENTS.astype("<u2").tobytes(), **bits(16), P1E="4,0", P1G=2, P3G=2)
    assert_allclose(read(content, name="a.fcs").values[2], [100, 1, 4.5])


@pytest.mark.parametrize(
    "content",
    [fcs(P3S="", SPILLOVER=SPILL), fcs(more=f"/$SPILLOVER/{SPILL}/")],
    ids=["after an empty value", "in supplemental text"],
)
def test_the_spillover_is_found_unless_it_is_not_wanted(read, content):
    assert_allclose(read(content, name="a.fcs").values[0], [100, 0, 7], atol=1e-9)
    assert_allclose(read(content, "--no-compensate", name="a.fcs").values, EVENTS)


def test_a_marker_may_be_empty_or_hold_the_delimiter(read):
    assert read(fcs(P1S="", P2S="CD4//CD8"), name="a.fcs").names == ["A", "CD4/CD8", "C"]


@pytest.mark.parametrize(
    "clock", [{"P3N": "TIME_LSW"}, {"P3N": "HDR-CE"}, {"P3S": "Time"}, {"P3TYPE": "Index"}], ids=str
)
def test_a_clock_is_carried(read, clock):
    assert read(fcs(**clock), name="a.fcs").names == ["A", "B"]


def test_so_is_any_channel_that_only_rises(read):
    events = np.c_[np.tile(EVENTS[:, :2], (6, 1)), np.arange(30) ** 1.5].astype("<f4")
    assert read(fcs(events.tobytes(), TOT=30), name="a.fcs").names == ["A", "B"]


@pytest.mark.parametrize(
    "keyword", [{"MODE": "U"}, {"DATATYPE": "A"}, {"P2B": 10}, {"BYTEORD": "3,4,1,2"}], ids=str
)
def test_what_is_not_supported_is_refused_by_name(read, keyword):
    with pytest.raises(ValueError, match=rf"cannot be read: \${next(iter(keyword))} is"):
        read(fcs(**keyword), name="a.fcs")


def test_an_instruments_file_has_the_events_that_flowio_reads(read):
    path = shared("formats/events.fcs")
    theirs, ours = flowio.FlowData(path), read(None, "--no-compensate", name=path)
    assert_allclose(ours.values, np.delete(theirs.as_array(), theirs.time_index, 1))


@pytest.mark.parametrize("name", ["stext", "empty_pns"])
def test_the_shared_files_are_compensated(read, name):
    dataset = read(None, name=shared(f"inputs/instruments/{name}.fcs"))
    assert_allclose(dataset.values[0], [100, 0, 7], atol=1e-9)
