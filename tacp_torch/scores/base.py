"""What a score is, and how to write one."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from tacp_torch.ops.draws import fresh_draws
from tacp_torch.ops.placement import full_precision
from tacp_torch.scores.places import Places
from tacp_torch.scores.rows import Rows
from tacp_torch.scores.scored import Scored, ScoredLabels, ScoredPlaces
from tacp_torch.support.arguments import Tunable, grid_values
from tacp_torch.support.inputs import as_draws, as_rows, as_tensor, working_dtype
from tacp_torch.support.part import Part

Setting = Mapping[str, Tensor]
"""Tunable values by name, each shaped to broadcast against `[n, K]`."""

TEMPERATURES = (
    *(float(f"{2 ** (step / 2):.2g}") for step in range(-15, -4)),
    *(round(2 ** (step / 4), 2) for step in range(-8, 13)),
    *(float(f"{2 ** (step / 2):.2g}") for step in range(7, 13)),
)
"""The default grid, from 0.0055 to 64: four steps to a doubling from 0.25 to 8, and two beyond."""

SLACK = {torch.float32: 2.0**-17, torch.float64: 2.0**-40}
"""The share by which devices, batches and graphs may differ in a sum of probabilities."""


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
    is_mass = False  # for the engine: `compute` gives minus a sum of probabilities, or a multiple of that

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        cls.is_mass = cls.is_mass and not cls.is_users_own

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
        grid, setting = self.tunable_values(), {}
        if not set(tuned) <= set(grid):
            raise TypeError(f"{type(self).__name__} leaves no {sorted(set(tuned) - set(grid))} to tuning.")
        for name, options in grid.items():
            if len(options) > 1 and name not in tuned:
                raise ValueError(
                    f"`{name}` is left to tuning. Pass `{name}=...` here, or use `predictor.scores(logits)`."
                )
            setting[name] = values.new_full((1, 1), tuned.get(name, options[0]))
        return (self.evaluate(Rows(values, u), setting).by_label() + self.offset).reshape(*lead, values.shape[-1])

    def tunable_values(self) -> dict[str, Sequence[float]]:
        """`grid`, and the temperatures unless they are just 1. For the engine."""
        grid = self.grid()
        if "temperature" in grid:
            raise ValueError("A grid may not hold `temperature`. Give that to `super().__init__(temperature=...)`.")
        return grid if self._temperatures == (1,) else {"temperature": self._temperatures, **grid}

    def open_ends(self) -> dict[str, tuple[float, ...]]:
        """The values at which a default search ends, though the best may lie beyond. For the engine."""
        return {"temperature": (TEMPERATURES[0], TEMPERATURES[-1])} if self.temperature is None else {}

    def evaluate(self, rows: Rows, setting: Setting, max_size: int | None = None) -> Scored:
        """`compute` under `setting`, checked, with +∞ for all but a row's `max_size` lowest. For the engine."""
        own = dict(setting)
        seen = rows.as_scored(own.pop("temperature", None), self.randomized, copy=self.is_users_own)
        scores = self._checked(seen, own) if self.is_users_own else self.compute(seen, **own)
        if max_size is not None and max_size < rows.num_classes:  # labels that nearly tie at the edge go out together
            first_out = scores.topk(max_size + 1, largest=False).values[..., -1:]
            edge = first_out - SLACK[scores.dtype] * first_out.abs().clamp(max=1e30)
            scores = scores.masked_fill(scores >= edge, math.inf)
        return ScoredLabels(rows, scores)

    def with_slack(self, scores: Tensor, ranks: Any, setting: Setting) -> Tensor:
        """`scores`, lowered by as much as rounding elsewhere could have raised them. For the engine."""
        slack = SLACK[scores.dtype]  # ONNX's optimiser would take a constant factor of 1 + slack for 1, and drop it
        if self.is_mass:
            return scores.add(scores, alpha=slack)
        return scores * (1 - slack * scores.sign())

    def least_log_probs(self, thresholds: Tensor, setting: Setting) -> Tensor | None:
        """The least log-probability within `thresholds`, if a label's own decides its score. For the engine."""
        return None

    def _checked(self, rows: Rows, setting: Setting) -> Tensor:
        values = rows.values
        with full_precision(values):
            scores = self.compute(rows, **setting)
        if not isinstance(scores, Tensor) or scores.shape[-2:] != values.shape:
            found = list(scores.shape) if isinstance(scores, Tensor) else type(scores).__name__
            raise ValueError(
                f"{type(self).__name__}.compute must return a score for every label, of shape "
                f"{list(values.shape)}, but returned {found}."
            )
        return scores.detach().to(values.dtype).contiguous()


class RankScore(Score):
    """A built-in score that depends on a label only through its place in the row, and never falls as rank grows."""

    def at_places(self, at: Places, *args: Any, **setting: Any) -> Tensor:
        """The score less `offset`."""
        raise NotImplementedError

    def compute(self, rows: Rows, *args: Any, **setting: Any) -> Tensor:
        return self._scored(rows, setting, None).by_label()

    def evaluate(self, rows: Rows, setting: Setting, max_size: int | None = None) -> Scored:
        if self.is_users_own:  # a subclass's own formula need not rise with rank
            return super().evaluate(rows, setting, max_size)
        return self._scored(rows.as_scored(setting.get("temperature"), self.randomized, copy=False), setting, max_size)

    def _scored(self, rows: Rows, setting: Setting, max_size: int | None) -> ScoredPlaces:
        own = {name: setting[name] for name in self.tuned_for_size if name in setting}

        def formula(at: Places) -> Tensor:
            scores = self.at_places(at, **own)
            return scores if max_size is None else torch.where(at.rank > max_size, math.inf, scores)

        return ScoredPlaces(rows, formula)
