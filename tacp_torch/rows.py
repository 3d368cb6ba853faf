"""A batch of model outputs, as a score sees it."""

import math

import numpy as np
import torch
from torch import Tensor

from tacp_torch.kernels import count_at_most, count_smaller, first_place, in_graph, sort_values


class Rows:
    """What a score's `compute` works from. Each attribute is worked out only if it is asked for.

    Classes are the last dimension. While a temperature is being fitted, `logits`, `probs` and `sorted_probs` have
    one more dimension in front, so count dimensions from the end and let the rest broadcast.

    Attributes:
        u: `[N, 1]`, each example's uniform draw, shared by its labels.
    """

    def __init__(self, values: Tensor, u: Tensor, are_probs: bool = False) -> None:
        self.u = u
        self._values = values
        self._are_probs = are_probs
        self._temperature: Tensor | None = None
        self._finite: bool | None = None
        self._order: dict[str, Tensor] = {}  # shared by the variants of these rows

    @property
    def num_classes(self) -> int:
        return self._values.shape[-1]

    @property
    def logits(self) -> Tensor:
        """`[N, K]`, divided by the temperature. For probabilities as input, their logarithms."""
        return self._to_logits(self._values)

    @property
    def probs(self) -> Tensor:
        """`[N, K]`, the probability of each label."""
        return self._to_probs(self._values)

    @property
    def sorted_probs(self) -> Tensor:
        """`[N, K]`, each row's probabilities from largest to smallest."""
        return self._to_probs(self._rising).flip(-1)

    @property
    def ranks(self) -> Tensor:
        """`[N, K]`, floats from 1 to K: the number of labels at least as likely. Ties share the worst rank."""
        return self._order["ranks"] if "ranks" in self._order else self._to_ranks(self._places)

    def at_rank(self, by_rank: Tensor) -> Tensor:
        """Give each label the entry for its rank, from `[..., N, K]` values in the order of `sorted_probs`."""
        return by_rank.gather(-1, (self.num_classes - 1 - self._places).expand(by_rank.shape))

    def _copy(self) -> "Rows":
        """Rows that a user's score may write to, with no effect on the caller's logits or on other scores."""
        rows = Rows(self._values.clone(), self.u.clone(), self._are_probs)
        rows._order = {name: tensor.clone() for name, tensor in self._order.items()}
        return rows

    def _variant(self, temperature: Tensor | None, randomized: bool) -> "Rows":
        if temperature is None and randomized:
            return self
        rows = Rows(self._values, self.u if randomized else torch.ones_like(self.u), self._are_probs)
        rows._temperature, rows._order = temperature, self._order
        return rows

    def _to_logits(self, values: Tensor) -> Tensor:
        logits = values.log() if self._are_probs else values
        return logits if self._temperature is None else logits / self._temperature

    def _to_probs(self, values: Tensor) -> Tensor:
        return values if self._are_probs and self._temperature is None else self._to_logits(values).softmax(-1)

    def _falling_ranks(self) -> Tensor:
        """`[K]`: the rank of each place in `_rising`, were there no ties."""
        return torch.arange(self.num_classes, 0, -1, dtype=self.u.dtype, device=self.u.device)

    def _to_ranks(self, places: Tensor) -> Tensor:
        return self.num_classes - places.to(self._values.dtype)

    @property
    def _rising(self) -> Tensor:
        """The inputs in rising order. Order comes from them, since their softmax underflows into false ties."""
        if "rising" not in self._order:
            self._order["rising"] = sort_values(self._values)
        return self._order["rising"]

    @property
    def _places(self) -> Tensor:
        """For each label, the first place of its value in `_rising`: the number of less likely labels."""
        if "ranks" in self._order:
            return (self.num_classes - self._order["ranks"]).long()
        places = count_smaller(self._values) if in_graph() else first_place(self._rising, self._values)
        self._order["ranks"] = self._to_ranks(places)  # kept in this form, which is half the size
        return places

    def _places_at(self, labels: Tensor) -> Tensor:
        """`_places` for `labels` `[N, M]` only."""
        own = self._values.gather(-1, labels)
        if labels.shape[-1] == 1 and "rising" not in self._order:  # one label needs no sort
            return self.num_classes - count_at_most((own, self._values)).clamp_(min=1)[:, None]
        return first_place(self._rising, own)

    def _broken(self) -> Tensor:
        """Bool `[N, 1]`: rows with a NaN or +inf, or with nothing but -inf."""
        broken = ~self._values.amax(-1, keepdim=True).isfinite()
        # ONNX does not promise that a maximum passes NaN on.
        return broken | self._values.isnan().any(-1, keepdim=True) if in_graph() else broken

    def _all_finite(self) -> bool:
        """Whether no row is broken, on the host."""
        if self._finite is None:
            rising = self._order.get("rising")
            top = self._values.amax(-1).numpy() if rising is None else rising.numpy()[:, -1]
            self._finite = math.isfinite(top[0]) if len(top) == 1 else bool(np.isfinite(top).all())
        return self._finite

    def _likeliest(self) -> Tensor:
        """Bool `[N, K]`: the most likely label, and any that tie with it."""
        return self._values == self._values.amax(-1, keepdim=True)
