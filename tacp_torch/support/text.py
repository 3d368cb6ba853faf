"""Plain text for a terminal, in which users' names stay text."""

from collections.abc import Sequence


def printable(text: str) -> str:
    """`text` on one line, with control characters and undecodable bytes made visible."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)


def percent_or_blank(share: float | None) -> str:
    return "" if share is None else f"{share:.1%}"


def span(values: Sequence[float]) -> str:
    """The range of `values`, or one number if they look the same."""
    return " to ".join(dict.fromkeys([f"{min(values):g}", f"{max(values):g}"]))


def aligned(lines: Sequence[Sequence[str]], numeric: Sequence[bool]) -> list[str]:
    """Lines of cells as columns, with a rule under the first line. The `numeric` columns are set flush right."""
    lines = [[printable(cell) for cell in line] for line in lines]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    lines.insert(1, ["-" * width for width in widths])
    pads = [str.rjust if right else str.ljust for right in numeric]
    return ["  ".join(pad(c, w) for pad, c, w in zip(pads, line, widths, strict=True)).rstrip() for line in lines]
