"""The names under which people store each array, and how one is picked from a file."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path


@dataclass(frozen=True)
class Role:
    """One of the arrays that a file may hold, with its option and its usual names.

    A name in an earlier tier of `usual` is preferred; two names of one tier are ambiguous.
    """

    what: str
    option: str
    usual: tuple[tuple[str, ...], ...]

    def find(self, names: Sequence[str], key: str | None, path: Path) -> str | None:
        """The name that `key` picks, or without a key the usual one, if any."""
        if key is not None:
            if key not in names:
                raise ValueError(f"{path} has no {key!r}. {self.choices(names)}")
            return key
        for tier in self.usual:
            found = [name for name in names if plain(name) in tier]
            if len(found) > 1:
                raise ValueError(f"{path} has more than one candidate for {self.what}. {self.choices(found)}")
            if found:
                return found[0]
        return None

    def is_usual(self, name: str) -> bool:
        return any(plain(name) in tier for tier in self.usual)

    def choices(self, names: Sequence[str]) -> str:
        """A sentence that lists `names` and the option that picks one."""
        return f"Found {listing(names)}; pick the {self.what} with {self.option}."


_LOGITS = ("logits", "logit", "log_probs", "logprobs", "log_softmax")
_PROBS = ("probs", "prob", "proba", "probas", "probabilities", "probability", "softmax", "smx")
_MORE_PROBS = ("pred_probs", "y_prob", "y_proba", "softmax_scores")
_EITHER = ("outputs", "output", "scores", "score", "y_score", "predictions", "preds")

LOGITS = Role("logits", "--logits-key", (_LOGITS, _PROBS + _MORE_PROBS, _EITHER))
PROBS = Role("probabilities", "--logits-key", (_PROBS + _MORE_PROBS, _LOGITS, _EITHER))
LABELS = Role(
    "labels",
    "--labels-key",
    (
        ("y_true", "true_label", "true_labels", "true_class", "ground_truth", "gt", "label_ids"),
        ("labels", "label", "targets", "target", "y", "y_test", "y_val"),
        ("class", "class_id", "class_index"),
    ),
)
COUNTS = Role(
    "class counts",
    "--counts-key",
    (
        ("class_counts", "train_counts", "cls_num_list", "img_num_list", "samples_per_class"),
        ("counts", "count", "class_freq", "frequency", "proportion", "class_prior", "prior", "priors"),
    ),
)
NAMES = Role(
    "class names",
    "--names-key",
    (("class_names", "class_name", "classnames", "label_names", "id2label"), ("classes", "names", "name")),
)


def plain(name: str) -> str:
    """`name` in lower case, with one underscore between words.

    >>> plain(" True Label ")
    'true_label'
    """
    return re.sub(r"[\W_]+", "_", name.lower()).strip("_")


def says_probabilities(name: str) -> bool:
    """Whether a key such as `val_softmax` declares probabilities; `log_softmax` does not."""
    words = set(plain(name).split("_"))
    return not words.isdisjoint(_PROBS) and words.isdisjoint(("log", "logit", "logits", "pre", "before"))


def is_row_id(name: str) -> bool:
    """Whether a column of this name identifies rows, as the index of pandas does."""
    pattern = r"|unnamed_\d+|level_0|row|sample|example|((row|sample|example|image|img)_?)?(id|idx|index)"
    return re.fullmatch(pattern, plain(name)) is not None


def listing(names: Sequence[str]) -> str:
    """The first few of `names`, quoted."""
    shown = ", ".join(repr(name[:40]) for name in names[:12]) or "nothing"
    return shown if len(names) <= 12 else f"{shown} and {len(names) - 12} more"
