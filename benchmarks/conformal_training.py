"""Fine-tune the last layer of our CIFAR100-LT network with and without ConfTrLoss, and measure its sets.

    python benchmarks/conformal_training.py data runs/mu100/last.ckpt

The checkpoint comes from train_cifar100lt.py. Only its training images are trained on. Every setting is fixed
below and every one is reported, so the calibration and test pool selects nothing.
"""

import argparse
import copy
from collections.abc import Callable, Sequence
from pathlib import Path

import torch
import torch.nn.functional as F
from network.cifar_net import CifarNet, augment
from torch import Tensor, nn

import tacp_torch as tacp
from tacp_torch.data import CIFAR100LT, load_weights
from tacp_torch.ops.measuring import hardware
from tacp_torch.training import ConfTrLoss

BATCH_SIZE, LEARNING_RATE, SIZE_WEIGHTS = 256, 1e-3, (0.01, 0.1, 1.0)
COLUMNS = ("Top-1 %", "Coverage %", "AvgSize", "CovGap-HT", "CovGap", "AvgSize, Partition-Wise", "AvgSize, APS")

Loss = Callable[[Tensor, Tensor], Tensor]


def losses(class_counts: Tensor) -> dict[str, Loss]:
    """Each way to fine-tune. Weighted cross-entropy is the control for the tail weights."""
    tail = 1 / class_counts.clamp(min=1)

    def with_size(weight: float, size_loss: ConfTrLoss) -> Loss:
        return lambda logits, labels: F.cross_entropy(logits, labels) + weight * size_loss(logits, labels)

    return {
        "Cross-entropy": F.cross_entropy,
        **{f"+ {w:g} × ConfTr": with_size(w, ConfTrLoss()) for w in SIZE_WEIGHTS},
        **{f"+ {w:g} × ConfTr, tail weights": with_size(w, ConfTrLoss(class_weights=tail)) for w in SIZE_WEIGHTS},
        "Cross-entropy, tail weights": nn.CrossEntropyLoss(tail),
    }


@torch.no_grad()
def features(net: CifarNet, data: CIFAR100LT, generator: torch.Generator | None = None) -> Tensor:
    """`[2, N, D]`: what the last layer sees of each image and its mirror image, augmented if given a generator."""
    seen: list[Tensor] = []
    with net.head.register_forward_pre_hook(lambda _, inputs: seen.append(inputs[0])):
        for images in torch.from_numpy(data.images).split(BATCH_SIZE):
            images = images.permute(0, 3, 1, 2) / 255
            net(images if generator is None else augment(images, generator))
    return torch.stack([torch.cat(seen[::2]), torch.cat(seen[1::2])])


def logits_of(head: nn.Linear, inputs: Tensor) -> Tensor:
    return head(inputs) / 8  # as in CifarNet


def fine_tune(head: nn.Linear, views: Tensor, labels: Tensor, loss: Loss, epochs: int, seed: int) -> nn.Linear:
    """A copy of `head`, trained on one of each image's `views` `[V, N, D]` in each epoch."""
    head, generator = copy.deepcopy(head), torch.Generator().manual_seed(seed)
    optimizer = torch.optim.Adam(head.parameters(), LEARNING_RATE)
    schedule = torch.optim.lr_scheduler.LinearLR(optimizer, 1, 0, epochs)
    for _ in range(epochs):
        view = torch.randint(len(views), labels.shape, generator=generator)
        for rows in torch.randperm(len(labels), generator=generator).split(BATCH_SIZE):
            optimizer.zero_grad()
            loss(logits_of(head, views[view[rows], rows]), labels[rows]).backward()
            optimizer.step()
        schedule.step()
    return head


@torch.no_grad()
def measure(logits: Tensor, pool: CIFAR100LT, splits: Tensor) -> Tensor:
    """The figures that `COLUMNS` names, as means over the splits. The score is LAC unless named."""
    head = tacp.head_classes(pool.class_counts)
    lac, balanced, aps = (
        tacp.run_trials(tacp.ConformalPredictor(score, None, quantile), logits, pool.labels, splits, head=head)
        for score, quantile in [(tacp.LAC(), None), (tacp.LAC(), tacp.PartitionWise(head)), (tacp.APS(), None)]
    )
    correct = 100.0 * (logits.argmax(1) == pool.labels)
    figures = correct, 100 * lac.coverage, lac.avg_size, lac.cov_gap_ht, lac.cov_gap, balanced.avg_size, aps.avg_size
    return torch.stack([figure.mean() for figure in figures])


def report(name: str, runs: Sequence[Tensor]) -> None:
    columns = torch.stack(list(runs)).T
    cells = [f"{column.mean():.2f}" + (f" ± {column.std():.2f}" if len(runs) > 1 else "") for column in columns]
    print(f"| {name} | {' | '.join(cells)} |", flush=True)


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    add = parser.add_argument
    add("root", type=Path, help="the folder that holds CIFAR-100")
    add("checkpoint", type=Path, help="last.ckpt of train_cifar100lt.py")
    add("--seeds", type=int, default=3, help="fine-tunings with each loss (default: %(default)s)")
    add("--epochs", type=int, default=20, help="default: %(default)s")
    add("--copies", type=int, default=2, help="augmented copies of each training image (default: %(default)s)")
    add("--trials", type=int, default=100, help="calibration and test splits (default: %(default)s)")
    args = parser.parse_args(argv)
    if min(args.seeds, args.epochs, args.copies, args.trials) < 1:
        parser.error("--seeds, --epochs, --copies and --trials must be at least 1.")

    checkpoint = torch.load(args.checkpoint, "cpu", weights_only=True)
    if "recipe" not in checkpoint:
        parser.error(f"{args.checkpoint} does not say how it was trained. Give the last.ckpt of train_cifar100lt.py.")
    recipe = checkpoint["recipe"]
    net = CifarNet(width=recipe["width"]).eval()
    load_weights(net, args.checkpoint)
    profile = {name: recipe[name] for name in ("mu", "max_count", "seed")}
    train, pool = (CIFAR100LT(args.root, split=split, **profile) for split in ("train", "pool"))

    generator = torch.Generator().manual_seed(0)
    views = torch.cat([features(net, train, generator) for _ in range(args.copies)])
    pooled, splits = features(net, pool).mean(0), tacp.random_splits(len(pool), trials=args.trials)
    fit = (logits_of(net.head, views).argmax(-1) == train.labels).float().mean()
    print(hardware(torch.device("cpu")))
    print(f"Epoch {checkpoint['epoch'] + 1} of {recipe['epochs']}; top-1 on augmented training images {fit:.1%}")
    print(f"α = 0.1, means over {args.trials} half splits, ± the standard deviation over {args.seeds} seeds\n")
    print(f"| Last layer | {' | '.join(COLUMNS)} |\n|---|{'--:|' * len(COLUMNS)}")
    report("As trained", [measure(logits_of(net.head, pooled), pool, splits)])
    for name, loss in losses(train.class_counts).items():
        heads = (fine_tune(net.head, views, train.labels, loss, args.epochs, seed) for seed in range(args.seeds))
        report(name, [measure(logits_of(head, pooled), pool, splits) for head in heads])


if __name__ == "__main__":
    main()
