"""Counting once what a sampler repeats, and saying when it has changed the mix of the examples."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import RandomSampler, SequentialSampler, SubsetRandomSampler

from tacp_torch.lightning.samplers import Recorder, deals_to, innermost, length_of, recorder_of
from tacp_torch.ops.draws import Stream, keys
from tacp_torch.support.warning import ConformalWarning

_SUBSETS = (SubsetRandomSampler, SequentialSampler, list, tuple, range, np.ndarray, Tensor)  # as of a validation split
_REMEDY = "Give that loader no sampler, so that it holds each example once, in the mix that you will serve."


class Plan(NamedTuple):
    """What one process's sampler drew for an epoch."""

    batches: list[np.ndarray]
    read: int  # how many of them Lightning will take

    def indices(self, *, only_read: bool) -> np.ndarray:
        return np.concatenate([np.zeros(0, np.int64), *self.batches[: self.read if only_read else None]])


def plan_of(loaders: Sequence[Any]) -> Plan | None:
    """Of the first of `loaders` that is being recorded. None if none is, or its indices are no numbers."""
    recorder = _first_recorded(loaders)[1]
    batches = None if recorder is None else recorder.indices()
    if recorder is None or batches is None:
        return None
    return Plan(batches, int(min(recorder.most_batches, len(batches))))


class Repeats:
    """Follows this process's batches from `loaders`, given each process's plan.

    Attributes:
        dropped: How many draws repeat an earlier one.
        left_out: How many examples of the data set are never drawn.
    """

    def __init__(self, loaders: Sequence[Any], plans: Sequence[Plan | None], rank: int) -> None:
        loader, recorder = _first_recorded(loaders)
        own = plans[rank]
        assert recorder is not None
        assert own is not None
        self._recorder, self._sampler, self._world_size = recorder, innermost(recorder.original), len(plans)
        self._traced = len(loaders) == 1 and getattr(loader, "in_order", True)
        self._sizes, self._batch, self._start = [len(batch) for batch in own.batches[: own.read]], 0, 0
        self._is_limited = own.read < len(own.batches)

        everyone = {other: plan for other, plan in enumerate(plans) if plan is not None}
        sharing = everyone if deals_to(recorder.original, len(plans)) else {rank: own}
        indices, ranks = _in_turn(sharing)
        distinct, first = np.unique(indices, return_index=True)
        is_first = np.isin(np.arange(len(indices)), first)
        self.dropped = len(indices) - len(distinct)
        self._is_first = torch.from_numpy(is_first[ranks == rank])

        examples = length_of(loader)
        planned = [plan.indices(only_read=False) for plan in everyone.values()]
        if len(sharing) > 1:
            planned = [np.concatenate(planned)]
        self.left_out = max((examples or 0) - sum(len(np.unique(each)) for each in planned), 0)
        self._last_batches = min(max(self._sizes, default=0) * len(plans), (examples or 0) // 10)

        self._weights = _uneven_weights(self._sampler, examples)
        self._is_fair = torch.ones_like(self._is_first)
        if self._weights is not None:
            self._is_fair = _fair_sample(self._weights, distinct, indices[ranks == rank])

    def next_batch(self, rows: int) -> tuple[Tensor, Tensor]:
        """Bool `[rows]`, twice: the rows that repeat no earlier example, and those that are a fair sample."""
        size = self._sizes[self._batch] if self._batch < len(self._sizes) else 0
        own = slice(self._start, self._start + size)
        self._batch, self._start = self._batch + 1, own.stop
        is_first, is_fair = self._is_first[own], self._is_fair[own]
        self._traced = self._traced and self._recorder.was_read and size > 0
        if self._traced and size == rows:
            return is_first, is_fair
        everything = torch.ones(rows, dtype=torch.bool, device="cpu")
        if self._traced and not is_first.any():
            return ~everything, everything
        self._traced = self._traced and bool((is_first & is_fair).all())  # which rows are which example's is unknown
        return everything, everything

    @property
    def name(self) -> str:
        if isinstance(self._sampler, list | tuple | range | np.ndarray | Tensor):
            return f"sampler, a {type(self._sampler).__name__} of indices,"
        return f"sampler {type(self._sampler).__name__}"

    def finding(self, loader: str) -> ConformalWarning | None:
        """A warning, unless the sampler only orders the examples, evens out the processes, or picks a split."""
        deeds = []
        if self.dropped >= self._world_size:
            fate = "which count once" if self._traced else "which could not be traced, and so count again"
            deeds.append(f"repeats examples in {self.dropped:,} draws, {fate}")
        is_split = isinstance(self._sampler, _SUBSETS) and not deeds
        is_remainder = self.left_out <= self._last_batches and self._weights is None and not deeds
        if self.left_out and not is_split and not is_remainder:
            deeds.append(f"leaves out {self.left_out:,} examples")
        if self._is_limited and self._weights is not None and not deeds:
            deeds.append("puts heavy examples into the batches that are taken")
        if not deeds:
            return None
        cause = f"The {self.name} of {loader} {', and '.join(deeds)}. {self._harm()}"
        return ConformalWarning(cause, _REMEDY, kind="sampler")

    def _harm(self) -> str:
        has_all = not self.left_out and not self._is_limited
        if self._traced and (has_all or type(self._sampler) is RandomSampler):
            return "What remains is a fair sample, but your own metrics may differ from these."
        if self._traced and self._weights is not None:
            return (
                "Its weights change the mix, so thresholds from these rows have no guarantee for other requests. The "
                "metrics count a subset in the data set's own mix."
            )
        return "If that changes the mix, the thresholds and the metrics hold only for requests in the changed mix."

    def in_words(self) -> str:
        """What was left out, to follow the summary of an epoch."""
        text = ""
        if self.dropped and self._traced:
            text += f" Left out: {self.dropped:,} repeats."
        if self.left_out:
            text += f" The {self.name} never drew {self.left_out:,} of the data set's examples."
        return text


def _first_recorded(loaders: Sequence[Any]) -> tuple[Any, Recorder | None]:
    for loader in loaders:
        if (recorder := recorder_of(loader)) is not None:
            return loader, recorder
    return None, None


def _in_turn(plans: dict[int, Plan]) -> tuple[np.ndarray, np.ndarray]:
    """All indices that will be read and the rank of each, in the order in which they were dealt out."""
    each = [plan.indices(only_read=True) for plan in plans.values()]
    ranks = np.repeat(list(plans), [len(own) for own in each])
    order = np.concatenate([np.arange(len(own)) for own in each]).argsort(kind="stable")
    return np.concatenate(each)[order], ranks[order]


def _uneven_weights(sampler: Any, examples: int | None) -> np.ndarray | None:
    """Each example's weight, if the sampler has some as `WeightedRandomSampler` does, and they differ."""
    weights = getattr(sampler, "weights", None)
    if not isinstance(weights, Tensor | np.ndarray) or weights.shape != (examples,):
        return None
    weights = torch.as_tensor(weights).double().cpu().numpy()
    return weights if 0 <= weights.min() < weights.max() else None


def _fair_sample(weights: np.ndarray, distinct: np.ndarray, indices: np.ndarray) -> Tensor:
    """Bool like `indices`: a subset in which heavy examples are no likelier than light ones.

    With or without replacement, an example of weight w is drawn with a chance of about 1 − exp(−t·w), where t gives
    as many examples as were `distinct`. It is then kept with the light examples' chance over its own.
    """
    relative, low, high = weights / weights.max(), -30.0, 60.0
    for _ in range(40):  # halving the range of log t
        middle = (low + high) / 2
        chances = -np.expm1(-np.exp(middle) * relative)
        if chances.sum() < len(distinct):
            low = middle
        else:
            high = middle
    light = np.quantile(chances[chances > 0], 0.05)  # the very lightest could leave no row
    own = torch.from_numpy(indices)
    draws = keys(own, int(distinct.sum()), Stream.EVALUATION).numpy() / 2**32
    return torch.from_numpy(draws * chances[indices] < light)
