"""What a comparison says beside its figures."""

from collections.abc import Iterable

from tacp_torch.comparison.names import METHODS
from tacp_torch.support.messages import Message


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
    def of(kind: str, cause: Message, methods: Iterable[str]) -> "Note":
        names = ", ".join(dict.fromkeys(METHODS[method] for method in methods))
        note = Note.saying(Message(f"{names}: ", cause))
        note.kind, note.methods = kind, frozenset(methods)
        return note

    def worded_as(self, text: str) -> "Note":
        """The same note in other words."""
        note = Note(text)
        vars(note).update(vars(self))
        return note
