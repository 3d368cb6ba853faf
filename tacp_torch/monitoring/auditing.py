"""From a predictor and new rows to a report."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from torch import Tensor

from tacp_torch.engine.diagnostics.feedback import own_misses, picked_labels
from tacp_torch.gate import AutoAccept
from tacp_torch.monitoring.chance import interval
from tacp_torch.monitoring.columns import Given
from tacp_torch.monitoring.coverage import CoverageCheck, Tally, check_coverage
from tacp_torch.monitoring.drift_rows import drift_of
from tacp_torch.monitoring.gates import audit_gate
from tacp_torch.monitoring.observing import Observed, observe_logits
from tacp_torch.monitoring.omissions import Omission, omitted_by_cut, omitted_from_coverage
from tacp_torch.monitoring.report import Audit, SetSizes, WeakClass
from tacp_torch.monitoring.served import are_sets, observe_sets
from tacp_torch.ops.draws import checked_seed
from tacp_torch.predictor import ConformalPredictor, calibration_of
from tacp_torch.support.warning import ConformalWarning, warn

_RISK = 0.015  # of a false alarm: once for the promises, and once for drift
_WEAK_CLASSES = 5


def audit(
    predictor: ConformalPredictor | AutoAccept,
    logits: Tensor | None = None,
    labels: Tensor | None = None,
    *,
    sets: Tensor | Sequence[Any] | None = None,
    u: Tensor | None = None,
    weights: Tensor | None = None,
    groups: Tensor | None = None,
    group_names: Mapping[int, str] | None = None,
    ignore_index: int | None = None,
    unknown_index: int | None = None,
    seed: int = 0,
) -> Audit | Any:
    """Test whether new rows look like the calibration rows and, given `labels`, whether each promise still holds.

    The rows must be a random sample of what is served, and none of them may have calibrated the predictor. If they
    are exchangeable with the calibration rows, the report's `ok` is false in at most 5% of audits.

    If a threshold is the k-th of n calibration scores, the misses among m new rows are beta-binomial with
    (m, n + 1 − k, k), which allows for calibration's own luck. For `PartialPooling`, `InterpQ`, `LabelWeighted`,
    weights and `tuning="reuse"` that is an approximation. Drift is Fisher's test of a few shares of the rows. The
    promises and drift are each tested at 1.5%, with Bonferroni's correction, which leaves room for that approximation.

    If rows were cut to their top k entries, only what no hidden values could explain is a finding. The
    promises are tested on rounded probabilities as they are.

    Labels that people picked from the served sets hide the misses. If these rows have fewer than the calibration rows,
    by Fisher's test at 0.1%, a warning says so. A better model does the same, so `ok` is unchanged.

    An `AutoAccept` in place of the predictor needs `logits` and `labels`, and gets no test of drift. Its errors among
    accepted rows are tested as binomial, and each group's lost rows as beta-binomial, at 1.5% each. While its promises
    hold, `ok` is thus false in at most 3% of audits. Its report has `ok`, `tested`, `broken`, `advice` and `to_dict`
    too, with the share `accepted` and a line of `checks` for each promise.

    Args:
        sets: Those that were served, by any runtime: bool or 0/1 in the shape of the logits, or lists of labels as
            `label_lists` gives them. The promises are then tested on these. Only drift needs `logits` too.
        u: The draws with which the sets were served. By default they are a hash of `seed` and the rows.
        weights, groups: One for each example, if and only if the calibration rows had them. `sets` need no weights.
        group_names: What to call the groups in the report, by their number.
        ignore_index: The label of padding, or of rows that nobody labelled. The promises are tested on the others.
            Such rows count for drift if `logits` are `[N, K]` and they look like the labelled ones, unlike padding.
        unknown_index: Rows with this label are of a class that the model lacks. By default it is the predictor's.

    >>> from tacp_torch import LAC, ConformalPredictor
    >>> from tacp_torch.data import simulated_outputs
    >>> data = simulated_outputs(rows=2000, num_classes=10)
    >>> predictor = ConformalPredictor(LAC()).calibrate(data.logits[:1000], data.labels[:1000])
    >>> logits, labels = data.logits[1000:], data.labels[1000:]
    >>> audit(predictor, logits, labels).ok, audit(predictor, 2 * logits, labels).ok
    (True, False)
    >>> audit(predictor, labels=labels, sets=predictor(logits)).ok
    True
    """
    if isinstance(predictor, AutoAccept):
        unused = {"sets": sets, "u": u, "weights": weights, "groups": groups, "group_names": group_names}
        return audit_gate(predictor, logits, labels, ignore_index, unknown_index, unused)
    given = Given(labels, u, weights, groups, ignore_index, unknown_index)
    return audit_rows(predictor, logits, sets, given, group_names or {}, seed)


def audit_rows(
    predictor: ConformalPredictor, logits: Any, sets: Any, given: Given, group_names: Mapping[int, str], seed: int
) -> Audit:
    """`audit`, for a caller that may know more of the rows than its arguments can say."""
    _check_predictor(predictor)
    rows = _observe(predictor, logits, sets, given, checked_seed(seed))
    classes = predictor.thresholds.shape[-1]
    class_names = predictor.class_names or [str(index) for index in range(classes)]
    ids = [] if predictor.group_ids is None else predictor.group_ids.tolist()

    coverage, weak, tally = [], [], None
    if rows.labels is not None:
        shape = (len(ids) or 1, classes)
        tally = _tally(rows, rows.possibly_covered, shape)
        names = [str(group_names.get(number, number)) for number in ids]
        coverage = check_coverage(predictor, tally, class_names, names, _RISK)
        if rows.cut is not None and sets is None:
            worst = check_coverage(predictor, _tally(rows, rows.surely_covered, shape), class_names, names, _RISK)
            coverage = list(map(_unless_hidden, coverage, worst))
        weak = _weak_classes(tally, class_names, predictor.alpha)
    drift, omitted_from_drift = drift_of(predictor, rows, class_names, given.may_be_padding, _RISK)
    omissions = [
        *omitted_from_coverage(predictor, tally, coverage, rows.ignored),
        *omitted_by_cut(rows, predictor.inputs == "probs", coverage, has_sets=sets is not None),
        *omitted_from_drift,
    ]
    picked = _picked(predictor, rows)
    if picked is not None:
        omissions.append(Omission("any misses that picked labels hide", picked.cause))
        warn(picked)

    report = Audit(
        rows=len(rows.sizes),
        guarantee=predictor.guarantee,
        coverage=coverage,
        worst_classes=weak,
        sizes=_sizes(rows),
        drift=drift,
        notes=[omission.note for omission in omissions if omission.note],
        untested=[omission.what for omission in omissions if omission.what],
        ignored_rows=rows.ignored,
        picked_labels=picked is not None,
    )
    if not report.tested:
        warn("The audit could test nothing, so its `ok` means nothing.", report.advice, kind="idle-audit")
    return report


def _check_predictor(predictor: ConformalPredictor) -> None:
    if not isinstance(predictor, ConformalPredictor):
        raise TypeError(
            f"`predictor` must be a ConformalPredictor, but is a {type(predictor).__name__}. Open a file with "
            "`tacp_torch.load`."
        )
    if predictor.thresholds.ndim > (1 if predictor.group_ids is None else 2):
        raise ValueError("The predictor holds a batch of trials. Calibrate it without `mask`, then audit it.")


def _observe(predictor: ConformalPredictor, logits: Any, sets: Any, given: Given, seed: int) -> Observed:
    if logits is None and sets is None:
        raise TypeError("An audit needs `logits`, or the `sets` that were served. Pass either or both.")
    if sets is None and are_sets(predictor, logits):
        return observe_sets(predictor, logits, given)
    if sets is None:
        return observe_logits(predictor, logits, given, seed)

    served = observe_sets(predictor, sets, given)
    if logits is None:
        return served
    if predictor.needs_weights and given.weights is None:  # which only the sets that are not used would depend on
        given = given._replace(weights=1.0)
    own = observe_logits(predictor, logits, given, seed)
    if len(own.sizes) != len(served.sizes):
        raise ValueError(f"There are {len(served.sizes):,} `sets` for {len(own.sizes):,} rows. Give one for each.")
    return served._replace(looks=own.looks, unlabelled=own.unlabelled, cut=own.cut)


def _picked(predictor: ConformalPredictor, rows: Observed) -> ConformalWarning | None:
    if rows.surely_covered is None:
        return None
    misses = int((~rows.surely_covered).sum())
    return picked_labels(misses, len(rows.surely_covered), *own_misses(calibration_of(predictor)))


def _tally(rows: Observed, covered: Tensor | None, shape: tuple[int, int]) -> Tally:
    assert rows.labels is not None
    assert covered is not None
    groups, width = shape[0], shape[1] + 1
    cells = (rows.groups * width + rows.labels).numpy()
    counts = [np.bincount(own, minlength=groups * width) for own in (cells, cells[~covered.numpy()])]
    return Tally._make(own.reshape(groups, width) for own in counts)


def _unless_hidden(best: CoverageCheck, worst: CoverageCheck) -> CoverageCheck:
    """Of cut rows, a promise is kept only if it is so whatever the cut hides."""
    if best.verdict == "ok" and worst.verdict == "broken":
        return best._replace(verdict="not tested")
    return best


def _weak_classes(tally: Tally, class_names: Sequence[str], alpha: float) -> list[WeakClass]:
    """Those most surely under 1 − α. By coverage alone, they would be the classes whose one row was missed."""
    rows, misses = (counts.sum(0)[:-1].tolist() for counts in tally)
    short = [k for k, count in enumerate(rows) if misses[k] > alpha * count + 1e-9]
    classes = [WeakClass(class_names[k], rows[k], 1 - misses[k] / rows[k]) for k in short]
    return sorted(classes, key=lambda own: interval(own.coverage, own.rows)[1])[:_WEAK_CLASSES]


def _sizes(rows: Observed) -> SetSizes:
    sizes = rows.sizes.numpy()
    single, error, bound = sizes == 1, None, None
    if rows.covered is not None and single.any():
        error = float(1 - rows.covered.numpy()[single].mean())
        bound = interval(error, int(single.sum()))[1]
    median, p90 = (int(size) for size in np.quantile(sizes, [0.5, 0.9], method="inverted_cdf"))
    return SetSizes(float(sizes.mean()), median, p90, float((sizes == 0).mean()), float(single.mean()), error, bound)
