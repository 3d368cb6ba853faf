"""Building sets: by the definition, or by a fast path where one applies."""

from torch import Tensor

from tacp_torch.engine.method import Method
from tacp_torch.engine.rules.calibration import Calibration
from tacp_torch.engine.rules.cutoff import has_cutoffs, out_below_cutoffs
from tacp_torch.engine.rules.definition import all_labels, excluded
from tacp_torch.engine.rules.graphs import out_in_any_precision
from tacp_torch.ops.rows import with_broken_full
from tacp_torch.scores import Rows
from tacp_torch.scores.scored import Scored, ScoredPlaces


def build_sets(method: Method, calibration: Calibration, rows: Rows, checked: bool) -> Tensor:
    """Bool `[T, n, K]`. Unless the rows are `checked`, one of which no softmax can be made gets the full set."""
    sets = left_out(method, calibration, method.scored(rows, calibration.settings)).logical_not_()
    if not method.allow_empty:
        sets = sets | (rows.likeliest() & ~sets.any(-1, keepdim=True))
    return sets if checked else with_broken_full(sets, rows.values)


def left_out(method: Method, calibration: Calibration, scored: Scored) -> Tensor:
    """Bool `[T, n, K]`: the labels that the definition excludes."""
    if isinstance(scored, ScoredPlaces) and has_cutoffs(method, calibration):
        return out_below_cutoffs(method, calibration, scored)
    out = excluded(method, calibration, *all_labels(method, calibration, scored))
    return out if calibration.floors is None else out_in_any_precision(method, calibration, scored.rows, out)
