"""A batch of model outputs, as a score sees it."""

import torch
from torch import Tensor

from tacp_torch.ops.counting import count_flags, exceeds
from tacp_torch.ops.sorting import count_smaller, first_place, sort_values


class Rows:
    """What a score's `compute` works from. Each attribute is worked out only if it is asked for.

    Classes are the last dimension. While a temperature is being fitted, `logits`, `probs` and `sorted_probs` have
    one more dimension in front, so count dimensions from the end and let the rest broadcast.

    The public members are `num_classes`, `logits`, `probs`, `sorted_probs`, `ranks`, `u` and `at_rank`.
    """

    def __init__(
        self, values: Tensor, u: Tensor | None, are_probs: bool = False, temperature: Tensor | None = None
    ) -> None:
        self.values, self.draws, self.are_probs, self.temperature = values, u, are_probs, temperature
        self.randomized = True  # if not, the score sees 1, though a penalty may still use the `draws`
        self.order: dict[str, Tensor] = {}  # `rising` and `ranks`, once they are known

    @property
    def num_classes(self) -> int:
        return self.values.shape[-1]

    @property
    def u(self) -> Tensor:
        """`[N, 1]`, each example's uniform draw, shared by its labels."""
        return self.draws if self.randomized and self.draws is not None else torch.ones_like(self.values[:, :1])

    @property
    def logits(self) -> Tensor:
        """`[N, K]`, divided by the temperature. For probabilities as input, their logarithms."""
        return self.to_logits(self.values)

    @property
    def probs(self) -> Tensor:
        """`[N, K]`, the probability of each label."""
        return self.to_probs(self.values)

    @property
    def sorted_probs(self) -> Tensor:
        """`[N, K]`, each row's probabilities from largest to smallest."""
        return self.to_probs(self.rising).flip(-1)

    @property
    def ranks(self) -> Tensor:
        """`[N, K]`, floats from 1 to K: the number of labels at least as likely. Ties share the worst rank."""
        if "ranks" not in self.order:
            self.order["ranks"] = self.to_ranks(count_smaller(self.values, self.rising))
        return self.order["ranks"]

    def at_rank(self, by_rank: Tensor) -> Tensor:
        """Give each label the entry for its rank, from `[..., N, K]` values in the order of `sorted_probs`."""
        return by_rank.gather(-1, (self.ranks.long() - 1).expand(by_rank.shape))

    # The rest is for the engine. A label's place is the number of less likely labels in its row.

    def as_scored(self, temperature: Tensor | None, randomized: bool, *, copy: bool) -> "Rows":
        """The rows as a score with these options sees them. It may write to a `copy` with no effect on others."""
        if not copy and temperature is self.temperature and randomized == self.randomized:
            return self
        if copy:
            rows = Rows(self.values.clone(), self.u.clone() if randomized else None, self.are_probs, temperature)
            rows.order = {name: tensor.clone() for name, tensor in self.order.items()}
        else:
            rows = Rows(self.values, self.draws, self.are_probs, temperature)
            rows.randomized, rows.order = randomized, self.order
        return rows

    def to_logits(self, values: Tensor) -> Tensor:
        logits = values.log() if self.are_probs else values
        return logits if self.temperature is None else logits / self.temperature

    def to_probs(self, values: Tensor) -> Tensor:
        if self.temperature is None:
            return values if self.are_probs else values.softmax(-1)
        return self.to_logits(values).softmax(-1)

    def to_ranks(self, places: Tensor) -> Tensor:
        return self.num_classes - places.to(self.values.dtype)

    @property
    def rising(self) -> Tensor:
        """The inputs in rising order. Order comes from them, since their softmax underflows into false ties."""
        if "rising" not in self.order:
            self.order["rising"] = sort_values(self.values)
        return self.order["rising"]

    def falling_ranks(self) -> Tensor:
        """`[K]`: the rank of each place in `rising`, were there no ties."""
        return torch.arange(self.num_classes, 0, -1, dtype=self.values.dtype, device=self.values.device)

    def places_of(self, labels: Tensor) -> Tensor:
        """The place `[N, 1]` of one label `[N, 1]` in each row, which needs no sort."""
        own = self.values.gather(-1, labels)
        if "rising" in self.order:
            return first_place(self.rising, own)
        return count_flags(exceeds(own, self.values))[:, None]
