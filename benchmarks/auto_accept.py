"""What `AutoAccept` costs: its calibration on a million simulated rows, and a decision beside LAC's set.

    python benchmarks/auto_accept.py --device cpu

Memory is what a calibration takes beyond its inputs, with the few numbers that it keeps for each row. A call's time is
the least of several rounds, in which the two take turns.
"""

import argparse
import warnings
from collections.abc import Callable, Sequence
from functools import partial

import torch
from scale import measured, simulate, zipf
from torch import Tensor

import tacp_torch as tacp
from tacp_torch.ops.measuring import hardware, seconds

BATCHES = ((1, 100), (256, 100), (10_000, 100), (1, 1000), (256, 1000), (10_000, 1000))  # rows, classes


def gates(prior: Tensor) -> dict[str, tacp.AutoAccept]:
    bands = tacp.frequency_bands(prior)
    return {
        "`error=0.1`": tacp.AutoAccept(error=0.1),
        "`lost=0.05`": tacp.AutoAccept(lost=0.05, groups=bands),
        "Both": tacp.AutoAccept(error=0.1, lost=0.05, groups=bands),
    }


def microseconds(calls: Sequence[Callable[[Tensor], Tensor]], logits: Tensor, rounds: int) -> list[float]:
    repeats = min(max(2**20 // logits.numel(), 1), 20 * rounds)

    def repeat(call: Callable[[Tensor], Tensor]) -> None:
        for _ in range(repeats):
            call(logits)

    times = [[seconds(partial(repeat, call), logits.device) for call in calls] for _ in range(rounds)]
    return [1e6 * min(own) / repeats for own in zip(*times, strict=True)]


def report_calibration(rows: int, device: torch.device) -> None:
    prior = zipf(100)
    logits, labels = simulate(rows, prior, device)
    print(f"\n| Calibration on {rows:,} × 100 | Time, memory | Accepted |\n|---|--:|--:|")
    for name, gate in gates(prior).items():
        gate.calibrate(logits[:1000], labels[:1000])  # the warm-up
        cost = measured(partial(gate.calibrate, logits, labels), device)
        print(f"| {name} | {cost} | {gate(logits).float().mean():.1%} |", flush=True)


def report_calls(shrink: int, rounds: int, inputs: str, device: torch.device) -> None:
    print("\n| Batch, in µs | Gate | LAC | Gate, unchecked | LAC, unchecked |\n|---|--:|--:|--:|--:|")
    for rows, classes in BATCHES:
        logits, labels = simulate(max(10_000 // shrink, 500), zipf(classes), device)
        values = logits.softmax(-1) if inputs == "probs" else logits
        calls = []
        for options in ({"inputs": inputs}, {"inputs": inputs, "validate_args": False}):
            calls.append(tacp.AutoAccept(lost=0.02, **options).calibrate(values, labels))
            calls.append(tacp.ConformalPredictor(tacp.LAC(), **options).calibrate(values, labels))
        batch = values[:rows]
        cells = " | ".join(f"{time:,.0f}" for time in microseconds(calls, batch, rounds))
        print(f"| {len(batch):,} × {classes:,} | {cells} |", flush=True)


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--device", default="cuda" if torch.cuda.is_available() else "cpu")
    parser.add_argument("--budget", type=float, default=256, help="the memory budget in MB (default: %(default)g)")
    parser.add_argument("--inputs", choices=("logits", "probs"), default="logits", help="what the calls take")
    parser.add_argument("--shrink", type=int, default=1, help="divide the rows by this")
    parser.add_argument("--rounds", type=int, default=15)
    args = parser.parse_args(argv)
    device = torch.device(args.device)
    torch.manual_seed(0)
    print(f"Simulated logits, a budget of {args.budget:g} MB. {hardware(device)}.")
    with tacp.memory_budget(args.budget), warnings.catch_warnings():
        warnings.simplefilter("ignore", tacp.ConformalWarning)
        report_calibration(1_000_000 // args.shrink, device)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", tacp.ConformalWarning)
        report_calls(args.shrink, args.rounds, args.inputs, device)


if __name__ == "__main__":
    main()
