"""Time and peak memory of `refit_head` with class names, on simulated features of iNaturalist's shape.

    python benchmarks/refit_scale.py

Each line is measured in a fresh process. The features are made batch by batch, and that time is left out. Memory is
what the refit takes beyond the imports and the model. Each name has a genus, a species and an id, so the names have
more words than there are classes.
"""

import argparse
import multiprocessing
import time
from collections.abc import Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor

import torch
from torch import Tensor, nn

import tacp_torch as tacp
from tacp_torch.ops.measuring import duration, hardware, peak_megabytes

CLASSES, FEATURES, TRAINING_ROWS, HELD_OUT_ROWS = 8_142, 2_048, 437_513, 24_426
CPU = torch.device("cpu")


def word(number: int) -> str:
    return "".join(chr(ord("a") + int(digit)) for digit in f"{number:05}")


class Species:
    """Gaussian classes around their genus, and a layer that has learnt the rare ones badly."""

    def __init__(self, classes: int, features: int) -> None:
        self.prior = 1 / (torch.arange(classes) + 20.0)
        genus = torch.randint(classes // 4, (classes,))
        self.names = [
            f"G{word(g)} s{word(y)} {y} (f{word(g // 8)}, k{word(g % 6)})" for y, g in enumerate(genus.tolist())
        ]
        self.means = (
            2.5 * torch.randn(classes // 4, features)[genus] + 2.5 * torch.randn(classes, features)
        ) / features**0.5
        self.layer = nn.Linear(features, classes).requires_grad_(False)
        noise = torch.randn(classes, features) * torch.linspace(0.5, 4, classes)[:, None] / features**0.5
        self.layer.weight.copy_(self.means + noise)
        self.layer.bias.copy_(self.prior.log())
        self.noise = torch.randn(8192, features)
        self.seconds = self.cpu_seconds = 0.0  # spent on making features

    def batches(self, rows: int) -> Iterator[tuple[Tensor, Tensor]]:
        for start in range(0, rows, 256):
            started, cpu_started = time.perf_counter(), time.process_time()
            labels = torch.multinomial(self.prior, min(256, rows - start), replacement=True)
            first, second = torch.randint(len(self.noise), (2, len(labels)))
            features = self.means[labels] + (self.noise[first] + self.noise[second].flip(-1)) / 2**0.5
            self.seconds += time.perf_counter() - started
            self.cpu_seconds += time.process_time() - cpu_started
            yield features, labels


def measured(classes: int, features: int, rows: int, held_out_rows: int) -> str:
    torch.manual_seed(0)
    species, reports = Species(classes, features), []

    def refit() -> None:
        train, held_out = species.batches(rows), species.batches(held_out_rows)
        tacp.refit_head(species.layer, train, held_out, class_names=species.names, report=reports.append)

    started, cpu_started = time.perf_counter(), time.process_time()
    peak = peak_megabytes(refit, CPU)
    seconds = time.perf_counter() - started - species.seconds
    cpu_seconds = time.process_time() - cpu_started - species.cpu_seconds
    top_1 = f"{reports[0].top_1_before:.1%} to {reports[0].top_1_after:.1%}"
    return f"| {rows:,} | {held_out_rows:,} | {duration(seconds)} | {duration(cpu_seconds)} | {peak:.0f} MB | {top_1} |"


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--shrink", type=int, default=1, help="divide classes, features and rows by this")
    args = parser.parse_args(argv)
    classes, features = CLASSES // args.shrink, FEATURES // args.shrink
    print(f"Simulated features, {classes:,} classes × {features:,}. {hardware(CPU)}.")
    print("\n| Training rows | Held-out rows | Time | CPU time | Memory | Top-1 |\n|--:|--:|--:|--:|--:|--:|")
    for fewer in (10 * args.shrink, args.shrink):
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
            line = process.submit(measured, classes, features, TRAINING_ROWS // fewer, HELD_OUT_ROWS // fewer)
            print(line.result(), flush=True)


if __name__ == "__main__":
    main()
