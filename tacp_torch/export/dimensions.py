"""Reading `dynamic_shapes`, in the forms that `torch.export` takes, as a list of free dimensions."""

import inspect
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from torch import Tensor, nn
from torch.export import Dim

_FORM = 'Give an entry for each input, as in `{"input_ids": {1: "length"}}` or `({1: "length"},)`.'


@dataclass(frozen=True)
class Free:
    """A dimension that was asked to be free. Its size is `step` · n + `offset`, for an n from `least` to `most`.

    Attributes:
        name: What the user calls it, if anything.
        example: The n of the example.
        required: False for `Dim.AUTO`, which lets the model fix it.
    """

    input: str
    axis: int
    name: str | None
    example: int
    least: int
    most: float
    step: int
    offset: int
    required: bool

    def size(self, n: int) -> int:
        return self.step * n + self.offset

    def __str__(self) -> str:
        return f"dimension {self.axis} of `{self.input}`"


def free_dimensions(dynamic_shapes: Any, inputs: Mapping[str, Tensor], arguments: Mapping[str, Any]) -> list[Free]:
    """All that `dynamic_shapes` frees in the graph's `inputs`, which fill the `arguments` that `bound` gives."""
    found = []
    for name, axes in _by_input(dynamic_shapes, arguments, list(inputs)).items():
        for axis, dim in _by_axis(axes, name, inputs[name]).items():
            if _is_free(dim, name, axis, inputs[name].shape[axis]):
                found.append(_read(dim, name, axis, inputs[name].shape[axis]))
    _check_names(found)
    return found


def batch_name(free: list[Free]) -> str:
    return next((dim.name for dim in free if dim.axis == 0 and dim.name), "batch")


def bound(model: nn.Module | None, names: list[str], by_keyword: bool) -> dict[str, Any]:
    """For each argument of `forward`, in order, the name of the input that it gets. `*args` get several."""
    if model is None:
        return {"logits": names[0]}
    signature = inspect.signature(model.forward)
    if by_keyword:
        return signature.bind(**{name: name for name in names}).arguments
    return signature.bind(*names).arguments


def _by_input(entries: Any, arguments: Mapping[str, Any], names: list[str]) -> dict[str, Any]:
    """Each input's entry. Beside the arguments' names, those of the graph's inputs are understood."""
    if isinstance(entries, tuple | list):
        if len(entries) == len(names) and len(entries) != len(arguments):  # a flat list for `*args`
            return dict(zip(names, entries, strict=True))
        if len(entries) != len(arguments):
            raise ValueError(f"`dynamic_shapes` has {len(entries)} entries, for the inputs {names}. {_FORM}")
        entries = dict(zip(arguments, entries, strict=True))
    if not isinstance(entries, Mapping):
        raise TypeError(f"`dynamic_shapes` must be a dict or a tuple, but is a {type(entries).__name__}. {_FORM}")

    found: dict[str, Any] = {}
    for key, entry in entries.items():
        target = arguments.get(key, key)
        if isinstance(target, tuple | dict):
            found |= _by_packed_input(entry, target)
        elif target in names:
            found[target] = entry
        else:
            raise ValueError(f"`dynamic_shapes` names {key!r}, but the inputs are {names}. {_FORM}")
    return found


def _by_packed_input(entry: Any, packed: tuple[str, ...] | dict[str, str]) -> dict[str, Any]:
    """The same for the inputs that go to `*args` or `**kwargs`."""
    if entry is None:
        return {}
    names = list(packed)
    if len(names) == 1 and isinstance(entry, Mapping) and names[0] not in entry:
        return {names[0]: entry}
    return _by_input(entry, {name: name for name in names}, names)


def _by_axis(axes: Any, name: str, tensor: Tensor) -> dict[int, Any]:
    if axes is None:
        return {}
    if isinstance(axes, tuple | list) and len(axes) == tensor.ndim:
        return dict(enumerate(axes))
    if isinstance(axes, Mapping) and all(axis in range(-tensor.ndim, tensor.ndim) for axis in axes):
        return {axis % tensor.ndim: dim for axis, dim in axes.items()}
    raise ValueError(
        f"`dynamic_shapes` has {axes!r} for `{name}`, whose shape is {list(tensor.shape)}. Give a dict from some of "
        'its dimensions, such as `{1: "length"}`, or a tuple with an entry for each.'
    )


def _is_free(dim: Any, name: str, axis: int, size: int) -> bool:
    if isinstance(dim, type(Dim.AUTO)):
        return dim.type != Dim.STATIC.type
    if isinstance(dim, Dim | str):
        return True
    if dim is None or (isinstance(dim, int) and dim == size):
        return False
    raise ValueError(
        f"`dynamic_shapes` has {dim!r} for dimension {axis} of `{name}`, whose size is {size}. Give a name or a "
        "`torch.export.Dim` to free it, or None to fix it."
    )


def _read(dim: Any, name: str, axis: int, size: int) -> Free:
    if isinstance(dim, str):
        return Free(name, axis, dim, size, least=1, most=math.inf, step=1, offset=0, required=True)

    root, step, offset = dim, 1, 0
    if hasattr(dim, "root"):  # such as 2 * Dim("half") + 1
        root, step, offset = dim.root, dim.fn(1) - dim.fn(0), dim.fn(0)
    least = max(root.min or 1, 1)
    most = math.inf if root.max is None else float(root.max)
    n, rest = divmod(size - offset, step)
    if axis and (rest or not least <= n <= most):
        raise ValueError(
            f"Dimension {axis} of `{name}` has size {size} in `example`, which {dim!r} does not admit. "
            "Change one of them."
        )
    if isinstance(dim, Dim):
        return Free(name, axis, dim.__name__, n, least, most, step, offset, required=True)
    return Free(name, axis, None, n, least, most, step, offset, required=dim.type != Dim.AUTO.type)


def _check_names(free: list[Free]) -> None:
    """A runtime takes dimensions with one name to be equal."""
    first: dict[str, Free] = {}
    for dim in free:
        if dim.axis == 0 or dim.name is None:
            continue
        if dim.name == batch_name(free):
            raise ValueError(f"`dynamic_shapes` calls {dim} {dim.name!r}, as it does the rows. Give it another name.")
        other = first.setdefault(dim.name, dim)
        if other.example != dim.example:
            raise ValueError(
                f"`dynamic_shapes` calls both {other} and {dim} {dim.name!r}, but their sizes differ in `example`. "
                "Give each a name of its own."
            )
