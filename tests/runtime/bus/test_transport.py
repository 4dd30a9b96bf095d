import random
import tracemalloc
from dataclasses import replace

import pytest
from support.messages import decode_all, frames_of

from edgevs_runtime.bus.decoding import Decoder
from edgevs_runtime.bus.frames import EXTENDED, Frame, Frames
from edgevs_runtime.bus.signals import Bits, Layout

REPLY, ENGINE, PROPRIETARY, POSITION = 0x7E8, 0x18FEE300 | EXTENDED, 0x18EF2100 | EXTENDED, 0x0DF80523 | EXTENDED


def pieces(payload, size=7):
    return [payload[start : start + size].ljust(size, b"\xff") for start in range(0, len(payload), size)]


def isotp(payload, _count):
    rest = [bytes([0x20 | number % 16]) + piece for number, piece in enumerate(pieces(payload[6:]), 1)]
    return [(REPLY, data) for data in [(0x1000 | len(payload)).to_bytes(2, "big") + payload[:6], *rest]]


def j1939(payload, control, pgn, nodes):
    header = bytes(
        [control, *len(payload).to_bytes(2, "little"), len(pieces(payload)), 0xFF, *pgn.to_bytes(3, "little")]
    )
    packets = [(0x9CEB0000 | nodes, bytes([number]) + piece) for number, piece in enumerate(pieces(payload), 1)]
    return [(0x9CEC0000 | nodes, header), *packets]


def broadcast(payload, _count, sender=0):
    return j1939(payload, 0x20, 0xFEE3, 0xFF00 | sender)


def connection(payload, _count, destination=0x21):
    return j1939(payload, 0x10, 0xEF00, destination << 8)


def fast_packet(payload, count):
    parts = pieces(bytes([len(payload)]) + payload)
    return [(POSITION, bytes([count % 8 << 5 | number]) + piece) for number, piece in enumerate(parts)]


# How each protocol splits a payload, and the layout of its first byte.
PROTOCOLS = {
    isotp: Layout(REPLY, Bits(8, 8), transport="isotp"),
    broadcast: Layout(ENGINE, Bits(0, 8), j1939=True, transport="j1939"),
    connection: Layout(PROPRIETARY, Bits(0, 8), j1939=True, by_destination=True, transport="j1939"),
    fast_packet: Layout(POSITION, Bits(0, 8), j1939=True, transport="fast-packet"),
}
each_protocol = pytest.mark.parametrize("split", PROTOCOLS)


def byte_layouts(split, *places):
    first = PROTOCOLS[split]
    return [replace(first, bits=Bits(first.bits.start + 8 * place, 8)) for place in places]


def values(layouts, pairs, batch=1000, step=10_000):
    samples, rejected = decode_all(layouts, frames_of(*pairs, step=step), batch)
    return [value for *_, value in samples], rejected.get("fragments", 0)


@each_protocol
@pytest.mark.parametrize("batch", [1, 5, 1000])
def test_a_message_is_decoded_at_its_last_fragment_and_padding_is_no_value(split, batch):
    payload = random.Random(0).randbytes(200)
    frames = frames_of(*split(payload, 0))
    samples, rejected = decode_all(byte_layouts(split, 0, 70, 199, 200), frames, batch)
    assert samples == [(len(frames) - 1, signal, payload[place]) for signal, place in enumerate((0, 70, 199))]
    assert not rejected


@each_protocol
@pytest.mark.parametrize("lost", range(4))
def test_a_lost_fragment_drops_only_its_message_and_is_counted_once(split, lost):
    first, second, third = (split(bytes([number]) * 21, number) for number in range(3))
    del second[lost]
    assert values(byte_layouts(split, 0, 20), first + second + third) == ([0, 0, 2, 2], 1)


@each_protocol
@pytest.mark.parametrize("fault", ["repeated", "swapped", "cut", "late"])
def test_fragments_out_of_turn_drop_their_message(split, fault):
    first, second, third = (split(bytes([number]) * 30, number) for number in range(3))
    if fault == "repeated":
        second.insert(2, second[2])
    elif fault == "swapped":
        second[2], second[3] = second[3], second[2]
    elif fault == "cut":
        second[2] = second[2][0], second[2][1][:5]
    else:
        second[2:2] = [(0x123, b"")] * 130
    found, lost = values(byte_layouts(split, 0, 29), first + second + third)
    assert (found, lost) == ([0, 0, 2, 2], 1)


@each_protocol
def test_beginning_to_listen_in_the_middle_of_a_message_is_no_fault(split):
    assert values(byte_layouts(split, 0), split(bytes(30), 0)[2:] + split(b"\1" * 30, 1)) == ([1], 0)


@each_protocol
def test_no_value_ever_mixes_two_messages_when_single_frames_are_lost(split):
    chance = random.Random(1)
    sent = [pair for number in range(250) for pair in split(bytes([number]) * 40, number) if chance.random() > 0.05]
    found, lost = values(byte_layouts(split, 0, 39), sent, batch=13)
    assert found[::2] == found[1::2]
    assert len(found) // 2 + lost == pytest.approx(250, abs=2)


def test_transfers_of_other_senders_to_other_nodes_and_of_other_messages_do_not_interfere():
    transfers = [
        broadcast(b"\1" * 20, 0),
        broadcast(b"\2" * 20, 0, sender=3),
        connection(b"\3" * 20, 0),
        connection(b"\4" * 20, 0, destination=0x22),
    ]
    clear_to_send = 0x9CEC0021, bytes([0x11, 3, 1, 0xFF, 0xFF, 0x00, 0xEF, 0x00])
    sent = [pair for together in zip(*transfers, strict=True) for pair in (*together, clear_to_send)]
    sent += j1939(b"\5" * 20, 0x20, 0xFECA, 0xFF00)
    assert values(byte_layouts(broadcast, 19) + byte_layouts(connection, 19), sent) == ([1, 3], 0)


def test_an_aborted_connection_gives_nothing():
    sent = connection(bytes(20), 0)
    sent.insert(2, (sent[0][0], b"\xff" * 5 + sent[0][1][5:]))
    assert values(byte_layouts(connection, 0), sent) == ([], 1)


def test_a_j1939_message_may_come_in_one_frame_or_in_several():
    sent = [(ENGINE, b"\1" * 8), *broadcast(b"\2" * 20, 0), (ENGINE, b"\3" * 8)]
    assert values(byte_layouts(broadcast, 0), sent) == ([1, 2, 3], 0)


@pytest.mark.parametrize("width", [8, 12, 64])
def test_isotp_reads_what_another_stack_sends(width):
    peer = pytest.importorskip("isotp", reason="can-isotp, the peer that splits the replies, is not installed")
    address, sent = peer.Address(txid=REPLY, rxid=0x7E0), []
    settings = {"tx_data_length": width, "can_fd": width > 8, "tx_padding": 0xAA}
    inbox = []
    stack = peer.TransportLayerLogic(lambda _: inbox.pop() if inbox else None, sent.append, address, params=settings)
    replies = [random.Random(size).randbytes(size) for size in (1, 7, 8, 10, 62, 63, 300)]
    for reply in replies:
        stack.send(reply)
        stack.process()
        if stack.transmitting():
            inbox.append(peer.CanMessage(0x7E0, 3, b"\x30\0\0"))
        while stack.transmitting():
            stack.process()
    places = (0, 6, 7, 9, 61, 62, 299)
    found = values(byte_layouts(isotp, *places), [(REPLY, frame.data) for frame in sent], step=100)
    assert found == ([reply[place] for reply in replies for place in places if place < len(reply)], 0)


def test_noise_on_the_fragments_ids_raises_nothing_and_takes_bounded_memory():
    chance, decoder = random.Random(2), Decoder(list(PROTOCOLS.values()))
    ids = [REPLY, POSITION, *(kind | node << 8 for kind in (0x9CEB0000, 0x9CEC0000) for node in (0x21, 0x22, 0xFF))]
    firsts = [0, 1, 2, 0x10, 0x1F, 0x20, 0x21, 0xFF]
    payloads = [bytes([chance.choice(firsts)]) + chance.randbytes(63) for _ in range(4000)]
    noise = Frames.of(
        [Frame(0, "", chance.choice(ids), data[: chance.choice([0, 1, 2, 8, 8, 64])]) for data in payloads]
    )
    decoder.decode(noise)
    tracemalloc.start()
    for _ in range(5):
        decoder.decode(noise)
    held, _ = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert decoder.rejected and held < 50_000


@each_protocol
def test_the_filters_let_every_fragment_through(split):
    filters = PROTOCOLS[split].filters
    assert all(any((sent ^ wanted) & mask == 0 for wanted, mask in filters) for sent, _ in split(bytes(20), 0))


def clear_to_send(count, first, control=0x11):
    return 0x9CEC0021, bytes([control, count, first, 0xFF, 0xFF, 0x00, 0xEF, 0x00])


SILENCE = [(0x123, b"")] * 60  # of 0.6 s


def passes_the_filters(layout, sent):
    return all(any((i ^ wanted) & mask == 0 for wanted, mask in layout.filters) for i, data in sent if data)


def test_a_j1939_transfer_that_its_receiver_holds_up_is_kept():
    request, *packets = connection(bytes(range(28)), 0)
    hold = [clear_to_send(0, 0xFF), *SILENCE] * 4
    sent = [request, clear_to_send(2, 1), *packets[:2], *hold, clear_to_send(2, 3), *packets[2:]]
    assert values(byte_layouts(connection, 0, 27), sent) == ([0, 27], 0)
    assert passes_the_filters(PROTOCOLS[connection], sent)
    too_late = [request, *packets[:2], *SILENCE * 3, clear_to_send(2, 3), *packets[2:]]
    assert values(byte_layouts(connection, 0), too_late) == ([], 1)


def test_packets_that_the_receiver_asks_for_again_replace_the_first():
    request, *packets = connection(bytes(range(28)), 0)
    garbled = packets[1][0], b"\2" + bytes(7)
    sent = [request, packets[0], garbled, packets[2], clear_to_send(1, 2), packets[1], clear_to_send(1, 4), packets[3]]
    assert values(byte_layouts(connection, 0, 10, 20, 27), sent) == ([0, 10, 20, 27], 0)
    beyond = [request, packets[0], clear_to_send(2, 3), *packets[2:]]
    assert values(byte_layouts(connection, 0), beyond) == ([], 1)


def test_the_receiver_may_abort_too():
    request, *packets = connection(bytes(28), 0)
    assert values(byte_layouts(connection, 0), [request, clear_to_send(3, 0xFF, 0xFF), *packets]) == ([], 1)


@pytest.mark.parametrize(("reply", "tester"), [(REPLY, 0x7E0), (EXTENDED | 0x18DAF110, EXTENDED | 0x18DA10F1)])
def test_an_isotp_reply_that_its_receiver_holds_up_is_kept(reply, tester):
    first, *rest = [(reply, data) for _, data in isotp(bytes(range(20)), 0)]
    layouts = [replace(layout, frame_id=reply) for layout in byte_layouts(isotp, 19)]

    def held_by(receiver):
        return [first, *[(receiver, b"\x31\0\0"), *SILENCE] * 3, (receiver, b"\x30\0\0"), *SILENCE, *rest]

    assert values(layouts, held_by(tester)) == ([19], 0) and passes_the_filters(layouts[0], held_by(tester))
    assert values(layouts, held_by(tester + 1)) == ([], 1)


@pytest.mark.parametrize(("middle", "expected"), [(24, ([40, 59], 0)), (12, ([], 1)), (32, ([], 1))])
def test_every_fragment_of_isotp_on_can_fd_but_the_last_is_as_long_as_the_first(middle, expected):
    payload = bytes(range(100))
    sent = [
        b"\x10\x3c" + payload[:22],
        b"\x21" + payload[22:45].ljust(31, b"\0")[: middle - 1],
        b"\x22" + payload[45:76],
    ]
    assert values(byte_layouts(isotp, 40, 59), [(REPLY, data) for data in sent]) == expected
