"""Refusing a promise that no sets can keep, since too many true labels are unknown or lie outside `max_size`."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from tacp_torch.engine.guarantee import promises_of
from tacp_torch.engine.method import Method
from tacp_torch.engine.rules.kept_scores import KeptScores
from tacp_torch.metrics.bands import bands_of_quantile
from tacp_torch.ops.counting import count_by
from tacp_torch.ops.placement import may_read
from tacp_torch.quantiles.confidence import confident_rows
from tacp_torch.quantiles.order import rows_needed
from tacp_torch.quantiles.promise import Promise
from tacp_torch.support.messages import Action, Argument, Message, Text, joined
from tacp_torch.support.warning import OutOfReachError


class Reach(NamedTuple):
    """The rows of one promise in each trial, group of rows and subset of classes, `[T, R, M]`."""

    coverable: Tensor  # those whose true label a set can hold
    total: Tensor
    subset_of_class: Tensor  # [K]


def reach_of(promise: Promise, kept: KeptScores, num_groups: int) -> Reach:
    subsets, width = kept.labels.new_zeros(kept.num_classes), 1
    if promise.bands is not None:
        subsets, width = promise.bands.to(subsets.device), promise.num_bands
    elif promise.whose == "each class":
        subsets, width = torch.arange(kept.num_classes, device=subsets.device), kept.num_classes
    rows, cells = kept.used, subsets[kept.labels]
    if kept.unknown is not None and promise.whose != "all rows":
        rows = rows & ~kept.unknown
    if kept.groups is not None:
        cells = cells + width * kept.groups
    coverable, total = (count_by(each, cells, num_groups * width) for each in (rows & (kept.scores < math.inf), rows))
    return Reach(coverable.view(-1, num_groups, width), total.view(-1, num_groups, width), subsets)


def name_of(method: Method, promise: Promise, label: int, group_id: int | None) -> str:
    """The rows to which `promise` is made, among which are those of class `label`."""
    bands = bands_of_quantile(method.quantile, torch.empty(0, device="cpu"))
    name = "the calibration"
    if promise.whose == "each class":
        name = f"class {label}"
    elif promise.bands is not None and bands is not None:
        band = bands.names[int(bands.of_class[label])].lower()
        name = band if band.startswith("band") else f"the {band}"
    return name if group_id is None else f"{name} within group {group_id}"


def check_reach(method: Method, kept: KeptScores, thresholds: Tensor, group_ids: Tensor | None) -> None:
    """Refuse `thresholds` `[T, R, K or 1]` that keep their promise only by admitting what no set can hold."""
    if not method.may_be_refused() or not may_read(thresholds, may_wait=True):
        return
    endless = thresholds == math.inf
    # Without a cap, a set can hold any known class. Then only the promise to all rows can fail.
    failed = endless.all(-1) if method.max_size is None else endless.any(-1)
    if not failed.any():
        return

    trial, group = failed.nonzero()[0].tolist()
    endless = endless[trial, group].expand(kept.num_classes)
    promise = _failed_promise(method, thresholds.shape[-1] == 1, bool(endless.all()))
    own = kept._replace(scores=kept.scores.expand_as(kept.used)[trial, None], used=kept.used[trial, None])
    reach = reach_of(promise, own, thresholds.shape[1])
    coverable, total = reach.coverable[0, group], reach.total[0, group]
    highest = (coverable / (total + 1))[reach.subset_of_class]  # [K], what the rows of each class's subset allow
    label = int(highest.masked_fill(~endless, math.inf).argmin())
    coverage, rows = math.floor(1000 * float(highest[label])) / 1000, int(total[reach.subset_of_class[label]])
    name = name_of(method, promise, label, None if group_ids is None else int(group_ids[group]))

    needed = rows_needed(promise.alpha)
    if promise.confidence is not None:
        needed = confident_rows(promise.alpha, promise.confidence)
    if rows < needed:
        finding = f"{name} has {rows or 'no'} rows, and a threshold needs {needed}"
        raise _error(method, kept, finding, coverage, lacks_rows=True)
    if promise.whose in ("each band", "each class") or group_ids is not None:
        raise _error(method, kept, f"the {rows} rows of {name} allow a coverage of {coverage:.1%}", coverage)
    raise _error(method, kept, f"these {rows} rows allow a coverage of {coverage:.1%}", coverage)


def _failed_promise(method: Method, has_one_threshold: bool, all_failed: bool) -> Promise:
    """Where thresholds differ and no band was promised anything, it is as if each class had been."""
    promises = promises_of(method) or [Promise("as stated", method.alpha, "")]
    if has_one_threshold or (method.thresholder.covers_unknown and all_failed):
        return promises[0]
    if promises[-1].bands is not None:
        return promises[-1]
    return promises[-1]._replace(whose="each class", alpha=method.alpha)


def _error(method: Method, kept: KeptScores, finding: str, reach: float, lacks_rows: bool = False) -> OutOfReachError:
    causes = []
    remedies: list[Text] = [Message(Action("ask-for-less", "Ask for no more than that")), "add calibration rows"]
    if lacks_rows:
        remedies = ["Add such calibration rows"]
    if kept.unknown is not None and method.thresholder.covers_unknown:
        causes.append(f"{float(kept.unknown.float().mean()):.1%} of the rows in unknown classes")
        drop = Action("drop-unknown-rows", "with that label as `ignore_index` and no `unknown_index`")
        remedies.append(Message("promise the known classes alone, ", drop))
    if method.max_size is not None:
        causes.append(f"at most {method.max_size} labels in a set")
        remedies.append(Message("leave out " if lacks_rows else "raise ", Argument("max_size")))
    return OutOfReachError(
        f"With {' and '.join(causes)}, the promise is out of reach: {finding}.",
        remedy=Message(joined(", or ", remedies), "."),
        coverage=reach,
    )
