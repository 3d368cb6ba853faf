"""The base of every module here: it remembers how it was built, and a change of precision passes it by."""

import copy
import functools
import inspect
from collections.abc import Callable
from typing import Any, ClassVar, TypeVar

import torch
from torch import Tensor, nn

from tacp_torch.arguments import as_written

ModuleT = TypeVar("ModuleT", bound=nn.Module)


class ArrayArgument(list[Any]):
    """An argument that came as a tensor or an array, and is handed back as one when a saved part is rebuilt."""

    dtype: str  # such as "torch.float32" for a tensor, or "float32" for an array


class Part(nn.Module):
    """A module whose constructor's arguments are recorded, for `repr` and saving, and then fixed.

    `.to(device)` moves its tensors, but `.half()` and `.to(dtype)` leave them alone: a threshold of 0.999
    rounds to 1 in bfloat16, and would admit every label.
    """

    _arguments: dict[str, Any]
    _mutable: ClassVar[tuple[str, ...]] = ()

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        if "__init__" in cls.__dict__:
            cls.__init__ = _recording(cls.__init__)  # type: ignore[method-assign]

    def arguments(self) -> dict[str, Any]:
        """The constructor's arguments by name, with tensors and arrays as lists."""
        recorded = self.__dict__.get("_arguments", {})
        return {name: getattr(self, name) if name in self._mutable else recorded[name] for name in recorded}

    def defaults(self) -> dict[str, Any]:
        """The constructor's default values by name."""
        parameters = inspect.signature(type(self).__init__).parameters.values()
        return {p.name: _plain(p.default) for p in parameters if p.default is not p.empty}

    @property
    def _users_own(self) -> bool:
        """Whether the formula is a user's, and so gets checks and no shortcut."""
        return not str(type(self).compute.__module__).startswith("tacp_torch.")  # type: ignore[attr-defined]

    def __setattr__(self, name: str, value: Any) -> None:
        if name in self.__dict__.get("_arguments", ()) and name not in self._mutable:
            raise AttributeError(
                f"`{name}` is fixed once a {type(self).__name__} is built, since thresholds depend on it. "
                "Build a new one."
            )
        super().__setattr__(name, value)

    def _constant(self, name: str, value: Tensor) -> None:
        """Keep a tensor that follows from the arguments, and so stays out of the `state_dict`."""
        self.register_buffer(name, value, persistent=False)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> "Part":
        def keep_dtype(tensor: Tensor) -> Tensor:
            changed = fn(tensor)
            return changed if changed.dtype == tensor.dtype else tensor.to(changed.device)

        with torch.inference_mode(False):
            return super()._apply(keep_dtype, recurse)

    def extra_repr(self) -> str:
        shown = {name: value for name, value in self.arguments().items() if not isinstance(value, nn.Module)}
        return ", ".join(f"{name}={brief(value)}" for name, value in shown.items())


def replica(module: ModuleT) -> ModuleT:
    """A copy that can be moved, or given other buffers, while `module` stays as it is. No tensor is copied."""
    twin = copy.copy(module)
    state = vars(twin)
    state.update({name: value.copy() for name, value in state.items() if isinstance(value, dict | set)})
    twin._parameters = {k: v if v is None else nn.Parameter(v.detach(), False) for k, v in module._parameters.items()}
    twin._modules = {name: child if child is None else replica(child) for name, child in module._modules.items()}
    if isinstance(module, Part) and "_arguments" in state:
        twin_of = {id(child): twin._modules[name] for name, child in module._modules.items()}
        state["_arguments"] = {name: twin_of.get(id(value), value) for name, value in module._arguments.items()}
    return twin


def brief(value: Any) -> str:
    """`repr`, but a long list is only counted."""
    return f"[{len(value)} values]" if isinstance(value, list) and len(value) > 8 else repr(value)


def _recording(init: Callable[..., None]) -> Callable[..., None]:
    signature = inspect.signature(init)

    @functools.wraps(init)
    def wrapper(self: Part, *args: Any, **kwargs: Any) -> None:
        init(self, *args, **kwargs)
        if type(self).__init__ is not wrapper:  # a subclass is still at work, and its arguments are what count
            return
        bound = signature.bind(self, *args, **kwargs)
        bound.apply_defaults()
        recorded: dict[str, Any] = {}
        for name, value in list(bound.arguments.items())[1:]:
            kind = signature.parameters[name].kind
            if kind is inspect.Parameter.VAR_KEYWORD:
                recorded.update(value)
            elif kind is not inspect.Parameter.VAR_POSITIONAL or value:
                recorded[name] = value
        self.__dict__["_arguments"] = {name: _plain(value) for name, value in recorded.items()}

    return wrapper


def _plain(value: Any) -> Any:
    if hasattr(value, "tolist"):
        items = value.tolist() if getattr(value, "ndim", 0) else as_written(value)
        if not isinstance(items, list) or not hasattr(value, "dtype"):
            return items
        array = ArrayArgument(items)
        array.dtype = str(value.dtype)
        return array
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    return [_plain(item) for item in value] if isinstance(value, list | tuple | range) else value
