"""Time and peak memory of `ClassScaling`'s fit on simulated logits, as the classes grow.

    python benchmarks/scaling_fit.py

Each cell is measured in a fresh process. Memory is what the fit takes beyond the imports and its inputs.
"""

import argparse
import multiprocessing
from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor

import torch
from scale import simulate, zipf

import tacp_torch as tacp
from tacp_torch.ops.measuring import duration, hardware, peak_megabytes, seconds


def measured(rows: int, classes: int, budget: float, device: torch.device) -> tuple[float, float]:
    """The seconds and megabytes of one fit."""
    torch.manual_seed(0)
    tacp.ClassScaling(zipf(50)).fit(*simulate(400, zipf(50), device))  # the warm-up
    scaling, (logits, labels) = tacp.ClassScaling(zipf(classes)), simulate(rows, zipf(classes), device)
    times = []
    with tacp.memory_budget(budget):
        peak = peak_megabytes(lambda: times.append(seconds(lambda: scaling.fit(logits, labels), device)), device)
    return times[0], peak


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--device", type=torch.device, default="cuda" if torch.cuda.is_available() else "cpu")
    parser.add_argument("--rows", type=int, default=400)
    parser.add_argument("--classes", type=int, nargs="+", default=[1_000, 10_000, 100_000])
    parser.add_argument("--budgets", type=float, nargs="+", default=[16, 256], help="in MB")
    args = parser.parse_args(argv)
    print(f"Simulated logits, {args.rows} rows. {hardware(args.device)}.")
    print("\n| Budget | Classes | Time | For each 1,000 classes | Memory |\n|--:|--:|--:|--:|--:|")
    for budget in args.budgets:
        for classes in args.classes:
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
                time, peak = process.submit(measured, args.rows, classes, budget, args.device).result()
            times = f"{duration(time)} | {duration(1000 * time / classes)}"
            print(f"| {budget:g} MB | {classes:,} | {times} | {peak:.0f} MB |", flush=True)


if __name__ == "__main__":
    main()
