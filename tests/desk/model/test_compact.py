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


def run(model, windows, sensor="y", inputs=SIGNALS):
    signals = model.indices("signal", inputs)[None]
    features, carries = model.scaler(windows, signals), torch.arange(len(windows)) > 0
    rows = Rows(
        features[None, None],
        windows[None, None, ..., -1],
        carries[None, None],
        signals,
        model.indices("sensor", [sensor])[None],
    )
    return model.estimate(rows)


@pytest.mark.parametrize("steps", [1, 2, 7, 16, 33])
def test_the_scan_and_its_gradients_are_those_of_a_loop(steps):
    torch.manual_seed(steps)
    kept, added = (torch.rand(steps, 3, dtype=torch.double, requires_grad=True) for _ in range(2))
    state, states = 0, []
    for step in range(steps):
        states.append(state := kept[step] * state + added[step])
    assert torch.allclose(scan(kept, added), torch.stack(states))
    assert torch.autograd.gradcheck(scan, (kept, added))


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


def test_the_vehicles_pass_steps_as_training_did(model):
    trained = Trained.load(model)
    name = trained.card.wiring.remembering[0]
    card, windows = trained.card.sensors[name], torch.from_numpy(trained.windows[name])
    served = trained.model.served({name: (card, card.levels[-1])}, card.sensor.inputs, card.sensor.inputs, 1)
    state, values = torch.zeros(1, served.state_size), []
    with torch.no_grad():
        for window in windows:
            value, _, _, state = served(window[None], state, torch.ones(1, 1))
            values.append(float(value))
        mean, deviation = trained.model.unit_of(name)
        expected = run(trained.model, windows, name, card.sensor.inputs).values.flatten().numpy() * deviation + mean
    assert np.abs(values - expected).max() < 1e-4 * deviation
