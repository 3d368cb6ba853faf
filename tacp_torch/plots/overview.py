"""The picture of what `tacp compare` shows by default."""

from __future__ import annotations

from itertools import cycle
from typing import TYPE_CHECKING

from tacp_torch.comparison.overview import Overview
from tacp_torch.plots.canvas import GREY, axes, colour, say_left_out
from tacp_torch.plots.coverage import plot_class_coverage

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MARKS = (("Head", "o", 6, None), ("Tail", "o", 10, "white"), ("Rarest band", "X", 8, None))
_PALETTE = (0, 1, 4, 3, 5, 6, 7, 2, 8, 9, 10)  # so that the usual three lines are blue, red and green


def draw_overview(overview: Overview, left: Axes, right: Axes) -> None:
    """Each method's coverage of common and rare classes, and class by class for three of them. A colour is a method."""
    entries, advice = overview.contenders, overview.recommendation
    inks = {entry: colour(index) for entry, index in zip(entries, cycle(_PALETTE))}
    axes(left, "Coverage (%)", "")
    for row, entry in enumerate(entries):
        coverages = overview.coverages(entry)[1:]
        left.plot(coverages, [row] * 3, color=inks[entry], lw=1.5, zorder=1)
        for value, (_, marker, size, fill) in zip(coverages, _MARKS, strict=True):
            left.plot(value, row, marker, ms=size, color=inks[entry], mfc=fill, zorder=2 if fill else 3)
    for label, marker, size, fill in _MARKS:
        left.plot([], [], marker, ms=size, color="black", mfc=fill, label=label)
    left.axvline(100 * (1 - advice.entry.alpha), color=GREY, ls=":", zorder=0)
    names = [f"{overview.plain_name(entry)}\n{entry.mean('avg_size'):.1f} labels a set" for entry in entries]
    left.set_yticks(range(len(entries)), names, fontsize="small")
    left.set_ylim(len(entries) - 0.5, -0.5)
    left.legend(fontsize="small", ncols=3, loc="lower center", bbox_to_anchor=(0.5, 1), frameon=False)
    say_left_out(left, overview.left_out)

    shown = dict.fromkeys([advice.baseline, *[entry for entry in entries if entry.method == "tacp"][:1], advice.entry])
    lines = {overview.plain_name(entry) + " (recommended)" * (entry is advice.entry): entry for entry in shown}
    plot_class_coverage(lines, overview.class_counts, colours=[inks[entry] for entry in shown], ax=right)
