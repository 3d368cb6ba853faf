"""Messages built from their parts, so that Python and the commands can each word what a message names.

The `tacp` command reads this before it parses its options, so it imports no torch.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from string import Formatter

COST_OF_MERGING = (
    "Fewer, larger groups give smaller sets, but promise only each whole group: its rarest classes may get far less. "
    "If such classes were kept out of calibration, even that promise is lost."
)


@dataclass(frozen=True)
class Argument:
    """One of the library's arguments, as a message names it.

    Attributes:
        value: What it is or should be set to, or None to name it alone.
        written: The digits of a numeric `value`, if not those of its `repr`. An empty text gives `name=`.
        quoted: Whether Python puts it in backticks.
        of_score: Whether it is the score's, for a name such as `lam` that a penalty has too.

    >>> print(Argument("max_size"), Argument("aim", "size"), Argument("alpha", 1 / 3, "0.33", quoted=False))
    `max_size` `aim="size"` alpha=0.33
    """

    name: str
    value: str | float | list[float] | None = None
    written: str | None = None
    quoted: bool = True
    of_score: bool = False

    def __str__(self) -> str:
        if self.written is not None:
            text = f"{self.name}={self.written}"
        elif self.value is None:
            text = self.name
        elif isinstance(self.value, str):
            text = f'{self.name}="{self.value}"'
        else:
            text = f"{self.name}={self.value}"
        return f"`{text}`" if self.quoted else text


@dataclass(frozen=True)
class Action:
    """Something to do that is more than setting one argument, and so takes other words in a command.

    Attributes:
        name: What the commands look their own words up by.
        in_python: Python's words.
        value: A figure that both wordings give.
    """

    name: str
    in_python: str
    value: float | None = None

    def __str__(self) -> str:
        return self.in_python


class Message:
    """Prose, with the arguments and actions that it names kept apart. The prose is never reworded.

    `str` gives Python's wording. So does an f-string, which loses the parts: nest a message in another instead.

    >>> message = Message("Raise ", Argument("max_size"), ".")
    >>> str(message), message.worded(lambda part: part.name.upper())
    ('Raise `max_size`.', 'Raise MAX_SIZE.')
    """

    def __init__(self, *parts: "str | Argument | Action | Message") -> None:
        self.parts: tuple[str | Argument | Action, ...] = ()
        for part in parts:
            if isinstance(part, Message):
                self.parts += part.parts
            elif part != "":
                self.parts += (part,)

    def __str__(self) -> str:
        return self.worded(str)

    def __repr__(self) -> str:
        return f"Message({', '.join(map(repr, self.parts))})"

    def worded(self, spell: Callable[[Argument | Action], str]) -> str:
        """The text, with each argument and action as `spell` gives it."""
        return "".join(part if isinstance(part, str) else spell(part) for part in self.parts)

    def in_lower_case(self) -> "Message":
        """Without its first capital, to go on from other words."""
        if not self.parts or not isinstance(self.parts[0], str):
            return self
        opening = self.parts[0]
        return Message(opening[0].lower() + opening[1:], *self.parts[1:])


Text = str | Message
"""A plain string will do for what names no argument."""


def joined(separator: str, texts: Iterable[Text]) -> Message:
    """As `separator.join`, less the texts that are empty."""
    whole = Message()
    for text in texts:
        if whole.parts and str(text):
            whole = Message(whole, separator)
        whole = Message(whole, text)
    return whole


def filled(template: str, **fields: Text) -> Message:
    """As `template.format`, for fields that may be messages.

    >>> print(filled("Lower {what}.", what=Message(Argument("eta"))))
    Lower `eta`.
    """
    parts: list[Text] = []
    for prose, field, _, _ in Formatter().parse(template):
        parts.append(prose)
        if field is not None:
            parts.append(fields[field])
    return Message(*parts)


class ConformalError(ValueError):
    """A refusal of arguments or data, with what to do about it.

    Attributes:
        kind: A word for the trouble, such as "out-of-range", that stays the same when the wording changes.
        cause: What is wrong.
        remedy: What to do about it, in Python. It is empty if the cause says enough.
        cause_message, remedy_message: The same two, in their parts.
    """

    def __init__(self, cause: Text, remedy: Text = "", *, kind: str = "other") -> None:
        super().__init__(str(joined(" ", [cause, remedy])))
        self.kind, self.cause, self.remedy = kind, str(cause), str(remedy)
        self.cause_message, self.remedy_message = Message(cause), Message(remedy)
