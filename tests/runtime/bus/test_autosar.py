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
    kinds = {"A": "I-SIGNAL-I-PDU", "B": "I-SIGNAL-I-PDU", "Box": "CONTAINER-I-PDU"}
    pdus = [element("PDU-TRIGGERING", name, I_PDU_REF=(kind, f"/P/{name}")) for name, kind in kinds.items()]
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


def secured(**fields):
    return element("SECURED-I-PDU", "Safe", PAYLOAD_REF=("PDU-TRIGGERING", "/P/Bus/Ch/A"), LENGTH=16, **fields)


@pytest.mark.parametrize("size", [0, 1, 2, 4])
def test_a_secured_pdus_payload_follows_its_header(tmp_path, size):
    header = f"SECURED-PDU-HEADER-{8 * size:02}-BIT" if size else "NO-HEADER"
    signals = loaded(tmp_path, [("SECURED-I-PDU", "Safe", 0)], pdu("A"), secured(USE_SECURED_PDU_HEADER=header))
    assert decoded(signals, b"\3" * size + b"\0\5\0\xaa") == [(0, "Frame.AValue", 5)]


def test_an_authenticator_that_is_sent_apart_is_not_taken_for_the_payload(tmp_path):
    assert not loaded(tmp_path, [("SECURED-I-PDU", "Safe", 0)], pdu("A"), secured(USE_AS_CRYPTOGRAPHIC_I_PDU="true"))


def formula(numerator, denominator=(1,), lower=0, upper=60_000):
    parts = {"COMPU-NUMERATOR": numerator, "COMPU-DENOMINATOR": denominator}
    numbers = [nested(tag, *(f"<V>{value}</V>" for value in values)) for tag, values in parts.items()]
    return element("COMPU-SCALE", "", nested("COMPU-RATIONAL-COEFFS", *numbers), LOWER_LIMIT=lower, UPPER_LIMIT=upper)


def label(text, lower, upper):
    return element("COMPU-SCALE", "", element("COMPU-CONST", VT=text), LOWER_LIMIT=lower, UPPER_LIMIT=upper)


def properties(tag, *children, **fields):
    return nested(
        f"{tag} SW-DATA-DEF-PROPS-VARIANTS", element("SW-DATA-DEF-PROPS-CONDITIONAL", "", *children, **fields)
    )


METHOD = {"COMPU_METHOD_REF": ("COMPU-METHOD", "/P/Method")}
PHYSICAL = properties("PHYSICAL-PROPS", **METHOD)
HALVES = formula([-80, 1], [2])


def converted(folder, raws, *others, category="LINEAR", scales=(HALVES,), on_the_bus="", of_the_system=PHYSICAL):
    """The values of a signal of 16 bits."""
    signal = element("I-SIGNAL", "AValue", on_the_bus, LENGTH=16, SYSTEM_SIGNAL_REF=("SYSTEM-SIGNAL", "/P/Whole"))
    conversion = nested("COMPU-INTERNAL-TO-PHYS COMPU-SCALES", *scales)
    signals = loaded(
        folder,
        [("I-SIGNAL-I-PDU", "A", 0)],
        pdu("A").replace(element("I-SIGNAL", "AValue", LENGTH=16), signal),
        element("SYSTEM-SIGNAL", "Whole", of_the_system),
        element("COMPU-METHOD", "Method", conversion, **({"CATEGORY": category} if category else {})),
        *others,
    )
    found = decoded(signals, *(b"\0" + raw.to_bytes(2, "little") for raw in raws)) if signals else []
    return [value for *_, value in found if value is not None]


@pytest.mark.parametrize("category", ["LINEAR", "SCALE_LINEAR", "RAT_FUNC", "SCALE_RATIONAL_AND_TEXTTABLE", ""])
def test_a_linear_conversion_counts_whatever_its_category(tmp_path, category):
    assert converted(tmp_path, [100], category=category) == [10]


def test_a_conversion_may_be_that_of_the_signal_on_the_bus(tmp_path):
    own = properties("NETWORK-REPRESENTATION-PROPS", **METHOD)
    assert converted(tmp_path, [100], on_the_bus=own, of_the_system="") == [10]


@pytest.mark.parametrize(
    ("category", "scales"),
    [
        ("SCALE_LINEAR_AND_TEXTTABLE", [formula([0, 1], upper=99), formula([-900, 10], lower=100)]),
        ("RAT_FUNC", [formula([0, 1, 2])]),
        ("RAT_FUNC", [formula([1000], [0, 1])]),
        ("TAB-NOINTP", [element("COMPU-SCALE", "", element("COMPU-CONST", V=2.5), LOWER_LIMIT=1, UPPER_LIMIT=1)]),
    ],
)
def test_any_other_conversion_is_left_out_aloud(tmp_path, caplog, category, scales):
    assert converted(tmp_path, [1], category=category, scales=scales) == []
    assert "Frame.AValue, whose conversion is not one scale and offset" in caplog.text


def test_the_invalid_value_and_a_range_of_errors_are_no_measurements(tmp_path):
    invalid = nested("INVALID-VALUE", element("NUMERICAL-VALUE-SPECIFICATION", VALUE=65_535))
    own, scales = properties("NETWORK-REPRESENTATION-PROPS", invalid), [HALVES, label("Error", 65_530, 65_534)]
    found = converted(
        tmp_path, [65_535, 65_532, 100], category="SCALE_LINEAR_AND_TEXTTABLE", scales=scales, on_the_bus=own
    )
    assert found == [10]


@pytest.mark.parametrize(("encoding", "values"), [("2C", [-41]), ("SM", []), ("BCD-P", [])])
def test_an_encoding_that_is_not_read_is_left_out_aloud(tmp_path, caplog, encoding, values):
    own = properties("NETWORK-REPRESENTATION-PROPS", BASE_TYPE_REF=("SW-BASE-TYPE", "/P/Base"))
    base = element("SW-BASE-TYPE", "Base", BASE_TYPE_ENCODING=encoding)
    assert converted(tmp_path, [0xFFFE], base, on_the_bus=own) == values
    assert ("is not read" in caplog.text) == (not values)


def test_a_type_of_autosar_3_with_a_negative_limit_is_signed(tmp_path):
    reference = '<DATA-TYPE-REF DEST="INTEGER-TYPE">/P/Int</DATA-TYPE-REF>'
    kind = element("INTEGER-TYPE", "Int", element("SW-DATA-DEF-PROPS", **METHOD), LOWER_LIMIT=-32_768)
    assert converted(tmp_path, [0xFFFE], kind, of_the_system=reference) == [-41]
