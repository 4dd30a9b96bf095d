"""An ONNX node, as the code of an operator sees it."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from edgevs_exporters.c_graphs.program import Program
from edgevs_exporters.c_graphs.tensors import Tensor, Unsupported, View, constant

Value = Tensor | np.ndarray  # an array is a constant


@dataclass(frozen=True)
class Node:
    program: Program
    operator: str
    inputs: list[Value | None]  # None for an optional one that is left out
    attributes: dict[str, Any]
    outputs: int
    target: View | None  # the caller's buffer, if its result is an output of the graph

    def has(self, place: int) -> bool:
        return place < len(self.inputs) and self.inputs[place] is not None

    def tensor(self, place: int = 0) -> Tensor:
        value = self.inputs[place]
        if value is None:
            raise ValueError(f"{self.operator} lacks an input")
        if isinstance(value, np.ndarray) and value.dtype not in (np.float32, np.bool_):
            raise Unsupported(f"its {self.operator} computes with {value.dtype}, and not with float32")
        return constant(value) if isinstance(value, np.ndarray) else value

    def tensors(self) -> list[Tensor]:
        return [self.tensor(place) for place in range(len(self.inputs))]

    def view(self, place: int = 0) -> View:
        return self.program.stored(self.tensor(place))

    def indices(self, place: int) -> np.ndarray:
        value = self.inputs[place]
        if not isinstance(value, np.ndarray) or value.dtype.kind != "i":
            raise Unsupported(f"its {self.operator} has shapes or indices that are not constant")
        return value

    def integers(self, place: int, attribute: str = "") -> list[int]:
        """From an input, or from the attribute that an older opset has in its place; empty without both."""
        found = self.indices(place).ravel().tolist() if self.has(place) else self.attributes.get(attribute, [])
        return [int(number) for number in found]

    def axis(self, default: int, rank: int) -> int:
        return range(rank)[self.attributes.get("axis", default)]
