"""Weights of 16 or 8 bits, to save flash.

A matrix is rounded in the ONNX graph itself, where it stays float32. So every engine gives the readings of the C, which
sees that the matrix lies on a grid and stores integers. All arithmetic stays in float.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import onnx
from onnx import numpy_helper

from edgevs_exporters.c_graphs.weights import FEWEST_TO_ROUND, fewest_bits, in_steps


@dataclass
class _Matrix:
    values: np.ndarray  # as trained
    bits: int  # in which it is stored now
    tensors: dict[str, list[onnx.TensorProto]] = field(default_factory=dict)  # by the graphs that have it

    def set(self, bits: int) -> None:
        values = self.values
        if bits < 32:
            integers, scale = in_steps(values, bits)
            values = integers.astype(np.float32) * scale
        for tensor in (tensor for own in self.tensors.values() for tensor in own):
            tensor.CopyFrom(numpy_helper.from_array(values.reshape(tensor.dims), tensor.name))
        self.bits = bits


class Rounding:
    """Of the matrices of some graphs. One that several graphs have is rounded in all or in none, so it stays shared.

    `is_harmless` is asked of each graph that would change, by its key and with its new content.
    """

    def __init__(
        self, graphs: Mapping[str, bytes], is_harmless: Callable[[str, bytes], bool], bits: Sequence[int] = (16, 8)
    ) -> None:
        self._models = {key: onnx.load_from_string(content) for key, content in graphs.items()}
        self._is_harmless = is_harmless
        matrices: dict[bytes, _Matrix] = {}
        for key, model in self._models.items():
            for tensor in _right_factors(model.graph):
                values = numpy_helper.to_array(tensor).ravel()
                matrix = matrices.setdefault(values.tobytes(), _Matrix(values, fewest_bits(values)))
                matrix.tensors.setdefault(key, []).append(tensor)
        # An integer takes longer to multiply, so those matrices go first that a tick uses least often.
        in_order = sorted(matrices.values(), key=lambda matrix: (len(matrix.tensors), -matrix.values.size))
        self._untried = iter([(matrix, fewer) for fewer in bits for matrix in in_order])

    @property
    def graphs(self) -> dict[str, bytes]:
        return {key: model.SerializeToString() for key, model in self._models.items()}

    def save(self, wanted: int) -> int:
        """Round until so many more bytes are saved, or nothing is left to try. Gives how many were."""
        saved = 0
        for matrix, bits in self._untried:
            before = matrix.bits
            if bits >= before:
                continue
            matrix.set(bits)
            if all(self._is_harmless(key, self._models[key].SerializeToString()) for key in matrix.tensors):
                saved += matrix.values.size * (before - bits) // 8
            else:
                matrix.set(before)
            if saved >= wanted:
                break
        return saved


def _right_factors(graph: onnx.GraphProto) -> Iterator[onnx.TensorProto]:
    """The constants that are nothing but the right factor of products. A pole or a limit is never one."""
    factors, others = set[str](), set[str]()
    for node in graph.node:
        for place, name in enumerate(node.input):
            (factors if node.op_type in ("MatMul", "Gemm") and place == 1 else others).add(name)
    for tensor in graph.initializer:
        is_large = np.prod(tensor.dims) >= FEWEST_TO_ROUND
        if is_large and tensor.name in factors - others and np.isfinite(numpy_helper.to_array(tensor)).all():
            yield tensor
