"""Reading the features that go into a model's last layer, and leaving the model as it was."""

import sys
from collections import deque
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from tqdm.auto import tqdm

from tacp_torch.refitting.batches import Batch, batches_of, examples_without_padding, run
from tacp_torch.refitting.layers import Call, candidates, check_layer, features_behind, unwrapped
from tacp_torch.support.batches import outline
from tacp_torch.support.inputs import labelled_rows
from tacp_torch.support.messages import Argument, ConformalError, Message

_CALLS_KEPT = 8  # the logits are sought among the last calls only, since a deep network makes hundreds


class _Reached(BaseException):
    """Ends a forward pass at the last layer, which on many classes can cost more than all else."""


class Rows(NamedTuple):
    features: Tensor  # [n, D]
    labels: Tensor  # [n]
    examples: Tensor  # [n]: the number of each row's example in its loader, which the tokens of a text share


class Tap:
    """The first batch shows which layer gives the logits. A loader's later ones stop there, if its rows are theirs.

    Attributes:
        names: The layers that may be the last one. After the first batch, only that one is left.
        dtype: That in which the layer ran, which autocast may have chosen. None before the first batch.
    """

    def __init__(self, model: nn.Module, layer: nn.Module | str | None, ignore_index: int | None, show: bool) -> None:
        self.model, self.names = unwrapped(model), candidates(model, layer)
        self.ignore_index, self.show = ignore_index, show
        self.dtype: torch.dtype | None = None
        self._may_stop = False
        if type(self.model).forward is nn.Module.forward or _has_lightnings_forward(self.model):
            cause = f"The {type(self.model).__name__} has no `forward`."
            raise ConformalError(cause, "Give it one, or pass the network inside it as the model.", kind="no-forward")

    @property
    def layer(self) -> nn.Linear:
        (layer,) = self.names
        return layer

    def keep_only(self, name: str) -> None:
        """For a process that has seen no batch, and so learns of the layer from another."""
        self.names = {layer: own for layer, own in self.names.items() if own == name}

    def rows(self, argument: str, loader: Iterable[Any]) -> Iterator[Rows]:
        """Each batch's labelled rows, on the layer's device."""
        left, seen = examples_without_padding(loader), 0
        self._may_stop = False  # a model that sorts its rows does not show it on a loader that is sorted
        with tqdm(loader, f"refit_head: {argument}", leave=False, disable=None if self.show else True) as bar:
            for batch in batches_of(argument, bar, self.model):
                labels = batch.labels
                if not labels.numel():
                    continue
                features = _matched(argument, self._features(batch), labels)
                if left is not None:
                    features, labels, left = features[:left], labels[:left], max(left - len(labels), 0)
                features = features.reshape(-1, features.shape[-1]).to(self.layer.weight.device)
                examples = torch.arange(seen, seen + len(labels), device=features.device)
                examples, seen = examples.repeat_interleave(labels.shape[1:].numel()), seen + len(labels)
                labels = labels.flatten().to(features.device, torch.long)
                kept = labelled_rows(labels, self.ignore_index)
                rows = Rows(features[kept], labels[kept], examples[kept])
                _check_values(argument, rows.features, rows.labels, self.layer.out_features)
                yield rows

    def _features(self, batch: Batch) -> Tensor:
        if self._may_stop:
            return self._run_up_to_the_layer(batch)
        calls: deque[Call] = deque(maxlen=_CALLS_KEPT)

        def note(layer: Any, args: tuple[Any, ...], kwargs: dict[str, Any], output: Tensor) -> None:
            if isinstance(output, Tensor) and not output.is_nested:
                calls.append(Call(layer, _input_of(args, kwargs), output.clone()))  # it may be changed in place

        with ExitStack() as hooks:
            for layer in self.names:
                hooks.enter_context(layer.register_forward_hook(note, with_kwargs=True))
            output = run(self.model, batch)
        call, features = features_behind(output, calls, self.names)
        if self.dtype is None:  # the first batch
            check_layer(call, self.names[call.layer])
            self.names = {call.layer: self.names[call.layer]}
            self.dtype = call.output.dtype
        elif len(calls) == 1 and features.shape == call.features.shape and min(features.shape[:-1]) > 1:
            self._may_stop = torch.equal(features, call.features)  # now that no call can have gone unseen
        return features

    def _run_up_to_the_layer(self, batch: Batch) -> Tensor:
        def stop(layer: nn.Module, args: tuple[Any, ...], kwargs: dict[str, Any]) -> None:
            raise _Reached(_input_of(args, kwargs))

        try:
            with self.layer.register_forward_pre_hook(stop, with_kwargs=True):
                output = run(self.model, batch)
        except _Reached as reached:
            return reached.args[0]
        return features_behind(output, [], self.names)[1]  # which refuses an output that passed the layer by


@contextmanager
def evaluating(model: nn.Module) -> Iterator[None]:
    """A block without dropout, gradients or compiled code, after which each module has its own mode again."""
    modes = {module: module.training for module in model.modules()}
    with ExitStack() as stack:
        stack.enter_context(torch.no_grad())
        if "torch._dynamo" in sys.modules:  # which takes seconds to import, and without it nothing is compiled
            stack.enter_context(torch.compiler.set_stance("force_eager"))
        try:
            model.eval()
            yield
        finally:
            model.train(modes[model])
            for module, training in modes.items():
                module.training = training


def _has_lightnings_forward(model: nn.Module) -> bool:
    return type(model).forward.__qualname__ == "LightningModule.forward"


def _input_of(args: tuple[Any, ...], kwargs: dict[str, Any]) -> Tensor:
    return (*args, *kwargs.values())[0]


def _matched(argument: str, features: Tensor, labels: Tensor) -> Tensor:
    """`features` with the shape of `labels` in front. Those may have more dimensions of size 1, or be unflattened."""
    lead, wanted = ([size for size in shape if size != 1] for shape in (features.shape[:-1], labels.shape))
    if lead != wanted and lead != [labels.numel()]:
        cause = Message(
            "A batch of ", Argument(argument), f" has labels {outline(labels)} for {list(features.shape[:-1])} rows."
        )
        raise ConformalError(cause, "Give one class index for each row of the model's logits.", kind="labels")
    return features.reshape(*labels.shape, -1)


def _check_values(argument: str, features: Tensor, labels: Tensor, num_classes: int) -> None:
    outside = (labels < 0) | (labels >= num_classes)
    if outside.any():
        label = int(labels[outside][0])
        raise ConformalError(
            Message(Argument(argument), f" has the label {label}, but the layer's classes are 0 to {num_classes - 1}."),
            Message("Number the classes from 0. To leave such rows out, pass ", Argument("ignore_index", label), "."),
            kind="labels",
        )
    if not features.sum().isfinite() and not features.isfinite().all():  # the sum is quicker, but can overflow
        raise ConformalError(
            Message("The last layer's features are not finite for a row of ", Argument(argument), "."),
            "Find the cause in the model or its input (float16 overflows easily), or leave the row out.",
            kind="not-finite",
        )
