"""Measure each tool of docs/shift.md beside plain calibration, on the same rows. The shifts are simulated.

python benchmarks/shift.py [FILE.npz ...]  # the embedded logits, then these; needs scikit-learn
"""

import argparse
from collections.abc import Callable, Sequence
from pathlib import Path

import torch
from sklearn.linear_model import LogisticRegression
from torch import Tensor

import tacp_torch as tacp
from tacp_torch.data import example_outputs
from tacp_torch.files import read_outputs

ALPHA = 0.1
FLAT_ROWS = 5  # the most calibration rows that a class keeps in the flattened mix
FEW_ROWS = 300  # the calibration rows in the study of `confidence`

Figures = dict[str, list[float]]
"""For each way to calibrate, the figures that its study lists in `STUDIES`."""


def lac(quantile: tacp.Quantile | None = None, confidence: float | None = None) -> tacp.ConformalPredictor:
    return tacp.ConformalPredictor(tacp.LAC(), None, quantile, alpha=ALPHA, confidence=confidence, validate_args=False)


def coverage_and_size(sets: Tensor, labels: Tensor, chances: Tensor) -> list[float]:
    """Their expected values for a row that is drawn in proportion to `chances` `[N]`."""
    chances = chances.float() / chances.sum()
    covered = sets.gather(1, labels[:, None])[:, 0]
    return [100 * float(chances @ covered.float()), float(chances @ sets.sum(1).float())]


def mean_figures(trials: Sequence[Figures]) -> Figures:
    return {name: torch.tensor([trial[name] for trial in trials]).mean(0).tolist() for name in trials[0]}


def places_in_class(labels: Tensor) -> Tensor:
    """`[N]`: the rows of each class, numbered from 0 in a random order."""
    shuffled = torch.randperm(len(labels))
    order, counts = shuffled[labels[shuffled].argsort(stable=True)], labels.bincount()
    return (torch.arange(len(labels)) - (counts.cumsum(0) - counts)[labels[order]])[order.argsort()]


def class_mix(logits: Tensor, labels: Tensor, to_balanced: bool) -> Figures:
    """One trial, in which each class with at least two rows is dealt evenly between calibration and deployment.

    The estimates see as many unlabelled rows as deployment has, drawn from those with replacement in the new mix.
    A rare class is thus a few examples repeated many times, which real deployment would not give.
    """
    classes, place = logits.shape[1], places_in_class(labels)
    usable = labels.bincount()[labels] >= 2
    old, new = usable & (place % 2 == 0), usable & (place % 2 == 1)
    chances = torch.ones(int(new.sum()))
    if to_balanced:
        chances /= labels[new].bincount()[labels[new]]
    else:
        old &= place < 2 * FLAT_ROWS
    unlabelled = logits[new][torch.multinomial(chances, len(chances), replacement=True)]
    true_mix = labels[new].bincount(chances / chances.sum(), minlength=classes)
    mixes = {
        "Plain": labels[old].bincount(minlength=classes) / old.sum(),
        "The true mix": true_mix,
        "`estimate_prior`": tacp.estimate_prior(logits[old], labels[old], unlabelled),
        "The mean softmax": unlabelled.softmax(1).mean(0),
    }
    figures = {}
    for name, mix in mixes.items():
        predictor = lac(None if name == "Plain" else tacp.LabelWeighted(target=mix, absent="ignore"))
        sets = predictor.calibrate(logits[old], labels[old])(logits[new])
        figures[name] = [*coverage_and_size(sets, labels[new], chances), float((mix - true_mix).abs().sum() / 2)]
    return figures


def to_balanced(logits: Tensor, labels: Tensor, trials: int) -> Figures:
    return mean_figures([class_mix(logits, labels, to_balanced=True) for _ in range(trials)])


def to_long_tail(logits: Tensor, labels: Tensor, trials: int) -> Figures:
    return mean_figures([class_mix(logits, labels, to_balanced=False) for _ in range(trials)])


def harder_inputs(logits: Tensor, labels: Tensor, trials: int) -> Figures:
    """Deployment favours rows on which the model is unsure. The estimate sees only the softmax's entropy."""
    probs = logits.softmax(1)
    ratios, entropy = (-3 * probs.amax(1)).exp(), torch.special.entr(probs).sum(1, keepdim=True)

    def trial(old: Tensor) -> Figures:
        # The classifier gets rows of its own, so the weights are fixed before the calibration rows are seen.
        others = (~old).nonzero()[:, 0]
        spare, new = others[torch.randperm(len(others))].tensor_split(2)
        drawn = spare[torch.multinomial(ratios[spare], len(spare), replacement=True)]
        classifier = LogisticRegression().fit(entropy[torch.cat([spare, drawn])], [0] * len(spare) + [1] * len(drawn))
        estimated = torch.as_tensor(classifier.decision_function(entropy)).exp()
        sets = {"Plain": lac().calibrate(logits[old], labels[old])(logits[new])}
        for name, weights in (("The true weights", ratios), ("Estimated weights", estimated)):
            predictor = lac().calibrate(logits[old], labels[old], weights=weights[old])
            sets[name] = predictor(logits[new], weights=weights[new])
        return {name: coverage_and_size(found, labels[new], ratios[new]) for name, found in sets.items()}

    return mean_figures([trial(old) for old in tacp.random_splits(len(labels), trials=trials)])


def noisy_site(logits: Tensor, labels: Tensor, trials: int) -> Figures:
    """A fifth of the rows come from a site whose logits carry Gaussian noise with a standard deviation of 2."""
    site = (torch.rand(len(labels)) < 0.2).long()
    pool = tacp.Pool(logits + 2 * site[:, None] * torch.randn_like(logits), labels)
    splits = tacp.random_splits(len(labels), trials=trials)
    results = {"Plain": pool.run(lac(), splits, report_groups=site), "`groups`": pool.run(lac(), splits, groups=site)}
    return {
        name: [*(100 * result.group_coverage.mean(0)).tolist(), float(result.avg_size.mean())]
        for name, result in results.items()
    }


def few_rows(logits: Tensor, labels: Tensor, trials: int) -> Figures:
    """No shift. It takes 20 times the trials, since it measures how often one of them falls short."""
    pool, splits = tacp.Pool(logits, labels), torch.rand(20 * trials, len(labels)).argsort(1) < FEW_ROWS
    results = {"Plain": pool.run(lac(), splits), "`confidence=0.95`": pool.run(lac(confidence=0.95), splits)}
    return {
        name: [
            100 * float((result.coverage < 1 - ALPHA).float().mean()),
            100 * float(result.coverage.mean()),
            float(result.avg_size.mean()),
        ]
        for name, result in results.items()
    }


Study = Callable[[Tensor, Tensor, int], Figures]
MIX_COLUMNS = ["Coverage %", "AvgSize", "Error of the mix"]

STUDIES: dict[str, tuple[Study, list[str]]] = {
    "long tail to balanced": (to_balanced, MIX_COLUMNS),
    "flattened to long tail": (to_long_tail, MIX_COLUMNS),
    "harder inputs": (harder_inputs, ["Coverage %", "AvgSize"]),
    "a noisy site": (noisy_site, ["Clean site %", "Noisy site %", "AvgSize"]),
    f"{FEW_ROWS} calibration rows": (few_rows, ["Falls short %", "Coverage %", "AvgSize"]),
}


def print_table(figures: Figures, columns: list[str]) -> None:
    print(f"| Calibration | {' | '.join(columns)} |\n|---|{'--:|' * len(columns)}")
    digits = [2 if column == "Error of the mix" else 1 for column in columns]
    for name, values in figures.items():
        cells = (f"{value:.{places}f}" for value, places in zip(values, digits, strict=True))
        print(f"| {name} | {' | '.join(cells)} |", flush=True)


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("files", nargs="*", type=Path, help="logits and labels, measured after the embedded ones")
    parser.add_argument("--trials", type=int, default=50)
    args = parser.parse_args(argv)

    pools = {"Embedded": example_outputs(), **{path.stem: read_outputs(path) for path in args.files}}
    for name, outputs in pools.items():
        for title, (study, columns) in STUDIES.items():
            print(f"\n{name}, {title}\n")
            torch.manual_seed(0)
            print_table(study(outputs.logits.float(), outputs.labels, args.trials), columns)


if __name__ == "__main__":
    main()
