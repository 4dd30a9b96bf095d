"""Whole ticks in C give the readings of the Python that is their reference."""

import contextlib
import gc
import itertools
import shutil
import weakref
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial
from random import Random

import numpy as np
import pytest
from support import stateful
from support.random_vehicle import BUSES, Vehicle, rewrite

import edgevs
from edgevs_exporters import native
from edgevs_runtime.base.errors import EdgevsError
from edgevs_runtime.bundle.classes import Classes
from edgevs_runtime.bundle.folder import Bundle
from edgevs_runtime.bundle.manifest import Input
from edgevs_runtime.bus.decoding import Decoder
from edgevs_runtime.bus.frames import Frames
from edgevs_runtime.bus.signals import Bits, OneSender, Signal, Watched
from edgevs_runtime.engines import libraries
from edgevs_runtime.serving.pipeline import Pipeline
from edgevs_runtime.serving.readings import STATUSES

pytestmark = pytest.mark.skipif(not shutil.which("cc"), reason="there is no C compiler")


class PlainVehicle(Vehicle):
    """Each of its messages is one frame, so the C decodes them. The guarded ones are watched for a second sender."""

    _isotp = _fast_packet = _j1939_transport = Vehicle._plain

    def _guarded(self, frame_id):
        (layout,) = super()._guarded(frame_id)
        step = 1 if layout.integrity.counter else 0
        senders = OneSender(19, step, 1, most_frames=4, most_reversals=1, watched=(Watched(Bits(8, 8), False, 20),))
        return [replace(layout, integrity=replace(layout.integrity, senders=senders))]


def with_a_formula_and_classes(manifest):
    first, second, derived = manifest.sensors["Sensor0"].inputs[:3]
    limits = replace(manifest.inputs[derived].limits, as_rate=False, max_age=0)
    formula = f"lowpass(`{first}`, 2) * 0.001 + `{second}` * 0.001"
    inputs = manifest.inputs | {derived: Input(Signal(derived), limits, formula)}
    gear = replace(manifest.sensors["Sensor1"], classes=Classes([-1, 0, 0.1, 1], ["R", "N", "", "D"]))
    return replace(manifest, inputs=inputs, sensors=manifest.sensors | {"Sensor1": gear})


@pytest.fixture(scope="module", params=[(Vehicle, 1), (PlainVehicle, 4)], ids=["transports", "single frames"])
def built(request, tmp_path_factory):
    """A made-up vehicle's bundle with its native engine, and a drive full of faults, gaps and jumps of the clock."""
    kind, seed = request.param
    folder, vehicle = tmp_path_factory.mktemp("tick"), kind(seed)
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("EDGEVS_CACHE", str(folder / "cache"))
        patch.setenv("CC", "cc -O0")
        patch.setattr(stateful, "write", partial(stateful.write, levels=[5] * (seed % 2)))
        path = vehicle.write_bundle(folder / "bundle")
        rewrite(path, with_a_formula_and_classes)
        native.build(path)
        yield Bundle(path), Frames.of(vehicle.drive(900)), seed


def opened(bundle, in_c, rates=None, watch=()):
    pipeline = Pipeline(bundle, "native", {bus: bus for bus in BUSES}, all_levels=True, false_alarms=1000)
    pipeline.dispatcher.may_serve_in_c = in_c
    pipeline.request(rates, watch)
    assert pipeline.dispatcher.served_by == ("C" if in_c else "Python")
    return pipeline


def assert_alike(found, expected):
    def words(readings):
        return [(each.time, each.sensor, each.status, each.faults, each.label) for each in readings]

    def numbers(readings):
        return np.array([each[2:5] for each in readings], float)

    assert words(found) == words(expected)
    np.testing.assert_allclose(numbers(found), numbers(expected), rtol=2e-5, atol=2e-5)


class Life:
    """All that can happen to a daemon, by a seed. After each restart, it is served `in_c()` or not."""

    def __init__(self, bundle, seed, in_c):
        self._bundle, self._random, self._in_c = bundle, Random(seed), in_c
        self.pipeline = opened(bundle, in_c())

    def through(self, frames):
        random, readings, start = self._random, [], 0
        happenings = [self._correct] * 4 + [self._request] * 2 + [self._restart, self._reload, self._change_level]
        while start < len(frames):
            stop = start + random.choice([20, 60, 300])
            for block in self.pipeline.ticks(frames[start:stop]):
                earliest = block.first + 2 if random.random() < 0.05 else None
                readings += self.pipeline.step(block.parts(random.choice([1, 1, 50])), earliest)
            if random.random() < 0.5 and stop < len(frames):
                random.choice([*happenings, self._lose_the_clock])(int(frames.time[stop]))
            start = stop
        return readings

    def _correct(self, _):
        for sensor in self._random.sample(sorted(self.pipeline.rates), 3):
            with contextlib.suppress(EdgevsError):
                self.pipeline.correct(sensor, self._random.uniform(-1, 1))

    def _request(self, _):
        sensors, fastest = self._random.sample(list(self._bundle.manifest.sensors), 8), 1e6 / self.pipeline.period
        self.pipeline.request({name: fastest / self._random.choice([1, 1, 3, 10]) for name in sensors})

    def _change_level(self, _):
        dispatcher = self.pipeline.dispatcher
        dispatcher.level = dispatcher.deepest_level - dispatcher.level

    def _lose_the_clock(self, _):
        self._random.choice([self.pipeline.dispatcher.distrust_clock, self.pipeline.dispatcher.switch_off])()

    def _restart(self, now):
        snapshot = self.pipeline.snapshot()
        self.pipeline = opened(self._bundle, self._in_c(), self.pipeline.rates)
        with contextlib.suppress(EdgevsError):
            self.pipeline.restore(snapshot or {}, now)

    def _reload(self, _):
        old = self.pipeline
        self.pipeline = opened(self._bundle, old.dispatcher.may_serve_in_c, old.rates)
        self.pipeline.inherit(old)


def test_faults_gaps_corrections_requests_and_restarts_give_the_readings_of_python(built):
    bundle, frames, seed = built
    expected = Life(bundle, seed, lambda: False).through(frames)
    assert {each.status for each in expected} == set(STATUSES) and len(expected) > 4000
    assert_alike(Life(bundle, seed, lambda: True).through(frames), expected)
    in_turn = partial(next, itertools.cycle([True, False]))  # each takes up the state that the other saved
    assert_alike(Life(bundle, seed, in_turn).through(frames), expected)


def test_frames_give_the_same_ticks_and_rejections_to_the_last_bit(built):
    bundle, frames, _ = built
    in_c, in_python = opened(bundle, True), opened(bundle, False)
    has_transports = any(layout and layout.transport != "none" for layout in in_c.layouts)
    assert isinstance(in_c._decoder, Decoder) == has_transports
    for start in range(0, len(frames), 500):
        batch = frames[start : start + 500]
        for found, expected in zip(in_c.ticks(batch), in_python.ticks(batch), strict=True):
            np.testing.assert_equal(vars(found), vars(expected))
    assert in_c.rejected == in_python.rejected
    assert has_transports or {each.reason for each in in_c.rejected} == {"checksum", "counter", "senders"}


def test_blocks_of_ticks_give_what_replay_and_the_watch_need(built):
    bundle, frames, _ = built

    def described(in_c):
        pipeline = opened(bundle, in_c)
        rows = [span.at(row) for span in pipeline.spans(pipeline.ticks(frames)) for row in range(len(span.due))]
        return [(row.first, row.faults, row.statuses.tolist(), row.in_doubt.tolist()) for row in rows]

    assert described(True) == described(False)


def test_a_block_gives_exactly_the_readings_of_its_single_ticks(built):
    bundle, frames, _ = built
    live, replayed = opened(bundle, True), opened(bundle, True)
    singly = [each for block in live.ticks(frames) for tick in block.parts(1) for each in live.step([tick])]
    spans = replayed.spans(replayed.ticks(frames))
    assert singly == [each for span in spans for each in span.readings(live.period, bundle.manifest.lead)]


def test_python_serves_a_bundle_whose_tick_is_not_built_and_says_so(built, tmp_path, caplog):
    bundle, *_ = built
    changed = shutil.copytree(bundle.path, tmp_path / "bundle")
    rewrite(changed, lambda manifest: replace(manifest, coverage=0.8))
    with edgevs.Runtime(bundle.path) as runtime, edgevs.Runtime(changed) as other:
        assert (runtime.served_by, other.served_by) == ("C", "Python")
    assert "served by Python" in caplog.text and "Run: edgevs build --target cpu" in caplog.text


def test_a_tick_that_was_compiled_wrongly_is_not_kept(built, tmp_path, monkeypatch, caplog):
    changed = shutil.copytree(built[0].path, tmp_path / "bundle")
    rewrite(changed, lambda manifest: replace(manifest, coverage=0.7))
    monkeypatch.setenv("CC", "cc -O0 -Dsqrtf=expf")
    assert all(engine.checked for engine in native.build(changed))
    assert "fails the self-check" in caplog.text and not libraries.is_built(Bundle(changed), None)


@pytest.mark.parametrize("in_c", [True, False])
def test_a_pipeline_that_is_replaced_frees_its_bundle_without_the_garbage_collector(built, in_c):
    bundle = Bundle(built[0].path)
    pipeline, reference = opened(bundle, in_c), weakref.ref(bundle)
    pipeline.step(pipeline.ticks(built[1][:200]))
    gc.disable()
    try:
        del pipeline, bundle
        assert reference() is None
    finally:
        gc.enable()


def test_one_thread_may_change_the_request_while_another_takes_readings(built):
    bundle, *_ = built
    with edgevs.Runtime(bundle.path) as runtime, ThreadPoolExecutor(1) as other:
        requests = [other.submit(runtime.request, sensors) for sensors in [None, ["Left", "Quiet"]] * 20]
        readings, second = runtime.advance(0), 0
        while not requests[-1].done() or second < 5:
            readings += runtime.advance(second := second + 1)
    assert not any(request.exception() for request in requests)
    ticks = [round(each.time * 1e6 / bundle.manifest.period_us) for each in readings if each.sensor == "Left"]
    assert ticks == list(range(ticks[0], ticks[0] + second * 10**6 // bundle.manifest.period_us))
