"""ImageNet-LT: split lists over the user's own copy of ImageNet."""

import json
import os
import re
import warnings
from collections import Counter
from collections.abc import Sequence
from importlib import resources
from pathlib import Path

import torch
from torch import Tensor

from tacp_torch.data.images import ImageFiles, Transform, existing_folder
from tacp_torch.data.profiles import Vector, rho_subset
from tacp_torch.files.text import read_text

TRAIN_LIST = "ImageNet_LT_train.txt"
_ENTRY = re.compile(r"""(["']?)(?P<path>.+?)\1[\s,;|]+(["']?)(?P<label>\d{1,7})(?:\.0*)?\3[\s,;]*""")
_SYNSET = re.compile(r"(?:^|/)(n\d{8})/")
_HEADER = re.compile(r"[^/\\.\d]+[\s,;|][^/\\.\d]+")


class ImageNetLT(ImageFiles):
    """The images that an ImageNet-LT split list names (Liu et al., 2019), or the paper's ρ subset of them.

    Any data set with lists of the same form works too, such as Places-LT or iNaturalist.

    Args:
        root: The folder that the list's paths start from, which holds `train/` and `val/`. Images that lie
            directly in `val/`, as ILSVRC ships them, are found too.
        split_list: A text file with `path label` on each line.
        class_counts: The training counts, `[K]`. By default they are counted in `train_list`.
        train_list: The training split's list; by default `ImageNet_LT_train.txt` beside `split_list`. Without
            that file, a list of ImageNet's own classes gets `imagenet_lt_counts()`.
        rho: Keep max(2, ⌊50 · i^(−ρ)⌋) images of the i-th most frequent class. These are the rows that
            `rho_subset` picks from the logits of the whole list.
        seed: Chooses those images.

    Attributes:
        class_counts: The training counts, `[K]`, whichever the split.
    """

    def __init__(
        self,
        root: str | os.PathLike[str],
        split_list: str | os.PathLike[str],
        *,
        class_counts: Vector | None = None,
        train_list: str | os.PathLike[str] | None = None,
        rho: float | None = None,
        seed: int = 0,
        transform: Transform | None = None,
    ) -> None:
        folder = existing_folder(root)
        names, labels = read_split_list(split_list)
        if class_counts is None:
            class_counts = _default_counts(Path(split_list), train_list, names, labels)
        elif train_list is not None:
            raise ValueError("Give class_counts or train_list, not both.")
        counts = class_counts if isinstance(class_counts, Tensor) else torch.tensor(class_counts)
        if counts.ndim != 1 or not (counts >= 0).all():
            raise ValueError("class_counts must hold one number ≥ 0 per class: the training set's counts.")
        if labels.max() >= len(counts):
            raise ValueError(
                f"{split_list} has the label {int(labels.max())}, but the training counts cover classes 0 "
                f"to {len(counts) - 1}. Number the classes from 0, and take both from the same data set."
            )
        if rho is not None:
            rows = rho_subset(labels, counts, rho, seed=seed)
            names, labels = [names[row] for row in rows.tolist()], labels[rows]
        super().__init__(_locate(folder, names, split_list), labels, transform=transform)
        self.class_counts = counts


def read_split_list(path: str | os.PathLike[str]) -> tuple[list[str], Tensor]:
    """The relative paths and the labels (int64 `[N]`) in a file of `path label` lines.

    The two may also be separated by a tab, comma or semicolon, and quoted. Blank lines, `#` comments and a
    heading are skipped, and backslashes are taken for folder separators.
    """
    file = Path(path).expanduser()
    if not file.exists() or file.is_dir():
        raise FileNotFoundError(f"There is no split list {file}. Give a file such as ImageNet_LT_test.txt.")
    try:
        text = read_text(file)
    except ValueError:
        raise ValueError(f"{file} is not a text file. Give a list with `path label` on each line.") from None
    names: list[str] = []
    labels: list[int] = []
    for number, line in enumerate(map(str.strip, text.split("\n")), 1):
        if not line.strip(",; \t") or line.startswith("#") or (not names and _HEADER.fullmatch(line)):
            continue
        entry = _ENTRY.fullmatch(line)
        if entry is None or re.search(r"\.[A-Za-z]+[\s,;]+\d+$", entry["path"]):
            raise ValueError(
                f"{file}, line {number}: expected a path and a class number, such as "
                f"'val/n01440764/a.JPEG 0', but found {line[:80]!r}. Correct or remove the line."
            )
        if "\ufffd" in line:
            raise ValueError(f"{file}, line {number}: the path is not in UTF-8. Save the list as UTF-8.")
        names.append(entry["path"].replace("\\", "/"))
        labels.append(int(entry["label"]))
    if not names:
        raise ValueError(f"{file} lists no images. Give a list with `path label` on each line.")
    if repeated := [name for name, times in Counter(names).items() if times > 1]:
        warnings.warn(
            f"{file} lists {len(repeated):,} image(s) more than once, such as {repeated[0]}. "
            "Remove the repeats unless they are meant: each counts as a separate example.",
            stacklevel=2,
        )
    return names, torch.tensor(labels, device="cpu")


def training_counts(train_list: str | os.PathLike[str]) -> Tensor:
    """The number of lines per class in a split list, int64 `[K]`. No image is opened."""
    return read_split_list(train_list)[1].bincount()


def imagenet_lt_counts() -> Tensor:
    """The training counts of ImageNet-LT (Liu et al., 2019), int64 `[1000]`, in the order of the sorted synsets.

    >>> counts = imagenet_lt_counts()
    >>> int(counts.sum()), int(counts.max()), int(counts.min())
    (115846, 1280, 5)
    """
    text = resources.files(__package__).joinpath("imagenet_lt_counts.json").read_text("utf-8")
    return torch.tensor(json.loads(text)["class_counts"], device="cpu")


def check_folders(images: ImageFiles, class_names: Sequence[str], where: object) -> None:
    """Stop if the images lie in a folder for each class, and `class_names` has one of those under another number."""
    places = {name: place for place, name in enumerate(class_names)}
    for folder, label in _labels_of_folders(images.paths, images.labels).items():
        if places.get(folder, label) != label and not folder.isdecimal():  # a folder may be called after its label
            raise ValueError(
                f"The list labels the images in {folder!r} {label}, but that is class {places[folder]} in {where}. "
                "Put the names in the order of the list's labels."
            )


def _labels_of_folders(paths: Sequence[str], labels: Tensor) -> dict[str, int]:
    """The label of each folder's images, if each class has a folder of its own."""
    pairs = {(Path(path).parent.name, label) for path, label in zip(paths, labels.tolist(), strict=True)}
    by_folder = dict(sorted(pairs))
    is_one_to_one = 1 < len(pairs) == len(by_folder) == len(set(by_folder.values()))
    return by_folder if is_one_to_one else {}


def _counts_of_same_classes(train_list: str | os.PathLike[str], names: list[str], labels: Tensor) -> Tensor:
    """The counts in `train_list`, which must number the folders as the `labels` of the images `names` do."""
    train_names, train_labels = read_split_list(train_list)
    in_training = _labels_of_folders(train_names, train_labels)
    for folder, label in _labels_of_folders(names, labels).items():
        if in_training.get(folder, label) != label:
            raise ValueError(
                f"The folder {folder!r} is class {in_training[folder]} in {train_list}, but class {label} in the split "
                "list. Number the classes alike in both, also if one lacks some."
            )
    return train_labels.bincount()


def _default_counts(
    split_list: Path, train_list: str | os.PathLike[str] | None, names: list[str], labels: Tensor
) -> Tensor:
    beside = split_list.expanduser().with_name(TRAIN_LIST)
    if train_list or beside.is_file():
        return _counts_of_same_classes(train_list or beside, names, labels)
    if _has_imagenets_classes(names, labels):
        return imagenet_lt_counts()
    raise FileNotFoundError(
        f"The training counts are unknown: there is no {TRAIN_LIST} beside {split_list}. Put it there, "
        "or pass train_list or class_counts (--train-list or --counts on the command line)."
    )


def _has_imagenets_classes(names: list[str], labels: Tensor) -> bool:
    """Whether the images lie in synsets' folders, numbered in sorted order to about 1,000. A few may be absent."""
    synsets = [_SYNSET.search(name) for name in names]
    classes = sorted({(synset[1], label) for synset, label in zip(synsets, labels.tolist(), strict=True) if synset})
    numbers = [label for _, label in classes]
    return all(synsets) and numbers == sorted(set(numbers)) and 990 <= numbers[-1] < 1000


def _locate(root: Path, names: list[str], split_list: object) -> list[Path]:
    paths, missing = [], []
    for name in names:
        path = root / name
        if not path.is_file():
            flat = path.parent.parent / path.name
            if name.count("/") < 2 or not flat.is_file():
                missing.append(path)
            path = flat
        paths.append(path)
    if missing:
        remedy = (
            f"Give the folder that the list's paths, such as {names[0]}, start from."
            if len(missing) == len(names)
            else "Restore them, or remove their lines."
        )
        raise FileNotFoundError(
            f"{len(missing):,} of {len(names):,} images in {split_list} are missing, first {missing[0]}. {remedy}"
        )
    return paths
