"""Logs that hold only each row's largest entries, with one value in place of the rest.

Such a row still bounds the whole one: each hidden entry lies between nothing and the least that is shown. Masks,
forests and underflow leave rows of the same look, but then the calibration rows have it too.
"""

import math
from collections.abc import Iterator
from typing import Literal, NamedTuple

import torch
from torch import Tensor

from tacp_torch.metrics.row_summary import RowSummary, measure_rows
from tacp_torch.support.inputs import working_dtype

_SAMPLE = 512  # rows that are searched for a cut
_DEEP = 80.0  # `measure_rows` counts an entry as no further below its row's largest
_FEW_ROWS = 50  # may all look alike by chance
_FEWEST_FOR_TIES = 10  # rows, to tell a filling from entries that happen to tie
_JUST_UNDER = 1e-3
_DEPTHS = (2 * _JUST_UNDER, 2.0, 5.0, math.inf)  # at which hidden logits are tried, under the least that is shown

Filling = Literal["deep", "least", "zero", "nan"]


class Cut(NamedTuple):
    filling: Filling
    kept: int | None  # entries in each row, unless that varies
    is_rounding: bool = False  # only what rounds to 0 is hidden

    def in_words(self, are_probs: bool) -> str:
        entries = "probabilities" if are_probs else "logits"
        if self.is_rounding:
            return "The probabilities seem to be rounded, with more of them 0 than in the calibration rows."
        if self.kept is None:
            return f"The rows seem to be cut to their top {entries}, unlike the calibration rows."
        return f"The rows seem to be cut to their top {self.kept:,} {entries}, with one value in place of the rest."


def find_cut(values: Tensor, are_probs: bool, before: RowSummary | None) -> Cut | None:
    """The cut of the rows `values` `[N, K]`, unless the calibration rows, of which `before` tells, were like them."""
    values = values[:: math.ceil(len(values) / _SAMPLE)].to("cpu", torch.float32)
    if are_probs and ((values < 0).any() or (values.nansum(-1) > 1.05).any()):  # which have an error of their own
        return None
    if are_probs and (values.amax(-1) == 1).all() and (values.count_nonzero(-1) == 1).all():
        return None  # these bound nothing, and are likelier a model's hard answers than a log
    deep = _hidden(values, "deep", are_probs)
    if not _moves(deep):
        return _shallow_cut(values, are_probs)

    kept = _kept_in_each(deep)
    spreads = None if before is None else before.edges[1].tolist()
    if kept is None and not _deeper_than_before(deep, spreads):
        return None
    if kept is not None and _cut_like_before(values, kept, are_probs, spreads):
        return None
    return Cut("deep", kept, is_rounding=are_probs and kept is None and _are_rounded(values))


def _are_rounded(probs: Tensor) -> bool:
    """Whether all are multiples of the least that is not 0, as after rounding to some decimals or to float16."""
    shown = probs[probs > 0].double()
    steps = shown / shown.min()
    return torch.allclose(steps, steps.round(), rtol=1e-6, atol=0.01)


def _shallow_cut(values: Tensor, are_probs: bool) -> Cut | None:
    """A cut whose filling lies among ordinary values, or is no number."""
    if len(values) < _FEWEST_FOR_TIES:
        return None
    fillings: tuple[Filling, ...] = ("nan", "zero", "least")
    for filling in fillings:
        hidden = _hidden(values, filling, are_probs)
        kept = _kept_in_each(hidden)
        if kept is not None and kept < values.shape[-1] - 1 and _moves(hidden) and _nearly_all_keep(hidden, kept):
            return Cut(filling, kept)
    return None


def without_filling(values: Tensor, cut: Cut, are_probs: bool) -> Tensor:
    """`values` `[N, K]`, with nothing in the hidden entries: logits of -inf, or probabilities of 0."""
    values = values.to(working_dtype(values))
    hidden = _hidden(values, cut.filling, are_probs)
    if not are_probs:
        return values.masked_fill(hidden, -math.inf)
    values = values.masked_fill(hidden, 0)
    return values / values.sum(-1, keepdim=True)


def fullest(values: Tensor, are_probs: bool) -> Tensor:
    """Of rows `without_filling`, the whole rows that have the least confidence and spread."""
    logits, hidden, least = _parts(values, are_probs)
    return _as_given(torch.where(hidden, least, logits), are_probs)


def completions(values: Tensor, labels: Tensor, are_probs: bool) -> Iterator[Tensor]:
    """Whole rows that may lie behind rows `without_filling`, each with a hidden label as high as it can be.

    A built-in score is monotone in the hidden mass, so the first and the last bound it. The others are for a scaling
    or a user's score, which need not be.
    """
    logits, hidden, least = _parts(values, are_probs)
    is_label = labels[:, None] == torch.arange(values.shape[-1], device=values.device)
    lifted = torch.where(hidden & is_label, least - _JUST_UNDER, logits)
    for depth in _DEPTHS:
        yield _as_given(torch.where(hidden & ~is_label, least - depth, lifted), are_probs)


def _parts(values: Tensor, are_probs: bool) -> tuple[Tensor, Tensor, Tensor]:
    """The logits, which of them are hidden, and the least `[N, 1]` that each row shows."""
    logits = values.log() if are_probs else values
    hidden = logits == -math.inf
    return logits, hidden, logits.masked_fill(hidden, math.inf).amin(-1, keepdim=True)


def _as_given(logits: Tensor, are_probs: bool) -> Tensor:
    return logits.softmax(-1) if are_probs else logits


def _hidden(values: Tensor, filling: Filling, are_probs: bool) -> Tensor:
    """Bool `[N, K]`: the entries that hold the `filling`. A row that holds nothing else has none."""
    if filling == "nan":
        hidden = values.isnan()
    elif filling == "zero":
        hidden = values == 0
    else:
        hidden = values == values.amin(-1, keepdim=True)
    if filling == "deep":
        logits = values.log() if are_probs else values
        hidden &= logits < logits.amax(-1, keepdim=True) - _DEEP
        is_filled = (hidden.sum(-1, keepdim=True) > 1) | (logits == -math.inf)
        hidden &= is_filled  # any row of very large logits has one least
    return hidden & ~hidden.all(-1, keepdim=True)


def _moves(hidden: Tensor) -> bool:
    """Whether rows hide different classes. The same ones throughout are a mask, and a new mask is drift."""
    if len(hidden) == 1:
        return bool(2 * hidden.sum() > hidden.numel())
    return bool((hidden != hidden[:1]).any())


def _kept_in_each(hidden: Tensor) -> int | None:
    """k, if most rows show k entries and none more. Underflow may take some of a row's k."""
    shown = (~hidden).sum(-1)
    most = int(shown.max())
    if most < hidden.shape[-1] and 2 * int((shown == most).sum()) >= len(shown):
        return most
    return None


def _nearly_all_keep(hidden: Tensor, kept: int) -> bool:
    return bool(((~hidden).sum(-1) == kept).float().mean() >= 0.8)


def _cut_like_before(values: Tensor, kept: int, are_probs: bool, spreads: list[float] | None) -> bool:
    """Whether calibration's `spreads`, its 10th, 50th and 90th percentile, are those of rows that hide as many."""
    if spreads is None:
        return False
    low, middle, high = spreads
    if len(values) < _FEW_ROWS:
        low = middle = high
    least = _DEEP * (1 - kept / values.shape[-1])  # the spread of the hidden entries alone
    spread = float(measure_rows(values, are_probs)[0][:, 1].median())
    return low > least - 0.01 and middle > spread - least / 2


def _deeper_than_before(hidden: Tensor, spreads: list[float] | None) -> bool:
    """Whether clearly over a tenth of the rows hide most classes, which at most a tenth of calibration's did."""
    if spreads is None or spreads[-1] > _DEEP / 2:
        return False
    rows, mostly_hidden = len(hidden), int((2 * hidden.sum(-1) > hidden.shape[-1]).sum())
    return mostly_hidden > 0.1 * rows + 3 * math.sqrt(0.09 * rows)
