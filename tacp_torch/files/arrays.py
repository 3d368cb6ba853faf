"""Opening a file as a table, or as named arrays: `.npy`, `.npz`, `.pt`, `.safetensors` and JSON.

The format is told from the first bytes. No code in a file is run, and a shape is compared with the bytes
behind it before anything is allocated.
"""

import json
import math
import os
import pickle
import warnings
import zipfile
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np
import torch
from safetensors import safe_open

from tacp_torch.files.records import is_json_lines, read_json_lines, read_parquet, table_of_records
from tacp_torch.files.table import RefusedError, Table, reading
from tacp_torch.files.text import FORMATS, read_text, split_lines, table_of_rows
from tacp_torch.files.workbooks import is_workbook, read_workbook

Arrays = dict[str, Callable[[], Any]]
"""A loader for each name, so that only the arrays in use are read. A lone array has the name ""."""

_BINARY_SUFFIXES = (".npy", ".npz", ".pt", ".pth", ".ckpt", ".safetensors", ".parquet", ".xlsx")
_MAX_DEFLATE_RATIO = 1040


def open_file(path: Path) -> Arrays | Table:
    """The arrays or the table in `path`."""
    content = open_unless_text(path)
    if content is not None:
        return content
    text = read_text(path, guess=True)
    return read_json_lines(path, text) if is_json_lines(path, text) else table_of_rows(path, split_lines(path, text))


def open_unless_text(path: Path) -> Arrays | Table | None:
    """The arrays or the table in `path`, or None if it holds lines of text."""
    if is_workbook(path):
        return read_workbook(path)
    if path.is_dir():
        raise IsADirectoryError(f"{path} is a folder. Give a file in it.")
    if not path.exists():
        raise FileNotFoundError(f"There is no file {path}. Check the path.")
    if not path.is_file():
        return None  # a pipe can be read only once
    with path.open("rb") as file:
        start = file.read(64)
    if not start:
        raise ValueError(f"{path} is empty. Save or download it again.")
    if start.startswith(b"version https://git-lfs"):
        raise ValueError(f"{path} is a Git LFS pointer, not the data. Fetch it with `git lfs pull`.")
    if start.startswith(b"\x93NUMPY"):
        with path.open("rb") as file, reading(path):
            array = _read_npy(file, path.stat().st_size, path)
        return {"": lambda: array}
    if start.startswith(b"PAR1") and not start[4:5].isalnum():
        return read_parquet(path)
    if start[8:9] == b"{" and start[5:8] == bytes(3):
        return _open_safetensors(path)
    if start.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return _open_zip(path)
    if start[0] == 0x80:
        raise ValueError(f"{path} is a pickle, which could run code and is never opened. {FORMATS}")
    if path.suffix.lower() in _BINARY_SUFFIXES:
        raise ValueError(f"{path} is not a {path.suffix} file, or its start is damaged. {FORMATS}")
    return _open_json(path) if path.suffix.lower() == ".json" else None


def _check_size(where: object, shape: tuple[int, ...], itemsize: int, stored: int) -> None:
    needed = math.prod(shape) * itemsize
    if needed > stored or min(shape, default=0) < 0 or (itemsize == 0 and math.prod(shape) > stored):
        raise RefusedError(
            f"{where} claims the shape {list(shape)}, or {needed:,} bytes, but has room for {stored:,}: "
            "it is cut short or damaged. Save or download it again."
        )
    if hasattr(os, "sysconf") and needed > (memory := os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")):
        raise RefusedError(
            f"{where} takes {needed / 1e9:,.1f} GB and this computer has {memory / 1e9:,.1f} GB of memory. "
            "Save fewer rows, or save them as float16."
        )


def _read_npy(file: IO[bytes], size: int, where: object) -> np.ndarray:
    formats = np.lib.format
    first = formats.read_magic(file) == (1, 0)
    shape, _, dtype = (formats.read_array_header_1_0 if first else formats.read_array_header_2_0)(file)
    if dtype.hasobject:
        raise RefusedError(
            f"{where} holds pickled Python objects, which could run code and are never opened. "
            "Save plain arrays: `np.concatenate(batches)` for numbers, `.astype(str)` for names."
        )
    _check_size(where, shape, dtype.itemsize, size - file.tell())
    file.seek(0)
    return formats.read_array(file, allow_pickle=False)


def _load_npz_member(path: Path, name: str) -> np.ndarray:
    where = f"{name.removesuffix('.npy')!r} in {path}"
    with reading(where), zipfile.ZipFile(path) as archive, archive.open(name) as file:
        member = archive.getinfo(name)
        ratio = _MAX_DEFLATE_RATIO if member.compress_type != zipfile.ZIP_STORED else 1
        return _read_npy(file, min(member.file_size, path.stat().st_size * ratio), where)


def _open_zip(path: Path) -> Arrays:
    with reading(path), zipfile.ZipFile(path) as archive:
        members = archive.namelist()
    if any(name.endswith("/data.pkl") for name in members):
        return _open_torch(path)
    arrays = [name for name in members if name.endswith(".npy")]
    if not arrays:
        raise ValueError(f"{path} is an archive without arrays, such as an .ods spreadsheet. {FORMATS}")
    return {name.removesuffix(".npy"): partial(_load_npz_member, path, name) for name in arrays}


def _open_torch(path: Path) -> Arrays:
    with reading(path), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            content = torch.load(path, map_location="cpu", weights_only=True, mmap=True)
        except (pickle.UnpicklingError, RuntimeError) as error:
            if "weights_only" not in str(error):
                raise
            raise RefusedError(
                f"{path} holds more than tensors (NumPy arrays or a model, say), and opening that could run "
                "code. Save tensors only: `torch.save({'logits': logits, 'labels': labels}, path)`."
            ) from None
    if isinstance(content, list | tuple) and content and isinstance(content[0], torch.Tensor):
        content = dict(enumerate(content))
    items = content.items() if isinstance(content, Mapping) else [("", content)]
    return {str(name): partial(_copy_out, value, path) for name, value in items}


def _copy_out(value: Any, path: Path) -> Any:
    """Copy a tensor out of the mapped file, which may be replaced while we run."""
    if not isinstance(value, torch.Tensor):
        return value
    if value.layout != torch.strided or value.is_meta or value.is_quantized or value.is_nested:
        raise ValueError(f"{path} holds a sparse, nested, quantised or meta tensor. Save a dense one.")
    _check_size(path, tuple(value.shape), value.element_size(), path.stat().st_size)
    return value.detach().clone(memory_format=torch.contiguous_format)


def _open_safetensors(path: Path) -> Arrays:
    def load(name: str) -> Any:
        with reading(path), safe_open(path, framework="pt") as file:
            return _copy_out(file.get_tensor(name), path)

    with reading(path), safe_open(path, framework="pt") as file:  # checks every shape against the file
        names, metadata = file.keys(), file.metadata() or {}
    arrays: Arrays = {name: partial(load, name) for name in names}
    if "class_names" in metadata:  # the format has no tensors of strings
        arrays["class_names"] = partial(_parse_json, metadata["class_names"], f"'class_names' in {path}")
    return arrays


def _parse_json(text: str, where: object) -> Any:
    try:
        return json.loads(text)
    except (ValueError, RecursionError) as error:
        raise ValueError(f"{where} is not valid JSON ({error}). Write it with `json.dump`.") from None


def _open_json(path: Path) -> Arrays | Table:
    text = read_text(path, guess=True)
    if is_json_lines(path, text):
        return read_json_lines(path, text)
    content = _parse_json(text, path)
    if isinstance(content, list) and content and all(isinstance(item, dict) for item in content):
        return table_of_records(path, content)
    # An object of scalars, or one keyed by class index, is itself the array.
    if isinstance(content, dict) and any(
        isinstance(value, list | dict) and not name.isdecimal() for name, value in content.items()
    ):
        return {name: partial(content.get, name) for name in content}
    return {"": lambda: content}
