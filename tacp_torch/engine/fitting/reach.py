"""Refusing a promise that no sets can keep, since too many true labels are unknown or lie outside `max_size`."""

import math

import torch
from torch import Tensor

from tacp_torch.engine.guarantee import promises_of
from tacp_torch.engine.method import Method
from tacp_torch.engine.rules.kept_scores import KeptScores
from tacp_torch.ops.counting import count_by
from tacp_torch.ops.placement import may_read
from tacp_torch.quantiles.promise import Promise
from tacp_torch.support.messages import Action, Argument, Message, Text, joined
from tacp_torch.support.warning import OutOfReachError


def check_reach(method: Method, kept: KeptScores, thresholds: Tensor) -> None:
    """Refuse `thresholds` `[T, R, K or 1]` that keep their promise only by admitting what no set can hold."""
    counts_unknown = kept.unknown is not None and method.thresholder.covers_unknown
    if (method.max_size is None and not counts_unknown) or not may_read(thresholds, may_wait=True):
        return
    endless = thresholds == math.inf
    # Without a cap, a set can hold any known class. Then only the promise to all rows can fail.
    failed = endless.all(-1) if method.max_size is None else endless.any(-1)
    if not failed.any():
        return

    trial, group = failed.nonzero()[0].tolist()
    rows = kept.counted(method.thresholder)[trial]
    if kept.groups is not None:
        rows = rows & (kept.groups == group)
    endless = endless[trial, group].expand(kept.num_classes)
    classes = torch.arange(kept.num_classes, device=endless.device)
    if thresholds.shape[-1] == 1 or (method.thresholder.covers_unknown and endless.all()):
        subsets, where = torch.zeros_like(classes), ""
    else:
        subsets, where = _subsets(promises_of(method), classes), " in the worst band or class"

    coverable = rows & kept.scores.expand_as(kept.used)[trial].isfinite()
    found, total = count_by(torch.stack([coverable, rows]), subsets[kept.labels], kept.num_classes)
    highest = (found / (total + 1))[subsets]  # [K], what the rows of each class's subset allow
    reach = math.floor(1000 * float(highest[endless].min())) / 1000
    raise _error(method, kept, f"these {int(rows.sum())} rows allow a coverage of {reach:.1%}{where}", reach)


def _subsets(promises: list[Promise], classes: Tensor) -> Tensor:
    """`[K]`: each class's band if bands were promised something, or else the class itself."""
    for promise in promises:
        if promise.bands is not None:
            return promise.bands.to(classes.device)
    return classes


def _error(method: Method, kept: KeptScores, finding: str, reach: float) -> OutOfReachError:
    causes = []
    remedies: list[Text] = [Message(Action("ask-for-less", "Ask for no more than that")), "add calibration rows"]
    if kept.unknown is not None and method.thresholder.covers_unknown:
        causes.append(f"{float(kept.unknown.float().mean()):.1%} of the rows in unknown classes")
        drop = Action("drop-unknown-rows", "with that label as `ignore_index` and no `unknown_index`")
        remedies.append(Message("promise the known classes alone, ", drop))
    if method.max_size is not None:
        causes.append(f"at most {method.max_size} labels in a set")
        remedies.append(Message("raise ", Argument("max_size")))
    return OutOfReachError(
        f"With {' and '.join(causes)}, the promise is out of reach: {finding}.",
        remedy=Message(joined(", or ", remedies), "."),
        coverage=reach,
    )
