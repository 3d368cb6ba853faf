"""Reading the tensors in a checkpoint, without running any code in it."""

import warnings
import zipfile
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import torch
from safetensors.torch import load_file
from torch import Tensor

_SAVE_TENSORS = "Save the weights alone: `torch.save(model.state_dict(), path)`."
# Files from before PyTorch 1.6 cannot be scanned for the objects in them; these are the usual ones.
_USUAL_OBJECTS = (
    "argparse.Namespace",
    "numpy.dtype",
    "numpy.ndarray",
    *(f"numpy.{core}.multiarray.{name}" for core in ("core", "_core") for name in ("scalar", "_reconstruct")),
)


class Part(NamedTuple):
    """The tensors of one mapping in a checkpoint, and the keys that lead to it from the top."""

    keys: tuple[str, ...]
    tensors: dict[str, Tensor]


class _Skipped:
    """Stands in for every object that is not a tensor or plain data, such as a run's settings."""

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        pass

    def __setstate__(self, state: Any) -> None:
        pass


def read_parts(file: Path) -> list[Part]:
    """Every mapping of names to tensors in a safetensors or `torch.save` file, however deep it lies."""
    content = read_checkpoint(file)
    if not isinstance(content, Mapping):
        raise ValueError(f"{file} holds a whole model or another object, not named weights. {_SAVE_TENSORS}")
    parts = list(_parts(content, ()))
    if not parts:
        raise ValueError(f"{file} holds no named weights. {_SAVE_TENSORS}")
    return parts


def _parts(content: Mapping, keys: tuple[str, ...]) -> Iterator[Part]:
    named = {name: value for name, value in content.items() if isinstance(name, str)}  # an optimiser's are numbered
    if tensors := {name: value for name, value in named.items() if isinstance(value, Tensor)}:
        yield Part(keys, tensors)
    for name, value in named.items():
        if isinstance(value, Mapping):
            yield from _parts(value, (*keys, name))


def read_checkpoint(file: Path) -> Any:
    """The tensors and plain data in `file`. Any other object is an empty stand-in."""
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
