"""Predictor files, and predictors inside Lightning checkpoints. `docs/api/formats.md` gives the format."""

import hashlib
import json
import os
import zipfile
import zlib
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import safetensors
import safetensors.torch
import torch

from tacp_torch.engine.storage.notes import Notes
from tacp_torch.saving.recipes import UnknownClassError, checked_classes, from_recipe, to_recipe
from tacp_torch.support.atomic import atomic_write
from tacp_torch.support.class_names import checked_names
from tacp_torch.support.messages import ConformalError
from tacp_torch.support.part import format_needed, hidden_options

Predictor = Any  # a ConformalPredictor or an AutoAccept, which lie in layers above
FORMAT = 4  # the newest; a file gets the oldest that can hold its predictor
_KEY = "tacp_torch"
_PEEK = 64  # the key lies within this many bytes of the start
_ZIP = b"PK\x03\x04"
_BLANK = "0" * 64  # stands for the checksum while that is being taken
_MOST_METADATA = 99_000_000  # bytes; safetensors allows a header of 100 MB, which also lists the tensors
_NOT_OURS = (
    "it is neither a tacp_torch predictor nor a Lightning checkpoint, or it is cut short. "
    "Write one with `predictor.save(path)` or `tacp calibrate`."
)


def save(predictor: Predictor, path: str | os.PathLike[str], *, class_names: Sequence[str] | None = None) -> None:
    """Write `predictor` atomically. `class_names` are written in place of its own."""
    content = to_bytes(predictor, class_names=class_names)
    with atomic_write(Path(path).expanduser()) as file:
        file.write(content)


def load(
    path: str | os.PathLike[str],
    *,
    device: torch.device | str = "cpu",
    classes: Iterable[type] = (),
    name: str | None = None,
) -> Predictor:
    """`tacp_torch.load`."""
    source = Path(path).expanduser()
    if not source.is_file():
        problem = "it is a folder" if source.is_dir() else "there is no such file"
        raise FileNotFoundError(f"Cannot load {source}: {problem}. Give a predictor file or a .ckpt file.")
    with _failing_as(str(source)):
        with source.open("rb") as file:
            start = file.read(_PEEK)
        if _is_ours(start):
            content = source.read_bytes()
        elif start.startswith(_ZIP):
            content = _from_checkpoint(source, name)
        else:
            raise ValueError(_NOT_OURS)
        predictor = _rebuild(content, classes)
    return predictor.to(device)


def load_with_class_names(
    path: str | os.PathLike[str], *, classes: Iterable[type] = (), name: str | None = None
) -> tuple[Predictor, list[str] | None]:
    """What `load` gives, on the CPU, and its `class_names` as a list."""
    predictor = load(path, classes=classes, name=name)
    return predictor, None if predictor.class_names is None else list(predictor.class_names)


def names_in(path: str | os.PathLike[str]) -> list[str | None]:
    """The `name` of each predictor in a checkpoint, or one None for any other file."""
    source = Path(path).expanduser()
    if not source.is_file():
        return [None]
    with _failing_as(str(source)), source.open("rb") as file:
        return list(_in_checkpoint(source)) if file.read(len(_ZIP)) == _ZIP else [None]


def to_bytes(predictor: Predictor, *, name: str | None = None, class_names: Sequence[str] | None = None) -> bytes:
    """The content of a predictor file. In a checkpoint it is one uint8 tensor, which `load` finds by its start."""
    names = checked_names(predictor.class_names if class_names is None else list(class_names), predictor.num_classes)
    tensors = {key: value.detach().to("cpu", copy=True).contiguous() for key, value in predictor.state_dict().items()}
    needed = format_needed(predictor)
    about = {"format": needed, "sha256": _BLANK, "name": name, "class_names": names, "predictor": to_recipe(predictor)}
    options = {option: value for option, value in hidden_options(predictor).items() if option != "class_names"}
    about |= {"options": options} if options else {}
    about |= _storage_of(predictor).notes.as_data()
    blank = safetensors.torch.save(tensors, {_KEY: _as_metadata(about)})
    return blank.replace(_BLANK.encode(), hashlib.sha256(blank).hexdigest().encode(), 1)


def from_bytes(content: bytes, *, classes: Iterable[type] = ()) -> Predictor:
    """The predictor that `to_bytes` was given, on the CPU."""
    with _failing_as("the predictor"):
        return _rebuild(bytes(content), classes)


def _as_metadata(about: dict[str, Any]) -> str:
    """JSON in ASCII, or if that is too long in UTF-8, which every release reads too."""
    text = json.dumps(about)
    if _size_in_header(text) > _MOST_METADATA:
        text = json.dumps(about, ensure_ascii=False).encode(errors="backslashreplace").decode()
    if (size := _size_in_header(text)) > _MOST_METADATA:
        raise ConformalError(
            f"The class names and settings take {size / 1e6:,.0f} MB, and a predictor file has room for "
            f"{_MOST_METADATA / 1e6:.0f} MB of them.",
            "Give the classes shorter names or none, and keep the full names in a file of their own.",
            kind="too-large",
        )
    return text


def _size_in_header(text: str) -> int:
    """The header is JSON too, so it escapes each quote and backslash."""
    return len(text.encode()) + text.count('"') + text.count("\\")


@contextmanager
def _failing_as(what: str) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        kind = UnknownClassError if isinstance(error, UnknownClassError) else ValueError
        raise kind(f"Cannot load {what}: {error}") from error.__cause__


def _rebuild(content: bytes, classes: Iterable[type]) -> Predictor:
    classes, about = checked_classes(classes), _about(content)
    if about["format"] > FORMAT:
        raise ValueError(
            f"it has format {about['format']}, and this release reads formats up to {FORMAT}. Upgrade tacp_torch."
        )
    checksum = str(about.get("sha256"))
    if hashlib.sha256(content.replace(checksum.encode(), _BLANK.encode(), 1)).hexdigest() != checksum:
        raise _damaged()
    try:
        tensors = safetensors.torch.load(content)
    except safetensors.SafetensorError as error:
        raise _damaged() from error
    try:
        with torch.device("cpu"), torch.inference_mode(False), torch.random.fork_rng(devices=[]):
            predictor = from_recipe(about["predictor"], classes)
            predictor.load_state_dict(tensors)
            _storage_of(predictor).notes = Notes.from_data(about)
            for name in hidden_options(predictor).keys() & about.get("options", {}).keys():
                setattr(predictor, name, about["options"][name])
            if about.get("class_names") is not None:
                predictor.class_names = about["class_names"]
    except UnknownClassError:
        raise
    except (ValueError, TypeError, RuntimeError, KeyError, AttributeError) as error:
        raise ValueError(
            f"its predictor cannot be rebuilt ({error}). If it comes from a newer tacp_torch, upgrade; if it "
            "uses a class of your own, that class must take the arguments it was saved with."
        ) from error
    return predictor


def _storage_of(predictor: Predictor) -> Any:
    """A gate holds its calibration itself."""
    return getattr(predictor, "calibration", predictor)


def _is_ours(start: bytes) -> bool:
    return start[8:9] == b"{" and f'"{_KEY}"'.encode() in start[:_PEEK]


def _about(content: bytes) -> dict[str, Any]:
    try:
        about = json.loads(json.loads(content[8 : 8 + int.from_bytes(content[:8], "little")])["__metadata__"][_KEY])
        about["format"] = int(about["format"])
    except (ValueError, KeyError, TypeError) as error:
        raise _damaged() from error
    return about


def _damaged() -> ValueError:
    return ValueError("it is cut short or damaged. Copy it again, or save it again.")


def _in_checkpoint(source: Path) -> dict[str | None, set[bytes]]:
    """A checkpoint is a zip archive with one member for each tensor, so its pickle need not be read at all."""
    found: dict[str | None, set[bytes]] = {}
    try:
        with zipfile.ZipFile(source) as archive:
            if not any(member.endswith("data.pkl") for member in archive.namelist()):
                raise ValueError(_NOT_OURS)
            for member in archive.infolist():
                with archive.open(member) as stream:
                    start = stream.read(_PEEK)
                    if _is_ours(start):
                        content = start + stream.read()
                        found.setdefault(_about(content).get("name"), set()).add(content)
    except (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError, UnicodeError) as error:
        raise _damaged() from error
    if not found:
        raise ValueError(
            "it holds no saved predictor. A checkpoint gets one if the Trainer has a ConformalCallback and has "
            "validated the weights being saved. Outside Lightning, use `predictor.save(path)`, not `torch.save`."
        )
    return found


def _from_checkpoint(source: Path, name: str | None) -> bytes:
    found = _in_checkpoint(source)
    if name is None and len(found) == 1:
        name = next(iter(found))
    if name not in found:
        raise ValueError(f"it holds the predictors {list(found)}. Pick one with `name=`, or --name in the shell.")
    if len(found[name]) > 1:
        raise ValueError(f"it holds {len(found[name])} different predictors named {name!r}. Give each its own `name`.")
    return found[name].pop()
