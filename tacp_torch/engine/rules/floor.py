"""The kernel for LAC and PAS without ranks, whose set is all labels with a log-probability above their class's floor.

The score is −f_y · p_y, so with the threshold t < 0, label y is out if log p_y < log(−t) − log f_y.
"""

import math

import torch
from torch import Tensor

from tacp_torch.engine.rules.definition import Definition
from tacp_torch.engine.rules.dense import Kernel
from tacp_torch.engine.rules.rule import Batch
from tacp_torch.scores.scorer import SLACK


class Floor(Kernel):
    """It takes logits. `floors` are `[T, R, K or 1]`, or without T for one trial. A class that is always in has −∞."""

    def __init__(self, definition: Definition, floors: Tensor) -> None:
        super().__init__(definition)
        self.floors, self.temperature = floors, definition.setting.get("temperature")

    def sets(self, batch: Batch) -> Tensor:
        logits = batch.values if self.temperature is None else batch.values / self.temperature
        return logits.log_softmax(-1).lt(self.floors).logical_not_()  # so that a NaN is never out

    def at_groups(self, places: Tensor) -> "Floor":
        return Floor(self.definition.at_groups(places), self.floors.index_select(-2, places))


def floor_for(definition: Definition) -> Floor | None:
    """The kernel, if a label's own probability decides its fate and the rule will be given logits."""
    method = definition.method
    log_factors = method.scorer.traits.log_factors
    gets_probs = method.are_probs and method.scaling is None
    if log_factors is None or definition.uses_ranks or method.max_size is not None or gets_probs:
        return None
    limits = definition.limits.values  # the slack is in them
    floors = _rounded_down(limits.neg().log(), log_factors(definition.setting, limits))
    floors = floors.masked_fill(~(limits < 0), -math.inf)  # no score is above 0
    return Floor(definition, floors[0] if floors.shape[0] == 1 else floors)


def _rounded_down(log_limits: Tensor, log_factors: Tensor) -> Tensor:
    """`log_limits` − `log_factors`, low enough to admit every label that the definition admits by a tie."""
    floors, floats = log_limits - log_factors, torch.finfo(log_limits.dtype)
    # A logarithm's rounding grows with its size. Up to 16 that takes half of the slack, and beyond it needs more.
    size = (log_limits.abs() + log_factors.abs()).nan_to_num(0, 0, 0)
    floors = floors - SLACK[floors.dtype] * (size - 16).clamp(min=0) / 32
    # A probability that is too small for a normal float has few digits, and may have been rounded up by two steps.
    two_steps = math.log(2 * floats.eps) + math.log(floats.tiny)
    return floors + (two_steps - floors).exp().clamp(max=0.75).neg().log1p()
