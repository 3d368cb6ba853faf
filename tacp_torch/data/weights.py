"""Loading published checkpoints into a model, without running any code in them."""

import os
import re
import warnings
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch
from safetensors.torch import load_file
from torch import Tensor, nn

_USUAL_KEYS = ("state_dict", "model_state_dict", "state_dict_best", "state_dict_model", "model", "net")
_WRAPPERS = re.compile(r"(?:^|(?<=\.))(?:module|_orig_mod)\.")  # DataParallel, DDP and torch.compile
# Files from before PyTorch 1.6 cannot be scanned for the objects in them; these are the usual ones.
_USUAL_OBJECTS = (
    "argparse.Namespace",
    "numpy.dtype",
    "numpy.ndarray",
    *(f"numpy.{core}.multiarray.{name}" for core in ("core", "_core") for name in ("scalar", "_reconstruct")),
)
_SAVE_TENSORS = "Save the weights alone: `torch.save(model.state_dict(), path)`."


class _Skipped:
    """Stands in for every object that is not a tensor or plain data, such as a run's settings."""

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        pass

    def __setstate__(self, state: Any) -> None:
        pass


def load_weights(model: nn.Module, path: str | os.PathLike[str], *, key: str | None = None) -> nn.Module:
    """Fill every weight of `model` from a safetensors or `torch.save` file, and return it.

    The weights may be nested under `state_dict` or another usual name, or under `key`; split into a backbone
    and a classifier; and prefixed by `module.` or by the attribute that held the model in a Lightning module.
    A weight that is missing, left over or of another shape is a `ValueError`.
    """
    file = Path(path).expanduser()
    expected = model.state_dict()
    own_names = {_WRAPPERS.sub("", name): name for name in expected}
    stored = _without_prefix(_find_tensors(_read(file), key, file), own_names)

    missing = [name for name in own_names if name not in stored and not name.endswith("num_batches_tracked")]
    extra = [name for name in stored if name not in own_names]
    if missing or extra:
        faults = [
            f"{len(names)} {what} ({', '.join(names[:3])}{', ...' if len(names) > 3 else ''})"
            for names, what in ((missing, "missing"), (extra, "left over"))
            if names
        ]
        raise ValueError(
            f"The weights in {file} do not fit {type(model).__name__}: {'; '.join(faults)}. Name the "
            "architecture they were trained with, or give your own as package.module:factory."
        )
    for name, tensor in stored.items():
        if tensor.shape != (shape := expected[own_names[name]].shape):
            raise ValueError(
                f"{name} has the shape {list(tensor.shape)} in {file} but {list(shape)} in the model. "
                "Check the architecture and the number of classes."
            )
    expected.update({own_names[name]: tensor for name, tensor in stored.items()})
    model.load_state_dict(expected)
    return model


def _read(file: Path) -> Any:
    if not file.is_file():
        raise FileNotFoundError(f"There is no weights file {file}. Check the path.")
    with file.open("rb") as stream:
        start = stream.read(32)
    if start.startswith(b"version https://git-lfs"):
        raise ValueError(f"{file} is a Git LFS pointer, not the weights. Fetch it with `git lfs pull`.")
    try:
        if start[5:9] == b"\0\0\0{":
            return load_file(file)
        objects = list(_USUAL_OBJECTS)
        if zipfile.is_zipfile(file):
            objects = torch.serialization.get_unsafe_globals_in_checkpoint(file)
        with (
            torch.serialization.safe_globals([(_Skipped, name) for name in objects]),
            warnings.catch_warnings(),
        ):
            warnings.simplefilter("ignore")
            return torch.load(file, map_location="cpu", weights_only=True)
    except MemoryError:
        raise
    except Exception as error:  # the parsers meet a damaged file with many kinds
        raise ValueError(
            f"Cannot read {file}: it is damaged, is no checkpoint, or can be opened only by running "
            f"code in it. {_SAVE_TENSORS}"
        ) from error


def _find_tensors(content: Any, key: str | None, file: Path) -> dict[str, Tensor]:
    if not isinstance(content, Mapping):
        raise ValueError(f"{file} holds a whole model or another object, not named weights. {_SAVE_TENSORS}")
    nested = [name for name, value in content.items() if _parts(value)]
    choices = f"Pick one of {', '.join(map(str, nested))} with key (--weights-key)." if nested else ""
    if key is not None and key not in nested:
        raise ValueError(f"{file} has no weights under {key!r}. {choices or 'Leave the key out.'}")
    if key is None and nested:
        usual = [name for name in nested if name in _USUAL_KEYS] or nested
        if len(usual) > 1:
            raise ValueError(f"{file} holds several sets of weights. {choices}")
        key = usual[0]
    parts = _parts(content if key is None else content[key])
    if not parts:
        raise ValueError(f"{file} holds no named weights. {_SAVE_TENSORS}")
    tensors = {_WRAPPERS.sub("", name): value for part in parts for name, value in part.items()}
    if len(tensors) < sum(map(len, parts)):
        raise ValueError(f"The weights in {file} repeat a name, so they are not one model's. {_SAVE_TENSORS}")
    return tensors


def _parts(value: Any) -> list[dict[str, Tensor]]:
    """The state dict that `value` is, or those that it is made of. Empty for anything else."""
    if not isinstance(value, Mapping) or not all(isinstance(name, str) for name in value):
        return []
    if tensors := {name: item for name, item in value.items() if isinstance(item, Tensor)}:
        return [tensors]
    parts = [_parts(item) for item in value.values()]
    return [part for group in parts for part in group] if all(parts) else []


def _without_prefix(stored: dict[str, Tensor], wanted: Mapping[str, str]) -> dict[str, Tensor]:
    """The weights under the one prefix that holds all `wanted` names, or else `stored` as it is."""
    needed = [name for name in wanted if not name.endswith("num_batches_tracked")]
    if all(name in stored for name in needed):
        return stored
    candidates = [name.removesuffix(needed[0]) for name in stored if name.endswith(f".{needed[0]}")]
    prefixes = [prefix for prefix in candidates if all(prefix + name in stored for name in needed)]
    if len(prefixes) > 1:
        raise ValueError(f"The weights hold several models ({', '.join(prefixes)}). {_SAVE_TENSORS}")
    if not prefixes:
        return stored
    return {name.removeprefix(prefixes[0]): v for name, v in stored.items() if name.startswith(prefixes[0])}
