"""Conformal p-values from the scores that a calibration keeps."""

import torch
from torch import Tensor

from tacp_torch.calibration import Calibration
from tacp_torch.kernels import count_by, take
from tacp_torch.method import Method
from tacp_torch.rows import Rows
from tacp_torch.sets import all_scores


class PValues:
    """Maps rows to their labels' p-values `[T, n, K]`.

    A calibration row's key is its group, then the place of its score among all. One search among the sorted keys
    thus counts the rows of a label's own group that score below it.
    """

    def __init__(self, method: Method, state: Calibration) -> None:
        grouping = method.quantile._groups(state.limits.shape[-1], state.limits)
        if grouping is None:
            raise TypeError(
                f"{type(method.quantile).__name__} has no valid p-values; Standard, PartitionWise and Classwise "
                "do. `predictor.sets_at(logits, alphas)` works with every quantile."
            )
        self.method, self.settings = method, state.settings
        groups, num_groups = grouping
        used, stride = state.used, state.used.shape[-1] + 1
        scores = state.scores.expand(len(used), -1).contiguous()
        self.ordered = scores.sort(-1).values
        keys = groups[state.labels] * stride + torch.searchsorted(self.ordered, scores)
        self.keys = keys.masked_fill_(~used, num_groups * stride).sort(-1).values
        self.first_key = groups * stride
        counts = count_by(used, groups[state.labels], num_groups).long()
        self.counts, self.ends = take(counts, groups)[:, None], take(counts.cumsum(-1), groups)[:, None]

    def __call__(self, rows: Rows) -> Tensor:
        scores = all_scores(self.method, self.method._table(rows, self.settings), self.settings)
        shape = (len(self.keys), *scores.shape[1:])
        places = torch.searchsorted(self.ordered, scores.expand(shape).flatten(1).contiguous()).view(shape)
        below = torch.searchsorted(self.keys, (places + self.first_key).flatten(1)).view(shape)
        p_values = (self.ends - below + 1).to(scores.dtype) / (self.counts + 1).to(scores.dtype)
        return p_values.masked_fill_(rows._broken(), 1)
