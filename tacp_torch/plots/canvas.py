"""Axes to draw on, colours, and figures that go to a file without a display."""

from __future__ import annotations

import os
import textwrap
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from tacp_torch.comparison.tables import printable
from tacp_torch.support.atomic import atomic_write
from tacp_torch.support.extras import require

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

FORMATS = ("png", "pdf", "svg", "jpg", "jpeg")
GREY = "#777777"
_TRUETYPE = {"pdf.fonttype": 42}  # matplotlib's default is Type 3
_NOTES_SHOWN = 3
_COLOURS = (
    "#0072B2",
    "#D55E00",
    "#009E73",
    "#CC79A7",
    "#E69F00",
    "#56B4E9",
    "#332288",
    "#882255",
    "#999933",
    "#000000",
    "#8C510A",
    "#44AA99",
    "#AA4499",
)


def colour(index: int) -> str:
    return _COLOURS[index % len(_COLOURS)]


def literal(text: object) -> str:
    """`text` as a label in which matplotlib finds no mathematics, and which a legend does not skip."""
    label = printable(str(text)).replace("$", r"\$")
    return f" {label}" if label.startswith("_") else label


def axes(ax: Axes | None, xlabel: str, ylabel: str) -> Axes:
    """`ax`, or those of a new pyplot figure, labelled."""
    if ax is None:
        ax = require("matplotlib.pyplot", "plot").subplots(layout="constrained")[1]
    ax.set(xlabel=xlabel, ylabel=ylabel, axisbelow=True)
    ax.grid(alpha=0.25)
    return ax


def say_left_out(ax: Axes, notes: Sequence[str]) -> None:
    """Put the start of each of the `notes` under the label of the x axis, so that a picture hides no failure."""
    if not notes:
        return
    lines = [line for note in notes[:_NOTES_SHOWN] for line in textwrap.wrap(note, 70, max_lines=3, placeholder=" ...")]
    if len(notes) > _NOTES_SHOWN:
        lines.append(f"And {len(notes) - _NOTES_SHOWN} more in the comparison's notes.")
    place: dict[str, Any] = {"xycoords": ax.xaxis.label, "textcoords": "offset points", "ha": "center", "va": "top"}
    ax.annotate("\n".join(map(literal, lines)), (0.5, 0), (0, -4), fontsize="x-small", **place)


def new_figure(
    *, rows: int = 1, columns: int = 1, title: str | None = None, panel: tuple[float, float] = (5.5, 4.2)
) -> tuple[Figure, list[Axes]]:
    """A figure that pyplot knows nothing of, and its axes row by row, each `panel` inches wide and high."""
    figure = require("matplotlib.figure", "plot").Figure((panel[0] * columns, panel[1] * rows), layout="constrained")
    if title is not None:
        figure.suptitle(literal(title), fontsize="medium", wrap=True)
    return figure, list(figure.subplots(rows, columns, squeeze=False).flat)


def figure_format(path: str | os.PathLike[str]) -> str:
    """The format that `path` asks for. It raises if that is unknown or matplotlib is missing, so call it early."""
    kind = Path(path).suffix.lower().removeprefix(".")
    if kind not in FORMATS:
        raise ValueError(f"Cannot tell a picture's format from the name {path}. End it in .png, .pdf, .svg or .jpg.")
    require("matplotlib", "plot")
    return kind


def save_figure(figure: Figure, path: str | os.PathLike[str]) -> None:
    """Write `figure` atomically, in the format of the suffix. A PDF embeds TrueType fonts, as publishers ask."""
    kind = figure_format(path)
    with require("matplotlib", "plot").rc_context(_TRUETYPE), atomic_write(path) as file:
        figure.savefig(file, format=kind, dpi=130)
