"""The library's errors, warnings and guarantees, worded from their parts so that they name options and not Python."""

from tacp_torch.cli.parts import flag, spelt
from tacp_torch.support.messages import COST_OF_MERGING, Action, Argument, Message, Text, joined

REMEDIES = {
    "shifted": "If the labels number the classes from 1, pass --first-label 1. Otherwise check which columns were "
    "read as classes, and pick them with --logits-key.",
    "chance": "Check that the logits and the labels list the same rows in the same order, that they number the classes "
    "alike, and that the right columns were read (--logits-key, --labels-key).",
    "predictions": "The guarantee would then be for the predictions only. Pick the true labels with --labels-key or "
    "--labels, and use rows that the model was not trained on.",
    "probabilities": "If they are probabilities, pass --probs: a second softmax changes the sets.",
    "open-gap": "Use --quantile tail-aware for head and tail, or --score pas --quantile partial-pooling for "
    "all classes. Or raise any --size-budget and widen any grid that you gave.",
    "large-sets": "Bound them with --size-budget 2, or give a larger budget if you accept them.",
    "small-bands": f"Add calibration rows, or lower --bands, which is at least 2. {COST_OF_MERGING}",
    "small-groups": f"Add calibration rows, or lower --bands if you gave it. {COST_OF_MERGING}",
    "small-classes": "Add calibration rows, or use --score pas --quantile partial-pooling for smaller sets.",
    "no-clusters": "Add calibration rows, or use --quantile standard, which takes that threshold from all of them.",
    "absent": "Add rows, or pass --absent ignore to leave those classes out of the guarantee.",
}
"""By the kind of a `ConformalWarning`, where a command has other advice to give than Python."""

_UNDER_THE_SAME_NAME = (
    *("alpha", "confidence", "tuning", "size_budget", "aim", "scaling", "unknown_index", "max_size", "target"),
    *("temperature", "gamma", "k_reg", "eta", "lam", "k_r", "bands", "strength", "relax", "tau", "absent"),
    *("num_clusters", "cluster_fraction", "precision", "resume", "window", "error", "lost"),
)
FLAGS = {
    **{name: flag(name) for name in _UNDER_THE_SAME_NAME},
    "weights": "--weights-key",
    "groups": "--groups-key",
    "rows": "--scaling-rows",
}
"""By the name of an `Argument`. One that no option sets keeps Python's spelling."""

ACTIONS = {
    "use-floor": "--quantile coverage-floor --floor {value}",
    "refit-head": "refit_head, in Python,",
    "fit-temperature": "--temperature fit",
    "ask-for-less": "Ask for no more than that with --alpha or --floor",
    "read-as-probs": "--probs",
    "read-as-logits": "leave out --probs, and store them under the name 'logits'",
    "drop-unknown-rows": "by removing the other rows",
}
"""By the name of an `Action`."""


def in_flags(message: Message) -> str:
    """`message` with the arguments and actions that it names spelt as options.

    >>> in_flags(Message(Argument("confidence"), " cannot go with ", Argument("tuning", "reuse"), "."))
    '--confidence cannot go with --tuning reuse.'
    """
    return message.worded(_in_words)


def explained(cause: Message, remedy: Text) -> str:
    """An error's or a warning's two sentences, as a command says them."""
    return in_flags(joined(" ", [cause, remedy]))


def _in_words(part: Argument | Action) -> str:
    if isinstance(part, Action):
        return ACTIONS[part.name].format(value=part.value)
    if part.name == "logits":  # they are FILE
        return "the logits"
    if part.name == "inputs" and part.value is not None:  # each of its values is a switch
        return f"--{part.value}"
    if part.name not in FLAGS:
        return str(part)

    option = "--score-lam" if part.name == "lam" and part.of_score else FLAGS[part.name]
    if part.value is None:
        return option
    if isinstance(part.value, list):
        return f"{option} {spelt(part.value)}"
    return f"{option} {part.written or part.value}"
