"""Checks of users' own scores and penalties, whose slips would otherwise give wrong thresholds in silence."""

import torch
from torch import Tensor

from tacp_torch.engine.method import Method
from tacp_torch.scores import Rows
from tacp_torch.scores.scored import Scored


def check_score(method: Method, rows: Rows, settings: Tensor, scored: Scored, numbers: Tensor) -> None:
    """The scores of `rows` under `settings` `[B, 1, P]` must hold no NaN, and a row must score the same alone."""
    name, scores = type(method.score).__name__, scored.by_label().reshape(-1, *rows.values.shape)
    if (undefined := scores.isnan().any(-1).any(0)).any():
        raise ValueError(
            f"{name} scores row {int(numbers[undefined][0])} as NaN. Its `compute` must give a number for every "
            "label, also where a probability is 0."
        )
    if numbers[0] > len(numbers):  # the first batches have shown it
        return
    last = Rows(rows.values[-1:], rows.u[-1:], rows.are_probs)
    alone, together = method.scored(last, settings[:1]).by_label().flatten(), scores[0, -1]
    scale = float(together.nan_to_num(0, 0, 0).abs().max())
    if not torch.allclose(alone, together, rtol=1e-3, atol=1e-4 * scale):
        raise ValueError(
            f"{name} scores a row differently when it comes alone, which voids the guarantee. Its `compute` must "
            "work along the last dimension (`dim=-1`, not `dim=1`), and draw on nothing random but `rows.u`."
        )


def check_penalty(method: Method, num_classes: int, like: Tensor) -> None:
    """The penalty must broadcast, and be finite at the best and the worst rank for every class and `k_r`."""
    assert method.penalty is not None
    name, labels = type(method.penalty).__name__, torch.arange(num_classes, device=like.device)[:, None]
    ranks = like.new_tensor([1, 1, num_classes] + [2] * (num_classes == 3))  # never K wide, like a row of classes
    ranks, k_r = ranks.repeat(num_classes, 1), like.new_tensor(method.grid.options["k_r"])[:, None, None]
    try:
        terms = method.penalty.compute(ranks, labels, torch.zeros_like(ranks), k_r)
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
