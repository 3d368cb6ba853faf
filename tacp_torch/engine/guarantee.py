"""What a method promises, as data and in words."""

from tacp_torch.engine.method import Method
from tacp_torch.quantiles.promise import Promise, percent
from tacp_torch.support.messages import Argument, Message

_PREMISES = {
    "rows": "calibration and test rows are exchangeable",
    "classes": "the rows of each class look the same in calibration and in deployment",
    "weights": "only the inputs have shifted, and the weights are the true ratios of their new to their old "
    "likelihoods",
}
_OF_REFUSALS = (
    "Calibrations that are refused as out of reach count as covering, so near that limit the others cover less."
)


def promises_of(method: Method, weighted: bool = False) -> list[Promise]:
    """The quantile's promises, on the terms that the rest of the method sets. They hold in each group of rows."""
    promises = []
    for promise in method.thresholder.traits.promises:
        promise = promise._replace(confidence=method.confidence)
        if weighted:
            promise = promise._replace(premise="weights")
        if promise.standing == "exact" and method.reuses_rows():
            promise = promise._replace(standing="approximate")
        promises.append(promise)
    return promises


def guarantee_of(
    method: Method, weighted: bool, num_groups: int | None, unknown_share: float | None, estimated_counts: bool = False
) -> Message:
    """The promises in words: the conditions, the claim, how sure it is, and what becomes of unknown classes.

    With `estimated_counts`, the parts' class counts came from the calibration rows, so nothing is called exact.
    """
    claim = method.thresholder.statement()
    if claim is None:
        return Message(f"There is no guarantee, since {method.thresholder.name} states none.")
    terms = promises_of(method, weighted)[0]  # all have the same
    text = Message(_with_conditions(claim, terms, method.thresholder.is_standard, num_groups))
    if terms.standing == "exact":
        text = Message(text, _exactness(method, terms, num_groups, estimated_counts))
    elif terms.standing == "approximate":
        text = Message(
            text,
            "; this holds only approximately, because the same rows tune the method and set its thresholds (",
            Argument("tuning", "holdout", quoted=False),
            " is exact)",
        )
    text = Message(text, ".")
    if method.unknown_index is not None:
        text = Message(text, " ", _of_unknown_rows(method, unknown_share))
    if method.may_be_refused():
        text = Message(text, " ", _OF_REFUSALS)
    return text


def _of_unknown_rows(method: Method, unknown_share: float | None) -> str:
    rows = "Rows of unknown classes"
    if unknown_share is not None:
        rows += f", {unknown_share:.1%} in calibration,"
    if method.thresholder.covers_unknown:
        return f"{rows} count as misses in the marginal coverage."
    return f"That is for known classes. {rows} are always missed."


def _with_conditions(claim: str, terms: Promise, has_one_threshold: bool, num_groups: int | None) -> str:
    conditions = []
    if terms.confidence is not None:
        chance = f"with a probability of at least {percent(terms.confidence)} over the calibration rows"
        if not has_one_threshold or num_groups is not None:
            chance += ", for each threshold on its own"
        conditions.append(chance)
    if num_groups is not None:
        conditions.append(f"within each of the {num_groups} groups of rows")
    if not conditions:
        return claim
    opening = ", and ".join(conditions)
    if not claim[1].isupper():  # a name such as RC3P keeps its capital
        claim = claim[0].lower() + claim[1:]
    return f"{opening[0].upper()}{opening[1:]}: {claim}"


def _exactness(method: Method, terms: Promise, num_groups: int | None, estimated_counts: bool) -> str:
    """What follows an exact claim: any upper bound, and the premise."""
    premise = _PREMISES[terms.premise]
    if terms.premise == "rows" and num_groups is not None:
        premise += " within each group"
    if method.scaling is not None and method.scaling.is_fitted:
        premise += ", and the scaling was fitted on other rows"
    if estimated_counts:
        exact = f"; with estimated counts this holds approximately, if {premise}"
    else:
        exact = f"; this is exact in finite samples, if {premise}"

    is_split_conformal = method.thresholder.is_standard and terms.premise == "rows" and terms.confidence is None
    if is_split_conformal and method.allow_empty and method.score.randomized:
        return f", and at most {percent(1 - terms.alpha)} + 1/(n + 1) if n untied scores set the threshold{exact}"
    return exact
