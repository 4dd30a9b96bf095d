"""Cases after public bug reports, and real loggers' files, where they are present."""

import json

import cantools
import heatshrink2
import pandas as pd
import pytest
from asammdf import MDF
from support import SHARED, read_log
from support.mdf import frames_by_asammdf

import edgevs
from edgevs_runtime.bus.frames import ID_BITS

EXPECTED = [*SHARED.glob("field-cases/*/expected.json"), *SHARED.glob("more-cases/*/expected.json")]
CASES = sorted(str(path.parent.relative_to(SHARED)) for path in EXPECTED) or ["absent"]


@pytest.mark.parametrize("name", CASES)
def test_a_field_case_decodes_as_expected(shared, tmp_path, name):
    case = shared / name
    expected = json.loads((case / "expected.json").read_text())
    drive, dbc = next(case.glob("drive.*")), list(case.glob("bus.*"))
    edgevs.decode(drive, dbc, out=tmp_path / "out.csv")
    table = pd.read_csv(tmp_path / "out.csv")
    last = table.ffill().iloc[-1]
    assert {name: last.get(name) for name in expected["values"]} == pytest.approx(expected["values"], rel=1e-6)
    assert not set(expected.get("absent", ())) & set(table.columns[1:])
    if "seconds" in expected:
        assert table.time.iloc[-1] - table.time.iloc[0] == pytest.approx(expected["seconds"], abs=0.2)
    if "rows" in expected:
        assert len(table) in (expected["rows"], expected["rows"] - 1)
    if "buses" in expected:
        assert len(edgevs.inspect(drive, dbc).buses) == expected["buses"]


def logged_frames(path):
    return [(frame.id & ID_BITS, frame.data) for frame in frames_by_asammdf(path)]


def joined(pieces, is_first, size):
    """Messages of `size` bytes, from the pieces of a flawless stream. Each piece begins with a number."""
    messages = []
    for piece in pieces:
        if is_first(piece):
            messages.append(b"")
        if messages:
            messages[-1] += piece[1:]
    return [message for message in messages if len(message) >= size]


def assert_same_samples(log, dbc, theirs):
    """`theirs` has every value of each signal."""
    ours = {signal.name.rpartition(".")[2]: signal for signal in edgevs.inspect(log, dbc).signals}
    assert theirs
    for name, values in theirs.items():
        found = ours[name]
        assert (found.samples, found.min, found.max) == pytest.approx((len(values), min(values), max(values))), name


def by_cantools(dbc, message, payloads, names):
    described = cantools.database.load_file(dbc, strict=False).get_message_by_name(message)
    decoded = [
        described.decode(payload[: described.length], decode_choices=False, allow_truncated=True)
        for payload in payloads
    ]
    return {name: [values[name] for values in decoded] for name in names}


def test_a_current_canedge_file_gives_the_signals_that_asammdf_extracts(shared, tmp_path):
    folder = shared / "field-files/canedge_gnss"
    log, dbc = next(folder.glob("*.MF4")), folder / "gnss.dbc"
    with MDF(log) as mdf, mdf.extract_bus_logging({"CAN": [(dbc, 0)]}) as extracted:
        extracted.save(tmp_path / "decoded.mf4")
        names = [signal.name for signal in extracted.iter_channels()]
        theirs = {signal.name: signal.samples for signal in extracted.select(names, ignore_value2text_conversions=True)}
    assert len(theirs) == 39 and {len(values) for values in theirs.values()} == {168, 1669}
    assert_same_samples(log, dbc, theirs)
    assert_same_samples(tmp_path / "decoded.mf4", [], theirs)


def test_a_compressed_canedge_file_gives_the_frames_that_asammdf_finds_in_its_unpacked_bytes(shared, tmp_path):
    (log,) = shared.glob("field-files/canedge_gnss/*.MFC")
    (tmp_path / "a.mf4").write_bytes(heatshrink2.decompress(log.read_bytes()[28:], window_sz2=10, lookahead_sz2=4))
    frames, damage = read_log(log)
    assert sorted(frames) == sorted(frames_by_asammdf(tmp_path / "a.mf4"))
    assert len(frames) > 100_000 and not damage.count


def test_a_trucks_broadcast_messages_are_joined(shared):
    folder = shared / "field-files/j1939_multi_packet"
    log, dbc, payloads, is_wanted = next(folder.glob("*.MF4")), folder / "tp_j1939.dbc", [], False
    for frame_id, data in logged_frames(log):
        if frame_id == 0x1CECFF00 and (is_wanted := data[5:7] == b"\xe3\xfe"):
            payloads.append(b"")
        elif frame_id == 0x1CEBFF00 and is_wanted:
            payloads[-1] += data[1:]
    whole = [payload for payload in payloads if len(payload) == 28]  # an older, shorter form than the DBC's
    assert_same_samples(log, dbc, by_cantools(dbc, "EC1", whole, ["EngineSpeedAtPoint5"]))


def test_a_boats_fast_packets_are_joined(shared):
    folder = shared / "field-files/nmea2000_fast_packet"
    log, dbc = next(folder.glob("*.MF4")), folder / "tp_nmea.dbc"
    pieces = [data for frame_id, data in logged_frames(log) if frame_id >> 8 & 0x1FFFF == 129_029]
    payloads = [message[1:].ljust(51, b"\xff") for message in joined(pieces, lambda piece: not piece[0] & 31, 44)]
    names = ["time", "latitude", "longitude", "altitude", "numberOfSvs"]
    assert_same_samples(log, dbc, by_cantools(dbc, "gnssPositionData", payloads, names))


def test_a_cars_diagnostic_replies_are_joined(shared):
    folder = shared / "field-files/uds_replies"
    log, dbc = next(folder.glob("*.MF4")), folder / "tp_uds.dbc"
    pieces = [data for frame_id, data in logged_frames(log) if frame_id == 0x7EC]
    payloads = joined(pieces, lambda piece: piece[0] >> 4 == 1, 62)
    assert_same_samples(log, dbc, by_cantools(dbc, "Battery", payloads, ["M_SID_0x220101_StateOfChargeBMS"]))
