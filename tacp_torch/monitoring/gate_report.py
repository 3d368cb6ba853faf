"""What the audit of a gate found, as numbers and as text."""

import textwrap
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from tacp_torch.monitoring.chance import interval
from tacp_torch.support.text import aligned, percent_or_blank

_MOST_LINES = 20
_MOST_NAMED = 6
_WIDTH = 100


class GateCheck(NamedTuple):
    """The `share` of `rows` that were accepted under a wrong label, with its 95% interval from `low` to `high`."""

    name: str
    rows: int
    share: float | None
    low: float | None
    high: float | None
    promised: float | None
    alarm_above: float | None
    verdict: str

    @classmethod
    def of(cls, name: str, rows: int, wrong: int, promised: float | None, most: int | None) -> "GateCheck":
        """`most` wrong rows raise no alarm. It is None if nothing was promised."""
        share = low = high = None
        if rows:
            share = wrong / rows
            low, high = interval(share, rows)
        if most is None:
            return cls(name, rows, share, low, high, None, None, "not promised")
        if most >= rows:
            return cls(name, rows, share, low, high, promised, None, "too few rows")
        return cls(name, rows, share, low, high, promised, most / rows, "broken" if wrong > most else "ok")


@dataclass(frozen=True, repr=False)
class GateAudit:
    """The result of `audit` for a gate. Print it for the table and for what to do. Shares are fractions.

    Attributes:
        rows: How many rows were audited.
        guarantee: The gate's.
        accepted, accepted_before: The share accepted of these rows, and of the calibration rows.
        checks: A `GateCheck` for the accepted rows, and one for each group. The verdict is "ok", "broken", "too few
            rows" or "not promised".
        ignored_rows: How many more rows had no label, or were padding.
    """

    rows: int
    guarantee: str
    accepted: float
    accepted_before: float
    checks: Sequence[GateCheck]
    ignored_rows: int = 0

    @property
    def ok(self) -> bool:
        """Whether no promise was found broken."""
        return not self.broken

    @property
    def broken(self) -> list[str]:
        """The names of the broken promises, such as "Lost in Band 5"."""
        return [check.name for check in self.checks if check.verdict == "broken"]

    @property
    def tested(self) -> bool:
        """Whether anything could be tested. If not, `ok` is true and means nothing."""
        return self.accepted > 0 and any(check.verdict in ("ok", "broken") for check in self.checks)

    @property
    def advice(self) -> str:
        """What to do."""
        if self.broken:
            return (
                "Check that the model's weights, precision, preprocessing and class order are those of calibration. "
                "If they are, calibrate the gate again on a recent random sample, labelled in full."
            )
        if not self.accepted and not self.accepted_before:
            return "The gate accepted nothing in calibration either. Calibrate it on more rows, or promise less."
        if not self.accepted:
            return "No row was accepted. Audit a random sample of all rows, and not only those that went to review."
        return "Nothing. Audit again with the next rows." if self.tested else "Audit more rows."

    def to_dict(self) -> dict[str, Any]:
        """All of the report, as values that `json.dumps` takes."""
        names = ("ok", "tested", "broken", "advice", "rows", "ignored_rows", "guarantee", "accepted", "accepted_before")
        return {name: getattr(self, name) for name in names} | {"checks": [line._asdict() for line in self.checks]}

    def shown(self) -> list[GateCheck]:
        """As many checks as fit a screen, in their order: the first, the broken ones, and the highest shares."""

        def urgency(place: int) -> tuple[bool, bool, float]:
            return place > 0, self.checks[place].verdict != "broken", -(self.checks[place].share or 0)

        return [self.checks[place] for place in sorted(sorted(range(len(self.checks)), key=urgency)[:_MOST_LINES])]

    def __repr__(self) -> str:
        opening = f"Audit of {self.rows:,} row{'s' * (self.rows > 1)}. {self.guarantee}"
        shares = f"{self.accepted:.1%} of the rows are accepted, against {self.accepted_before:.1%} in calibration."
        if self.ignored_rows:
            shares += f" Rows left out for want of a label: {self.ignored_rows:,}. The others must be a random sample."
        ending = [textwrap.fill(text, _WIDTH) for text in (shares, self._finding(), f"What to do: {self.advice}")]
        return "\n\n".join([textwrap.fill(opening, _WIDTH), "\n".join(self._table()), "\n".join(ending)])

    def _table(self) -> list[str]:
        lines = [["", "Rows", "Share", "95% interval", "Promised", "Alarm above", "Verdict"]]
        for check in self.shown():
            ends = "" if check.low is None else f"{percent_or_blank(check.low)} to {percent_or_blank(check.high)}"
            figures = (
                percent_or_blank(check.share),
                ends,
                percent_or_blank(check.promised),
                percent_or_blank(check.alarm_above),
            )
            lines.append([check.name, f"{check.rows:,}", *figures, check.verdict])
        table = aligned(lines, [False, *[True] * 5, False])
        if len(self.checks) > _MOST_LINES:
            table.append(f"... and {len(self.checks) - _MOST_LINES:,} more.")
        return table

    def _finding(self) -> str:
        if broken := self.broken:
            more = f"; and {len(broken) - _MOST_NAMED:,} more" * (len(broken) > _MOST_NAMED)
            return f"FAILED: The promise is broken for: {'; '.join(broken[:_MOST_NAMED])}{more}."
        return "PASSED: Nothing differs by more than chance explains." if self.tested else "Nothing was tested."
