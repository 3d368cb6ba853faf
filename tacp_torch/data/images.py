"""Labelled image files, and how an image becomes a model's input."""

import os
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from torch.utils.data import Dataset

from tacp_torch.support.extras import require

Transform = Callable[[Any], Any]
IMAGE_SUFFIXES = (".bmp", ".jpeg", ".jpg", ".pgm", ".png", ".ppm", ".tif", ".tiff", ".webp")
_OTHER_IMAGES = (".avif", ".dcm", ".gif", ".heic", ".heif", ".jfif", ".jp2", ".jpe", ".jxl", ".pbm", ".pnm")


@dataclass(frozen=True)
class Preprocessing:
    """Resize, crop the centre and normalise. The defaults are the customary ones for ImageNet.

    Attributes:
        size: The side of the crop, which the model sees.
        resize: The shorter side before cropping, or with `squash` both sides.
        mean: Per RGB channel, on the scale 0 to 1, like `std`.
    """

    size: int = 224
    resize: int = 256
    mean: tuple[float, ...] = (0.485, 0.456, 0.406)
    std: tuple[float, ...] = (0.229, 0.224, 0.225)
    interpolation: str = "bilinear"
    squash: bool = False

    def __post_init__(self) -> None:
        if not 1 <= self.size <= self.resize:
            raise ValueError(f"The image size must be from 1 to resize ({self.resize}); got {self.size}.")
        if not (all(0 <= value <= 1 for value in self.mean) and all(0 < value <= 1 for value in self.std)):
            raise ValueError(
                f"mean and std are on the scale 0 to 1, and std is above 0; got {self.mean} and {self.std}. "
                "Divide pixel values by 255."
            )

    def transform(self) -> Transform:
        """A function from a PIL image to a float tensor `[3, size, size]`."""
        transforms = require("torchvision.transforms", "vision")
        sides = (self.resize, self.resize) if self.squash else self.resize
        return transforms.Compose(
            [
                transforms.Resize(sides, transforms.InterpolationMode(self.interpolation)),
                transforms.CenterCrop(self.size),
                transforms.ToTensor(),
                transforms.Normalize(self.mean, self.std),
            ]
        )

    def __str__(self) -> str:
        mean, std = (" ".join(f"{value:g}" for value in values) for values in (self.mean, self.std))
        return f"{self.interpolation} resize to {self.resize}, centre crop {self.size}, mean {mean}, std {std}"


class ImageFiles(Dataset[tuple[Any, int]]):
    """Items are (RGB PIL image after `transform`, label). An unreadable file is an `OSError` that names it.

    Attributes:
        paths: N file names.
        labels: int64 `[N]`.
        class_names: K names, if known.
    """

    def __init__(
        self,
        paths: Sequence[str | os.PathLike[str]],
        labels: Tensor | Sequence[int],
        *,
        class_names: Sequence[str] | None = None,
        transform: Transform | None = None,
    ) -> None:
        if len(paths) != len(labels):
            raise ValueError(f"Got {len(paths)} paths and {len(labels)} labels. Give one label per path.")
        self.paths = [os.fspath(path) for path in paths]
        self.labels = torch.as_tensor(labels, dtype=torch.int64, device="cpu")
        self.class_names = None if class_names is None else tuple(class_names)
        self.transform = transform

    def __len__(self) -> int:
        return len(self.paths)

    def __getitem__(self, index: int) -> tuple[Any, int]:
        pillow, path = require("PIL.Image", "vision"), self.paths[index]
        try:
            with pillow.open(path) as file:
                image = file.convert("RGB")
        except (OSError, ValueError, SyntaxError, pillow.DecompressionBombError) as error:
            reason = "not an image" if isinstance(error, pillow.UnidentifiedImageError) else error
            raise OSError(f"Cannot read the image {path} ({reason}). Replace it or leave it out.") from error
        return image if self.transform is None else self.transform(image), int(self.labels[index])


def image_folder(
    root: str | os.PathLike[str],
    *,
    class_names: Sequence[str] | None = None,
    transform: Transform | None = None,
) -> ImageFiles:
    """The images under `root/<class name>/`, hidden files aside.

    Classes are numbered in sorted order, as by torchvision's `ImageFolder`. A long-tailed test folder often
    lacks some class, which would shift those numbers: give the training set's `class_names` to fix them.
    """
    folder = existing_folder(root)
    found = sorted(path.name for path in folder.iterdir() if path.is_dir() and not _is_hidden(path.name))
    names = found if class_names is None else list(class_names)
    numbers = {name: number for number, name in enumerate(names)}
    if len(numbers) < len(names):
        raise ValueError("Two classes share a name, so folders cannot tell them apart. Rename one.")
    if unknown := [name for name in found if name not in numbers]:
        raise ValueError(
            f"{folder / unknown[0]} is not one of the {len(names)} classes ({', '.join(names[:3])}, ...). "
            "Rename it or move it away."
        )
    files = [(path, numbers[name]) for name in found for path in _images_under(folder / name)]
    items = [(path, label) for path, label in files if path.name.lower().endswith(IMAGE_SUFFIXES)]
    if not items:
        raise ValueError(f"{folder} has no images in class folders. Lay them out as <class name>/<image>.jpg.")
    _warn_of_left_out(folder, [path for path, _ in files if not path.name.lower().endswith(IMAGE_SUFFIXES)])
    paths, labels = zip(*items, strict=True)
    return ImageFiles(paths, labels, class_names=names, transform=transform)


def existing_folder(root: str | os.PathLike[str]) -> Path:
    folder = Path(root).expanduser()
    if not folder.is_dir():
        raise FileNotFoundError(f"There is no folder {folder}. Give the folder that holds the images.")
    return folder


def _warn_of_left_out(folder: Path, of_other_formats: list[Path]) -> None:
    loose = [path for path in sorted(folder.iterdir()) if path.is_file() and _is_image(path.name)]
    for paths, cause, remedy in (
        (loose, "lie in no class's folder", "Move each into its class's"),
        (of_other_formats, "are in a format that is not read", "Convert them to PNG or JPEG"),
    ):
        if paths:
            warnings.warn(
                f"Left out {len(paths):,} image(s) of {folder} that {cause}, such as {paths[0]}. {remedy} if they "
                "should count.",
                stacklevel=3,
            )


def _is_image(name: str) -> bool:
    return name.lower().endswith(IMAGE_SUFFIXES + _OTHER_IMAGES) and not _is_hidden(name)


def _is_hidden(name: str) -> bool:
    return name.startswith(".") or name == "__MACOSX"


def _images_under(folder: Path) -> list[Path]:
    paths = []
    for parent, folders, files in os.walk(folder, followlinks=True):
        folders[:] = sorted(name for name in folders if not _is_hidden(name))
        images = [name for name in files if _is_image(name)]
        paths += [Path(parent, name) for name in sorted(images)]
    return paths
