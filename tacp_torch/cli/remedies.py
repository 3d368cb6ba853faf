"""The library's advice, reworded so that it names options and not Python."""

import re
from collections.abc import Iterator
from contextlib import contextmanager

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
    "small-bands": "Add calibration rows, or lower --bands, which is at least 2.",
    "small-groups": "Add calibration rows, or lower --bands if you gave it.",
    "small-classes": "Add calibration rows, or use --score pas --quantile partial-pooling for smaller sets.",
    "no-clusters": "Add calibration rows, or use --quantile standard, which takes that threshold from all of them.",
    "absent": "Add rows, or pass --absent ignore to leave those classes out of the guarantee.",
}
"""By the kind of a `ConformalWarning`. The other kinds need only `in_flags`."""

_SAME = "alpha confidence tuning size_budget aim eta bands k_r k_reg gamma temperature relax tau absent target"
_SAME += " num_clusters cluster_fraction strength scaling unknown_index max_size"
_FLAGS = {name: "--" + name.replace("_", "-") for name in _SAME.split()}
_FLAGS |= {"weights": "--weights-key", "groups": "--groups-key", "rows": "--scaling-rows"}
_CALLS = {
    r"the quantile `CoverageFloor\(groups, ([\d.]+)\)`": r"--quantile coverage-floor --floor \1",
    r"`\w+\(temperature=None\)`": "--temperature fit",
    r"Ask for no more than that": "Ask for no more than that with --alpha or --floor",
    r"with that label as `ignore_index` and no `unknown_index`": "by removing the other rows",
}
_ARGUMENT = re.compile(r"""`(\w+)(?:="?([\w.-]*)"?)?`|\b(\w+)=(?:"([\w-]+)"|(\d+(?:\.\d+)?))""")


def in_flags(text: str) -> str:
    """`text` with the library's arguments spelt as options. It must hold none of a user's own text.

    >>> in_flags('`confidence` cannot go with tuning="reuse" at alpha=0.1.')
    '--confidence cannot go with --tuning reuse at --alpha 0.1.'
    """

    def spell(found: re.Match[str]) -> str:
        name, *value = filter(None, found.groups())
        return " ".join([_FLAGS[name], *value]) if name in _FLAGS else found[0]

    for call, flags in _CALLS.items():
        text = re.sub(call, flags, text)
    return _ARGUMENT.sub(spell, text)


@contextmanager
def errors_in_flags() -> Iterator[None]:
    """For calls of the library that read no file: reword its `ValueError`s."""
    try:
        yield
    except ValueError as error:
        raise ValueError(in_flags(str(error))) from None
