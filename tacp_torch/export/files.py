"""From a calibrated predictor to a checked ONNX file."""

import copy
import json
import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Literal

import torch
from torch import Tensor, nn
from torch.export import AdditionalInputs, ShapesCollection

from tacp_torch.engine.rules.graphs import differ_in_low_bits, unsafe_in_float16
from tacp_torch.export.checking import check_dtypes, check_graph
from tacp_torch.export.dimensions import Free, bound, free_dimensions
from tacp_torch.export.gates import gate_for_export
from tacp_torch.export.graph import ROW_INPUTS, Served, to_onnx
from tacp_torch.export.resizing import for_tracing, other_batches
from tacp_torch.export.shapes import input_shapes, still_free
from tacp_torch.export.simulated import simulated_logits, simulated_row_inputs
from tacp_torch.gate import AutoAccept
from tacp_torch.predictor import ConformalPredictor, calibration_of
from tacp_torch.support.arguments import one_of
from tacp_torch.support.atomic import atomic_write, check_writable
from tacp_torch.support.class_names import checked_names
from tacp_torch.support.extras import require
from tacp_torch.support.inputs import as_tensor
from tacp_torch.support.messages import Argument, ConformalError, Message

_LARGEST_FILE = 2**31  # of protobuf, in bytes


def export_onnx(
    predictor: ConformalPredictor,
    path: str | os.PathLike[str],
    *,
    model: nn.Module | None = None,
    example: Tensor | Sequence[Tensor] | Mapping[str, Tensor] | None = None,
    precision: Literal["float32", "float16"] = "float32",
    gate: AutoAccept | None = None,
    probabilities: bool = False,
    dynamic_shapes: Mapping[str, Any] | Sequence[Any] | ShapesCollection | AdditionalInputs | None = None,
) -> dict[str, str]:
    """Write a calibrated predictor as an ONNX file, once onnxruntime has given the same sets as PyTorch.

    The graph takes `logits` (or `probs`), and those of `u`, `weights` and `groups` that the predictor needs. It gives
    the bool `sets`. The batch size is free, as is all that `dynamic_shapes` frees. Its metadata holds `alpha`,
    `guarantee` and `precision`, and as JSON lists any `class_names` and `group_ids`. This needs the `onnx` extra.

    Groups with large numbers, such as those named by text, are matched by their low 32 bits, and two that agree there
    are refused. Weights are summed in float64, and a runtime that narrows this moves α by about 10⁻⁷ times the number
    of thresholds. It can also lose the ties of a float64 predictor with a scaling or a cost of rank.

    Args:
        model: Goes in front, in eval mode. It must give what the predictor was calibrated on: as a tensor, or as the
            `logits` of an object or dict. The graph then takes the model's inputs, and gives its `logits` too.
        example: A batch that sets the inputs' shapes and dtypes, and on which the graph is checked. For a model it is
            a tensor (named `input`), a tuple (`input_0`, ...) or a dict of keywords. Without a model it is logits,
            by default simulated rows `[N, K]` in the precision of `predictor.thresholds`.
        precision: "float16" if the whole graph will be converted to it, or run in it. The file's types are the same,
            but its log-probabilities get a margin of at least 2⁻⁵, and more in a row of large logits, so its sets hold
            PyTorch's. Only `LAC` and `PAS` without ranks, weights or a scaling can be made safe, and other methods are
            refused.
        gate: Adds the last output, `accepted`, bool with one entry for each row, and `gate_guarantee` in the metadata.
            It reads the predictor's logits. For "float16" it gets a higher threshold, which its calibration has tested
            under that rounding, so it accepts a few rows less.
        probabilities: Adds the output `probabilities`, after `sets` and any `logits`. It is what
            `predictor.probabilities` gives, so any scaling and temperature are in it.
        dynamic_shapes: Frees more dimensions of `example`, in the forms that `torch.export` takes: a dict by the names
            of `forward`'s arguments, or a tuple in their order, as in `{"input_ids": {1: "length"}}`. A dimension is
            a name, a `Dim`, `Dim.DYNAMIC`, or `Dim.AUTO`, which only warns if the model fixes it. Inputs that are
            left out keep their sizes, and `u` follows the logits. The graph is also checked on a shorter and a
            longer batch, and beyond a size under 1,025 at which the model branches. A `Dim`'s bounds limit that
            check, but an ONNX file does not enforce them.

    Returns:
        The dtype and shape of each input by name, such as `{"logits": "float32 [batch, 100]"}`.
    """
    _check_predictor(predictor)
    in_float16 = one_of("precision", precision, "float32", "float16") == "float16"
    if in_float16:
        _check_float16(predictor)
    path = Path(path).expanduser()
    check_writable(path)
    for package in ("onnx", "onnxscript", "onnxruntime"):
        require(package, "onnx")
    inputs = _predictor_inputs(predictor, example) if model is None else _model_inputs(model, example)

    with torch.inference_mode(False), torch.no_grad(), _in_eval_mode(model):
        predictor = copy.deepcopy(predictor)  # a call would move the user's to the example's device
        predictor.validate_args = True
        if in_float16:
            predictor.calibration.export_in(torch.float16)
        if gate is not None:
            gate = gate_for_export(gate, predictor, in_float16)
            if "accepted" in inputs:
                raise ValueError(
                    "The graph keeps the name `accepted` for the gate. Pass the model's inputs as a tuple."
                )
        if probabilities and "probabilities" in inputs:
            raise ValueError(
                "The graph keeps the name `probabilities` for an output. Pass the model's inputs as a tuple."
            )
        by_keyword = isinstance(example, Mapping)
        logits = Served(predictor, model, [], by_keyword).logits(inputs)
        check_dtypes([*inputs.values(), logits])
        free = _free(dynamic_shapes, model, example, inputs)
        inputs |= simulated_row_inputs(predictor, logits)
        served = Served(predictor, model, list(inputs), by_keyword, gate, bool(probabilities)).eval()
        served.sets(logits, inputs)  # eager mode says best what is wrong with an example
        if gate is not None:
            gate(logits)  # which moves it to their device

        proto, ranges = to_onnx(served, for_tracing(served, inputs, free), free)
        others = other_batches(served, inputs, still_free(proto, free), ranges)
        for key, value in (_metadata(predictor, gate) | {"precision": precision}).items():
            proto.metadata_props.add(key=key, value=value)
        content = proto.SerializeToString()
        check_graph(content, served, inputs, others, in_float16)
    with atomic_write(path) as file:
        file.write(content)
    return {name: _in_words(inputs[name].dtype, shape) for name, shape in input_shapes(proto).items()}


def _check_predictor(predictor: Any) -> None:
    if not isinstance(predictor, ConformalPredictor):
        raise TypeError(
            f"`predictor` must be a ConformalPredictor, but is a {type(predictor).__name__}. Open a file with "
            "`tacp_torch.load`, and pass a network as `model=`."
        )
    if predictor.thresholds.ndim > (1 if predictor.group_ids is None else 2):
        raise ValueError("The predictor holds a batch of trials. Calibrate it without `mask`, then export it.")
    if predictor.group_ids is not None and not differ_in_low_bits(predictor.group_ids):
        raise ValueError(
            "Two groups have numbers that differ only beyond their low 32 bits, which is all that some runtimes keep. "
            "One would get the other's thresholds. Number the groups from 0, and calibrate again."
        )


def _check_float16(predictor: ConformalPredictor) -> None:
    reason = unsafe_in_float16(calibration_of(predictor))
    if reason is not None:
        cause = Message("This method cannot be made safe for ", Argument("precision", "float16"), f", since {reason}.")
        remedy = (
            "Convert the model alone, calibrate on its logits, and keep the predictor's graph in float32, as the "
            'manual shows under "Float16".'
        )
        raise ConformalError(cause, remedy, kind="unsafe-precision")


def _predictor_inputs(predictor: ConformalPredictor, example: Any) -> dict[str, Tensor]:
    if example is None and predictor.class_dim not in (-1, 1):
        raise ValueError(f"With `class_dim={predictor.class_dim}`, pass a batch of logits as `example=`.")
    logits = simulated_logits(predictor) if example is None else as_tensor("example", example)
    if logits.ndim < 2 or not len(logits) or predictor.class_dim in (0, -logits.ndim):
        raise ValueError(
            f"`example` must have rows in its first dimension and classes in a later one, but has shape "
            f"{list(logits.shape)}, with `class_dim={predictor.class_dim}`."
        )
    return {predictor.inputs: logits.detach().to(predictor.thresholds.dtype)}


def _model_inputs(model: nn.Module, example: Any) -> dict[str, Tensor]:
    if not isinstance(model, nn.Module):
        raise TypeError(f"`model` must be a torch.nn.Module, but is a {type(model).__name__}. Wrap it in one.")
    if sum(tensor.nbytes for tensor in (*model.parameters(), *model.buffers())) >= _LARGEST_FILE:
        raise ValueError("One ONNX file holds at most 2 GB. Export the model yourself, and the predictor without it.")
    if isinstance(example, Mapping):
        inputs = dict(example)
    elif isinstance(example, tuple | list):
        inputs = {f"input_{place}": tensor for place, tensor in enumerate(example)}
    else:
        inputs = {"input": example}
    rows = {len(tensor) if isinstance(tensor, Tensor) and tensor.ndim else 0 for tensor in inputs.values()}
    if len(rows) != 1 or 0 in rows:
        raise ValueError(
            "With a `model`, `example` must be a batch of its inputs: a tensor, or a tuple or dict of tensors, all "
            "with the same number of rows."
        )
    if taken := inputs.keys() & {*ROW_INPUTS, "sets", "logits", "probs"}:
        raise ValueError(
            f"The graph keeps the name `{min(taken)}` for the predictor. Leave it out of `example`, or, if it is "
            "the model's, pass the inputs as a tuple."
        )
    return {name: tensor.detach() for name, tensor in inputs.items()}


def _free(dynamic_shapes: Any, model: nn.Module | None, example: Any, inputs: Mapping[str, Tensor]) -> list[Free]:
    if dynamic_shapes is None:
        return []
    by_keyword = isinstance(example, Mapping)
    if isinstance(dynamic_shapes, ShapesCollection | AdditionalInputs):  # these look at the user's own tensors
        if model is None:
            raise ValueError('Without a `model`, give `dynamic_shapes` as in `{"logits": {1: "length"}}`.')
        if by_keyword:
            dynamic_shapes = dynamic_shapes.dynamic_shapes(model, (), dict(example))
        elif isinstance(example, Tensor):
            dynamic_shapes = dynamic_shapes.dynamic_shapes(model, (example,))
        else:
            dynamic_shapes = dynamic_shapes.dynamic_shapes(model, tuple(example))
    return free_dimensions(dynamic_shapes, inputs, bound(model, list(inputs), by_keyword))


@contextmanager
def _in_eval_mode(model: nn.Module | None) -> Iterator[None]:
    modes = {} if model is None else {module: module.training for module in model.modules()}
    try:
        if model is not None:
            model.eval()
        yield
    finally:
        for module, training in modes.items():
            module.training = training


def _metadata(predictor: ConformalPredictor, gate: AutoAccept | None) -> dict[str, str]:
    metadata = {"alpha": repr(predictor.alpha), "guarantee": predictor.guarantee}
    if predictor.class_names is not None:
        metadata["class_names"] = json.dumps(checked_names(predictor.class_names, predictor.num_classes))
    if predictor.group_ids is not None:
        metadata["group_ids"] = json.dumps(predictor.group_ids.tolist())
    if gate is not None:
        metadata["gate_guarantee"] = gate.guarantee
    return metadata


def _in_words(dtype: torch.dtype, shape: list[int | str]) -> str:
    return f"{str(dtype).removeprefix('torch.')} [{', '.join(map(str, shape))}]"
