"""Checking a batch before its sets are built. Good input costs one pass and one wait for the device."""

import math

from torch import Tensor

from tacp_torch.engine.rules.rule import Batch
from tacp_torch.engine.rules.wrappers import locate
from tacp_torch.ops.seal import Seal
from tacp_torch.support.inputs import check_draws, check_values, not_probabilities, warn_if_served_probs
from tacp_torch.support.rowwise import bad_weights, check_row_weights


def check_batch(batch: Batch, group_ids: Tensor | None, seal: Seal) -> bool:
    """Whether nothing looks suspicious. Only what does is looked at again, to say what is wrong.

    False without an error is for logits that float32 cannot hold, or a `seal` that turned out to be broken.
    """
    values, overwritten = batch.values, seal.differences()
    total = values.amax(-1).float().sum()  # not finite after a NaN, a +∞ or a row of −∞
    for suspects in _other_suspects(batch, group_ids, overwritten):
        total = total.masked_fill(suspects.any(), math.nan)
    tops = float(total)
    if math.isfinite(tops):
        if not batch.are_probs and 0 <= tops <= 1.01 * values.shape[0]:
            warn_if_served_probs(values, "this predictor")
        return True

    check_values(values, batch.are_probs)
    check_draws(batch.u)
    check_row_weights(batch.weights)
    _check_groups(batch.groups, group_ids)
    if overwritten is not None and overwritten.any():
        seal.is_broken = True
    return False


def _other_suspects(batch: Batch, group_ids: Tensor | None, overwritten: Tensor | None) -> list[Tensor]:
    suspects = [] if overwritten is None else [overwritten]
    if batch.are_probs:
        suspects.append(not_probabilities(batch.values))
    if batch.u is not None:
        suspects.append(~((batch.u >= 0) & (batch.u <= 1)))
    if batch.weights is not None:
        suspects.append(bad_weights(batch.weights))
    if group_ids is not None:
        suspects.append(locate(group_ids, batch.groups)[1])
    return suspects


def _check_groups(groups: Tensor | None, group_ids: Tensor | None) -> None:
    if groups is None or group_ids is None:
        return
    unseen = groups[locate(group_ids, groups)[1][:, 0]]
    if not len(unseen):
        return
    known = group_ids.tolist()
    listed = ", ".join(map(str, known[:10]))
    if len(known) > 10:
        listed += ", ..."
    remedy = "Calibrate with rows of it, or set `validate_args=False` to give it the full set."
    if max(known) > 2**32:
        remedy = f"If they were text in a file, number yours with `tacp_torch.files.group_number`. {remedy}"
    raise ValueError(
        f"Group {int(unseen[0])} had no calibration rows, so it has no threshold. The groups are {listed}. {remedy}"
    )
