"""The warning that data can raise."""

import inspect
import os
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from tacp_torch.support.messages import ConformalError, Message, Text, joined

Wording = Callable[[int], tuple[Text, Text]]
"""Gives the cause and the remedy of a trouble, from the count in the worst trial."""


class ConformalWarning(UserWarning):
    """The calibration ran, but the data keep it from being what was asked for.

    Attributes:
        kind: A word for the trouble, such as "chance" or "few-rows", that stays the same when the wording changes.
        cause: What was found.
        remedy: What to do about it, in Python.
        cause_message, remedy_message: The same two in their parts, which the `tacp` command words as its options.
        count: How many classes or groups it concerns in the worst trial, if `cause` starts with that number.
        affected, trials: In how many of how many trials it was found.
    """

    def __init__(
        self,
        cause: Text = "",
        remedy: Text = "",
        *,
        kind: str = "other",
        count: int | None = None,
        affected: int = 1,
        trials: int = 1,
    ) -> None:
        share = f"This affects {affected} of the {trials} trials." if trials > 1 else ""
        super().__init__(str(joined(" ", [cause, remedy, share])))
        self.kind, self.cause, self.remedy = kind, str(cause), str(remedy)
        self.cause_message, self.remedy_message = Message(cause), Message(remedy)
        self.count, self.affected, self.trials = count, affected, trials


class OutOfReachError(ConformalError):
    """No sets can keep the promise, since too many true labels are unknown or lie outside `max_size`.

    Attributes:
        coverage: The highest that the calibration rows allow.
        kind, cause, remedy: As those of a `ConformalWarning`. The kind is "out-of-reach".
    """

    def __init__(self, message: Text, *, coverage: float = 0.0, remedy: Text = "") -> None:
        super().__init__(message, remedy, kind="out-of-reach")
        self.coverage = coverage


def warn(cause: Text | ConformalWarning, remedy: Text = "", **fields: Any) -> None:
    """Raise a `ConformalWarning` that points at the caller's line outside this package and torch."""
    packages = tuple(f"{folder}{os.sep}" for folder in (Path(__file__).parents[1], Path(torch.__file__).parent))
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(packages):
        frame, level = frame.f_back, level + 1
    warning = cause if isinstance(cause, ConformalWarning) else ConformalWarning(cause, remedy, **fields)
    warnings.warn(warning, stacklevel=level)


@contextmanager
def collected_warnings() -> Iterator[list[ConformalWarning]]:
    """Give a list that after the block holds its `ConformalWarning`s. Other warnings are passed on."""
    messages: list[ConformalWarning] = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ConformalWarning)
        yield messages
    for item in caught:
        if isinstance(item.message, ConformalWarning):
            messages.append(item.message)
        else:
            warnings.warn_explicit(item.message, item.category, item.filename, item.lineno)


class Troubles:
    """What went short in a batch of trials. It stays on the device until `findings` reads all of it at once."""

    def __init__(self) -> None:
        self.found: dict[str, tuple[list[Tensor], Wording, Callable[[list[int]], int]]] = {}

    def note(self, kind: str, counts: Tensor, wording: Wording, worst: Callable[[list[int]], int] = max) -> None:
        """Add `counts` `[T]` for some of the trials. Those above 0 call for a warning. A colon ends the `kind`."""
        self.found.setdefault(kind, ([], wording, worst))[0].append(counts.long().flatten())

    def findings(self, groups: int | None = None) -> list[ConformalWarning]:
        """One for each kind that any trial met, in any of the `groups` of rows that were noted in turn."""
        if not self.found:
            return []
        noted = [torch.cat(parts) for parts, *_ in self.found.values()]
        noted = list(torch.cat(noted).cpu().split([len(counts) for counts in noted]))  # one wait for all
        findings = []
        for (kind, (_, wording, worst)), counts in zip(self.found.items(), noted, strict=True):
            if not counts.any():
                continue
            count = worst(counts[counts > 0].tolist())
            cause, remedy = wording(count)
            if groups:
                cause = Message("In at least one group of rows, ", Message(cause).in_lower_case())
            met = counts.view(groups if groups and not len(counts) % groups else 1, -1).any(0)
            finding = ConformalWarning(
                cause,
                remedy,
                kind=kind.partition(":")[0],
                count=count if str(cause).startswith(f"{count} ") else None,
                affected=int(met.sum()),
                trials=len(met),
            )
            findings.append(finding)
        return findings
