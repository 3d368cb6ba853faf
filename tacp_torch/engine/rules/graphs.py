"""Kernels for a graph that another runtime will run, and may round or rewrite without being asked."""

import torch
from torch import Tensor

from tacp_torch.engine.rules.definition import Definition
from tacp_torch.engine.rules.dense import Kernel
from tacp_torch.engine.rules.floor import Floor
from tacp_torch.engine.rules.rule import Batch

_LEAST_LOG_PROB = -2048.0  # below every finite floor, even in float64


def kernel_for_export(kernel: Kernel) -> Kernel:
    if isinstance(kernel, Floor):
        return ExportedFloor(kernel.definition, *_in_two_halves(kernel.floors))
    return kernel


class ExportedFloor(Kernel):
    """`Floor`, with each floor as `high` + `low`, two finite numbers that float16 holds exactly."""

    def __init__(self, definition: Definition, high: Tensor, low: Tensor) -> None:
        super().__init__(definition)
        self.high, self.low, self.temperature = high, low, definition.setting.get("temperature")

    def sets(self, batch: Batch) -> Tensor:
        logits = batch.values if self.temperature is None else batch.values / self.temperature
        log_probs = logits.log_softmax(-1).clamp(min=_LEAST_LOG_PROB)  # a masked label stays above the lowest floor
        return ~(log_probs - self.high < self.low)

    def at_groups(self, places: Tensor) -> "ExportedFloor":
        high, low = self.high.index_select(-2, places), self.low.index_select(-2, places)
        return ExportedFloor(self.definition.at_groups(places), high, low)


def _in_two_halves(floors: Tensor) -> tuple[Tensor, Tensor]:
    """Their sum is at most `floors`, and short of them by less than a millionth."""
    floors = floors.clamp(2 * _LEAST_LOG_PROB, 1)
    high = floors.half().to(floors.dtype)
    rest = floors - high
    step = (rest.abs() * torch.finfo(torch.float16).eps).clamp(min=2**-24)
    return high, (rest - step / 2).half().to(floors.dtype)  # so that rounding to the nearest cannot go above `rest`
