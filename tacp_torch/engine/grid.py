"""What a method leaves to tuning, and in which order."""

from collections.abc import Sequence
from itertools import product
from typing import NamedTuple

import torch
from torch import Tensor

from tacp_torch.ops.placement import constant
from tacp_torch.penalties import Penalty
from tacp_torch.scores import Score
from tacp_torch.support.arguments import number


class Stage(NamedTuple):
    """One search. Each tuple of values is in the order of `names`."""

    aim: str  # "class", "head-tail" or "size"
    names: tuple[str, ...]
    listed: list[tuple[float, ...]]  # the candidates, weakest first
    solved: list[tuple[float, ...]]  # further ones, whose `lam` is worked out from the rows
    handicaps: list[float]  # what the gap of each of `listed` and then `solved` is multiplied by
    unadjusted: tuple[float, ...]  # what a size budget, or else a warning, measures against
    is_budgeted: bool


class Grid:
    """The tunable values of a score and a penalty. A setting is one value for each of the P `names`.

    Attributes:
        options: Each name's values, weakest first.
        varying: The names that can take more than one value.
        score_settings: The S settings of the score alone.
        stages: The searches that follow the temperature's.
        open_ends: For each end of a default search: the name, its value there, and a value beyond.

    >>> from tacp_torch import LAC, TACP
    >>> Grid(LAC(), TACP([2, 1], lam=[0.1, 1], k_r=[1, 2]), None, False).stages[0].listed
    [(0.1, 2.0), (0.1, 1.0), (1.0, 2.0), (1.0, 1.0)]
    """

    def __init__(self, score: Score, penalty: Penalty | None, aim: str | None, has_budget: bool) -> None:
        own, theirs = score.tunable_values(), {} if penalty is None else penalty.tunable_values(score)
        self.keywords = {f"score_{n}" if n in theirs and n in score.tuned_for_size else n: n for n in own}
        for name, keyword in self.keywords.items():
            if name in theirs:
                raise ValueError(f"The score and the penalty both tune `{name}`. Rename the score's.")
            if not len(own[keyword]):
                raise ValueError(f"The score's grid for `{name}` is empty. Give it at least one value.")
        values = {name: own[keyword] for name, keyword in self.keywords.items()} | theirs
        self.options = {name: [number(name, v, -torch.inf) for v in some] for name, some in values.items()}
        self.names, self.score_names = tuple(self.options), tuple(self.keywords)
        self.temperatures = tuple(self.options.get("temperature", (1.0,)))

        for_size = tuple(name for name, keyword in self.keywords.items() if keyword in score.tuned_for_size)
        adjustments = [name for name in self.names if name not in ("temperature", "k_r", *for_size)]
        self.has_unadjusted = has_budget and bool(adjustments)
        self._zeroed = adjustments if has_budget else []
        self.varying = tuple(n for n in self.names if len({*self.options[n], *[0.0] * (n in self._zeroed)}) > 1)
        unadjusted = product(*((0.0,) if name in self._zeroed else self.options[name] for name in self.score_names))
        self.score_settings = list(dict.fromkeys([*self._combinations(self.score_names), *unadjusted]))

        by_head = penalty is not None and penalty.head is not None and bool({"lam", "k_r"} & set(self.varying))
        searched = tuple(name for name in self.names if name != "temperature")
        plan = [
            ("size", for_size),
            ("head-tail" if by_head else "class", tuple(n for n in searched if n not in for_size)),
        ]
        plan = [(aim, searched)] if aim else plan
        self.stages = [self._stage(*step, score, penalty) for step in plan if set(step[1]) & set(self.varying)]
        self.needs_sizes = self.has_unadjusted or any(stage.aim == "size" for stage in self.stages)

        ends = {name: score.open_ends().get(keyword, ()) for name, keyword in self.keywords.items()}
        if penalty is not None and penalty.lam is None and not any(stage.solved for stage in self.stages):
            ends["lam"] = (self.options["lam"][-1],)
        self.open_ends = [(n, e, e * 2 if e == max(self.options[n]) else e / 2) for n in ends for e in ends[n]]

    def _combinations(self, names: Sequence[str]) -> list[tuple[float, ...]]:
        return list(product(*(self.options[name] for name in names)))

    def _stage(self, aim: str, names: tuple[str, ...], score: Score, penalty: Penalty | None) -> Stage:
        budgeted, tunes_penalty = bool(set(names) & set(self._zeroed)), penalty is not None and "k_r" in names
        zeroed = [*self._zeroed, "lam"] if tunes_penalty else self._zeroed
        unadjusted = tuple(0.0 if name in zeroed else self.options[name][0] for name in names)
        if penalty is None or not tunes_penalty:
            listed = self._combinations(names)
            return Stage(aim, names, listed, [], [1.0] * len(listed), unadjusted, budgeted)
        search, of_score = penalty.search(score, aim, budgeted), self._combinations(names[:-2])
        pairs = [list(product(of_score, some)) for some in search]
        listed, solved = ([(*own, each.lam, each.k_r) for own, each in some] for some in pairs)
        handicaps = [each.handicap for some in pairs for _, each in some]
        return Stage(aim, names, listed, solved, handicaps, unadjusted, budgeted)

    def weakest(self, like: Tensor) -> Tensor:
        """`[1, P]`: the first setting."""
        return constant([[values[0] for values in self.options.values()]], like)

    def changed(self, settings: Tensor, names: Sequence[str], values: Tensor) -> Tensor:
        """`settings` `[..., P]`, with `values` `[..., len(names)]` for `names`. Leading dimensions broadcast."""
        own = dict(zip(self.names, settings.unbind(-1), strict=True)) | dict(zip(names, values.unbind(-1), strict=True))
        return torch.stack(torch.broadcast_tensors(*own.values()), -1)

    def score_index(self, settings: Tensor) -> Tensor:
        """`[...]`: the place of each of `settings` `[..., P]` among the `score_settings`."""
        own = settings[..., None, : len(self.score_names)]
        return (own == constant(self.score_settings, settings)).all(-1).int().argmax(-1)

    def for_score(self, settings: Tensor) -> dict[str, Tensor]:
        """The score's share of `settings` `[..., n or 1, P]`, by the keywords of its `compute`."""
        return {keyword: self.column(settings, name) for name, keyword in self.keywords.items()}

    def column(self, settings: Tensor, name: str) -> Tensor:
        """One value of `settings` `[..., n or 1, P]`, as `[..., n or 1, 1]`; without trials that cannot differ."""
        column = settings.narrow(-1, self.names.index(name), 1)
        if name not in self.varying:
            return column.flatten(0, -2)[:1]
        return column[0] if column.ndim == 3 and column.shape[0] == 1 else column
