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
from onnxscript.optimizer import remove_unused_nodes

from tacp_torch.export.runtime import session_for

_STEP = 2.0**-11  # float16 has 11 significant bits


def protect_constants(model: onnx.ModelProto, logits: str) -> None:
    """Change the nodes that follow from any input, or from its size. Those of the network that gives `logits` stay."""
    graph = model.graph
    for node in reversed(graph.node):  # an output may be a mere copy of what the predictor reads
        if node.op_type == "Identity" and logits in node.output:
            logits = node.input[0]
    network = _values_before(graph, logits)
    dependent = _nodes_after(graph, {entry.name for entry in graph.input})
    readers = [node for node in dependent if network.isdisjoint(node.output)]
    constants = _constants_among({name for node in readers for name in node.input}, model)
    builder = _Builder(graph, logits)
    replacements = {name: builder.rebuild(array) for name, array in constants.items() if _would_change(array)}
    for node in readers:
        node.input[:] = [replacements.get(name, name) for name in node.input]

    # The new nodes need only the logits, so they go right after the node that gives those.
    after = next((place + 1 for place, node in enumerate(graph.node) if logits in node.output), 0)
    for node in reversed(builder.nodes):
        graph.node.insert(after, node)
    remove_unused_nodes(model)


def _values_before(graph: onnx.GraphProto, last: str) -> set[str]:
    """`last`, and the values on which it depends."""
    needed = {last}
    for node in reversed(graph.node):
        if not needed.isdisjoint(node.output):
            needed.update(_read_by(node))
    return needed - {""}


def _read_by(node: onnx.NodeProto) -> set[str]:
    """Its inputs, and what the body of a branch or loop takes from outside."""
    inner = [each for attribute in node.attribute for each in attribute.g.node]
    return set(node.input).union(*map(_read_by, inner))


def _nodes_after(graph: onnx.GraphProto, sources: set[str]) -> list[onnx.NodeProto]:
    """The nodes that depend on any of the values `sources`."""
    dependent, nodes = set(sources), []
    for node in graph.node:
        if not dependent.isdisjoint(_read_by(node)):
            dependent.update(node.output)
            nodes.append(node)
    return nodes


def _constants_among(names: set[str], model: onnx.ModelProto) -> dict[str, np.ndarray]:
    """The values that follow from no input. The exporter has worked out only the small ones, so all are run here."""
    known, nodes = {"", *(tensor.name for tensor in model.graph.initializer)}, []  # "" is an input left out
    for node in model.graph.node:
        has_body = any(attribute.type == onnx.AttributeProto.GRAPH for attribute in node.attribute)
        if known.issuperset(node.input) and not has_body and "Random" not in node.op_type:
            known.update(node.output)
            nodes.append(node)
    stored = {tensor.name: tensor for tensor in model.graph.initializer}
    constants = {name: numpy_helper.to_array(tensor) for name, tensor in stored.items() if name in names}
    computed = [name for node in nodes for name in node.output if name and name in names]
    if not computed:
        return constants

    read = [stored[name] for name in stored.keys() & {name for node in nodes for name in node.input}]
    graph = helper.make_graph(nodes, "constants", [], [onnx.ValueInfoProto(name=name) for name in computed], read)
    part = helper.make_model(graph, opset_imports=model.opset_import, ir_version=model.ir_version)
    remove_unused_nodes(part)
    return constants | dict(zip(computed, session_for(part.SerializeToString()).run(computed, {}), strict=True))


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
