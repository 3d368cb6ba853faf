"""The rule for an exported graph, which another runtime may round, narrow or rewrite without being asked."""

import torch
from torch import Tensor

from tacp_torch.engine.rules.calibration import Calibration
from tacp_torch.engine.rules.definition import Definition
from tacp_torch.engine.rules.dense import Kernel
from tacp_torch.engine.rules.floor import Floor
from tacp_torch.engine.rules.rule import Batch, Rule
from tacp_torch.engine.rules.wrappers import ByGroup, Weighted
from tacp_torch.ops.placement import may_read

_LEAST_LOG_PROB = -2048.0  # below every finite floor, even in float64
_LEAST_MARGIN = 2**-5  # in float16, one step for a logit under 64
_LARGE_ID = 2**24  # from here on, float32 skips integers
_LARGEST_GAP = 64  # between a row's top logit and one whose probability still matters to a threshold


def rule_for_export(calibration: Calibration, precision: torch.dtype) -> "Kernel | Weighted | ByGroup | ByLowBits":
    """What stands in for `calibration.rule`, in a graph that may be run in `precision`."""
    kernel, ids = calibration.kernel, calibration.group_ids
    drift = _drift(kernel.definition, precision)
    if isinstance(kernel, Floor):
        kernel = _exported_floor(kernel, drift, precision)
    elif drift:
        kernel = Widened(kernel, drift)
    rule = kernel if calibration.weighted is None else Weighted(kernel, calibration.weighted)
    if ids is None:
        return rule
    if may_read(ids, may_wait=True) and ids.abs().max() >= _LARGE_ID and differ_in_low_bits(ids):
        return ByLowBits(rule, ids)
    return ByGroup(rule, ids)


def unsafe_in_float16(calibration: Calibration) -> str | None:
    """Why no margin keeps the sets in float16. Only a floor compares numbers that float16 holds to a known error."""
    method, definition = calibration.method, calibration.kernel.definition
    if calibration.scaling is not None:
        return "its scaling multiplies the rounding of the logits"
    if calibration.weighted is not None:
        return "its sums of weights need more digits"
    if method.scorer.traits.at_places is not None or definition.uses_ranks or method.max_size is not None:
        return "it depends on ranks, which rounding reorders"
    if method.are_probs:
        return "it takes probabilities, and small ones round to 0"
    if not isinstance(calibration.kernel, Floor):
        return "the rounding of a score of your own is not known"
    return None


def _drift(definition: Definition, precision: torch.dtype) -> float:
    """The share by which a logit, over the temperature, may differ from what calibration computed."""
    roundings = 0
    if definition.settings.dtype != precision:  # it is narrowed
        roundings += 1
    if "temperature" in definition.setting:  # a product with 1 / T rounds in its own way, and so did the quotient
        roundings += 2
    return roundings * torch.finfo(precision).eps / 2


def _size_of_top(logits: Tensor) -> Tensor:
    return logits.amax(-1, keepdim=True).abs()


class Widened(Kernel):
    """Another kernel, with more slack for a row whose logits are large and may have moved by the share `drift`."""

    def __init__(self, kernel: Kernel, drift: float) -> None:
        super().__init__(kernel.definition)
        self.kernel, self.drift = kernel, drift

    def sets(self, batch: Batch) -> Tensor:
        definition = self.definition
        logits = batch.values.log() if batch.are_probs else batch.values
        size = _size_of_top(logits) / definition.setting.get("temperature", 1)
        slack = 2 * self.drift * (size + _LARGEST_GAP) + (definition.slack or 0)
        widened = Definition(definition.method, definition.settings, definition.limits, slack)
        return self.kernel.with_definition(widened).sets(batch)

    def with_definition(self, definition: Definition) -> "Widened":
        return Widened(self.kernel.with_definition(definition), self.drift)


class ExportedFloor(Kernel):
    """`Floor`, with each floor as `high` + `low`, two finite numbers that float16 holds exactly.

    A label's logit and the top one may each have moved by the share `drift`. So each row gets a margin in proportion
    to its top logit. The floors hold the margin for the gap between the two.
    """

    def __init__(self, definition: Definition, high: Tensor, low: Tensor, drift: float, precision: torch.dtype) -> None:
        super().__init__(definition)
        self.high, self.low, self.drift, self.precision = high, low, drift, precision

    def sets(self, batch: Batch) -> Tensor:
        temperature = self.definition.setting.get("temperature")
        logits = batch.values if temperature is None else batch.values / temperature
        log_probs = self._log_softmax(logits).clamp(min=_LEAST_LOG_PROB)  # a masked label stays above the lowest floor
        above = log_probs - self.high
        if self.drift:
            above = above + 2 * self.drift * _size_of_top(logits)
        return ~(above < self.low)

    def at_groups(self, places: Tensor) -> "ExportedFloor":
        high, low = self.high.index_select(-2, places), self.low.index_select(-2, places)
        return ExportedFloor(self.definition.at_groups(places), high, low, self.drift, self.precision)

    def _log_softmax(self, logits: Tensor) -> Tensor:
        if self.precision != torch.float16:
            return logits.log_softmax(-1)
        # Some runtimes take the logarithm of a softmax, which in float16 is 0 for all but the likeliest labels.
        gaps = logits - logits.amax(-1, keepdim=True)
        return gaps - gaps.exp().sum(-1, keepdim=True).log()


def _exported_floor(kernel: Floor, drift: float, precision: torch.dtype) -> ExportedFloor:
    floors = kernel.floors.clamp(2 * _LEAST_LOG_PROB, 1)
    floors = floors - 4 * drift * (floors.abs() + 4)  # for the gap, and for the arithmetic of the log-softmax
    if precision == torch.float16:
        floors = floors.minimum(kernel.floors - _LEAST_MARGIN).clamp(min=4 * _LEAST_LOG_PROB)
    high = floors.half().to(floors.dtype)
    rest = floors - high
    step = (rest.abs() * torch.finfo(torch.float16).eps).clamp(min=2**-24)
    low = (rest - step / 2).half().to(floors.dtype)  # so that rounding to the nearest cannot go above `rest`
    return ExportedFloor(kernel.definition, high, low, drift, precision)


class ByLowBits(Rule):
    """`ByGroup` for large `ids`, as those of text or dates.

    Some runtimes keep only an integer's low 32 bits, and compare integers as float32. They do subtract exactly.
    """

    def __init__(self, inner: Kernel | Weighted, ids: Tensor) -> None:
        self.inner, self.low_bits = inner, ids.int()

    def sets(self, batch: Batch) -> Tensor:
        matches = self._matches(batch.groups)
        return self.inner.at_groups(matches.int().argmax(-1)).sets(batch) | ~matches.any(-1, keepdim=True)

    def kernel_for(self, weights: Tensor | None, groups: Tensor | None) -> Kernel:
        return self.inner.at_groups(self._matches(groups).int().argmax(-1)).kernel_for(weights, None)

    def _matches(self, groups: Tensor | None) -> Tensor:
        """Bool `[n, R]`."""
        assert groups is not None
        return groups.int()[:, None] - self.low_bits == 0


def differ_in_low_bits(ids: Tensor) -> bool:
    return len(ids.int().unique()) == len(ids)
