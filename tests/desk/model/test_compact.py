import numpy as np
import pytest
import torch

from edgevs.model.base import Rows
from edgevs.model.compact import CompactTransformer
from edgevs.model.compact.scan import scan
from edgevs.model.settings import PRESETS, changed
from edgevs.model.stored import Trained
from edgevs.model.wiring import Wiring

SIGNALS = list("abcde")


def made(**changes):
    torch.manual_seed(0)
    model = CompactTransformer(changed(PRESETS["default"], changes), Wiring({"x": SIGNALS, "y": SIGNALS}, [], ["y"]))
    for weights in model.eval().requires_grad_(False).parameters():  # some start at zero
        weights += 0.1 * torch.randn_like(weights)
    windows = torch.randn(40, 5, model.settings.window.features)
    windows[..., -1] = 1
    return model, windows


def run(model, windows, sensor="y", inputs=SIGNALS, **more):
    signals = model.indices("signal", inputs)[None]
    features, carries = model.scaler(windows, signals), torch.arange(len(windows)) > 0
    rows = Rows(
        features[None, None],
        windows[None, None, ..., -1],
        carries[None, None],
        signals,
        model.indices("sensor", [sensor])[None],
        **more,
    )
    return model.estimate(rows)


@pytest.mark.parametrize("kind", [torch.double, torch.cdouble])
@pytest.mark.parametrize("steps", [1, 2, 7, 16, 33])
def test_the_scan_and_its_gradients_are_those_of_a_loop(steps, kind):
    torch.manual_seed(steps)
    kept, added = (torch.rand(steps, 2, dtype=kind, requires_grad=True) for _ in range(2))
    state = before = torch.rand(2, dtype=kind)
    states = []
    for step in range(steps):
        states.append(state := kept[step] * state + added[step])
    assert torch.allclose(scan(kept, added, before), torch.stack(states))
    assert torch.autograd.gradcheck(scan, (kept, added, before), fast_mode=True)


@pytest.mark.parametrize(
    "changes", [{}, {"heads": 4}, {"gated": False}, {"input_gains": False}, {"variate_embeddings": False}, {"state": 0}]
)
def test_a_pruned_model_equals_the_full_one_with_the_other_inputs_masked(changes):
    model, windows = made(**changes)
    pruned = run(model.rewired(Wiring({"y": ["d", "b"]}, [], ["y"])), windows[:, [3, 1]], inputs=["d", "b"]).values
    assert not torch.allclose(pruned, run(model, windows).values, atol=1e-3)
    windows[:, [0, 2, 4], -1] = 0
    assert torch.allclose(pruned, run(model, windows).values, atol=1e-5)


def test_the_state_carries_the_past_and_never_the_future():
    model, windows = made()
    other = windows.clone()
    other[10, :, :-2] += 1
    difference = (run(model, windows).values - run(model, other).values).abs().flatten()
    assert difference[:10].max() == 0 and difference[10:].min() > 0


def test_an_input_with_no_relevance_has_no_say_whatever_its_own_weights():
    model, windows = made()
    row = model.pairs.index(("y", ("signal", "c")))
    model.relevance[row] = -20
    model.slow.values[row] *= 1e4
    model.slow.queries *= 1e4
    model.slopes[row] = 1
    model.scaler.edges[: model.first_sensor] = torch.tensor([-5.0, 5.0])
    other = windows.clone()
    other[:, 2, :-2] = 10
    assert torch.allclose(run(model, windows).values, run(model, other).values, atol=1e-4)


def test_beyond_its_edge_an_input_moves_the_estimate_along_its_slope():
    model, windows = made()
    model.scaler.edges[: model.first_sensor] = torch.tensor([-3.0, 3.0])
    model.slopes[model.pairs.index(("y", ("signal", "a")))] = torch.tensor([0.25, -2.0])
    values = []
    for level in (-5, -3, 3, 4, 6):
        windows[:, 0, :-2] = level
        values.append(float(run(model, windows).values.flatten()[-1]))
    assert np.diff(values)[[0, 2, 3]] == pytest.approx([0.5, -2, -4], abs=1e-4)


def served_of(trained):
    name = next(name for name in trained.card.wiring.remembering if name not in trained.card.wiring.waiting)
    card = trained.card.sensors[name]
    served = trained.model.served({name: (card, card.levels[-1])}, card.sensor.inputs, card.sensor.inputs, 1)
    return name, card.sensor.inputs, served.requires_grad_(False), torch.from_numpy(trained.windows[name])


@pytest.mark.parametrize("is_told", [False, True])
def test_the_vehicles_pass_gives_what_training_does_between_steps_in_old_age_and_when_told(model, is_told):
    trained = Trained.load(model)
    name, inputs, served, windows = served_of(trained)
    windows = windows.repeat(8, 1, 1)  # far longer than a crop
    phases = torch.tensor([1, 0.25, 0.75, 1]).repeat(len(windows) // 4)
    (mean, deviation), slot = trained.model.unit_of(name), served.correction_slots[name]
    state, found, told = torch.zeros(1, served.state_size), [], torch.full(phases.shape, torch.nan)
    if is_told:
        told[0], state[0, slot + 1] = 0.5, 1
        for _ in range(3):
            state[0, slot] += mean + 0.5 * deviation - float(served(windows[:1], state, torch.ones(1, 1))[0])
    for window, phase in zip(windows, phases, strict=True):
        tick = served.sensors[0].path(
            served.scaler(window[None], served.signals), window[None, :, -1], state, phase.view(1, 1)
        )
        found.append([float(tick.value), float(tick.log_spread)])
        state = tick.next_state if phase == 1 else state
    expected = run(trained.model, windows, name, inputs, phases=phases[None, None], told=told[None, None])
    assert torch.allclose(torch.tensor(found)[:, 0], expected.values.flatten(), atol=1e-3)
    assert torch.allclose(torch.tensor(found)[:, 1], expected.log_spreads.flatten(), atol=1e-3)


def test_no_state_counts_as_older_than_training_saw_one():
    model, windows = made(horizon=4)
    model.slow.spread_layer.weight[:, : model.settings.width] = 0  # so that only its age can move the spread
    spreads = run(model, windows[:1].repeat(400, 1, 1)).log_spreads.flatten()
    assert spreads[0] != spreads[8] == spreads[-1]


def test_the_fast_state_stays_bounded_whatever_its_weights():
    model = CompactTransformer(PRESETS["default"], Wiring({"y": SIGNALS}, [], ["y"], ringing=["y"])).eval()
    model.requires_grad_(False).fast.log_times += 50
    windows = torch.randn(1, 5, model.settings.window.features).repeat(60_000, 1, 1)
    windows[..., -1] = 1
    windows[..., :-2] *= torch.sin(torch.arange(60_000) * float(model.fast.log_angles[0, 0, 3].exp()))[:, None, None]
    values = run(model, windows).values.flatten().abs()
    assert values[-5000:].max() < 1.05 * values[-15_000:-10_000].max() < 100
