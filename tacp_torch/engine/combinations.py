"""The combinations of parts and options that are refused, since they are mistakes or promise nothing."""

from typing import Any

from tacp_torch.engine.method import Method
from tacp_torch.penalties import Penalty
from tacp_torch.quantiles import Quantile
from tacp_torch.scaling import ClassScaling
from tacp_torch.scores import Score
from tacp_torch.support.messages import Argument, ConformalError, Message
from tacp_torch.support.warning import warn

_WEIGHTS, _CONFIDENCE = Argument("weights"), Argument("confidence")
_SLOTS: dict[str, tuple[type, str]] = {
    "score": (Score, "APS()"),
    "penalty": (Penalty, "TACP(class_counts)"),
    "quantile": (Quantile, "Classwise()"),
    "scaling": (ClassScaling, "ClassScaling(class_counts)"),
}


def check_parts(score: Any, penalty: Any, quantile: Any, scaling: Any) -> None:
    """Refuse what is not a part, or is one in the wrong place."""
    for (slot, (kind, example)), part in zip(_SLOTS.items(), (score, penalty, quantile, scaling), strict=True):
        if isinstance(part, kind) or (part is None and slot != "score"):
            continue
        for other, (other_kind, _) in _SLOTS.items():
            if isinstance(part, other_kind):
                raise TypeError(f"{type(part).__name__} is a {other}, not a {slot}. Pass it as `{other}=`.")
            if isinstance(part, type) and issubclass(part, other_kind):
                name = part.__name__
                raise TypeError(f"`{slot}` is the class {name}. Build it first: `{other}={name}(...)`.")
        raise TypeError(f"`{slot}` must be a tacp_torch.{kind.__name__}, such as {example}, but got {part!r:.60}.")


def check_options(method: Method, aim: str | None) -> None:
    """Refuse what cannot work, and warn of what will do nothing."""
    if method.confidence is not None:
        check_confidence(method)
    if method.size_budget is not None and not method.grid.has_unadjusted:
        cause = Message(Argument("size_budget"), " has no effect without a penalty or a tunable score such as PAS.")
        warn(cause, "Leave it out.", kind="idle-budget")
    if aim is not None and not method.grid.stages:
        cause = Message(Argument("aim"), " has no effect, since nothing but a temperature is tuned.")
        warn(cause, "Leave it out.", kind="idle-aim")
    if aim == "head-tail" and method.head() is None and method.class_counts() is None:
        cause = Message(Argument("aim", aim), " needs a part that knows the training counts, such as PAS or TACP.")
        raise ConformalError(cause, kind="needs-counts")


def check_confidence(method: Method) -> None:
    if not method.thresholder.traits.takes_confidence:
        cause = Message(
            _CONFIDENCE,
            " needs thresholds that are conformal quantiles, and no such guarantee is known for "
            f"{method.thresholder.name}.",
        )
        remedy = "Use Standard, PartitionWise, CoverageFloor, Classwise, Clustered or TailAware."
        raise ConformalError(cause, remedy, kind="no-guarantee")
    if method.reuses_rows():
        raise _refusal_of_reuse(_CONFIDENCE)


def check_weights(method: Method) -> None:
    if not method.thresholder.traits.is_plain:
        cause = Message(
            _WEIGHTS,
            " give each new row a conformal quantile of its own, and no guarantee is known for that under "
            f"{method.thresholder.name}.",
        )
        raise ConformalError(cause, "Use Standard, PartitionWise or Classwise.", kind="no-guarantee")
    if method.confidence is not None:
        cause = Message(_WEIGHTS, " cannot go with ", _CONFIDENCE, ", whose bound is for rows that weigh the same.")
        raise ConformalError(cause, "Drop one.", kind="conflict")
    if method.may_be_refused():
        other = Argument("unknown_index" if method.max_size is None else "max_size")
        reason = "a heavy row can need a set that is sure to hold its label, and no such set exists then"
        raise ConformalError(Message(_WEIGHTS, " cannot go with ", other, f": {reason}."), "Drop one.", kind="conflict")
    if method.reuses_rows():
        raise _refusal_of_reuse(_WEIGHTS)


def _refusal_of_reuse(argument: Argument) -> ConformalError:
    reuse, holdout = Argument("tuning", "reuse", quoted=False), Argument("tuning", "holdout", quoted=False)
    reason = "the same rows tune the method and set its thresholds, so no guarantee is known"
    cause = Message(argument, " cannot go with ", reuse, f": {reason}.")
    return ConformalError(cause, Message("Use ", holdout, "."), kind="conflict")
