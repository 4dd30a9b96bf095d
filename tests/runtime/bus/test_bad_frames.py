"""What users see when frames cannot be believed, in replay and frame by frame as on a live bus."""

from dataclasses import replace

import can
import numpy as np
import pytest
from support import as_list, stateful
from support.messages import write_candump

import edgevs
from edgevs.simulator import bus
from edgevs_runtime.bus.frames import SECOND
from edgevs_runtime.bus.learning import Recording, learn_rules, with_rules
from edgevs_runtime.serving.readings import STATUSES

SENSOR, START, END = "Winding.MotorTemp", 10, 16
FAST, SLOW = bus.MESSAGES[2], bus.MESSAGES[7]  # every 50 and 500 ms
FRAMES = as_list(bus.simulate(14, 25, 0))


@pytest.fixture(scope="module")
def guarded(tmp_path_factory):
    signals = stateful.car_signals()
    rules = learn_rules([Recording(list(signals.values()), lambda: [bus.simulate(1, 60)])], [FAST.name, SLOW.name])
    signals = {name: with_rules(signal, rules) for name, signal in signals.items()}
    coolant = signals["Cooling.CoolantTemp"]
    signals[coolant.name] = replace(coolant, layout=replace(coolant.layout, not_available=(0x7FFF,)))
    path = tmp_path_factory.mktemp("guarded") / "bundle"
    inputs = {SENSOR: stateful.CAR_INPUTS[SENSOR]}
    options = {"memory": None, "has_doubt": False, "max_ages": stateful.CAR_MAX_AGES}
    return stateful.write(path, signals, inputs, stateful.CAR_RANGES, **options)


def with_fault(message, payload):
    """`payload` gets the message's last sound payload, and the one that was due."""
    own = [frame for frame in FRAMES if frame.id == message.frame_id]
    last = [frame for frame in own if frame.time < START * SECOND][-1]
    faulty = {frame for frame in own if START * SECOND <= frame.time < END * SECOND}
    return [frame._replace(data=payload(last.data, frame.data)) if frame in faulty else frame for frame in FRAMES]


def replayed(bundle, frames, tmp_path):
    (drive,) = edgevs.replay(write_candump(tmp_path / "drive.log", frames), bundle).drives
    return drive.times - 1_700_000_000, np.array(STATUSES)[drive.traces[SENSOR].status]


def fed(bundle, frames, _tmp_path):
    readings = []
    with edgevs.Runtime(bundle) as runtime:
        for frame in frames:
            sent = can.Message(frame.time / SECOND, frame.id, is_extended_id=False, data=frame.data)
            readings += runtime.feed(sent)
    return np.array([reading.time for reading in readings]), np.array([reading.status for reading in readings])


each_way = pytest.mark.parametrize("run", [replayed, fed])


def statuses(result, start, stop):
    times, found = result
    return set(found[(times >= start) & (times < stop)].tolist())


@each_way
@pytest.mark.parametrize("message", [FAST, SLOW], ids=["fast", "slow"])
def test_no_reading_is_ok_a_second_after_an_inputs_message_froze(guarded, tmp_path, run, message):
    result = run(guarded, with_fault(message, lambda last, _due: last), tmp_path)
    assert statuses(result, START - 3, START) == statuses(result, END + 3, 25) == {"ok"}
    assert statuses(result, START + 0.5, END) == {"degraded"}


@each_way
def test_an_input_that_says_not_available_is_missing_at_the_next_tick(guarded, tmp_path, run):
    result = run(guarded, with_fault(SLOW, lambda _last, due: b"\xff\x7f" + due[2:]), tmp_path)
    assert statuses(result, START - 3, START) == statuses(result, END + 3, 25) == {"ok"}
    assert statuses(result, START + 0.05, END) == {"degraded"}


def test_replay_says_how_many_frames_it_dropped(guarded, tmp_path, caplog):
    log = write_candump(tmp_path / "drive.log", with_fault(FAST, lambda last, _due: last))
    assert edgevs.replay(log, guarded).as_dict()["drives"][0]["rejected"] == {"Inverter": {"counter": 120}}
    assert "dropped 120 frames whose alive counter stood still: Inverter (120)" in caplog.text


def test_a_bus_that_loses_frames_stays_ok(guarded, tmp_path):
    assert statuses(replayed(guarded, [f for n, f in enumerate(FRAMES) if n % 7], tmp_path), 5, 25) == {"ok"}
