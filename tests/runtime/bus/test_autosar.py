"""Containers, frames of several PDUs, and databases for several buses."""

import pytest
from support.messages import database, decode_all, frames_of, message

from edgevs_runtime.base.errors import EdgevsError
from edgevs_runtime.bus.databases import load_database
from edgevs_runtime.recordings.buses import bind_databases


def element(tag, name="", *children, **fields):
    """A field whose name ends in REF is a pair: the kind of its target, and its path."""
    texts = [f"<SHORT-NAME>{name}</SHORT-NAME>"] if name else []
    for key, value in fields.items():
        own = key.replace("_", "-")
        texts.append(
            f'<{own} DEST="{value[0]}">{value[1]}</{own}>' if key.endswith("REF") else f"<{own}>{value}</{own}>"
        )
    return f"<{tag}>{''.join([*texts, *children])}</{tag}>"


def nested(tags, *children):
    outer, _, inner = tags.partition(" ")
    return element(outer, "", *([nested(inner, *children)] if inner else children))


def pdu(name, start=8, order="LAST", **placing):
    """Of three bytes, with one signal of 16 bits."""
    signal = ("I-SIGNAL", f"/P/{name}Value")
    mapping = element(
        "I-SIGNAL-TO-I-PDU-MAPPING",
        "m",
        I_SIGNAL_REF=signal,
        PACKING_BYTE_ORDER=f"MOST-SIGNIFICANT-BYTE-{order}",
        START_POSITION=start,
    )
    parts = element("CONTAINED-I-PDU-PROPS", **placing), nested("I-SIGNAL-TO-PDU-MAPPINGS", mapping)
    return element("I-SIGNAL-I-PDU", name, *parts, LENGTH=3) + element("I-SIGNAL", f"{name}Value", LENGTH=16)


def container(header):
    references = [
        element("X", CONTAINED_PDU_TRIGGERING_REF=("PDU-TRIGGERING", f"/P/Bus/Ch/{name}"))[3:-4] for name in "AB"
    ]
    contents = nested("CONTAINED-PDU-TRIGGERING-REFS", *references)
    return element("CONTAINER-I-PDU", "Box", contents, LENGTH=32, HEADER_TYPE=header)


def loaded(folder, mapped, *elements):
    """One frame with the id 1. `mapped` has the kind, name and first bit of each of its PDUs."""
    mappings = [
        element("PDU-TO-FRAME-MAPPING", n, PDU_REF=(kind, f"/P/{n}"), START_POSITION=s) for kind, n, s in mapped
    ]
    frame = element("CAN-FRAME", "Frame", nested("PDU-TO-FRAME-MAPPINGS", *mappings), FRAME_LENGTH=32)
    triggering = element("CAN-FRAME-TRIGGERING", "t", FRAME_REF=("CAN-FRAME", "/P/Frame"), IDENTIFIER=1)
    pdus = [element("PDU-TRIGGERING", name, I_PDU_REF=("I-PDU", f"/P/{name}")) for name in ("A", "B", "Box")]
    channel = element(
        "CAN-PHYSICAL-CHANNEL", "Ch", nested("FRAME-TRIGGERINGS", triggering), nested("PDU-TRIGGERINGS", *pdus)
    )
    cluster = element(
        "CAN-CLUSTER", "Bus", nested("CAN-CLUSTER-VARIANTS CAN-CLUSTER-CONDITIONAL PHYSICAL-CHANNELS", channel)
    )
    packages = nested("AR-PACKAGES", element("AR-PACKAGE", "P", nested("ELEMENTS", cluster, frame, *elements)))
    (folder / "bus.arxml").write_text(f'<AUTOSAR xmlns="http://autosar.org/schema/r4.0">{packages}</AUTOSAR>')
    return load_database(folder / "bus.arxml").signals


def decoded(signals, *payloads):
    samples, _ = decode_all([signal.layout for signal in signals], frames_of(*[(1, data) for data in payloads]))
    return [(row, signals[signal].name, value) for row, signal, value in samples]


@pytest.mark.parametrize("is_secured", [False, True])
@pytest.mark.parametrize("order", ["big", "little"])
@pytest.mark.parametrize(("header", "id_bytes", "length_bytes"), [("SHORT", 3, 1), ("LONG", 4, 4)])
def test_every_pdu_of_a_container_is_decoded(tmp_path, header, id_bytes, length_bytes, order, is_secured):
    def contained(pdu_id, data):
        return pdu_id.to_bytes(id_bytes, order) + len(data).to_bytes(length_bytes, order) + data

    system = element(
        "SYSTEM",
        "S",
        CONTAINER_I_PDU_HEADER_BYTE_ORDER=f"MOST-SIGNIFICANT-BYTE-{'FIRST' if order == 'big' else 'LAST'}",
    )
    secured = element("SECURED-I-PDU", "Safe", PAYLOAD_REF=("PDU-TRIGGERING", "/P/Bus/Ch/Box"), LENGTH=32)
    key = f"HEADER_ID_{header}_HEADER"
    pdus = pdu("A", **{key: 0x101}), pdu("B", 15, "FIRST", **{key: "0x20002"})
    mapped = ("SECURED-I-PDU", "Safe", 0) if is_secured else ("CONTAINER-I-PDU", "Box", 0)
    signals = loaded(tmp_path, [mapped], container(f"{header}-HEADER"), *pdus, secured, system)
    a, b = contained(0x101, b"\0\1\2"), contained(0x20002, b"\0\1\2")
    unknown, short, padding = contained(7, a), contained(0x101, b"\0\1"), contained(0, b"")
    found = decoded(signals, a + b, unknown + b + short + a[:-1], b + padding + a, a + a[:-1] + b"\0" + b"\xcc" * 9)
    assert found == [
        (0, "A.AValue", 0x201),
        (0, "B.BValue", 0x102),
        (1, "B.BValue", 0x102),
        (2, "B.BValue", 0x102),
        (3, "A.AValue", 0x201),
        (3, "A.AValue", 1),
    ]


def test_a_container_without_headers_has_fixed_places_and_bits_that_say_what_is_new(tmp_path):
    pdus = pdu("A", OFFSET=1, UPDATE_INDICATION_BIT_POSITION=1), pdu("B", OFFSET=4)
    signals = loaded(tmp_path, [("CONTAINER-I-PDU", "Box", 0)], container("NO-HEADER"), *pdus)
    found = decoded(signals, b"\2\0\5\0\0\6\0", b"\0\0\7\0\0\x08\0")
    assert found == [(0, "A.AValue", 5), (0, "B.BValue", 6), (1, "B.BValue", 8)]


def test_a_contained_pdu_without_an_id_is_left_out_aloud(tmp_path, caplog):
    pdus = pdu("A", HEADER_ID_SHORT_HEADER=1), pdu("B")
    assert len(loaded(tmp_path, [("CONTAINER-I-PDU", "Box", 0)], container("SHORT-HEADER"), *pdus)) == 1
    assert "/B, whose place in its container is not given" in caplog.text


@pytest.mark.parametrize("places", [{"A": 0, "B": 24}, {"B": 31}])
def test_pdus_lie_where_their_frame_says(tmp_path, places):
    signals = loaded(tmp_path, [("I-SIGNAL-I-PDU", *place) for place in places.items()], pdu("A"), pdu("B"))
    expected = [(0, "Frame.AValue", 5), (0, "Frame.BValue", 6)]
    assert decoded(signals, b"\0\5\0\0\6\0") == expected[-len(places) :]


@pytest.mark.parametrize(("switch", "is_container"), [("Header_ID", True), ("Page", False)])
def test_a_dbc_that_is_multiplexed_by_a_header_is_a_container(tmp_path, switch, is_container):
    lines = [f"{switch} M : 7|24@0+ (1,0)", "A m1 : 32|8@1+ (1,0)", "B m2 : 32|8@1+ (1,0)"]
    signals = database(tmp_path, message(1, "Box", 16, *lines)).signals[1:]
    assert decoded(signals, b"\0\0\1\1\5\0\0\2\1\6") == [(0, "Box.A", 5), (0, "Box.B", 6)][: 1 + is_container]


@pytest.fixture
def kcd(tmp_path):
    buses = {"Drive": {1: "Motor", 2: "Gear", 9: "Clock"}, "Body": {1: "Door", 3: "Lamp", 9: "Clock"}}
    text = "".join(
        f'<Bus name="{bus}">'
        + "".join(
            f'<Message id="{i:#x}" name="{name}" length="1"><Signal name="X" offset="0" length="8"/></Message>'
            for i, name in messages.items()
        )
        + "</Bus>"
        for bus, messages in buses.items()
    )
    path = tmp_path / "car.kcd"
    path.write_text(f'<NetworkDefinition xmlns="http://kayak.2codeornot2code.org/1.0">{text}</NetworkDefinition>')
    return path


def bound(*arguments, **ids):
    tally = {bus: dict.fromkeys(own, 1) for bus, own in ids.items()}
    signals = bind_databases(list(map(load_database, arguments)), {"log": tally})["log"]
    return {signal.message: signal.layout.bus for signal in signals}


def test_each_bus_gets_the_part_of_a_database_that_its_ids_fit(kcd):
    assert bound(kcd, a=[1, 3], b=[1, 2]) == {"Motor": "b", "Gear": "b", "Door": "a", "Lamp": "a"}
    assert bound(kcd, a=[1, 3]) == bound(f"a={kcd}", a=[1, 3], b=[1, 2]) == {"Door": "a", "Lamp": "a"}
    assert bound(kcd, a=[1], b=[1, 2]) == {"Motor": "b", "Gear": "b", "Door": "a"}
    assert bound(kcd, a=[3, 9], b=[2, 9]) == {"Gear": "b", "Drive:Clock": "b", "Lamp": "a", "Body:Clock": "a"}
    assert bound(kcd, a=[9]) == {"Clock": "a"}


def test_where_the_ids_cannot_tell_the_advice_decodes_the_bus_that_it_names(kcd):
    with pytest.raises(EdgevsError, match="fit Drive and Body") as refusal:
        bound(kcd, a=[1, 9])
    choices = [choice.removesuffix(" or ") for choice in str(refusal.value).split("--dbc ")[1:]]
    assert [bound(choice, a=[1]) for choice in choices] == [{"Motor": "a"}, {"Door": "a"}]
    with pytest.raises(EdgevsError, match=r"no bus 'Chassis'. It has Drive, Body"):
        bound(f"{kcd}:Chassis", a=[1])
