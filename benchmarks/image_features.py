"""Train a linear layer on a frozen, pretrained timm backbone, on CIFAR100-LT, and store it with its features.

    python benchmarks/image_features.py data runs/images.npz --download

`refit_gain.py` reads the file. timm downloads the backbone's weights.
"""

import argparse
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import timm
import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torchvision import transforms

from tacp_torch.data import CIFAR100LT, compute_logits


def trained_layer(features: Tensor, labels: Tensor, decay: float) -> nn.Linear:
    """Logistic regression: the summed cross-entropy plus `decay` / 2 times the squared weights, to convergence."""
    layer = nn.Linear(features.shape[1], int(labels.max()) + 1)
    optimizer = torch.optim.LBFGS(layer.parameters(), max_iter=300, history_size=20, line_search_fn="strong_wolfe")

    def loss() -> Tensor:
        optimizer.zero_grad()
        value = F.cross_entropy(layer(features), labels) + decay / 2 * layer.weight.square().sum() / len(labels)
        value.backward()
        return value

    optimizer.step(loss)
    return layer


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("root", type=Path, help="the folder that holds CIFAR-100")
    parser.add_argument("out", type=Path, help="the .npz file to write")
    parser.add_argument("--download", action="store_true", help="fetch CIFAR-100 if the folder lacks it")
    parser.add_argument("--backbone", default="resnet18.a1_in1k")
    parser.add_argument("--size", type=int, default=96, help="the side to which images are enlarged")
    parser.add_argument("--decay", type=float, default=10.0, help="of the layer's weights")
    args = parser.parse_args(argv)

    torch.manual_seed(0)
    backbone = timm.create_model(args.backbone, pretrained=True, num_classes=0).to(memory_format=torch.channels_last)
    config = timm.data.resolve_model_data_config(backbone)
    resize = transforms.Resize(args.size, transforms.InterpolationMode.BICUBIC)
    transform = transforms.Compose([resize, transforms.ToTensor(), transforms.Normalize(config["mean"], config["std"])])
    train = CIFAR100LT(args.root, split="train", transform=transform, download=args.download)
    pool = CIFAR100LT(args.root, split="pool", transform=transform, download=args.download)
    train_features, train_labels = compute_logits(backbone, train)
    features, labels = compute_logits(backbone, pool)

    layer = trained_layer(train_features, train_labels, args.decay)
    args.out.parent.mkdir(parents=True, exist_ok=True)
    np.savez(
        args.out,
        weight=layer.weight.detach().numpy(),
        bias=layer.bias.detach().numpy(),
        train_features=train_features.numpy(),
        train_labels=train_labels.numpy(),
        features=features.numpy(),
        labels=labels.numpy(),
        class_names=np.array(train.class_names, str),
    )


if __name__ == "__main__":
    main()
