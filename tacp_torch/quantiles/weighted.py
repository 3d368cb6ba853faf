"""A single threshold under which every class weighs the same."""

import math

import torch
from torch import Tensor

from tacp_torch.arguments import exact, one_of
from tacp_torch.kernels import argsort, count_by, take
from tacp_torch.quantiles.base import Cut, Quantile, Scored, percent
from tacp_torch.quantiles.order import divide_up


class LabelWeighted(Quantile):
    """The label-weighted quantile (arXiv 2606.28598).

    A row of class y weighs 1/(K · n_y). The threshold is the least score at which the weight of the scores up to
    it reaches 1 − α + the largest weight, and +∞ if there is none.

    Guarantee, as its authors state it: the mean of the per-class coverages is at least 1 − α.

    Args:
        absent: What to do about classes without calibration rows. "count" keeps them in the mean, which makes
            the threshold +∞ once they are more than about α of all classes. "ignore" averages over the classes
            seen, and promises nothing for the others.

    >>> from tacp_torch import ConformalPredictor, TopK
    >>> predictor = ConformalPredictor(TopK(), None, LabelWeighted(), alpha=0.4)
    >>> logits, labels = torch.tensor([[2.0, 0.0]] * 45), torch.tensor([0] * 40 + [1] * 5)
    >>> predictor.calibrate(logits, labels, u=0.0).thresholds  # Standard gives 1, and never covers class 1
    tensor([2., 2.])
    """

    _shared = True

    def __init__(self, *, absent: str = "count") -> None:
        super().__init__()
        self.absent = one_of("absent", absent, "count", "ignore")

    def _fit(self, data: Scored, alpha: float) -> tuple[Cut, Tensor]:
        # Weights are integers, in 1/unit of a class. They round up and the goal down, so an exact tie counts.
        unit = 2 ** (61 - data.num_classes.bit_length())
        n = count_by(data.mask, data.labels, data.num_classes).long()
        seen, whole = n > 0, torch.full_like(n, unit)
        classes = seen.sum(-1, keepdim=True) if self.absent == "ignore" else data.num_classes
        goal = classes * int(unit * (1 - exact(alpha))) + (whole // n.clamp(min=1) * seen).amax(-1, keepdim=True)

        order = argsort(data.scores)
        running = take(take(divide_up(whole, n.clamp(min=1)), data.labels) * data.mask, order).cumsum(-1)
        place = torch.searchsorted(running, goal.clamp(min=1).expand(*running.shape[:-1], 1).contiguous())
        unreached = place == running.shape[-1]
        limits = take(data.scores.gather(-1, order), place - unreached.long()).masked_fill_(unreached, math.inf)
        return Cut(limits), unreached[0, :, 0] * (1 + (~seen).sum(-1))

    def _bytes(self, rows: int, num_classes: int) -> int:
        return 32 * rows + 48 * num_classes

    def _warning(self, count: int, alpha: float, num_classes: int) -> str:
        if count > 1 and self.absent == "count":
            cause = f"{count - 1} of the classes had no calibration rows"
            remedy = 'Add rows, or average over the classes seen with `LabelWeighted(absent="ignore")`.'
        else:
            cause, remedy = "The rarest class had too few calibration rows", "Add rows or raise alpha."
        return f"{cause}, so no threshold reaches alpha={alpha:g} and every set is full. {remedy}"

    def _promise(self, alpha: float) -> str:
        classes = "the classes among the rows that set the threshold" if self.absent == "ignore" else "all classes"
        return f"Per-class coverage, averaged over {classes}, is at least {percent(1 - alpha)}"
