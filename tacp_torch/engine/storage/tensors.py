"""A calibration as named tensors, and back. `Storage` describes them."""

from collections.abc import Mapping
from typing import Any

from torch import Tensor

from tacp_torch.engine.method import Method
from tacp_torch.engine.rules.calibration import Calibration
from tacp_torch.engine.rules.kept_scores import KeptScores, OrderedScores
from tacp_torch.ops.placement import may_read
from tacp_torch.quantiles.true_scores import Thresholds

_KEPT = ("scores", "labels", "ranks", "used", "seed", "weights", "groups", "unknown", "ages")  # as in `KeptScores`


def as_tensors(calibration: Calibration, batched: bool) -> dict[str, Tensor | None]:
    kept = calibration.kept

    def by_class(part: Tensor) -> Tensor:
        part = part.expand(-1, -1, kept.num_classes)
        if calibration.group_ids is None:
            part = part[:, 0]
        return part if batched else part[0]

    limits, max_ranks, lam = calibration.thresholds.map(by_class)
    if max_ranks is None:
        max_ranks = calibration.settings.new_empty((1, 0) if batched else 0)
    tensors = {name: getattr(kept, name) for name in _KEPT}
    if not isinstance(kept.seed, Tensor):
        tensors["seed"] = kept.labels.new_full((), kept.seed)
    return tensors | {
        "limits": limits,
        "max_ranks": max_ranks,
        "lam": lam,
        "settings": calibration.settings.flatten(0, 1),
        "group_ids": calibration.group_ids,
        "scaling": calibration.scaling,
    }


def from_tensors(method: Method, tensors: Mapping[str, Any], shares_threshold: bool) -> Calibration:
    """If it is not known that all classes share a threshold, the tensors are asked, which waits for the device."""
    limits, max_ranks, group_ids = tensors["limits"], tensors["max_ranks"], tensors["group_ids"]
    trials, classes = tensors["used"].shape[0], limits.shape[-1]
    groups = 1 if group_ids is None else group_ids.shape[0]
    kept = KeptScores(num_classes=classes, **{name: tensors[name] for name in _KEPT})
    weighted = None if kept.weights is None else OrderedScores.of(kept, method.thresholder, groups)

    thresholds = Thresholds(limits, max_ranks if max_ranks.numel() else None, tensors["lam"])
    thresholds = thresholds.map(lambda part: part.view(trials, groups, classes))
    if not shares_threshold and may_read(limits, may_wait=True):
        shares_threshold = all(part is None or bool((part == part[..., :1]).all()) for part in thresholds)
    if shares_threshold and (weighted is None or weighted.width == 1):
        thresholds = thresholds.map(lambda part: part.narrow(-1, 0, 1))
    settings = tensors["settings"].view(trials, groups, tensors["settings"].shape[1])
    return Calibration(method, settings, thresholds, kept, tensors["scaling"], group_ids, weighted)
