"""Count the operations and bytes that a GPU would be sent. This needs no GPU, and times nothing.

    python benchmarks/device_ops.py

A forward pass is counted on fake CUDA tensors, with checks off. Trials read the device in order to skip work, so they
run on simulated logits on the CPU, by the path that a GPU takes and under a 16 GB GPU's budget.
"""

import argparse
import copy
import warnings
from collections.abc import Sequence

import torch
from scale import simulate, zipf
from timing import contestants
from timing.counting import Operations, fake_cuda, plain_path

import tacp_torch as tacp

FORWARD_ROWS = 256


def count(predictor: tacp.ConformalPredictor, rows: int, classes: int, trials: int) -> tuple[Operations, ...]:
    """The operations of `run_trials`, and of a forward pass, on tensors that cannot be read and with checks off."""
    predictor = copy.deepcopy(predictor)
    predictor.validate_args = False
    with fake_cuda() as device:
        logits = torch.empty(rows, classes, device=device)
        labels = torch.empty(rows, dtype=torch.long, device=device)
        splits = torch.empty(trials, rows, dtype=torch.bool, device=device)
        predictor.calibrate(logits, labels)
        with Operations() as in_trials:
            tacp.run_trials(predictor, logits, labels, splits)
        batch = torch.empty(FORWARD_ROWS, classes, device=device)
        with Operations() as in_forward:
            predictor(batch)
    return in_trials, in_forward


def count_trials(predictor: tacp.ConformalPredictor, validate_args: bool, *pool: torch.Tensor) -> Operations:
    """The operations of `run_trials` on the logits, labels and splits of `pool`, by the path that a GPU takes."""
    predictor = copy.deepcopy(predictor)
    predictor.validate_args = validate_args
    with plain_path(), tacp.memory_budget(2048), Operations(as_device=True) as operations:
        tacp.run_trials(predictor, *pool)
    return operations


def methods(counts: torch.Tensor) -> dict[str, tacp.ConformalPredictor]:
    build, bands = tacp.ConformalPredictor, tacp.frequency_bands(counts)
    return {
        "LAC": build(tacp.LAC()),
        "APS": build(tacp.APS()),
        "PAS, six bands": build(tacp.PAS(counts), None, tacp.PartitionWise(bands)),
        "APS, six bands": build(tacp.APS(), None, tacp.PartitionWise(bands)),
        "APS, TailAware": build(tacp.APS(), None, tacp.TailAware(counts)),
        "APS, TailAware on six bands": build(tacp.APS(), None, tacp.TailAware(counts, bands=6)),
        "APS, Classwise": build(tacp.APS(), None, tacp.Classwise()),
        "APS, tuned TACP": build(tacp.APS(), tacp.TACP(counts)),
        "APS, tuned SoftTACP": build(tacp.APS(), tacp.SoftTACP(counts)),
        "APS, Clustered": build(tacp.APS(), None, tacp.Clustered()),
        "APS, RC3P": build(tacp.APS(), None, tacp.RC3P()),
        "Tuned PAS": build(tacp.PAS(counts, gamma=None)),
    }


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--rows", type=int, default=50_000)
    parser.add_argument("--classes", type=int, default=1000)
    parser.add_argument("--trials", type=int, default=100)
    args = parser.parse_args(argv)
    torch.manual_seed(0)
    counts, splits = zipf(args.classes), tacp.random_splits(args.rows, trials=args.trials)
    logits, labels = simulate(args.rows, counts, torch.device("cpu"))

    def cells(found: Operations, unit: int = 10**9) -> str:
        return f"{found.kernels:,} | {found.bytes / unit:,.1f}"

    print(
        f"{args.trials} trials on {args.rows:,} × {args.classes:,} simulated logits; forward on {FORWARD_ROWS} rows.\n"
    )
    print(
        "| Method | Trials: operations | GB | Waits | Checks off: operations | GB | Waits | Forward: operations | MB |"
    )
    print(f"|---|{'--:|' * 8}")
    whole, batch = logits.nbytes / 10**9, logits[:FORWARD_ROWS].nbytes / 10**6
    print(f"| One read of the logits | 1 | {whole:.1f} | | | | | 1 | {batch:.1f} |")
    warnings.simplefilter("ignore", tacp.ConformalWarning)
    for name, predictor in methods(counts).items():
        _, forward = count(predictor, args.rows, args.classes, args.trials)
        both = (count_trials(predictor, checks, logits, labels, splits) for checks in (True, False))
        in_trials = " | ".join(f"{cells(found)} | {found.syncs}" for found in both)
        print(f"| {name} | {in_trials} | {cells(forward, 10**6)} |", flush=True)
    for score in ("LAC", "APS") if contestants.has("torchcp") else ():
        run, peer = (
            contestants.torchcp(logits, labels, score, False),
            contestants.torchcp_predictor(score, False, logits.device),
        )
        peer.calculate_threshold(logits[splits[0]], labels[splits[0]])
        with Operations(as_device=True) as one:
            run(splits[:1])
        with Operations() as forward:
            peer.predict_with_logits(logits[:FORWARD_ROWS])
        one.kernels, one.bytes = one.kernels * args.trials, one.bytes * args.trials
        print(f"| TorchCP {score}, one trial × {args.trials} | {cells(one)} | | | | | {cells(forward, 10**6)} |")


if __name__ == "__main__":
    main()
