"""Which of a model's linear layers gives its logits. Only a run can tell, since names and order prove nothing."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from tacp_torch.ops.placement import full_precision
from tacp_torch.support.batches import outline, tensors_in
from tacp_torch.support.inputs import look_like_probs, working_dtype
from tacp_torch.support.messages import Argument, ConformalError, Message

_STORED = "Or store the features, and pass a plain nn.Linear as the model."


class Call(NamedTuple):
    """One call of a linear layer."""

    layer: nn.Linear
    features: Tensor
    output: Tensor


def unwrapped(model: nn.Module) -> nn.Module:
    """Without the wrappers that would skip new hooks, run them on copies, or wait for other processes."""
    while True:
        if isinstance(model, nn.DataParallel | nn.parallel.DistributedDataParallel):
            model = model.module
        elif "_orig_mod" in dict(model.named_children()):  # of torch.compile
            model = model.get_submodule("_orig_mod")
        else:
            return model


def candidates(model: nn.Module, layer: nn.Module | str | None) -> dict[nn.Linear, str]:
    """The linear layers that may be the last one, with their names."""
    names = {module: name for name, module in unwrapped(model).named_modules()}
    linear = {module: name for module, name in names.items() if isinstance(module, nn.Linear)}
    if not linear:
        raise ConformalError(
            f"The {type(model).__name__} has no nn.Linear. Its head may be a convolution, quantised or scripted.",
            f"Pass the eager model, with an nn.Linear as its head. {_STORED}",
            kind="no-layer",
        )
    if layer is None:
        return linear

    named = layer
    if isinstance(layer, str):
        by_name = dict(model.named_modules(remove_duplicate=False))
        named = (by_name | dict(unwrapped(model).named_modules(remove_duplicate=False))).get(layer, layer)
    if not isinstance(named, nn.Module) or named not in names:
        cause = Message(Argument("layer"), f" is no part of the model: {layer!r:.60}.")
    elif inside := {module: linear[module] for module in named.modules() if module in linear}:
        return inside
    else:
        cause = Message(Argument("layer"), f" must be an nn.Linear, but is a {type(named).__name__}.")
    last = ", ".join(map(repr, list(linear.values())[-3:]))
    raise ConformalError(cause, f"Give one of its linear layers, or its name. They end with {last}.", kind="no-layer")


def features_behind(output: Any, calls: Sequence[Call], names: Mapping[nn.Linear, str]) -> tuple[Call, Tensor]:
    """The call whose result is the model's `output`, and its features `[..., D]` in the order of the output's rows."""
    outputs = _possible_logits(output)
    found = {}
    for call in calls:
        for logits in outputs:
            if (features := _lined_up(call, logits)) is not None:
                found[call.layer] = call, features
    if len(found) > 1:
        listed = " and ".join(repr(names[layer]) for layer in found)
        cause = f"The model returns the outputs of several linear layers: {listed}."
        raise ConformalError(cause, Message("Name the classifier with ", Argument("layer"), "."), kind="several-layers")
    if not found:
        raise _not_its_output(output, calls, names)
    return next(iter(found.values()))


def check_layer(call: Call, name: str) -> None:
    """It must classify, and a subclass, an adapter or a hook may do more than its weights say."""
    if call.layer.out_features < 2:
        cause = f"The layer {name!r} has one output, so there are no classes to rank."
        raise ConformalError(cause, "Refit a layer with one output for each class.", kind="no-layer")
    features = call.features.reshape(-1, call.layer.in_features)[:64]
    output = call.output.reshape(-1, call.layer.out_features)[:64]
    with full_precision(features):
        expected = served_logits(call.layer, features.to(working_dtype(features)), output.dtype)
    if not _close(expected, output, 0.03):  # which leaves room for bfloat16
        raise ConformalError(
            f"The output of the {type(call.layer).__name__} {name!r} is not its weight times its input, plus its bias. "
            "A cosine head, an adapter or a hook can do that.",
            f"Put the normalising in front of a plain nn.Linear, or merge the adapter. {_STORED}",
            kind="not-its-output",
        )


def served_logits(layer: nn.Linear, features: Tensor, dtype: torch.dtype) -> Tensor:
    """The layer's logits, rounded as when it runs in `dtype`. A CPU would be slow to multiply in half precision."""
    logits = features.to(dtype).to(features.dtype) @ layer.weight.to(dtype).to(features.dtype).T
    if layer.bias is not None:
        logits += layer.bias.to(dtype)
    return logits.to(dtype).to(features.dtype)


def _possible_logits(output: Any) -> list[Tensor]:
    found = tensors_in(output, ["logits"]) or tensors_in(output)
    tensors = [output] if isinstance(output, Tensor) else found.values()
    return [tensor for tensor in tensors if tensor.is_floating_point() and tensor.ndim >= 2]


def _lined_up(call: Call, logits: Tensor) -> Tensor | None:
    """The features of each row of `logits`, if those are the call's output, at most rearranged or picked from."""
    features, output = call.features, call.output
    rounding = 4 * torch.finfo(output.dtype).eps
    for classes_last in (logits, logits.movedim(1, -1)):
        if classes_last.shape[-1] != output.shape[-1] or classes_last.numel() != output.numel():
            continue
        if _close(output.reshape(classes_last.shape), classes_last, rounding):
            return features.reshape(*classes_last.shape[:-1], -1)
        batch_first = output.transpose(0, 1)
        if batch_first.shape == classes_last.shape and _close(batch_first, classes_last, rounding):
            return features.transpose(0, 1)
    if output.ndim == 3 and logits.shape == output[:, 0].shape:  # one token stands for each text, as in GPT-2
        distances = (output - logits[:, None].to(output.device)).abs().amax(-1).nan_to_num(math.inf)
        picked = torch.arange(len(output), device=output.device), distances.argmin(1)
        if _close(output[picked], logits, rounding):
            return features[picked]
    return None


def _close(first: Tensor, second: Tensor, share: float) -> bool:
    """What is not finite in `first` is passed over: it is either padding, or gets an error of its own."""
    finite = first.isfinite()
    first, second = first.float().where(finite, 0), second.to(first.device).float().where(finite, 0)
    return bool((first - second).norm() <= share * first.norm())


def _not_its_output(output: Any, calls: Sequence[Call], names: Mapping[nn.Linear, str]) -> ConformalError:
    outputs = _possible_logits(output)
    widths = {width for logits in outputs for width in (logits.shape[1], logits.shape[-1])}
    fitting = list(dict.fromkeys(repr(names[call.layer]) for call in calls if call.layer.out_features in widths))
    if not fitting:
        cause = (
            f"The model's output, {outline(output)}, does not come from a linear layer that was looked at. Its head "
            "may be a convolution, or use a layer's weights without calling it, as a cosine head does."
        )
        remedy = Message(
            "Check any ", Argument("layer"), f" that you gave, or end the model with an nn.Linear. {_STORED}"
        )
        return ConformalError(cause, remedy, kind="not-its-output")

    if len(fitting) > 1:
        cause = f"The model's output is not that of any one of {' and '.join(fitting)}. It may average several heads."
        advice = "Make the model return one head's logits as they are."
    elif any(look_like_probs(logits.flatten(0, -2).float()) for logits in outputs):
        cause = f"The model's output is not that of the layer {fitting[0]}: a softmax seems to follow it."
        advice = "Pass the model without its softmax."
    else:
        cause = (
            f"The model's output is not that of the layer {fitting[0]}. Something changes it afterwards, such as a "
            "scale, a log-softmax, a mask or an average."
        )
        advice = "Make the model return that layer's logits as they are."
    return ConformalError(cause, f"{advice} {_STORED}", kind="not-its-output")
