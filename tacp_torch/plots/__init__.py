"""Plots of long tails and of results. Each `plot_*` draws on `ax`, or on a new figure, and returns the axes.

matplotlib loads on first use.
"""

from tacp_torch.plots.audits import audit_figure
from tacp_torch.plots.canvas import figure_format, new_figure, save_figure
from tacp_torch.plots.comparisons import comparison_figure, plot_frontier, plot_gaps
from tacp_torch.plots.coverage import (
    plot_class_coverage,
    plot_class_distribution,
    plot_coverage_by_alpha,
    plot_coverage_by_eta,
    plot_gap_by_eta,
)

__all__ = [
    "audit_figure",
    "comparison_figure",
    "figure_format",
    "new_figure",
    "plot_class_coverage",
    "plot_class_distribution",
    "plot_coverage_by_alpha",
    "plot_coverage_by_eta",
    "plot_frontier",
    "plot_gap_by_eta",
    "plot_gaps",
    "save_figure",
]
