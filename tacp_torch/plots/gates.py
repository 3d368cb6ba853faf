"""A gate's trade-off, and its audit, as pictures."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from tacp_torch.gate.tradeoff import Offer
from tacp_torch.monitoring.gate_report import GateAudit
from tacp_torch.plots.canvas import GREY, axes, colour, literal, new_figure

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def trade_off_figure(offers: Sequence[Offer], title: str) -> Figure:
    """The share accepted at each promised error, and beside it what those rows cost."""
    figure, (left, right) = new_figure(columns=2, title=title)
    offers = [offer for offer in offers if offer.error is not None]
    errors = np.array([offer.error for offer in offers], float)
    axes(left, "Promised error among accepted rows", "Rows accepted")
    left.plot(errors, [offer.accepted for offer in offers], "o-", color=colour(0))

    axes(right, "Promised error among accepted rows", "Share")
    wrong = np.array([offer.wrong for offer in offers], float)
    right.plot(errors, wrong, "o-", color=colour(0), label="Wrong among accepted")
    right.plot(errors, [offer.worst_loss for offer in offers], "s-", color=colour(1), label="Lost in the worst band")
    right.plot(errors, errors, ":", color=GREY, label="Promised error")
    if offers[0].lost is not None:
        right.axhline(offers[0].lost, linestyle="--", color=GREY, label="Promised loss")
    right.legend(fontsize="small")
    for ax in (left, right):
        ax.set(xlim=(0, None), ylim=(0, None))
        ax.xaxis.set_major_formatter(_percent)
        ax.yaxis.set_major_formatter(_percent)
    return figure


def gate_audit_figure(report: GateAudit) -> Figure:
    """Each promise's share of wrong rows against the level that raises an alarm."""
    checks = report.shown()
    verdict = "passed" if report.ok else "failed"
    title = f"Audit of {report.rows:,} rows: {verdict if report.tested else 'nothing was tested'}"
    figure, (ax,) = new_figure(title=title, panel=(6.5, 2.4 + 0.25 * len(checks)))
    axes(ax, "Accepted under a wrong label", "")
    places = range(len(checks))
    for place, check in zip(places, checks, strict=True):
        ink = {"ok": colour(0), "broken": colour(1)}.get(check.verdict, GREY)
        ax.plot(np.array([check.low, check.share, check.high], float), [place] * 3, "o-", color=ink, markevery=[1])
    ax.plot([], [], "o-", color=colour(0), label="Share, 95% interval")
    ax.plot(np.array([check.promised for check in checks], float), places, "k|", ms=13, label="Promised")
    ax.plot(np.array([check.alarm_above for check in checks], float), places, "x", color=GREY, label="Alarm above")
    ax.set_yticks(places, [literal(check.name + f" ({check.verdict})" * (check.verdict != "ok")) for check in checks])
    ax.set_ylim(len(checks) - 0.5, -0.5)
    ax.xaxis.set_major_formatter(_percent)
    ax.legend(fontsize="small", ncols=3, loc="lower center", bbox_to_anchor=(0.5, 1), frameon=False)
    return figure


def _percent(share: float, place: float) -> str:
    return f"{100 * share:.4g}%"
