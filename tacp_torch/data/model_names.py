"""The names that a checkpoint or a model gives its outputs."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from torch import nn

from tacp_torch.data.checkpoints import read_checkpoint

_KEYS = ("class_to_idx", "id2label", "idx_to_class", "label2id", "class_names", "classes", "label_names", "CLASSES")
_SETTINGS = ("meta", "dataset_meta", "hyper_parameters", "config", "pretrained_cfg")


def names_in_checkpoint(path: Path) -> tuple[str, ...] | None:
    """The names that a training script saved beside the weights, in the order of the outputs."""
    file = path.expanduser()
    if file.suffix == ".safetensors":
        return None
    return _first_names(read_checkpoint(file), _SETTINGS)


def names_of_model(model: nn.Module, *, has_own_weights: bool) -> tuple[str, ...] | None:
    """Those in an attribute, or in the settings of transformers or timm. timm's describe its pretrained weights."""
    if has_own_weights:
        return _first_names(model, ("config",))
    return _first_names(model, _SETTINGS)


def _first_names(holder: Any, settings: tuple[str, ...]) -> tuple[str, ...] | None:
    return next(filter(None, map(_as_names, _entries(holder, settings))), None)


def _entries(holder: Any, settings: tuple[str, ...]) -> Iterator[Any]:
    for place in (holder, *(_get(holder, name) for name in settings)):
        for key in _KEYS:
            yield _get(place, key)


def _get(holder: Any, name: str) -> Any:
    if isinstance(holder, Mapping):
        return holder.get(name)
    return getattr(holder, name, None)


def _as_names(entry: Any) -> tuple[str, ...] | None:
    """Distinct names, from a list or from a mapping of index to name or of name to index."""
    if isinstance(entry, Mapping):
        by_index = {str(index): name for index, name in entry.items()}
        if all(isinstance(index, int) for index in entry.values()):
            by_index = {str(index): name for name, index in entry.items()}
        entry = [by_index.get(str(index)) for index in range(len(entry))]
    if not isinstance(entry, list | tuple) or not all(isinstance(name, str) for name in entry):
        return None
    return tuple(entry) if len(set(entry)) == len(entry) else None
