"""Trials whose test rows count as they would in deployment, where inputs or classes come in another mix."""

import torch
from torch import Tensor

from tacp_torch.ops.draws import draws_for_repeats, seeded_draws
from tacp_torch.ops.memory import chunks
from tacp_torch.predictor import ConformalPredictor
from tacp_torch.support.part import replica
from tacp_torch.trials.results import TrialResult


def weighted_trials(
    predictor: ConformalPredictor,
    logits: Tensor,
    labels: Tensor,
    splits: Tensor,
    importance: Tensor,
    *,
    weights: Tensor | None,
    groups: Tensor | None,
    seed: int,
) -> TrialResult:
    """As `run_trials`, but a test row counts with its `importance` `[N]`. It builds every set, so it is slower."""
    (trials, rows), classes, device = splits.shape, logits.shape[-1], logits.device
    ids = torch.arange(rows, device=device)
    u = seeded_draws(logits, labels, ids, seed, predictor.inputs == "probs")
    u = draws_for_repeats(logits, labels, ids, u, seed)
    generator = torch.Generator().manual_seed(seed)
    fitted = replica(predictor).calibrate(
        logits, labels, u=u, mask=splits, generator=generator, weights=weights, groups=groups
    )
    ids, place = (
        (labels.new_zeros(1), torch.zeros_like(labels)) if groups is None else groups.unique(return_inverse=True)
    )
    by_class, by_size, by_group = (importance.new_zeros(trials, 2 * n) for n in (classes, classes + 1, len(ids)))
    for part in chunks(rows, 8 * trials * classes):
        own_weights, own_groups = (None if each is None else each[part] for each in (weights, groups))
        sets = fitted(logits[part], u[part], weights=own_weights, groups=own_groups)  # [T, n, K]
        covered = sets.gather(-1, labels[part, None].expand(trials, -1, 1))[..., 0]
        counted = importance[part] * ~splits[:, part]
        for tally, cell in ((by_class, labels[part]), (by_size, sets.count_nonzero(-1)), (by_group, place[part])):
            tally.scatter_add_(1, 2 * cell + covered, counted)
    by_class, by_size, by_group = (tally.view(trials, -1, 2) for tally in (by_class, by_size, by_group))
    if groups is None:
        return TrialResult(predictor.alpha, by_class, by_size, fitted.tuned)
    return TrialResult(predictor.alpha, by_class, by_size, fitted.tuned, by_group=by_group, group_ids=ids)
