"""The default model's pass with its constants multiplied out. In so small a graph, the cost is the number of nodes."""

from typing import cast

import torch
from torch import Tensor, nn

from edgevs.model.transformer import FARTHEST, MASKED, Layer, Pass, Transformer
from edgevs_runtime.ticks.history import AGE, PRESENT


def cheapest_pass(model: Transformer, sensors: list[str], inputs: list[str]) -> nn.Module:
    """For one window at a time."""
    settings = model.settings
    if settings.layers == settings.cycles == len(sensors) == 1 and settings.changes and settings.input_gains:
        with torch.no_grad():
            return FoldedPass(model, sensors, inputs)
    return Pass(model, sensors, inputs)


class FoldedPass(nn.Module):
    """With one layer and one cycle, the only query is the prototype's, which is a constant.

    So the key weights fold into it, and the value weights into the merge. Row 0 of each table is the prototype's.
    """

    def __init__(self, model: Transformer, sensors: list[str], inputs: list[str]) -> None:
        super().__init__()
        sensor = model.indices("sensor", sensors)
        variates = torch.cat([sensor, model.indices("signal", inputs)])
        pairs = model.pair[sensor - model.first_sensor, variates]
        self.layer, self.head = cast(Layer, model.layers[0]), model.head
        self.newest = model.settings.patch - 1
        self.unit, self.mean = model.scaler.scale[sensor], model.scaler.center[sensor]
        self._fold_scaler(model, variates)
        self._fold_embedding(model, variates, pairs)
        self._fold_attention(model.relevance[pairs, 0])

    def _fold_scaler(self, model: Transformer, variates: Tensor) -> None:
        """The age passes unchanged, and presence becomes 0, or -1 for a missing input."""
        self.center = torch.zeros(len(variates), model.settings.window.features)
        self.scale = torch.ones_like(self.center)
        self.center[:, :AGE], self.center[:, PRESENT] = model.scaler.center[variates], 1
        self.scale[:, :AGE] = model.scaler.scale[variates]
        self.change_scale = model.scaler.change_scale[variates]
        self.prototype_window = self.center[:1].clone()

    def _fold_embedding(self, model: Transformer, variates: Tensor, pairs: Tensor) -> None:
        count = self.change_scale.shape[1]
        levels, _, changes, age = model.embed_in.weight.T.split([count + 1, 1, count, 1])
        self.from_levels, self.from_changes = torch.cat([levels, age, torch.zeros_like(age)]), 0.5 * changes
        self.hidden_bias = model.embed_in.bias + model.input_bias[pairs]
        self.hidden_bias[0] = 0
        self.from_hidden, self.gain = model.embed_out.weight.T.clone(), model.input_gain[pairs]
        self.token_bias = model.position(variates, 0).expand(len(variates), -1).clone()
        self.token_bias[1:] += model.embed_out.bias

    def _fold_attention(self, relevance: Tensor) -> None:
        layer, prototype = self.layer, self.token_bias[:1]
        query = layer.query(layer.attention_norm(prototype)).view(layer.heads, 1, -1)
        keys, values = (part.weight.unflatten(0, (layer.heads, -1)) for part in (layer.key, layer.value))
        self.query = (query * query.shape[-1] ** -0.5 @ keys)[:, 0]  # (head, width)
        self.score_bias = (relevance[0] * relevance).repeat(layer.heads, 1)
        self.mask = torch.zeros(layer.heads, self.center.shape[1])
        self.mask[:, PRESENT] = -MASKED
        self.merge = (values.transpose(1, 2) @ layer.merge.weight.T.unflatten(0, (layer.heads, -1))).flatten(0, 1)
        self.merge_bias = prototype + layer.merge.bias

    def forward(self, windows: Tensor) -> Tensor:
        """(1, input, window feature) -> (1, 1)."""
        rows = torch.cat([self.prototype_window, windows.squeeze(0)])
        levels = ((rows - self.center) / self.scale).clamp(-FARTHEST, FARTHEST)
        changes = ((levels[:, 1:AGE] - levels[:, : AGE - 1]) / self.change_scale).asinh()
        hidden = self.hidden_bias.addmm(levels, self.from_levels).addmm(changes, self.from_changes).relu()
        direct = levels[:, self.newest : self.newest + 1] * self.gain + self.token_bias
        tokens = self.layer.attention_norm(direct.addmm(hidden, self.from_hidden))
        scores = self.score_bias.addmm(self.mask, levels.T).addmm(self.query, tokens.T)
        own = self.merge_bias.addmm((scores.softmax(-1) @ tokens).view(1, -1), self.merge)
        own = own + self.layer.mlp(self.layer.mlp_norm(own))
        return self.head(own)[:, -1:] * self.unit + self.mean
