"""Run a review queue: accept, review from the sets, label a random sample in full, audit, and resume.

    python examples/review_queue.py

The logits are a real network's on CIFAR100-LT. The traffic is simulated: requests are drawn from those rows at random,
and a reviewer finds the true label whenever the set holds it. So is the shift: from round 4 on, an update of the model
lowers the logits of the two rarest bands. A band's coverage strays by some points with its few calibration rows, and
now and then an audit fails for that alone.
"""

import argparse
from typing import NamedTuple

import torch
from torch import Tensor

import tacp_torch as tacp
from tacp_torch.data import example_outputs

REQUESTS, SAMPLE, WINDOW = 20_000, 1500, 4500
ROUNDS, FIRST_SHIFTED = 7, 4


class Round(NamedTuple):
    """What a round's requests got. A real queue knows these only from its sample."""

    accepted: float
    wrong: float  # among the accepted
    coverage: float
    rarest: float  # the coverage of the rarest band
    passed: bool  # both audits


def serve(gate: tacp.AutoAccept, predictor: tacp.ConformalPredictor, logits: Tensor) -> tuple[Tensor, Tensor]:
    """Accepted rows are answered with their top label. The others go to a reviewer, with their sets."""
    return gate(logits), predictor(logits)


def show_one_review(predictor: tacp.ConformalPredictor, logits: Tensor) -> None:
    choices = tacp.label_lists(predictor(logits), logits, probabilities=predictor.probabilities(logits))
    print("A reviewer sees:", ", ".join(f"class {label} ({share:.0%})" for label, share in choices[:4]), "...")


def learn(
    gate: tacp.AutoAccept, predictor: tacp.ConformalPredictor, sets: Tensor, logits: Tensor, labels: Tensor
) -> bool:
    """Audit on a random sample that was labelled in full, and only then calibrate on it. Give whether it passed.

    The reviewers' own answers stay out. They lack the rows that the sets missed, so coverage would fall in each round.
    """
    passed = tacp.audit(predictor, logits, labels, sets=sets).ok and tacp.audit(gate, logits, labels).ok
    window = WINDOW if passed else len(labels)  # after a shift, the older rows only mislead
    calibrator = tacp.Calibrator(predictor, resume=True, window=window)
    calibrator.update(logits, labels)
    calibrator.finish()
    gate.calibrate(logits, labels)  # a gate keeps no rows
    return passed


def main(argv: list[str] | None = None) -> list[Round]:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--seed", type=int, default=0)
    generator = torch.Generator().manual_seed(parser.parse_args(argv).seed)
    data = example_outputs()
    bands = tacp.frequency_bands(data.class_counts)

    def traffic(rows: int, shifted: bool) -> tuple[Tensor, Tensor]:
        drawn = torch.randint(len(data.labels), (rows,), generator=generator)
        logits = data.logits[drawn].float()
        if shifted:
            logits -= 3 * (bands >= 4)
        return logits, data.labels[drawn]

    logits, labels = traffic(SAMPLE, shifted=False)
    predictor = tacp.for_long_tail(data.class_counts).calibrate(logits, labels)
    gate = tacp.AutoAccept(error=0.1, lost=0.05, groups=bands).calibrate(logits, labels)
    show_one_review(predictor, logits[~gate(logits)][0])

    rounds = []
    print("Round  Accepted  Wrong  Coverage  Rarest band  Audit")
    for number in range(1, ROUNDS + 1):
        logits, labels = traffic(REQUESTS, shifted=number >= FIRST_SHIFTED)
        accepted, sets = serve(gate, predictor, logits)
        sample = torch.randperm(REQUESTS, generator=generator)[:SAMPLE]  # of all requests, accepted ones too
        passed = learn(gate, predictor, sets[sample], logits[sample], labels[sample])

        covered, wrong = sets.gather(1, labels[:, None])[:, 0], logits.argmax(-1) != labels
        shares = (accepted, wrong[accepted], covered, covered[bands[labels] == bands.max()])
        found = Round(*(float(flags.float().mean()) for flags in shares), passed)
        print(
            f"{number:5}  {found.accepted:8.1%}  {found.wrong:5.1%}  {found.coverage:8.1%}  {found.rarest:11.1%}  "
            f"{'passed' if passed else 'FAILED'}"
        )
        rounds.append(found)
    return rounds


if __name__ == "__main__":
    main()
