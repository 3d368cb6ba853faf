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
WEIGHTS = Role("weights", "--weights-key", ())
GROUPS = Role("groups", "--groups-key", ())
IDS = Role("identifiers", "--id-key", ())

_SHARES = (*_PROBS, "percent", "percentage", "pct", "posterior")
_SCORE_WORDS = {
    *(*_SHARES, "p", "pr", "logit", "logits", "logp", "logprob", "logprobs", "score", "scores", "output", "outputs"),
    *("pred", "preds", "predict", "predicted", "prediction", "predictions", "conf", "confidence", "yhat"),
}
_FILLERS = {"y", "log", "class", "label", "of", "for", "raw", "model", "val", "test", "scored"}

_TRUTH = re.compile(
    r"((y|label|class|target)_)?(actuals?|gold|(ground_?)?truth|obs|observed|true|gt|reference|expected)"
    r"(_?(y|labels?|class|target|category|value|standard))?(_(id|idx|index|name))?"
)
_PREDICTION = re.compile(
    r"((y|label|class|model)_?)?(pred(s|icted|ictions?|ict)?|hat|argmax|guess|top_?\d)"
    r"(_?(y|labels?|class|target))?(_(id|idx|index|name))?"
)
_IDENTIFIER = re.compile(
    r"(.+_)?(ids?|uu?id|guid|(file_?)?paths?|file_?names?|fnames?|files?|urls?)|images?|imgs?|key|name|"
    r"(image|img|sample|example|case|record|patient|subject)_?(ids?|names?|no|number|path)"
)
_STATISTIC = re.compile(
    r"(.+_)?(conf|confidence|entropy|uncertainty|certainty|logits?|probs?|proba|probability|softmax|sigmoid|"
    r"logsumexp|nll|msp|kfold)(_.+)?|(max|top_?\d?|pred|predicted|prediction)_(score|p)|is_correct"
)
_DETAIL = re.compile(
    r"(.+_)?(fold|split|epoch|step|seed|run|batch|iter|iteration|trial|rep|repeat|resample|loss|margin|energy|score|"
    r"weights?|group|site|domain|cluster|age|sex|year|time|timestamp|ms|duration|latency|width|height|size|length|"
    r"correct|error|acc|accuracy|rank|max|min|sum|total|mean|std|lr|temperature|threshold|version|"
    r"notes?|comments?|true|gt)"
    r"(_?\d+|_(id|idx|index|no|num|number|s|sec|seconds|years))?"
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
    return not words.isdisjoint(_SHARES) and words.isdisjoint(("log", "logit", "logits", "pre", "before"))


def is_row_id(name: str) -> bool:
    """Whether a column of this name identifies rows, as the index of pandas does."""
    pattern = r"|unnamed_\d+|level_0|row|sample|example|((row|sample|example|image|img)_?)?(id|idx|index)"
    return re.fullmatch(pattern, plain(name)) is not None


def is_identifier(name: str) -> bool:
    """Whether a column of this name says which example a row is, as `filename` and `patient_id` do."""
    if LABELS.is_usual(name) or is_truth(name) or is_prediction(name) or plain(name) == "label_id":
        return False
    return is_row_id(name) or _IDENTIFIER.fullmatch(_spaced(name)) is not None


def is_truth(name: str) -> bool:
    """Whether a name such as `actual` or `gold_label` may stand for the labels. It may be a class's name too."""
    return _TRUTH.fullmatch(_spaced(name)) is not None


def is_prediction(name: str) -> bool:
    """Whether a name such as `y_pred` stands for the model's own choice."""
    return _PREDICTION.fullmatch(_spaced(name)) is not None


def is_statistic(name: str) -> bool:
    """Whether a name such as `confidence` stands for something worked out from the scores."""
    return is_prediction(name) or _STATISTIC.fullmatch(_spaced(name)) is not None


def is_detail(name: str) -> bool:
    """Whether a name such as `fold` or `loss` usually describes a row, though a class could bear it."""
    return _DETAIL.fullmatch(_spaced(name)) is not None


def names_scores(affix: str) -> bool:
    """Whether the part of a heading beside a class's name, such as `pred_score` or `logits_epoch_4`, means scores."""
    words = _spaced(affix).split("_")
    if {*words} <= _SCORE_WORDS | _FILLERS:
        return not {*words} <= _FILLERS
    one_value = is_detail(words[-1]) and {"logits", "probs"}.isdisjoint(words)  # as in `logit_fold_2`
    ranked = any(re.fullmatch(r"(top|rank|max)k?\d*", word) for word in words)
    return not ({"logit", "logits", *_PROBS}.isdisjoint(words) or one_value or ranked)


def _spaced(name: str) -> str:
    return plain(re.sub(r"(?<=[a-z])(?=[A-Z])", "_", name))


def listing(names: Sequence[str]) -> str:
    """`names`, quoted. Of many, the first and the last few, since a table's other columns come at either end."""
    shown = [repr(name[:40]) for name in names]
    return ", ".join(shown if len(shown) <= 14 else [*shown[:7], f"{len(shown) - 12} more", *shown[-5:]]) or "nothing"
