"""Keeping a predictor's constants exact in a runtime that stores them as float16.

OpenVINO does that by default. It would move a threshold by a part in 2,000, and turn +∞ into 65,504. So each constant
that would change is replaced by a few that float16 holds exactly, and by nodes that put it together again. Those start
from a zero that depends on the logits, or the runtime would work them out once and round the result.
"""

from itertools import count
from typing import Any

import numpy as np
import onnx
from onnx import helper, numpy_helper
from onnx.reference import ReferenceEvaluator
from onnxscript.optimizer import remove_unused_nodes

_STEP = 2.0**-11  # float16 has 11 significant bits


def protect_constants(model: onnx.ModelProto, logits: str, row_inputs: list[str]) -> None:
    """Change the nodes that follow from the values named `logits` and `row_inputs`. A network's stay as they are."""
    graph = model.graph
    for node in reversed(graph.node):  # an output may be a mere copy of what the predictor reads
        if node.op_type == "Identity" and logits in node.output:
            logits = node.input[0]
    constants, builder = _Constants(model), _Builder(graph, logits)
    replacements: dict[str, str] = {}
    dependent = {logits, *row_inputs}
    for node in graph.node:
        if dependent.isdisjoint(node.input):
            continue
        dependent.update(node.output)
        for place, name in enumerate(node.input):
            if name in constants.names and name not in replacements:
                array = constants.value_of(name)
                replacements[name] = builder.rebuild(array) if _would_change(array) else name
            node.input[place] = replacements.get(name, name)

    # The new nodes need only the logits, so they go right after the node that gives those.
    after = next((place + 1 for place, node in enumerate(graph.node) if logits in node.output), 0)
    for node in reversed(builder.nodes):
        graph.node.insert(after, node)
    remove_unused_nodes(model)


class _Constants:
    """The values that follow from no input. The exporter works out only the small ones, and a runtime the others."""

    def __init__(self, model: onnx.ModelProto) -> None:
        self._opsets = {entry.domain: entry.version for entry in model.opset_import}
        self._stored = {tensor.name: tensor for tensor in model.graph.initializer}
        self._made_by: dict[str, onnx.NodeProto] = {}
        self.names = set(self._stored)
        for node in model.graph.node:
            has_body = any(attribute.type == onnx.AttributeProto.GRAPH for attribute in node.attribute)
            if self.names.issuperset(filter(None, node.input)) and not has_body and "Random" not in node.op_type:
                self._made_by |= dict.fromkeys(node.output, node)
                self.names.update(filter(None, node.output))

    def value_of(self, name: str) -> np.ndarray:
        if name in self._stored:
            return numpy_helper.to_array(self._stored[name])
        node = self._made_by[name]
        inputs = {each: self.value_of(each) for each in node.input if each}
        outputs: Any = ReferenceEvaluator(node, opsets=self._opsets).run([name], inputs)
        return np.asarray(outputs[0])


def _would_change(array: np.ndarray) -> bool:
    if array.dtype not in (np.float32, np.float64):
        return False
    with np.errstate(over="ignore"):
        return not (np.isfinite(array).all() and (array.astype(np.float16) == array).all())


def in_pieces(array: np.ndarray) -> tuple[list[np.ndarray], np.ndarray]:
    """Pieces p and exponents e, all exact in float16, with `array` = (p₀ + p₁ / 2¹¹ + p₂ / 2²² + …) · 2ᵉ.

    Infinity is a power of 2 that overflows, and NaN is 0 times that.

    >>> pieces, exponent = in_pieces(np.array([4097, np.inf], dtype=np.float32))
    >>> [piece.tolist() for piece in pieces], exponent.tolist()
    ([[1.0, 1.0], [0.5, 0.0]], [12.0, 2048.0])
    """
    finite = np.isfinite(array)
    fraction, exponent = np.frexp(np.where(finite, array, np.sign(np.nan_to_num(array))))
    rest, exponent = 2 * fraction, np.where(finite, exponent - 1, 2048)
    pieces: list[np.ndarray] = []
    while not pieces or np.any(rest):
        piece = np.trunc(rest * 2**10) / 2**10
        pieces.append(np.asarray(piece, dtype=array.dtype))
        rest = (rest - piece) / _STEP
    return pieces, exponent.astype(array.dtype)


class _Builder:
    """Makes the `nodes` that rebuild constants, and adds their pieces to `graph`."""

    def __init__(self, graph: onnx.GraphProto, logits: str) -> None:
        self.graph, self.logits = graph, logits
        self.nodes: list[onnx.NodeProto] = []
        self._names = (f"exact_{number}" for number in count())
        self._basics: dict[np.dtype, tuple[str, str, str]] = {}

    def rebuild(self, array: np.ndarray) -> str:
        """The name of a value that equals `array`."""
        zero, step, two = self._basics_in(array.dtype)
        pieces, exponent = in_pieces(array)
        total = self._node("Add", zero, self._constant(pieces[-1]))
        for piece in reversed(pieces[:-1]):
            total = self._node("Add", self._node("Mul", total, step), self._constant(piece))
        return self._node("Mul", total, self._node("Pow", two, self._node("Add", zero, self._constant(exponent))))

    def _basics_in(self, dtype: np.dtype) -> tuple[str, str, str]:
        """0, the step between pieces, and 2, none of which a runtime can know beforehand."""
        if dtype not in self._basics:
            start, end = self._constant(np.array([0])), self._constant(np.array([1]))
            first_row = self._node("Slice", self.logits, start, end)
            number = self._node("ReduceSum", first_row, keepdims=0)
            zero = self._node("Cast", self._node("Less", number, number), to=helper.np_dtype_to_tensor_dtype(dtype))
            step, two = (self._node("Add", zero, self._constant(np.array(value, dtype))) for value in (_STEP, 2))
            self._basics[dtype] = zero, step, two
        return self._basics[dtype]

    def _constant(self, array: np.ndarray) -> str:
        self.graph.initializer.append(numpy_helper.from_array(array, next(self._names)))
        return self.graph.initializer[-1].name

    def _node(self, kind: str, *inputs: str, **attributes: Any) -> str:
        name = next(self._names)
        self.nodes.append(helper.make_node(kind, list(inputs), [name], name=f"node_{name}", **attributes))
        return name
