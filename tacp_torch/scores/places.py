"""Places in a row's order, as a score that depends on rank sees them."""

import torch
from torch import Tensor

from tacp_torch.scores.rows import Rows


class Places:
    """All K places of each row, from the least likely label up. Members broadcast against `[n, K]`."""

    def __init__(self, rows: Rows) -> None:
        self.rows = rows
        self._prob: Tensor | None = None

    @property
    def u(self) -> Tensor:
        return self.rows.u

    @property
    def rank(self) -> Tensor:
        return self.rows.falling_ranks()

    @property
    def prob(self) -> Tensor:
        if self._prob is None:
            self._prob = self.rows.to_probs(self.rows.rising)
        return self._prob

    @property
    def mass_below(self) -> Tensor:
        """The probability of the labels that rank worse, which float32 holds however small it gets."""
        return torch.constant_pad_nd(self.prob, (1, -1)).cumsum(-1)  # shifted up by one place

    def leaders(self) -> tuple[Tensor, Tensor, Tensor]:
        """The largest probability, the second largest, and 1 − the largest as the sum of the others."""
        return self.prob[..., -1:], self.prob[..., -2:-1], self.prob[..., :-1].sum(-1, keepdim=True)
