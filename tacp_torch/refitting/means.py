"""The one pass over the training rows, which keeps a sum and a count for each class."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from tacp_torch.ops.memory import chunks
from tacp_torch.ops.placement import widest_float
from tacp_torch.refitting.held_out import HeldOut, Overlap, nothing_in
from tacp_torch.refitting.processes import Processes
from tacp_torch.refitting.tap import Tap


class ClassMeans(NamedTuple):
    centre: Tensor  # [D], c: the mean feature
    means: Tensor  # [K, D], μ: each class's mean feature less c, or 0 if it has no rows
    counts: Tensor  # [K], n: each class's training rows
    seen: Tensor  # [K], the rows that came by, which a sampler may have repeated or skipped


def class_means(
    tap: Tap, loader: Iterable[Any], held_out: HeldOut, class_counts: Tensor | None, processes: Processes
) -> ClassMeans:
    """In the precision of the held-out features."""
    like = held_out.features
    sums = like.new_zeros(tap.layer.weight.shape, dtype=widest_float(like))
    seen, overlap = like.new_zeros(len(sums), dtype=torch.long), Overlap(held_out)
    with processes.failing_together():
        for features, labels, _ in tap.rows("train", loader):
            for part in chunks(len(labels), 8 * features.shape[-1], features):
                sums.index_add_(0, labels[part], features[part].to(sums.dtype))
            seen += labels.bincount(minlength=len(seen))
            overlap.add(features, labels)

    has_own_rows = processes.has_own_rows(seen, sums.sum(0))
    for tensor in (sums, seen, overlap.twins):
        processes.add_up(tensor.mul_(has_own_rows))
    if not seen.any():
        raise nothing_in("train")
    overlap.check()

    counts = (seen if class_counts is None else class_counts).to(sums.dtype).to(sums.device)
    if counts.max() <= 1 and counts.sum() < 1.01:  # frequencies
        counts = counts * seen.sum()
    means = sums.div_(seen.clamp(min=1)[:, None])
    shares = counts * (seen > 0)
    centre = (shares[:, None].T @ means)[0] / shares.sum()
    means.sub_(centre).mul_((seen > 0)[:, None])
    return ClassMeans(*(tensor.to(like.dtype) for tensor in (centre, means, counts, seen)))
