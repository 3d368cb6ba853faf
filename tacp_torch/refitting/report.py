"""What a refit gained on the held-out rows. Each row is judged by a fit that did not see it."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn import functional

from tacp_torch.refitting.blend import Blend

_FOLDS = 5


@dataclass(frozen=True)
class Report:
    """`refit_head` documents the fields."""

    rows: int
    top_1_before: float
    top_1_after: float
    log_loss_before: float
    log_loss_tempered: float
    log_loss_after: float
    gained: bool

    def __str__(self) -> str:
        verdict = "" if self.gained else " There is no gain beyond noise."
        return (
            f"refit_head, cross-fitted on {self.rows:,} held-out rows: top-1 {self.top_1_before:.1%} to "
            f"{self.top_1_after:.1%}, log loss {self.log_loss_before:.3f} to {self.log_loss_after:.3f} "
            f"({self.log_loss_tempered:.3f} with only a temperature).{verdict}"
        )


def cross_fitted(blend: Blend, fitted: tuple[Tensor, Tensor], old_logits: Tensor, new_logits: Tensor) -> Report:
    """The losses are convex, so starting from the weights `fitted` to all rows only saves steps.

    The logits `[n, K]` are those that the two layers serve. Each fold's fit is charged with the new one's rounding.
    """
    labels = blend.labels
    folds = torch.arange(len(labels), device=labels.device) % _FOLDS
    losses, right = blend.slopes.new_zeros(2, 3, len(labels))  # before, with a temperature, and after
    for fold in range(_FOLDS):
        rows = (folds == fold).nonzero()[:, 0]
        tempered, blended = blend.fit(folds != fold, start=fitted)
        rounding = new_logits[rows] - blend.logits(fitted[1], rows)
        judged = [old_logits[rows], blend.logits(tempered, rows), blend.logits(blended, rows) + rounding]
        for place, logits in enumerate(judged):
            losses[place, rows] = functional.cross_entropy(logits, labels[rows], reduction="none")
            right[place, rows] = (logits.argmax(-1) == labels[rows]).to(right.dtype)

    gains = losses[:2] - losses[2]
    gained = (gains.mean(-1) > gains.std(-1) / len(labels) ** 0.5 + 1e-3).all()
    top_1_before, _, top_1_after = right.mean(-1).tolist()
    before, with_temperature, after = losses.mean(-1).tolist()
    return Report(len(labels), top_1_before, top_1_after, before, with_temperature, after, bool(gained))
