"""A predictor, with or without a model in front, as an ONNX graph whose inputs and outputs have names."""

import logging
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn

from tacp_torch.export.dimensions import Free
from tacp_torch.export.shapes import Ranges, for_exporter, name_dimensions, traced_ranges
from tacp_torch.gate import AutoAccept
from tacp_torch.predictor import ConformalPredictor

ROW_INPUTS = ("u", "weights", "groups")
"""What a predictor may need beside the logits. The graph's inputs bear the names of its arguments."""


class Served(nn.Module):
    """Takes the graph's inputs in the order of `input_names`, and gives its outputs.

    Args:
        by_keyword: Whether the model takes its inputs by their names, and not by position.
        with_probabilities: Whether it gives `predictor.probabilities` too.
    """

    def __init__(
        self,
        predictor: ConformalPredictor,
        model: nn.Module | None,
        input_names: Sequence[str],
        by_keyword: bool,
        gate: AutoAccept | None = None,
        with_probabilities: bool = False,
    ) -> None:
        super().__init__()
        self.predictor, self.model, self.by_keyword = predictor, model, by_keyword
        self.input_names = list(input_names)
        self.output_names = ["sets"] if model is None else ["sets", predictor.inputs]
        self.gate, self.with_probabilities = gate, with_probabilities
        if with_probabilities:
            self.output_names.append("probabilities")
        if gate is not None:
            self.output_names.append("accepted")

    def forward(self, *tensors: Tensor) -> tuple[Tensor, ...]:
        inputs = dict(zip(self.input_names, tensors, strict=True))
        logits = self.logits(inputs)
        outputs = [self.sets(logits, inputs)]
        if self.model is not None:
            outputs.append(logits)
        if self.with_probabilities:
            outputs.append(self.probabilities(logits, inputs))
        if self.gate is not None:
            outputs.append(self.gate(logits))
        return tuple(outputs)

    def logits(self, inputs: Mapping[str, Tensor]) -> Tensor:
        own = {name: tensor for name, tensor in inputs.items() if name not in ROW_INPUTS}
        if self.model is None:
            return own[self.predictor.inputs]
        output = self.model(**own) if self.by_keyword else self.model(*own.values())
        logits = output.get("logits") if isinstance(output, Mapping) else getattr(output, "logits", output)
        if not isinstance(logits, Tensor):
            raise TypeError(
                f"The model must return a tensor, or an object or dict with `logits`, but gave a "
                f"{type(output).__name__}. Wrap it in a module that returns what the predictor was calibrated on."
            )
        return logits

    def sets(self, logits: Tensor, inputs: Mapping[str, Tensor]) -> Tensor:
        return self.predictor(logits, **{name: inputs[name] for name in ROW_INPUTS if name in inputs})

    def probabilities(self, logits: Tensor, inputs: Mapping[str, Tensor]) -> Tensor:
        return self.predictor.probabilities(logits, groups=inputs.get("groups"))


def to_onnx(served: Served, example: Mapping[str, Tensor], free: list[Free]) -> tuple[Any, Ranges]:
    """The `onnx.ModelProto`, and the sizes for which it was traced. The rows of every input are free too."""
    with _quiet():
        program = torch.onnx.export(
            served,
            tuple(example.values()),
            input_names=served.input_names,
            output_names=served.output_names,
            dynamic_shapes=(for_exporter(example, free),),
            dynamo=True,
            verbose=False,
        )
    assert program is not None
    assert program.exported_program is not None
    proto = program.model_proto
    for node in proto.graph.node:
        del node.metadata_props[:]  # Python stack traces, with the paths of the exporting machine
    _restore_input_names(proto, served.input_names)
    from tacp_torch.export.constants import protect_constants  # it needs the `onnx` extra

    protect_constants(proto, served.predictor.inputs)
    ranges = traced_ranges(program.exported_program, served.input_names)
    name_dimensions(proto, free, ranges)
    return proto, ranges


def _restore_input_names(proto: Any, names: Sequence[str]) -> None:
    """PyTorch 2.8 calls an input after the output, if a model hands it straight on."""
    for entry, name in zip(proto.graph.input, names, strict=False):
        if entry.name in names:
            continue
        for node in proto.graph.node:
            node.input[:] = [name if each == entry.name else each for each in node.input]
        entry.name = name


@contextmanager
def _quiet() -> Iterator[None]:
    """The exporter remarks on its own internals. What matters is checked afterwards."""
    levels = {logger: logger.level for logger in map(logging.getLogger, ("torch.onnx", "onnxscript", "onnx_ir"))}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            for logger in levels:
                logger.setLevel(logging.ERROR)
            yield
        finally:
            for logger, level in levels.items():
                logger.setLevel(level)
