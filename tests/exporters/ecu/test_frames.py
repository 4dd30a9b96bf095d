"""The C that decodes frames gives the decoder's samples, frame by frame."""

import math
from dataclasses import replace
from random import Random

import numpy as np
import pytest
from support import ecu, stateful
from support.messages import decode_all
from support.random_vehicle import Vehicle

from edgevs_exporters.ecu.compiling import write_files
from edgevs_exporters.ecu.library import Library
from edgevs_exporters.ecu.selection import Selection
from edgevs_exporters.ecu.traffic import Senders
from edgevs_runtime.bundle.folder import Bundle
from edgevs_runtime.bus import j1939
from edgevs_runtime.bus.frames import EXTENDED, Frame
from edgevs_runtime.bus.signals import AliveCounter, Bits, Integrity, Layout, OneSender, Page, Signal, Watched

STEPS = ["frames", "transport", "messages", "integrity", "senders", "bits", "bus_tables"]
# In place of the rest of the library, this prints what is handed to it.
PRINTER = r"""
#include <stdio.h>
#include "edgevs_bus.h"
static int row;
void edgevs_take_value(edgevs *vs, edgevs_input input, edgevs_real value)
{ (void)vs; printf("%d %d %.17g\n", row, (int)input, (double)value); }
void edgevs_drop_signal(edgevs *vs, edgevs_input input) { (void)vs; printf("%d %d nan\n", row, (int)input); }
int main(void)
{
    static edgevs vs;
    long long time; unsigned bus, id, length; uint8_t room[64];
    for (; scanf("%lld %u %u %u", &time, &bus, &id, &length) == 4; row++) {
        uint8_t *data = room + 64 - length; /* so that the sanitiser sees a read past its end */
        for (unsigned byte = 0; byte < length; byte++) if (scanf("%2hhx", &data[byte]) != 1) return 1;
        vs.clock.told_us = time;
        edgevs_put_frame(&vs, (edgevs_bus)bus, id, data, length);
    }
    fprintf(stderr, "%u", (unsigned)edgevs_rejected_frames(&vs));
    return 0;
}
"""


def assert_decodes_alike(folder, layouts, frames, in_double=False):
    """Gives the samples, and the counts of what Python and the C rejected."""
    ecu.need("gcc")
    signals = {f"S{place}": Signal(f"S{place}", layout=layout) for place, layout in enumerate(layouts)}
    bundle = stateful.write(folder / "bundle", signals | {"Out": Signal("Out")}, {"Out": list(signals)})
    selection = Selection(Bundle(bundle), in_double=in_double)
    assert selection.needs_double == in_double
    write_files(folder, Library(selection).files | {"printer.c": PRINTER})
    sources = [folder / f"edgevs_{step}.c" for step in STEPS]
    ecu.run("gcc", "-std=c99", *ecu.SANITISED.split(), "-o", folder / "printer", folder / "printer.c", *sources)
    buses = {bus: number for number, bus in enumerate(selection.buses)}
    lines = [f"{f.time} {buses.get(f.bus, len(buses))} {f.id} {len(f.data)} {f.data.hex()}\n" for f in frames]
    done = ecu.run(folder / "printer", input="".join(lines).encode())
    found = np.array(done.stdout.split(), float).reshape(-1, 3)
    found = found[np.lexsort((found[:, 1], found[:, 0]))]
    samples, rejected = decode_all(selection.layouts, frames, batch=97)
    expected = np.array(samples, float)
    np.testing.assert_array_equal(found[:, :2], expected[:, :2])
    if in_double:
        np.testing.assert_array_equal(found[:, 2], expected[:, 2])
    else:
        clipped = [np.clip(each[:, 2], -1e35, 1e35) for each in (found, expected)]
        np.testing.assert_allclose(*clipped, rtol=3e-7, atol=2e-6)
    return samples, rejected, int(done.stderr)


@pytest.mark.parametrize(("seed", "in_double"), [(4, False), (5, True)])
def test_random_layouts_and_faults(tmp_path, seed, in_double):
    vehicle = Vehicle(seed)
    assert_decodes_alike(
        tmp_path, [signal.layout for signal in vehicle.signals.values()], vehicle.drive(150), in_double
    )


def test_a_float_keeps_the_digits_of_a_wide_field_near_its_zero(tmp_path):
    latitude = Layout(1, Bits(0, 32), scale=1e-7, offset=-210, bus="can0")
    frames = [Frame(0, "can0", 1, (2_100_000_000 + step).to_bytes(4, "little")) for step in (-4321, 0, 77)]
    samples, *_ = assert_decodes_alike(tmp_path, [latitude], frames)
    assert [value for *_, value in samples] == pytest.approx([-4321e-7, 0, 77e-7], abs=1e-12)


def test_containers(tmp_path):
    random, layouts, frames = Random(0), [], []
    kinds = [("container", 3, 1, "big"), ("container", 3, 1, "little")]
    kinds += [("long-container", 4, 4, "big"), ("long-container", 4, 4, "little")]
    for frame_id, (transport, id_bytes, length_bytes, order) in enumerate(kinds):
        switch = Bits(7 * (order == "big"), 8 * id_bytes, order == "big")
        for pdu in (1, 0x10000):
            bits = Bits(8 * (id_bytes + length_bytes) + 8, 16)
            layouts.append(Layout(frame_id, bits, pages=(Page(switch, (pdu,)),), transport=transport, bus="can0"))
        for _ in range(100):
            sizes = [random.choice([0, 2, 3, 3, 8, 40]) for _ in range(random.randint(1, 6))]
            ids = [random.choice([1, 1, 0x10000, 0x10000, 7, 0]).to_bytes(id_bytes, order) for _ in sizes]
            pdus = [i + n.to_bytes(length_bytes, order) + random.randbytes(n) for i, n in zip(ids, sizes, strict=True)]
            data = b"".join(pdus).ljust(64, random.choice([b"\0", b"\xcc"]))
            frames.append(Frame(0, "can0", frame_id, data[: random.choice([3, 8, 20, 64, 64])]))
    samples, *_ = assert_decodes_alike(tmp_path, layouts, frames)
    assert {signal for _, signal, _ in samples} == set(range(8))


@pytest.mark.parametrize(("most_frames", "most_reversals"), [(14, 4), (7, 4), (3, 3)])
def test_two_senders(tmp_path, most_frames, most_reversals):
    random, counter = Random(1), AliveCounter(Bits(16, 4))
    watched = Watched(Bits(0, 16), True, 40), Watched(Bits(39, 8, True), False, 3)
    zigzag = OneSender(19, 0, 0, most_frames, most_reversals, watched)
    rules = [Integrity(senders=zigzag), Integrity(counter, senders=replace(zigzag, step=1, most_detours=2))]
    layouts = [Layout(number, Bits(0, 16), "signed", bus="can0", integrity=rule) for number, rule in enumerate(rules)]
    frames = []
    for step in range(2000):
        for frame_id in (0, 1):
            for sender in range(1 + (step % 200 < 50 and random.random() < 0.3 + step / 2000)):
                speed = round(300 * math.sin(step / 40) + random.gauss(0, 15)) + sender * (step // 200 % 3) * 50
                count = (step + sender * (step // 200)) % 16
                data = speed.to_bytes(2, "little", signed=True) + bytes([count, 0, random.randrange(6), 0, 0, 0])
                time = step * 50_000 - 10_000_000 + random.randrange(60_000)
                frames.append(Frame(time, "can0", frame_id, data[: random.choice([2, *[8] * 30])]))
    _, rejected, in_c = assert_decodes_alike(tmp_path, layouts, frames)
    assert 500 < rejected["senders"] < len(frames) / 2 and in_c == sum(rejected.values())


def test_flow_control(tmp_path):
    random = Random(2)
    connection = Layout(EXTENDED | 0x18EF2100, Bits(240, 16), j1939=True, by_destination=True, transport="j1939")
    replies = [Layout(frame_id, Bits(240, 16), transport="isotp") for frame_id in (0x7E8, EXTENDED | 0x18DAF110)]
    layouts = [replace(x, bits=bits, bus="can0") for x in (connection, *replies) for bits in (x.bits, Bits(80, 16))]
    senders, frames, time = Senders(layouts), [], 0
    for number in range(600):
        first = 2 * (number % 3)
        waiting = senders.frames(0, {first: random.randrange(9999), first + 1: random.randrange(9999)})
        if first and random.random() < 0.3:
            payload = random.randbytes(50)
            middle = b"\x21" + payload[: random.choice([7, 15, 15, 19])]
            waiting = [
                waiting[0]._replace(data=data) for data in (b"\x10\x28" + payload[:14], middle, b"\x22" + payload)
            ]
        sent = list(waiting)
        while waiting:
            time += random.choice([1, 1, 1, 600]) * 1000
            frames.append(waiting.pop(0)._replace(time=time))
            for _ in range(random.choice([0, 0, 3])):
                time += random.choice([1, *[600] * 9, 1300]) * 1000
                if first:
                    peer = 0x7E0 if first == 2 else EXTENDED | 0x18DA10F1
                    frames.append(Frame(time, "can0", peer, bytes([random.choice([0x30, 0x31, 0x31, 0x32]), 0, 0])))
                    continue
                control = j1939.ABORT if random.random() < 0.02 else j1939.CLEAR_TO_SEND
                count, asked = random.choice([0, 0, 2]), random.randrange(5)
                frames.append(Frame(time, "can0", 0x9CEC0021, bytes([control, count, asked, 255, 255, 0, 0xEF, 0])))
                waiting = sent[asked:] if count and asked and random.random() < 0.5 else waiting
    samples, rejected, _ = assert_decodes_alike(tmp_path, layouts, frames)
    assert rejected["fragments"] > 50 and all(sum(own == signal for _, own, _ in samples) > 40 for signal in range(6))
