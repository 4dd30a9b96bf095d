from dataclasses import replace

import pytest
import torch

from edgevs.model import transformer as model_module
from edgevs.model.settings import PRESETS, Settings, changed
from edgevs.model.transformer import Bias, Pass, Transformer, attend
from edgevs.model.wiring import Wiring

SIGNALS = list("abcde")
WIRING = Wiring({"x": ["a", "b", "c"], "y": ["c", "d", "e"]}, [["x", "y"]])
LOOPED = Settings(cycles=3, layers=2, feedback=True, width=8, hidden=8, heads=2)
SMALL_PAPER = replace(PRESETS["paper"], width=8, hidden=8, streaming=False)  # as release 1.0 had it


def made(settings=LOOPED, wiring=WIRING):
    torch.manual_seed(0)
    model = Transformer(settings, wiring).eval().requires_grad_(False)
    model.relevance[1:] = torch.randn_like(model.relevance[1:])
    windows = torch.randn(4, 5, settings.window.features)
    windows[..., -1] = 1
    return model, windows


def cycles_of(model, windows, teacher=None):
    signals, sensors = model.indices("signal", SIGNALS).expand(4, -1), model.indices("sensor", ["x", "y"]).expand(4, -1)
    return torch.stack(model(model.scaler(windows, signals), windows[..., -1], signals, sensors, teacher), 2)


@pytest.mark.parametrize("settings", [Settings(compact=False, heads=4), LOOPED, SMALL_PAPER])
def test_a_pruned_model_equals_the_full_one_with_the_other_inputs_masked(settings):
    model, windows = made(settings, Wiring({"x": SIGNALS, "y": SIGNALS}, []))
    pruned = Pass(model.rewired(Wiring({"y": ["d", "b"]}, [])), ["y"], ["d", "b"])(windows[:, [3, 1]])
    assert not torch.allclose(pruned, Pass(model, ["y"], SIGNALS)(windows), atol=1e-4)
    windows[:, [0, 2, 4], -1] = 0
    assert torch.allclose(pruned, Pass(model, ["y"], SIGNALS)(windows), atol=1e-6)


def test_a_missing_input_is_not_read_as_zero_or_as_anything():
    model, windows = made()
    zeroed, missing, garbled = windows.clone(), windows.clone(), windows.clone()
    zeroed[:, 0, :-1], missing[:, 0], garbled[:, 0], garbled[:, 0, -1] = 0, 0, 77, 0
    assert torch.equal(cycles_of(model, missing), cycles_of(model, garbled))
    assert not torch.allclose(cycles_of(model, missing), cycles_of(model, zeroed), atol=1e-4)


def test_no_cycle_sees_a_later_one():
    model, windows = made(SMALL_PAPER)
    later = windows.clone()
    later[..., 3 * 32 : -2] += 1
    difference = (cycles_of(model, windows) - cycles_of(model, later)).abs().amax((0, 1, 3))
    assert (difference > 0).tolist() == [False] * 3 + [True] * 3


def test_closed_loop_is_teacher_forcing_with_its_own_estimates_and_a_sensor_hears_its_neighbours():
    model, windows = made()
    own = cycles_of(model, windows)
    assert torch.allclose(own, cycles_of(model, windows, own), atol=1e-6)
    told = own.clone()
    told[:, 0, 0] += 3  # the estimate of x in the first cycle
    difference = (cycles_of(model, windows, told) - own).abs().amax((0, 3))
    assert (difference > 1e-6).tolist() == [[False, True, True]] * 2


def test_closed_loop_stays_bounded_for_any_input():
    model, windows = made()
    windows[..., :-2] *= 1e30
    assert cycles_of(model, windows).abs().max() < 100


def test_the_bias_of_a_pass_is_the_mean_of_its_sensors_outer_products(monkeypatch):
    (model, windows), biases = made(), []
    monkeypatch.setattr(model_module, "attend", lambda *arguments: biases.append(arguments[3]) or attend(*arguments))
    cycles_of(model, windows)
    vectors = model.relevance[model.pair, 0].roll(2, 1)  # the sensors' tokens come first
    assert torch.allclose(
        biases[0].query[0] @ biases[0].key[0].T, sum(torch.outer(r, r) for r in vectors) / 2, atol=1e-6
    )


def test_the_bias_as_extra_width_is_exact(monkeypatch):
    arguments = [torch.randn(2, 3, 9, 4) for _ in range(3)] + [
        Bias(*torch.randn(2, 2, 9, 2), -1e4 * (torch.rand(2, 9) < 0.3))
    ]
    plain = attend(*arguments)
    monkeypatch.setattr(model_module, "LARGEST_BIAS_MATRIX", 0)
    assert torch.allclose(plain, attend(*arguments), atol=1e-5)
    assert torch.allclose(plain, attend(*arguments[:3], arguments[3]._replace(is_matrix=True)), atol=1e-5)


def test_the_paper_preset_has_the_papers_size():
    signals = [f"s{n}" for n in range(1713)]
    model = Transformer(PRESETS["paper"], Wiring({f"v{n}": signals for n in range(16)}, []))
    assert sum(weights.numel() for weights in model.parameters()) == pytest.approx(7.8e6, rel=0.01)
    assert model.relevance.numel() == pytest.approx(27.4e3, rel=0.02)


def test_a_setting_that_forces_the_full_transformer_says_so(caplog):
    assert changed(Settings(), {"heads": 4}).architecture == "compact" and not caplog.messages
    assert changed(Settings(), {"heads": 32}).architecture == "full"
    assert caplog.messages[0].startswith("heads=32 needs the full transformer")
