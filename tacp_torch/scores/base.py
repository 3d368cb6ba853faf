"""What a score is, and how to write one."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from tacp_torch.ops.draws import fresh_draws
from tacp_torch.scores.rows import Rows
from tacp_torch.scores.scorer import RankScorer, Scorer, Traits, UsersScorer
from tacp_torch.support.arguments import Tunable, grid_values
from tacp_torch.support.inputs import as_draws, as_rows, as_tensor, working_dtype
from tacp_torch.support.part import Part, has_own_formula

TEMPERATURES = (
    *(float(f"{2 ** (step / 2):.2g}") for step in range(-15, -4)),
    *(round(2 ** (step / 4), 2) for step in range(-8, 13)),
    *(float(f"{2 ** (step / 2):.2g}") for step in range(7, 13)),
)
"""The default grid, from 0.0055 to 64: four steps to a doubling from 0.25 to 8, and two beyond."""


class Score(Part):
    """The base of all scores. A subclass needs only `compute`.

    Args:
        randomized: Whether `rows.u` is a uniform draw. If not, it is 1.
        temperature: The logits are divided by it. Given a grid, or None for 0.0055 to 64, calibration picks
            the value with the least log loss on the tuning rows.

    Attributes:
        offset: What turns the values of `compute` into the published score. Sets never add it, so a score that
            crowds against 1 should compute its distance from 1 and set `offset = 1`.
        scale: Which of the paper's grids a penalty's `lam` takes by default: "probability" (as LAC and APS),
            "regularized" (as RAPS) or "rank" (as TopK).
        num_classes: The K that the score was built for, if any.
        tuned_for_size: The names in `grid` that are tuned for small sets, before the rest is tuned for balance.

    >>> class Surprise(Score):
    ...     def compute(self, rows):
    ...         return -rows.logits.log_softmax(-1)
    >>> Surprise()(torch.zeros(2))
    tensor([0.6931, 0.6931])
    """

    offset: float = 0.0
    scale: str = "probability"
    num_classes: int | None = None
    tuned_for_size: tuple[str, ...] = ()

    def __init__(self, *, randomized: bool = True, temperature: Tunable = 1.0) -> None:
        super().__init__()
        self.randomized = bool(randomized)
        self.temperature = temperature
        values = grid_values("temperature", temperature, ends="(]") or TEMPERATURES
        self._temperatures = tuple(sorted(values, key=lambda value: abs(math.log(value))))

    def compute(self, rows: Rows, *args: Any, **setting: Any) -> Tensor:
        """The score of every label, less `offset`: `[N, K]`, lower for a better fit.

        A row's scores may depend on that row alone, and on no randomness but `rows.u`. If the score has a
        `grid`, each of its names is a keyword argument: a tensor that broadcasts against `[N, K]`, and may
        add a dimension in front.
        """
        raise NotImplementedError(f"{type(self).__name__} must define `compute(self, rows)`.")

    def upper_bound(self, num_classes: int) -> float:
        """A value that no score exceeds, offset included. Without one, `InterpQ` keeps infinite thresholds."""
        return math.inf

    def grid(self) -> dict[str, Sequence[float]]:
        """The values to tune on, by name, weakest first. Under a size budget, 0 must mean no adjustment."""
        return {}

    def forward(
        self,
        logits: Tensor,
        u: Tensor | None = None,
        *,
        generator: torch.Generator | None = None,
        **tuned: float,
    ) -> Tensor:
        """The published scores `[..., K]` of `logits` `[..., K]`. Values left to tuning go in by keyword."""
        values, lead = as_rows(as_tensor("logits", logits), -1, self.num_classes)
        values = values.to(working_dtype(values)).contiguous()
        if u is None:
            u = fresh_draws(values, values.dtype, generator) if self.randomized else None
        else:
            u = as_draws(u, lead, values, values.dtype, validate=False)[:, None]
        scorer = scorer_of(self)
        grid, setting = scorer.traits.options, {}
        if not set(tuned) <= set(grid):
            raise TypeError(f"{type(self).__name__} leaves no {sorted(set(tuned) - set(grid))} to tuning.")
        for name, options in grid.items():
            if len(options) > 1 and name not in tuned:
                raise ValueError(
                    f"`{name}` is left to tuning. Pass `{name}=...` here, or use `predictor.scores(logits)`."
                )
            setting[name] = values.new_full((1, 1), tuned.get(name, options[0]))
        return (scorer.evaluate(Rows(values, u), setting).by_label() + self.offset).reshape(*lead, values.shape[-1])

    def _traits(self) -> Traits:
        options = self.grid()
        if "temperature" in options:
            raise ValueError("A grid may not hold `temperature`. Give that to `super().__init__(temperature=...)`.")
        if self._temperatures != (1,):
            options = {"temperature": self._temperatures, **options}
        traits = Traits(options, open_ends={})
        if self.temperature is None:
            traits.open_ends["temperature"] = (TEMPERATURES[0], TEMPERATURES[-1])
        return traits


def scorer_of(score: Score) -> Scorer:
    traits = score._traits()
    if has_own_formula(score):
        return UsersScorer(score, traits)
    return Scorer(score, traits) if traits.at_places is None else RankScorer(score, traits)
