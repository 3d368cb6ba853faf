"""The fast path for counting sets over many trials, without building them.

Most labels are out under the loosest of the trials' thresholds, or in under the tightest. Only those between are put
to the definition trial by trial. Finding them reads from the device, so with checks off a GPU compares all labels.
"""

from functools import partial

import torch
from torch import Tensor

from tacp_torch.engine.method import Method
from tacp_torch.engine.rules.calibration import Calibration
from tacp_torch.engine.rules.cutoff import MOST_BANDS
from tacp_torch.engine.rules.definition import excluded, uses_ranks
from tacp_torch.engine.rules.sets import left_out
from tacp_torch.ops.counting import count_by_row, count_flags, true_places
from tacp_torch.ops.memory import chunks
from tacp_torch.ops.placement import alike, may_read
from tacp_torch.ops.rows import broken
from tacp_torch.scores import Rows
from tacp_torch.scores.scored import Scored

_FEW_TRIALS = 3  # the two extremes would cost as much as these


def set_sizes(method: Method, calibration: Calibration, rows: Rows, scored: Scored | None) -> tuple[Tensor, Tensor]:
    """`[T, n]` each: the sizes of what `build_sets` gives, and whether a set was empty before any filling.

    `scored` saves scoring the rows again, if the score has only one setting.
    """
    sizes = rows.num_classes - _count_out(method, calibration, rows, scored)
    empty = sizes == 0
    if not method.allow_empty:
        sizes = torch.where(empty, rows.likeliest().sum(-1), sizes)
    return sizes if method.validate_args else sizes.masked_fill(broken(rows.values)[:, 0], rows.num_classes), empty


def _count_out(method: Method, calibration: Calibration, rows: Rows, scored: Scored | None) -> Tensor:
    """`[T, n]`: how many labels the definition excludes."""
    settings, (trials, by_row, _) = calibration.settings, calibration.thresholds.values.shape
    if by_row > 1 or not may_read(rows.values, method.validate_args):
        return _count_all(method, calibration, rows, scored)
    if scored is None:
        same_score = alike(settings[:, 0, : len(method.grid.score_names)])
        if len(same_score) > 1:
            return _count_apart(method, calibration, rows, None, same_score)
        scored = method.scored(rows, settings[:1])
    if trials <= _FEW_TRIALS:
        return _count_all(method, calibration, rows, scored)

    same_penalty = alike(settings[:, 0])
    if len(same_penalty) == 1:
        calibration = calibration._replace(settings=settings[:1])
    elif method.penaliser is not None and not method.penaliser.falls_with_k_r:
        return _count_apart(method, calibration, rows, scored, same_penalty)
    always, ever = left_out(method, _extremes(method, calibration), scored)
    between = true_places(ever ^ always)
    if len(same_penalty) > 1 and len(between) * trials > 2 * len(same_penalty) * ever.numel():
        return _count_apart(method, calibration, rows, scored, same_penalty)
    if 4 * len(between) > ever.numel():
        return _count_all(method, calibration, rows, scored)
    return count_flags(always) + _count_between(method, calibration, scored, between)


def _extremes(method: Method, calibration: Calibration) -> Calibration:
    """Two trials: one at least as loose as all of them, and one at least as tight."""
    settings, thresholds = calibration.settings, calibration.thresholds
    if len(settings) > 1 and method.penalty is not None:
        lam, k_r = settings[..., -2].aminmax(dim=0), settings[..., -1].aminmax(dim=0)
        ends = torch.stack([torch.stack([lam.min, k_r.max], -1), torch.stack([lam.max, k_r.min], -1)])
        settings = method.grid.changed(settings[:1], ("lam", "k_r"), ends)
    thresholds = thresholds.map(lambda part: torch.stack([part.amax(0), part.amin(0)]))
    if thresholds.lam is not None:
        thresholds = thresholds._replace(lam=thresholds.lam.flip(0))
    return Calibration(settings, thresholds, bands=calibration.bands)


def _count_between(method: Method, calibration: Calibration, scored: Scored, places: Tensor) -> Tensor:
    """`[T, n]`: how many labels are out, of those at these E `places` of the flattened rows.

    The work is laid out as `[E, T, 1]`, so that a label's thresholds are one short stretch of memory.
    """
    rows, trials = scored.rows, len(calibration.thresholds.values)
    by_class = calibration.thresholds.map(lambda part: part.permute(2, 0, 1).contiguous())
    counts = places.new_zeros(len(rows.values), trials)
    for part in chunks(len(places), 16 * trials, places) if len(places) else ():
        row = places[part] // rows.num_classes
        label = places[part] - row * rows.num_classes
        scores, ranks = scored.at_pairs(row, label, uses_ranks(method, calibration))
        thresholds = (
            by_class if len(by_class.values) == 1 else by_class.map(partial(torch.index_select, dim=0, index=label))
        )
        u = None if rows.draws is None or method.penalty is None else rows.draws[row]
        pairs = (None if each is None else each.view(-1, 1, 1) for each in (ranks, label, u))
        out = excluded(
            method, Calibration(calibration.settings.transpose(0, 1), thresholds), scores.view(-1, 1, 1), *pairs
        )
        counts += count_by_row(out[..., 0], row, len(counts))
    return counts.T


def _count_apart(
    method: Method, calibration: Calibration, rows: Rows, scored: Scored | None, parts: list[Tensor]
) -> Tensor:
    counts = torch.cat([_count_out(method, calibration.select(trials), rows, scored) for trials in parts])
    return counts[torch.cat(parts).argsort()]


def _count_all(method: Method, calibration: Calibration, rows: Rows, scored: Scored | None) -> Tensor:
    bands = 1 if calibration.bands is None else MOST_BANDS
    trials, values = len(calibration.thresholds.values), rows.values
    counts = values.new_empty(trials, len(values), dtype=torch.long)  # pieces would fragment the heap
    for part in chunks(trials, (3 + bands) * values.nbytes, values):
        own = calibration.select(part)
        counts[part] = count_flags(left_out(method, own, scored or method.scored(rows, own.settings)))
    return counts
