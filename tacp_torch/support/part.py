"""The base of every module here: it remembers how it was built, and a change of precision passes it by."""

import copy
import copyreg
import functools
import importlib
import inspect
from collections.abc import Callable, Mapping
from types import MappingProxyType
from typing import Any, ClassVar, SupportsIndex, TypeVar

import numpy as np
import torch
from torch import Tensor, nn

from tacp_torch.support.arguments import as_written
from tacp_torch.support.headings import Names, headings_of, names_among

ModuleT = TypeVar("ModuleT", bound=nn.Module)
PICKLE_FORMAT = 2  # written only for a part with assigned constants, which earlier releases would drop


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
    _fixed: ClassVar[tuple[str, ...]] = ()  # these too, even if a subclass's constructor hides them
    _added: ClassVar[dict[str, int]] = {}  # the arguments that format 1 does not know, and their formats
    _assigned: tuple[str, ...] = ()  # constants that the user has replaced, which are then saved
    _indexed: Mapping[str, Names] = MappingProxyType({})  # the index of each argument that came as a series
    _frozen = False  # thresholds depend on its constants
    _file_format = 1  # the first that can hold this part

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        if "__init__" in cls.__dict__:
            cls.__init__ = _recording(cls.__init__)  # type: ignore[method-assign]

    def arguments(self) -> dict[str, Any]:
        """The constructor's arguments by name, with tensors and arrays as lists."""
        recorded = self.__dict__.get("_arguments", {})
        return {name: getattr(self, name) if name in self._mutable else recorded[name] for name in recorded}

    def _format_needed(self) -> int:
        added = [self._added.get(name, 1) for name in stored_arguments(self)]
        return max(self._file_format, 3 if self._assigned else 1, *added)

    def defaults(self) -> dict[str, Any]:
        """The constructor's default values by name."""
        parameters = inspect.signature(type(self).__init__).parameters.values()
        return {p.name: _plain(p.default) for p in parameters if p.default is not p.empty}

    def __setattr__(self, name: str, value: Any) -> None:
        """The replicas of `nn.DataParallel` are given their parts in this way, and are let through."""
        is_built = "_arguments" in self.__dict__ and not vars(self).get("_is_replica")
        if is_built and name in (*self._constants(), *self._assigned):
            if self._frozen:
                raise AttributeError(
                    f"`{name}` of this {type(self).__name__} is in use by a calibration, whose thresholds depend on "
                    f"it. Build a new one, and set `{name}` before calibrating."
                )
            self._assign(name, value)
        if is_built and (name in self._arguments or name in self._fixed) and name not in self._mutable:
            raise AttributeError(
                f"`{name}` is fixed once a {type(self).__name__} is built, since thresholds depend on it. "
                "Build a new one."
            )
        super().__setattr__(name, value)

    def _constant(self, name: str, value: Tensor) -> None:
        """Keep a tensor that follows from the arguments, and so stays out of the `state_dict`."""
        self.register_buffer(name, value, persistent=False)

    def _constants(self) -> list[str]:
        return [name for name in self._buffers if name in self._non_persistent_buffers_set]

    def _assign(self, name: str, value: Tensor | None) -> None:
        """A constant that no longer follows from the arguments must be saved."""
        self.register_buffer(name, value)
        vars(self)["_assigned"] = tuple({*self._assigned, name})

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> "Part":
        """Take only the device from `fn`. Values then survive `to_empty` too, or are built again if they were none."""

        def moved(tensor: Tensor) -> Tensor:
            changed = fn(tensor)
            if tensor.is_meta:
                return changed.to(tensor.dtype)
            return changed if changed is tensor else tensor.to(changed.device)

        lost = self._lost_constants()
        with torch.inference_mode(False):
            super()._apply(moved, recurse)
            self._build_again({name: device for name in lost if (device := getattr(self, name).device).type != "meta"})
        return self

    def _lost_constants(self) -> list[str]:
        return [name for name in self._constants() if (value := self._buffers[name]) is not None and value.is_meta]

    def _build_again(self, devices: dict[str, torch.device]) -> None:
        """Work out the constants of a part that was built on `meta`."""
        if devices:
            with torch.device("cpu"):
                twin = type(self)(**{name: _as_given(value) for name, value in self.arguments().items()})
            self._buffers.update({name: getattr(twin, name).to(device) for name, device in devices.items()})

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any, **kwargs: Any) -> None:
        self._build_again(dict.fromkeys(self._lost_constants(), torch.device("cpu")))
        for name in self._constants():
            if isinstance(saved := state_dict.get(prefix + name), Tensor):
                own = self._buffers[name]
                self._assign(name, saved.detach().to(saved.device if own is None else own.device, copy=True))
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)

    def __reduce_ex__(self, protocol: SupportsIndex) -> Any:
        """A built-in part pickles as its public name and its arguments, so a pickle knows nothing of our layout."""
        state = self.__getstate__()
        if public_class(type(self).__name__) is not type(self) or "_arguments" not in state:
            return copyreg.__newobj__, (type(self),), state  # type: ignore[attr-defined]
        version = PICKLE_FORMAT if self._assigned else 1
        return _rebuild, (version, type(self).__name__, state.pop("_arguments")), _not_rebuilt(state)

    def __getstate__(self) -> dict[str, Any]:
        state = super().__getstate__()
        if "_arguments" in state:
            state["_arguments"] = {name: _as_given(value) for name, value in stored_arguments(self).items()}
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_arguments" in state:
            state = {**state, "_arguments": {name: _plain(value) for name, value in state["_arguments"].items()}}
            if is_built_in(type(self)):  # the first release pickled every attribute
                type(self).__init__(self, **{name: _as_given(value) for name, value in state["_arguments"].items()})
                state = _not_rebuilt(state)
        anchor, assigned = state.pop("_anchor", None), state.pop("_assigned_values", {})
        super().__setstate__(state)
        for name, value in assigned.items():
            self._assign(name, value)
        if anchor is not None:
            self.to(anchor.device)

    def __copy__(self) -> "Part":
        twin = object.__new__(type(self))
        vars(twin).update(vars(self))
        return twin

    def __deepcopy__(self, memo: dict[int, Any]) -> "Part":
        twin = memo[id(self)] = object.__new__(type(self))
        vars(twin).update(copy.deepcopy(nn.Module.__getstate__(self), memo))
        return twin

    def extra_repr(self) -> str:
        shown = {name: value for name, value in self.arguments().items() if not isinstance(value, nn.Module)}
        return ", ".join(f"{name}={brief(value)}" for name, value in shown.items())


def stored_arguments(part: Part) -> dict[str, Any]:
    """`part.arguments()`, less those that came after format 1 and are at their defaults."""
    given = part.arguments()
    if not part._added:
        return given
    defaults = part.defaults()
    unused = [name for name in part._added if name in defaults and name in given and given[name] == defaults[name]]
    return {name: value for name, value in given.items() if name not in unused}


def hidden_options(part: Part) -> dict[str, Any]:
    """The changeable options that are not among the arguments, since a subclass's constructor hides them."""
    return {name: getattr(part, name) for name in part._mutable if name not in part._arguments}


def note_index(part: Part, what: str, headings: Names) -> None:
    """Remember the class names that came with an argument of `part`, for `indexes_given`."""
    if (names := names_among(headings)) is not None:
        vars(part)["_indexed"] = {**part._indexed, what: names}


def indexes_given(module: nn.Module) -> dict[str, Names]:
    """The class names that came with the arguments of `module` and its parts, by the words that cite each."""
    parts = (part for part in module.modules() if isinstance(part, Part))
    return {what: names for part in parts for what, names in part._indexed.items()}


def format_needed(module: nn.Module) -> int:
    """The oldest format of files that holds `module` and all its parts."""
    return max(part._format_needed() for part in module.modules() if isinstance(part, Part))


def override_argument(part: Part, name: str, value: Any) -> None:
    """Change an argument of a replica, whose maker sees to all that depends on it."""
    vars(part)[name] = part._arguments[name] = value


def freeze(part: Part) -> None:
    """Refuse any later change of a constant of `part`."""
    vars(part)["_frozen"] = True


def has_own_formula(part: Part) -> bool:
    """Whether `compute` is a user's, which then gets checks and no shortcut."""
    return not is_built_in(type(part).compute)  # type: ignore[attr-defined]


def is_built_in(kind: Any) -> bool:
    return str(kind.__module__).startswith("tacp_torch.")


def public_class(name: str) -> Any:
    """The part that `tacp_torch` exports as `name`, or None. Files and pickles name classes in this way."""
    package = importlib.import_module("tacp_torch")
    kind = getattr(package, name) if name in package.__all__ else None
    return kind if isinstance(kind, type) and issubclass(kind, Part) else None


def _rebuild(version: int, name: str, arguments: dict[str, Any]) -> Part:
    if version > PICKLE_FORMAT or public_class(name) is None:
        raise ValueError(f"This pickle holds a {name} from a newer release. Upgrade tacp_torch.")
    return public_class(name)(**arguments)


_rebuild.__module__ = "tacp_torch"  # the name by which pickles call it


def _not_rebuilt(state: dict[str, Any]) -> dict[str, Any]:
    """What the arguments do not tell: public attributes, hooks, assigned constants, and a marker of the device."""
    kept = {name: value for name, value in state.items() if name[0] != "_" or ("_hook" in name and value)}
    buffers = [buffer for buffer in state["_buffers"].values() if buffer is not None]
    if state.get("_assigned"):
        kept["_assigned_values"] = {name: state["_buffers"][name] for name in state["_assigned"]}
    return kept | {"_anchor": buffers[0].new_empty(0) if buffers else None}


def moved_to(module: ModuleT, device: torch.device, *, in_place: bool = True) -> ModuleT:
    """`module` on `device`, or a replica of it there."""
    if all(buffer.device == device for buffer in module.buffers()):
        return module
    return (module if in_place else replica(module)).to(device)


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
        for name, value in recorded.items():
            if hasattr(value, "tolist"):
                note_index(self, f"the `{name}` of {type(self).__name__}", headings_of(value))

    return wrapper


def as_array(items: list[Any], dtype: str) -> Any:
    """The tensor or array that an `ArrayArgument` was made from."""
    if dtype.startswith("torch."):
        return torch.tensor(items, dtype=getattr(torch, dtype.removeprefix("torch.")), device="cpu")
    return np.array(items, dtype=dtype if dtype in np.sctypeDict else None)


def _as_given(value: Any) -> Any:
    if isinstance(value, ArrayArgument):
        return as_array(value, value.dtype)
    if isinstance(value, dict):
        return {key: _as_given(item) for key, item in value.items()}
    return [_as_given(item) for item in value] if isinstance(value, list) else value


def _plain(value: Any) -> Any:
    if isinstance(value, ArrayArgument):
        return value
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
