"""Draw the README's picture: head, tail and class coverage on the embedded logits, at alpha = 0.1."""

import argparse
from pathlib import Path

import tacp_torch as tacp
from tacp_torch import plots
from tacp_torch.data import example_outputs
from tacp_torch.plots.canvas import GREY, axes, colour

TITLE = "Every method covers 90% overall. CIFAR100-LT (μ = 100), mean of 100 splits"
SIZE_BUDGET = 2.5


def draw(path: Path) -> None:
    data = example_outputs()
    comparison = tacp.compare(
        data.logits,
        data.labels,
        class_counts=data.class_counts,
        scores="lac",
        methods=["standard", "tacp", "stacp", "pas"],
        size_budget=SIZE_BUDGET,
    )
    entries = {entry.label.partition(",")[0]: entry for entry in comparison.entries}
    figure, (left, right) = plots.new_figure(columns=2, title=TITLE, panel=(4.8, 3.5))

    axes(left, "Coverage (%)", "")
    for row, entry in enumerate(entries.values()):
        head, tail = 100 * entry.mean("cov_head"), 100 * entry.mean("cov_tail")
        left.plot([tail, head], [row, row], color=colour(row), lw=2)
        left.plot(tail, row, "o", ms=11, mew=2, color=colour(row), mfc="white")
        left.plot(head, row, "o", ms=6, color=colour(row))
    left.plot([], [], "ko", ms=6, label=f"Head, {int(comparison.head.sum())} classes")
    left.plot([], [], "ko", ms=9, mfc="white", label=f"Tail, {int((~comparison.head).sum())} classes")
    left.axvline(90, color=GREY, ls=":", zorder=1)
    left.set_yticks(range(len(entries)), list(entries))
    left.set_ylim(len(entries) - 0.5, -0.5)
    left.legend(fontsize="small", loc="lower right")

    sized = {f"{name}: {entry.mean('avg_size'):.1f} labels a set": entry for name, entry in entries.items()}
    plots.plot_class_coverage(sized, data.class_counts, ax=right)
    plots.save_figure(figure, path)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("picture", type=Path, help="the .png, .pdf or .svg to write")
    draw(parser.parse_args().picture)
