"""What an unchanged step does: which parts of the module it calls, what it gives its loss, and what it ranks."""

from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from functools import partial
from types import MethodType
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import torch
from torch import Tensor, nn
from torch.nn import functional
from torch.overrides import TorchFunctionMode, handle_torch_function, has_torch_function

from tacp_torch.lightning.batches import copy_of_logits
from tacp_torch.support.batches import LABEL_KEYS

FORWARD = "forward"  # among the names of its children, the module itself
_FUSED = (nn.TransformerEncoder, nn.TransformerEncoderLayer, nn.MultiheadAttention)
_LOSS_ARGUMENTS = ("input", "target", "weight", "size_average", "ignore_index")
_RANKING = (torch.argmax, torch.topk, torch.max, Tensor.argmax, Tensor.topk, Tensor.max)


class Call(NamedTuple):
    source: str
    arguments: tuple[tuple[Any, ...], dict[str, Any]]
    output: Any
    copy: Any  # as it was returned: the step may go on to change `output` in place


class Loss(NamedTuple):
    values: Tensor
    labels: Tensor
    ignore_index: int
    reduced: bool  # if not, the step may still mask the rows' losses


class Seen:
    """One step's calls, its uses of `cross_entropy` and `nll_loss`, and what it took the largest entries of."""

    def __init__(self) -> None:
        self.calls: list[Call] = []
        self.losses: list[Loss] = []
        self.ranked: list[Tensor] = []


class Watch(TorchFunctionMode):
    """A module has one watch for all callbacks and steps: `torch.compile` would recompile for each new one."""

    def __init__(self) -> None:
        super().__init__()
        self.seen, self.rankings = Seen(), False
        self._taps: WeakKeyDictionary[nn.Module, Tap] = WeakKeyDictionary()
        self._replaced: dict[nn.Module, Any] = {}

    def start(self, module: nn.Module, sources: Collection[str] | None, rankings: bool = False) -> Seen:
        """Until `stop`, note the losses and the calls of `sources`, or for None of all that may give logits."""
        if not self._replaced:
            self.__enter__()
        self.rankings |= rankings
        names = {module: FORWARD} | {child: name for name, child in module.named_children()}
        for path, part in module.named_modules():
            name = names.get(part, path)
            wanted = (part is module or _may_give_logits(name, part)) if sources is None else name in sources
            if part not in self._replaced and (wanted or part is module or isinstance(part, _FUSED)):
                tap = self._taps.setdefault(part, Tap(self, isinstance(part, _FUSED)))
                tap.__wrapped__, tap.source = _unbound(part.forward), None
                self._replaced[part] = vars(part).get("forward")
                vars(part)["forward"] = tap
            if wanted:
                self._taps[part].source = name
        return self.seen

    def stop(self) -> None:
        if self._replaced:
            self.__exit__(None, None, None)
        for part, forward in self._replaced.items():
            del vars(part)["forward"], self._taps[part].__wrapped__  # which would keep the module alive
            vars(part).update({} if forward is None else {"forward": forward})
        self.seen, self.rankings, self._replaced = Seen(), False, {}

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        if func is functional.cross_entropy or func is functional.nll_loss:
            # Without `zip`, whose `strict=False` PyTorch 2.8 cannot compile.
            given = {name: args[i] for i, name in enumerate(_LOSS_ARGUMENTS[: len(args)])} | (kwargs or {})
            loss = Loss(given["input"], given["target"].clone(), given.get("ignore_index", -100), result.ndim == 0)
            self.seen.losses.append(loss)
        elif not torch.compiler.is_compiling() and self.rankings and func in _RANKING and (kwargs or args[1:]):
            self.seen.ranked += [scores for scores in args[:1] if scores.ndim > 1 and scores.is_floating_point()]
        return result


class Tap:
    """Stands in for a module's `forward` during a step. A forward hook would miss `self.forward(x)`."""

    __wrapped__: Callable[..., Any]
    source: str | None

    def __init__(self, watch: Watch, fused: bool) -> None:
        self.watch, self.fused = watch, fused

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        eager = not torch.compiler.is_compiling()
        ranked = len(self.watch.seen.ranked) if eager else 0
        if eager and self.fused and has_torch_function((None,)):  # these layers leave their fast path under a mode
            output = handle_torch_function(self.__wrapped__, (), *args, **kwargs)
        else:
            output = self.__wrapped__(*args, **kwargs)
        if eager:
            del self.watch.seen.ranked[ranked:]  # pooling or routing within the network predicts nothing
        if self.source is not None:
            self.watch.seen.calls.append(Call(self.source, (args, kwargs), output, copy_of_logits(output)))
        return output

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy of the module that is made during the step gets its own plain `forward`."""
        return next, (iter([self.__wrapped__]),)


def _may_give_logits(path: str, part: nn.Module) -> bool:
    """Whether `part` has parameters, and is a child or else a head that takes labels."""
    code = getattr(vars(type(part)).get("forward"), "__code__", None)
    takes_labels = code is not None and not set(LABEL_KEYS).isdisjoint(code.co_varnames[: code.co_argcount])
    return ("." not in path or takes_labels) and next(part.parameters(), None) is not None


def _unbound(forward: Callable[..., Any]) -> Callable[..., Any]:
    """A bound method is a new object at each step, and PyTorch 2.8 would compile the step again for each."""
    return partial(forward.__func__, forward.__self__) if isinstance(forward, MethodType) else forward


_WATCHES: "WeakKeyDictionary[nn.Module, Watch]" = WeakKeyDictionary()


def watch_of(module: nn.Module) -> Watch:
    return _WATCHES.setdefault(module, Watch())


@contextmanager
def as_in_step(module: Any, sources: Collection[str] | None = ()) -> Iterator[Seen]:
    """The step's precision and watch, for which the module may be compiled. Torch's generators are put back."""
    device = module.device
    devices, kind = ([], "cuda") if device.type == "cpu" else ([device.index or 0], device.type)
    with torch.random.fork_rng(devices, device_type=kind), module.trainer.precision_plugin.forward_context():
        try:
            yield watch_of(module).start(module, sources)
        finally:
            watch_of(module).stop()
