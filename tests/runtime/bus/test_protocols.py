"""From a database and a log to values, for J1939, NMEA 2000 and diagnostics."""

import json

import msgspec
import numpy as np
import pytest
from support import final_values
from support.messages import J1939, database, decode_all, frames_of, message, write_candump

import edgevs
from edgevs_runtime.bus.signals import Layout

NMEA = 'BA_ "ProtocolType" "NMEA2000";\n'
ENGINE, RUDDER, OBD = 0x98FEEE00, 0x89F10D0A, 0x98DAF110
SERVICE = "Service M : 8|8@1+ (1,0)"


def layout_of(tmp_path, text):
    return database(tmp_path, text).signals[-1].layout


@pytest.mark.parametrize(
    ("frame_id", "protocol", "field", "invalid"),
    [
        (ENGINE, J1939, "8@1+", [(0xFB, 0xFF)]),
        (ENGINE, J1939, "12@1+", [(0xFB0, 0xFFF)]),
        (ENGINE, J1939, "16@1+", [(0xFB00, 0xFFFF)]),
        (ENGINE, J1939, "32@1+", [(0xFB000000, 0xFFFFFFFF)]),
        (ENGINE, J1939, "2@1+", [(2, 3)]),
        (ENGINE, J1939, "1@1+", []),
        (ENGINE, J1939, "16@1-", []),
        (ENGINE, "", "16@1+", []),
        (OBD, J1939, "8@1+", []),
        (RUDDER, NMEA, "16@1-", [(0x7FFD, 0x7FFF)]),
        (RUDDER, J1939, "16@1+", [(0xFFFD, 0xFFFF)]),
        (RUDDER, NMEA, "64@1-", [(2**63 - 3, 2**63 - 1)]),
        (RUDDER, NMEA, "2@1+", [(3, 3)]),
    ],
)
def test_each_protocol_has_its_own_values_that_are_no_measurement(tmp_path, frame_id, protocol, field, invalid):
    layout = layout_of(tmp_path, message(frame_id, "M", 8, f"S : 0|{field} (1,0)") + protocol)
    assert layout.invalid_ranges == invalid
    for first, last in invalid:
        raws = [first - 1, first, last]
        samples, _ = decode_all([layout], frames_of(*[(frame_id, raw.to_bytes(8, "little")) for raw in raws]))
        assert [value for *_, value in samples] == [float(first - 1), None, None]


@pytest.mark.parametrize(
    ("field", "labels", "invalid"),
    [
        ("2@1+ (1,0)", '0 "Off" 1 "On" 2 "Error" 3 "Not available"', [(2, 3)]),
        ("2@1+ (1,0)", '0 "Off" 1 "On" 2 "Reserved" 3 "Don\'t care/take no action"', [(2, 3)]),
        ("2@1+ (1,0)", '0 "Park" 1 "Raise" 2 "Lower" 3 "Float"', []),
        ("2@1+ (1,0)", '0 "Error" 2 "No error"', [(3, 3)]),
        ("8@1+ (1,-125)", '252 "Park" 254 "Error_Indicator"', [(251, 251), (253, 255)]),
    ],
)
def test_a_j1939_value_that_is_named_as_an_ordinary_state_is_one(tmp_path, field, labels, invalid):
    text = message(ENGINE, "M", 8, f"S : 0|{field}") + J1939 + f"VAL_ {ENGINE} S {labels};\n"
    assert layout_of(tmp_path, text).invalid_ranges == invalid


@pytest.mark.parametrize(
    ("field", "labels", "invalid"),
    [
        ("8@1+ (0.5,0)", '0 "Init" 253 "Init" 254 "Fehler" 255 "UNAVAILABLE"', [(253, 255)]),
        ("8@1- (0.5,0)", '-128 "Signal_Not_Available" 127 "Full"', [(128, 128)]),
        ("1@1+ (1,0)", '1 "Error"', []),
    ],
)
def test_labels_that_mean_no_value_are_known_in_their_usual_spellings(tmp_path, field, labels, invalid):
    assert layout_of(tmp_path, message(1, "M", 8, f"S : 0|{field}") + f"VAL_ 1 S {labels};\n").invalid_ranges == invalid


def test_a_layout_of_release_1_0_no_longer_takes_an_error_for_8128_rpm():
    stored = {"frame_id": ENGINE, "bits": {"start": 0, "length": 16}, "scale": 0.125, "j1939": True}
    layout = msgspec.convert(stored | {"not_available": [0xFFFF]}, Layout)
    samples, _ = decode_all([layout], frames_of((ENGINE, b"\xff\xfa"), (ENGINE, b"\x00\xfe")))
    assert [value for *_, value in samples] == [8031.875, None]


@pytest.mark.parametrize(
    ("frame_id", "length", "signals", "more", "transport"),
    [
        (0x7E8, 8, [SERVICE, "S m65 : 24|8@1+ (1,0)"], "", "isotp"),
        (OBD, 8, [SERVICE, "S m65 : 24|8@1+ (1,0)"], J1939, "isotp"),
        (0x7EC, 20, ["S : 96|8@1+ (1,0)"], "", "isotp"),
        (0x58A, 20, [SERVICE, "S m98 : 96|8@1+ (1,0)"], "", "isotp"),
        (0x7BB, 54, ["S : 96|8@1+ (1,0)"], "", "isotp"),
        (0x100, 8, ["S : 24|8@1+ (1,0)"], 'BA_ "TransportProtocolType" BO_ 256 "ISOTP";', "isotp"),
        (0x7E8, 8, ["S : 0|8@1+ (1,0)"], "", "none"),
        (0x7BB, 8, ["Fragment M : 0|8@1+ (1,0)", "S m33 : 24|8@1+ (1,0)"], "", "none"),
        (0x100, 8, [SERVICE, "S m98 : 24|8@1+ (1,0)"], "", "none"),
        (0x700, 64, ["S : 96|8@1+ (1,0)"], "", "none"),
        (ENGINE, 20, ["S : 96|8@1+ (1,0)"], J1939, "j1939"),
        (ENGINE, 20, ["S : 96|8@1+ (1,0)"], "", "none"),
        (RUDDER, 26, ["S : 96|8@1+ (1,0)"], "", "fast-packet"),
        (RUDDER, 8, ["S : 0|8@1+ (1,0)"], NMEA, "none"),
    ],
)
def test_the_transport_follows_from_the_database(tmp_path, frame_id, length, signals, more, transport):
    assert layout_of(tmp_path, message(frame_id, "M", length, *signals) + more).transport == transport


def decoded(tmp_path, text, *pairs):
    """The last values of a log that repeats these frames."""
    frames = frames_of(*[(frame_id, bytes.fromhex(data)) for frame_id, data in pairs] * 30)
    return final_values(write_candump(tmp_path / "drive.log", frames), database(tmp_path, text).path)


def test_a_later_fragment_is_not_taken_for_an_obd_reply(tmp_path):
    text = message(0x7E8, "M", 8, "Reply M : 15|16@0+ (1,0)", "Speed m16653 : 24|8@1+ (1,0)")
    frames = [(0x7E8, data) for data in ("03410d32aaaaaaaa", "100a490201313233", "21410dff00aaaaaa")]
    samples, _ = decode_all([layout_of(tmp_path, text)], frames_of(*[(i, bytes.fromhex(d)) for i, d in frames]))
    assert samples == [(0, 0, 50)]


def test_a_database_may_describe_a_reply_without_its_length_byte(tmp_path):
    text = message(0x7EC, "M", 10, "Service M : 0|8@1+ (1,0)", "S m98 : 71|16@0+ (1,0)")
    assert decoded(tmp_path, text, (0x7EC, "100a620105000000"), (0x7EC, "2100000102aaaaaa"))["M.S"] == 0x0102


@pytest.mark.parametrize(("length", "protocol"), [(9, J1939), (8, J1939), (12, "")])
def test_a_message_is_found_by_its_announcement_and_only_for_the_node_that_announces_it(tmp_path, length, protocol):
    frames = [(0x9CECFF07, "20090002ffeefe00"), (0x9CEBFF07, "0100000000000000"), (0x9CEBFF07, "022affffffffffff")]
    frames.append((0x9CECFF09, "20090002ffcafe00"))
    assert decoded(tmp_path, message(0x98FEEEFE, "M", length, "S : 56|8@1+ (1,0)") + protocol, *frames) == {"M.S": 42}


@pytest.mark.parametrize(
    ("stated", "sent", "expected"),
    [
        ([0x0003], [0x0003, 0x0F03], {"M0": 0, "M0@to0F": 1}),
        ([0xFEFE], [0x0003, 0x0F03], {"M0@to00": 0, "M0@to0F": 1}),
        ([0xFEFE], [0x0F03], {"M0": 0}),
        ([0xFEFE], [0x0003, 0x0F03, 0x000B], {"M0@03to00": 0, "M0@03to0F": 1, "M0@0B": 2}),
        ([0x0003, 0x0F03], [0x0003, 0x0F03, 0x1003], {"M0": 0, "M1": 1}),
        ([0x0003, 0x0F03], [0x0F03], {"M1": 0}),
        ([0x0FFE, 0xFEFE], [0x0003, 0x0F03], {"M0": 1, "M1": 0}),
    ],
)
def test_destinations_are_kept_apart(tmp_path, stated, sent, expected):
    text = "".join(message(0x8C000000 | nodes, f"M{n}", 8, "S : 0|8@1+ (1,0)") for n, nodes in enumerate(stated))
    frames = [(0x98000000 | nodes, f"{number:02x}") for number, nodes in enumerate(sent)]
    assert decoded(tmp_path, text + J1939, *frames) == {f"{name}.S": value for name, value in expected.items()}


def test_a_signal_for_any_destination_is_still_decoded_beside_one_for_a_certain_one():
    bits = {"start": 0, "length": 8}
    stored = [{"frame_id": 0x8C000003, "bits": bits, "j1939": True, "by_destination": flag} for flag in (False, True)]
    samples, _ = decode_all(msgspec.convert(stored, list[Layout]), frames_of((0x8C000003, b"\1"), (0x8C000F03, b"\2")))
    assert samples == [(0, 0, 1), (0, 1, 1), (1, 0, 2)]


def test_the_field_cases_of_these_protocols_decode_to_their_values(shared):
    cases = [case for kind in ("j1939", "nmea", "uds") for case in (shared / "field-cases").glob(f"{kind}*")]
    assert len(cases) >= 8
    for case in cases:
        expected = json.loads((case / "expected.json").read_text())["values"]
        found = final_values(case / "drive.log", case / "bus.dbc")
        np.testing.assert_allclose([found[name] for name in expected], list(expected.values()), 1e-6, err_msg=case.name)


@pytest.mark.parametrize(
    ("folder", "name", "samples", "low", "high"),
    [
        ("uds_replies", "Battery.M_SID_0x220101_StateOfChargeBMS", 120, 50, 50),
        ("j1939_multi_packet", "EC1.EngineSpeedAtPoint5", 13, 1566.5, 1600),
        ("nmea2000_fast_packet", "gnssPositionData.latitude", 60, 42.6609983, 42.6610216),
    ],
)
def test_real_multi_frame_logs_give_what_other_decoders_gave(shared, folder, name, samples, low, high):
    files = shared / "field-files" / folder
    (found,) = edgevs.inspect(list(files.glob("*.MF4")), list(files.glob("*.dbc")), filter=[name]).signals
    assert (found.samples, found.min, found.max) == pytest.approx((samples, low, high), rel=1e-9)
