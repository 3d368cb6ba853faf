"""A single threshold for another mix of classes than the calibration rows have."""

import math
from typing import ClassVar

import torch
from torch import Tensor

from tacp_torch.ops.counting import count_by
from tacp_torch.ops.sorting import argsort, take
from tacp_torch.quantiles.base import Quantile
from tacp_torch.quantiles.order import divide_up
from tacp_torch.quantiles.promise import Promise
from tacp_torch.quantiles.thresholder import Traits
from tacp_torch.quantiles.true_scores import TrueScores
from tacp_torch.support.arguments import PerClass, exact, one_of, per_class
from tacp_torch.support.messages import Argument, Message


class LabelWeighted(Quantile):
    """The label-weighted quantile (arXiv 2606.28598).

    A row of class y weighs target_y / n_y. The threshold is the least score at which the weight of the scores up to
    it reaches 1 − α + the largest weight, and +∞ if there is none.

    Guarantee, as its authors state it: the mean of the per-class coverages, weighted by `target`, is at least
    1 − α. That is the coverage when classes come in that mix.

    Args:
        target: The class mix in deployment, as counts or frequencies `[K]`. By default all classes weigh the same.
        absent: What to do about classes without calibration rows. "count" keeps them in the mean, which makes
            the threshold +∞ once they are more than about α of all classes. "ignore" averages over the classes
            seen, and promises nothing for the others.

    >>> from tacp_torch import ConformalPredictor, TopK
    >>> predictor = ConformalPredictor(TopK(), None, LabelWeighted(), alpha=0.4, validate_args=False)
    >>> logits, labels = torch.tensor([[2.0, 0.0]] * 45), torch.tensor([0] * 40 + [1] * 5)
    >>> predictor.calibrate(logits, labels, u=0.0).thresholds  # Standard gives 1, and never covers class 1
    tensor([2., 2.])
    """

    _added: ClassVar = {"target": 2}
    target: PerClass | None = None

    def __init__(self, *, target: PerClass | None = None, absent: str = "count") -> None:
        super().__init__()
        self.absent = one_of("absent", absent, "count", "ignore")
        if target is not None:
            mix = per_class("target", target)
            self.target, self.num_classes = tuple(mix.tolist()), len(mix)
            if mix.min() < mix.max():
                self._constant("mix", torch.tensor([round(share * 2**60) for share in (mix / mix.sum()).tolist()]))

    def compute(self, rows: TrueScores, alpha: float) -> Tensor:
        # Weights are integers. They round up and the goal down, so an exact tie counts.
        n, level = count_by(rows.mask, rows.labels, rows.num_classes).long(), 1 - exact(alpha)
        mix = getattr(self, "mix", None)
        whole = (
            torch.full_like(n, 2 ** (61 - rows.num_classes.bit_length()))
            if mix is None
            else mix.to(n.device).expand_as(n)
        )
        seen = (n > 0) | (whole == 0)
        total = (whole * seen if self.absent == "ignore" else whole).sum(-1, keepdim=True)
        goal = total // level.denominator * level.numerator - (0 if mix is None else 2**12)  # a target is rounded
        goal = goal + (whole // n.clamp(min=1) * seen).amax(-1, keepdim=True)

        order = argsort(rows.scores)
        running = take(take(divide_up(whole, n.clamp(min=1)), rows.labels) * rows.mask, order).cumsum(-1)
        place = torch.searchsorted(running, goal.clamp(min=1).expand(*running.shape[:-1], 1).contiguous())
        unreached = place == running.shape[-1]
        limits = take(rows.scores.gather(-1, order), place - unreached.long()).masked_fill_(unreached, math.inf)
        full, absent = unreached.flatten()[: len(n)], (~seen).sum(-1) * (self.absent == "count")
        asked = Argument("alpha", alpha, f"{alpha:g}", quoted=False)
        so = Message(", so no threshold reaches ", asked, " and every set is full.")
        ignore = 'Add rows, or average over the classes seen with `LabelWeighted(absent="ignore")`.'
        rare = (Message("The rarest class had too few calibration rows", so), "Add rows or raise alpha.")
        rows.troubles.note(
            "absent", full * absent, lambda n: (Message(f"{n} of the classes had no calibration rows", so), ignore)
        )
        rows.troubles.note("rare-class", full & (absent == 0), lambda _: rare)
        return limits

    def _traits(self, alpha: float) -> Traits:
        classes = "the classes among the rows that set the threshold" if self.absent == "ignore" else "all classes"
        how = "averaged" if self.target is None else "weighted by the target mix"
        promise = Promise("mean of classes", alpha, f"per-class coverage, {how} over {classes}, is at least {{}}")
        if self.target is not None:
            promise = promise._replace(premise="classes")
        return Traits((promise,), row_bytes=32, class_bytes=48)
