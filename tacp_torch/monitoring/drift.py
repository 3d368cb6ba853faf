"""Testing whether new rows look like the calibration rows."""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from tacp_torch.metrics.bands import NamedBands
from tacp_torch.metrics.row_summary import RowSummary
from tacp_torch.monitoring.chance import chance_of_at_least

_CANDIDATES = 3  # of one kind of event, only those that moved most are worth an exact test


class DriftCheck(NamedTuple):
    """The share of rows of some description, in calibration and now.

    Attributes:
        before: Calibration's share. If rows have groups, it is taken at the new rows' mix of groups.
        verdict: "ok", "higher", "lower", or "not tested" for a predictor that expects a shift.
        meaning: For "higher" and "lower", what that says, as a sentence.
    """

    name: str
    before: float
    now: float
    verdict: str
    meaning: str | None


class _Events(NamedTuple):
    """E events of one kind. In the three texts, {} stands for an event's subject."""

    before: np.ndarray  # [R, E], the calibration rows that each befell
    now: np.ndarray
    name: str
    if_higher: str
    if_lower: str
    subjects: Sequence[str] = ("",)


def check_drift(
    before: RowSummary,
    now: RowSummary,
    labelled: RowSummary | None,
    class_names: Sequence[str],
    bands: NamedBands | None,
    *,
    risk: float | None,
) -> list[DriftCheck]:
    """For each kind of event, the one that moved most. By chance alone, any is flagged with at most that `risk`.

    Rows are compared within their groups, whose mix is free to change. With a `risk` of None, nothing is flagged.
    `labelled` counts those of the new rows that have labels, if any do.
    """
    old, new = _as_arrays(before), _as_arrays(now)
    kinds = [(kind, new.predicted.sum(1)) for kind in _events_of_logits(old, new, class_names, bands)]
    if labelled is not None:
        new = _as_arrays(labelled)
        kinds += [(kind, new.predicted.sum(1)) for kind in _events_of_labels(old, new)]

    checks, n = [], old.predicted.sum(1)
    for kind, m in kinds:
        shared = (n > 0) & (m > 0)
        if shared.any():
            events = kind._replace(before=kind.before[shared], now=kind.now[shared])
            checks.append(_most_moved(events, n[shared], m[shared], risk and risk / len(kinds)))
    return checks


def _as_arrays(summary: RowSummary) -> Any:
    return RowSummary._make(part.cpu().numpy() for part in summary)


def _events_of_logits(old: Any, new: Any, class_names: Sequence[str], bands: NamedBands | None) -> Iterator[_Events]:
    confidences, spreads = old.edges.tolist()
    texts = "Top probability under {}", "The model is less confident.", "The model is more confident."
    yield _Events(old.below[:, 0], new.below[:, 0], *texts, [_probability(edge) for edge in confidences])

    texts = "Top logit less mean logit under {}", "The logits lie closer together.", "The logits lie further apart."
    yield _Events(old.below[:, 1], new.below[:, 1], *texts, [f"{edge:.3g}" for edge in spreads])

    texts = "Top class is {}", "The top class is {} more often.", "The top class is {} less often."
    if bands is not None:
        members = bands.of_class.numpy()[:, None] == np.arange(len(bands.names))
        subjects = [f"in {name}" for name in bands.names]
        yield _Events(old.predicted @ members, new.predicted @ members, *texts, subjects)
    yield _Events(old.predicted, new.predicted, *texts, class_names)


def _events_of_labels(old: Any, new: Any) -> Iterator[_Events]:
    texts = "Top class is the label", "The model is more accurate.", "The model is less accurate."
    yield _Events(old.correct[:, None], new.correct[:, None], *texts)
    if old.unknown.any() or new.unknown.any():
        texts = "Label is of an unknown class", "Unknown classes are commoner.", "Unknown classes are rarer."
        yield _Events(old.unknown[:, None], new.unknown[:, None], *texts)


def _most_moved(events: _Events, n: np.ndarray, m: np.ndarray, risk: float | None) -> DriftCheck:
    """`n` and `m` `[R]` are the calibration rows and the new rows."""
    before, now = (m / m.sum()) @ (events.before / n[:, None]), events.now.sum(0) / m.sum()
    pooled = (events.before.sum(0) + events.now.sum(0)) / (n.sum() + m.sum())
    moved = np.abs(now - before) / np.sqrt(pooled * (1 - pooled) + 1e-12)

    def chance(event: int) -> float:
        """Fisher's test in the direction of the move. An event's getting rarer is its opposite's getting commoner."""
        old, new = events.before[:, event], events.now[:, event]
        if now[event] < before[event]:
            old, new = n - old, m - new
        return chance_of_at_least(m, old + 1, n - old)[new.sum()]

    chances = {int(event): max(chance(event), 1e-12) for event in np.argsort(-moved, kind="stable")[:_CANDIDATES]}
    event = min(chances, key=chances.__getitem__)
    subject, verdict, meaning = events.subjects[event], "not tested" if risk is None else "ok", None
    if risk is not None and chances[event] <= risk / (2 * np.count_nonzero(pooled) or 1):
        verdict, text = ("higher", events.if_higher) if now[event] > before[event] else ("lower", events.if_lower)
        meaning = text.format(subject)
    return DriftCheck(events.name.format(subject), float(before[event]), float(now[event]), verdict, meaning)


def _probability(log_odds: float) -> str:
    rest = 1 / (1 + math.exp(log_odds))
    return f"{1 - rest:.3g}" if rest > 0.005 else f"1 - {rest:.1g}"
