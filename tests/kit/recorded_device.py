"""A stand-in for a GPU that has values, and records each operation that it is sent.

Its tensors are the CPU's, with a mark on their memory. `torch.device("cpu", 0)` names it, and plain "cpu" the host.
"""

import sys
from collections import defaultdict
from contextlib import contextmanager

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from tacp_torch.ops.placement import without_shortcuts

DEVICE = torch.device("cpu", 0)


def tensors_in(*values):
    return [leaf for leaf in tree_leaves(values) if isinstance(leaf, Tensor)]


def is_there(tensor):
    with torch._C.DisableTorchFunction():
        return getattr(tensor.untyped_storage(), "is_on_device", False)


def marked(tensor, there=True):
    with torch._C.DisableTorchFunction():
        tensor.untyped_storage().is_on_device = there
    return tensor


def caller():
    """The innermost line of the package."""
    frame = sys._getframe()
    while frame is not None:
        if frame.f_globals.get("__name__", "").startswith("tacp_torch."):
            return f"{frame.f_globals['__name__']}:{frame.f_lineno}"
        frame = frame.f_back
    return "elsewhere"


class Placing(TorchFunctionMode):
    """Answers where a tensor is, and moves tensors there and back."""

    def __init__(self, recorder, is_mps):
        super().__init__()
        self.recorder, self.answers = recorder, {"device": DEVICE, "is_mps": is_mps}

    def __torch_function__(self, func, types, args=(), kwargs=None):
        kwargs, name = kwargs or {}, getattr(func, "__name__", "")
        if name == "__get__" and func.__self__.__name__ in self.answers and is_there(args[0]):
            return self.answers[func.__self__.__name__]
        target = "cpu" if name == "cpu" else kwargs.get("device")
        if name == "to" and len(args) > 1 and isinstance(args[1], Tensor):
            target = DEVICE if is_there(args[1]) else "cpu"
        elif name == "to" and len(args) > 1 and isinstance(args[1], str | torch.device):
            target = args[1]
        elif name == "new_tensor" and is_there(args[0]):
            target = DEVICE
        result = func(*args, **kwargs)
        if target is None or not isinstance(result, Tensor) or is_there(result) == (torch.device(target) == DEVICE):
            return result
        self.recorder.is_moving = True
        result = marked(result.clone(), torch.device(target) == DEVICE)
        self.recorder.is_moving = False
        self.recorder.note("move", [result])
        return result


class Recorder(TorchDispatchMode):
    """`sent` maps an operator's name, and `dtypes` a type of tensor, to the lines that used it on the device."""

    def __init__(self):
        super().__init__()
        self.sent, self.dtypes, self.is_moving = defaultdict(set), defaultdict(set), False

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = func(*args, **(kwargs or {}))
        inputs = tensors_in(args, kwargs)
        if self.is_moving or func.is_view or not any(map(is_there, inputs)):
            return result
        name = func.name().removeprefix("aten::")
        if name == "bincount" and len(inputs) > 1:
            name = "bincount with weights"
        if name.startswith(("index_add", "scatter_add")) and inputs[0].dtype == torch.long:
            name = "adding int64 by index"
        outputs = tensors_in(result)
        if name != "copy_":
            outputs = [marked(output) for output in outputs]
        self.note(name, inputs + outputs)
        return result

    def note(self, name, tensors):
        line = caller()
        self.sent[name].add(line)
        for tensor in filter(is_there, tensors):
            self.dtypes[tensor.dtype].add(line)


@contextmanager
def recorded_device(*, is_mps=False):
    recorder = Recorder()
    with without_shortcuts(), Placing(recorder, is_mps), recorder:
        yield recorder
