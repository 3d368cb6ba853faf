"""What a method leaves to tuning, and in which order."""

from collections.abc import Mapping, Sequence
from itertools import product
from typing import NamedTuple

import torch
from torch import Tensor

from tacp_torch.ops.placement import constant
from tacp_torch.penalties import Penalty
from tacp_torch.penalties.base import search_of
from tacp_torch.scores import Score
from tacp_torch.scores.base import scorer_of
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


class OpenEnd(NamedTuple):
    """A `value` at which the default search for `name` ends, and one to suggest `beyond` it."""

    name: str
    value: float
    beyond: float


class Grid:
    """The tunable values of a score and a penalty. A setting is one value for each of the P `names`.

    Attributes:
        options: Each name's values, weakest first.
        varying: The names that can take more than one value.
        score_settings: The S settings of the score alone.
        stages: The searches that follow the temperature's.
        keywords: What the score's `compute` calls each of its names.

    >>> from tacp_torch import LAC, TACP
    >>> Grid(LAC(), TACP([2, 1], lam=[0.1, 1], k_r=[1, 2]), None, False).stages[0].listed
    [(0.1, 2.0), (0.1, 1.0), (1.0, 2.0), (1.0, 1.0)]
    """

    def __init__(self, score: Score, penalty: Penalty | None, aim: str | None, has_budget: bool) -> None:
        traits = scorer_of(score).traits
        self.penalty_search, of_penalty = None, {}
        if penalty is not None:
            self.penalty_search = search_of(penalty, score)
            of_penalty = {"lam": self.penalty_search.lams, "k_r": self.penalty_search.k_rs}
        self.keywords = _score_keywords(traits.options, score.tuned_for_size, of_penalty)
        of_score = {name: traits.options[keyword] for name, keyword in self.keywords.items()}
        self.options = {name: _as_numbers(name, values) for name, values in (of_score | of_penalty).items()}
        self.names, self.score_names = tuple(self.options), tuple(of_score)
        self.temperatures = tuple(self.options.get("temperature", (1.0,)))

        # A size budget is measured against the unadjusted score, in which every adjustment is 0.
        for_size = tuple(name for name in of_score if self.keywords[name] in score.tuned_for_size)
        adjustments = [name for name in self.names if name not in ("temperature", "k_r", *for_size)]
        self._budgeted = adjustments if has_budget else []
        self.has_unadjusted = bool(self._budgeted)
        self.varying = tuple(name for name in self.names if self._varies(name))
        self.score_settings = self._score_settings()

        self.stages = [
            self._stage(own_aim, names)
            for own_aim, names in self._plan(aim, for_size, penalty)
            if any(name in self.varying for name in names)
        ]
        self.needs_sizes = self.has_unadjusted or any(stage.aim == "size" for stage in self.stages)
        self.open_ends = self._open_ends(traits.open_ends, penalty)

    def _varies(self, name: str) -> bool:
        values = set(self.options[name])
        if name in self._budgeted:
            values.add(0.0)
        return len(values) > 1

    def _score_settings(self) -> list[tuple[float, ...]]:
        """Every combination of the score's values, and then those of the unadjusted score that are new."""
        unadjusted = {name: [0.0] for name in self._budgeted}
        values = [unadjusted.get(name, self.options[name]) for name in self.score_names]
        return list(dict.fromkeys([*self._combinations(self.score_names), *product(*values)]))

    def _combinations(self, names: Sequence[str]) -> list[tuple[float, ...]]:
        return list(product(*(self.options[name] for name in names)))

    def _plan(
        self, aim: str | None, for_size: tuple[str, ...], penalty: Penalty | None
    ) -> list[tuple[str, tuple[str, ...]]]:
        """Each search's aim and names. Unless the user names an `aim`, size comes first and then balance."""
        searched = tuple(name for name in self.names if name != "temperature")
        if aim is not None:
            return [(aim, searched)]
        for_balance = tuple(name for name in searched if name not in for_size)
        tunes_penalty = "lam" in self.varying or "k_r" in self.varying
        if penalty is not None and penalty.head is not None and tunes_penalty:
            return [("size", for_size), ("head-tail", for_balance)]
        return [("size", for_size), ("class", for_balance)]

    def _stage(self, aim: str, names: tuple[str, ...]) -> Stage:
        is_budgeted = any(name in self._budgeted for name in names)
        unadjusted = {name: self.options[name][0] for name in names}
        unadjusted |= {name: 0.0 for name in names if name in self._budgeted}
        search = self.penalty_search
        if search is None or "k_r" not in names:
            listed = self._combinations(names)
            return Stage(aim, names, listed, [], [1.0] * len(listed), tuple(unadjusted.values()), is_budgeted)

        unadjusted["lam"] = 0.0
        of_score = self._combinations(names[:-2])  # the penalty's two come last
        listed_pairs = list(product(of_score, search.listed(aim, is_budgeted)))
        solved_pairs = list(product(of_score, search.solved(aim)))
        return Stage(
            aim=aim,
            names=names,
            listed=[(*values, candidate.lam, candidate.k_r) for values, candidate in listed_pairs],
            solved=[(*values, candidate.lam, candidate.k_r) for values, candidate in solved_pairs],
            handicaps=[candidate.handicap for _, candidate in listed_pairs + solved_pairs],
            unadjusted=tuple(unadjusted.values()),
            is_budgeted=is_budgeted,
        )

    def _open_ends(self, of_score: Mapping[str, Sequence[float]], penalty: Penalty | None) -> list[OpenEnd]:
        ends = {name: of_score.get(keyword, ()) for name, keyword in self.keywords.items()}
        if penalty is not None and penalty.lam is None and not any(stage.solved for stage in self.stages):
            ends["lam"] = self.options["lam"][-1:]
        found = []
        for name, values in ends.items():
            for value in values:
                is_largest = value == max(self.options[name])
                found.append(OpenEnd(name, value, beyond=value * 2 if is_largest else value / 2))
        return found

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


def _score_keywords(
    options: Mapping[str, Sequence[float]], tuned_for_size: Sequence[str], of_penalty: Mapping[str, Sequence[float]]
) -> dict[str, str]:
    """The score's keywords by their names in a setting. Beside a penalty's `lam`, that of RAPS is `score_lam`."""
    keywords = {}
    for keyword, values in options.items():
        name = keyword
        if keyword in of_penalty and keyword in tuned_for_size:
            name = f"score_{keyword}"
        if name in of_penalty:
            raise ValueError(f"The score and the penalty both tune `{name}`. Rename the score's.")
        if not len(values):
            raise ValueError(f"The score's grid for `{name}` is empty. Give it at least one value.")
        keywords[name] = keyword
    return keywords


def _as_numbers(name: str, values: Sequence[float]) -> list[float]:
    return [number(name, value, -torch.inf) for value in values]
