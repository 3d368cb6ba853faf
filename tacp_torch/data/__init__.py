"""Long-tailed data sets, and a model's logits on them. torchvision and Lightning load on first use."""

import importlib
from typing import TYPE_CHECKING, Any

from tacp_torch.data.cifar import CIFAR100LT
from tacp_torch.data.examples import example_outputs, simulated_outputs
from tacp_torch.data.imagenet import ImageNetLT, imagenet_lt_counts, read_split_list
from tacp_torch.data.images import ImageFiles, Preprocessing, image_folder
from tacp_torch.data.inference import compute_logits, save_logits
from tacp_torch.data.models import load_model
from tacp_torch.data.profiles import (
    exponential_profile,
    mu_subset,
    pareto_profile,
    rho_subset,
    select_per_class,
)
from tacp_torch.data.weights import load_weights

if TYPE_CHECKING:
    from tacp_torch.data.datamodules import CIFAR100LTDataModule, ImageNetLTDataModule

__all__ = [
    "CIFAR100LT",
    "CIFAR100LTDataModule",
    "ImageFiles",
    "ImageNetLT",
    "ImageNetLTDataModule",
    "Preprocessing",
    "compute_logits",
    "example_outputs",
    "exponential_profile",
    "image_folder",
    "imagenet_lt_counts",
    "load_model",
    "load_weights",
    "mu_subset",
    "pareto_profile",
    "read_split_list",
    "rho_subset",
    "save_logits",
    "select_per_class",
    "simulated_outputs",
]


def __getattr__(name: str) -> Any:
    if name in ("CIFAR100LTDataModule", "ImageNetLTDataModule"):
        return getattr(importlib.import_module("tacp_torch.data.datamodules"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
