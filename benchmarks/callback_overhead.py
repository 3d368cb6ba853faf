"""How much `ConformalCallback` adds to a ResNet's validation epoch. The goal is under 5%.

Validations with and without the callback alternate, and their medians are compared. That difference is noisy on a
busy machine, so the time inside the callback's hooks is reported too, which leaves out the watch on the step's own
operations. The weights and images are random. The images wait on the device, so no loading hides the callback's cost.

    python benchmarks/callback_overhead.py
"""

import argparse
import logging
import statistics
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import lightning.pytorch as pl
import torch
import torchvision
from torch import Tensor, nn

import tacp_torch as tacp
from tacp_torch.ops.measuring import synchronize

HOOKS = ("epoch_start", "batch_start", "batch_end", "epoch_end")


class Classifier(pl.LightningModule):
    """Its step returns no logits, so the callback has to catch them."""

    def __init__(self, architecture: str, classes: int) -> None:
        super().__init__()
        self.net = torchvision.models.get_model(architecture, num_classes=classes)

    def forward(self, images: Tensor) -> Tensor:
        return self.net(images)

    def validation_step(self, batch: tuple[Tensor, Tensor], batch_idx: int) -> None:
        self.log("loss", nn.functional.cross_entropy(self(batch[0]), batch[1]))


class Batches:
    """One batch of images, again and again under other labels."""

    def __init__(self, images: Tensor, labels: Tensor) -> None:
        self.images, self.labels = images, labels.split(len(images))

    def __len__(self) -> int:
        return len(self.labels)

    def __iter__(self) -> Iterator[tuple[Tensor, Tensor]]:
        return ((self.images[: len(labels)], labels) for labels in self.labels)


def clock(device: torch.device) -> float:
    synchronize(device)
    return time.perf_counter()


def time_hooks(callback: pl.Callback, device: torch.device) -> list[float]:
    """The list to which each call of a validation hook will add its seconds."""
    spent: list[float] = []

    def timed(hook: Callable[..., None]) -> Callable[..., None]:
        def call(trainer: pl.Trainer, module: pl.LightningModule, *args: Any) -> None:
            start = clock(device)
            hook(trainer, module, *args)
            spent.append(clock(device) - start)

        return call

    for name in HOOKS:
        setattr(callback, f"on_validation_{name}", timed(getattr(callback, f"on_validation_{name}")))
    return spent


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--model", default="resnet18", help="a torchvision architecture")
    parser.add_argument("--classes", type=int, default=1000)
    parser.add_argument("--images", type=int, default=2048)
    parser.add_argument("--size", type=int, default=112, help="the images' height and width")
    parser.add_argument("--batch-size", type=int, default=64)
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--device", type=torch.device, default="cuda" if torch.cuda.is_available() else "cpu")
    args = parser.parse_args(argv)

    torch.manual_seed(0)
    counts = 1280 / torch.arange(1, args.classes + 1) ** 0.6
    images = torch.randn(args.batch_size, 3, args.size, args.size, device=args.device)
    labels = torch.multinomial(counts, args.images, replacement=True).to(args.device)
    model = Classifier(args.model, args.classes)

    def callback() -> pl.Callback:
        return tacp.ConformalCallback(tacp.ConformalPredictor(tacp.APS(), tacp.TACP(counts)))

    def epoch(callbacks: list[pl.Callback], labels: Tensor) -> float:
        quiet: dict[str, Any] = {"logger": False, "enable_progress_bar": False, "enable_checkpointing": False}
        trainer = pl.Trainer(accelerator=args.device.type, devices=1, callbacks=callbacks, **quiet)
        model.to(args.device)
        start = clock(args.device)
        trainer.validate(model, Batches(images, labels), verbose=False)
        return clock(args.device) - start

    timed = callback()
    spent = time_hooks(timed, args.device)
    epoch([callback()], labels[: 2 * args.batch_size])  # warm up
    pairs = [(epoch([], labels), epoch([callback()], labels)) for _ in range(args.repeats)]
    without, with_it = (statistics.median(seconds) for seconds in zip(*pairs, strict=True))
    total = epoch([timed], labels)

    print(
        f"{args.model}, {args.images:,} simulated images of {args.size} px, {args.classes:,} classes, batches of "
        f"{args.batch_size}, tuned TACP-APS, {args.device}, {torch.get_num_threads()} threads"
    )
    print(f"epoch without the callback  {without:8.3f} s")
    print(f"epoch with the callback     {with_it:8.3f} s  {with_it / without - 1:+.1%}")
    print(f"inside its hooks            {sum(spent):8.3f} s  {sum(spent) / (total - sum(spent)):+.1%}")


if __name__ == "__main__":
    logging.getLogger("lightning.pytorch").setLevel(logging.ERROR)
    warnings.simplefilter("ignore")
    main()
