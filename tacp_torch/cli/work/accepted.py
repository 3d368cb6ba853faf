"""A saved gate in the commands that serve: opening it beside its predictor, and applying it to a file's rows."""

import argparse
from collections.abc import Sequence
from typing import Any, NamedTuple

from torch import Tensor

from tacp_torch.cli.work.saved import open_saved, ready_gate
from tacp_torch.files import ModelOutputs
from tacp_torch.gate import AutoAccept
from tacp_torch.gate.pairing import check_pair
from tacp_torch.predictor import ConformalPredictor
from tacp_torch.support.headings import check_one_order


class Decisions(NamedTuple):
    accepted: Tensor  # bool [N]
    top_class: Tensor  # [N], the answer to an accepted row

    def answers(self, names: Sequence[str] | None) -> list[Any]:
        """Each row's label, called as in its set, or None if the row goes to review."""
        pairs = zip(self.accepted.tolist(), self.top_class.tolist(), strict=True)
        called = names or range(int(self.top_class.max()) + 1)
        return [called[label] if is_accepted else None for is_accepted, label in pairs]

    def summary(self, labels: Tensor | None, labelled: Tensor | None) -> dict[str, float]:
        summary = {"accepted_share": int(self.accepted.sum()) / len(self.accepted)}
        if labels is not None and labelled is not None and (judged := self.accepted & labelled).any():
            summary["accepted_error"] = int((self.top_class != labels)[judged].sum()) / int(judged.sum())
        return summary


def load_gate(args: argparse.Namespace, predictor: ConformalPredictor) -> AutoAccept | None:
    """The gate in the file `args.gate`, if one is named."""
    if args.gate is None:
        return None
    gate = open_saved(args.gate, None)
    if not isinstance(gate, AutoAccept):
        raise ValueError(f"--gate {args.gate} holds a predictor, not a gate. Write one with `tacp gate -o`.")
    check_pair(ready_gate(gate, args.gate), predictor)
    return gate


def decisions_of(args: argparse.Namespace, gate: AutoAccept, outputs: ModelOutputs) -> Decisions:
    check_one_order({args.gate: gate.class_names, args.file: outputs.class_names})
    return Decisions(gate(outputs.logits), outputs.logits.argmax(-1))
