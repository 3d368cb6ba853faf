"""An audit as a picture."""

from __future__ import annotations

import textwrap
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from tacp_torch.monitoring.coverage import CoverageCheck
from tacp_torch.monitoring.drift import DriftCheck
from tacp_torch.monitoring.report import Audit, shown_checks, verdict_of
from tacp_torch.plots.canvas import GREY, axes, colour, literal, new_figure

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_LONGEST_NAME = 44
_LONGEST_REMARK = 150


def audit_figure(report: Audit) -> Figure:
    """Each promise's coverage against the level that raises an alarm, and the rows against calibration's."""
    checks = [check for check in shown_checks(report.coverage) if check.coverage is not None]
    title = f"Audit of {report.rows:,} rows: {verdict_of(report)}"
    if report.untested:
        title += ". " + textwrap.shorten(f"Not tested: {'; '.join(report.untested)}.", _LONGEST_REMARK)
    figure, panels = new_figure(
        columns=max(bool(checks) + bool(report.drift), 1),
        title=title,
        panel=(6.5, 2.4 + 0.25 * max(len(checks), len(report.drift))),
    )
    if checks:
        _plot_coverage(checks, panels[0])
    if report.drift:
        _plot_drift(report.drift, panels[-1])
    if not checks and not report.drift:
        panels[0].set_axis_off()
    return figure


def _plot_coverage(checks: Sequence[CoverageCheck], ax: Axes) -> None:
    for place, check in enumerate(checks):
        shares = np.array([check.low, check.coverage, check.high])
        ax.plot(shares, [place] * 3, "o-", color=_ink(check.verdict), markevery=[1])
    ax.plot([], [], "o-", color=_ink("ok"), label="Coverage, 95% interval")
    places = range(len(checks))
    ax.plot(np.array([check.promised for check in checks], float), places, "k|", ms=13, label="Promised")
    ax.plot(np.array([check.alarm_below for check in checks], float), places, "x", color=GREY, label="Alarm below")
    _label(ax, "Coverage", checks)


def _plot_drift(checks: Sequence[DriftCheck], ax: Axes) -> None:
    for place, check in enumerate(checks):
        ax.plot([check.before, check.now], [place, place], "o-", color=_ink(check.verdict), markevery=[1])
    ax.plot([], [], "o", color=_ink("ok"), label="Now")
    ax.plot([check.before for check in checks], range(len(checks)), "k|", ms=13, label="Calibration")
    _label(ax, "Share of rows", checks)


def _ink(verdict: str) -> str:
    return {"ok": colour(0), "not tested": GREY, "too few rows": GREY}.get(verdict, colour(1))


def _label(ax: Axes, xlabel: str, checks: Sequence[CoverageCheck | DriftCheck]) -> None:
    axes(ax, xlabel, "")
    names = [check.name[:_LONGEST_NAME] + f" ({check.verdict})" * (check.verdict != "ok") for check in checks]
    ax.set_yticks(range(len(checks)), map(literal, names))
    ax.set_ylim(len(checks) - 0.5, -0.5)
    ax.xaxis.set_major_formatter(lambda share, _: f"{100 * share:.4g}%")
    ax.legend(fontsize="small", ncols=3, loc="lower center", bbox_to_anchor=(0.5, 1), frameon=False)
