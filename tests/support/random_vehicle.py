"""A seeded, made-up vehicle with every kind of layout and rule, a bundle for it, and drives full of faults."""

from dataclasses import replace
from random import Random

from edgevs_exporters.ecu.traffic import Senders
from edgevs_runtime.bundle.folder import Bundle, write_bundle
from edgevs_runtime.bundle.manifest import (
    Band,
    Correction,
    CrossCheck,
    Factor,
    Input,
    Interval,
    Memory,
    Parking,
    Recovery,
    Term,
)
from edgevs_runtime.bus import j1939
from edgevs_runtime.bus.frames import ERROR, EXTENDED, REMOTE, SECOND
from edgevs_runtime.bus.signals import AliveCounter, Bits, Checksum, Integrity, Layout, Page, Signal
from edgevs_runtime.ticks.history import ON_CHANGE, Window
from support import stateful

BUSES = ["can0", "can1"]
METHODS = ["sum", "nibble-sum", "xor", "nibble-xor", "crc", "crc", "crc"]


def rewrite(path, change):
    """Give a bundle the manifest that `change` makes of its own."""
    bundle = Bundle(path)
    graphs = bundle.manifest.graphs
    files, checks = {g.file: bundle.onnx(g) for g in graphs}, {g.file: bundle.checks(g) for g in graphs}
    write_bundle(path, change(bundle.manifest), files, checks)


class Vehicle:
    def __init__(self, seed, has_rate=True):
        """Without a rate among its inputs, its C needs no double."""
        self.random = random = Random(seed)
        self.period = random.choice([20_000, 100_000, 100_000, 500_000])
        self.signals, self.ranges, self.messages = {}, {}, {}
        makers = [self._plain, self._plain, self._fd, self._multiplexed, self._j1939, self._j1939]
        makers += [self._guarded] * 5 + [self._isotp, self._fast_packet, self._j1939_transport]
        for number, make in enumerate(makers):
            self._add(f"M{number}", random.choice(BUSES), make(0x100 + number))
        self.cycles = {message: random.choice([0.5, 1, 1, 3]) for message in self.messages}  # in ticks
        self.on_change = set(random.sample(sorted(self.messages), 3))
        self.rates = set(random.sample([name for name, s in self.signals.items() if s.layout.kind == "float"], 1))
        if not has_rate:
            self.rates = set()

    def _add(self, message, bus, layouts):
        self.messages[message] = []
        for number, layout in enumerate(layouts):
            name = f"{message}.S{number}"
            self.messages[message].append(name)
            self.signals[name] = Signal(name, "V", message, layout=replace(layout, bus=bus))
            span = 100 if layout.kind == "float" else (1 << layout.bits.length) - 1
            middle = span / 2 if layout.kind == "unsigned" else 0
            self.ranges[name] = sorted((middle + side * span / 8) * layout.scale + layout.offset for side in (-1, 1))

    def _fields(self, frame_id, start, stop, count=2, **others):
        """Each in its own share of the bytes from `start` to `stop`."""
        random, layouts, share = self.random, [], (stop - start) // count
        for first in range(8 * start, 8 * (start + share * count), 8 * share):
            room = 8 * share
            kind = random.choice(["unsigned", "unsigned", "signed", "float"] if room >= 16 else ["unsigned", "signed"])
            if kind == "float":
                length = random.choice([bits for bits in (16, 32, 64) if bits <= room])
            else:
                length = random.choice([min(room, 64), random.randint(3, min(room, 64))])
            place, is_big = first + random.randint(0, room - length), random.random() < 0.5
            scale = random.choice([1.0, 0.1, -0.37, 1 / 128])
            bits = Bits(place ^ 7 if is_big else place, length, is_big)
            invalid = random.choice([(), (0,), ((1 << length) - 1, 1)])
            offset = random.choice([0, -40]) * scale
            layouts.append(Layout(frame_id, bits, kind, scale, offset, not_available=invalid, **others))
        return layouts

    def _plain(self, frame_id):
        return self._fields(frame_id | self.random.choice([0, EXTENDED]), 0, 8, self.random.randint(1, 3))

    def _fd(self, frame_id):
        return [*self._fields(frame_id, 0, 60, 3), Layout(frame_id, Bits(480, 32), "float")]

    def _multiplexed(self, frame_id):
        outer, inner = Bits(0, 3), Bits(15, 4, True)
        layouts = self._fields(frame_id, 6, 8, 1)
        for pages in (
            [Page(outer, (1, 2, 5))],
            [Page(outer, (3,)), Page(inner, (0,))],
            [Page(outer, (3,)), Page(inner, (9,))],
        ):
            layouts += self._fields(frame_id, 2, 6, 1, pages=tuple(pages))
        return layouts

    def _j1939_id(self, number):
        pgn = self.random.choice([0xF000 + number % 256, (number % 64) << 8 | 0x21])
        return EXTENDED | 6 << 26 | pgn << 8 | self.random.choice([0, 0x17])

    def _j1939(self, number):
        return self._fields(self._j1939_id(number), 0, 8, j1939=True, by_destination=self.random.random() < 0.5)

    def _guarded(self, frame_id):
        random, method = self.random, self.random.choice(METHODS)
        counter = AliveCounter(Bits(random.choice([0, 4]), 4), random.choice([1, 2]), random.choice([0, 0, 2]))
        width = random.choice([8, 16, 32] if method == "crc" else [4, 8, 12])
        is_big = random.random() < 0.5
        checksum = Checksum(
            Bits(32 ^ 7 if is_big else 32, width, is_big),
            method,
            tuple(sorted(random.sample(range(8), random.randint(4, 8)))),
            tuple(random.getrandbits(width) for _ in range(random.choice([1, 2, 16]))),
            negated=random.random() < 0.5,
            polynomial=random.getrandbits(width) | 1,
            reflected=random.random() < 0.5,
            padding=random.choice([0, 2]),
        )
        alone = replace(checksum, constants=checksum.constants[:1])
        rule = random.choice([Integrity(counter, checksum)] * 3 + [Integrity(counter), Integrity(None, alone)])
        return self._fields(frame_id, 1, 4, 1, integrity=rule)

    def _isotp(self, frame_id):
        service = Bits(8, 8)
        short = self._fields(frame_id, 2, 6, 1, transport="isotp", pages=(Page(service, (0x41,)),))
        stop = self.random.choice([20, 140])
        return short + self._fields(frame_id, 2, stop, transport="isotp", pages=(Page(service, (0x62,)),))

    def _fast_packet(self, _):
        return self._fields(EXTENDED | 0x09F805_23, 0, 30, j1939=True, transport="fast-packet")

    def _j1939_transport(self, number):
        return self._fields(self._j1939_id(number), 0, 34, j1939=True, transport="j1939")

    def write_bundle(self, path):
        random, names = self.random, list(self.signals)
        random.shuffle(names)
        quiet = [name for message in sorted(self.on_change) for name in self.messages[message]]
        inputs = {f"Sensor{number}": names[number::6] for number in range(6)}
        inputs |= {("Left", "Right"): random.sample(names, 3), "Quiet": quiet[:3], "OneMessage": self.messages["M2"]}
        sensors = {name: Signal(name) for key in inputs for name in ([key] if isinstance(key, str) else key)}
        memories = {key: random.choice([None, self._memory(), self._memory()]) for key in inputs}
        spans = tuple(random.sample([1, 3, 12, 12, 40, 200, 520], random.randint(0, 4)))
        window = Window(random.randint(1, 6), spans, random.choice([0, 4, 30, 700]))
        options = {"window": window, "period_us": self.period, "lead": random.choice([0, 0, 2])}
        options |= {"memory": memories, "has_doubt": random.random() < 0.7}
        options |= {"correction": Correction(0, warm_up=3, lasts=200)}
        stateful.write(path, self.signals | sensors, inputs, self.ranges, **options)
        rewrite(path, self._varied)
        return path

    def _memory(self):
        random = self.random
        return Memory(
            random.randint(2, 8), random.choice([1, 4, 7]), random.choice([0, 20]), random.choice([0, 9, 900])
        )

    def _varied(self, manifest):
        inputs = {name: Input(x.signal, self._limits(name, x.limits)) for name, x in manifest.inputs.items()}
        graphs = [
            replace(graph, outputs=[replace(x, interval=self._interval(len(graph.inputs))) for x in graph.outputs])
            for graph in manifest.graphs
        ]
        sensors = {name: self._sensor(sensor) for name, sensor in manifest.sensors.items()}
        return replace(manifest, inputs=inputs, graphs=graphs, sensors=sensors)

    def _sensor(self, sensor):
        random, name = self.random, self.random.choice(sensor.inputs)
        low, high = self.ranges[name]
        bands = [Band(name, low - 0.01 * (high - low), (low + high) / 2 + random.random() * (high - low))]
        settles, gain = random.choice([None, 300]), 0.1 / max(abs(low), abs(high))
        parking = Parking(settles, 0.1, [30, 2000], [0.01, 0.1], random.choice([None, name]), gain, bands, bands)
        parking = replace(parking, ambiguous_for=random.choice([0, 1000]))
        recovery = Recovery(random.choice([0.1, 1]), random.choice([1, 80]), random.choice([3, 15]), 0.06)
        return replace(
            sensor,
            recovery=random.choice([None, recovery, recovery, recovery]),
            parking=random.choice([None, parking, parking]),
            bounds=random.choice([None, (-0.5, 1.0)]),
            validation=replace(sensor.validation, rmse=random.choice([0.02] * 4 + [0.5])),
            corrected_rmse=random.choice([None, 0.02, 0.02]),
            cross_checks=[self._cross_check(sensor.inputs) for _ in range(random.choice([0, 1, 4]))],
        )

    def _cross_check(self, inputs):
        """One that fails now and then."""
        random, terms = self.random, []
        names = random.sample(inputs, random.randint(1, min(len(inputs), 3)))
        for _ in range(3):
            weight, factors = random.choice([-1, 1]), []
            for place in random.choices(range(len(names)), k=random.randint(1, 2)):
                low, high = self.ranges[names[place]]
                weight /= high - low
                factors.append(Factor(place, 0, (low + high) / 2, random.choice([-1, 0, 0, 1])))
            terms.append(Term(weight, tuple(factors)))
        unless = random.choice([None, replace(factors[0], side=random.choice([-1, 1]))])
        return CrossCheck(tuple(names), tuple(terms), 0.01, random.uniform(0.08, 0.3), unless)

    def _limits(self, name, limits):
        random, signal = self.random, self.signals[name]
        if signal.message in self.on_change:
            return replace(limits, max_age=ON_CHANGE, max_quiet=random.choice([15, ON_CHANGE]))
        return replace(
            limits,
            max_age=round(self.cycles[signal.message] * random.choice([2, 10])),
            as_rate=name in self.rates,
            max_still=random.choice([None, 6, 25]),
            rests=random.choice([(), (signal.layout.offset,)]),
            overdue_share=random.choice([0.66, 0.66, 0.25]),
            max_leap=random.choice([None, 0.1234 * (limits.high - limits.low)]),
        )

    def _interval(self, inputs):
        def widths(count, most):
            return [self.random.uniform(0, most) for _ in range(count)]

        knots = sorted(round(self.random.uniform(-0.5, 0.5), 1) for _ in range(self.random.randint(1, 6)))
        return Interval(knots, widths(len(knots), 0.2), widths(inputs, 1), widths(self.random.randint(1, 3), 2))

    def drive(self, ticks):
        """Frames, at two steps a tick."""
        random, names = self.random, list(self.signals)
        senders = Senders([self.signals[name].layout for name in names])
        levels = dict.fromkeys(names, 0.0)  # in half-ranges
        faults, last_frames, frames = {}, {}, []
        time = random.choice([0, 1_700_000_000 * SECOND]) + 100 * SECOND
        for step in range(2 * ticks):
            time = self._later(time)
            self._start_a_fault(faults, step)
            for message, own in self.messages.items():
                fault, until = faults.get(message, ("", 0))
                fault = fault if step < until else ""
                is_due = random.random() < 0.1 if message in self.on_change else step % (2 * self.cycles[message]) == 0
                if not is_due or fault == "silent":
                    continue
                values = {names.index(name): self._value(name, levels, fault) for name in own}
                if fault != "frozen" or message not in last_frames:
                    last_frames[message] = senders.frames(time, values)
                for frame in last_frames[message]:
                    if random.random() < 0.001:  # around the times that a fragment is waited for
                        time += random.choice([750, 751, 1000, 1001, 1250, 1251]) * 1000
                    frames += self._received(frame._replace(time=time), 0.7 if fault == "noisy" else 0.02)
        return frames

    def _later(self, time):
        """Often exactly on a tick; now and then a gap, or a jump either way."""
        random, half = self.random, self.period // 2
        if random.random() < 0.01:
            time += round(random.choice([0.8, 3, 9.9, 10.3, 12, 400, -0.4, -0.9, -1.6, -11]) * SECOND)
        return (time // half + 1) * half + random.choice([0, random.randrange(half)])

    def _start_a_fault(self, faults, step):
        random = self.random
        if random.random() < 0.05:
            one, bus = random.choice(sorted(self.messages)), random.choice(BUSES)
            on_bus = [message for message, own in self.messages.items() if self.signals[own[0]].layout.bus == bus]
            struck = random.choice([[one]] * 8 + [on_bus, list(self.messages)])
            fault = random.choice(["silent", "silent", "frozen", "noisy", "still", "resting", "wild"])
            faults |= dict.fromkeys(struck, (fault, step + random.choice([3, 20, 80])))

    def _value(self, name, levels, fault):
        low, high = self.ranges[name]
        if fault == "resting":
            return self.signals[name].layout.offset
        if fault == "wild":
            return low + (high - low) * self.random.choice([-1e9, -1.2, 1.4, 2.2, 1e9, 1e200])
        if fault != "still":
            levels[name] = 0.95 * levels[name] + self.random.gauss(0, 0.15)
        return (low + high) / 2 + (high - low) / 2 * levels[name]

    def _received(self, frame, chance):
        """What arrives of a frame, with this chance of an accident."""
        random, data = self.random, frame.data
        if random.random() >= chance:
            return [frame]
        flipped = (int.from_bytes(data, "big") ^ 1 << random.randrange(8 * len(data))).to_bytes(len(data), "big")
        if not self.rates:  # a float cannot see the last bits of a long signal change, which shows that it is not stuck
            flipped = bytes(byte ^ 0xFF for byte in data)
        accidents = [
            [],
            [frame, frame],
            [frame._replace(data=flipped)],
            [frame._replace(data=data[: random.randrange(len(data))])],
            [frame._replace(data=random.randbytes(random.choice([8, 12, 64])))],
            [frame._replace(data=bytes([random.choice([0, 0x10, 0x30, j1939.ABORT])]) + data[1:]), frame],
            [frame, frame._replace(data=bytes([j1939.ABORT]) + data[1:])],
            [frame._replace(data=b"\0\x0b" + data[1:] + bytes(max(0, 11 - len(data))))] if len(data) <= 8 else [],
            [frame._replace(time=frame.time - random.randrange(SECOND * 9 // 10))],
            [frame._replace(id=frame.id | REMOTE, data=b""), frame._replace(id=ERROR | 4), frame],
            [frame._replace(id=frame.id ^ random.choice([1, 0x100, 1 << 26 if frame.id & EXTENDED else EXTENDED]))],
            [frame._replace(bus="other")],
        ]
        return random.choice(accidents)
