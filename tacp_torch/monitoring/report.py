"""What an audit found, as numbers and as text."""

import textwrap
from collections.abc import Iterator, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, NamedTuple

from tacp_torch.monitoring.coverage import CoverageCheck
from tacp_torch.monitoring.drift import DriftCheck
from tacp_torch.support.text import aligned, percent_or_blank, printable

_MOST_LINES = 20
_MOST_NAMED = 6
_WIDTH = 100
_SAME_MODEL = "that the model's weights, precision, preprocessing and class order are those of calibration"


class WeakClass(NamedTuple):
    name: str
    rows: int
    coverage: float


class SetSizes(NamedTuple):
    """The number of labels in the sets.

    Attributes:
        p90: The 90th percentile.
        singleton_error: The share of single-label sets whose label is wrong, if the rows have labels.
        singleton_error_bound: With at least 95% confidence, that share is no higher on further rows like these.
    """

    mean: float
    median: int
    p90: int
    empty_share: float
    singleton_share: float
    singleton_error: float | None
    singleton_error_bound: float | None


@dataclass(frozen=True, repr=False)
class Audit:
    """The result of `audit`. Print it for the tables and for what to do. Coverages and shares are fractions.

    Attributes:
        rows: How many rows were audited. Ignored rows are not among them.
        guarantee: The predictor's.
        coverage: With labels, a named tuple for all rows and for each band and group. It has `name`, `rows`,
            `coverage`, its 95% interval `low` and `high`, `promised`, `alarm_below` and `verdict`. The verdict is
            "ok", "broken", "too few rows" or "not tested".
        worst_classes: With labels, the `name`, `rows` and `coverage` of up to five classes that are most surely covered
            below 1 − α. They are picked afterwards from all classes, so they look worse than they are.
        sizes: The sets' `mean`, `median` and 90th percentile `p90`, and the `empty_share` and `singleton_share`. With
            labels, `singleton_error` is the share of single-label sets that are wrong, and `singleton_error_bound`
            bounds it with 95% confidence.
        drift: A named tuple for each share of rows that was compared with calibration's. It has `name`, `before`,
            `now`, `verdict` and `meaning`. The verdict is "ok", "higher", "lower" or "not tested".
        notes: Why something could not be tested, and what else bears on the verdict.
        untested: A few words for each thing that `ok` says nothing of, such as a band with too few rows.
        ignored_rows: How many rows had `ignore_index` for a label, or in a file none.
        padding_rows: How many further rows a file labelled -100, which `tacp audit` leaves out altogether.
        picked_labels: Whether so few rows are missed that their labels may have been picked from the served sets.
    """

    rows: int
    guarantee: str
    coverage: Sequence[CoverageCheck]
    worst_classes: Sequence[WeakClass]
    sizes: SetSizes
    drift: Sequence[DriftCheck]
    notes: Sequence[str]
    _: KW_ONLY
    untested: Sequence[str] = ()
    ignored_rows: int = 0
    padding_rows: int = 0
    picked_labels: bool = False

    @property
    def ok(self) -> bool:
        """Whether no promise was found broken, and no drift was found."""
        return not self.broken and not self.drifted

    @property
    def broken(self) -> list[str]:
        """The names of the broken promises, such as "Band 5"."""
        return [check.name for check in self.coverage if check.verdict == "broken"]

    @property
    def drifted(self) -> bool:
        """Whether the rows differ from calibration's by more than chance explains."""
        return any(check.meaning for check in self.drift)

    @property
    def tested(self) -> bool:
        """Whether anything could be tested. If not, `ok` is true and means nothing."""
        verdicts = {check.verdict for check in self.coverage} | {check.verdict for check in self.drift}
        return not self.ok or "ok" in verdicts

    @property
    def advice(self) -> str:
        """What to do."""
        none_missed = bool(self.coverage) and self.coverage[0].coverage == 1  # perhaps of too few rows to tell
        if self.picked_labels or (self.drifted and none_missed):
            advice = "Label a random sample in full, without a look at the sets, and audit that in place of these rows."
            return advice if self.ok else f"Check {_SAME_MODEL}. {advice}"
        if self.broken:
            return f"Check {_SAME_MODEL}. If they are, calibrate again on recent labelled rows."
        if self.drifted and not self.coverage:
            return f"Check {_SAME_MODEL}. If they are, label a random sample of these rows and audit it."
        if self.drifted:
            return (
                f"Check {_SAME_MODEL}. No promise was found broken, but the guarantee is for rows like calibration's, "
                "so calibrate again on recent labelled rows when you can."
            )
        if not self.tested:
            return "Audit labelled rows." if not self.coverage else "Audit more rows, or see what the notes say."
        if not self.coverage:
            return "Audit labelled rows now and then, since labels can change while the logits look the same."
        if any(check.verdict == "not tested" and check.promised for check in self.coverage):
            return "Audit whole rows or the served sets, to test the other promises."
        return "Nothing. Audit again with the next rows."

    def to_dict(self) -> dict[str, Any]:
        """All of the report, as values that `json.dumps` takes."""
        verdicts = {
            name: getattr(self, name) for name in ("ok", "tested", "broken", "drifted", "picked_labels", "advice")
        }
        tables = {
            name: [line._asdict() for line in getattr(self, name)] for name in ("coverage", "worst_classes", "drift")
        }
        about = {"rows": self.rows, "guarantee": self.guarantee, "notes": list(self.notes)}
        about |= {"untested": list(self.untested), "ignored_rows": self.ignored_rows, "padding_rows": self.padding_rows}
        return verdicts | about | tables | {"sizes": self.sizes._asdict()}

    def __repr__(self) -> str:
        blocks = [
            _wrapped(f"Audit of {self.rows:,} row{'s' * (self.rows > 1)}. {self.guarantee}"),
            _coverage_table(self.coverage) if self.coverage else [],
            [*_wrapped(_weak_sentence(self.worst_classes)), *_wrapped(_size_sentence(self.sizes))],
            _drift_table(self.drift) if self.drift else [],
            [
                line
                for text in (*self.notes, *self._findings(), f"What to do: {self.advice}")
                for line in _wrapped(text)
            ],
        ]
        return "\n\n".join("\n".join(block) for block in blocks if block)

    def _findings(self) -> Iterator[str]:
        if broken := self.broken:
            more = f"; and {len(broken) - _MOST_NAMED:,} more" * (len(broken) > _MOST_NAMED)
            yield f"FAILED: The promise is broken for: {'; '.join(broken[:_MOST_NAMED])}{more}."
        if self.drifted:
            yield " ".join(["FAILED: The rows have drifted.", *filter(None, (check.meaning for check in self.drift))])
        if not self.tested:
            yield "Nothing was tested."
            return
        if self.ok:
            yield f"{verdict_of(self).upper()}: Nothing differs by more than chance explains."
        if self.untested:
            yield f"Not tested: {'; '.join(self.untested)}."


def verdict_of(report: Audit) -> str:
    if not report.tested:
        return "nothing was tested"
    if not report.ok:
        return "failed"
    if report.untested:
        return "passed in part"
    return "passed"


def shown_checks(checks: Sequence[CoverageCheck]) -> list[CoverageCheck]:
    """As many as fit a screen, in their order: the first few, the broken ones, and those nearest to an alarm."""

    def urgency(place: int) -> tuple[bool, bool, float]:
        check = checks[place]
        room = 1.0 if check.coverage is None or check.alarm_below is None else check.coverage - check.alarm_below
        return place >= _MOST_LINES // 2, check.verdict != "broken", room

    return [checks[place] for place in sorted(sorted(range(len(checks)), key=urgency)[:_MOST_LINES])]


def _coverage_table(checks: Sequence[CoverageCheck]) -> list[str]:
    lines = [["", "Rows", "Coverage", "95% interval", "Promised", "Alarm below", "Verdict"]]
    for check in shown_checks(checks):
        ends = "" if check.low is None else f"{percent_or_blank(check.low)} to {percent_or_blank(check.high)}"
        figures = (
            percent_or_blank(check.coverage),
            ends,
            percent_or_blank(check.promised),
            percent_or_blank(check.alarm_below),
        )
        lines.append([check.name, f"{check.rows:,}", *figures, check.verdict])
    hidden = len(checks) - (len(lines) - 1)
    return aligned(lines, [False, *[True] * 5, False]) + [f"... and {hidden:,} more, with more room."] * (hidden > 0)


def _drift_table(checks: Sequence[DriftCheck]) -> list[str]:
    lines = [
        [check.name, percent_or_blank(check.before), percent_or_blank(check.now), check.verdict] for check in checks
    ]
    return aligned([["Share of rows", "Calibration", "Now", "Verdict"], *lines], [False, True, True, False])


def _weak_sentence(classes: Sequence[WeakClass]) -> str:
    names = [f"class {own.name}" if own.name.isdecimal() else own.name for own in classes]
    counts = [f"{round(own.coverage * own.rows):,} of {own.rows:,}" for own in classes]
    listed = ", ".join(f"{name} ({count})" for name, count in zip(names, counts, strict=True))
    return listed and f"Least covered: {listed}."


def _size_sentence(sizes: SetSizes) -> str:
    text = f"Labels per set: mean {sizes.mean:.2f}, median {sizes.median}, 90th percentile {sizes.p90}."
    if sizes.empty_share:
        text += f" {sizes.empty_share:.1%} of the sets are empty."
    text += f" {sizes.singleton_share:.1%} of the sets hold one label."
    if sizes.singleton_error is not None:
        bound = f"at most {percent_or_blank(sizes.singleton_error_bound)}, with 95% confidence"
        text += f" That label is wrong in {sizes.singleton_error:.1%} of them ({bound})."
    return text


def _wrapped(text: str) -> list[str]:
    return textwrap.wrap(printable(text), _WIDTH, break_on_hyphens=False)
