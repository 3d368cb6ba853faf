"""Predictor files, and predictors inside Lightning checkpoints. `docs/serving.md` gives the format."""

import hashlib
import json
import os
import zipfile
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import safetensors
import safetensors.torch
import torch

from tacp_torch.atomic import atomic_write
from tacp_torch.predictor import ConformalPredictor
from tacp_torch.recipes import UnknownClassError, from_recipe, to_recipe

FORMAT = 1
_KEY = "tacp_torch"
_PEEK = 64  # the key lies within this many bytes of the start


def save(predictor: ConformalPredictor, path: str | os.PathLike[str]) -> None:
    content = to_bytes(predictor)
    with atomic_write(Path(path).expanduser()) as file:
        file.write(content)


def load(
    path: str | os.PathLike[str],
    *,
    device: torch.device | str = "cpu",
    classes: Iterable[type] = (),
    name: str | None = None,
) -> ConformalPredictor:
    """Open a file from `predictor.save`, or a Lightning checkpoint written with `ConformalCallback`.

    Nothing is unpickled, so no code in the file can run, and Lightning need not be installed.

    Args:
        classes: Your own score and penalty classes, if the predictor uses any.
        name: The `name` of the callback, if a checkpoint holds the predictors of several.
    """
    source = Path(path).expanduser()
    if not source.is_file():
        problem = "it is a folder" if source.is_dir() else "there is no such file"
        raise FileNotFoundError(f"Cannot load {source}: {problem}. Give a predictor file or a .ckpt file.")
    try:
        with source.open("rb") as file:
            start = file.read(_PEEK)
        if _is_ours(start):
            content = source.read_bytes()
        elif start.startswith(b"PK\x03\x04"):
            content = _from_checkpoint(source, name)
        else:
            raise ValueError(
                "it is neither a tacp_torch predictor nor a Lightning checkpoint, or it is cut short. "
                "Write one with `predictor.save(path)`."
            )
        predictor = from_bytes(content, classes=classes)
    except ValueError as error:
        raise ValueError(f"Cannot load {source}: {error}") from error.__cause__
    return predictor.to(device)


def to_bytes(predictor: ConformalPredictor, *, name: str | None = None) -> bytes:
    """The content of a predictor file. In a checkpoint it is one uint8 tensor, which `load` finds by its start."""
    tensors = {key: value.detach().to("cpu", copy=True).contiguous() for key, value in predictor.state_dict().items()}
    recipe = to_recipe(predictor)
    body = safetensors.torch.save(tensors)
    about = {"format": FORMAT, "name": name, "predictor": recipe, "sha256": _checksum(recipe, body)}
    return safetensors.torch.save(tensors, {_KEY: json.dumps(about)})


def from_bytes(content: bytes, *, classes: Iterable[type] = ()) -> ConformalPredictor:
    about = _about(content)
    if about["format"] > FORMAT:
        raise ValueError(
            f"it has format {about['format']}, and this release reads formats up to {FORMAT}. Upgrade tacp_torch."
        )
    try:
        tensors = safetensors.torch.load(content)
    except safetensors.SafetensorError as error:
        raise _damaged() from error
    if about.get("sha256") != _checksum(about.get("predictor"), content):
        raise _damaged()
    try:
        with torch.device("cpu"):
            predictor = from_recipe(about["predictor"], classes)
            predictor.load_state_dict(tensors)
    except UnknownClassError:
        raise
    except (TypeError, RuntimeError, KeyError, AttributeError) as error:
        raise ValueError(
            f"its predictor cannot be rebuilt ({error}). If it comes from a newer tacp_torch, upgrade; if it "
            "uses a class of your own, that class must take the arguments it was saved with."
        ) from error
    return predictor


def _is_ours(start: bytes) -> bool:
    return start[8:9] == b"{" and f'"{_KEY}"'.encode() in start[:_PEEK]


def _header_end(content: bytes) -> int:
    return 8 + int.from_bytes(content[:8], "little")


def _about(content: bytes) -> dict[str, Any]:
    try:
        about = json.loads(json.loads(content[8 : _header_end(content)])["__metadata__"][_KEY])
        about["format"] = int(about["format"])
    except (ValueError, KeyError, TypeError) as error:
        raise _damaged() from error
    return about


def _checksum(recipe: Any, content: bytes) -> str:
    return hashlib.sha256(json.dumps(recipe).encode() + content[_header_end(content) :]).hexdigest()


def _damaged() -> ValueError:
    return ValueError("it is cut short or damaged. Copy it again, or save it again.")


def _from_checkpoint(source: Path, name: str | None) -> bytes:
    """A checkpoint is a zip archive with one member for each tensor, so its pickle need not be read at all."""
    found = {}
    try:
        with zipfile.ZipFile(source) as archive:
            for member in archive.infolist():
                with archive.open(member) as stream:
                    start = stream.read(_PEEK)
                    if _is_ours(start):
                        content = start + stream.read()
                        found[_about(content).get("name")] = content
    except (zipfile.BadZipFile, EOFError, RuntimeError) as error:
        raise _damaged() from error
    if not found:
        raise ValueError(
            "it holds no calibrated predictor. A checkpoint gets one if the Trainer has a ConformalCallback and "
            "has validated the weights being saved."
        )
    if name is None and len(found) == 1:
        return next(iter(found.values()))
    if name not in found:
        raise ValueError(f"it holds the predictors {list(found)}. Pick one with `name=`.")
    return found[name]
