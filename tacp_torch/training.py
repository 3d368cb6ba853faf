"""Conformal training: a loss that asks a network for small prediction sets."""

import torch
from torch import Tensor, nn

from tacp_torch.ops.placement import may_read
from tacp_torch.support.arguments import PerClass, integer, miscoverage, number, per_class
from tacp_torch.support.inputs import as_labelled_rows, as_rows, check_labels, working_dtype

_LARGEST_SCORE = 1e4  # stands for the +∞ of a logit of −∞, which would turn a weight of 0 into NaN


class ConfTrLoss(nn.Module):
    """The size loss of conformal training (Stutz, Dvijotham, Cemgil and Doucet, 2022), to add to cross-entropy.

    It plays split conformal prediction within a batch, on the score s(x, y) = −log p_y(x), which gives LAC's sets.
    One half of the batch sets a threshold τ, and each row of the other half costs

        max(0, Σ_k sigmoid((τ − s(x, k)) / temperature) − target_size).

    The halves then swap roles, and the loss is the mean over all rows. Each class is dealt evenly between the
    halves, so a batch may come in any order, and nothing is drawn at random.

    τ is the mean of the true labels' quantile function over a window of width min(α, 1 − α), centred on the
    conformal rank (n + 1)(1 − α) of a half's n rows, or as near to it as fits. The paper smooths with a sorting
    network instead; either way the gradient reaches several rows through τ. The paper also uses the halves one way
    only, and minimises the logarithm of the loss, which you can take yourself.

    It guarantees nothing: calibrate the trained network on held-out rows. It never waits for the device, compiles to
    one graph, and works in float32 or float64 under any autocast. A batch with fewer than two counted rows costs 0.

    Args:
        alpha: The share of misses that the sets will be calibrated for.
        target_size: Sets up to this size cost nothing; the paper's κ.
        temperature: How soft the edge of a set is, in units of log-probability. A lower one is nearer to the
            true size, and gives fewer labels a gradient.
        class_weights: `[K]`. A row counts as much as its label's weight, in the mean and, unlike in the paper, in
            τ too. `1 / class_counts` trains for a balanced class mix.
        class_dim: The dimension of the logits that runs over classes.
        ignore_index: A label that marks rows to skip. The default is that of `cross_entropy`.

    Every score below is log 4, and so is τ. Each of the four labels is half in, and 2 is 1 over the target.

    >>> ConfTrLoss()(torch.zeros(6, 4), torch.tensor([0, 0, 0, 1, 2, 3]))
    tensor(1.)
    """

    class_weights: Tensor | None

    def __init__(
        self,
        *,
        alpha: float = 0.1,
        target_size: float = 1.0,
        temperature: float = 1.0,
        class_weights: PerClass | None = None,
        class_dim: int = -1,
        ignore_index: int | None = -100,
    ) -> None:
        super().__init__()
        self.alpha = miscoverage(alpha)
        self.target_size = number("target_size", target_size)
        self.temperature = number("temperature", temperature, ends="(]")
        self.class_dim = integer("class_dim", class_dim, -64)
        self.ignore_index = None if ignore_index is None else integer("ignore_index", ignore_index, -(2**63))
        weights = None
        if class_weights is not None:
            given = per_class("class_weights", class_weights)
            weights = torch.tensor((given / given.max()).tolist(), dtype=torch.float32)
        self.register_buffer("class_weights", weights, persistent=False)

    def forward(self, logits: Tensor, labels: Tensor) -> Tensor:
        """The scalar loss of `logits` `[..., K]` and `labels` `[...]`."""
        _, labels, _ = as_labelled_rows(logits, labels, self.class_dim, None)
        if not isinstance(logits, Tensor):
            raise TypeError(f"`logits` must be a tensor, but got {type(logits).__name__}. Pass the model's output.")
        logits = as_rows(logits, self.class_dim, None)[0].to(working_dtype(logits))  # these keep their gradient
        labels, weights = self._weigh(labels, logits)

        scores = -logits.masked_fill(weights[:, None] == 0, 0).log_softmax(-1).clamp(min=-_LARGEST_SCORE)  # [N, K]
        second = _in_second_half(labels.masked_fill(weights == 0, logits.shape[-1]))  # [N]
        halves = torch.stack([~second, second]) * weights  # [2, N]
        thresholds = _smooth_quantile(scores.gather(-1, labels[:, None])[:, 0], halves, self.alpha)  # [2]

        from_other_half = torch.where(second, thresholds[0], thresholds[1])  # [N]
        sizes = torch.sigmoid((from_other_half[:, None] - scores) / self.temperature).sum(-1)
        costs = (sizes - self.target_size).relu()
        return (_shares(weights) * costs).sum() * (halves[1].sum() > 0)

    def _weigh(self, labels: Tensor, logits: Tensor) -> tuple[Tensor, Tensor]:
        """`labels` `[N]` with class 0 in the place of `ignore_index`, and each row's weight `[N]`, 0 for those."""
        classes = logits.shape[-1]
        counted = torch.ones_like(labels, dtype=torch.bool)
        if self.ignore_index is not None:
            counted = labels != self.ignore_index
        labels = labels * counted
        if may_read(labels, may_wait=False):
            check_labels(labels, classes)
        if self.class_weights is None:
            return labels, counted.to(logits.dtype)
        if len(self.class_weights) != classes:
            raise ValueError(
                f"`class_weights` has {len(self.class_weights)} entries, but `logits` have {classes} classes in "
                f"dimension {self.class_dim}. Give one weight for each class, or set `class_dim`."
            )
        return labels, self.class_weights.to(logits).gather(0, labels) * counted

    def extra_repr(self) -> str:
        return f"alpha={self.alpha:g}, target_size={self.target_size:g}, temperature={self.temperature:g}"


def _in_second_half(labels: Tensor) -> Tensor:
    """Bool `[N]`: every other row, in the order of the `labels` `[N]`."""
    return labels.argsort(stable=True).argsort() % 2 == 1


def _shares(weights: Tensor) -> Tensor:
    """`weights` `[..., N]` scaled to sum to 1, or left at 0."""
    return weights / weights.sum(-1, keepdim=True).clamp(min=torch.finfo(weights.dtype).tiny)


def _smooth_quantile(scores: Tensor, weights: Tensor, alpha: float) -> Tensor:
    """`[H]`: the mean of the `scores` `[N]` around their conformal quantile, under each of `weights` `[H, N]`."""
    n = (weights > 0).sum(-1, keepdim=True).clamp(min=1).to(scores.dtype)
    width = min(alpha, 1 - alpha)
    centre = ((n + 1) * (1 - alpha) - 0.5) / n  # the k-th of n scores spans (k − 1)/n to k/n
    start = (centre - width / 2).clamp(0, 1 - width)

    order = scores.argsort(stable=True)
    shares = _shares(weights).index_select(-1, order)
    reached = shares.cumsum(-1) - start
    in_window = reached.clamp(0, width) - (reached - shares).clamp(0, width)
    return (_shares(in_window) * scores.gather(0, order)).sum(-1)
