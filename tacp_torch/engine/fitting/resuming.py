"""Calibrating on the rows that an earlier calibration kept and on new ones, under its tuned values and scaling."""

from dataclasses import replace

import torch
from torch import Tensor

from tacp_torch.engine.fitting.calibration_scores import CalibrationScores
from tacp_torch.engine.fitting.fit import calibration_on
from tacp_torch.engine.method import Method
from tacp_torch.engine.rules.calibration import Calibration
from tacp_torch.engine.rules.kept_scores import KeptScores
from tacp_torch.engine.rules.wrappers import locate
from tacp_torch.ops.draws import Seed, Stream, keys
from tacp_torch.support.part import replica
from tacp_torch.support.warning import Troubles


def with_stored_scaling(method: Method, earlier: Calibration) -> Method:
    """`method`, with its scaling fitted as it was in `earlier`."""
    if method.scaling is None:
        return method
    scaling = replica(method.scaling).to(earlier.settings.device)
    scaling.load_state_dict({"coefficients": earlier.scaling})
    return replace(method, scaling=scaling)


def resume(
    method: Method, earlier: Calibration, data: CalibrationScores, window: int | None, troubles: Troubles
) -> Calibration:
    """One trial, on the rows that set the thresholds of `earlier` and those of `data`, or the `window` youngest."""
    group_ids, settings = _groups_and_settings(earlier, data)
    old, new = earlier.kept, _as_kept(method, data, group_ids, settings)
    old = old._replace(ages=torch.ones_like(old.labels) if old.ages is None else old.ages + 1)
    if earlier.group_ids is not None and group_ids is not None:
        old = old._replace(groups=torch.searchsorted(group_ids, earlier.group_ids)[old.groups])

    rows = _followed_by(old, new)
    if window is not None:
        assert rows.ages is not None
        rows = rows._replace(used=youngest(rows.used[0], rows.ages, rows.labels, rows.ranks, window, data.seed)[None])
    return calibration_on(method, _without_unused(rows), settings, earlier.scaling, group_ids, troubles)


def youngest(among: Tensor, ages: Tensor, labels: Tensor, ranks: Tensor, count: int, seed: Seed) -> Tensor:
    """Bool `[N]`: the `count` youngest of the rows `among`. Within an age, a hash of all rows decides."""
    places = torch.arange(len(labels), device=labels.device)
    contents = keys(places, labels + ranks.long() * 40_009, Stream.WINDOW).sum()
    order = (ages << 32) + keys(places, contents + seed, Stream.WINDOW)
    chosen = order.masked_fill(~among, 2**62).argsort()[:count]
    return torch.zeros_like(among).index_fill_(0, chosen, True) & among


def _groups_and_settings(earlier: Calibration, data: CalibrationScores) -> tuple[Tensor | None, Tensor]:
    """All groups of rows `[R]`, and their settings `[1, R, P]`. A new group takes the largest group's."""
    if earlier.group_ids is None or data.groups is None:
        return None, earlier.settings
    group_ids = torch.cat([earlier.group_ids, data.groups]).unique()
    places, is_new = locate(earlier.group_ids, group_ids)
    return group_ids, earlier.settings[:, places.masked_fill(is_new[:, 0], earlier.kept.largest_group())]


def _as_kept(method: Method, data: CalibrationScores, group_ids: Tensor | None, settings: Tensor) -> KeptScores:
    groups = None
    if group_ids is not None and data.groups is not None:
        groups = torch.searchsorted(group_ids, data.groups)
        settings = settings[:, groups]
    return KeptScores(
        scores=data.penalised(method, settings),
        labels=data.labels,
        ranks=data.ranks,
        used=torch.ones_like(data.labels, dtype=torch.bool)[None],
        num_classes=data.num_classes,
        seed=data.seed,
        weights=data.weights,
        groups=groups,
        unknown=data.unknown,
        ages=torch.zeros_like(data.labels),
    )


def _by_row(rows: KeptScores) -> dict[str, Tensor]:
    """The tensors whose last dimension runs over the rows."""
    return {name: field for name, field in rows._asdict().items() if isinstance(field, Tensor) and field.ndim}


def _followed_by(old: KeptScores, new: KeptScores) -> KeptScores:
    both = {name: torch.cat([field, getattr(new, name).to(field.dtype)], -1) for name, field in _by_row(old).items()}
    return KeptScores(**(old._asdict() | both))


def _without_unused(rows: KeptScores) -> KeptScores:
    """A group that has lost all its rows keeps an unused one. It then gets full sets, and is not refused as unseen."""
    stay = rows.used[0].clone()
    if rows.groups is not None:
        places = torch.arange(len(stay), device=stay.device)
        groups = int(rows.groups.max()) + 1
        last_of_group = places.new_zeros(groups).scatter_reduce_(0, rows.groups, places, "amax")
        is_empty = rows.groups[stay].bincount(minlength=groups) == 0
        stay[last_of_group[is_empty]] = True
    rows = KeptScores(**(rows._asdict() | {name: field[..., stay] for name, field in _by_row(rows).items()}))
    assert rows.ages is not None
    return rows if rows.ages[rows.used[0]].any() else rows._replace(ages=None)
