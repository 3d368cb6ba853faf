"""A penalty as the engine sees it. A user's is wrapped here, and then looks like one of ours."""

from collections.abc import Sequence
from typing import Protocol

import torch
from torch import Tensor


class _Formula(Protocol):
    randomized: bool

    def compute(self, ranks: Tensor, labels: Tensor, u: Tensor, k_r: Tensor) -> Tensor: ...


class Penaliser:
    """A built-in penalty. It depends on a label only through the `class_weights` `[K]`, if there are any."""

    falls_with_k_r = True

    def __init__(self, penalty: _Formula, class_weights: Tensor | None = None) -> None:
        self.penalty, self.class_weights = penalty, class_weights

    def term(self, ranks: Tensor, labels: Tensor, u: Tensor | None, lam: Tensor, k_r: Tensor) -> Tensor:
        """What is added to the scores: lam · `compute`."""
        if u is None:
            u = ranks.new_zeros(())
        elif not self.penalty.randomized:
            u = torch.zeros_like(u)
        return self._compute(ranks, labels, u, k_r) * lam

    def check(self, k_rs: Sequence[float], num_classes: int, like: Tensor) -> None:
        """Refuse a formula whose slips would give wrong thresholds in silence. Ours are tested instead."""

    def _compute(self, ranks: Tensor, labels: Tensor, u: Tensor, k_r: Tensor) -> Tensor:
        return self.penalty.compute(ranks, labels, u, k_r)


class UsersPenaliser(Penaliser):
    """A penalty with a `compute` of its own, which may write to its arguments or give NaN."""

    falls_with_k_r = False

    def check(self, k_rs: Sequence[float], num_classes: int, like: Tensor) -> None:
        """The penalty must broadcast, and be finite at the best and the worst rank for every class and `k_r`."""
        name, labels = type(self.penalty).__name__, torch.arange(num_classes, device=like.device)[:, None]
        tried = [1, 1, num_classes]
        if num_classes == len(tried):  # a formula that takes the last dimension for the classes must fail
            tried.append(2)
        ranks, k_r = like.new_tensor(tried).repeat(num_classes, 1), like.new_tensor(k_rs)[:, None, None]
        try:
            terms = self.penalty.compute(ranks, labels, torch.zeros_like(ranks), k_r)
            torch.broadcast_to(terms, (len(k_r), *ranks.shape))
        except NotImplementedError:
            raise
        except RuntimeError as error:
            raise ValueError(
                f"{name}.compute must work entry by entry on arguments that broadcast, but failed: {error}. "
                "Look up a value for each class as `weights[labels]`."
            ) from error
        if not terms.isfinite().all():
            raise ValueError(f"{name}.compute gives NaN or infinity. It must be finite at all ranks, up to `k_r` too.")

    def _compute(self, ranks: Tensor, labels: Tensor, u: Tensor, k_r: Tensor) -> Tensor:
        terms = self.penalty.compute(ranks.clone(), labels.clone(), u.clone(), k_r.clone())
        return terms.detach().to(ranks.dtype).nan_to_num(0)
