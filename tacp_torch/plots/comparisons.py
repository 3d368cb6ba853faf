"""Pictures of what `compare` and `frontier` return."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

from tacp_torch.comparison import Comparison, Entry, Frontier
from tacp_torch.comparison.methods import SCORES
from tacp_torch.comparison.names import METHODS, OWN
from tacp_torch.comparison.overview import Overview
from tacp_torch.plots.canvas import GREY, axes, colour, literal, new_figure, say_left_out
from tacp_torch.plots.coverage import plot_class_coverage
from tacp_torch.plots.overview import draw_overview
from tacp_torch.support.arguments import one_of
from tacp_torch.trials.results import FIELDS

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_FAMILIES = tuple(dict.fromkeys(["Standard", "PAS", "sTACP", "TACP", *METHODS.values()]))
_MARKERS = "osD^vP<>hpXdH"
_OUR_SCORES = tuple(kind.__name__ for kind in SCORES.values())
_LINE_COLOURS = ("#444444", "#7B3294", "#8C510A", "#BCBD22")  # for methods, beside bars in the colours of scores


def plot_gaps(comparison: Comparison, *, figure: str = "cov_gap_ht", ax: Axes | None = None) -> Axes:
    """Bars of mean ± std for every method, one for each score. Hatched bars under-cover, or are not ranked.

    Args:
        figure: "cov_gap_ht", "cov_gap" or "avg_size".
    """
    ax = _draw_gaps(comparison, one_of("figure", figure, "cov_gap_ht", "cov_gap", "avg_size"), ax)
    say_left_out(ax, comparison.left_out)
    return ax


def _draw_gaps(comparison: Comparison, figure: str, ax: Axes | None) -> Axes:
    ax = axes(ax, FIELDS[figure] + (" (labels)" if figure == "avg_size" else " (points)"), "")
    labels = list(dict.fromkeys(entry.label for entry in comparison.entries))
    scores = list(dict.fromkeys(entry.score for entry in comparison.entries))
    inks = _score_colours(scores)
    height = 0.8 / len(scores)
    for row, label in enumerate(labels):
        entries = [entry for entry in comparison.entries if entry.label == label]
        for place, entry in enumerate(entries):
            (mean, std, _), y = entry.cell(figure), row + height * (place - (len(entries) - 1) / 2)
            fill, hatch = inks[entry.score], _hatch(entry)
            ax.barh(y, mean, height, xerr=std, color=fill, ec="white", lw=0, hatch=hatch, error_kw={"lw": 0.7})
    keys = [ax.fill([], [], color=inks[score], label=literal(score))[0] for score in scores]
    if any(entry.under_covers for entry in comparison.entries):
        keys += ax.fill([], [], fc=GREY, ec="white", hatch="////", label="Under-covers")
    if any(entry.marginal == "other-terms" for entry in comparison.entries):
        keys += ax.fill([], [], fc=GREY, ec="white", hatch="xxxx", label="Other terms")
    ax.legend(
        handles=keys,
        fontsize="small",
        ncols=min(len(keys), 5),
        loc="lower center",
        bbox_to_anchor=(0.5, 1),
        frameon=False,
        handlelength=1,
        columnspacing=1,
    )
    sizes = [entry.mean("avg_size") for entry in comparison.entries]
    if figure == "avg_size" and max(sizes) > 50 * max(min(sizes), 1):  # on a linear scale small sets would vanish
        ax.set_xscale("symlog", linthresh=1, linscale=0.3)
        ax.xaxis.set_major_formatter("{x:g}")
        ax.set_xlabel("AvgSize (labels, log scale)")
        ax.set_xlim(right=1.3 * max(sizes))
    ax.set_yticks(range(len(labels)), [literal(label) for label in labels])
    ax.set(ylim=(len(labels) - 0.5, -0.5), xlim=(0, None))
    ax.grid(False, axis="y")
    return ax


def _score_colours(scores: Sequence[str]) -> dict[str, str]:
    """Ours keep their colours from picture to picture, and a user's take the next."""
    return {score: colour(index) for index, score in enumerate(dict.fromkeys([*_OUR_SCORES, *scores]))}


def _hatch(entry: Entry) -> str | None:
    if entry.marginal == "other-terms":
        return "xxxx"
    return "////" if entry.under_covers else None


def _styles(frontier: Frontier) -> dict[str, int]:
    """Each family's place among the colours and markers. Ours keep theirs, and a user's take those that are free."""
    families = dict.fromkeys(entry.family for entry in frontier.entries)
    places = {family: index for index, family in enumerate(_FAMILIES) if family in families}
    free = [index for index in range(len(_FAMILIES) + len(families)) if index not in places.values()]
    others = [family for family in families if family not in places]
    return places | dict(zip(others, free, strict=False))


def plot_frontier(frontier: Frontier, *, ax: Axes | None = None) -> Axes:
    """Every setting's mean gap against its mean size, the efficient ones joined, the budget and the recommendation.

    Hollow marks under-cover, or have no guarantee of marginal coverage at 1 − α. Your own predictors have larger
    marks, and a line joins those of one list.
    """
    ax = axes(ax, "AvgSize (labels)", f"{FIELDS[frontier.gap]} (points)")

    def points(entries: list[Entry]) -> tuple[list[float], list[float]]:
        return [entry.mean("avg_size") for entry in entries], [entry.mean(frontier.gap) for entry in entries]

    for family, index in _styles(frontier).items():
        entries = [entry for entry in frontier.entries if entry.family == family]
        is_own = entries[0].method == OWN
        sound = [e.marginal in ("exact", "approximate") and not e.under_covers for e in entries]
        fills = [colour(index) if flag else "white" for flag in sound]
        if is_own:
            ax.plot(*points(entries), color=colour(index), lw=1.2)
        ax.scatter(
            *points(entries),
            s=50 if is_own else 22,
            marker=_MARKERS[(index + index // len(_MARKERS)) % len(_MARKERS)],  # past the last colour, a new pairing
            facecolors=fills,
            edgecolors=colour(index),
            alpha=0.8,
            label=literal(family),
            zorder=2 if len(entries) > 20 else 3,
        )
    ax.step(*points(frontier.efficient), where="post", color=GREY, lw=1.2, zorder=1, label="Frontier")
    advice = frontier.recommendation
    limit = (advice.size_budget or math.inf) * advice.baseline.mean("avg_size")
    if limit <= len(frontier.head):
        ax.axvline(limit, color=GREY, ls=":", label=f"Size budget, {advice.size_budget:g}×")
    ax.scatter(*points([advice.entry]), s=260, marker="*", fc="gold", ec="black", zorder=4, label="Recommended")
    title = f"Recommended: {literal(advice.entry.name)}\nHollow marks: marginal coverage is not assured"
    ax.set_title(title, fontsize="small")
    say_left_out(ax, frontier.left_out)
    sizes = points(list(frontier.entries))[0]
    if max(sizes) > 8 * min(sizes) > 0:
        ax.set_xscale("log", base=2)
        ax.xaxis.set_major_formatter("{x:g}")
    ax.legend(fontsize="small", loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    return ax


def comparison_figure(comparison: Comparison, *, title: str | None = None) -> Figure:
    """What `tacp compare --plot` writes: the gaps and sizes, or the frontier, and coverage class by class.

    A colour has the same meaning in every panel.
    """
    count, size = _panels_for(comparison)
    figure, panels = new_figure(rows=count // 2, columns=2, title=title, panel=size)
    _draw(comparison, panels)
    return figure


def stacked_figure(comparisons: Mapping[str, Comparison]) -> Figure:
    """A row of the panels of `comparison_figure` for each of the `comparisons`, which are of one kind."""
    count, size = _panels_for(next(iter(comparisons.values())))
    figure, panels = new_figure(rows=len(comparisons), columns=count, panel=size)
    for row, (name, comparison) in enumerate(comparisons.items()):
        own = panels[row * count : (row + 1) * count]
        _draw(comparison, own)
        own[-1].set_title(literal(name))
    return figure


def _panels_for(comparison: Comparison) -> tuple[int, tuple[float, float]]:
    """How many there are, and the inches of each."""
    if isinstance(comparison, Overview):
        return 2, (5.4, 4.4)
    if isinstance(comparison, Frontier):
        return 2, (6.5, 5)
    return 4, (6, 4.5)


def _draw(comparison: Comparison, panels: Sequence[Axes]) -> None:
    if isinstance(comparison, Overview):
        draw_overview(comparison, *panels)
        return
    if isinstance(comparison, Frontier):
        plot_frontier(comparison, ax=panels[0])
        shown = list(dict.fromkeys([comparison.recommendation.baseline, comparison.recommendation.entry]))
        colours = [colour(_styles(comparison)[entry.family]) for entry in shown]
        colours = colours if len(set(colours)) == len(shown) else [colours[0], "gold"]  # that of the star
    else:
        for ax, name in zip(panels, ("cov_gap_ht", "cov_gap", "avg_size"), strict=False):
            _draw_gaps(comparison, name, ax)
        say_left_out(panels[2], comparison.left_out)
        shown = _worth_a_line(comparison.entries)
        colours = list(_LINE_COLOURS[: len(shown)])
    plot_class_coverage({entry.name: entry for entry in shown}, comparison.class_counts, colours=colours, ax=panels[-1])


def _worth_a_line(entries: Sequence[Entry]) -> list[Entry]:
    """As many as have colours: Standard, the first of each of the user's labels, and the best known of ours."""
    firsts = {entry.method: entry for entry in reversed(entries) if entry.method != OWN}
    own: dict[str, Entry] = {}
    for entry in entries:
        if entry.method == OWN:
            own.setdefault(entry.family, entry)
    known = [firsts[name] for name in ("tacp", "stacp", "pas-bands", "pas") if name in firsts]
    shown = [*own.values(), *known]
    if "standard" in firsts:
        shown.insert(0, firsts["standard"])
    if len(shown) < 2:
        shown = [*own.values(), *reversed(firsts.values())]
    return shown[: len(_LINE_COLOURS)]
