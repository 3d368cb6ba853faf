"""Time and peak memory of trials and of batch-by-batch calibration on large simulated pools.

    python benchmarks/scale.py --device cpu

Memory is what a run takes beyond the imports and its inputs.
"""

import argparse
import warnings
from collections.abc import Callable, Sequence
from functools import partial

import torch
from torch import Tensor

import tacp_torch as tacp
from tacp_torch import ConformalPredictor
from tacp_torch.ops.measuring import duration, hardware, peak_megabytes, seconds

SHAPES = {  # rows, classes, trials
    "The usual": (8_442, 1_000, 100),
    "10× rows": (84_000, 1_000, 100),
    "10× classes": (8_442, 10_000, 100),
    "10× trials": (8_442, 1_000, 1_000),
    "ImageNet's shape": (50_000, 1_000, 1_000),
    "iNaturalist's shape": (24_426, 8_142, 100),
}
METHODS: dict[str, Callable[[Tensor], ConformalPredictor]] = {
    "APS": lambda counts: ConformalPredictor(tacp.APS()),
    "APS, Classwise": lambda counts: ConformalPredictor(tacp.APS(), None, tacp.Classwise()),
    "APS, tuned TACP": lambda counts: ConformalPredictor(tacp.APS(), tacp.TACP(counts)),
    "APS, tuned SoftTACP": lambda counts: ConformalPredictor(tacp.APS(), tacp.SoftTACP(counts)),
}


def zipf(classes: int) -> Tensor:
    return 1 / torch.arange(1, classes + 1)


def simulate(rows: int, prior: Tensor, device: torch.device) -> tuple[Tensor, Tensor]:
    """Gaussian evidence for the true label, plus the log prior."""
    labels = torch.multinomial(prior, rows, replacement=True).to(device)
    logits = torch.randn(rows, len(prior), device=device)
    logits[torch.arange(rows, device=device), labels] += 2
    return logits.mul_(2).add_(prior.log().to(device)), labels


def measured(work: Callable[[], object], device: torch.device) -> str:
    times = []
    peak = peak_megabytes(lambda: times.append(seconds(work, device)), device)
    return f"{duration(times[0])}, {peak:.0f} MB"


def stream(predictor: ConformalPredictor, rows: int, prior: Tensor, device: torch.device) -> None:
    calibrator = tacp.Calibrator(predictor)
    for start in range(0, rows, 1000):
        calibrator.update(*simulate(min(1000, rows - start), prior, device))
    calibrator.finish()


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--device", default="cuda" if torch.cuda.is_available() else "cpu")
    parser.add_argument("--budget", type=float, default=256, help="the memory budget in MB (default: %(default)g)")
    parser.add_argument("--shrink", type=int, default=1, help="divide rows, classes and trials by this")
    parser.add_argument("--only", choices=("trials", "calibration"))
    args = parser.parse_args(argv)
    device = torch.device(args.device)
    torch.manual_seed(0)
    print(f"Simulated logits, a budget of {args.budget:g} MB. {hardware(device)}.")
    with tacp.memory_budget(args.budget), warnings.catch_warnings():
        warnings.simplefilter("ignore", tacp.ConformalWarning)
        for build in METHODS.values():  # the warm-up
            tacp.run_trials(build(zipf(50)), *simulate(500, zipf(50), device), tacp.random_splits(500))
        if args.only != "calibration":
            print(f"\n| Pool | N × K, T | {' | '.join(METHODS)} |\n|---|---|{'--:|' * len(METHODS)}")
            for name, shape in SHAPES.items():
                rows, classes, trials = (max(2, size // args.shrink) for size in shape)
                data = (*simulate(rows, zipf(classes), device), tacp.random_splits(rows, trials=trials, device=device))
                runs = [partial(tacp.run_trials, build(zipf(classes)), *data) for build in METHODS.values()]
                cells = " | ".join(measured(run, device) for run in runs)
                print(f"| {name} | {rows:,} × {classes:,}, {trials:,} | {cells} |", flush=True)
        if args.only != "trials":
            rows, prior = 1_000_000 // args.shrink, zipf(max(2, 1000 // args.shrink))
            print(f"\n| Calibrator on {rows:,} × {len(prior):,} | Time with the simulation, memory |\n|---|--:|")
            budgeted = ConformalPredictor(tacp.PAS(prior, gamma=None), size_budget=2.5)
            predictors = {"APS, tuned TACP": METHODS["APS, tuned TACP"](prior), "Tuned PAS, size budget": budgeted}
            for name, predictor in predictors.items():
                print(f"| {name} | {measured(partial(stream, predictor, rows, prior, device), device)} |", flush=True)


if __name__ == "__main__":
    main()
