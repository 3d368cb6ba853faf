"""Every combination of a method's tunable values."""

from collections.abc import Mapping, Sequence
from itertools import product

import torch
from torch import Tensor

from tacp_torch.arguments import number
from tacp_torch.kernels import constant

Options = Mapping[str, Sequence[float]]


class Grid:
    """The G settings of a score and a penalty, weakest first. The score alone has S of them.

    Args:
        with_unadjusted: Append, for each temperature, the setting that a size budget is measured against, where
            all else is 0.

    Attributes:
        settings: G tuples, in the order of `names`.
        candidates: How many of them tuning may choose freely; the unadjusted ones follow.
        varying: The names that take more than one value.

    >>> Grid({}, {"lam": (0.1, 1.0), "k_r": (2.0, 1.0)}, False).settings
    [(0.1, 2.0), (0.1, 1.0), (1.0, 2.0), (1.0, 1.0)]
    """

    def __init__(self, score: Options, penalty: Options, with_unadjusted: bool) -> None:
        for name, values in score.items():
            if name in penalty:
                raise ValueError(f"The score and the penalty both tune `{name}`. Rename the score's.")
            if not len(values):
                raise ValueError(f"The score's grid for `{name}` is empty. Give it at least one value.")
        self.score_names = tuple(score)
        self.names = (*score, *penalty)
        self.temperatures = tuple(score.get("temperature", (1.0,)))
        options = [[number(name, v, -torch.inf) for v in values] for name, values in {**score, **penalty}.items()]
        self.settings: list[tuple[float, ...]] = list(product(*options))
        self.candidates = len(self.settings)
        self.has_unadjusted = with_unadjusted and any(name != "temperature" for name in self.names)
        if self.has_unadjusted:
            kept = {"temperature": self.temperatures, "k_r": penalty.get("k_r", (0.0,))[:1]}
            self.settings += product(*(kept.get(name, (0.0,)) for name in self.names))
        self.score_settings = list(dict.fromkeys(setting[: len(score)] for setting in self.settings))
        columns = zip(self.names, zip(*self.settings, strict=True), strict=True)
        self.varying = tuple(name for name, column in columns if len(set(column)) > 1)

    def values(self, like: Tensor) -> Tensor:
        """`[G, P]`, the settings."""
        return constant(self.settings, like)

    def score_values(self, like: Tensor) -> Tensor:
        """`[S, P of the score]`, the score's distinct settings."""
        return constant(self.score_settings, like)

    def score_index(self, like: Tensor) -> Tensor:
        """`[G]`, the place of each setting among the score's."""
        place = {setting: index for index, setting in enumerate(self.score_settings)}
        return constant([place[s[: len(self.score_names)]] for s in self.settings], like, torch.long)

    def temperature_index(self, like: Tensor) -> Tensor:
        """`[G]`, the place of each setting's temperature."""
        places = [self.temperatures.index(s[0]) if len(self.temperatures) > 1 else 0 for s in self.settings]
        return constant(places, like, torch.long)

    def for_score(self, values: Tensor) -> dict[str, Tensor]:
        """The score's share of `values` `[B, P]` by name: `[B, 1, 1]` where they can differ, else `[1, 1]`."""
        return {name: self.column(values, name) for name in self.score_names}

    def column(self, values: Tensor, name: str) -> Tensor:
        column = values[:, self.names.index(name), None]
        return column[..., None] if name in self.varying and len(values) > 1 else column[:1]
