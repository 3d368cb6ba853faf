"""The free dimensions of a graph: what the exporter is told of them, and what it has made of them."""

import math
import re
from collections.abc import Mapping
from typing import Any

from torch import Tensor
from torch.export import Dim, ExportedProgram

from tacp_torch.export.dimensions import Free, batch_name
from tacp_torch.support.warning import warn

Ranges = dict[tuple[str, int], tuple[float, float]]
"""By input and dimension, the least and the greatest size for which the model was traced."""


def for_exporter(inputs: Mapping[str, Tensor], free: list[Free]) -> tuple[dict[int, Any], ...]:
    """Each input's `dynamic_shapes`. Under `Dim.AUTO` a model that fixes a size is traced, so we can say which."""
    if not any(dim.axis for dim in free):
        return ({0: Dim("batch")},) * len(inputs)
    shapes: dict[str, dict[int, Any]] = {name: {0: Dim.AUTO} for name in inputs}
    if "u" in inputs:  # there may be a draw for each token or pixel
        shapes["u"] = dict.fromkeys(range(inputs["u"].ndim), Dim.AUTO)
    for dim in free:
        if dim.axis == 0:
            continue
        least = dim.size(dim.least) if dim.least > 2 else None
        most = dim.size(int(dim.most)) if dim.most < math.inf else None
        shapes[dim.input][dim.axis] = Dim.AUTO(min=least, max=most)
    return tuple(shapes.values())


def traced_ranges(program: ExportedProgram, names: list[str]) -> Ranges:
    """A branch on a size narrows its range. An ONNX file forgets that, and takes the traced branch at any size."""
    nodes = [node for node in program.graph.nodes if node.name in program.graph_signature.user_inputs]
    ranges: Ranges = {}
    for name, node in zip(names, nodes, strict=True):
        for axis, size in enumerate(node.meta["val"].shape):
            if isinstance(size, int) or size.node.expr.is_number:
                ranges[name, axis] = int(size), int(size)
            elif size.node.expr in program.range_constraints:
                bounds = program.range_constraints[size.node.expr]
                ranges[name, axis] = float(bounds.lower), float(bounds.upper)
    return ranges


def input_shapes(proto: Any) -> dict[str, list[int | str]]:
    """A fixed dimension is its size, and a free one its name."""
    return {
        entry.name: [dim.dim_param or dim.dim_value for dim in entry.type.tensor_type.shape.dim]
        for entry in proto.graph.input
    }


def still_free(proto: Any, free: list[Free]) -> list[Free]:
    """Those that the graph leaves free, apart from the batch size. Raises if the model fixed one that it must not."""
    shapes = input_shapes(proto)
    if any(isinstance(shape[0], int) for shape in shapes.values()):
        raise ValueError(
            "The model fixes the batch size, so nothing was written. In its `forward`, use `x.shape[0]` in place of "
            "`len(x)`, and no Python loop over the rows."
        )
    fixed = [dim for dim in free if isinstance(shapes[dim.input][dim.axis], int)]
    for dim in fixed:
        if dim.required:
            raise ValueError(
                f"`dynamic_shapes` asks for {dim} to be free, but the model fixes it at {shapes[dim.input][dim.axis]}, "
                "so nothing was written. Free it in every input that has it. In `forward`, use no `int(...)` of that "
                "size and no Python loop over it. If a layer or the number of classes sets it, leave it fixed."
            )
    if fixed:
        sizes = ", and ".join(f"{dim} at {shapes[dim.input][dim.axis]}" for dim in fixed)
        warn(f"The model fixes {sizes}, as `Dim.AUTO` allows. The graph takes no other size there.")
    return [dim for dim in free if dim.axis and dim not in fixed]


def name_dimensions(proto: Any, free: list[Free], ranges: Ranges) -> None:
    """In place of each of the exporter's symbols, put the user's name, or its size if it can have only one."""
    shapes, names = input_shapes(proto), {}
    for (name, axis), (least, most) in ranges.items():
        if least == most:
            names[shapes[name][axis]] = str(int(least))
    for shape in shapes.values():
        names.setdefault(shape[0], batch_name(free))
    for dim in free:
        if dim.name is not None:
            names.setdefault(shapes[dim.input][dim.axis], dim.name)
    for name, axis in ranges:
        names.setdefault(shapes[name][axis], f"{name}_dim_{axis}")

    for entry in (*proto.graph.input, *proto.graph.output, *proto.graph.value_info):
        for size in entry.type.tensor_type.shape.dim:
            if not size.dim_param:
                continue
            text = names.get(size.dim_param) or _reworded(size.dim_param, names)
            if text.isdecimal():
                size.dim_value = int(text)
            else:
                size.dim_param = text


def _reworded(formula: str, names: Mapping[Any, str]) -> str:
    """A size that the exporter has worked out from its symbols, in their `names`.

    >>> _reworded("s1 + s12//2", {"s1": "length", "s12": "n + 1"})
    'length + (n + 1)//2'
    """

    def term(word: re.Match[str]) -> str:
        name = names.get(word[0], word[0])
        return name if re.fullmatch(r"\w+", name) else f"({name})"

    return re.sub(r"\w+", term, formula)
