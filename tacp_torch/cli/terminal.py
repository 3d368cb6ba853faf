"""Writing to whatever the user's terminal or pipe turns out to be."""

import codecs
import io
import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from tacp_torch.cli.remedies import REMEDIES, explained

_SPELLINGS = {
    **{"α": "alpha", "γ": "gamma", "η": "eta", "λ": "lambda", "μ": "mu", "ρ": "rho", "τ": "tau"},
    **{"±": "+-", "−": "-", "–": "-", "—": "-", "─": "-", "×": "x", "·": "*", "…": "..."},
    **{"≥": ">=", "≤": "<=", "≈": "~", "∞": "inf", "→": "->"},
}


def report(kind: str, message: str) -> None:
    """Print `message` on stderr as one line, with control characters made visible."""
    line = "".join(c if c.isprintable() else ascii(c)[1:-1] for c in " ".join(message.split()))
    if sys.stderr is not None:
        with suppress(OSError):
            print(f"tacp: {kind}: {line}", file=sys.stderr)


@contextmanager
def one_line_warnings() -> Iterator[None]:
    """Show each distinct warning once, without its source line."""
    seen: set[str] = set()

    def show(message: Warning | str, *args: object, **kwargs: object) -> None:
        kind, text = getattr(message, "kind", ""), str(message)
        if hasattr(message, "cause_message") and hasattr(message, "remedy_message"):  # its class would import torch
            text = explained(message.cause_message, REMEDIES.get(kind, message.remedy_message))
        topic = kind if kind in (*REMEDIES, "ties") else text  # their figures vary with the rows inspected
        if topic not in seen:
            seen.add(topic)
            report("warning", text)

    with warnings.catch_warnings():
        warnings.showwarning = show
        yield


@contextmanager
def any_encoding() -> Iterator[None]:
    """Spell out, or else escape, the characters that stdout and stderr cannot encode."""
    codecs.register_error("tacp_spell", _spell)
    streams = [(s, s.errors) for s in (sys.stdout, sys.stderr) if isinstance(s, io.TextIOWrapper)]
    for stream, _ in streams:
        stream.reconfigure(errors="tacp_spell")
    try:
        yield
    finally:
        for stream, errors in streams:
            with suppress(OSError):
                stream.reconfigure(errors=errors)


def flush_or_discard() -> None:
    """Flush stdout and stderr, and drop what they cannot take so that Python does not complain at exit."""
    for stream in filter(None, (sys.stdout, sys.stderr)):
        try:
            stream.flush()
        except OSError:
            null = os.open(os.devnull, os.O_WRONLY)
            os.dup2(null, stream.fileno())
            os.close(null)


def _spell(error: UnicodeError) -> tuple[str, int]:
    if not isinstance(error, UnicodeEncodeError):
        raise error
    return "".join(_SPELLINGS.get(c, ascii(c)[1:-1]) for c in error.object[error.start : error.end]), error.end
