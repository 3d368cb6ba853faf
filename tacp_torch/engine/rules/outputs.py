"""What a calibration gives for a batch beside its sets: probabilities, scores and p-values, each `[T, n, K]`."""

import math

from torch import Tensor

from tacp_torch.engine.rules.calibration import Calibration
from tacp_torch.engine.rules.definition import Definition, penalised
from tacp_torch.engine.rules.kept_scores import OrderedScores
from tacp_torch.engine.rules.rule import Batch
from tacp_torch.engine.rules.server import Server
from tacp_torch.engine.rules.wrappers import locate
from tacp_torch.ops.rows import broken
from tacp_torch.scores import Rows
from tacp_torch.scores.scorer import SLACK


def probabilities_of(server: Server, batch: Batch) -> Tensor:
    calibration, definition = server.calibration, server.definition_for(batch.groups)
    rows = calibration.method.rows(batch.values, batch.u, batch.values.dtype, calibration.scaling)
    probs = rows.as_scored(definition.setting.get("temperature"), False, copy=False).probs
    return probs.expand(calibration.kept.used.shape[0], -1, -1)


def scores_of(calibration: Calibration, batch: Batch) -> Tensor:
    """In the published units."""
    definition, rows = _read(calibration, batch)
    scores, ranks, labels, u = definition.all_labels(definition.scored(rows))
    scores = penalised(calibration.method, definition.settings, scores, ranks, labels, u)
    if definition.limits.lam is not None:
        scores = scores + definition.band_penalty(ranks)
    return (scores + calibration.method.score.offset).expand(calibration.kept.used.shape[0], -1, -1)


def p_values_of(calibration: Calibration, ordered: OrderedScores, batch: Batch) -> Tensor:
    """Scores get the definition's slack. Given the batch's `ties`, those within it count only by that share."""
    definition, rows = _read(calibration, batch)
    places, undecided = None, broken(rows.values)
    if calibration.group_ids is not None:
        places, unseen = locate(calibration.group_ids, batch.groups)
        undecided = undecided | unseen

    labels = definition.all_labels(definition.scored(rows))
    lowering = Definition(calibration.method, definition.settings, definition.limits, SLACK[rows.values.dtype])
    lowered = lowering.lowered(*labels).nan_to_num(-math.inf, math.inf, -math.inf)
    p_values = ordered.p_values(lowered, batch.weights, places, own_share=1)
    if batch.ties is not None:
        scores = penalised(calibration.method, definition.settings, *labels)
        raised = (scores + (scores - lowered).nan_to_num(0)).nextafter(scores.new_full((), math.inf))
        p_values = ordered.p_values(raised, batch.weights, places, own_share=0).lerp(p_values, batch.ties)
    return p_values.masked_fill_(undecided, 1)


def _read(calibration: Calibration, batch: Batch) -> tuple[Definition, Rows]:
    rows = calibration.method.rows(batch.values, batch.u, batch.values.dtype, calibration.scaling)
    return calibration.rule.kernel_for(None, batch.groups).definition, rows
