"""Measure how often an audit raises an alarm: on exchangeable rows, and on real logits with a simulated shift.

python benchmarks/audit_power.py [--repeats 300] [--only false-alarms | power | picked-labels]
"""

import argparse
import warnings
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

import tacp_torch as tacp
from tacp_torch.data import example_outputs, simulated_outputs

CALIBRATION_ROWS = 1000  # in the simulation
NEW_ROWS = (200, 5000, 50_000)
AUDITED_ROWS = 1000  # of the real logits; the others calibrate

METHODS: dict[str, Callable[[Tensor], tacp.ConformalPredictor]] = {
    "LAC": lambda counts: tacp.ConformalPredictor(tacp.LAC()),
    "LAC, tied": lambda counts: tacp.ConformalPredictor(tacp.LAC()),
    "APS, alpha 0.01": lambda counts: tacp.ConformalPredictor(tacp.APS(), alpha=0.01),
    "PartitionWise": lambda counts: tacp.ConformalPredictor(
        tacp.PAS(counts), quantile=tacp.PartitionWise(tacp.frequency_bands(counts))
    ),
    "APS, TailAware, tied": lambda counts: tacp.ConformalPredictor(tacp.APS(), quantile=tacp.TailAware(counts)),
    "Tuned TACP": lambda counts: tacp.ConformalPredictor(tacp.LAC(), tacp.TACP(counts)),
    "PartialPooling": lambda counts: tacp.for_long_tail(counts),
    "PartialPooling, tied": lambda counts: tacp.for_long_tail(counts),
    "CoverageFloor, scaled": lambda counts: tacp.for_long_tail(counts, floor=0.7, scaling=tacp.ClassScaling(counts)),
    "Tuned sTACP, reuse": lambda counts: tacp.ConformalPredictor(tacp.LAC(), tacp.SoftTACP(counts), tuning="reuse"),
}

PICKED_FROM: dict[str, Callable[[Tensor], tacp.ConformalPredictor]] = {
    "for_long_tail": lambda counts: tacp.for_long_tail(counts),
    "APS": lambda counts: tacp.ConformalPredictor(tacp.APS()),
    "Classwise": lambda counts: tacp.ConformalPredictor(tacp.LAC(), quantile=tacp.Classwise()),
    "TACP, holdout": lambda counts: tacp.ConformalPredictor(tacp.LAC(), tacp.TACP(counts)),
}

SHIFTS: dict[str, Callable[[Tensor, Tensor], Tensor]] = {
    "None": lambda logits, bands: logits,
    "The two rarest bands' logits fall by 0.5": lambda logits, bands: logits - 0.5 * (bands >= 4),
    "The two rarest bands' logits fall by 1": lambda logits, bands: logits - 1.0 * (bands >= 4),
    "The two rarest bands' logits fall by 3": lambda logits, bands: logits - 3.0 * (bands >= 4),
    "All logits shrink by 5%": lambda logits, bands: 0.95 * logits,
    "All logits halve": lambda logits, bands: 0.5 * logits,
}


def false_alarms(repeats: int) -> None:
    """Each repeat has fresh calibration rows and fresh new rows, of ten simulated classes."""
    alarms = torch.zeros(len(METHODS), len(NEW_ROWS))
    for seed in range(repeats):
        data = simulated_outputs(rows=CALIBRATION_ROWS + max(NEW_ROWS), num_classes=10, mu=30, seed=seed)
        for place, (name, build) in enumerate(METHODS.items()):
            logits = (data.logits / 3).round() if name.endswith("tied") else data.logits
            predictor = build(data.class_counts).calibrate(logits[-CALIBRATION_ROWS:], data.labels[-CALIBRATION_ROWS:])
            reports = [tacp.audit(predictor, logits[:rows], data.labels[:rows]) for rows in NEW_ROWS]
            alarms[place] += torch.tensor([not report.ok for report in reports])
    print_table(["False alarms", *(f"{rows:,} rows" for rows in NEW_ROWS)], list(METHODS), alarms / repeats)


def power(repeats: int) -> None:
    """Each repeat splits the embedded logits anew, for the method of `for_long_tail`."""
    data = example_outputs()
    bands, found = tacp.frequency_bands(data.class_counts), torch.zeros(len(SHIFTS), 4)
    for seed in range(repeats):
        order = torch.randperm(len(data.labels), generator=torch.Generator().manual_seed(seed))
        new, old = order[:AUDITED_ROWS], order[AUDITED_ROWS:]
        predictor = tacp.for_long_tail(data.class_counts).calibrate(data.logits[old], data.labels[old])
        for place, shift in enumerate(SHIFTS.values()):
            logits = shift(data.logits[new].float(), bands)
            blind, report = tacp.audit(predictor, logits), tacp.audit(predictor, logits, data.labels[new])
            named = bool({"Band 4", "Band 5"} & set(report.broken))
            found[place] += torch.tensor([report.coverage[-1].coverage, not blind.ok, not report.ok, named])
    columns = ["Shift", "Rarest band's coverage", "Alarm without labels", "Alarm with labels", "Names a rare band"]
    print_table(columns, list(SHIFTS), found / repeats)


def picked_labels(repeats: int) -> None:
    """Each repeat resamples the embedded logits. Of the rows whose label is not in their set, some stay unlabelled."""
    data = example_outputs()
    cases = [(rows, share) for share in (1.0, 0.5, 0.0) for rows in (100, 1000)]  # the share of the misses labelled
    warned = torch.zeros(len(PICKED_FROM), len(cases))
    for seed in range(repeats):
        generator = torch.Generator().manual_seed(seed)
        old, new = torch.randint(len(data.labels), (2, 2000), generator=generator)
        logits, labels = data.logits[new], data.labels[new]
        for place, build in enumerate(PICKED_FROM.values()):
            predictor = build(data.class_counts).calibrate(data.logits[old], data.labels[old])
            sets = predictor(logits, generator=generator)
            covered, luck = sets[range(len(new)), labels], torch.rand(len(new), generator=generator)
            for column, (count, share) in enumerate(cases):
                rows = (covered | (luck < share)).nonzero()[:count, 0]
                warned[place, column] += tacp.audit(predictor, labels=labels[rows], sets=sets[rows]).picked_labels
    columns = [f"{rows:,} rows, {share:.0%} of misses labelled" for rows, share in cases]
    print_table(["Warns of picked labels", *columns], list(PICKED_FROM), warned / repeats)


def print_table(columns: Sequence[str], names: Sequence[str], shares: Tensor) -> None:
    print(f"\n| {' | '.join(columns)} |\n|---|{'--:|' * shares.shape[1]}")
    for name, row in zip(names, shares.tolist(), strict=True):
        print(f"| {name} | {' | '.join(f'{share:.1%}' for share in row)} |")


def main(argv: Sequence[str] | None = None) -> None:
    studies = {"false-alarms": false_alarms, "power": power, "picked-labels": picked_labels}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--repeats", type=int, default=300, help="audits for each figure")
    parser.add_argument("--only", choices=list(studies), help="run one of the studies")
    args = parser.parse_args(argv)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", tacp.ConformalWarning)  # of the ties, which are meant
        for name in [args.only] if args.only else studies:
            studies[name](args.repeats)


if __name__ == "__main__":
    main()
