"""A score as the engine sees it. A user's is wrapped here, and then looks like one of ours."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import torch
from torch import Tensor

from tacp_torch.ops.placement import full_precision
from tacp_torch.scores.places import Places
from tacp_torch.scores.rows import Rows
from tacp_torch.scores.scored import Scored, ScoredLabels, ScoredPlaces

Setting = Mapping[str, Tensor]
"""Tunable values by name, each shaped to broadcast against `[n, K]`."""

SLACK = {torch.float32: 2.0**-17, torch.float64: 2.0**-40}
"""The share by which devices, batches and graphs may differ in a sum of probabilities."""


@dataclass
class Traits:
    """What a score says of itself.

    Attributes:
        options: The values to tune on by name, weakest first, with the temperatures unless they are just 1.
        open_ends: The values at which a default search ends, though the best may lie beyond.
        is_mass: The score is minus a sum of probabilities, or a multiple of that.
        log_factors: For a score −f_y · p_y, gives log f `[..., K or 1]` under a setting, on a tensor's device.
        at_places: For a score that never falls as rank grows, gives it at places in the row's order.
        rank_cost: For a mass plus a cost of rank, gives that cost from the ranks and a setting.
        rounds_alike: Every device computes the same bits.
    """

    options: dict[str, Sequence[float]]
    open_ends: dict[str, tuple[float, ...]]
    is_mass: bool = False
    log_factors: Callable[[Setting, Tensor], Tensor] | None = None
    at_places: Callable[[Places, Setting], Tensor] | None = None
    rank_cost: Callable[[Tensor, Setting], Tensor] | None = None
    rounds_alike: bool = False


class _Formula(Protocol):
    randomized: bool

    def compute(self, rows: Rows, *args: Any, **setting: Any) -> Tensor: ...


class Scorer:
    """A built-in score that is computed label by label."""

    def __init__(self, score: _Formula, traits: Traits) -> None:
        self.score, self.traits = score, traits
        self.slack_is_a_share = traits.rank_cost is None and not traits.rounds_alike  # of the whole score

    def evaluate(self, rows: Rows, setting: Setting, max_size: int | None = None) -> Scored:
        """Every label's score under `setting`, with +∞ for all but a row's `max_size` lowest."""
        keywords = dict(setting)
        temperature = keywords.pop("temperature", None)
        scores = self._compute(rows, temperature, keywords)
        if max_size is not None and max_size < rows.num_classes:  # labels that nearly tie at the edge go out together
            first_out = scores.topk(max_size + 1, largest=False).values[..., -1:]
            edge = first_out - SLACK[scores.dtype] * first_out.abs().clamp(max=1e30)
            scores = scores.masked_fill(scores >= edge, math.inf)
        return ScoredLabels(rows, scores)

    def lowered(self, scores: Tensor, ranks: Any, setting: Setting, slack: float | Tensor) -> Tensor:
        """`scores`, less what they would lose if every probability were off by the share `slack`."""
        traits = self.traits
        if traits.rounds_alike:
            return scores
        if traits.is_mass:
            return scores + slack * scores  # ONNX's optimiser would take a factor of 1 + slack for 1, and drop it
        if traits.rank_cost is None:
            return scores * (1 - slack * scores.sign())
        # Only the mass gets the slack. On the cost of rank, it would hide an overconfident model's masses.
        cost = traits.rank_cost(ranks, setting)
        mass = (cost - scores).abs().clamp(max=1)
        return scores - (slack * mass + torch.finfo(scores.dtype).eps * cost)

    def check(self, rows: Rows, setting: Setting, scored: Scored, max_size: int | None, numbers: Tensor) -> None:
        """Refuse a formula whose slips would give wrong thresholds in silence. Ours are tested instead."""

    def _compute(self, rows: Rows, temperature: Tensor | None, keywords: Setting) -> Tensor:
        return self.score.compute(rows.as_scored(temperature, self.score.randomized, copy=False), **keywords)


class RankScorer(Scorer):
    """A built-in score that is computed along the sorted row."""

    def evaluate(self, rows: Rows, setting: Setting, max_size: int | None = None) -> Scored:
        at_places = self.traits.at_places
        assert at_places is not None

        def formula(at: Places) -> Tensor:
            scores = at_places(at, setting)
            return scores if max_size is None else torch.where(at.rank > max_size, math.inf, scores)

        return ScoredPlaces(rows.as_scored(setting.get("temperature"), self.score.randomized, copy=False), formula)


class UsersScorer(Scorer):
    """A score with a `compute` of its own. It works on a copy of the rows, and its result is checked.

    Of the traits of the class that it derives from, only the values to tune on still hold.
    """

    def __init__(self, score: _Formula, inherited: Traits) -> None:
        super().__init__(score, Traits(inherited.options, inherited.open_ends))
        self.name = type(score).__name__

    def check(self, rows: Rows, setting: Setting, scored: Scored, max_size: int | None, numbers: Tensor) -> None:
        """The scores must hold no NaN, and a row must score the same alone. Errors cite the rows' `numbers`."""
        scores = scored.by_label().reshape(-1, *rows.values.shape)  # [settings, n, K]
        if (undefined := scores.isnan().any(-1).any(0)).any():
            raise ValueError(
                f"{self.name} scores row {int(numbers[undefined][0])} as NaN. Its `compute` must give a number for "
                "every label, also where a probability is 0."
            )
        if numbers[0] > len(numbers):  # the first batches have shown it
            return
        last = Rows(rows.values[-1:], rows.u[-1:], rows.are_probs)
        first_setting = {name: values.flatten()[:1, None] for name, values in setting.items()}
        alone, together = self.evaluate(last, first_setting, max_size).by_label().flatten(), scores[0, -1]
        scale = float(together.nan_to_num(0, 0, 0).abs().max())
        if not torch.allclose(alone, together, rtol=1e-3, atol=1e-4 * scale):
            raise ValueError(
                f"{self.name} scores a row differently when it comes alone, which voids the guarantee. Its `compute` "
                "must work along the last dimension (`dim=-1`, not `dim=1`), and draw on nothing random but `rows.u`."
            )

    def _compute(self, rows: Rows, temperature: Tensor | None, keywords: Setting) -> Tensor:
        values = rows.values
        with full_precision(values):
            scores = self.score.compute(rows.as_scored(temperature, self.score.randomized, copy=True), **keywords)
        if not isinstance(scores, Tensor) or scores.shape[-2:] != values.shape:
            found = list(scores.shape) if isinstance(scores, Tensor) else type(scores).__name__
            raise ValueError(
                f"{self.name}.compute must return a score for every label, of shape {list(values.shape)}, but "
                f"returned {found}."
            )
        return scores.detach().to(values.dtype).contiguous()
