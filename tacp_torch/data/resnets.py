"""The networks of published long-tail checkpoints, with the preprocessing and the scale that each was trained with."""

from collections import OrderedDict
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from tacp_torch.data.cifar import CIFAR_PREPROCESSING
from tacp_torch.data.images import Preprocessing
from tacp_torch.support.extras import require


class ResNet32(nn.Sequential):
    """The CIFAR network of He et al. (2016, section 4.2), with n = 5. Its weights bear their customary names.

    A 3×3 convolution is followed by n residual blocks each at 16, 32 and 64 channels, a global average, and the head.
    The map halves wherever the channels double.

    Args:
        project: At those two places, take the shortcut through a 1×1 convolution (their option B). Otherwise it is
            subsampled and padded with zeros (option A).
        head: The layer from 64 features to the logits, under the name that the checkpoint gives it.
    """

    def __init__(self, *, project: bool = False, **head: nn.Module) -> None:
        layers: dict[str, nn.Module] = {"conv1": _convolution(3, 16), "bn1": nn.BatchNorm2d(16), "relu": nn.ReLU()}
        for stage, (before, width) in enumerate([(16, 16), (16, 32), (32, 64)], 1):
            blocks = [_Block(inputs, width, project) for inputs in (before, width, width, width, width)]
            layers[f"layer{stage}"] = nn.Sequential(*blocks)
        super().__init__(OrderedDict(**layers, pool=nn.AdaptiveAvgPool2d(1), flatten=nn.Flatten(), **head))


class _Block(nn.Module):
    def __init__(self, inputs: int, width: int, project: bool) -> None:
        super().__init__()
        stride = width // inputs
        self.conv1, self.bn1 = _convolution(inputs, width, stride), nn.BatchNorm2d(width)
        self.conv2, self.bn2 = _convolution(width, width), nn.BatchNorm2d(width)
        self.downsample: nn.Module
        if stride == 1:
            self.downsample = nn.Identity()
        elif project:
            self.downsample = nn.Sequential(nn.Conv2d(inputs, width, 1, stride, bias=False), nn.BatchNorm2d(width))
        else:  # every other pixel, with half of the new channels on either side of the old ones
            side = (width - inputs) // 2
            self.downsample = nn.Sequential(nn.MaxPool2d(1, stride), nn.ZeroPad3d((0, 0, 0, 0, side, side)))

    def forward(self, x: Tensor) -> Tensor:
        residual = self.bn2(self.conv2(self.bn1(self.conv1(x)).relu()))
        return (residual + self.downsample(x)).relu()


def _convolution(inputs: int, width: int, stride: int = 1) -> nn.Conv2d:
    return nn.Conv2d(inputs, width, 3, stride, padding=1, bias=False)


class _CosineHead(nn.Module):
    """`scale` times the cosine between the features and each column of `weight`."""

    def __init__(self, features: int, classes: int, scale: float) -> None:
        super().__init__()
        self.weight = nn.Parameter(torch.randn(features, classes))
        self.scale = scale

    def forward(self, x: Tensor) -> Tensor:
        return self.scale * F.normalize(x, dim=1) @ F.normalize(self.weight, dim=0)


class Published(NamedTuple):
    """How to build a repository's network for a number of classes, and what its checkpoints expect."""

    build: Callable[[int], nn.Module]
    classes: int
    preprocessing: Preprocessing
    repository: str


PUBLISHED = {
    # MetaSAug's heads are linear, and its losses take their outputs unscaled, even the one named after LDAM.
    "metasaug/resnet32": Published(
        lambda classes: ResNet32(linear=nn.Linear(64, classes)),
        100,
        Preprocessing(32, 32, (125.3 / 255, 123.0 / 255, 113.9 / 255), (63.0 / 255, 62.1 / 255, 66.7 / 255)),
        "BIT-DA/MetaSAug",
    ),
    "metasaug/resnet50": Published(
        lambda classes: require("torchvision.models", "vision").resnet50(num_classes=classes),
        1000,
        Preprocessing(),
        "BIT-DA/MetaSAug",
    ),
    # LDAM-DRW's own network gives the cosines, and its loss multiplies them by 30.
    "ldam-drw/resnet32": Published(
        lambda classes: ResNet32(linear=_CosineHead(64, classes, scale=30)), 100, CIFAR_PREPROCESSING, "kaidic/LDAM-DRW"
    ),
    "gated-l2r/resnet32": Published(
        lambda classes: ResNet32(project=True, fc=nn.Linear(64, classes)),
        100,
        Preprocessing(32, 32),
        "DngBack/Gated-L2R-LT",
    ),
}
