"""A user's batches as a model's inputs and their labels."""

import inspect
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils.data import DistributedSampler

from tacp_torch.ops.memory import chunks
from tacp_torch.support.batches import LABEL_KEYS, call_forward, outline, tensors_in
from tacp_torch.support.inputs import as_tensor
from tacp_torch.support.messages import Argument, ConformalError, Message
from tacp_torch.support.warning import warn


class Batch(NamedTuple):
    arguments: tuple[Any, ...]  # of the model; a lone dict holds keywords
    labels: Tensor


def batches_of(argument: str, loader: Iterable[Any], model: nn.Module) -> Iterator[Batch]:
    """The batches of `loader`, with their inputs on the model's device. Stored features are cut to the budget."""
    weights = [weight for weight in model.parameters() if weight.is_floating_point()]
    dtypes = {weight.dtype for weight in weights}
    dtype = dtypes.pop() if len(dtypes) == 1 else None
    for number, batch in enumerate(loader):
        arguments, labels = _parted(argument, batch, model)
        if number == 0 and isinstance(arguments[0], Mapping):
            _warn_of_unread_inputs(argument, arguments[0], model)
        _check_labels(argument, arguments[0], labels)
        pieces: Iterable[Batch] = [Batch(arguments, labels)]
        if isinstance(model, nn.Linear):
            pieces = _in_chunks(argument, as_tensor(argument, arguments[0]), labels, model)
        for piece in pieces:
            yield Batch(_moved(piece.arguments, weights[0].device, dtype), piece.labels)


def run(model: nn.Module, batch: Batch) -> Any:
    if len(batch.arguments) == 1:
        return call_forward(model, batch.arguments)
    return model(*batch.arguments)


def examples_without_padding(loader: Any) -> int | None:
    """How many examples come before those that a DistributedSampler repeats to even out the processes."""
    sampler = getattr(getattr(loader, "batch_sampler", None), "sampler", None)
    if not isinstance(sampler, DistributedSampler) or type(sampler).__iter__ is not DistributedSampler.__iter__:
        return None
    dataset: Any = sampler.dataset
    return len(range(sampler.rank, len(dataset), sampler.num_replicas))


def _parted(argument: str, batch: Any, model: nn.Module) -> Batch:
    if isinstance(batch, Mapping):
        key = next((key for key in LABEL_KEYS if key in batch), None)
        if key is not None:
            inputs = {name: value for name, value in batch.items() if name not in LABEL_KEYS}
            return Batch((_for_forward(inputs, model),), as_tensor("labels", batch[key]))
    elif isinstance(batch, list | tuple) and len(batch) >= 2:
        needed = _required_arguments(model)
        if len(batch) == 2 and isinstance(batch[0], list | tuple) and len(batch[0]) == needed > 1:
            return Batch(tuple(batch[0]), as_tensor("labels", batch[1]))
        if len(batch) in (2, needed + 1):
            return Batch(tuple(batch[:-1]), as_tensor("labels", batch[-1]))
        others = tensors_in(batch[1:]).values()
        whole = [item for item in others if not item.is_floating_point()]
        may_be_input = any(item.is_floating_point() and item.ndim > 1 for item in others)  # such as a mask
        takes_more = len(inspect.signature(model.forward).parameters) > 1
        if len(whole) == 1 and not (may_be_input and takes_more):  # the others are paths, weights and the like
            return Batch((batch[0],), whole[0])
    raise ConformalError(
        Message("The inputs and labels cannot be told in a batch of ", Argument(argument), f": {outline(batch)}."),
        "Each batch must be a pair `(inputs, labels)`, or a dict with `labels` or `label`. Give several inputs in a "
        "dict, by their names in `forward`. Put a single batch in a list: `[(inputs, labels)]`.",
        kind="batches",
    )


def _for_forward(inputs: dict[str, Any], model: nn.Module) -> Any:
    """Torch's own modules know no names, so they get the only entry, or the only one with several numbers a row."""
    if not isinstance(model, nn.Linear | nn.Sequential):
        return inputs
    entries = list(inputs.values())
    if len(entries) > 1:
        entries = [entry for entry in entries if getattr(entry, "ndim", 0) > 1]
    return entries[0] if len(entries) == 1 else inputs


def _warn_of_unread_inputs(argument: str, inputs: Mapping[str, Any], model: nn.Module) -> None:
    """An entry that `forward` lacks, beside an argument that the batch lacks, may be one mask under two names."""
    parameters = inspect.signature(model.forward).parameters
    if any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values()):
        return
    unread = [name for name, entry in inputs.items() if name not in parameters and getattr(entry, "ndim", 0) > 1]
    unfilled = [name for name, parameter in parameters.items() if name not in inputs and parameter.default is None]
    if unread and unfilled and parameters.keys() & inputs.keys():
        warn(
            Message(
                f"`forward` does not take {unread[0]!r} of ", Argument(argument), f", and gets no `{unfilled[0]}`."
            ),
            "If they are the same input, rename the entry. Otherwise leave it out of the batches.",
            kind="unread-input",
        )


def _required_arguments(model: nn.Module) -> int:
    parameters = inspect.signature(model.forward).parameters.values()
    return sum(p.default is p.empty and p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD) for p in parameters)


def _check_labels(argument: str, inputs: Any, labels: Tensor) -> None:
    if labels.ndim == 0:
        cause = Message(Argument(argument), " gives single examples, and not batches.")
        raise ConformalError(cause, "Wrap the data set in a DataLoader.", kind="batches")
    if labels.is_floating_point() and labels.numel():
        cause = Message("The labels of ", Argument(argument), f" must be class indices, but are {outline(labels)}.")
        raise ConformalError(
            cause, "Pass `labels.long()`, from a loader without mixup or one-hot labels.", kind="labels"
        )
    tokens = tensors_in(inputs, ["input_ids"]).get("input_ids")
    if tokens is not None and tokens.shape == labels.shape:
        labelled = labels >= 0
        if labelled.sum() >= 16 and torch.equal(tokens.to(labels)[labelled], labels[labelled]):
            raise ConformalError(
                Message("The labels of ", Argument(argument), " repeat its `input_ids`, as a language model's do."),
                "Shift them, so that each position has the next token as its label: "
                "`torch.nn.functional.pad(labels[:, 1:], (0, 1), value=-100)`.",
                kind="labels",
            )


def _in_chunks(argument: str, features: Tensor, labels: Tensor, layer: nn.Linear) -> Iterator[Batch]:
    if features.layout != torch.strided:
        cause = Message(Argument(argument), " has sparse features.")
        raise ConformalError(cause, "Call `.to_dense()` on each batch as it is read.", kind="batches")
    if features.ndim < 2 or features.shape[-1] != layer.in_features or len(features) != len(labels):
        cause = Message(
            Argument(argument), f" has the features {outline(features)} and labels {outline(labels)} for {layer}."
        )
        raise ConformalError(cause, "Give the layer's own inputs, with one label for each.", kind="batches")
    bytes_each = 16 * features.shape[1:-1].numel() * (layer.in_features + layer.out_features)
    for part in chunks(len(features), bytes_each, cached=False):
        yield Batch((features[part].to(layer.weight.dtype),), labels[part])


def _moved(value: Any, device: torch.device, dtype: torch.dtype | None) -> Any:
    """A copy of the containers in `value`, with its tensors on `device` and its floats in `dtype`."""
    if isinstance(value, np.ndarray) and value.dtype.kind in "biuf":
        value = as_tensor("inputs", value)
    if isinstance(value, Tensor):
        return value.to(device=device, dtype=dtype if value.is_floating_point() else None)
    if isinstance(value, Mapping):
        return {key: _moved(item, device, dtype) for key, item in value.items()}
    if type(value) in (list, tuple):
        return type(value)(_moved(item, device, dtype) for item in value)
    return value.to(device) if hasattr(value, "to") else value
