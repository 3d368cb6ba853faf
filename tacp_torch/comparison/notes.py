"""What a comparison says beside its figures."""

import textwrap
from collections.abc import Iterable, Mapping

from tacp_torch.support.messages import ConformalError, Message
from tacp_torch.support.text import printable
from tacp_torch.support.warning import ConformalWarning

_LONGEST_REASON = 400


class Note(str):
    """A trouble in words, and in parts as `message`. One from a warning has a `kind`, and `methods` that met it."""

    message: Message
    kind: str
    methods: frozenset[str]

    @staticmethod
    def saying(message: Message) -> "Note":
        note = Note(message)
        note.message = message
        return note

    @staticmethod
    def of(kind: str, cause: Message, methods: Mapping[tuple[str, str], None]) -> "Note":
        """Each of the `methods` is a name and a title."""
        note = Note.saying(Message(f"{_listed(title for _, title in methods)}: ", cause))
        note.kind, note.methods = kind, frozenset(name for name, _ in methods)
        return note

    def worded_as(self, text: str) -> "Note":
        """The same note in other words."""
        note = Note(text)
        vars(note).update(vars(self))
        return note


class Notebook:
    """Where the notes collect while methods are measured.

    Attributes:
        left_out: The notes on methods or classes that the figures lack, which go wherever the figures go.
        failures: Those of them that name a predictor of the user's, each with its error.
    """

    def __init__(self) -> None:
        self.left_out: list[str] = []
        self.failures: dict[str, Exception] = {}
        self._general: list[str] = []
        self._troubles: dict[str, tuple[Message, dict[tuple[str, str], None]]] = {}

    @property
    def notes(self) -> list[str]:
        """One line for each kind of trouble, however many methods and trials met it."""
        return self._general + [Note.of(kind, *trouble) for kind, trouble in self._troubles.items()]

    @property
    def first_error(self) -> Exception | None:
        return next(iter(self.failures.values()), None)

    def say(self, note: str) -> None:
        self._general.append(note)

    def leave_out(self, note: str) -> None:
        self.say(note)
        self.left_out.append(note)

    def leave_out_of_reach(self, titles: Iterable[str]) -> None:
        self.leave_out(f"Left out where the promise is out of reach on half of these rows: {_listed(titles)}.")

    def leave_out_own(self, name: str, error: Exception) -> None:
        """Name a user's predictor with the reason for which it has no figures."""
        reason = str(error)
        if not isinstance(error, ConformalError):
            reason = f"{type(error).__name__}: {reason}".removesuffix(": ")
        reason = textwrap.shorten(reason, _LONGEST_REASON, placeholder=" ...")
        note = printable(f"{name} failed, and is left out. {reason.removesuffix('.')}.")
        self.leave_out(note)
        self.failures[note] = error

    def warned(self, method: str, title: str, warning: ConformalWarning) -> None:
        """Keep the cause. The remedy is for one predictor, in Python."""
        if warning.kind == "probabilities":  # the bench says it once
            return
        cause = warning.cause_message.in_lower_case()
        if warning.count:  # with which it starts
            cause = Message("up to ", cause)
        if warning.affected < warning.trials:
            cause = Message("in some trials, ", cause)
        self._troubles.setdefault(warning.kind, (cause, {}))[1][method, title] = None


def _listed(titles: Iterable[str]) -> str:
    return printable(", ".join(dict.fromkeys(titles)))
