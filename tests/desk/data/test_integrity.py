from dataclasses import replace

import numpy as np
from support import TORQUE
from support.contested import with_second_sender

import edgevs
from edgevs.data.corpus import open_corpus
from edgevs.data.integrity import with_integrity
from edgevs.model.card import read_card
from edgevs.simulator import bus
from edgevs_runtime.bundle.folder import Bundle
from edgevs_runtime.bundle.manifest import Input
from edgevs_runtime.bus.frames import SECOND
from edgevs_runtime.bus.signals import Bits
from edgevs_runtime.recordings.sources import Source
from edgevs_runtime.serving.readings import STATUSES
from edgevs_runtime.ticks.history import Limits

SPEED, PEDAL = "Inverter.MotorSpeed", "Pedals.Accelerator"


def learned(log, dbc, earlier=None):
    corpus = open_corpus(log, dbc, None, [], False)
    inputs = {name: Input(corpus.signals[name], Limits(0, 1, 5)) for name in (SPEED, PEDAL)}
    return with_integrity(corpus, inputs, earlier or {})


def rules(inputs):
    return {name: entry.signal.layout.integrity for name, entry in inputs.items()}


def test_a_trained_model_and_its_bundle_check_the_counter_of_every_input(model, bundle):
    for inputs in (read_card(model).inputs, Bundle(bundle).manifest.inputs):
        assert {rule and rule.counter.bits for rule in rules(inputs).values()} == {Bits(48, 4)}


def test_rules_are_learned_once_for_the_same_logs(car, monkeypatch):
    first = learned(car / "new.log", car / "car.dbc")
    monkeypatch.delattr(Source, "frames")
    assert learned(car / "new.log", car / "car.dbc") == first and all(rules(first).values())


def test_an_earlier_models_rule_is_dropped_where_new_logs_break_it(car, tmp_path, caplog):
    earlier, frames = learned(car / "new.log", car / "car.dbc"), bus.simulate(3, 10)
    frames.data[frames.id == 0x0C0, 6] = 0
    (tmp_path / "other.log").write_bytes(bus.candump_text(frames))
    assert rules(learned(tmp_path / "other.log", car / "car.dbc", earlier)) == rules(earlier) | {SPEED: None}
    assert "break the alive counter or checksum of Inverter" in caplog.text


def test_an_earlier_model_stops_watching_for_a_second_sender_that_the_new_logs_have(car, tmp_path, caplog):
    earlier, frames = learned(car / "new.log", car / "car.dbc"), bus.simulate(3, 10)
    both = with_second_sender(frames, 0x0C0, payloads=lambda data: data ^ np.uint8(8))
    (tmp_path / "other.log").write_bytes(bus.candump_text(both))
    kept = rules(learned(tmp_path / "other.log", car / "car.dbc", earlier))[SPEED]
    assert rules(earlier)[SPEED].senders and kept == replace(rules(earlier)[SPEED], senders=None)
    assert "Inverter seems to have two senders" in caplog.text


def test_with_two_senders_on_an_input_hardly_any_reading_is_ok(bundle, tmp_path, caplog):
    manifest, frames = Bundle(bundle).manifest, bus.simulate(3, 50)
    signal = manifest.inputs[manifest.sensors[TORQUE].inputs[0]].signal
    both = with_second_sender(frames, signal.layout.frame_id, since=20 * SECOND)
    (tmp_path / "two.log").write_bytes(bus.candump_text(both))
    (drive,) = edgevs.replay(tmp_path / "two.log", bundle).drives
    trace = drive.traces[TORQUE]
    is_ok, half = trace.status == STATUSES.index("ok"), len(trace.status) // 2
    assert is_ok[:half].mean() > 0.4 and not is_ok[half:].any()
    assert drive.rejected[signal.message]["senders"] and "two senders at once" in caplog.text
