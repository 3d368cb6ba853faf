"""Noticing labels that people picked from the served sets.

A row whose label is not in its set then stays unlabelled, or gets a wrong label from the set. Calibrating on such rows
lowers the coverage in every round. Their sign is that the predictor misses fewer of them than of its own calibration
rows. α is no yardstick, since conservative methods stay under it on fair rows.
"""

import torch
from torch import Tensor

from tacp_torch.engine.fitting.calibration_scores import CalibrationScores, score_rows
from tacp_torch.engine.fitting.sample import rows_to_keep
from tacp_torch.engine.rules.calibration import Calibration
from tacp_torch.ops.memory import chunks
from tacp_torch.scores.scorer import SLACK
from tacp_torch.support.warning import ConformalWarning

_LEVEL = 0.001


def picked_labels(misses: int, rows: int, own_misses: int, own_rows: int) -> ConformalWarning | None:
    """A finding if `misses` of `rows` new rows are too few beside `own_misses` of `own_rows`, by Fisher's exact test.

    >>> picked_labels(0, 100, 200, 2000).kind, picked_labels(5, 100, 200, 2000)
    ('picked-labels', None)
    """
    if misses * own_rows >= own_misses * rows or _chance_of_so_few(misses, rows, own_misses, own_rows) > _LEVEL:
        return None
    return ConformalWarning(
        f"The predictor misses {misses / rows:.1%} of these {rows:,} rows, against {own_misses / own_rows:.1%} of its "
        "own calibration rows. Unless the model or the rows have changed, the labels may have been picked from the "
        "served sets. Such rows hide the misses, and thresholds that are taken from them lose coverage.",
        "Label a random sample in full, without a look at the sets.",
        kind="picked-labels",
    )


def picked_since(served: Calibration, data: CalibrationScores) -> ConformalWarning | None:
    """`picked_labels` for the rows of a new calibration, if the one that was `served` until now could have had them."""
    kept = served.kept
    alike = (data.weights is None) == (kept.weights is None) and (data.groups is None) == (kept.groups is None)
    if not alike or len(kept.used) > 1 or data.num_classes != kept.num_classes:
        return None
    if served.scaling is not None:  # the new rows may have been scored under another, or none yet
        if data.sample is None:
            return None
        values, place = data.sampled(rows_to_keep(data.num_classes))
        own = data.select(place)._replace(scaling=served.scaling)
        data = score_rows(served.method, values, own, own.ids)
    unseen = served.unseen(data.groups)
    if unseen is not None:
        data = data.select(~unseen[:, 0])

    missed_rows = torch.zeros_like(data.labels, dtype=torch.bool)
    for part in chunks(len(data.labels), 48 * served.thresholds.values.shape[-1], data.labels):
        rows = data.select(part)
        missed = rows.missed(served.rule.kernel_for(rows.weights, rows.groups).definition)[0]
        if not served.method.allow_empty:
            missed &= rows.ranks > 1
        if rows.unknown is not None:
            missed |= rows.unknown
        missed_rows[part] = missed
    weights = _weights(served, data.labels, data.weights)  # as its own rows are weighted, since both calibrate
    return picked_labels(*_counted(missed_rows.cpu(), weights), *own_misses(served))


def _chance_of_so_few(misses: int, rows: int, own_misses: int, own_rows: int) -> float:
    """Of at most `misses` among the new rows, if all the misses fell on all the rows at random: hypergeometric."""
    total = misses + own_misses
    new = torch.arange(max(total - own_rows, 0), min(total, rows) + 1, dtype=torch.float64, device="cpu")
    cells = torch.stack([new, rows - new, total - new, own_rows - total + new])
    chances = (-(cells + 1).lgamma().sum(0)).softmax(0)
    return float(chances[new <= misses].sum())


def own_misses(calibration: Calibration) -> tuple[int, int]:
    """How many of the rows that set one trial's thresholds are missed, and how many such rows there are.

    Rows of unknown classes are misses, so count them among the new rows too. It reads only what every release has
    stored. Where weights or a target say that new rows will differ, the counts are of rows like those. This waits for
    the device.
    """
    kept = calibration.kept
    parts = chunks(len(kept.labels), 48 * calibration.thresholds.values.shape[-1], kept.labels)
    missed = torch.cat([_missed(calibration, part) for part in parts])
    if not calibration.method.allow_empty:  # an empty set gets its top label, and the kept scores cannot tell which is
        missed &= kept.ranks > 1
    if kept.unknown is not None:
        missed |= kept.unknown

    used = kept.used[0]
    weights = _weights(calibration, kept.labels[used], None if kept.weights is None else kept.weights[used])
    return _counted(missed[used].cpu(), weights)


def _counted(missed: Tensor, weights: Tensor | None) -> tuple[int, int]:
    """The misses and the rows; or under `weights`, those of a plain sample that tells as much."""
    if weights is None:
        return int(missed.sum()), len(missed)
    if not weights.any():
        return 0, 0
    weights = weights / weights.sum()
    rows = int(0.5 / weights.square().sum())  # half of Kish's number, since the heavy rows tend to be the hard ones
    return int(rows * weights[missed].sum()), rows


def _missed(calibration: Calibration, rows: slice) -> Tensor:
    """Bool `[n]`. The kept scores hold their penalty already, so they are compared here and not by the definition."""
    kept = calibration.kept
    scores, labels, ranks = kept.scores[0, rows, None], kept.labels[rows, None], kept.ranks[rows, None]
    weights = None if kept.weights is None else kept.weights[rows]
    groups = None
    if kept.groups is not None and calibration.group_ids is not None:
        groups = calibration.group_ids[kept.groups[rows]]
    definition = calibration.rule.kernel_for(weights, groups).definition.for_labels(labels)
    limits = definition.limits
    if limits.lam is not None:
        scores = scores + definition.band_penalty(ranks)
    out = scores > limits.values + SLACK[scores.dtype] * limits.values.abs().nan_to_num(posinf=0)
    if limits.max_ranks is not None:
        out = out | (ranks > limits.max_ranks)
    return out[0, :, 0]


def _weights(calibration: Calibration, labels: Tensor, given: Tensor | None) -> Tensor | None:
    """How much likelier each row is in deployment, on the CPU; or None if all are alike."""
    if given is not None:
        return given.cpu().double()
    target = getattr(calibration.method.quantile, "target", None)
    if target is None:
        return None
    labels = labels.cpu()
    return torch.tensor(target, dtype=torch.float64, device="cpu")[labels] / labels.bincount()[labels]
