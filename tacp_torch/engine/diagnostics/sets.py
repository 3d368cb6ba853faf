"""Findings in the sets of a few sampled rows, in the first trial and the largest group of rows."""

from collections.abc import Iterator

from torch import Tensor

from tacp_torch.engine.diagnostics.agreement import mass_of_ties, may_tie
from tacp_torch.engine.guarantee import promises_of
from tacp_torch.engine.rules.calibration import Calibration, kernel_for_scores
from tacp_torch.engine.rules.definition import define, penalised
from tacp_torch.engine.rules.dense import Kernel
from tacp_torch.engine.rules.rule import Batch
from tacp_torch.engine.rules.wrappers import NeverEmpty
from tacp_torch.ops.counting import count_flags
from tacp_torch.quantiles import TrueScores
from tacp_torch.quantiles.floor import floor_below
from tacp_torch.quantiles.promise import covers_each_band
from tacp_torch.quantiles.true_scores import Thresholds
from tacp_torch.scores import Rows
from tacp_torch.support.messages import Action, Message
from tacp_torch.support.warning import ConformalWarning

_COSTLY = 5  # times the size of the sets under one threshold


def findings_in_sets(calibration: Calibration, values: Tensor, u: Tensor) -> Iterator[ConformalWarning | None]:
    """`values` `[n, K]` are as the model gave them, and `u` are their draws `[n, 1]`."""
    method, kept, group = calibration.method, calibration.kept, calibration.kept.largest_group()
    index = slice(1), slice(group, group + 1)
    settings, thresholds = calibration.settings[index], calibration.thresholds.at(index)
    kernel = calibration.kernel.with_definition(define(method, settings, thresholds))
    rows, limits = method.rows(values, u, u.dtype, calibration.scaling), thresholds.values[0]

    if calibration.scaling is None and may_tie(values):
        scores = penalised(method, settings, *kernel.definition.all_labels(kernel.definition.scored(rows)))
        yield mass_of_ties(values, method.are_probs, _sets(kernel, rows) & limits.isfinite(), scores == limits)
    if covers_each_band(promises_of(method)) and len(values) and limits.isfinite().all():
        used = kept.counted(method.thresholder)[:1]
        if kept.groups is not None:
            used = used & (kept.groups == group)
        yield _costly_bands(kernel, rows, TrueScores(kept.scores[:1], kept.labels, kept.ranks, used, 0))


def _costly_bands(kernel: Kernel, rows: Rows, true: TrueScores) -> ConformalWarning | None:
    method = kernel.definition.method
    one_threshold = Thresholds(true.quantile(method.alpha)[:, None])
    plain = kernel_for_scores(define(method, kernel.definition.settings, one_threshold))
    with_bands, without = (float(count_flags(_sets(own, rows)).float().mean()) for own in (kernel, plain))
    if with_bands <= _COSTLY * max(without, 2):
        return None
    floor = floor_below(method.alpha)
    return ConformalWarning(
        f"Covering every band at {1 - method.alpha:.0%} takes about {with_bands:.0f} labels a set, where one "
        f"threshold for all classes takes {without:.1f}.",
        Message(
            "For smaller sets, promise the bands less with ",
            Action("use-floor", f"the quantile `CoverageFloor(groups, {floor})`", floor),
            ". `tacp compare` finds the highest floor that fits a size budget. To keep the promise instead, ",
            Action("refit-head", "`refit_head`"),
            " can give the model a last layer that ranks rare classes better.",
        ),
        kind="costly-bands",
    )


def _sets(kernel: Kernel, rows: Rows) -> Tensor:
    method = kernel.definition.method
    rule = kernel if method.allow_empty else NeverEmpty(kernel, method.max_size)
    return rule.sets(Batch(rows.values, rows.are_probs, rows.draws)).reshape(rows.values.shape)
